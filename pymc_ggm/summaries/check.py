"""Whether a fit's data are what its model assumes."""

import logging
from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from pymc_ggm.chordal.enumeration import adjacency_from_edges
from pymc_ggm.data.checks.finding import (
    EDGE_Z,
    FALSE_EDGES,
    NOT_ASSUMED,
    OK,
    VIOLATED,
    Finding,
)
from pymc_ggm.data.checks.review import MEASURES, warn_of_violations
from pymc_ggm.data.messages import Cure, counted, shown, worded
from pymc_ggm.posterior.base import Posterior, Result
from pymc_ggm.posterior.read import tabulate
from pymc_ggm.summaries.cycles import clearest_cut, filled_cycles

# The verdict on something that is worth knowing, and is no fault.
NOTE = "note"

_NUMBERS_TRIED, _EM_STEPS, _LEAST_NOISE = (1, 2, 3, 5, 8), 25, 0.02
# A graph with fewer edges a node than this is simpler than any factor.
_SPARSE = 1.25
# A factor has a loading on every node, and must save so many edges a node to be worth them.
_EDGES_A_LOADING = 0.35
_RIDGE = 1e-6
_MEASURES = MEASURES | {
    "filled_cycles": "edges of a typical graph that only fill a cycle",
    "cut_cycles": "largest z of a pair that would close a cycle",
    "hidden_factors": "share of the edges that a few factors would account for",
}


def common_causes(posterior: Posterior) -> Finding:
    """Give the row of `check` about hidden factors."""
    if (known := posterior.rows.hidden_factors()) is not None:
        return known
    n_nodes = len(posterior.names)
    graph = adjacency_from_edges(posterior.pair_probabilities()[0] > 0.5, n_nodes)
    if graph.sum() / 2 < _SPARSE * n_nodes:
        return Finding(OK)
    n_factors, share = _edges_explained(*posterior.rows.correlations(), graph)
    if share <= 0.5:
        return Finding(OK, share)
    text = (
        f"{counted(n_factors, 'hidden factor')} would account for about {share:.0%} of the edges. "
        "The network is still the right one for the observed variables alone"
    )
    cure = Cure(factors=min(n_factors + 3, n_nodes // 2))
    return Finding(NOTE, share, text, f"to see what factors leave, pass {cure}", cure)


def tell_of_room(posterior: Posterior) -> None:
    """Say if all factors are in use. That may be just what was meant, so it is not a `warning`."""
    if (found := posterior.rows.hidden_factors()) and found.verdict == NOTE:
        where = f"{posterior.title}: " if posterior.title else ""
        advice = f"; to look for them, {found.cure}" if found.cure else ""
        logging.getLogger("pymc_ggm").warning("%s%s%s.", where, found.text, advice)


def _edges_explained(correlation: np.ndarray, n_rows: int, graph: np.ndarray) -> tuple[int, float]:
    """Give the number of factors that pays best, and the share of clear edges that it removes."""
    n_nodes = len(graph)
    numbers = [each for each in _NUMBERS_TRIED if 3 * each <= min(n_nodes, n_rows)]
    if not numbers or not (before := _clear_edges(correlation, n_rows, graph)):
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


def check(result: Result, *, warn: bool = False, group: Hashable = None) -> pd.DataFrame:
    """Test the assumptions of a fit, and name the argument that cures each one that fails.

    An assumption is violated if the fault is both beyond chance and large enough to change the
    graph. What the fit has allowed for, such as covariates or lags, is taken out first, so the
    table also tells whether a cure has worked.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`.
    warn : bool, default False
        Whether to give a `DataWarning` of all that `fit` warns of.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    pandas.DataFrame
        A row for each assumption, with a ``statistic``, the ``measure`` that it is, and a
        ``verdict``: "ok", "violated", "not assumed" by this model, or "not tested". A violation
        has a ``finding`` and a ``cure``. So has a "note", which is no fault: it says that a few
        hidden factors would account for most edges, or that all of a fit's factors are in use.

    Examples
    --------
    >>> result = ggm.fit(ggm.datasets.marks(), random_seed=1)
    >>> ggm.check(result).loc["tails", "verdict"]
    'ok'
    """
    return tabulate(lambda posterior: _checks(posterior, warn), result, group)


def warn_of_cycles(result: Result) -> None:
    """Warn of what only the draws show. What the rows show was said before the sampling."""

    def warn(posterior: Posterior) -> pd.DataFrame:
        # The rows' faults can only explain a finding away, so they are not needed without one.
        if any(each.verdict == VIOLATED for each in _of_draws(posterior, {}).values()):
            _warn(_of_draws(posterior, posterior.rows.review()))
        tell_of_room(posterior)
        return pd.DataFrame()

    tabulate(warn, result)


def _warn(found: dict[str, Finding]) -> None:
    details = worded("ggm.check(result)", "With --out, checks.csv")
    warn_of_violations(found, f"{details} has the details.")


def _of_draws(posterior: Posterior, of_rows: dict[str, Finding]) -> dict[str, Finding]:
    if not posterior.is_decomposable:
        return dict.fromkeys(("filled_cycles", "cut_cycles"), Finding(NOT_ASSUMED))
    has_others = any(each.verdict == VIOLATED for each in of_rows.values())
    factors = [
        of_rows[name].statistic for name in ("serial_dependence", "tails") if name in of_rows
    ]
    return {
        "filled_cycles": _fillings(posterior, has_others),
        "cut_cycles": _cuts(posterior, float(np.prod(np.fmax(factors, 1.0))), has_others),
    }


def _checks(posterior: Posterior, warn: bool) -> pd.DataFrame:
    found = posterior.rows.review()
    found |= _of_draws(posterior, found)
    found["hidden_factors"] = common_causes(posterior)
    if warn:
        _warn(found)
        tell_of_room(posterior)
    return pd.DataFrame(
        [
            (float(each.statistic), _MEASURES[name], each.verdict, each.text, each.cure)
            for name, each in found.items()
        ],
        pd.Index(list(found), name="assumption"),
        ["statistic", "measure", "verdict", "finding", "cure"],
    )


def _fillings(posterior: Posterior, has_others: bool) -> Finding:
    about = filled_cycles(posterior).attrs
    expected = about["expected"]
    if not about["beyond_chance"] or expected <= FALSE_EDGES:
        return Finding(OK, expected)
    text = (
        "A decomposable graph cannot leave a cycle open, and seems to fill cycles with about "
        f"{counted(max(round(expected), 1), 'edge')} of no strength"
    )
    return _needs_any_graph(expected, text, has_others)


def _cuts(posterior: Posterior, inflation: float, has_others: bool) -> Finding:
    cut = clearest_cut(posterior, inflation)
    if cut.ends is None or cut.z <= cut.limit:
        return Finding(OK, cut.z)
    text = (
        f"A decomposable graph leaves out {shown(cut.ends[0])} -- {shown(cut.ends[1])}, which "
        "would close a cycle, although its partial correlation is about "
        f"{cut.partial_correlation:.2f} (z = {cut.z:.1f})"
    )
    return _needs_any_graph(cut.z, text, has_others)


def _needs_any_graph(statistic: float, text: str, has_others: bool) -> Finding:
    cure = Cure(graphs="all")
    # The false edges of another fault make cycles of their own.
    words = f"if that outlasts the other cures, pass {cure}" if has_others else ""
    return Finding(VIOLATED, statistic, text, words, cure)
