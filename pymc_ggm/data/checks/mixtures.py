"""Checks of rows that are no sample of one population: piles, clusters and a cut total."""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_ggm.data.checks.columns import LONGEST_SCALE, blanking
from pymc_ggm.data.checks.finding import (
    NOT_ASSUMED,
    NOT_TESTED,
    OK,
    VIOLATED,
    Finding,
    alarm_z,
    some_columns,
)
from pymc_ggm.data.checks.sample import Sample, correlation, standardized
from pymc_ggm.data.design import normal_scores
from pymc_ggm.data.messages import Cure, counted, listed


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
    text = f"Up to {share:.0%} of the cells in {some_columns(sample.names[is_piled])} are a pile "
    text += "at one value, as when gaps are filled with 0 or a median"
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
