"""Warnings about data that can be fitted, but may not be what the user means to fit."""

import numpy as np

from pymc_ggm.data.covariance import rounding_steps
from pymc_ggm.data.frames import Names
from pymc_ggm.data.messages import Cure, columns_named, joined, listed, shown, warn_about_data

# The share of a column's variance below which the others count as determining it.
UNEXPLAINED = 1e-8

# The same where the rounding of the values accounts for all that is left.
_UNEXPLAINED_IF_ROUNDED = 0.01

# With fewer rows to spare, chance alone leaves some columns nearly determined.
_SPARE_ROWS, _SPARE_ROUNDED_ROWS = 3, 15
_MOST_TERMS = 8
_NEGLIGIBLE_WEIGHT = 1e-3

# The positions of columns that satisfy one linear equation.
Collinear = tuple[int, ...]


def relations(correlation: np.ndarray, n: int, noise: np.ndarray | None = None) -> list[Collinear]:
    """Sets of columns, each in increasing order, that satisfy one linear equation.

    `noise` is the share of each column's variance that comes from rounding.
    """
    if noise is None or n < len(correlation) + _SPARE_ROUNDED_ROWS:
        noise = np.zeros(len(correlation))
    if n >= len(correlation) + _SPARE_ROWS:
        return _all_relations(correlation, n, noise)
    return _short_relations(correlation, n)


