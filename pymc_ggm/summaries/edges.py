"""Which edges and graphs the posterior holds."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ggm.chordal.enumeration import adjacency_from_edges
from pymc_ggm.chordal.ordering import count_edges, is_chordal
from pymc_ggm.data import arguments
from pymc_ggm.data.arguments import Seed, make_rng
from pymc_ggm.data.messages import argument, warn_at_call
from pymc_ggm.posterior.base import PAIR, SAMPLE, Gaussians, GraphDraws, Posterior, Result
from pymc_ggm.posterior.read import read_posterior, tabulate
from pymc_ggm.summaries.partials import Interval, draw_partials, sparse_interval
from pymc_ggm.summaries.verdicts import checked_evidence, weigh_pairs


def edge_probabilities(
    result: Result, *, var_name: str | None = None, group: Hashable = None
) -> pd.DataFrame:
    """Give each edge's posterior probability.

    Parameters
    ----------
    result : InferenceData, DataTree or ExactPosterior
        From `fit`, `pm.sample`, `load` or `exact_posterior`.
    var_name : str, optional
        The graph to look at, if the model has several.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        Symmetric, with a zero diagonal, and labelled by the variables' names.
    """

    def table_of(posterior: Posterior) -> pd.DataFrame:
        matrix = adjacency_from_edges(posterior.pair_probabilities()[0], len(posterior.names))
        return pd.DataFrame(matrix, *map(posterior.index, PAIR))

    return tabulate(table_of, result, group, var_name)


def pair_labels(graphs: GraphDraws) -> dict[str, pd.Index]:
    """Name both ends of every pair, along the upper triangle by row."""
    ends = np.triu_indices(graphs.n_nodes, 1)
    return {dim: graphs.index(dim)[end] for dim, end in zip(PAIR, ends, strict=True)}


def edge_summary(
    result: Result,
    *,
    prob: float = 0.95,
    evidence: float = 10.0,
    smallest: float | None = None,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> pd.DataFrame:
    """Tabulate the evidence for each edge, and its strength.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    prob : float
        The probability inside the equal-tailed intervals.
    evidence : float
        The Bayes factor that a verdict takes, for or against.
    smallest : float, optional
        The smallest partial correlation that would matter. A pair is then absent if, and only if,
        the rows rule that size out.
    draws : int, optional
        Draws a chain of the partial correlations. By default up to 4000 in all.
    var_name, observed : str, optional
        The graph and the data set to use, if the model has several.
    random_seed : int, Generator or None
        For the partial correlations and ``rules_out``. It is fixed, so each call gives one table.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        One row a pair, the most probable first:

        - ``node``, ``node_bis``: the names of its ends.
        - ``probability``, ``mcse``: its posterior probability, and the Monte Carlo error.
        - ``bayes_factor``: what this network's own rows multiply the edge's odds by. NaN where the
          prior leaves no choice, or the rows cannot bear on the pair.
        - ``verdict``: ``"present"`` or ``"absent"`` if the Bayes factor reaches ``evidence`` that
          way, the probability is on that side of 0.5, and the pair's own estimate agrees;
          otherwise ``"undecided"``. That estimate takes no prior. For an edge, it must stand out
          at a false discovery rate of ``0.3 / evidence``. Against one, it must favour 0 by
          ``evidence`` over edges as weak as the table's weakest, so dense networks get few.
        - ``partial_correlation``, ``lower``, ``upper``: its mean and interval over all graphs,
          including those without the edge, where it is 0. NaN in a model without data.
        - ``fills_cycle``: whether decomposable graphs make the edge probable, and twice as
          probable as its own estimate would. It is then likely a mere chord of a cycle.
        - ``prior_probability``: of the edge, among the allowed graphs.
        - ``rules_out``: the rows exclude a partial correlation of this size or more. It is the far
          end of an interval that takes no prior and does not assume the pair to be 0. With hidden
          factors it holds with them put back too, since loadings can stand in for an edge.
        - ``fragile``: whether two Monte Carlo errors would change the verdict.
        - ``bound``: whether the Bayes factor is only a bound, because the run never saw the pair's
          other state. The true one is then higher for a probable edge, and lower for another.

        ``attrs["median_graph_is_chordal"]`` says whether the edges above 0.5 form a chordal graph.

    Examples
    --------
    >>> ggm.edge_summary(result).query("verdict == 'present'")
    """
    prob = arguments.probability("prob", prob)
    evidence = checked_evidence(evidence)
    smallest = None if smallest is None else arguments.probability("smallest", smallest)

    def table_of(posterior: Posterior) -> pd.DataFrame:
        gaussians, rng = chosen_gaussians(posterior, observed), make_rng(random_seed)
        pairs = weigh_pairs(posterior, gaussians, rng)
        if smallest is not None and np.isnan(pairs.own.size).all():
            raise ValueError(f"{argument('smallest')} needs the rows, and this result has none.")
        partial = partial_correlations(posterior, gaussians, prob, draws, rng)
        verdicts, low, high = (
            each.verdicts(evidence, smallest, prob)
            for each in (pairs, pairs.shifted(-1), pairs.shifted(1))
        )
        is_probable = pairs.probability > 0.5
        is_unearned = is_probable & (pairs.surplus() > pairs.probability / 2)
        table = pd.DataFrame(
            {
                **pair_labels(posterior.graphs),
                "probability": pairs.probability,
                "mcse": pairs.mcse,
                "bayes_factor": pairs.factor,
                "verdict": verdicts,
                "partial_correlation": partial.mean,
                "lower": partial.lower,
                "upper": partial.upper,
                "fills_cycle": is_unearned & posterior.is_decomposable,
                "prior_probability": pairs.prior,
                "rules_out": pairs.own.rules_out(prob),
                "fragile": (low != verdicts) | (high != verdicts),
                "bound": pairs.is_bound,
            }
        )
        order = np.lexsort((-np.abs(partial.mean), -pairs.probability))
        table = table.take(order).reset_index(drop=True)
        median_graph = adjacency_from_edges(is_probable, len(posterior.names))
        table.attrs["median_graph_is_chordal"] = bool(is_chordal(median_graph))
        return table

    return tabulate(table_of, result, group, var_name)


def chosen_gaussians(posterior: Posterior, observed: str | None) -> Gaussians | None:
    """Give a data set's Gaussians: the first one's if none is named, and None if there is none."""
    candidates = posterior.data_sets
    if observed is None and len(candidates) > 1:
        warn_at_call(
            f"Each data set on this graph ({', '.join(candidates)}) has its own partial "
            f"correlations. These are {candidates[0]}'s; choose with observed=.",
            UserWarning,
        )
        return posterior.gaussians(candidates[0])
    return posterior.gaussians(observed) if candidates or observed is not None else None


def partial_correlations(
    posterior: Posterior,
    gaussians: Gaussians | None,
    prob: float,
    draws: int | None,
    rng: np.random.Generator,
) -> Interval:
    """Summarise every pair's partial correlation; NaN if the graph has no Gaussian data."""
    if gaussians is None:
        return Interval(*np.full((3, math.comb(len(posterior.names), 2)), np.nan))
    return sparse_interval(draw_partials(gaussians, draws, rng), prob)


