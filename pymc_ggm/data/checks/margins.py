"""Columns whose own distribution is far from Gaussian: coarse, skewed, or with outliers.

Such a column is its Gaussian part plus a rest that acts as noise. Conditioning on a noisy column
does not part its neighbours, which gain a false edge.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_ggm.data.checks.finding import (
    ALARM_RATE,
    NOT_ASSUMED,
    NOT_TESTED,
    OK,
    VIOLATED,
    Finding,
    adds_false_edges,
    inflation_limit,
    some_columns,
    upper_quantile,
)
from pymc_ggm.data.checks.sample import Sample, correlation, partial_correlations, standardized
from pymc_ggm.data.design import normal_scores
from pymc_ggm.data.messages import Cure

_MOST_LEVELS, _MOST_TIED = 11, 0.25
# Shares of a column's variance that are not Gaussian. Any column of 0 and 1 has over 0.36.
_SLIGHT, _GRAVE = 0.05, 0.3
_SKEW, _SKEW_BESIDE_TAILS = 0.2, 0.3


class Shapes(NamedTuple):
    """By column: the share of its variance that is not Gaussian, and masks of the reasons."""

    noise: np.ndarray
    is_coarse: np.ndarray
    is_skewed: np.ndarray
    has_outliers: np.ndarray


def shapes(sample: Sample, inflation: float) -> Shapes:
    """Describe each column. Serial dependence has made the rows worth `inflation` times fewer."""
    p = len(sample.columns)
    noise, skew, is_coarse, is_peaked = np.zeros(p), np.zeros(p), *np.zeros((2, p), bool)
    is_scored = sample.table.transform is not None
    raw, residuals = (np.sort(each.T.copy()) for each in (sample.raw, sample.residuals))
    for column, n in enumerate(sample.n_seen):
        values = raw[column][~np.isnan(raw[column])]
        counts = np.diff(np.flatnonzero(np.diff(values, prepend=-np.inf, append=np.inf)))
        has_pile = len(values) >= 20 and counts.max() >= max(_MOST_TIED * len(values), 10)
        if has_pile or len(counts) <= min(_MOST_LEVELS, len(values) // 4):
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

    worth = np.maximum(sample.n_seen / inflation, 1)
    is_odd = ~is_coarse & (noise > np.maximum(_SLIGHT, (8 + 1.2 * np.log(p)) / worth))
    if sample.family == "student_t":
        chance = 1.1 * upper_quantile(ALARM_RATE / p / 2) / np.sqrt(worth)
        is_skewed = is_odd & (skew > np.maximum(_SKEW_BESIDE_TAILS, chance))
    else:
        is_skewed = is_odd & (skew > np.maximum(_SKEW, 2.5 / np.sqrt(worth)))
    return Shapes(noise, is_coarse, is_skewed, is_odd & is_peaked & ~is_skewed)


def _not_gaussian(ordered: np.ndarray, variance: float | None = None) -> float:
    """1 less the squared correlation of sorted values with the Gaussian variable behind them."""
    steps = np.diff(ordered)
    rises = np.flatnonzero(steps)
    heights = np.exp(-(ndtri((rises + 1) / len(ordered)) ** 2) / 2) / np.sqrt(2 * np.pi)
    variance = variance or ordered.var()
    return float(1 - (steps[rises] @ heights) ** 2 / variance) if variance else 0.0


def changes_the_graph(sample: Sample, noise: np.ndarray, columns: np.ndarray) -> bool:
    """Whether the noise in the columns of a mask drowns their edges, or joins their neighbours."""
    if (noise[columns] > _GRAVE).any():
        return True
    n, p = sample.residuals.shape
    if p < 3 or not columns.any():
        return False
    partials, diagonal = partial_correlations(sample.correlation, n)
    two_closest = np.partition(np.abs(partials[columns]), -2)[:, -2:].prod(axis=1)
    hidden = np.minimum(noise * diagonal, 0.8)[columns]
    return adds_false_edges(np.sqrt(sample.table.n_free) * hidden / (1 - hidden) * two_closest)


def distinct_values(sample: Sample, found: Shapes) -> Finding:
    """Normal scores leave ties tied, so only the copula is a cure."""
    if sample.family == "copula":
        return Finding(NOT_ASSUMED)
    worst = found.noise[found.is_coarse].max(initial=0)
    if not changes_the_graph(sample, found.noise, found.is_coarse):
        return Finding(OK, worst)
    text = (
        f"There are few distinct values, or many ties, in {_worst(sample, found, found.is_coarse)}"
    )
    return Finding(VIOLATED, worst, text, arguments=Cure(family="copula"))


def skew(sample: Sample, found: Shapes) -> Finding:
    """Of the bulk of a column, which no outlier can sway."""
    if sample.family == "copula" or sample.table.transform is not None:
        return Finding(NOT_ASSUMED)
    worst = found.noise[found.is_skewed].max(initial=0)
    if not changes_the_graph(sample, found.noise, found.is_skewed):
        return Finding(OK, worst)
    text = f"The values are skewed in {_worst(sample, found, found.is_skewed)}"
    return Finding(VIOLATED, worst, text, arguments=Cure(transform="normal_scores"))


def _worst(sample: Sample, found: Shapes, columns: np.ndarray) -> str:
    order = np.flatnonzero(columns)[np.argsort(-found.noise[columns].round(2), kind="stable")]
    share = found.noise[order[0]]
    return f"{some_columns(sample.names(order))}: up to {share:.0%} of the variance is not Gaussian"


# In standard errors. The statistic has a long tail of its own.
_BEYOND_CHANCE = 5.0


def tails(sample: Sample, found: Shapes, inflation: float) -> Finding:
    """Normal scores mend each column but leave the rows' common scale, so they are no cure."""
    if sample.family == "student_t":
        return Finding(NOT_ASSUMED)
    cure = Cure(family="student_t")
    if sample.family == "copula":
        cure |= Cure(transform="normal_scores")
    # Ratings have no tails, and skew is judged on its own.
    fine = sample.only(~found.is_coarse)
    factor, is_heavy = np.nan, False
    if len(fine.columns) > 1:
        values, correlations = fine.standardized, fine.correlation
        if (is_skewed := found.is_skewed[~found.is_coarse]).any():
            values = values.copy()
            values[:, is_skewed] = standardized(normal_scores(fine.residuals[:, is_skewed]))
            correlations = correlation(values)
        factor, error = _joint_kurtosis(values, ~np.isnan(fine.residuals), correlations)
        chance = 1 + _BEYOND_CHANCE * error * np.sqrt(inflation)
        is_heavy = factor > max(chance, inflation_limit(len(fine.columns)))
    if is_heavy:
        text = f"Heavy tails make correlations {factor:.1f} times as variable as is assumed"
        return Finding(VIOLATED, factor, text, arguments=cure)
    if sample.family != "copula" and changes_the_graph(sample, found.noise, found.has_outliers):
        names = sample.names(np.argsort(-found.noise * found.has_outliers))
        text = f"There are outliers in {some_columns(names[: found.has_outliers.sum()])}"
        words = f"correct them if they are errors, or else pass {cure}"
        return Finding(VIOLATED, factor, text, words, cure)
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


