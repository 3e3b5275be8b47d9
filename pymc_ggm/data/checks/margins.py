"""Checks of the rows' distribution: coarse or skewed columns, tails, piles, counts and curves.

A column that is far from Gaussian is its Gaussian part plus a rest that acts as noise.
Conditioning on a noisy column does not part its neighbours, which gain a false edge.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtri

from pymc_ggm.data.checks import finding
from pymc_ggm.data.checks.finding import NOT_ASSUMED, NOT_TESTED, OK, VIOLATED, Finding, alarm_z
from pymc_ggm.data.checks.sample import Sample, correlation, partial_correlations, standardized
from pymc_ggm.data.design import normal_scores
from pymc_ggm.data.messages import Cure, joined, shown

# The share of a column's variance from which noise, or a curve, matters.
_SLIGHT = 0.05


class Shapes(NamedTuple):
    """By column: the share of its variance that is not Gaussian, and masks of the reasons."""

    noise: np.ndarray
    is_coarse: np.ndarray
    is_skewed: np.ndarray
    has_outliers: np.ndarray


# Four checks read the shapes of one sample.
_SHAPES: WeakKeyDictionary[Sample, Shapes] = WeakKeyDictionary()


def _shapes(sample: Sample) -> Shapes:
    if sample in _SHAPES:
        return _SHAPES[sample]
    p = len(sample.columns)
    noise, skew, is_coarse, is_peaked = np.zeros(p), np.zeros(p), *np.zeros((2, p), bool)
    is_scored = sample.table.transform is not None
    raw, residuals = (np.sort(each.T.copy()) for each in (sample.raw, sample.residuals))
    for column, n in enumerate(sample.n_seen):
        values = raw[column][~np.isnan(raw[column])]
        counts = np.diff(np.flatnonzero(np.diff(values, prepend=-np.inf, append=np.inf)))
        has_pile = len(values) >= 20 and counts.max() >= max(len(values) / 4, 10)
        if has_pile or len(counts) <= min(11, len(values) // 4):
            is_coarse[column] = True
            scores = np.repeat(ndtri((counts.cumsum() - counts / 2) / len(values)), counts)
            noise[column] = _not_gaussian(scores if is_scored else values)
        elif n >= 10 and not is_scored:
            values = residuals[column, :n]
            low, middle, high = values[[n // 10, n // 2, n - 1 - n // 10]]
            skew[column] = abs(high + low - 2 * middle) / max(high - low, 1e-300)
            whole = sample.variances[column]
            variance = whole if whole > 1.25 * (own := values.var()) else own
            noise[column] = _not_gaussian(values, variance)
            # Among Gaussian values the deciles lie 2.56 standard deviations apart.
            is_peaked[column] = (high - low) ** 2 < 2.56**2 * variance

    worth = np.maximum(sample.n_seen / sample.inflation, 1)
    is_odd = ~is_coarse & (noise > np.maximum(_SLIGHT, (8 + 1.2 * np.log(p)) / worth))
    # Beside heavy tails, the deciles lie unevenly by chance more often.
    least, z = (0.3, 1.1 * alarm_z(2 * p)) if sample.design.family == "student_t" else (0.2, 2.5)
    is_skewed = is_odd & (skew > np.maximum(least, z / np.sqrt(worth)))
    _SHAPES[sample] = Shapes(noise, is_coarse, is_skewed, is_odd & is_peaked & ~is_skewed)
    return _SHAPES[sample]


def _not_gaussian(ordered: np.ndarray, variance: float | None = None) -> float:
    """1 less the squared correlation of sorted values with the Gaussian variable behind them."""
    steps = np.diff(ordered)
    rises = np.flatnonzero(steps)
    heights = np.exp(-(ndtri((rises + 1) / len(ordered)) ** 2) / 2) / np.sqrt(2 * np.pi)
    variance = variance or ordered.var()
    return float(1 - (steps[rises] @ heights) ** 2 / variance) if variance else 0.0


def _changes_the_graph(sample: Sample, noise: np.ndarray, columns: np.ndarray) -> bool:
    """Whether the noise in the columns of a mask drowns their edges, or joins their neighbours."""
    # Any column of 0 and 1 has over 0.36.
    if (noise[columns] > 0.3).any():
        return True
    n, p = sample.residuals.shape
    if p < 3 or not columns.any():
        return False
    partials, diagonal = partial_correlations(sample.correlation, n)
    two_closest = np.partition(np.abs(partials[columns]), -2)[:, -2:].prod(axis=1)
    hidden = np.minimum(noise * diagonal, 0.8)[columns]
    shifts = np.sqrt(sample.table.n_free) * hidden / (1 - hidden) * two_closest
    return finding.adds_false_edges(shifts)


def distinct_values(sample: Sample) -> Finding:
    """Look for ties. Normal scores leave them tied, so only the copula is a cure."""
    if sample.design.family == "copula":
        return Finding(NOT_ASSUMED)
    text = "There are few distinct values, or many ties,"
    return _noise(sample, _shapes(sample).is_coarse, text, Cure(family="copula"))


def skew(sample: Sample) -> Finding:
    """Look at the bulk of each column, which no outlier can sway."""
    if sample.design.family == "copula" or sample.table.transform is not None:
        return Finding(NOT_ASSUMED)
    needs_copula = "distinct_values" in sample.faults or sample.faults.get("shared_depth")
    cure = Cure(family="copula") if needs_copula else Cure(transform="normal_scores")
    return _noise(sample, _shapes(sample).is_skewed, "The values are skewed", cure)


def _noise(sample: Sample, columns: np.ndarray, text: str, cure: Cure) -> Finding:
    noise = _shapes(sample).noise
    worst = noise[columns].max(initial=0)
    if not _changes_the_graph(sample, noise, columns):
        return Finding(OK, worst)
    names = sample.names[columns][np.argsort(-noise[columns].round(2), kind="stable")]
    text += f" in {finding.some_columns(names)}: up to {worst:.0%} of the variance is not Gaussian"
    return Finding(VIOLATED, worst, text, arguments=cure)


def tails(sample: Sample) -> Finding:
    """Normal scores mend each column but leave the rows' common scale, so they are no cure."""
    if (family := sample.design.family) == "student_t":
        return Finding(NOT_ASSUMED)
    found, cure = _shapes(sample), Cure(family="student_t")
    if family == "copula":
        cure |= Cure(transform="normal_scores")
    # Ratings have no tails, and skew is judged on its own.
    fine = sample.only(~found.is_coarse)
    factor = np.nan
    if len(fine.columns) > 1:
        values, is_skewed = fine.standardized.copy(), found.is_skewed[~found.is_coarse]
        values[:, is_skewed] = standardized(normal_scores(fine.residuals[:, is_skewed]))
        correlations = correlation(values) if is_skewed.any() else fine.correlation
        factor, error = _joint_kurtosis(values, ~np.isnan(fine.residuals), correlations)
        # It takes five standard errors, since the statistic has a long tail of its own.
        chance = 1 + 5 * error * np.sqrt(sample.inflation)
        if factor > max(chance, finding.inflation_limit(len(fine.columns))):
            text = f"Heavy tails make correlations {factor:.1f} times as variable as is assumed"
            return Finding(VIOLATED, factor, text, arguments=cure)
    if family != "copula" and _changes_the_graph(sample, found.noise, found.has_outliers):
        names = sample.names[np.argsort(-found.noise * found.has_outliers)]
        text = f"There are outliers in {finding.some_columns(names[: found.has_outliers.sum()])}"
        return Finding(VIOLATED, factor, text, "correct them, or blank them")
    return Finding(NOT_TESTED if np.isnan(factor) else OK, factor)