def rounding_noise(rows: np.ndarray) -> np.ndarray:
    """The share of each column's variance that comes from rounding, in rows without gaps."""
    sample = rows[:: len(rows) // 500 + 1]
    return rounding_steps(sample) ** 2 / 12 / np.maximum(sample.var(axis=0), 1e-300)


def relations_despite_gaps(rows: np.ndarray, filled_correlation: np.ndarray) -> list[Collinear]:
    """`relations` where cells are missing: filling them in would hide every exact equation."""
    seen = ~np.isnan(rows)
    found: set[Collinear] = set()
    for column, partner in enumerate(_closest_columns(filled_correlation)):
        both = seen[:, column] & seen[:, partner]
        if abs(filled_correlation[column, partner]) > 0.5:
            found.update(_relations_among(rows[:, [column, partner]][both], [column, partner]))
    complete = np.flatnonzero(seen.all(axis=1))[: 10 * rows.shape[1] + 1000]
    found.update(_relations_among(rows[complete], list(range(rows.shape[1]))))
    return sorted(found)


def _relations_among(rows: np.ndarray, columns: list[int]) -> list[Collinear]:
    # A handful of rows, of discrete values above all, can agree by chance.
    if len(rows) < 10:
        return []
    varying = np.ptp(rows, axis=0) > 0
    if varying.sum() < 2:
        return []
    kept = np.array(columns)[varying]
    rows = rows[:, varying]
    found = relations(np.corrcoef(rows, rowvar=False), len(rows), rounding_noise(rows))
    return [tuple(sorted(kept[list(relation)].tolist())) for relation in found]


def _closest_columns(correlation: np.ndarray) -> np.ndarray:
    strength = np.abs(correlation)
    np.fill_diagonal(strength, 0)
    return strength.argmax(axis=1)


def _all_relations(correlation: np.ndarray, n: int, noise: np.ndarray) -> list[Collinear]:
    """Regress each column on the independent ones before it, by a growing Cholesky factor."""
    most = _UNEXPLAINED_IF_ROUNDED if noise.any() else UNEXPLAINED
    try:
        if np.diag(np.linalg.cholesky(correlation)).min() ** 2 > most:
            return []
    except np.linalg.LinAlgError:
        pass
    inverse_factor = np.zeros_like(correlation)
    basis: list[int] = []
    found = []
    for column in range(len(correlation)):
        size = len(basis)
        projection = inverse_factor[:size, :size] @ correlation[column, basis]
        weights = projection @ inverse_factor[:size, :size]
        unexplained = 1 - projection @ projection
        unbiased = unexplained * (n - 1) / (n - 1 - size)
        if unexplained <= UNEXPLAINED:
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
    for _ in range(min(_MOST_TERMS, (n - _SPARE_ROWS) // 2)):
        np.put_along_axis(leftover, np.column_stack([columns, terms]), 0, axis=1)
        # In a short sum some term explains a good share of what is left, so few columns go on.
        going = leftover.max(axis=1) ** 2 > unexplained / (4 * _MOST_TERMS)
        columns = columns[going]
        terms = np.column_stack([terms[going], leftover[going].argmax(axis=1)])
        target = correlation[columns[:, None], terms]
        gram = correlation[terms[:, :, None], terms[:, None, :]]
        weights = np.einsum("cij,cj->ci", np.linalg.pinv(gram, hermitian=True), target)
        unexplained = 1 - (weights * target).sum(axis=1)
        done = unexplained <= UNEXPLAINED
        found.update(map(_relation, columns[done], terms[done], weights[done]))
        columns, terms, weights, unexplained = (
            each[~done] for each in (columns, terms, weights, unexplained)
        )
        leftover = correlation[columns]
        for term, weight in zip(terms.T, weights.T, strict=True):
            leftover -= weight[:, None] * correlation[term]
        np.abs(leftover, out=leftover)
    return sorted(found)


def _relation(column: int, terms: np.ndarray, weights: np.ndarray) -> Collinear:
    return tuple(sorted([int(column), *terms[np.abs(weights) > _NEGLIGIBLE_WEIGHT].tolist()]))


# Shares are looked for in about this many rows, so that long tables cost no more than short ones.
_SCREENED_ROWS = 2000


def warn_of_collinearity(raw: np.ndarray, names: Names, correlation: np.ndarray | None) -> None:
    """Name the columns that determine one another, in the user's own values.

    `correlation` is that of `raw` with its gaps filled by the means, if it is at hand.
    """
    sample = raw[:: len(raw) // _SCREENED_ROWS + 1]
    everything = tuple(range(len(names)))
    if total := _shared_total(sample):
        return _warn_of_shares(everything, total, names)
    has_gaps = bool(np.isnan(raw).any())
    if correlation is None:
        correlation = _filled_correlation(raw)
    if has_gaps:
        found = relations_despite_gaps(raw, correlation)
    else:
        found = relations(correlation, len(raw), rounding_noise(raw))
    totals = {relation: _shared_total(sample[:, relation]) for relation in found}
    for relation, total in totals.items():
        if total:
            _warn_of_shares(relation, total, names)
    warn_of_relations([relation for relation in found if not totals[relation]], names)


def _filled_correlation(raw: np.ndarray) -> np.ndarray:
    centred = np.nan_to_num(raw - np.nanmean(raw, axis=0), copy=False)
    centred /= np.abs(centred).max(axis=0)
    return np.corrcoef(centred, rowvar=False)


def _shared_total(rows: np.ndarray) -> float | None:
    """The sum of every complete row, if three or more columns are parts of one whole."""
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < 5 or rows.shape[1] < 3 or (rows < 0).any() or np.isin(rows, [0, 1]).all():
        return None
    sums = rows.sum(axis=1)
    total = float(np.median(sums))
    # Unrelated columns would have a sum that varies by about this much.
    spread = np.sqrt(rows.var(axis=0).sum())
    slack = min(rounding_steps(rows).sum() / 2, spread / (4 if len(rows) >= 10 else 50))
    return total if np.abs(sums - total).max() <= slack + 1e-6 * spread else None


def _warn_of_shares(relation: Collinear, total: float, names: Names) -> None:
    warn_about_data(
        f"data has collinear columns: {listed(names[i] for i in relation)} are shares that sum to "
        f"{total:.4g} in every row. One rises only as the others fall, which makes false negative "
        "edges, and dropping one does not cure that. Fit log-ratios instead: the log of each share "
        "divided by a reference, a share whose absolute amount varies little, which is then left "
        "out. Centred log-ratios are collinear too."
    )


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


def warn_of_row_numbers(raw: np.ndarray, names: Names) -> None:
    """Name the columns that only count the rows."""
    if len(raw) < 10:
        return
    suspects = np.flatnonzero((np.diff(raw[:10], axis=0) == 1).all(axis=0))
    if counters := [names[i] for i in suspects if (np.diff(raw[:, i]) == 1).all()]:
        warn_about_data(
            f"data rises by 1 from each row to the next in {columns_named(counters)}, like a row "
            f"number. It is treated as a variable. If it counts occasions, pass "
            f"{Cure(time=counters[0])}; if it means nothing, drop it."
        )
