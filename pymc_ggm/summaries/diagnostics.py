"""Whether another seed would give the same edge probabilities."""

import re
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_ggm.chordal.ordering import count_edges
from pymc_ggm.data.messages import Cure, argument, warn_at_call, worded
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.mixing import EdgeErrors, seed_gap, visited_codes
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import SEED_GAP_LIMIT, GraphDraws
from pymc_ggm.posterior.missed_graphs import missed_graphs
from pymc_ggm.posterior.read import tabulate
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.layout import by_chain_and_draw
from pymc_ggm.summaries.temporal import LaggedEffects, has_lags

# Rank-normalised R-hat and bulk ESS of a (chain, draw) series, after Vehtari et al. (2021).
# They equal ArviZ's, whose import alone takes longer than a small fit.


def _halves(series: np.ndarray) -> np.ndarray:
    half = series.shape[1] // 2
    return np.concatenate([series[:, :half], series[:, -half:]])


def _normal_scores(series: np.ndarray) -> np.ndarray:
    ranks = pd.Series(series.ravel()).rank().to_numpy().reshape(series.shape)
    return ndtri((ranks - 3 / 8) / (series.size + 1 / 4))


def _within_and_pooled(chains: np.ndarray) -> tuple[np.float64, np.float64]:
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def rank_r_hat(series: np.ndarray) -> float:
    """Give the worse of the R-hats for location and for spread, where the latter exists."""
    chains = _halves(series)
    distances = np.abs(chains - np.median(chains))
    variances = [_within_and_pooled(_normal_scores(each)) for each in (chains, distances)]
    with np.errstate(divide="ignore", invalid="ignore"):
        location, spread = (pooled / within for within, pooled in variances)
    return float(np.sqrt(np.fmax(location, spread)))