def _joint_kurtosis(
    values: np.ndarray, seen: np.ndarray, correlations: np.ndarray
) -> tuple[float, float]:
    """The mean of x^2 y^2 in pairs of columns over its Gaussian value, and its standard error."""
    p, squares = len(correlations), values**2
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


def piled_rows(sample: Sample) -> Finding:
    """Compare the rows that are at one end of every rating with what a Gaussian implies."""
    # A column with many gaps, such as a question that not all were asked, is passed over.
    raw = sample.raw[:, _shapes(sample).is_coarse & (np.isnan(sample.raw).mean(axis=0) <= 0.2)]
    # With few rows for each column, the pairs' correlations fit no one Gaussian.
    raw = raw[:, : min(max(len(raw) // 20, 5), 40)]
    raw = raw[~np.isnan(raw).any(axis=1)]
    # Subjects' means may well account for such rows.
    if raw.shape[1] < 5 or len(raw) < 50 or sample.design.subjects:
        return Finding(OK, 0)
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
                f"of ratings at once, where their pairs imply about {expected:.0f}. Such rows "
                "join every pair"
            )
            words = (
                "we have no model for such a mixture. If they are a class apart, drop those rows, "
                "and report the graph as that of the others"
            )
            return Finding(VIOLATED, excess, text, words)
    return Finding(OK, 0)


def _implied(at_end: np.ndarray) -> float:
    """The share of rows with all cells at the end, under a latent Gaussian that fits each pair."""
    (n, p), step = at_end.shape, np.pi / 300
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
    values, vectors = np.linalg.eigh(latent)
    root = vectors * np.sqrt(values.clip(min=0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    draws = np.random.default_rng(0).standard_normal((10_000, p)) @ root.T
    return float((draws < cuts).all(axis=1).mean())


def shared_depth(sample: Sample) -> Finding:
    """Look for unbounded counts of which nearly every pair rises together."""
    rows = sample.every(2000)
    is_count = sample.is_whole & ~sample.is_coded & ~(sample.raw[:50] < 0).any(axis=0)
    if is_count.sum() < max(4, len(is_count) / 2):
        return Finding(OK, 0)
    counts = sample.raw[rows][:, is_count].clip(min=0)
    covariates = standardized(sample.design.covariates[sample.rows[rows]])
    totals = np.nansum(counts, axis=1)
    depth = np.log(np.maximum(totals, 1))
    forms = standardized(np.column_stack([depth, np.log1p(totals), totals]))
    if (np.abs(forms.T @ covariates) > (1 - 1e-6) * len(forms)).any():
        text = "A covariate is the total of the counts, given which they must fall as others rise"
        words = (
            "that makes false negative edges. Pass a depth that was measured apart from these "
            "columns, or mostly from others; without one, we have no model for these counts"
        )
        return Finding(VIOLATED, np.nan, text, words)
    # Ratings and scores stop at the end of a scale, and counts have a long tail.
    tops = np.fmax.reduce(counts)
    has_tail = (tops > 7) & (tops > 3 * np.nansum(counts, axis=0) / len(counts))
    has_tail &= (standardized(counts) ** 3).mean(axis=0) > 0.5
    if has_tail.mean() < 0.5 or np.mean(tops == np.median(tops)) > 0.5 or depth.std() < 0.3:
        return Finding(OK, 0)
    logs = standardized(np.log1p(counts[:, np.argsort(-tops)[:40]]))
    if covariates.size:
        basis = np.linalg.qr(covariates)[0]
        logs -= basis @ (basis.T @ logs)
        # What still rises together once the depth is given may well be real.
        if np.sum((basis.T @ standardized(depth[:, None])) ** 2) > len(logs) / 2:
            return Finding(OK, 0)
    pairs = correlation(logs)[np.triu_indices(logs.shape[1], 1)]
    typical, error = float(np.median(pairs)), 1 / np.sqrt(len(logs))
    chance = 1.3 * alarm_z() * error / np.sqrt(len(pairs))
    if np.mean(pairs > 0) < 0.85 or typical < max(0.1, chance, 1.5 * error):
        return Finding(OK, typical)
    text = (
        f"The columns are counts that rise together (a typical correlation is {typical:.2f}), as "
        "they do if rows were sampled at unequal depths"
    )
    cure = Cure() if sample.design.family == "copula" else Cure(family="copula")
    cure |= Cure(covariates=...)
    words = (
        f"pass the log of each row's depth (all its reads, or its exposure) with {cure}. "
        "The total of a few columns is no substitute"
    )
    return Finding(VIOLATED, typical, text, words, cure)


def curved_dependence(sample: Sample) -> Finding:
    """Look for a column that rises, or falls, towards both ends of another.

    No transform of single columns straightens that, so suspects are judged by their ranks.
    """
    if sample.faults.keys() & {"trend", "piled_rows"}:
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
    suspects = np.flatnonzero(scores > max(0.8 * limit, 0.7 * np.sqrt(_SLIGHT * len(values))))
    found = {}
    for pair in suspects[np.argsort(-scores.flat[suspects])[:30]]:
        share, z = _bend(sample.residuals[rows][:, divmod(pair, p)])
        if share > _SLIGHT and z > limit:
            found[divmod(pair, p)] = share
    if not found:
        return Finding(OK, 0)
    pairs = [sample.names[[*pair]] for pair in sorted(found, key=lambda pair: -found[pair])[:3]]
    text = "The dependence is curved, like a U or an arch, of "
    text += joined(f"{shown(effect)} on {shown(cause)}" for cause, effect in pairs)
    words = (
        "the graph misses such an edge and may gain false ones, and we have no model for it. For "
        f"the network of the other columns, pass {shown(pairs[0][0])} and its square as "
        f"{Cure(covariates=...)}"
    )
    return Finding(VIOLATED, max(found.values()), text, words)


def _bend(pair: np.ndarray) -> tuple[float, float]:
    """The share of the second column that a V in the first explains, and its robust z."""
    if len(pair := pair[~np.isnan(pair).any(axis=1)]) < 10:
        return 0, 0
    cause, effect = standardized(normal_scores(pair)).T
    if any(map(has_ties, pair.T)):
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


def has_ties(column: np.ndarray) -> bool:
    """Whether a tenth of the values repeat another."""
    return len(np.unique(column, equal_nan=False)) < 0.9 * len(column)
