"""Checks of the rows' distribution: of its margins, its tails, and whether it is one population.

A column that is far from Gaussian is its Gaussian part plus a rest that acts as noise.
Conditioning on a noisy column does not part its neighbours, which gain a false edge.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_ggm.data.checks import finding
from pymc_ggm.data.checks.columns import LONGEST_SCALE, blanking
from pymc_ggm.data.checks.finding import NOT_ASSUMED, NOT_TESTED, OK, VIOLATED, Finding, alarm_z
from pymc_ggm.data.checks.sample import SLIGHT, Sample, correlation, partials, standardized
from pymc_ggm.data.design import has_ties, normal_scores
from pymc_ggm.data.messages import Cure, counted, joined, listed, shown
from pymc_ggm.data.quality import constant_sum


def _changes_the_graph(sample: Sample, noise: np.ndarray, columns: np.ndarray) -> bool:
    """Whether the noise in the columns of a mask drowns their edges, or joins their neighbours."""
    # Any column of 0 and 1 has over 0.36.
    if (noise[columns] > 0.3).any():
        return True
    n, p = sample.residuals.shape
    if p < 3 or not columns.any():
        return False
    pairs, diagonal = partials(sample.correlation, n)
    two_closest = np.partition(np.abs(pairs[columns]), -2)[:, -2:].prod(axis=1)
    hidden = np.minimum(noise * diagonal, 0.8)[columns]
    shifts = np.sqrt(sample.table.n_free) * hidden / (1 - hidden) * two_closest
    return finding.adds_false_edges(shifts)


def distinct_values(sample: Sample) -> Finding:
    """Look for ties. Normal scores leave them tied, so only the copula is a cure."""
    if sample.design.family in ("copula", "poisson"):
        return Finding(NOT_ASSUMED)
    text = "There are few distinct values, or many ties,"
    return _noise(sample, sample.shapes.is_coarse, text, Cure(family="copula"))


def skew(sample: Sample) -> Finding:
    """Look at the bulk of each column, which no outlier can sway."""
    if sample.design.family in ("copula", "poisson") or sample.table.transform is not None:
        return Finding(NOT_ASSUMED)
    needs_copula = "distinct_values" in sample.faults
    cure = Cure(family="copula") if needs_copula else Cure(transform="normal_scores")
    return _noise(sample, sample.shapes.is_skewed, "The values are skewed", cure)


def _noise(sample: Sample, columns: np.ndarray, text: str, cure: Cure) -> Finding:
    noise = sample.shapes.noise
    worst = noise[columns].max(initial=0)
    if not _changes_the_graph(sample, noise, columns):
        return Finding(OK, worst)
    names = sample.names[columns][np.argsort(-noise[columns].round(2), kind="stable")]
    text += f" in {finding.some_columns(names)}: up to {worst:.0%} of the variance is not Gaussian"
    return Finding(VIOLATED, worst, text, arguments=cure)


def tails(sample: Sample) -> Finding:
    """Tell heavy rows, heavy columns and bad cells apart, since each has a cure of its own.

    Normal scores mend each column and tame a bad cell, but leave the rows' common scale.
    """
    family, shapes, cure = sample.design.family, sample.shapes, Cure(family="student_t")
    if family == "poisson":
        return Finding(NOT_ASSUMED)
    # Ratings have no tails, and skew is judged on its own.
    fine, factor, z = sample.without(shapes.is_coarse), np.nan, 0.0
    # Outliers that add no edge still weaken the true ones, by over a standard error.
    weakens = (shapes.noise * shapes.has_outliers * np.sqrt(sample.n_seen) > 3).any()
    weakens |= _changes_the_graph(sample, shapes.noise, shapes.has_outliers)
    has_outliers = weakens and family != "copula"
    if len(fine.columns) > 1:
        scores, seen = standardized(normal_scores(fine.residuals)), ~np.isnan(fine.residuals)
        values = np.where(shapes.is_skewed[~shapes.is_coarse], scores, fine.standardized)
        (factor, error), (of_scores, _) = (_joint_kurtosis(each, seen) for each in (values, scores))
        error *= np.sqrt(sample.inflation)
        z = (of_scores - 1) / max(error, 0.01)
        # It takes five standard errors, since the statistic has a long tail of its own.
        is_large = factor > max(1 + 5 * error, finding.inflation_limit(len(fine.columns)))
        is_heavy = (is_large and z > 2 * has_outliers) or (has_outliers and z > 3)
        if is_heavy and family != "student_t":
            text = f"Heavy tails make correlations {factor:.1f} times as variable as is assumed"
            if family == "copula" and shapes.is_coarse.any():
                # No family has both ties and heavy tails.
                cure |= Cure(covariates=list(sample.names[shapes.is_coarse]))
            elif family == "copula":
                cure |= Cure(transform="normal_scores")
            return Finding(VIOLATED, factor, text, arguments=cure)
    if has_outliers and not (family == "student_t" and z > 1):
        return _outliers(sample)._replace(statistic=factor)
    if family == "student_t":
        return Finding(NOT_ASSUMED)
    return Finding(NOT_TESTED if np.isnan(factor) else OK, factor)


def _outliers(sample: Sample) -> Finding:
    """In a long tail, the rest of a far cell's row leans its way. Beside an error, it does not."""
    shapes, scores = sample.shapes, standardized(normal_scores(sample.residuals))
    where = finding.some_columns(sample.names[shapes.has_outliers])
    values = np.nan_to_num(_robust(sample.residuals))
    is_far, predicted = (np.abs(values) > 3.5) & shapes.has_outliers, _predicted(scores)
    expected = scores**2 * (predicted * scores).mean(axis=0)
    if is_far.sum() >= 8 and (predicted * scores)[is_far].sum() > 0.6 * expected[is_far].sum():
        text = f"There are long tails in {where}"
        return Finding(VIOLATED, text=text, arguments=Cure(family="copula"))
    for _ in range(3):
        predicted = _predicted(np.where(is_far, predicted, values))
        errors = _robust(np.where(np.isnan(sample.residuals), np.nan, values - predicted))
        is_far = (np.abs(errors) > 3) & shapes.has_outliers
    columns = np.flatnonzero(is_far.any(axis=0))
    rows = {sample.names[k]: sample.rows[is_far[:, k]][:100].tolist() for k in columns}
    text = f"There are outliers in {where}: {counted(is_far.sum(), 'cell')}, at positions {rows}"
    return Finding(VIOLATED, text=text, words="correct them, or blank them (NaN)")


