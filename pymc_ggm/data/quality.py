"""Warnings about columns that can be fitted, but determine one another or only count the rows."""

from contextlib import suppress

import numpy as np

from pymc_ggm.data.covariance import rounding_steps, to_correlation
from pymc_ggm.data.frames import Names
from pymc_ggm.data.messages import Cure, columns_named, joined, listed, shown, warn_about_data

# The share of a column's variance below which the others count as determining it.
_UNEXPLAINED = 1e-8
_MOST_TERMS = 8

# The positions of columns that satisfy one linear equation.
Collinear = tuple[int, ...]


def relations(correlation: np.ndarray, n: int, noise: np.ndarray | None = None) -> list[Collinear]:
    """Sets of columns, each in increasing order, that satisfy one linear equation.

    `noise` is the share of each column's variance that comes from rounding. With few rows to
    spare, chance alone leaves some columns nearly determined, so less is looked for.
    """
    if (spare := n - len(correlation)) < 15 or noise is None:
        noise = np.zeros(len(correlation))
    return _all_relations(correlation, n, noise) if spare >= 3 else _short_relations(correlation, n)


def _all_relations(correlation: np.ndarray, n: int, noise: np.ndarray) -> list[Collinear]:
    """Regress each column on the independent ones before it, by a growing Cholesky factor."""
    most = 0.01 if noise.any() else _UNEXPLAINED
    with suppress(np.linalg.LinAlgError):
        if np.diag(np.linalg.cholesky(correlation)).min() ** 2 > most:
            return []
    inverse_factor = np.zeros_like(correlation)
    basis: list[int] = []
    found = []
    for column in range(len(correlation)):
        size = len(basis)
        projection = inverse_factor[:size, :size] @ correlation[column, basis]
        weights = projection @ inverse_factor[:size, :size]
        unexplained = 1 - projection @ projection
        unbiased = unexplained * (n - 1) / (n - 1 - size)
        if unexplained <= _UNEXPLAINED:
            found.append(_relation(column, np.array(basis), weights))
        elif unbiased <= min(most, 2 * (noise[column] + weights**2 @ noise[basis])):
            errors = np.sqrt(unbiased / n * (inverse_factor[:size, :size] ** 2).sum(axis=0))
            found.append(_relation(column, np.array(basis), weights * (abs(weights) > 4 * errors)))
        else:
            inverse_factor[size, : size + 1] = np.append(-weights, 1) / np.sqrt(unexplained)
            basis.append(column)
    return [relation for relation in found if len(relation) > 1]


