"""Whether the data are what their model assumes."""

import logging
import warnings
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
from scipy.linalg import eigh
from scipy.spatial.distance import squareform

from pymc_ggm.data.checks import finding
from pymc_ggm.data.checks.finding import EDGE_Z, NOT_ASSUMED, NOT_TESTED, OK, VIOLATED, Finding
from pymc_ggm.data.checks.review import MEASURES, review
from pymc_ggm.data.messages import Cure, counted, joined, shown, worded
from pymc_ggm.data.table import prepare
from pymc_ggm.exceptions import DataWarning
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.read import Result, tabulate
from pymc_ggm.summaries.verdicts import weigh_pairs

# The verdict on something that is worth knowing, and is no fault.
NOTE = "note"

_NUMBERS_TRIED, _EM_STEPS, _LEAST_NOISE = (1, 2, 3, 5, 8), 25, 0.02
# A graph with fewer edges a node than this is simpler than any factor.
_SPARSE = 1.25
# A factor has a loading on every node, and must save so many edges a node to be worth them.
_EDGES_A_LOADING = 0.35
# Any handful of edges can be put down to a factor.
_FEWEST_CLEAR = 8
# Fillings are named if they amount to so many edges, and to this share of all.
_FEWEST_FILLINGS, _SHARE_OF_FILLINGS = 0.5, 0.05
_RIDGE, _EVIDENCE = 1e-6, 10.0
_MEASURES = MEASURES | {
    "filled_cycles": "edges of a typical graph that only fill a cycle",
    "cut_cycles": "largest z of a pair that the graphs leave out",
    "hidden_factors": "share of the edges that a few factors would account for",
}