def _robust(values: np.ndarray) -> np.ndarray:
    """Scale the columns by their medians and their median absolute deviations."""
    centred = values - np.nanmedian(values, axis=0)
    return centred / np.maximum(1.48 * np.nanmedian(np.abs(centred), axis=0), 1e-9)


def _predicted(values: np.ndarray) -> np.ndarray:
    """Regress each of some centred columns on the others."""
    pairs, diagonal = partials(correlation(values), len(values))
    scale = np.sqrt(diagonal) / np.maximum(values.std(axis=0), 1e-9)
    return (values * scale) @ pairs / scale


def _joint_kurtosis(values: np.ndarray, seen: np.ndarray) -> tuple[float, float]:
    """The mean of x^2 y^2 in pairs of columns over its Gaussian value, and its standard error."""
    p, squares, correlations = values.shape[1], values**2, correlation(values)
    pairs = seen.sum(axis=1) * (seen.sum(axis=1) - 1.0)
    if not pairs.any():
        return np.nan, np.nan
    products = (squares.sum(axis=1) ** 2).sum() - np.einsum("ij,ij->", squares, squares)
    # Gaps, filled with 0, have shrunk the correlations.
    complete = pairs.mean() / (p * (p - 1))
    alike = min(((correlations**2).sum() - p) / (p * (p - 1)) / max(complete, seen.mean() ** 2), 1)
    independent = p / (1 + (p - 1) * max(alike, 0))
    n_pairs = max(independent * (independent - 1) / 2, 1)
    return products / pairs.sum() / (1 + 2 * alike), 2 / np.sqrt(len(values) * complete * n_pairs)