def bulk_ess(series: np.ndarray) -> float:
    """Give the effective sample size, from at least 8 draws a chain."""
    chains = _normal_scores(_halves(series))
    n_draws = chains.shape[1]
    within, pooled = _within_and_pooled(chains)
    if pooled == 0:
        return float(chains.size)
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n_draws)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2).mean(axis=0)[:n_draws] / n_draws
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    # Geyer's rule: sums of two lags count while they are positive, and may not rise.
    pairs = correlation[: (n_draws - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    last = correlation[2 * end] if pairs[end] >= 0 else max(correlation[2 * end], 0)
    memory = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + last
    return float(chains.size / max(memory, 1 / np.log10(chains.size)))


R_HAT_LIMIT = 1.1
MIN_DRAWS = 20
# Fewer chains than this can easily all land in one of several modes.
ENOUGH_CHAINS = 4
# Up to this size a single chain that moves freely has few places to hide a second mode.
SMALL_GRAPH = 10
# An edge that no draw holds is listed if the work between the draws gives it this much.
_LISTED = 0.01

COLUMNS = ["mean", "mcse", "chain_gap", "r_hat", "ess"]


class Traces(NamedTuple):
    """The (chain, draw) series beside the edges. ``round_trips`` is None without tempering."""

    n_edges: np.ndarray
    log_posterior: np.ndarray | None
    round_trips: np.ndarray | None
    parameters: dict[str, np.ndarray]


def diagnose(
    result: Result, *, var_name: str | None = None, warn: bool = True, group: Hashable = None
) -> pd.DataFrame:
    """Measure how well the chains agree, and warn if the result depends on the seed.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    var_name : str, optional
        The graph to look at, if the model has several.
    warn : bool
        Whether to emit a `ConvergenceWarning` when something is wrong.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        Rows ``n_edges``, ``log_posterior``, ``round_trips`` (a chain; if tempered), a fit's single
        parameters such as the degrees of freedom, then each edge
        that some draw holds, as ``"a -- b"``, and each lagged effect, as ``"a -> b"``,
        from the largest ``chain_gap`` down. Columns:
        ``mean``; ``mcse``, its Monte Carlo error; ``chain_gap``, the largest difference between
        two chains' means; ``r_hat``; ``ess``. An edge that one chain always holds and another
        never does has a ``chain_gap`` of 1.

        ``attrs["seed_gap"]`` is the difference in any such probability that a run with another
        seed would exceed one time in twenty. ``attrs["problems"]`` lists what is wrong, and
        ``attrs["converged"]`` says that nothing is.

    Examples
    --------
    >>> ggm.diagnose(ggm.fit(ggm.datasets.marks(), random_seed=1)).attrs["converged"]
    True
    """
    return tabulate(lambda posterior: _diagnosis(posterior, warn), result, group, var_name)


def _diagnosis(posterior: Posterior, warn: bool) -> pd.DataFrame:
    graphs, errors, traces = posterior.graphs, posterior.graphs.errors, _read_traces(posterior)
    overall = _overall_rows(traces)
    gap = seed_gap(errors.mcse)
    problems = _problems(graphs, errors, traces, overall, gap)
    tables = [overall, _edge_rows(graphs, errors)]
    if has_lags(posterior):
        lagged = LaggedEffects(posterior)
        tables.append(_indicator_rows(graphs, lagged.errors, lagged.labels))
        if graphs.n_draws >= MIN_DRAWS and (problem := lagged.disagreement()):
            problems.append(problem)
        gap = max(gap, seed_gap(lagged.errors.mcse))
    words = ["The edge probabilities may depend on the seed.", *problems, remedy(posterior)]
    if not problems and (problems := missed_graphs(posterior)):
        words = ["The chains agree, but may all be wrong.", *problems, posterior.advice_on_modes()]
    if problems and warn:
        warn_at_call(" ".join(words), ConvergenceWarning)
    table = pd.concat(tables).rename_axis("quantity")
    table.attrs = {"converged": not problems, "problems": problems, "seed_gap": gap}
    return table


def _read_traces(posterior: Posterior) -> Traces:
    n_edges = count_edges(posterior.graphs.edge_lists)
    stats = read_dataset(posterior.result, "sample_stats")

    def series(name: str) -> np.ndarray | None:
        """Give a statistic as (chain, draw, step), since several steps may report it."""
        # A Zarr trace keeps each step's statistics apart, under a prefix.
        matches = [re.fullmatch(rf"(?:sampler_(\d+)__)?{name}", str(key)) for key in stats]
        found = sorted((int(match[1] or 0), match[0]) for match in matches if match)
        arrays = [by_chain_and_draw(stats[key]).values for _, key in found]
        if not arrays or arrays[0].shape[:2] != n_edges.shape:
            return None
        return np.concatenate([each.reshape(*n_edges.shape, -1) for each in arrays], axis=2)

    def own(name: str) -> np.ndarray | None:
        values = series(name)
        return None if values is None else values[:, :, min(step, values.shape[2] - 1)]

    # Where a model has several graphs, this one's step is the one that reports its edge count.
    reported = series("n_edges")
    step = 0 if reported is None else int(np.argmax((reported == n_edges[..., None]).sum((0, 1))))
    log_posterior = own("lp" if series("log_posterior") is None else "log_posterior")
    temperatures = own("temperatures")
    tempered = temperatures is not None and (temperatures > 1).any()
    round_trips = own("round_trips") if tempered else None
    return Traces(n_edges, log_posterior, round_trips, posterior.scalar_parameters())


def _overall_rows(traces: Traces) -> pd.DataFrame:
    rows = {"n_edges": _series_row(traces.n_edges)}
    if traces.log_posterior is not None:
        rows["log_posterior"] = _series_row(traces.log_posterior)
    if traces.round_trips is not None:
        trips = traces.round_trips.sum(axis=1)
        rows["round_trips"] = [trips.mean(), np.nan, np.ptp(trips), np.nan, np.nan]
    rows |= {name: _series_row(series) for name, series in traces.parameters.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS, dtype=float)


def _series_row(series: np.ndarray) -> list[float]:
    if not np.isfinite(series).all():
        return [np.nan, np.nan, np.inf, np.inf, 0.0]
    # A log posterior that is updated move by move drifts in its last digits.
    series = np.round(series - series[0, 0], 6) + float(series[0, 0])
    mean, gap = series.mean(), np.ptp(series.mean(axis=1))
    if np.ptp(series) == 0:
        return [mean, 0.0, 0.0, 1.0, series.size]
    if np.ptp(series, axis=1).max() == 0:
        return [mean, series.std() / np.sqrt(len(series) - 1), gap, np.inf, len(series)]
    if series.shape[1] < 8:
        return [mean, np.nan, gap, np.nan, np.nan]
    if len(series) == 1:
        series = series[0, series.size % 2 :].reshape(2, -1)
    ess = bulk_ess(series)
    return [mean, series.std(ddof=1) / np.sqrt(ess), gap, rank_r_hat(series), ess]


def _edge_rows(graphs: GraphDraws, errors: EdgeErrors) -> pd.DataFrame:
    is_held = np.isin(errors.codes, visited_codes(graphs.edge_lists)[0], kind="table")
    return _indicator_rows(graphs, errors, partial(_edge_labels, graphs), is_held)


def _indicator_rows(
    graphs: GraphDraws,
    errors: EdgeErrors,
    labels: Callable[[np.ndarray], Any],
    is_held: np.ndarray | bool = False,
) -> pd.DataFrame:
    n_samples = graphs.n_chains * graphs.n_draws
    errors = EdgeErrors(*(column[is_held | (errors.probability > _LISTED)] for column in errors))
    variance = errors.probability * (1 - errors.probability)
    # For draws of 0 and 1, R-hat's two variances follow from the chains' means.
    within = variance - errors.chain_variance
    pooled = within + errors.chain_variance * graphs.n_chains / max(graphs.n_chains - 1, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.where(variance > 0, np.sqrt(pooled / np.where(within > 1e-12, within, 0)), 1)
        ess = np.fmin(variance / errors.mcse**2, n_samples)
    order = np.lexsort((-errors.mcse, -errors.chain_gap))
    columns = [errors.probability, errors.mcse, errors.chain_gap, r_hat, ess]
    return pd.DataFrame(np.column_stack(columns)[order], labels(errors.codes[order]), COLUMNS)


def _edge_labels(graphs: GraphDraws, codes: np.ndarray) -> np.ndarray:
    names = np.array([str(name) for name in graphs.names], dtype=object)
    first, second = np.divmod(codes, graphs.n_nodes)
    return (names + " -- ")[first] + names[second]


def _problems(
    graphs: GraphDraws, errors: EdgeErrors, traces: Traces, overall: pd.DataFrame, gap: float
) -> list[str]:
    if graphs.n_draws < MIN_DRAWS:
        return [f"A chain needs {MIN_DRAWS} draws to be judged, and these have {graphs.n_draws}."]
    problems = []
    if gap > SEED_GAP_LIMIT:
        problems.append(_disagreement(graphs, errors, gap))
    described = {"n_edges": "edge count", "log_posterior": "log posterior"}
    described |= {name: f"parameter {name}" for name in traces.parameters}
    for quantity, words in described.items():
        r_hat = overall["r_hat"].get(quantity, 1.0)
        if r_hat > R_HAT_LIMIT:
            problems.append(f"The {words} has an R-hat of {r_hat:.2f}, above {R_HAT_LIMIT}.")

    # Chains that share one mode agree, so agreement alone proves little when they are few.
    trips = None if traces.round_trips is None else traces.round_trips.sum()
    if trips == 0 and (problems or graphs.n_chains < ENOUGH_CHAINS):
        problems.append("Tempering completed no round trip, so other modes may have been missed.")
    elif graphs.n_chains == 1 and trips is None and _may_be_stuck(graphs, errors):
        problems.append("One chain cannot show whether the edges it always holds are certain.")
    return problems


def _disagreement(graphs: GraphDraws, errors: EdgeErrors, gap: float) -> str:
    worst = np.argmax(errors.mcse)
    code = errors.codes[worst]
    by_chain = (graphs.edge_lists == code).sum(axis=(1, 2)) / graphs.n_draws
    spread = f", and lies between {by_chain.min():.2f} and {by_chain.max():.2f} in different chains"
    return (
        f"Another run could differ by {gap:.2f}: the probability of "
        f"{_edge_labels(graphs, errors.codes[[worst]])[0]} has a Monte Carlo error of "
        f"{errors.mcse[worst]:.3f}{spread if graphs.n_chains > 1 else ''}."
    )


def _may_be_stuck(graphs: GraphDraws, errors: EdgeErrors) -> bool:
    frozen = errors.probability[errors.probability > 0] == 1
    if graphs.n_nodes <= SMALL_GRAPH:
        return bool(graphs.n_nodes > 3 and frozen.any() and frozen.all())
    return bool((errors.probability > 0.99).any())


def remedy(posterior: Posterior) -> str:
    """Say what to do about chains that disagree."""
    is_few = posterior.graphs.n_chains < ENOUGH_CHAINS
    words = [
        posterior.advice_on_mixing() + f", and run at least {ENOUGH_CHAINS} chains" * is_few + "."
    ]
    if posterior.is_decomposable:
        words.append(
            f"If that does not help, fit with {Cure(graphs='all')}, whose chains mix where these "
            f"do not, or set {argument('max_clique')}."
        )
    words.append(f"{worded('ggm.diagnose(result)', 'The column mcse')} shows the edges at fault.")
    return " ".join(words)