def top_graphs(
    result: Result, n: int = 10, *, var_name: str | None = None, group: Hashable = None
) -> pd.DataFrame:
    """List the most probable graphs.

    With more than a dozen variables few graphs are drawn twice, and the order means little.

    Parameters
    ----------
    result : InferenceData, DataTree or ExactPosterior
        From `fit`, `pm.sample`, `load` or `exact_posterior`.
    n : int
        The largest number of graphs to list.
    var_name : str, optional
        The graph to look at, if the model has several.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        ``edges`` (a tuple of pairs of names), ``n_edges`` and ``probability``, from the top down.
    """
    n = arguments.count("n", n)

    def table_of(posterior: Posterior) -> pd.DataFrame:
        names, (codes, chance) = posterior.names, posterior.top_graphs(n)
        edges = [
            tuple((names[k // len(names)], names[k % len(names)]) for k in own) for own in codes
        ]
        return pd.DataFrame(
            {"edges": edges, "n_edges": list(map(len, edges)), "probability": chance}
        )

    return tabulate(table_of, result, group, var_name)


def edge_draws(
    result: Result,
    *,
    margin: float = 0.05,
    n: int | None = None,
    var_name: str | None = None,
    group: Hashable = None,
) -> xr.Dataset:
    """Give the draws of the uncertain edges along one labelled dimension, for ArviZ.

    In the graph's own variable each edge appears twice, and most entries never change, so ArviZ's
    tables of it are long and full of NaN.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    margin : float
        An edge is uncertain if at least this share of the draws have it, and as many lack it.
    n : int, optional
        The largest number of edges to keep.
    var_name : str, optional
        The graph to look at, if the model has several.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    xarray.Dataset
        ``edge``, which is 0 or 1 by (chain, draw, pair), and the graph's ``n_edges``. Pairs are
        labelled ``"a -- b"``, and the most uncertain come first.

    Examples
    --------
    >>> az.summary(ggm.edge_draws(result))
    >>> az.plot_trace(ggm.edge_draws(result, n=6))
    """
    if arguments.probability("margin", margin) > 0.5:
        raise ValueError(f"margin must be at most 0.5, got {margin}.")
    graphs = read_posterior(result, group, var_name).graphs
    codes = _uncertain_codes(graphs, margin)[: None if n is None else arguments.count("n", n)]
    # The padding -1 and all other edges go to one place past the end.
    place = np.full(graphs.n_nodes**2 + 1, len(codes), np.int32)
    place[codes] = np.arange(len(codes))
    edges = np.zeros((graphs.n_chains, graphs.n_draws, len(codes) + 1), np.int8)
    np.put_along_axis(edges, place[graphs.edge_lists], 1, axis=-1)
    labels = graphs.indicators().labels(codes).astype(str)
    return xr.Dataset(
        {
            "edge": ((*SAMPLE, "pair"), edges[..., :-1]),
            "n_edges": (SAMPLE, count_edges(graphs.edge_lists)),
        },
        {"chain": graphs.chain_labels, "draw": graphs.draw_labels, "pair": labels},
    )


def _uncertain_codes(graphs: GraphDraws, margin: float) -> np.ndarray:
    counts = np.bincount(graphs.edge_lists[graphs.edge_lists >= 0])
    doubt = np.minimum(counts, graphs.n_chains * graphs.n_draws - counts)
    codes = np.flatnonzero(doubt >= margin * graphs.n_chains * graphs.n_draws)
    return codes[np.argsort(-doubt[codes], kind="stable")]