def shared_depth(sample: Sample) -> Finding:
    """Look for rows of which only the ratios count: those with one sum, and reads."""
    design, raw = sample.design, sample.raw[sample.every(2000)]
    if design.relative or design.exposure is not None:
        return Finding(NOT_ASSUMED)
    is_count = sample.is_whole & ~sample.is_coded & ~(raw < 0).any(axis=0)
    cure = Cure(family="poisson", relative=True)
    # The checks that follow would judge the levels of the rows, and not what they leave.
    rest = sample.without(slice(None))
    if constant_sum(raw):
        cure, words = cure if is_count.all() else Cure(relative=True), ""
        if raw.shape[1] < 4:
            cure, words = Cure(), "fit the logs of their ratios to one that varies little"
        elif not is_count.all() and np.nanmin(raw) == 0:
            words = f"fit their counts, or replace each 0 by a small share and pass {cure}"
        text = "Every row has the same sum, which joins all pairs even if a column is dropped"
        return Finding(VIOLATED, np.nan, text, words, cure, rest=rest)
    if is_count.sum() < max(4, len(is_count) / 2):
        return Finding(OK, 0)
    totals = np.nansum(counts := raw[:, is_count], axis=1)
    covariates = standardized(design.covariates[sample.rows[sample.every(2000)]])
    forms = standardized(np.column_stack([np.log(np.maximum(totals, 1)), np.log1p(totals), totals]))
    if (np.abs(forms.T @ covariates) > (1 - 1e-6) * len(forms)).any():
        text = "A covariate is the total of the counts, given which they must fall as others rise"
        return Finding(VIOLATED, np.nan, text, f"leave it out, and pass {cure}", rest=rest)
    # Ratings and scores stop at the end of a scale, and counts have a long tail.
    tops = np.fmax.reduce(counts)
    has_tail = (tops > 7) & (tops > 3 * np.nansum(counts, axis=0) / len(counts))
    has_tail &= (standardized(counts) ** 3).mean(axis=0) > 0.5
    if has_tail.mean() < 0.5 or np.mean(tops == np.median(tops)) > 0.5:
        return Finding(OK, 0)
    logs = standardized(np.log1p(counts[:, np.argsort(-np.nanmedian(counts, axis=0))[:40]]))
    basis = np.linalg.qr(covariates)[0]
    logs -= basis @ (basis.T @ logs)
    # What still rises together once the depth is given may well be real.
    if np.sum((basis.T @ forms[:, 0]) ** 2) > len(logs) / 2:
        return Finding(OK, 0)
    pairs = correlation(logs)[np.triu_indices(logs.shape[1], 1)]
    typical, error = float(np.median(pairs)), 1 / np.sqrt(len(logs))
    least = max(0.1, 1.3 * alarm_z() * error / np.sqrt(len(pairs)), 1.5 * error)
    # Thousands of counts in many columns are reads, even where the depths differ little.
    is_deep = logs.shape[1] >= 15 and np.median(totals) >= 1000
    if typical < least / (1 + is_deep) or np.mean(pairs > 0) < (0.65 if is_deep else 0.85):
        return Finding(OK, typical)
    text = f"The counts rise together (by a typical {typical:.2f}), as reads at unequal depths do"
    words = f"pass {cure}, or a known depth as {Cure(exposure=...)} in place of the second"
    if not is_count.all():
        cure, words = Cure(), f"pass the other columns as {Cure(covariates=...)}, and {cure}"
    return Finding(VIOLATED, typical, text, words, cure, rest=rest)


