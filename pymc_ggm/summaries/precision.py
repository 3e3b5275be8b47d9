"""The matrices of the model, averaged over graphs: the precision, and any factors' loadings."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ggm.data.arguments import Seed, choice, choices, make_rng, probability
from pymc_ggm.data.messages import Cure
from pymc_ggm.memory import require_memory
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import USUAL_SAMPLES, interval
from pymc_ggm.posterior.read import Result, read_posterior, tabulate
from pymc_ggm.results.layout import PAIR, SAMPLE
from pymc_ggm.summaries.pair_likelihood import unit_diagonal

KINDS = ("precision", "covariance", "partial_correlation")
# Each draw takes an inverse, so a large graph gets fewer.
_USUAL_WORK, _FEWEST_SAMPLES = 8e9, 200
_LOADING_SAMPLES, _ALIGNMENTS, _MOST_ROTATIONS, _SETTLED = 2000, 4, 500, 1e-9


def sample_precision(
    result: Result,
    *,
    draws: int | None = None,
    kind: str | Sequence[str] = KINDS,
    standardize: bool = False,
    graph: Any = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = None,
    group: Hashable = None,
) -> xr.Dataset:
    """Draw the precision, covariance and partial correlations from their posterior.

    Each graph in the result gets an exact draw of the covariance, so together they average over
    graphs.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    draws : int, optional
        Draws a chain. Fewer than the result has thin it evenly, and more reuse its graphs. By
        default there is one for each graph.
    kind : str or list of str
        Which of ``"precision"``, ``"covariance"`` and ``"partial_correlation"`` to keep.
    standardize : bool
        Whether to divide each variable by its standard deviation in the data. By default the
        matrices are in the data's own units, or in those of their normal scores if `fit` took them.
    graph : array, DataFrame, networkx graph or list of pairs, optional
        One chordal graph to use in place of the sampled ones. Missing cells and a model's other
        variables keep their sampled values.
    var_name, observed : str, optional
        The graph and the data set to use, if the model has several.
    random_seed : int or Generator, optional
        Makes the draws repeatable.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    xarray.Dataset
        One (chain, draw, node, node_bis) variable for each ``kind``. ``attrs["units"]`` is
        ``"data"``, ``"normal scores"`` or ``"standardized"``.

    Raises
    ------
    MemoryError
        At once, if the draws would not fit in memory.

    Examples
    --------
    >>> matrices = ggm.sample_precision(result, random_seed=1)
    >>> matrices["partial_correlation"].mean(["chain", "draw"]).to_pandas()
    """
    kinds = choices("kind", kind, KINDS)
    standardize = choice("standardize", standardize, [True, False])
    posterior, rng = read_posterior(result, group, var_name), make_rng(random_seed)
    graphs, gaussians = posterior.graphs, posterior.gaussians(observed, graph)
    selection = gaussians.available if draws is None else gaussians.select(draws)
    shape = (graphs.n_chains, len(selection), graphs.n_nodes, graphs.n_nodes)
    require_memory(
        8.0 * len(kinds) * np.prod(shape, dtype=float),
        f"{shape[0]} x {shape[1]} draws of {graphs.n_nodes} x {graphs.n_nodes} matrices",
        "Ask for fewer draws or for one kind, or use mean_precision or edge_summary, which hold "
        "no such draws.",
    )
    units = np.outer(*[gaussians.rows.output_scale(standardize)] * 2)
    eye = np.eye(graphs.n_nodes)
    matrix_of = {
        "precision": lambda own: own.precision() / units,
        "covariance": lambda own: own.covariance() * units,
        "partial_correlation": lambda own: 2 * eye - unit_diagonal(own.precision()),
    }
    matrices = {name: np.empty(shape) for name in kinds}
    for sample, gaussian in enumerate(gaussians.draw(selection, rng)):
        for name, stack in matrices.items():
            stack[divmod(sample, len(selection))] = matrix_of[name](gaussian)
    return xr.Dataset(
        {name: ((*SAMPLE, *PAIR), stack) for name, stack in matrices.items()},
        gaussians.coords(selection) | {dim: posterior.index(dim) for dim in PAIR},
        {"units": "standardized" if standardize else gaussians.rows.units},
    )


def mean_precision(
    result: Result,
    *,
    standardize: bool = False,
    graph: Any = None,
    var_name: str | None = None,
    observed: str | None = None,
    group: Hashable = None,
) -> pd.DataFrame:
    """Give the posterior mean of the precision matrix.

    The mean given a graph has a closed form, so nothing is drawn and only one matrix is held.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    standardize, graph, var_name, observed
        As in `sample_precision`.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        Labelled by the variables' names, with its units in ``attrs["units"]``.
    """
    standardize = choice("standardize", standardize, [True, False])

    def table_of(posterior: Posterior) -> pd.DataFrame:
        gaussians = posterior.gaussians(observed, graph)
        units = np.outer(*[gaussians.rows.output_scale(standardize)] * 2)
        mean = gaussians.mean_precision(gaussians.available) / units
        frame = pd.DataFrame(mean, *map(posterior.index, PAIR))
        frame.attrs["units"] = "standardized" if standardize else gaussians.rows.units
        return frame

    return tabulate(table_of, result, group, var_name)


def predictability(
    result: Result,
    *,
    prob: float = 0.95,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> pd.DataFrame:
    """Give each node's R squared: the share of its variance that the other nodes explain.

    It is ``1 - 1 / (precision[j, j] * covariance[j, j])`` in every draw, so it is about the
    modelled rows: the latent ones of a copula, and what covariates and lags leave unexplained.
    What the others tell of a node through hidden factors counts too.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    prob, draws, var_name, observed, random_seed
        As in `centrality`.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        ``mean``, ``lower`` and ``upper``, indexed by node.

    Examples
    --------
    >>> ggm.predictability(result).sort_values("mean")
    """
    prob = probability("prob", prob)

    def table_of(posterior: Posterior) -> pd.DataFrame:
        gaussians = posterior.gaussians(observed)
        n_samples = np.clip(_USUAL_WORK / len(posterior.names) ** 3, _FEWEST_SAMPLES, USUAL_SAMPLES)
        selection = gaussians.select(draws, int(n_samples))
        inflation = [
            gaussian.entries().diagonal * gaussian.covariance().diagonal()
            for _, gaussian in gaussians.innovations(selection, make_rng(random_seed))
        ]
        # Rounding can leave a node without neighbours a hair from 0, on either side.
        shares = np.maximum(np.round(1 - 1 / np.array(inflation), 12), 0.0)
        return pd.DataFrame(interval(shares, prob)._asdict(), posterior.index("node"))

    return tabulate(table_of, result, group, var_name)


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
    drawn = gaussians.innovations(gaussians.select(None, _LOADING_SAMPLES), make_rng(0))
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
