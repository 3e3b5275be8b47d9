"""What a run shows of its own mixing, and what no comparison of its chains can show."""

import re

import numpy as np
import xarray as xr
from scipy.spatial.distance import squareform

from pymc_ggm.chordal.bitset import pack
from pymc_ggm.chordal.ordering import count_edges
from pymc_ggm.data.messages import listed
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.results.container import read_dataset
from pymc_ggm.results.layout import by_chain_and_draw
from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.modes import CliqueSearch, explore
from pymc_ggm.samplers.decomposable.warm_up import tempering_break_even

# A series whose range is less than this share of its variable's size differs only by rounding.
_ROUNDING = 1e-10
# The search's graphs are compared with the best of this many from each chain.
_DRAWS_SCORED = 8
# In log units, beside the score's own spread: no run that mixes stays this far below.
_FAR, _SPREADS = 10.0, 3.0
# A clique's mode was missed if it weighs about as much, and this many of its edges never show.
_LEAST_LOG_ODDS, _FEWEST_UNSEEN, _UNSEEN = -2.0, 6, 0.01
# One graph is not the posterior if a short run gives one of its pairs another state this often.
_MOST_CHANGE = 0.1
_LEAST_EFFORT = 2e-3


def traces(posterior: Posterior) -> dict[str, np.ndarray]:
    """Give (chain, draw) series: the edge count, the log posterior, and single parameters.

    A tempered run has its round trips. A model has its divergences, and the slowest entry of each
    of its other variables.
    """
    n_edges = count_edges(posterior.graphs.edge_lists)
    stats = read_dataset(posterior.result, "sample_stats")

    def by_step(name: str) -> list[np.ndarray]:
        # A Zarr trace keeps each step's statistics apart, under a prefix.
        keys = [key for key in stats if re.fullmatch(rf"(sampler_\d+__)?{name}", str(key))]
        arrays = (np.atleast_3d(by_chain_and_draw(stats[key])) for key in sorted(keys, key=str))
        return [x for own in arrays for x in np.moveaxis(own, 2, 0) if x.shape == n_edges.shape]

    # Where a model has several graphs, this one's step is the one that reports its edge count.
    step = np.argmax([(each == n_edges).sum() for each in by_step("n_edges")] or 0)
    names = "lp", "log_posterior", "temperatures", "round_trips"
    own = {name: found[: step + 1][-1] for name in names if (found := by_step(name))}
    series = {"n_edges": n_edges, "log_posterior": own.get("log_posterior", own.get("lp"))}
    if np.max(own.get("temperatures", 1)) > 1:
        series["round_trips"] = own.get("round_trips")
    for name, values in read_dataset(posterior.result, "posterior").items():
        if (values := by_chain_and_draw(values)).ndim == 2:
            series.setdefault(str(name), values.values.astype(float))
        elif posterior.read_rows is None and name != posterior.graphs.var_name:
            series |= _slowest_entry(values)
    if diverging := by_step("diverging"):
        series["divergences"] = np.any(diverging, axis=0).astype(float)
    return {name: values for name, values in series.items() if values is not None}


def _slowest_entry(variable: xr.DataArray) -> dict[str, np.ndarray]:
    """Find the entry whose variance lies most between stretches of the chains, if any moves."""
    values = variable.values.reshape(*variable.shape[:2], -1)
    # An exact zero of an inverse, or the diagonal of a correlation, moves in its last digits.
    spans = np.nan_to_num(np.ptp(values.astype(float), axis=(0, 1)), nan=np.inf)
    sizes = np.abs(values[0, 0]).reshape(variable.shape[2:])
    if sizes.ndim > 1 and sizes.shape[-1] == sizes.shape[-2]:
        roots = np.sqrt(np.diagonal(sizes, axis1=-2, axis2=-1))
        sizes = roots[..., None] * roots[..., None, :]
    if not len(moving := np.flatnonzero(spans > _ROUNDING * sizes.ravel())):
        return {}
    parts = np.array_split(values[..., moving], min(10, values.shape[1]), axis=1)
    with np.errstate(invalid="ignore"):
        between = np.var([part.mean(axis=1) for part in parts], axis=(0, 1))
        worst = moving[np.argmax(between / values[..., moving].var(axis=(0, 1)))]
    places = zip(variable.dims[2:], np.unravel_index(worst, variable.shape[2:]), strict=True)
    labels = ", ".join(str(variable[dim].values[k]) for dim, k in places)
    return {f"{variable.name}[{labels}]": values[..., worst].astype(float)}


def missed_graphs(posterior: Posterior) -> str:
    """Search briefly from where the first chain ended, and say what all chains have missed."""
    graphs, names = posterior.graphs, posterior.index("node")
    # With all graphs, probabilities average each edge's odds given the rest, and so assume nothing.
    if not (graphs.is_decomposable and posterior.may_stick()):
        return ""
    never_moved = bool((graphs.edge_lists == graphs.edge_lists[0, 0]).all())
    if (given := posterior.graph_conditional()) is None:
        return never_moved * (
            "No chain ever changed its graph, and the result does not hold enough of the model to "
            "check that the posterior is that one graph."
        )
    engine = Engine(given.prior, given.evidence, "auto", np.random.default_rng(0))
    effort = max(tempering_break_even(graphs.n_nodes) / 2, _LEAST_EFFORT)
    drawn = np.linspace(0, graphs.n_draws - 1, _DRAWS_SCORED).astype(int)
    chains, last = range(graphs.n_chains), graphs.adjacency(0, -1)
    scores = [engine.score(pack(graphs.adjacency(chain, k))) for chain in chains for k in drawn]
    if not np.isfinite(scores[_DRAWS_SCORED - 1]):
        return ""
    nearby, search = explore(engine, pack(last), effort), CliqueSearch(engine, effort)
    best, found = search.climb(nearby, favours_cliques=False), posterior.pair_probabilities()[0]
    if (height := best.score - max(scores)) > _FAR + _SPREADS * best.spread:
        gaps = squareform(np.abs(best.chances - found)).sum(axis=0)
        return (
            f"A short search found graphs whose log posterior is {height:.0f} above that of the "
            f"draws; they differ most around {listed(names[gaps >= gaps.max() / 2])}."
        )
    if never_moved and np.abs(nearby.chances - squareform(last)).max() > _MOST_CHANGE:
        return "No chain ever changed its graph, although the posterior holds others like it."
    for rival in search.rivals:
        is_unseen = squareform((rival.within.chances > 1 - _UNSEEN) & (found < _UNSEEN))
        n_unseen = is_unseen[np.ix_(rival.members, rival.members)].sum() / 2
        if rival.log_odds > _LEAST_LOG_ODDS and n_unseen >= _FEWEST_UNSEEN:
            return (
                f"Graphs that join all of {listed(names[k] for k in rival.members)} seem about "
                "as probable as the draws, yet no chain holds them."
            )
    return ""
