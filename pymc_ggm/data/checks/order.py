"""Rows that depend on their place in the table: a trend, and serial dependence."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtri

from pymc_ggm.data.checks.finding import (
    ALARM_RATE,
    EDGE_Z,
    NOT_TESTED,
    OK,
    VIOLATED,
    Finding,
    adds_false_edges,
    inflation_limit,
    some_columns,
    upper_quantile,
)
from pymc_ggm.data.checks.sample import Sample, correlation, partial_correlations
from pymc_ggm.data.messages import Cure, worded

_FEWEST_ROWS, _MOST_LAGS, _DEGREE = 12, 40, 3
# The log of the factor by which a trend widens the rows along its own direction.
_STRONG_TREND = 0.5
_MOST_TRIED_LAGS, _MOST_TRIED_ROWS, _MOST_TRIED_COLUMNS = 3, 5000, 30


def trend_and_dependence(sample: Sample) -> tuple[Finding, Finding]:
    """Each is judged with the other allowed for, so that the right cure is named."""
    if len(sample.raw) < _FEWEST_ROWS or not sample.depth.any():
        return Finding(NOT_TESTED), Finding(NOT_TESTED)
    values = _without_sorting(sample)
    if (varying := (values**2).mean(axis=0) > 1e-9).sum() < 2:
        return Finding(NOT_TESTED), Finding(NOT_TESTED)
    sample, values = sample.only(varying), values[:, varying]
    curves = _curves(sample)
    slopes = curves.T @ values
    rest = (values - curves @ slopes) * ~np.isnan(sample.residuals)
    trend = _trend(sample, slopes**2 / (values**2).sum(axis=0), rest)
    if trend.verdict == VIOLATED and not moves_edges(sample, values, rest):
        trend = Finding(OK, trend.statistic)
    elif trend.verdict == OK:
        rest = values
    return trend, _dependence(sample, rest, trend.verdict == VIOLATED)


def _without_sorting(sample: Sample) -> np.ndarray:
    """Independent rows stay so when they are sorted, by a column or a total: take that key out."""
    values, (n, p) = sample.standardized, sample.raw.shape
    if sample.has_subjects or sample.lags:
        return values
    keys = np.column_stack([sample.raw, sample.raw.sum(axis=1)])
    steps = np.nan_to_num(np.diff(keys, axis=0))
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    is_sorted = (np.minimum(rises, falls) == 0) & (np.maximum(rises, falls) > 0)
    is_sorted &= np.isnan(keys).mean(axis=0) < 0.5
    if is_sorted[:p].any():
        key = values[:, is_sorted[:p]]
    elif is_sorted[p]:
        key = np.nan_to_num(keys[:, p:] - np.nanmean(keys[:, p]))
    elif n > 3 * p:
        # A sorted score follows the Gaussian quantiles, and a trend a straighter line.
        places = (sample.time + 0.5) / (sample.time[-1] + 1)
        targets = np.column_stack([ndtri(places), places])
        targets = (targets - targets.mean(axis=0)) / targets.std(axis=0)
        fitted = values @ np.linalg.solve(values.T @ values + 1e-6 * np.eye(p), values.T @ targets)
        as_sorted, as_trend = ((targets - fitted) ** 2).mean(axis=0)
        if as_sorted > min(0.1, as_trend):
            return values
        key = fitted[:, :1]
    else:
        return values
    return (values - key @ np.linalg.lstsq(key, values)[0]) * ~np.isnan(sample.residuals)


def _curves(sample: Sample) -> np.ndarray:
    """Orthonormal polynomials of time, from the first degree up, centred within each subject."""
    powers = (sample.time / sample.time.max() - 0.5)[:, None] ** np.arange(1, _DEGREE + 1)
    sizes = np.maximum(np.bincount(sample.subject), 1)
    for power in powers.T:
        power -= (np.bincount(sample.subject, power) / sizes)[sample.subject]
    return np.linalg.qr(powers[:, : sample.time.max()])[0]


def _autocorrelations(sample: Sample, values: np.ndarray, most: int = _MOST_LAGS) -> np.ndarray:
    """By (lag, column), less what the centring of each subject's rows brings about."""
    n_lags = min(len(values) // 8, sample.depth.max(), most)
    shift = 1 / np.maximum(np.bincount(sample.subject)[sample.subject] - 1, 1)
    sums, expected = np.empty((n_lags, values.shape[1])), np.empty((n_lags, 1))
    later = values.copy()
    for lag in range(1, n_lags + 1):
        later[sample.depth == lag - 1] = 0
        sums[lag - 1] = np.einsum("ij,ij->j", later[lag:], values[:-lag])
        expected[lag - 1] = -np.mean(shift * (sample.depth >= lag))
    squares = np.maximum(np.einsum("ij,ij->j", values, values), 1e-300)
    return sums / squares - expected * sample.n_seen / len(values)


def _share_seen(sample: Sample) -> np.ndarray:
    """By column, the factor by which missing cells have shrunk its autocorrelations."""
    return np.maximum(sample.n_seen, 1) / len(sample.raw)


def columns_moved(sample: Sample, share: np.ndarray, n_terms: int, rest: np.ndarray) -> np.ndarray:
    """The columns, worst first, of whose variance some terms explain a `share` beyond chance.

    `rest` is what the terms leave.
    """
    share, n = np.minimum(share, 1 - 1e-12), sample.n_seen
    if sample.has_subjects:
        n = n * (1 - len(np.unique(sample.subject)) / len(sample.subject))
    # Detrending pulls an autocorrelation down, most of all where it is near 1.
    first_lag = _autocorrelations(sample, rest, 1).sum(axis=0) / (seen := _share_seen(sample))
    rho = np.clip(first_lag + (4 + 6 * np.maximum(first_lag, 0)) / np.maximum(n, 1), 0, 1)
    worth = np.maximum(n - n_terms - 1, 0) * (1 - rho) / (1 - rho + 2 * seen * rho)
    chance = chdtri(n_terms, np.sqrt(ALARM_RATE) / len(share) / 10)
    moved = np.flatnonzero(-worth * np.log1p(-share) > chance)
    return moved[np.argsort(-share[moved])]


def _trend(sample: Sample, shares: np.ndarray, rest: np.ndarray) -> Finding:
    """`shares` of variance are by (degree, column). It takes two drifting columns for an edge."""
    share = shares.sum(axis=0)
    drifts = columns_moved(sample, share, len(shares), rest)
    if len(drifts) < 2 or sample.table.n_free * share[drifts[:2]].prod() < EDGE_Z**2:
        return Finding(OK, share.max())
    text = (
        f"A trend along the rows explains up to {share[drifts[0]]:.0%} of the variance in "
        f"{some_columns(sample.names(drifts))}"
    )
    what = "time, or its batch or group"
    if shares[1:, drifts].sum() > shares[0, drifts].sum() / 4:
        what = "batch, or its time with its square and cube"
    cure = Cure(covariates=...)
    return Finding(VIOLATED, share.max(), text, f"pass each row's {what}, as {cure}", cure)


def moves_edges(sample: Sample, values: np.ndarray, detrended: np.ndarray) -> bool:
    """A weak trend along a direction in which the columns vary together anyway changes no edge."""
    n, p = values.shape
    before, after = (each.T @ each + 1e-6 * np.eye(p) for each in (values, detrended))
    if n < 10 * p or np.linalg.slogdet(before)[1] - np.linalg.slogdet(after)[1] > _STRONG_TREND:
        return True
    one, other = (partial_correlations(correlation(each), n)[0] for each in (values, detrended))
    return adds_false_edges(np.sqrt(sample.table.n_free) * np.triu(np.abs(one - other)))


def _dependent_columns(values: np.ndarray, lagged: np.ndarray) -> tuple[float, np.ndarray]:
    """Bartlett's factor, and the columns whose dependence matters: all, the slow ones or none."""
    (n_lags, p), n = lagged.shape, len(values)
    factor = _bartlett(lagged)
    if factor > inflation_limit(p):
        alike = np.mean(correlation(values) ** 2)
        if factor > 1 + 2 * p / (p - 1) * alike / n * chdtri(n_lags, ALARM_RATE):
            return factor, np.arange(p)
    # A few slow columns among many are enough for false edges between them.
    clear = upper_quantile(ALARM_RATE / p / 2) / np.sqrt(n)
    slow = np.flatnonzero((lagged[:1] > max(clear, 0.3)).any(axis=0))
    if len(slow) < 2 or _bartlett(lagged[:, slow]) <= inflation_limit(len(slow)):
        return factor, slow[:0]
    return _bartlett(lagged[:, slow]), slow


def _dependence(sample: Sample, values: np.ndarray, has_trend: bool) -> Finding:
    lagged = _autocorrelations(sample, values)
    factor, columns = _dependent_columns(values, lagged)
    if not len(columns):
        return Finding(OK, factor)
    where = "" if len(columns) == values.shape[1] else f" in {some_columns(sample.names(columns))}"
    lagged = np.clip(lagged / _share_seen(sample), -1, 1)[:, columns]
    means = lagged.mean(axis=1)
    lag = int(np.argmax(np.abs(means) > 0.8 * np.abs(means).max())) + 1
    text = (
        f"Rows {'still ' if sample.lags else ''}depend on earlier ones{where} (autocorrelation "
        f"{means[lag - 1]:.2f} at lag {lag}), and are worth {factor:.1f} times fewer"
    )
    if has_trend and sample.lags:
        return Finding(VIOLATED, factor, text, "take the trend out first")
    kept = np.isin(np.arange(values.shape[1]), columns[:_MOST_TRIED_COLUMNS])
    slow = replace(sample, residuals=np.where(np.isnan(sample.residuals), np.nan, values))
    return Finding(VIOLATED, factor, text, *_cure(slow.only(kept), lagged, lag))


def _cure(sample: Sample, lagged: np.ndarray, lag: int) -> tuple[str, Cure, str]:
    """Lags are advised only once they have been tried, so that the advice cannot go on for ever."""
    subject, covariates = Cure(subject=...), Cure(covariates=...)
    tried = sorted(each for each in {*range(_MOST_TRIED_LAGS + 1), lag} if each > sample.lags)
    lags = next((Cure(lags=each) for each in tried if _is_enough(sample, each)), Cure())
    # What one lag would carry on is far less than what is seen: the level itself shifts.
    first = np.maximum(lagged[0], 0)
    if lag == 1 and len(lagged) > 4 and np.mean(lagged[4] - first**5 - first / 2) > 0:
        roles = covariates if sample.has_subjects else f"{subject} or {covariates}"
        series = f"pass {lags}" if lags else "we have no model for them"
        words = f"their level shifts, so pass each row's batch, period or person as {roles}"
        return f"{words}; if they are one series, {series}", Cure(), ""
    if lags and sample.lags:
        return f"pass {lags}, or take a season out with {covariates}", lags, ""
    if lags and sample.has_subjects:
        return "", lags, ""
    step = _thinning(sample.with_lags(0, _MOST_TRIED_ROWS))
    thin = f"keep one row in {step}, in order of time"
    if lags:
        words = f"pass {lags}, and {subject} if they come from several people or units"
        return words + f"; or {thin}" * bool(step), lags, ""
    words = "a few lags do not account for that, as happens with filtered or seasonal series. "
    if not step:
        return f"{words}Unless {covariates} can take it out, we have no model for them", Cure(), ""
    words += f"Take a season out with {covariates}, or {thin}"
    words += f", and pass {Cure(lags=0)}" * bool(sample.lags)
    if (np.diff(sample.rows) < 0).any():
        # A slice of rows that are out of order would not thin them evenly.
        return words, Cure(), ""
    return words, Cure(lags=0) if sample.lags else Cure(), f"[::{step}]"


def _is_enough(sample: Sample, lags: int) -> bool:
    if np.count_nonzero(sample.depth >= lags) < _FEWEST_ROWS + lags:
        return False
    left = sample.with_lags(lags, _MOST_TRIED_ROWS)
    lagged = _autocorrelations(left, left.standardized)
    return not len(_dependent_columns(left.standardized, lagged)[1])


def _thinning(sample: Sample) -> int | None:
    """The least step at which rows are nearly independent, if that leaves enough of them."""
    lagged = _autocorrelations(sample, sample.standardized) / _share_seen(sample)
    limit = (1 + inflation_limit(lagged.shape[1])) / 2
    steps = range(2, len(lagged) // 2 + 1)
    return next((step for step in steps if _bartlett(lagged[step - 1 :: step]) < limit), None)


def _bartlett(lagged: np.ndarray) -> float:
    """Bartlett's factor on the variance of a correlation, averaged over the pairs of columns."""
    p = lagged.shape[1]
    return float(1 + 2 * (lagged.sum(axis=1) ** 2 - (lagged**2).sum(axis=1)).sum() / (p * (p - 1)))


_MOST_COLUMNS, _MOST_ROWS, _FEW_ROWS = 30, 1500, 300
# The chance that a copy keeps a cell. Stacked imputations differ where a cell was missing.
_KEPT = 0.85
# Log odds for a copy, beyond what so many rows give by chance.
_EVIDENCE = 4.0
_FEWEST_SETS, _LEAST_SHARE, _LARGEST_SET = 5, 0.05, 10


def copies(sample: Sample) -> Finding:
    """Bring rows that agree on a few columns together, and compare each with its neighbour."""
    raw, (n, p) = sample.table.raw, (sample.table.n, len(sample.columns))
    assert raw is not None
    columns = np.arange(0, p, p // _MOST_COLUMNS + 1)
    entropy = -np.log(_frequencies(sample.raw[:: len(sample.raw) // _FEW_ROWS + 1, columns]))
    entropy = entropy.mean(axis=0)
    ranked = np.argsort(-entropy)
    key = ranked[: np.searchsorted(entropy[ranked].cumsum(), min(np.log(n), 6)) + 1]
    code = _hashed(raw, sample.columns[columns[key]])
    # Rows are chosen by their values, so that a long table's copies are chosen together.
    rows = np.flatnonzero(code <= np.uint64((2**64 - 1) // (n // _MOST_ROWS + 1)))[: 4 * _MOST_ROWS]
    values = raw[rows[:, None], sample.columns[columns]]
    order = np.lexsort((_hashed(values, np.arange(len(columns))), code[rows]))
    values, is_tied = values[order], np.diff(code[rows][order]) == 0
    if is_tied.sum() < _FEWEST_SETS:
        return Finding(OK, 1)

    chance = _frequencies(values).clip(max=_KEPT)[1:]
    is_same, is_seen = values[1:] == values[:-1], ~np.isnan(values[1:] + values[:-1])
    odds = np.where(is_same, _KEPT / chance, (1 - _KEPT) / (1 - chance))
    # Correlated columns agree together more often than independent ones.
    shrunk = (len(sample.raw) * sample.correlation[np.ix_(columns, columns)]) / (
        len(sample.raw) + p
    )
    np.fill_diagonal(shrunk, 1)
    needed = np.log(n) + _EVIDENCE - np.linalg.slogdet(shrunk)[1] / 2
    is_copy = is_tied & (np.log(odds, where=is_seen, out=np.zeros(odds.shape)).sum(axis=1) > needed)
    sizes = np.bincount(np.cumsum(np.append(False, ~is_copy))).clip(max=_LARGEST_SET)
    factor, n_sets = (sizes**2).sum() / sizes.sum(), np.count_nonzero(sizes > 1)
    if factor <= min(inflation_limit(p), 1.5) or n_sets < max(
        _FEWEST_SETS, _LEAST_SHARE * len(sizes)
    ):
        return Finding(OK, factor)
    share = f"About {is_copy.sum() / len(values):.0%} of the rows"
    if np.mean((is_same | ~is_seen)[is_copy].all(axis=1)) > 0.98:
        text = f"{share} repeat another row, and each counts as new evidence"
        words = "keep each row once" + worded(", with data.drop_duplicates()", " in the file")
        return Finding(VIOLATED, factor, text, words, edit=".drop_duplicates()")
    text = f"{share} repeat another in most cells, as stacked imputations do"
    words = (
        "keep one row a case and leave its gaps empty, since the fit imputes them itself. If they "
        "are repeated measures, drop the columns that never change within a subject"
    )
    return Finding(VIOLATED, factor, text, words)


def _frequencies(values: np.ndarray) -> np.ndarray:
    """For each cell, about the chance that an unrelated row has its value; 1 where unknown."""
    chances = np.ones(values.shape)
    for column, own in zip(values.T, chances.T, strict=True):
        seen = ~np.isnan(column)
        _, codes, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
        own[seen] = np.maximum(counts[codes] - 1, 1) / len(codes)
    return chances


def _hashed(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    code = np.zeros(len(values), np.uint64)
    for column in columns:
        code ^= values[:, column].view(np.uint64)
        code ^= code >> np.uint64(32)
        code *= np.uint64(0x9E3779B97F4A7C15)
    return code
