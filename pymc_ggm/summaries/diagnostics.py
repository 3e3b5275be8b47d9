"""Whether another seed would give the same edge probabilities."""

import math
import warnings
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_ggm.data.messages import Cure, argument, warn_at_call, worded
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.mixing import effective_size, rounded, seed_gap, visited_codes
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import SEED_GAP_LIMIT, Indicators
from pymc_ggm.posterior.mixing import missed_graphs, traces
from pymc_ggm.posterior.read import Result, tabulate
from pymc_ggm.results.container import import_arviz
from pymc_ggm.summaries.temporal import LaggedEffects, has_lags
from pymc_ggm.summaries.verdicts import weigh_pairs

R_HAT_LIMIT = 1.1
MIN_DRAWS = 20
# Fewer chains than this can easily all land in one of several modes.
ENOUGH_CHAINS = 4
# Up to this size a single chain that moves freely has few places to hide a second mode.
SMALL_GRAPH = 10
# An edge that no draw holds is listed if the work between the draws gives it this much.
_LISTED = 0.01
# A model's variable needs this many effective draws, and NUTS may diverge in this share of them.
_FEWEST_EFFECTIVE, _MOST_DIVERGENT = 40, 0.002
# Advice aims below the limit, since a short run underrates its own error.
_ADVISED_GAP = 0.1
# Chains whose mean numbers of factors differ by more than this keep to separate modes.
_FACTORS_APART = 0.95

COLUMNS = ["mean", "mcse", "chain_gap", "r_hat", "ess"]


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
        parameters such as the degrees of freedom, or a model's variables and its share of
        ``divergences``. An array has a row for its slowest entry. Then comes each edge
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

    def table_of(posterior: Posterior) -> pd.DataFrame:
        series, n_chains = traces(posterior), posterior.graphs.n_chains
        rows = {name: _series_row(each) for name, each in series.items()}
        if "round_trips" in series:
            trips = series["round_trips"].sum(axis=1)
            rows["round_trips"] = [trips.mean(), np.nan, np.ptp(trips), np.nan, np.nan]
        tables = [pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS, dtype=float)]
        held: Any = visited_codes(posterior.graphs.edge_lists)[0], []
        for own, codes in zip(_indicators(posterior).values(), held, strict=False):
            tables.append(_indicator_rows(own, codes, n_chains, posterior.graphs.n_draws))
        table = pd.concat(tables).rename_axis("quantity")
        table.attrs = convergence_of(posterior, warn)
        return table

    return tabulate(table_of, result, group, var_name)


def convergence_of(posterior: Posterior, warn: bool) -> dict[str, Any]:
    """Give the ``attrs`` of `diagnose`, which need neither its table nor ArviZ's slow import."""
    message = ""
    if (problems := _problems(posterior)) and warn:
        message = f"The edge probabilities may depend on the seed. {' '.join(problems)}"
        message += f" {remedy(posterior)}"
    elif not problems and (missed := missed_graphs(posterior)):
        problems = [missed]
        message = f"The chains agree, but may all be wrong. {missed} {posterior.advice_on_modes()}"
    if message and warn:
        warn_at_call(message, ConvergenceWarning)
    return {"converged": not problems, "problems": problems, "seed_gap": _seed_gap(posterior)}


def _indicators(posterior: Posterior) -> dict[str, Indicators]:
    """Give those of the edges and of any lagged effects, under the words that place a fault."""
    found = {"": posterior.graphs.indicators}
    if has_lags(posterior):
        found[" in the lagged effects"] = LaggedEffects(posterior).indicators
    return found


def _seed_gap(posterior: Posterior) -> float:
    return max(seed_gap(each.errors.mcse) for each in _indicators(posterior).values())


def rank_r_hat(series: np.ndarray) -> float:
    """Give the rank-normalised split R-hat (Vehtari et al. 2021). ArviZ refuses a single chain."""
    if not np.isfinite(series).all():
        return np.inf
    if not np.ptp(series, axis=1).any():
        return np.inf if np.ptp(series) else 1.0
    half = series.shape[1] // 2
    chains, ratios = np.concatenate([series[:, :half], series[:, -half:]]), []
    for values in (chains, np.abs(chains - np.median(chains))):
        scores = ndtri((rankdata(values).reshape(values.shape) - 3 / 8) / (values.size + 1 / 4))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios.append(scores.mean(axis=1).var(ddof=1) / scores.var(axis=1, ddof=1).mean())
    return float(np.sqrt(1 - 1 / half + np.fmax(*ratios)))


def _series_row(series: np.ndarray) -> list[float]:
    if not np.isfinite(series).all():
        return [np.nan, np.nan, np.inf, np.inf, 0.0]
    series = rounded(series)
    mean, gap = series.mean(), np.ptp(series.mean(axis=1))
    if series.shape[1] < MIN_DRAWS:
        return [mean, np.nan, gap, np.nan, np.nan]
    if np.ptp(series) == 0:
        return [mean, 0.0, 0.0, 1.0, series.size]
    if np.ptp(series, axis=1).max() == 0:
        return [mean, series.std() / np.sqrt(len(series) - 1), gap, np.inf, len(series)]
    az = import_arviz()
    mcse = np.asarray(az.mcse(series)).item()
    return [mean, mcse, gap, rank_r_hat(series), float(az.ess(series))]


