"""Which edges and graphs the posterior holds, and how far that rests on tau and r."""

from collections.abc import Hashable, Iterable
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import squareform

from pymc_ggm.chordal.ordering import count_edges, is_chordal
from pymc_ggm.data import arguments
from pymc_ggm.data.arguments import Seed, make_rng
from pymc_ggm.data.messages import argument, joined, warn_at_call
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.mixing import seed_gap
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.posterior.base import Curves, Posterior, Rerun
from pymc_ggm.posterior.draws import SEED_GAP_LIMIT, Interval, interval
from pymc_ggm.posterior.read import Result, read_posterior, tabulate
from pymc_ggm.results.layout import PAIR, SAMPLE
from pymc_ggm.summaries.verdicts import Weighed, checked_evidence, checked_threshold, weigh_pairs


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
        matrix = squareform(posterior.pair_probabilities()[0])
        return pd.DataFrame(matrix, *map(posterior.index, PAIR))

    return tabulate(table_of, result, group, var_name)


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
    prob, evidence = arguments.probability("prob", prob), checked_evidence(evidence)
    smallest = None if smallest is None else arguments.probability("smallest", smallest)

    def table_of(posterior: Posterior) -> pd.DataFrame:
        pairs, partial = weigh_edges(posterior, observed, draws, random_seed, prob)
        if smallest is not None and np.isnan(pairs.own.estimate).all():
            raise ValueError(f"{argument('smallest')} needs the rows, and this result has none.")
        is_probable = pairs.probability > 0.5
        is_unearned = is_probable & (pairs.surplus() > pairs.probability / 2)
        table = pd.DataFrame(posterior.pair_labels() | pairs.columns(evidence, smallest, prob))
        table["partial_correlation"], table["lower"], table["upper"] = partial
        table["fills_cycle"] = is_unearned & posterior.is_decomposable
        table["prior_probability"], table["rules_out"] = pairs.prior, pairs.rules_out(prob)
        table["fragile"], table["bound"] = table.pop("fragile"), pairs.is_bound
        table.attrs["median_graph_is_chordal"] = _is_chordal(is_probable)
        order = np.lexsort((-np.abs(partial.mean), -pairs.probability))
        return table.take(order).reset_index(drop=True)

    return tabulate(table_of, result, group, var_name)


def weigh_edges(
    posterior: Posterior,
    observed: str | None,
    draws: int | None,
    seed: Seed = 0,
    prob: float = 0.95,
) -> tuple[Weighed, Interval]:
    """Give what bears on the verdicts, and the partial correlations; NaN if there are no data."""
    candidates, rng = posterior.data_sets, make_rng(seed)
    if observed is None and len(candidates) > 1:
        warn_at_call(
            f"Each data set on this graph ({', '.join(candidates)}) has its own partial "
            f"correlations. These are {candidates[0]}'s; choose with observed=.",
            UserWarning,
        )
    pairs = weigh_pairs(posterior, observed, rng)
    if observed is None and not candidates:
        return pairs, Interval(*np.full((3, len(pairs.prior)), np.nan))
    gaussians = posterior.gaussians(observed or candidates[0])
    return pairs, interval(gaussians.partials(gaussians.select(draws), rng), prob)


def _is_chordal(is_edge: np.ndarray) -> bool:
    return bool(is_chordal(squareform(is_edge.astype(np.int8))))