def _short_relations(correlation: np.ndarray, n: int) -> list[Collinear]:
    """Match every column greedily with a few others.

    With no more rows than columns, each column is a combination of some n others. Only an
    equation with far fewer terms says anything about the data.
    """
    columns = np.arange(len(correlation))
    terms = np.empty((len(columns), 0), dtype=int)
    unexplained = np.ones(len(columns))
    leftover = np.abs(correlation)
    found: set[Collinear] = set()
    for _ in range(min(_MOST_TERMS, (n - 3) // 2)):
        np.put_along_axis(leftover, np.column_stack([columns, terms]), 0, axis=1)
        # In a short sum some term explains a good share of what is left, so few columns go on.
        going = leftover.max(axis=1) ** 2 > unexplained / (4 * _MOST_TERMS)
        columns = columns[going]
        terms = np.column_stack([terms[going], leftover[going].argmax(axis=1)])
        target = correlation[columns[:, None], terms]
        gram = correlation[terms[:, :, None], terms[:, None, :]]
        weights = np.einsum("cij,cj->ci", np.linalg.pinv(gram, hermitian=True), target)
        unexplained = 1 - (weights * target).sum(axis=1)
        done = unexplained <= _UNEXPLAINED
        found.update(map(_relation, columns[done], terms[done], weights[done]))
        columns, terms = columns[~done], terms[~done]
        weights, unexplained = weights[~done], unexplained[~done]
        leftover = correlation[columns]
        for term, weight in zip(terms.T, weights.T, strict=True):
            leftover -= weight[:, None] * correlation[term]
        np.abs(leftover, out=leftover)
    return sorted(found)


def _relation(column: int, terms: np.ndarray, weights: np.ndarray) -> Collinear:
    return tuple(sorted([int(column), *terms[np.abs(weights) > 1e-3].tolist()]))


def collinear(raw: np.ndarray) -> list[Collinear]:
    """Find the columns that determine one another, in the user's own values.

    Filled cells would hide every equation, so gaps leave the complete rows and the closest pairs.
    """
    centred = np.where(gaps := np.isnan(raw), 0, raw - np.nanmean(raw, axis=0))
    centred /= np.abs(centred).max(axis=0)
    correlation = to_correlation(centred.T @ centred)
    if not gaps.any():
        return relations(correlation, len(raw), _rounding_noise(raw))
    strength = np.abs(correlation) - np.eye(p := len(correlation))
    pairs = [[i, j] for i, j in enumerate(strength.argmax(axis=1)) if strength[i, j] > 0.5]
    found: set[Collinear] = set()
    for columns in map(np.array, [*pairs, range(p)]):
        own = raw[np.ix_(~gaps[:, columns].any(axis=1), columns)][: 10 * p + 1000]
        # A handful of rows, of discrete values above all, can agree by chance.
        if len(own) >= 10 and (varying := np.ptp(own, axis=0) > 0).sum() > 1:
            among = (columns[varying][list(each)] for each in collinear(own[:, varying]))
            found.update(tuple(sorted(each.tolist())) for each in among)
    return sorted(found)


def _rounding_noise(rows: np.ndarray) -> np.ndarray:
    sample = rows[:: len(rows) // 500 + 1]
    return rounding_steps(sample) ** 2 / 12 / np.maximum(sample.var(axis=0), 1e-300)


def warn_of_columns(raw: np.ndarray, names: Names, are_relative: bool) -> None:
    """Name the columns that are `collinear`, or only count the rows."""
    # Where all columns have one sum, a check of rows says so.
    found = [] if are_relative or constant_sum(raw) else collinear(raw)
    shares = [own for own in found if constant_sum(raw[:, own]) and not (raw[:, own] < 0).any()]
    for own in shares:
        warn_about_data(
            f"data has collinear columns: {listed(names[i] for i in own)} are shares of one whole, "
            "which makes false negative edges even if one is dropped. Fit them alone, with "
            f"{Cure(relative=True)}, or as the logs of their ratios to a steady one."
        )
    warn_of_relations([own for own in found if own not in shares], names)
    counters = [names[i] for i in np.flatnonzero((np.diff(raw, axis=0) == 1).all(axis=0))]
    if counters and len(raw) >= 10:
        warn_about_data(
            f"data rises by 1 from each row to the next in {columns_named(counters)}, like a row "
            f"number. It is treated as a variable. If it counts occasions, pass "
            f"{Cure(time=counters[0])}; if it means nothing, drop it."
        )


def constant_sum(rows: np.ndarray) -> bool:
    """Whether three or more columns, which are not dummies, have one sum up to their rounding."""
    rows = rows[:: len(rows) // 2000 + 1]
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < 5 or rows.shape[1] < 3 or np.isin(rows, [0, 1]).all():
        return False
    # Unrelated columns would have a sum that varies by about this much.
    sums, spread = rows.sum(axis=1), np.sqrt(rows.var(axis=0).sum())
    slack = min(rounding_steps(rows).sum() / 2, spread / (4 if len(rows) >= 10 else 50))
    return bool(np.abs(sums - np.median(sums)).max() <= slack + 1e-5 * spread)


def warn_of_relations(found: list[Collinear], names: Names) -> None:
    """Name the columns that determine one another."""
    phrases = [
        f"column {shown(names[last])} duplicates {shown(names[others[0]])} (up to scale and shift)"
        if len(others) == 1
        else f"column {shown(names[last])} is a linear combination, such as a sum, of "
        f"{listed(names[other] for other in others)}"
        for *others, last in found
    ]
    if phrases:
        warn_about_data(
            f"data has collinear columns: {joined(phrases, '; ')}. Their edges will be certain, "
            "will mask others, and pull an estimated tau towards 0. Drop the redundant columns."
        )
