"""The loadings of a fit's hidden factors, aligned across draws and rotated to be read."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_ggm.data.arguments import choice, probability
from pymc_ggm.data.messages import Cure
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import interval
from pymc_ggm.posterior.read import Result, tabulate

_SAMPLES, _ALIGNMENTS, _MOST_ROTATIONS, _SETTLED = 2000, 4, 500, 1e-9


def factor_summary(
    result: Result, *, prob: float = 0.95, standardize: bool = True, group: Hashable = None
) -> pd.DataFrame:
    """Tabulate the loadings of the live factors.

    Loadings are known only up to a rotation. Each draw is turned to match the others, and all are
    then turned by varimax, so that a factor has a few large loadings and many small ones.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit` with ``factors``, or from `load`.
    prob : float
        The probability inside the equal-tailed intervals.
    standardize : bool
        Whether a loading is the correlation of a variable with a factor. Otherwise it is in the
        variable's units, for one standard deviation of the factor.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        One row a ``factor`` and ``node``, with the mean ``loading`` and its interval from ``lower``
        to ``upper``. The factors are as many as the posterior's median of ``n_factors``, which may
        be none. They are numbered from 1, by the variance that they explain.

    Examples
    --------
    >>> ggm.factor_summary(result).pivot(index="node", columns="factor", values="loading")
    """
    prob, standardize = probability("prob", prob), choice("standardize", standardize, [True, False])

    def table_of(posterior: Posterior) -> pd.DataFrame:
        loadings = aligned_loadings(posterior, standardize)
        factor, node = np.indices(loadings.shape[1:]).reshape(2, -1)
        table = pd.DataFrame({"factor": factor + 1, "node": posterior.index("node")[node]})
        table[["loading", "lower", "upper"]] = np.reshape(interval(loadings, prob), (3, -1)).T
        return table

    return tabulate(table_of, result, group)


def aligned_loadings(posterior: Posterior, standardize: bool = True) -> np.ndarray:
    """Give loadings by sample, live factor and node, from the draws that have so many factors."""
    draws = posterior.layer_draws
    if "loadings" not in draws:
        raise ValueError(f"result has no hidden factors. Fit with {Cure(factors=5)}, or so.")
    gaussians = posterior.gaussians()
    drawn = gaussians.innovations(gaussians.select(None, _SAMPLES), np.random.default_rng(0))
    variances = [(draw, innovation.covariance().diagonal().copy()) for draw, innovation in drawn]
    counts = np.array([draws.at("n_factors", draw) for draw, _ in variances])
    n_live = int(np.quantile(counts, 0.5, method="lower"))
    if not n_live:
        return np.zeros((1, 0, len(posterior.names)))
    variances = [each for each, count in zip(variances, counts, strict=True) if count >= n_live]
    loadings = np.array([draws.at("loadings", draw) for draw, _ in variances], float)
    spread = gaussians.rows.scale * np.sqrt([each for _, each in variances])[:, None]
    correlations = _aligned(loadings[:, :n_live] / spread)
    turned = _readable_rotation(correlations.mean(axis=0)) @ correlations
    return turned if standardize else turned * spread


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _aligned(loadings: np.ndarray) -> np.ndarray:
    """Turn each sample as near to their mean as it goes: generalised Procrustes analysis."""
    target = loadings[0]
    for _ in range(_ALIGNMENTS):
        loadings = _nearest_rotation(target @ loadings.mT) @ loadings
        target = loadings.mean(axis=0)
    return loadings


def _readable_rotation(loadings: np.ndarray) -> np.ndarray:
    """Give the varimax rotation, with the largest factor first and large loadings positive."""
    rotation = np.linalg.svd(loadings, full_matrices=False)[0].T
    for _ in range(_MOST_ROTATIONS):
        turned, before = rotation @ loadings, rotation
        slope = turned**3 - turned * (turned**2).mean(axis=1, keepdims=True)
        # Without a pull towards the present rotation, the steps can swing between two for ever.
        gradient = slope @ loadings.T
        rotation = _nearest_rotation(gradient + np.linalg.norm(gradient, 2) * rotation)
        if np.abs(rotation - before).max() < _SETTLED:
            break
    turned = rotation @ loadings
    signs = np.where((turned**3).sum(axis=1, keepdims=True) < 0, -1, 1)
    return (signs * rotation)[np.argsort(-(turned**2).sum(axis=1))]