def to_networkx(
    result: Result,
    threshold: float | None = None,
    *,
    evidence: float = 10.0,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> "nx.Graph":
    """Give the graph that `plot_graph` draws: the edges that the data favour.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    threshold : float, optional
        Keeps the edges above this probability instead; 0.5 gives the median graph.
    evidence, var_name, observed, random_seed
        As in `edge_summary`.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    networkx.Graph
        With every variable as a node. Edges carry ``probability``, ``verdict`` and, if the model
        has data, ``partial_correlation``. The graph carries ``chordal`` and ``threshold``.
    """
    threshold, evidence = checked_threshold(threshold), checked_evidence(evidence)
    posterior = read_posterior(result, group, var_name)
    pairs, partial = weigh_edges(posterior, observed, None, random_seed)
    columns = {"probability": pairs.probability, "verdict": pairs.verdicts(evidence)}
    columns |= {} if np.isnan(partial.mean).all() else {"partial_correlation": partial.mean}
    kept = pairs.shown(threshold, evidence)
    first, second = (each[kept].tolist() for each in posterior.pair_labels().values())
    network = nx.Graph(chordal=_is_chordal(kept), threshold=threshold)
    network.add_nodes_from(posterior.names)
    values = pd.DataFrame(columns)[kept].to_dict("records")
    network.add_edges_from(zip(first, second, values, strict=True))
    return network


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
        names, size = posterior.names, len(posterior.names)
        codes, chance = posterior.top_graphs(n)
        edges = [tuple((names[k // size], names[k % size]) for k in own) for own in codes]
        return pd.DataFrame({"edges": edges, "n_edges": map(len, edges), "probability": chance})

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
    shape = graphs.n_chains, graphs.n_draws
    edges = graphs.edges(graphs.n_draws).astype(np.int8)
    counts = edges.sum(axis=0)
    doubt = np.minimum(counts, edges.shape[0] - counts)
    pairs = np.argsort(-doubt, kind="stable")[: np.count_nonzero(doubt >= margin * edges.shape[0])]
    pairs = pairs[: None if n is None else arguments.count("n", n)]
    labels = graphs.labels(np.flatnonzero(~np.tri(graphs.n_nodes, dtype=bool))[pairs]).astype(str)
    variables = {
        "edge": ((*SAMPLE, "pair"), edges[:, pairs].toarray().reshape(*shape, len(pairs))),
        "n_edges": (SAMPLE, count_edges(graphs.edge_lists)),
    }
    coords = {"chain": graphs.chain_labels, "draw": graphs.draw_labels, "pair": labels}
    return xr.Dataset(variables, coords)


def prior_sensitivity(
    result: Result,
    *,
    tau: Iterable[float] | None = None,
    r: Iterable[float] | None = None,
    evidence: float = 10.0,
    var_name: str | None = None,
    max_effort: float = 10.0,
    cores: int | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
    group: Hashable = None,
) -> pd.DataFrame:
    """Tabulate each edge at other values of tau and of r, and mark the verdicts that change.

    A result of `fit` is sampled anew at each value, with all its groups. The draws of `pm.sample`
    are reweighted instead, and values that they cannot reach are left out. While one parameter
    changes the other stays as it was: fixed, or averaged over. For one that was drawn, the value
    used is its posterior median.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    tau, r : list of float, optional
        The values to try; an empty list leaves the parameter out. By default tau and the odds of r
        go from a quarter of the value used to four times it, or as far as reweighting reaches.
    evidence, var_name
        As in `edge_summary`.
    max_effort, cores, random_seed, progressbar
        As in `fit`, for each new run.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        One row for each ``parameter``, ``value`` and pair, with the columns of `edge_summary` that
        bear on its ``verdict``. ``verdict_as_fitted`` is the result's own, and ``changes`` marks
        where the two differ.

    Examples
    --------
    >>> ggm.prior_sensitivity(result).query("changes")
    """
    evidence, rng = checked_evidence(evidence), make_rng(random_seed)

    def table_of(posterior: Posterior) -> pd.DataFrame:
        labels, as_fitted = posterior.pair_labels(), weigh_pairs(posterior).verdicts(evidence)
        found = follow_prior(posterior, tau, r, max_effort, cores, rng, progressbar)
        parts = [
            {"parameter": parameter, "value": value} | labels | weigh_pairs(own).columns(evidence)
            for parameter, curves in found.items()
            for value, own in zip(curves.values, curves.posteriors, strict=True)
        ]
        if not parts:
            raise ValueError("None of these values is within the reach of the draws.")
        table = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
        table["verdict_as_fitted"] = np.tile(as_fitted, len(parts))
        return table.assign(changes=table["verdict"] != table["verdict_as_fitted"])

    return tabulate(table_of, result, group, var_name)


def follow_prior(
    posterior: Posterior, tau: Any, r: Any, max_effort: float, cores: Any, seed: Seed, shows: bool
) -> dict[str, Curves]:
    """Give the curves of each parameter that the prior has, and the user has not left out."""
    grids, found = {}, {}
    for name, values, check in (("tau", tau, arguments.positive), ("r", r, arguments.probability)):
        given = [] if values is None else values if np.iterable(values) else [values]
        grids[name] = None if values is None else np.unique([check(name, x) for x in given])
    with open_workers(cores, None, shows) as workers:
        rerun = Rerun(arguments.positive("max_effort", max_effort), workers, make_rng(seed))
        for name, values in grids.items():
            if values is not None and not len(values):
                continue
            if (curves := posterior.curves(name, values, rerun)) is not None:
                found[name] = curves
            elif values is not None:
                raise ValueError(f"{name} was given, but result has no single {name}.")
    if not found:
        raise ValueError("There is no single tau or r to vary in result's prior.")
    for name, curves in found.items():
        gaps = np.array([seed_gap(each.pair_probabilities()[1]) for each in curves.posteriors])
        if posterior.read_rows and len(unsettled := curves.values[gaps > SEED_GAP_LIMIT]):
            warn_at_call(
                f"The edge probabilities at {name} = {joined(f'{x:.3g}' for x in unsettled)} may "
                "depend on the seed. Mind the error bars, or give these runs more max_effort.",
                ConvergenceWarning,
            )
    return found