_FEWEST_COLUMNS, _MOST_COLUMNS, _FEWEST_ROWS = 5, 40, 50
# As shares of all rows: the least pile, and by how much it must exceed what is expected.
_LEAST_SHARE, _LEAST_EXCESS = 0.08, 0.03
_N_ANGLES, _N_DRAWS = 150, 10_000
_STEP = np.pi / 2 / _N_ANGLES
# A column with more gaps, such as a question that not all were asked, is passed over.
_MOST_GAPS = 0.2


def piled_rows(sample: Sample, is_coarse: np.ndarray) -> Finding:
    """Compare the rows that are at one end of every rating with what a Gaussian implies."""
    raw = sample.raw[:, is_coarse & (np.isnan(sample.raw).mean(axis=0) <= _MOST_GAPS)]
    # With few rows for each column, the pairs' correlations fit no one Gaussian.
    raw = raw[:, : min(max(len(raw) // 20, _FEWEST_COLUMNS), _MOST_COLUMNS)]
    raw = raw[~np.isnan(raw).any(axis=1)]
    # Subjects' means may well account for such rows.
    design = sample.table.design
    if raw.shape[1] < _FEWEST_COLUMNS or len(raw) < _FEWEST_ROWS or (design and design.subjects):
        return Finding(OK, 0)
    for end, values in {"lowest": raw.min(axis=0), "highest": raw.max(axis=0)}.items():
        at_end = raw == values
        n_piled = np.count_nonzero(at_end.all(axis=1))
        if n_piled < _LEAST_SHARE * len(raw):
            continue
        expected = _implied(at_end) * len(raw)
        excess = (n_piled - expected) / len(raw)
        if excess > _LEAST_EXCESS and n_piled > expected + 2 * np.sqrt(expected):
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
    n, p = at_end.shape
    shares, both = at_end.mean(axis=0), at_end.T.astype(float) @ at_end / n
    cuts = ndtri(shares.clip(0.5 / n, 1 - 0.5 / n))
    # The tetrachoric correlation is the sine of the angle at which Sheppard's integral reaches a
    # pair's covariance.
    covariance = both - np.outer(shares, shares)
    angles = (np.arange(_N_ANGLES)[:, None, None] + 0.5) * np.sign(covariance) * _STEP
    distance = cuts**2 + cuts[:, None] ** 2 - 2 * np.outer(cuts, cuts) * np.sin(angles)
    reached = np.exp(-distance / (2 * np.cos(angles) ** 2)).cumsum(axis=0) * _STEP / (2 * np.pi)
    latent = np.sin((reached < np.abs(covariance)).sum(axis=0) * np.sign(covariance) * _STEP)
    np.fill_diagonal(latent, 1)
    values, vectors = np.linalg.eigh(latent)
    root = vectors * np.sqrt(values.clip(min=0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    draws = np.random.default_rng(0).standard_normal((_N_DRAWS, p)) @ root.T
    return float((draws < cuts).all(axis=1).mean())


_COUNTS_FEWEST_COLUMNS, _COUNTS_MOST_COLUMNS, _MOST_ROWS = 4, 40, 2000
# The standard deviation of the rows' log totals, from which depth is suspected.
_UNEVEN = 0.3


def shared_depth(sample: Sample) -> Finding:
    """Look for unbounded counts of which nearly every pair rises together."""
    rows = slice(None, None, len(sample.raw) // _MOST_ROWS + 1)
    first = np.nan_to_num(sample.raw[:50])
    is_count = ((first == first.round()) & (first >= 0)).all(axis=0)
    is_count &= ~np.isin(sample.columns, list(sample.table.levels))
    if is_count.sum() < max(_COUNTS_FEWEST_COLUMNS, len(is_count) / 2):
        return Finding(OK, 0)
    counts = sample.raw[rows][:, is_count].clip(min=0)
    covariates = standardized(sample.covariates[rows])
    totals = np.nansum(counts, axis=1)
    depth = np.log(np.maximum(totals, 1))
    if covariates.size:
        both = standardized(np.column_stack([depth, np.log1p(totals), totals]))
        if (np.abs(both.T @ covariates) > (1 - 1e-6) * len(both)).any():
            text = (
                "A covariate is the total of the counts, given which they must fall as others rise"
            )
            words = (
                "that makes false negative edges. Pass a depth that was measured apart from these "
                "columns, or mostly from others; without one, we have no model for these counts"
            )
            return Finding(VIOLATED, np.nan, text, words)
    # Ratings and scores stop at the end of a scale, and counts have a long tail.
    tops = np.fmax.reduce(counts)
    has_tail = (tops > 7) & (tops > 3 * np.nansum(counts, axis=0) / len(counts))
    has_tail &= (standardized(counts) ** 3).mean(axis=0) > 0.5
    if has_tail.mean() < 0.5 or np.mean(tops == np.median(tops)) > 0.5 or depth.std() < _UNEVEN:
        return Finding(OK, 0)
    logs = standardized(np.log1p(counts[:, np.argsort(-tops)[:_COUNTS_MOST_COLUMNS]]))
    if covariates.size:
        basis = np.linalg.qr(covariates)[0]
        logs -= basis @ (basis.T @ logs)
        # What still rises together once the depth is given may well be real.
        if np.sum((basis.T @ standardized(depth[:, None])) ** 2) > len(logs) / 2:
            return Finding(OK, 0)
    pairs = correlation(logs)[np.triu_indices(logs.shape[1], 1)]
    typical, error = float(np.median(pairs)), 1 / np.sqrt(len(logs))
    chance = 1.3 * upper_quantile(ALARM_RATE) * error / np.sqrt(len(pairs))
    if np.mean(pairs > 0) < 0.85 or typical < max(0.1, chance, 1.5 * error):
        return Finding(OK, typical)
    text = (
        f"The columns are counts that rise together (a typical correlation is {typical:.2f}), as "
        "they do if rows were sampled at unequal depths"
    )
    cure = (
        Cure(family="copula", covariates=...) if sample.family != "copula" else Cure(covariates=...)
    )
    words = (
        f"pass the log of each row's depth (all its reads, or its exposure) with {cure}. "
        "The total of a few columns is no substitute"
    )
    return Finding(VIOLATED, typical, text, words, cure)