def curved_dependence(sample: Sample) -> Finding:
    """Look for a column that rises, or falls, towards both ends of another.

    No transform of single columns straightens that, so suspects are judged by their ranks.
    """
    mimics = sample.faults.keys() & {"trend", "piled_rows", "clusters", "selected_rows"}
    # The logs of small counts bend at their floor, and the latent rates do not.
    if mimics or sample.design.family == "poisson":
        return Finding(NOT_TESTED)
    rows = sample.every(min(4000, max(400_000 // len(sample.columns), 400)))
    values, p = sample.standardized[rows].clip(-3, 3).astype(np.float32), len(sample.columns)
    values -= values.mean(axis=0)
    bends = standardized(np.abs(values)).astype(np.float32)
    # A skewed column's distance from its mean is largely the column itself.
    values /= np.maximum(values.std(axis=0), 1e-9)
    bends -= values * (bends * values).mean(axis=0)
    scores = np.abs(bends.T @ values) / np.sqrt(len(values))
    np.fill_diagonal(scores, 0)
    limit = alarm_z(2 * p * (p - 1)) * np.sqrt(sample.inflation)
    suspects = np.flatnonzero(scores > max(0.8 * limit, 0.7 * np.sqrt(SLIGHT * len(values))))
    found = {}
    for pair in suspects[np.argsort(-scores.flat[suspects])[:30]]:
        share, z = _bend(sample.residuals[rows][:, divmod(pair, p)])
        if share > SLIGHT and z > limit:
            found[divmod(pair, p)] = share
    if not found:
        return Finding(OK, 0)
    pairs = [sample.names[[*pair]] for pair in sorted(found, key=lambda pair: -found[pair])[:2]]
    text = "The dependence is curved, like a U or an arch, of "
    text += joined(f"{shown(effect)} on {shown(cause)}" for cause, effect in pairs)
    words = (
        f"clusters of rows do that, so pass any known class as {Cure(covariates=...)}. We have no "
        f"model for a true curve: for the other columns' network, pass {shown(pairs[0][0])} and "
        "its square there"
    )
    return Finding(VIOLATED, max(found.values()), text, words)


def _bend(pair: np.ndarray) -> tuple[float, float]:
    """The share of the second column that a V in the first explains, and its robust z."""
    if len(pair := pair[~np.isnan(pair).any(axis=1)]) < 10:
        return 0, 0
    cause, effect = standardized(normal_scores(pair)).T
    if has_ties(pair).any():
        # Ties at the end of a scale bend a straight line, but never make it turn back.
        thirds = np.digitize(cause, [-0.6, 0.6])
        if (sizes := np.bincount(thirds, minlength=3)).min() < 3:
            return 0, 0
        z = np.diff(np.bincount(thirds, effect) / sizes) / np.sqrt(1 / sizes[1:] + 1 / sizes[:-1])
        if z.prod() >= 0 or np.abs(z).min() <= 2:
            return 0, 0
    both = standardized(np.column_stack([np.abs(cause), effect]))
    both -= np.outer(cause, cause @ both / len(cause))
    products, sizes = both.prod(axis=1), (both**2).sum(axis=0)
    if sizes.min() < 1e-6 * len(pair):
        return 0, 0
    return products.sum() ** 2 / sizes.prod(), abs(products.sum()) / np.linalg.norm(products)


def piled_rows(sample: Sample) -> Finding:
    """Look for cells that were filled in: with one value of a fine scale, or one end of ratings."""
    if sample.design.family == "poisson":
        return Finding(NOT_ASSUMED)
    return _filled_cells(sample) or _piled_ratings(sample) or Finding(OK, 0)


def _filled_cells(sample: Sample) -> Finding | None:
    """A pile at the end of a column may be a true floor, unless it is a run or fills whole rows."""
    cells, is_inner = np.zeros(sample.raw.shape, bool), np.zeros(len(sample.columns), bool)
    for place in np.flatnonzero(sample.shapes.largest_tie >= 0.1):
        column = sample.raw[:, place]
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        top, (second, first) = counts.argmax(), np.sort(np.append(counts, 0))[-2:]
        if len(values) > LONGEST_SCALE and first > 3 * second + 5:
            cells[:, place] = column == values[top]
            is_run = np.diff(cells[:, place]).sum() <= 2 and np.ptp(np.sign(np.diff(column))) == 2
            is_inner[place] = 0 < top < len(values) - 1 or is_run
    n_piled = cells.sum(axis=1)
    if n_piled.max() < 3 or np.mean(n_piled[n_piled > 0] == n_piled.max()) < 0.9:
        cells &= is_inner
    if not (is_piled := cells.any(axis=0)).any():
        return None
    share, (words, cure) = cells.mean(axis=0).max(), blanking(sample.raw, cells, sample.names)
    text = f"Up to {share:.0%} of the cells in {finding.some_columns(sample.names[is_piled])} are "
    text += "a pile at one value, as when gaps are filled with 0 or a median"
    words = f"if they were not measured, {words}"
    return Finding(VIOLATED, share, text, words, cure, rest=sample.blanked(cells, is_piled))


def _piled_ratings(sample: Sample) -> Finding | None:
    """Compare the rows that are at one end of every rating with what a Gaussian implies."""
    # A column with many gaps, such as a question that not all were asked, is passed over.
    columns = np.flatnonzero(sample.shapes.is_coarse & (np.isnan(sample.raw).mean(axis=0) <= 0.2))
    # With few rows for each column, the pairs' correlations fit no one Gaussian.
    columns = columns[: min(max(len(sample.raw) // 20, 5), 40)]
    raw = sample.raw[:, columns]
    raw = raw[~np.isnan(raw).any(axis=1)]
    # Subjects' means may well account for such rows.
    if raw.shape[1] < 5 or len(raw) < 50 or sample.design.subjects:
        return None
    for end, values in {"lowest": raw.min(axis=0), "highest": raw.max(axis=0)}.items():
        at_end = raw == values
        n_piled = np.count_nonzero(at_end.all(axis=1))
        if n_piled < 0.08 * len(raw):
            continue
        expected = _implied(at_end) * len(raw)
        excess = (n_piled - expected) / len(raw)
        if excess > 0.03 and n_piled > expected + 2 * np.sqrt(expected):
            text = (
                f"{n_piled} of {len(raw)} rows give the {end} answer in {raw.shape[1]} columns "
                f"of ratings at once, where their pairs imply about {expected:.0f}"
            )
            return Finding(VIOLATED, excess, text, _pile_advice(at_end, sample.names[columns]))
    return None


def _pile_advice(at_end: np.ndarray, names: np.ndarray) -> str:
    """Screening questions are the fewest, up to three, whose answers give away all the others."""
    screeners: list[int] = []
    outside = at_end[~at_end.all(axis=1)]
    while len(outside) and len(screeners) < 3:
        screeners.append(int(outside.sum(axis=0).argmin()))
        outside = outside[outside[:, screeners[-1]]]
    if len(outside):
        return (
            "we have no model for such a mixture. If they are a class apart, drop those rows, and "
            "report the graph as that of the others"
        )
    return (
        f"that answer to {listed(names[sorted(screeners)])} gives away the other "
        f"{counted(len(names) - len(screeners), 'column')}. If those were skipped, blank their "
        "cells in these rows (NaN), and keep the rows"
    )


def _implied(at_end: np.ndarray) -> float:
    """The share of rows with all cells at the end, under a latent Gaussian that fits each pair."""
    n, step = len(at_end), np.pi / 300
    shares, both = at_end.mean(axis=0), at_end.T.astype(float) @ at_end / n
    cuts = ndtri(shares.clip(0.5 / n, 1 - 0.5 / n))
    # The tetrachoric correlation is the sine of the angle at which Sheppard's integral reaches a
    # pair's covariance.
    covariance = both - np.outer(shares, shares)
    angles = (np.arange(150)[:, None, None] + 0.5) * np.sign(covariance) * step
    distance = cuts**2 + cuts[:, None] ** 2 - 2 * np.outer(cuts, cuts) * np.sin(angles)
    reached = np.exp(-distance / (2 * np.cos(angles) ** 2)).cumsum(axis=0) * step / (2 * np.pi)
    latent = np.sin((reached < np.abs(covariance)).sum(axis=0) * np.sign(covariance) * step)
    np.fill_diagonal(latent, 1)
    return float((_gaussian_rows(latent) < cuts).all(axis=1).mean())


def _gaussian_rows(correlations: np.ndarray) -> np.ndarray:
    """Give the same draws at each call. The correlations need not be positive definite."""
    values, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(values.clip(min=0))
    root /= np.linalg.norm(root, axis=1, keepdims=True).clip(min=1e-9)
    return np.random.default_rng(0).standard_normal((10_000, len(root))) @ root.T


def clusters(sample: Sample) -> Finding:
    """Look for a valley between two peaks, along the first principal components.

    Coarse columns are regressed out, since the copula allows for the classes that they mark.
    """
    is_coarse = sample.shapes.is_coarse
    if (~is_coarse).sum() < 3 or len(sample.raw) < 50:
        return Finding(NOT_TESTED)
    values = sample.standardized[sample.every(4000)]
    fine, coarse = values[:, ~is_coarse][:, :200], values[:, is_coarse][:, :20]
    fine = fine - coarse @ np.linalg.lstsq(coarse, fine)[0]
    largest = 0.0
    for axis in np.linalg.eigh(fine.T @ fine)[1].T[-3:]:
        # One column with two peaks may be a margin like any other.
        if (axis**2).max() > 0.5:
            continue
        scores = fine[fine.any(axis=1)] @ axis
        counts = np.histogram(scores, 8, tuple(np.quantile(scores, [0.02, 0.98])))[0]
        peak = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
        z = (peak - counts) / np.sqrt((peak + counts + 1) * sample.inflation)
        largest = max(largest, z[counts <= 0.6 * peak].max(initial=0))
    if largest < alarm_z():
        return Finding(OK, largest)
    words = f"pass each row's class as {Cure(covariates=...)} or {Cure(group=...)}"
    return Finding(VIOLATED, largest, "The rows fall into clusters, which join columns", words)


def selected_rows(sample: Sample) -> Finding:
    """Compare the ends of the rows' totals with those of a Gaussian copula on the same columns."""
    # A question that not all were asked would itself select the complete rows.
    gaps = np.isnan(sample.raw).mean(axis=0)
    raw = sample.raw[:4000, gaps <= np.median(gaps) + 0.05]
    raw = raw[~np.isnan(raw).any(axis=1)]
    (n, p), totals = raw.shape, raw.sum(axis=1)
    if n < 50 or p > min(n, 100) or sample.design.subjects or sample.design.relative:
        return Finding(NOT_TESTED)
    # Rows crowd against a cut, and thin out towards any other end.
    spread = totals.std()
    at_low, at_high = (np.mean(each < each.min() + spread / 5) for each in (totals, -totals))
    if max(at_low, at_high) <= max(0.04, 4 / n):
        return Finding(OK, 0)
    sign, side = (1, "below") if at_low > at_high else (-1, "above")
    latent = correlation(standardized(normal_scores(raw)))
    ranks = (ndtr(_gaussian_rows(latent)) * n).astype(int).clip(max=n - 1)
    implied = np.take_along_axis(np.sort(raw, axis=0), ranks, axis=0).sum(axis=1)
    # Ties weaken the correlations of scores, which must not pass for wider totals.
    implied = (implied - implied.mean()) * min(spread / implied.std(), 1) + totals.mean()
    share = np.mean(sign * implied < (sign * totals).min() - spread / 20)
    if share < max(0.02, 8 / n):
        return Finding(OK, share)
    text = (
        f"The rows' total is cut off: none lies {side} a limit that {share:.0%} should pass, as "
        "when people are selected by their score"
    )
    words = "that makes false negative edges, and we have no model for it. Fit the unselected rows"
    return Finding(VIOLATED, share, text, words)
