"""Checks of dependence among the rows: through covariates, a trend, earlier rows or subjects."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtri

from pymc_ggm.data.checks import finding
from pymc_ggm.data.checks.finding import ALARM_RATE, NOT_TESTED, OK, VIOLATED, Finding, some_columns
from pymc_ggm.data.checks.sample import Sample, correlation, partials, standardized
from pymc_ggm.data.design import has_ties, rough_fit
from pymc_ggm.data.messages import Cure, listed, shown

_FEWEST_ROWS = 12


def linear_covariates(sample: Sample) -> Finding:
    """Fit a level for each value of a numeric covariate, or a cubic, and see what that adds."""
    design, seen = sample.design, ~np.isnan(sample.residuals)
    if not (numeric := [place for place, term in enumerate(design.terms) if term.level is None]):
        return Finding(NOT_TESTED)
    coded: list = []
    bent: list = []
    columns, worst = set(), 0.0
    for place in numeric[:20]:
        covariate, values = design.covariates[sample.rows, place], sample.standardized
        levels, codes = np.unique(covariate, return_inverse=True)
        is_coded = len(levels) <= min(200, len(codes) / 4)
        # The check of trends covers a covariate that only rises along the rows.
        if len(levels) < 3 or (not is_coded and (np.diff(covariate) >= 0).all()):
            continue
        if is_coded:
            sums, sizes = (np.array([np.bincount(codes, c) for c in a.T]) for a in (values, seen))
            fitted, n_terms = (sums / np.maximum(sizes, 1)).T[codes], len(levels) - 1
        else:
            basis = np.linalg.qr(np.vander(standardized(covariate[:, None])[:, 0], 4))[0]
            fitted, n_terms = basis @ (basis.T @ values), 3
        rest = values - fitted * seen
        share = 1 - (rest**2).sum(axis=0) / np.maximum((values**2).sum(axis=0), 1e-300)
        if design.family == "copula" and not is_coded:
            # Ties bend the normal scores, but not the latent values that the copula regresses.
            share[has_ties(sample.raw[:4000])] = 0
        moved, worst = _columns_moved(sample, share, n_terms, rest), max(worst, share.max())
        shifts = np.sqrt(sample.table.n_free * np.triu(np.outer(share[moved], share[moved]), 1))
        if finding.adds_false_edges(shifts) and _moves_edges(sample, values, rest):
            (coded if is_coded else bent).append(design.terms[place].covariate)
            columns.update(moved.tolist())
            sample = replace(sample, residuals=np.where(seen, rest, np.nan), variances=0 * share)
    if not columns:
        return Finding(OK, worst)
    text = (
        f"The effects of {listed(coded + bent)} are taken for straight lines, which misses up to "
        f"{worst:.0%} of the variance in {some_columns(sample.names[sorted(columns)])}"
    )
    cure = Cure(categorical=coded) if coded else Cure()
    words = [f"pass {cure}"] * bool(coded) + [
        f"add the square and the cube of {listed(bent)} to {Cure(covariates=...)}, or if they are "
        "there, ten or more bins of it as categories"
    ] * bool(bent)
    return Finding(VIOLATED, worst, text, " and ".join(words), cure, rest=sample)


def trend(sample: Sample) -> Finding:
    """Fit a cubic along the rows, allowing for serial dependence so that the cure is right."""
    found, design = _trend(sample)[0], sample.design
    # In short series, lags absorb a trend that all share, and make false effects of it.
    if found.verdict == OK and design.lags and len(design.subjects) >= 5:
        return _trend(sample.with_lags(0))[0]
    return found


def _trend(sample: Sample) -> tuple[Finding, Sample, np.ndarray]:
    """Give also the columns that vary, and their values without any trend that was seen."""
    # Lags that cross nights, or run backwards, leave a dependence that more lags would not cure.
    lacks_time = sample.design.lags and "time" in sample.faults.get("time_columns", {})
    if lacks_time or len(sample.raw) < _FEWEST_ROWS or not sample.depth.any():
        return Finding(NOT_TESTED), sample, sample.standardized
    values = _without_sorting(sample)
    if (varying := (values**2).mean(axis=0) > 1e-9).sum() < 2:
        return Finding(NOT_TESTED), sample, values
    sample, values = sample.without(~varying), values[:, varying]
    # Orthonormal polynomials of time, from the first degree up, centred within each subject.
    powers = (sample.time / sample.time.max() - 0.5)[:, None] ** np.arange(1, 4)
    sizes = np.maximum(np.bincount(sample.subject), 1)
    for power in powers.T:
        power -= (np.bincount(sample.subject, power) / sizes)[sample.subject]
    curves = np.linalg.qr(powers[:, : sample.time.max()])[0]
    slopes = curves.T @ values
    rest = (values - curves @ slopes) * ~np.isnan(sample.residuals)
    share = (by_degree := slopes**2 / (values**2).sum(axis=0)).sum(axis=0)
    # It takes two drifting columns to make an edge.
    drifts = _columns_moved(sample, share, len(slopes), rest)
    if len(drifts) < 2 or sample.table.n_free * share[drifts[:2]].prod() < finding.EDGE_Z**2:
        return Finding(OK, share.max()), sample, values
    # A mild trend that reaches the others only through one column is that of a rough sorting.
    key = values[:, drifts[:1]]
    others = standardized(values - key @ np.linalg.lstsq(key, values)[0])
    left = ((curves.T @ others) ** 2).sum(axis=0) / len(others)
    is_sorted = share.max() < 0.5 and len(_columns_moved(sample, left, len(slopes), rest)) < 2
    if (is_sorted and len(values) < 10 * len(share)) or not _moves_edges(sample, values, rest):
        return Finding(OK, share.max()), sample, rest
    text = f"A trend along the rows explains up to {share[drifts[0]]:.0%} of the variance in "
    what, cure = "time, or its batch or cluster", Cure(covariates=...)
    if by_degree[1:, drifts].sum() > by_degree[0, drifts].sum() / 4:
        what = "batch or cluster, or its time with its square and cube"
    text, words = text + some_columns(sample.names[drifts]), f"pass each row's {what}, as {cure}"
    return Finding(VIOLATED, share.max(), text, words, cure), sample, rest


def _without_sorting(sample: Sample) -> np.ndarray:
    """Independent rows stay so when they are sorted, by a column or a total: take that key out."""
    values, (n, p) = sample.standardized, sample.raw.shape
    if sample.design.subjects or sample.design.lags:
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


def _columns_moved(sample: Sample, share: np.ndarray, n_terms: int, rest: np.ndarray) -> np.ndarray:
    """The columns, worst first, of whose variance some terms explain a `share` beyond chance.

    `rest` is what the terms leave.
    """
    share, n = np.minimum(share, 1 - 1e-12), sample.n_seen
    if sample.design.subjects:
        n = n * (1 - len(np.unique(sample.subject)) / len(sample.subject))
    # Detrending pulls an autocorrelation down, most of all where it is near 1.
    first_lag = _autocorrelations(sample, rest, 1).sum(axis=0) / (seen := sample.share_seen)
    rho = np.clip(first_lag + (4 + 6 * np.maximum(first_lag, 0)) / np.maximum(n, 1), 0, 1)
    worth = np.maximum(n - n_terms - 1, 0) * (1 - rho) / (1 - rho + 2 * seen * rho)
    chance = chdtri(n_terms, np.sqrt(ALARM_RATE) / len(share) / 10)
    moved = np.flatnonzero(-worth * np.log1p(-share) > chance)
    return moved[np.argsort(-share[moved])]


def _moves_edges(sample: Sample, values: np.ndarray, detrended: np.ndarray) -> bool:
    """A weak trend along a direction in which the columns vary together anyway changes no edge."""
    n, p = values.shape
    before, after = (each.T @ each + 1e-6 * np.eye(p) for each in (values, detrended))
    if n < 10 * p or np.linalg.slogdet(before)[1] - np.linalg.slogdet(after)[1] > 0.5:
        return True
    one, other = (partials(correlation(each), n)[0] for each in (values, detrended))
    return finding.adds_false_edges(np.sqrt(sample.table.n_free) * np.triu(np.abs(one - other)))


def serial_dependence(sample: Sample) -> Finding:
    """Look for autocorrelation in what a trend leaves."""
    drift, sample, values = _trend(sample)
    if drift.verdict == NOT_TESTED:
        return drift
    lagged = _autocorrelations(sample, values)
    factor, columns = _dependent_columns(values, lagged)
    if not len(columns):
        found = _cross_lag(sample, values, factor) or _noisy_measurements(sample)
        return (found or Finding(OK))._replace(statistic=factor)
    where = "" if len(columns) == values.shape[1] else f" in {some_columns(sample.names[columns])}"
    lagged = np.clip(lagged / sample.share_seen, -1, 1)[:, columns]
    means = lagged.mean(axis=1)
    lag = int(np.argmax(np.abs(means) > 0.8 * np.abs(means).max())) + 1
    text = (
        f"Rows {'still ' * bool(sample.design.lags)}depend on earlier ones{where} (autocorrelation "
        f"{means[lag - 1]:.2f} at lag {lag}), and are worth {factor:.1f} times fewer"
    )
    # Rows that are sorted by class resemble their second neighbour as much as their first.
    is_flat = len(means) > 1 and abs(means[0] - means[1]) < (1 - means[0]) / 4
    if drift.verdict == VIOLATED and (sample.design.lags or is_flat):
        return Finding(VIOLATED, factor, text, drift.words)
    slow = replace(sample, residuals=np.where(np.isnan(sample.residuals), np.nan, values))
    slow = slow.without(np.delete(np.arange(values.shape[1]), columns[:30]))
    return Finding(VIOLATED, factor, text, *_cure(slow, lagged, lag))


def _cross_lag(sample: Sample, values: np.ndarray, factor: float) -> Finding | None:
    """Find a column that follows another at a lag that the fit lacks, with no memory of its own."""
    values = values[:5000, :300]
    p, day = values.shape[1], sample.design.day
    # Centring the rows of a subject, or of a day, makes each of them fall as the others rise.
    length = len(sample.rows) / len(np.unique(sample.subject if day is None else day[sample.rows]))
    least = 0.2 + np.abs(correlation(values)) / max(length - 1, 1)
    np.fill_diagonal(least, np.inf)
    for lag in range(sample.design.lags + 1, 4):
        later = np.flatnonzero(sample.depth[:5000] >= (reach := lag + sample.design.lags))
        if len(later) < 30 or length < 3 * reach:
            break
        now, past = standardized(values[later]), standardized(values[later - lag])
        found = past.T @ now / len(later)
        # A sum's own terms give its error, so that two rare peaks that meet do not count.
        error = np.sqrt(max(factor, 1) * (past**2).T @ now**2) / len(later)
        found *= np.abs(found) > np.maximum(least, finding.alarm_z(6 * p**2) * error)
        if found.any():
            first, second = divmod(np.abs(found).argmax(), p)
            text = (
                f"The column {shown(sample.names[second])} follows {shown(sample.names[first])} "
                f"(cross-correlation {found[first, second]:.2f} at lag {lag})"
            )
            return Finding(VIOLATED, text=text, arguments=Cure(lags=lag))
    return None


def _noisy_measurements(sample: Sample) -> Finding | None:
    """Noise weakens a column's first lag, so its second and its neighbours' stand in for it."""
    if sample.design.lags != 1:
        return None
    sample = sample.with_lags(0)
    values, later = sample.standardized, np.flatnonzero(sample.depth >= 2)
    # The second lag would stand in for a first that is missing too.
    later = later[~np.isnan(sample.residuals[later - 1]).any(axis=1)]
    if len(later) < 20 * (p := values.shape[1]):
        return None
    now, past, subject = values[later], values[later - 1], sample.subject[later]
    second = np.linalg.lstsq(np.hstack([values[later - 2], past]), now)[0].diagonal().mean()
    # Centring a subject's rows lowers that effect, and first lags that differ raise it.
    starts = np.flatnonzero(np.diff(subject, prepend=-1))
    sums, squares = (np.add.reduceat(past * each, starts) + 1e-9 for each in (now, past))
    first = sums.sum(axis=0) / squares.sum(axis=0)
    spread = (sums - squares * first) ** 2 / squares - (1 - first**2)
    second += np.mean(1 / np.bincount(sample.subject)[subject])
    second -= max(spread.sum() / now.size, 0)
    if second < max(0.02, finding.alarm_z() / np.sqrt(len(later) * p)):
        return None
    text = (
        f"Columns depend on their own second lag (by {second:.2f}), as noise in the measurements "
        "makes them do"
    )
    # A false arrow is at most the part of a first lag that noise hides, rho2 / rho1 - rho1.
    hidden = second * np.mean(1 - first**2) / max(first.mean(), second)
    words = (
        "we have no model for noise, which makes false arrows between related columns, with more "
        f"lags too. Trust only the arrows above {np.ceil(20 * hidden) / 20:.2f}"
    )
    return Finding(VIOLATED, text=text, words=words)


def _autocorrelations(sample: Sample, values: np.ndarray, most: int = 40) -> np.ndarray:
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


def _bartlett(lagged: np.ndarray) -> float:
    """Bartlett's (1935) factor 1 + 2 sum_k rho_i(k) rho_j(k), averaged over the pairs i, j."""
    p = lagged.shape[1]
    return float(1 + 2 * (lagged.sum(axis=1) ** 2 - (lagged**2).sum(axis=1)).sum() / (p * (p - 1)))