def _indicator_rows(found: Indicators, held: Any, n_chains: int, n_draws: int) -> pd.DataFrame:
    is_listed = (found.errors.probability > _LISTED) | np.isin(found.errors.codes, held)
    errors = type(found.errors)(*(column[is_listed] for column in found.errors))
    variance = errors.probability * (1 - errors.probability)
    # For draws of 0 and 1, R-hat's two variances follow from the chains' means.
    within = variance - errors.chain_variance
    pooled = within + errors.chain_variance * n_chains / max(n_chains - 1, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.where(variance > 0, np.sqrt(pooled / np.where(within > 1e-12, within, 0)), 1)
        ess = np.fmin(variance / errors.mcse**2, n_chains * n_draws)
    order = np.lexsort((-errors.mcse, -errors.chain_gap))
    columns = [errors.probability, errors.mcse, errors.chain_gap, r_hat, ess]
    return pd.DataFrame(np.column_stack(columns)[order], found.labels(errors.codes[order]), COLUMNS)


def _problems(posterior: Posterior) -> list[str]:
    graphs, by_name = posterior.graphs, traces(posterior)
    if graphs.n_draws < MIN_DRAWS:
        return [f"A chain needs {MIN_DRAWS} draws to be judged, and these have {graphs.n_draws}."]
    trips = by_name.pop("round_trips").sum() if "round_trips" in by_name else None
    indicators = _indicators(posterior).items()
    problems = [text for where, own in indicators if (text := own.disagreement(where))]
    described = {"n_edges": "edge count", "log_posterior": "log posterior"}
    for name, series in by_name.items():
        words = described.get(name, f"parameter {name}")
        is_of_model = posterior.read_rows is None and name not in described
        if name == "divergences":
            if series.mean() > _MOST_DIVERGENT:
                problems.append(
                    f"NUTS diverged in {series.sum():.0f} of {series.size} draws, which more draws "
                    "do not cure: raise target_accept, or write latent rows as z @ chol.T."
                )
        elif (r_hat := rank_r_hat(rounded(series))) > R_HAT_LIMIT:
            problems.append(f"The {words} has an R-hat of {r_hat:.2f}, above {R_HAT_LIMIT}.")
        elif is_of_model and (size := effective_size(series)) < _FEWEST_EFFECTIVE:
            problems.append(f"The {words} has only about {size:.0f} effective draws.")

    # Chains that share one mode agree, so agreement alone proves little when they are few.
    if trips == 0 and (problems or graphs.n_chains < ENOUGH_CHAINS):
        problems.append("Tempering completed no round trip, so other modes may have been missed.")
    elif graphs.n_chains == 1 and trips is None and posterior.may_stick():
        held = (found := graphs.indicators.errors.probability)[found > 0]
        is_frozen = graphs.n_nodes > 3 and len(held) and (held == 1).all()
        if is_frozen or (graphs.n_nodes > SMALL_GRAPH and (held > 0.99).any()):
            problems.append("One chain cannot show whether the edges it always holds are certain.")
    return problems


def remedy(posterior: Posterior) -> str:
    """Say what to do about chains that disagree."""
    held = traces(posterior).get("n_factors") if posterior.read_rows else None
    if held is not None and np.ptp(means := held.mean(axis=1)) > _FACTORS_APART:
        return (
            f"Some chains hold {means.min():.0f} hidden factors and others {means.max():.0f}, so "
            "a cluster is a clique in some and a factor in others. A longer run seldom settles "
            f"which: trust only the edges whose mcse is small."
        )
    is_few = posterior.graphs.n_chains < ENOUGH_CHAINS
    more = f", and run at least {ENOUGH_CHAINS} chains" if is_few else ""
    words = [f"{posterior.advice_on_mixing()}{more}."]
    if (gap := _seed_gap(posterior)) > SEED_GAP_LIMIT:
        # Errors fall as the root of the effort, once the chains move between all their modes.
        factor = math.ceil((gap / _ADVISED_GAP) ** 2)
        words.append(f"Agreement would take at least {factor} times the effort so far.")
    # A model may have no known prior, or have lost what its rows need.
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        fragile = weigh_pairs(posterior).columns(10.0)["fragile"]
        words.append(f"By their errors, {fragile.sum()} of {len(fragile)} verdicts could change.")
    if posterior.is_decomposable:
        words.append(
            f"If that does not help, fit with {Cure(graphs='all')}, whose chains mix where these "
            f"do not, or set {argument('max_clique')}."
        )
    words.append(f"{worded('ggm.diagnose(result)', 'The column mcse')} shows the edges at fault.")
    return " ".join(words)
