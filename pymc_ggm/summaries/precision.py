"""The precision matrix, averaged over graphs."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ggm.data.arguments import Seed, choice, choices, make_rng, probability
from pymc_ggm.memory import require_memory
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import USUAL_SAMPLES, interval
from pymc_ggm.posterior.read import Result, read_posterior, tabulate
from pymc_ggm.results.layout import PAIR, SAMPLE
from pymc_ggm.summaries.pair_likelihood import unit_diagonal

KINDS = ("precision", "covariance", "partial_correlation")
# Each draw takes an inverse, so a large graph gets fewer.
_USUAL_WORK, _FEWEST_SAMPLES = 3e10, 200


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