def common_causes(posterior: Posterior) -> Finding:
    """Give the row of `check` about hidden factors."""
    if (known := posterior.rows.hidden_factors()) is not None:
        # The factors may have taken edges over, since the rows need not tell them apart.
        pairs = weigh_pairs(posterior)
        whole = pairs.hidden * ~pairs.is_present(_EVIDENCE) * (pairs.prior > 0)
        if not (n_taken := np.count_nonzero(whole**2 * posterior.rows.n_rows > EDGE_Z**2)):
            return known
        largest = joined(_named(posterior, each) for each in np.argsort(-whole)[: min(n_taken, 3)])
        text = f"A fit without factors would hold about {counted(n_taken, 'more edge')}, above all "
        return known._replace(verdict=NOTE, text=f"{text}{largest}. {known.text}".rstrip(". "))
    n_nodes = len(posterior.names)
    graph = squareform(posterior.pair_probabilities()[0] > 0.5)
    if graph.sum() / 2 < _SPARSE * n_nodes:
        return Finding(OK)
    n_factors, share = _edges_explained(*posterior.rows.correlations(), graph)
    if share <= 0.5:
        return Finding(OK, share)
    text = (
        f"{counted(n_factors, 'hidden factor')} would account for about {share:.0%} of the "
        "clearest edges. That does not show that there is one, and the network is still the right "
        "one for the observed variables alone"
    )
    cure = Cure(factors=min(n_factors + 3, n_nodes // 2))
    return Finding(NOTE, share, text, f"to see what factors leave, pass {cure}", cure)


def _edges_explained(correlation: np.ndarray, n_rows: int, graph: np.ndarray) -> tuple[int, float]:
    """Give the number of factors that pays best, and the share of clear edges that it removes."""
    n_nodes = len(graph)
    numbers = [each for each in _NUMBERS_TRIED if 3 * each <= min(n_nodes, n_rows)]
    if not numbers or (before := _clear_edges(correlation, n_rows, graph)) < _FEWEST_CLEAR:
        return 0, 0.0
    values, vectors = eigh(correlation, subset_by_index=(n_nodes - numbers[-1], n_nodes - 1))
    components = (vectors * np.sqrt(values.clip(0))).T[::-1]
    saved = {0: 0.0} | {
        each: before - _clear_edges(_left_by_factors(correlation, components[:each]), n_rows, graph)
        for each in numbers
    }
    best = max(saved, key=lambda each: saved[each] - _EDGES_A_LOADING * n_nodes * each)
    return best, saved[best] / before


def _left_by_factors(correlation: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Fit a factor analysis by EM, and give the expected covariance of its residuals."""
    noise = 1 - (loadings**2).sum(axis=0)
    for _ in range(_EM_STEPS):
        weighted = loadings / np.maximum(noise, _LEAST_NOISE)
        doubt = np.linalg.inv(np.eye(len(loadings)) + weighted @ loadings.T)
        products = doubt @ weighted @ correlation
        loadings = np.linalg.solve(doubt + products @ weighted.T @ doubt, products)
        noise = 1 - (loadings * products).sum(axis=0)
    return correlation - loadings.T @ products


def _clear_edges(covariance: np.ndarray, n_rows: int, graph: np.ndarray) -> float:
    """Count the edges that stand out when each node is regressed on its neighbours."""
    total = 0
    for node, is_neighbour in enumerate(graph):
        members = np.append(np.flatnonzero(is_neighbour), node)
        inverse = np.linalg.inv(covariance[members][:, members] + _RIDGE * np.eye(len(members)))
        squares = inverse[-1, :-1] ** 2 / (inverse[-1, -1] * inverse.diagonal()[:-1])
        total += int(np.sum(squares * (n_rows - len(members)) > EDGE_Z**2 * (1 - squares)))
    return total / 2


def check(
    result: Result, *, warn: bool = False, var_name: str | None = None, group: Hashable = None
) -> pd.DataFrame:
    """Test the assumptions of a fit, and name the argument that cures each one that fails.

    An assumption is violated if the fault is both beyond chance and large enough to change the
    graph. What the fit has allowed for, such as covariates or lags, is taken out first, so the
    table also tells whether a cure has worked.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`. Each observed table of a model is tested less its mean,
        as independent Gaussian rows, and the cures name the arguments with which `fit` would do.
    warn : bool, default False
        Whether to give a `DataWarning` of all that `fit` warns of.
    var_name : str, optional
        The graph to look at, if the model has several.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    pandas.DataFrame
        A row for each assumption, with a ``statistic``, the ``measure`` that it is, and a
        ``verdict``: "ok", "violated", "not assumed" by this model, or "not tested". A violation
        has a ``finding`` and a ``cure``. So has a "note", which is no fault: it says that a few
        hidden factors would account for most edges, that all of a fit's factors are in use, or
        which edges they have taken over.

    Examples
    --------
    >>> result = ggm.fit(ggm.datasets.marks(), random_seed=1)
    >>> ggm.check(result).loc["tails", "verdict"]
    'ok'
    """

    def table_of(posterior: Posterior) -> pd.DataFrame:
        is_fit = posterior.read_rows is not None
        found = posterior.rows.review() if is_fit else _of_observed_tables(posterior)
        found |= _of_cycles(posterior, lambda: found)
        found["hidden_factors"] = common_causes(posterior) if is_fit else Finding(NOT_TESTED)
        if warn:
            _warn(posterior, found)
        table = pd.DataFrame(index=pd.Index(list(found), name="assumption"))
        table["statistic"] = [float(each.statistic) for each in found.values()]
        table["measure"] = [_MEASURES[name] for name in found]
        words = [(each.verdict, each.text, each.cure) for each in found.values()]
        return table.join(pd.DataFrame(words, table.index, ["verdict", "finding", "cure"]))

    return tabulate(table_of, result, group, var_name)


def warn_of_cycles(posterior: Posterior) -> None:
    """Warn of what only the draws show. What the rows show was said before the sampling."""
    _warn(posterior, _of_cycles(posterior, posterior.rows.review))


def _warn(posterior: Posterior, found: dict[str, Finding]) -> None:
    details = worded("ggm.check(result)", "With --out, checks.csv")
    finding.warn_of_violations(found, f"{details} has the details.")
    # That all factors are in use may be just what was meant, so it is no warning.
    if posterior.read_rows and (room := posterior.rows.hidden_factors()) and room.verdict == NOTE:
        where = f"{posterior.title}: " if posterior.title else ""
        advice = f"; to look for them, {room.cure}" if room.cure else ""
        logging.getLogger("pymc_ggm").warning("%s%s%s.", where, room.text, advice)


def _of_observed_tables(posterior: Posterior) -> dict[str, Finding]:
    """Review a model's tables less their means. Of several, a check reports the first violation."""
    found = dict.fromkeys(MEASURES, Finding(NOT_TESTED))
    for name in posterior.data_sets:
        if (rows := posterior.gaussians(name).rows.normal_residuals()) is None:
            continue
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            table = prepare(pd.DataFrame(rows, columns=posterior.index("node")))
        for assumption, own in review(table).items():
            if found[assumption].verdict != VIOLATED and own.verdict != NOT_TESTED:
                found[assumption] = own._replace(text=own.text and f"In {shown(name)}: {own.text}")
    if all(each.verdict == NOT_TESTED for each in found.values()):
        raise ValueError("result holds no observed Gaussian rows on this graph, with their mean.")
    return found


def _named(posterior: Posterior, pair: int) -> str:
    return " -- ".join(shown(ends[pair]) for ends in posterior.pair_labels().values())


def _of_cycles(posterior: Posterior, of_rows: Callable[[], dict]) -> dict[str, Finding]:
    """Say where decomposable graphs contradict the pairs' own estimates, either way."""
    if not posterior.is_decomposable:
        return dict.fromkeys(("filled_cycles", "cut_cycles"), Finding(NOT_ASSUMED))
    pairs, cure = weigh_pairs(posterior), Cure(graphs="all")
    fillings = Finding(OK, surplus := pairs.surplus().sum())
    if surplus > _FEWEST_FILLINGS + _SHARE_OF_FILLINGS * pairs.probability.sum():
        text = (
            "A decomposable graph cannot leave a cycle open, and seems to fill cycles with about "
            f"{counted(round(surplus), 'edge')} of no strength"
        )
        fillings = Finding(VIOLATED, surplus, text, arguments=cure)
    is_left_out = (pairs.probability < 0.5) & (pairs.prior > 0) & pairs.survives
    scores = np.where(is_left_out, np.nan_to_num(pairs.own.z), 0)
    cuts = Finding(OK, z := scores[clearest := int(scores.argmax())])
    if z > finding.alarm_z(2 * len(scores)):
        text = (
            f"A decomposable graph leaves out {_named(posterior, clearest)}, as it must where an "
            "edge would close a long cycle, although its partial correlation has a size of about "
            f"{np.tanh(abs(pairs.own.estimate[clearest])):.2f} (z = {z:.1f})"
        )
        cuts = Finding(VIOLATED, z, text, arguments=cure)
    found = {"filled_cycles": fillings, "cut_cycles": cuts}
    # The rows' cures come first, since another fault's false edges make cycles of their own.
    for name, own in found.items():
        if own.cure and any(each.verdict == VIOLATED for each in of_rows().values()):
            found[name] = own._replace(words=f"if that outlasts the other cures, {own.cure}")
    return found