def _dependent_columns(values: np.ndarray, lagged: np.ndarray) -> tuple[float, np.ndarray]:
    """Bartlett's factor, and the columns whose dependence matters: all, the slow ones or none."""
    (n_lags, p), n = lagged.shape, len(values)
    factor = _bartlett(lagged)
    if factor > finding.inflation_limit(p):
        alike = np.mean(correlation(values) ** 2)
        if factor > 1 + 2 * p / (p - 1) * alike / n * chdtri(n_lags, ALARM_RATE):
            return factor, np.arange(p)
    # A few slow columns among many are enough for false edges between them.
    clear = finding.alarm_z(2 * p) / np.sqrt(n)
    slow = np.flatnonzero((lagged[:1] > max(clear, 0.3)).any(axis=0))
    if len(slow) < 2 or _bartlett(lagged[:, slow]) <= finding.inflation_limit(len(slow)):
        return factor, slow[:0]
    return _bartlett(lagged[:, slow]), slow


def _cure(sample: Sample, lagged: np.ndarray, lag: int) -> tuple[str, Cure, str]:
    """Lags are advised only once they have been tried, so that the advice cannot go on for ever."""
    subject, covariates = Cure(subject=...), Cure(covariates=...)
    tried = sorted(each for each in {*range(4), lag} if each > sample.design.lags)
    lags = next((Cure(lags=each) for each in tried if _is_enough(sample, each)), Cure())
    # What one lag would carry on is far less than what is seen: the level itself shifts.
    first = np.maximum(lagged[0], 0)
    if lag == 1 and len(lagged) > 4 and np.mean(lagged[4] - first**5 - first / 2) > 0:
        roles = covariates if sample.design.subjects else f"{subject} or {covariates}"
        series = f"pass {lags}" if lags else "we have no model for them"
        words = f"their level shifts, so pass each row's batch, period or person as {roles}"
        return f"{words}; if they are one series, {series}", Cure(), ""
    if lags and sample.design.lags:
        return f"pass {lags}, or take a season out with {covariates}", lags, ""
    if lags and sample.design.subjects:
        return "", lags, ""
    # The least step at which rows are nearly independent, if that leaves enough of them.
    plain = sample.with_lags(0)
    left = _autocorrelations(plain, plain.standardized) / plain.share_seen
    limit, steps = (1 + finding.inflation_limit(left.shape[1])) / 2, range(2, len(left) // 2 + 1)
    step = next((each for each in steps if _bartlett(left[each - 1 :: each]) < limit), None)
    thin = f"keep one row in {step}, in order of time"
    if lags:
        words = f"pass {lags}, and {subject} if they come from several people or units"
        return words + f"; or {thin}" * bool(step), lags, ""
    words = "a few lags do not account for that, as happens with filtered or seasonal series. "
    if not step:
        return f"{words}Unless {covariates} can take it out, we have no model for them", Cure(), ""
    words += f"Take a season out with {covariates}, or {thin}"
    words += f", and pass {Cure(lags=0)}" * bool(sample.design.lags)
    if (np.diff(sample.rows) < 0).any():
        # A slice of rows that are out of order would not thin them evenly.
        return words, Cure(), ""
    return words, Cure(lags=0) if sample.design.lags else Cure(), f"[::{step}]"


def _is_enough(sample: Sample, lags: int) -> bool:
    if np.count_nonzero(sample.depth >= lags) < _FEWEST_ROWS + lags:
        return False
    left = sample.with_lags(lags)
    lagged = _autocorrelations(left, left.standardized)
    return not len(_dependent_columns(left.standardized, lagged)[1])


def alike_subjects(sample: Sample) -> Finding:
    """Look for subjects who differ in their lagged effects or their partial correlations.

    An estimate is a sum of one score a row. If subjects are alike, a subject's sum varies as much
    as its terms do together. The ratio of the two is the design effect, of which serial dependence
    accounts for the sample's ``inflation``. Heavy tails change both alike.
    """
    table, design = sample.table, sample.design
    if not design.subjects or table.rows is None:
        return Finding(OK)
    if design.varying:
        return Finding(finding.NOT_ASSUMED)
    rows = design.order[design.is_innovation[design.order]]
    counts = np.bincount(design.subject[rows])
    chosen = np.flatnonzero(counts >= 6)
    chosen = chosen[:: 1 + len(chosen) // 500]
    rows, counts = rows[np.isin(design.subject[rows], chosen)], counts[chosen]
    if len(chosen) < 3 or len(rows) < 5 * table.n_nodes * (design.lags + 1):
        return Finding(NOT_TESTED)

    deviations = np.nan_to_num(rough_fit(table.rows, design).deviations)
    scales = np.sqrt(design.by_subject(deviations**2))[design.subject]
    deviations /= np.where(scales > 1e-8, scales, np.inf)
    windows = deviations[np.column_stack([rows, design.earlier()[rows]])].reshape(len(rows), -1)
    starts = np.cumsum(counts) - counts
    windows -= np.repeat(np.add.reduceat(windows, starts) / counts[:, None], counts, axis=0)
    now, past = windows[:, : table.n_nodes], _whitened(windows[:, table.n_nodes :])
    now = _whitened(now - past @ (past.T @ now))
    tests = {"partial correlations": now} | ({"lagged effects": past} if design.lags else {})
    factors, found = {}, []
    for name, right in tests.items():
        factor, df = _design_effect(now, right, starts, counts)
        factors[name], chance = factor / sample.inflation, chdtri(df, ALARM_RATE / len(tests)) / df
        # The limit goes by the number of pairs, and a lag joins each of them in both directions.
        n_columns = round(table.n_nodes * (1 if right is now else 2 * design.lags) ** 0.5)
        found += [name] * bool(factors[name] > max(chance, finding.inflation_limit(n_columns)))
    if not found:
        return Finding(OK, max(factors.values()))
    text = f"Subjects differ in their {' and '.join(found)}, so the rows are worth "
    text += f"{max(factors[name] for name in found):.1f} times fewer"
    return Finding(VIOLATED, max(factors.values()), text, arguments=Cure(varying=True))


def _whitened(values: np.ndarray) -> np.ndarray:
    """Give orthonormal columns, each as near to its own as can be."""
    squares, axes = np.linalg.eigh(values.T @ values)
    return values @ (axes / np.sqrt(np.maximum(squares, 1e-8 * len(values))) @ axes.T)


def _design_effect(
    left: np.ndarray, right: np.ndarray, starts: np.ndarray, counts: np.ndarray
) -> tuple[float, float]:
    """Give that of the products of two sets of columns, and its degrees of freedom."""
    parts = zip(np.split(left, starts[1:]), np.split(right, starts[1:]), strict=True)
    together = sum(((one.T @ two) ** 2).sum() for one, two in parts)
    apart = (left**2).sum(axis=1) * (right**2).sum(axis=1)
    n_effects: float = left.shape[1] * right.shape[1]
    if left is right:
        together -= (np.add.reduceat(left**2, starts) ** 2).sum()
        apart, n_effects = apart - (left**4).sum(axis=1), (n_effects - left.shape[1]) / 2
    # Centring each subject, and fitting all, take a degree of freedom each.
    shares = np.add.reduceat(apart, starts) * counts / (counts - 1) + 1e-300
    n_subjects = 1 / ((shares / shares.sum()) ** 2).sum()
    free = max(n_subjects - 1, 1e-3)
    return float(together / shares.sum() * n_subjects / free), float(n_effects * free)
