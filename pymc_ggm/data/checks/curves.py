"""Relations that the model takes for straight lines: with a covariate, and between two nodes."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pymc_ggm.data.checks.finding import (
    ALARM_RATE,
    NOT_TESTED,
    OK,
    VIOLATED,
    Finding,
    adds_false_edges,
    some_columns,
    upper_quantile,
)
from pymc_ggm.data.checks.order import columns_moved, moves_edges
from pymc_ggm.data.checks.sample import Sample, standardized
from pymc_ggm.data.design import normal_scores
from pymc_ggm.data.messages import Cure, joined, listed, shown

_MOST_COVARIATES, _MOST_LEVELS, _ROWS_A_LEVEL = 20, 200, 4
_MOST_ROWS, _MOST_CELLS, _MOST_PAIRS = 4000, 400_000, 30
# The share of a column's variance, beside the straight line's, from which a curve matters.
_LEAST_SHARE = 0.05


def covariate_shapes(sample: Sample) -> tuple[Finding, Sample]:
    """Fit a level for each value of a numeric covariate, or a cubic. Give the sample without it."""
    design = sample.table.design
    numeric = [
        place for place, term in enumerate(design.terms if design else ()) if term[1] is None
    ]
    if design is None or not numeric:
        return Finding(NOT_TESTED), sample
    coded: list[Hashable] = []
    bent: list[Hashable] = []
    columns, worst = set(), 0.0
    for place in numeric[:_MOST_COVARIATES]:
        covariate, values = sample.covariates[:, place], sample.standardized
        levels, codes, counts = np.unique(covariate, return_inverse=True, return_counts=True)
        is_coded = len(levels) <= min(_MOST_LEVELS, len(codes) / _ROWS_A_LEVEL)
        # The test of trends covers a covariate that only rises along the rows.
        if len(levels) < 3 or (not is_coded and (np.diff(covariate) >= 0).all()):
            continue
        if is_coded:
            seen = ~np.isnan(sample.residuals)
            means = [
                np.bincount(codes, column) / np.maximum(np.bincount(codes, known), 1)
                for column, known in zip(values.T, seen.T, strict=True)
            ]
            fitted, n_terms = np.array(means).T[codes] * seen, len(counts) - 1
        else:
            basis = np.linalg.qr(np.vander(standardized(covariate[:, None])[:, 0], 4))[0]
            fitted, n_terms = basis @ (basis.T @ values) * ~np.isnan(sample.residuals), 3
        rest = values - fitted
        share = 1 - (rest**2).sum(axis=0) / np.maximum((values**2).sum(axis=0), 1e-300)
        if sample.family == "copula" and not is_coded:
            # Ties bend the normal scores, but not the latent values that the copula regresses.
            share[[_has_ties(column) for column in sample.raw[:_MOST_ROWS].T]] = 0
        moved = columns_moved(sample, share, n_terms, rest)
        worst = max(worst, share.max())
        shifts = np.sqrt(sample.table.n_free * np.triu(np.outer(share[moved], share[moved]), 1))
        if adds_false_edges(shifts) and moves_edges(sample, values, rest):
            (coded if is_coded else bent).append(design.terms[place].covariate)
            columns.update(moved.tolist())
            rest[np.isnan(sample.residuals)] = np.nan
            sample = replace(sample, residuals=rest, variances=np.zeros(len(share)))
    if not columns:
        return Finding(OK, worst), sample
    text = (
        f"The effects of {listed(coded + bent)} are taken for straight lines, which misses up to "
        f"{worst:.0%} of the variance in {some_columns(sample.names(np.array(sorted(columns))))}"
    )
    cure = Cure(categorical=coded) if coded else Cure()
    words = [f"pass {cure}"] * bool(coded) + [
        f"add the square and the cube of {listed(bent)} to {Cure(covariates=...)}, or if they are "
        "there, ten or more bins of it as categories"
    ] * bool(bent)
    return Finding(VIOLATED, worst, text, " and ".join(words), cure), sample


def curved_dependence(sample: Sample, inflation: float) -> Finding:
    """Look for a column that rises, or falls, towards both ends of another.

    No transform of single columns straightens that, so suspects are judged by their ranks.
    """
    most = min(_MOST_ROWS, max(_MOST_CELLS // len(sample.columns), 400))
    rows = slice(None, None, len(sample.raw) // most + 1)
    values, p = sample.standardized[rows].clip(-3, 3).astype(np.float32), len(sample.columns)
    values -= values.mean(axis=0)
    bends = standardized(np.abs(values)).astype(np.float32)
    # A skewed column's distance from its mean is largely the column itself.
    values /= np.maximum(values.std(axis=0), 1e-9)
    bends -= values * (bends * values).mean(axis=0)
    scores = np.abs(bends.T @ values) / np.sqrt(len(values))
    np.fill_diagonal(scores, 0)
    limit = upper_quantile(ALARM_RATE / p / (p - 1) / 2) * np.sqrt(inflation)
    suspects = np.flatnonzero(scores > max(0.8 * limit, 0.7 * np.sqrt(_LEAST_SHARE * len(values))))
    found = {}
    for pair in suspects[np.argsort(-scores.flat[suspects])[:_MOST_PAIRS]]:
        share, z = _bend(sample.residuals[rows][:, divmod(pair, p)])
        if share > _LEAST_SHARE and z > limit:
            found[divmod(pair, p)] = share
    if not found:
        return Finding(OK, 0)
    pairs = [sample.names(np.array(pair)) for pair in sorted(found, key=lambda pair: -found[pair])]
    text = "The dependence is curved, like a U or an arch, of " + joined(
        f"{shown(effect)} on {shown(cause)}" for cause, effect in pairs[:3]
    )
    words = (
        "the graph misses such an edge and may gain false ones, and we have no model for it. For "
        f"the network of the other columns, pass {shown(pairs[0][0])} and its square as "
        f"{Cure(covariates=...)}"
    )
    return Finding(VIOLATED, max(found.values()), text, words)


def _has_ties(column: np.ndarray) -> bool:
    return len(np.unique(column, equal_nan=False)) < 0.9 * len(column)


def _turns_back(cause: np.ndarray, effect: np.ndarray) -> bool:
    """Whether the effect's mean in the middle of the cause lies clearly beyond both others."""
    thirds = np.digitize(cause, [-0.6, 0.6])
    if (sizes := np.bincount(thirds, minlength=3)).min() < 3:
        return False
    steps = np.diff(np.bincount(thirds, effect) / sizes) / np.sqrt(1 / sizes[1:] + 1 / sizes[:-1])
    return bool(steps.prod() < 0 and np.abs(steps).min() > 2)


def _bend(pair: np.ndarray) -> tuple[float, float]:
    """The share of the second column that a V in the first explains, and its robust z."""
    pair = pair[~np.isnan(pair).any(axis=1)]
    if len(pair) < 10:
        return 0, 0
    cause, effect = standardized(normal_scores(pair)).T
    # Ties at the end of a scale bend a straight line, but never make it turn back.
    if any(map(_has_ties, pair.T)) and not _turns_back(cause, effect):
        return 0, 0
    both = standardized(np.column_stack([np.abs(cause), effect]))
    both -= np.outer(cause, cause @ both / len(cause))
    products, sizes = both.prod(axis=1), (both**2).sum(axis=0)
    if sizes.min() < 1e-6 * len(pair):
        return 0, 0
    return products.sum() ** 2 / sizes.prod(), abs(products.sum()) / np.linalg.norm(products)
