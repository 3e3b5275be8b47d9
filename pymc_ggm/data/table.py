"""From the user's data to the centred, scaled and checked form that the model reads."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.data import dependence, quality
from pymc_ggm.data.adjustment import damped, rough_fit
from pymc_ggm.data.arguments import choice, count
from pymc_ggm.data.covariance import MIN_ROWS, Covariance
from pymc_ggm.data.design import FAMILIES, NUGGET, Design
from pymc_ggm.data.frames import MAX_NODES, as_frame, coded_values, refuse_infinity
from pymc_ggm.data.levels import Levels
from pymc_ggm.data.matrices import refuse_matrix
from pymc_ggm.data.messages import columns_named, counted, warn_about_data
from pymc_ggm.data.roles import Roles, RowOptions, describe, split_roles
from pymc_ggm.data.scores import normal_scores

__all__ = ["MAX_NODES", "Covariance", "Table", "as_frame", "prepare"]

# Beyond these, sums of squares leave the range of a float.
_SMALLEST_SPREAD, _LARGEST_SPREAD = 1e-140, 1e140
_LEAST_RESIDUAL_SHARE = 1e-20

Names = tuple[Hashable, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """Checked data.

    Attributes
    ----------
    names : tuple
        The user's labels, all text or all integers.
    n : int
        The number of rows.
    scatter : ndarray of shape (p, p)
        ``rows.T @ rows``, with missing cells counted as 0. With a design it is the scatter of the
        residuals: exact for complete Gaussian rows without lags, and otherwise a rough one.
    mean, scale : ndarray of shape (p,)
        Such that ``rows * scale + mean`` is `raw`, or its normal scores under that transform
        (standardized, under the copula).
    rows, raw : ndarray of shape (n, p), or None for a `Covariance`
        The centred and scaled values, and the user's own; NaN where missing.
    n_missing : int
        The number of missing cells.
    standardized : bool
        Whether `scale` holds standard deviations (with a design, the residuals'), rather than ones.
    transform : {None, "normal_scores"}
        What was done to `raw` before centring.
    levels : dict
        For each column of categories, by position, its labels in order. `raw` holds their codes
        0, 1, ...; a declared category that never occurs keeps its code.
    design : Design or None
        The description of the rows, unless they are independent and Gaussian with one mean.
    """

    names: Names
    n: int
    scatter: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    rows: np.ndarray | None
    raw: np.ndarray | None
    n_missing: int
    standardized: bool
    transform: str | None
    levels: dict[int, Levels] = field(default_factory=dict)
    design: Design | None = None

    @property
    def n_nodes(self) -> int:
        """The number of variables."""
        return len(self.names)

    @property
    def n_free(self) -> int:
        """The number of rows that `scatter` is worth."""
        return self.n if self.design is None else self.design.n_free


class TableOptions(NamedTuple):
    """The user's arguments to `prepare`, as given."""

    standardize: bool
    missing: str
    transform: str | None
    family: str
    covariates: Any
    lags: int
    subject: Any


def prepare(
    data: Any,
    *,
    standardize: bool = True,
    missing: str = "impute",
    transform: str | None = None,
    family: str = "gaussian",
    covariates: Any = None,
    lags: int = 0,
    subject: Any = None,
) -> Table:
    """Check, centre and scale rows of data or a `Covariance`. A `Table` is returned as it is."""
    standardize = choice("standardize", standardize, [True, False])
    choice("missing", missing, ["impute", "drop", "raise"])
    choice("transform", transform, [None, "normal_scores"])
    lags = 0 if lags is None else count("lags", lags, minimum=0)
    options = RowOptions(choice("family", family, FAMILIES), covariates, lags, subject)
    if isinstance(data, Table):
        return data
    if isinstance(data, Covariance):
        if transform is not None:
            raise ValueError(f"transform={transform!r} needs rows of data, got a Covariance.")
        if given := options.given():
            raise ValueError(f"{given[0]} needs rows of data, got a Covariance.")
        return _from_covariance(data, standardize)
    if options.given():
        return _described(data, options, standardize, missing, transform)

    (raw, names, _), levels = coded_values(data)
    refuse_matrix(raw)
    _refuse_small(raw)
    is_complete = bool(np.isfinite(raw).all())
    if not is_complete:
        refuse_infinity(raw, names, "data")
        raw = raw[_rows_to_keep(raw, names, missing)]
    table = _from_rows(raw, names, standardize, transform, not is_complete and missing == "impute")
    return replace(table, levels=levels)


def _described(
    data: Any, options: RowOptions, standardize: bool, missing: str, transform: str | None
) -> Table:
    is_copula = options.family == "copula"
    if is_copula and (transform or not standardize):
        given = f"transform={transform!r}" if transform else "standardize=False"
        raise ValueError(f"{given} has no meaning with family='copula', which reads only ranks.")
    roles = split_roles(data, options.covariates, options.subject)
    (raw, names, _), levels = coded_values(roles.nodes)
    refuse_matrix(raw)
    _refuse_small(raw)
    refuse_infinity(raw, names, "data")
    is_empty = np.isnan(raw).all(axis=1)
    kept = ~_without_design(roles, is_empty, missing)
    # In a series an empty row marks a gap in time, and has no cells to impute.
    counted_rows = kept & ~is_empty if options.lags and not is_empty.all() else kept.copy()
    if np.isnan(raw[counted_rows]).any():
        kept[counted_rows] = _rows_to_keep(raw[counted_rows], names, missing)
    design = describe(roles, options, is_empty | ~kept).at_rows(kept)
    raw = raw[kept]
    scores = "normal_scores" if is_copula else transform
    table = _from_rows(raw, names, standardize, scores, bool(np.isnan(raw).any()))
    if is_copula:
        table = replace(table, mean=np.zeros(len(names)), scale=np.ones(len(names)))
    return _adjusted(replace(table, transform=transform, levels=levels), design)


def _without_design(roles: Roles, is_empty: np.ndarray, missing: str) -> np.ndarray:
    """Give the rows to drop for want of a covariate or a subject, if the user allows it."""
    unknown = roles.is_unknown() & ~is_empty
    if unknown.any():
        columns = [*roles.covariates.items(), *roles.subject.items()]
        found = (
            f"{counted(unknown.sum(), 'row')} of data lack a value in "
            f"{columns_named(name for name, column in columns if column[unknown].hasnans)}"
        )
        if missing != "drop":
            raise ValueError(
                f"{found}. Covariates and subjects are not imputed: fill them in, or pass "
                "missing='drop' to drop every incomplete row."
            )
        warn_about_data(f"{found}. Those rows were dropped.")
    return unknown


def _adjusted(table: Table, design: Design) -> Table:
    """Scale the columns by what the design leaves of them, which is what the prior is about."""
    assert table.rows is not None
    left = rough_fit(table.rows, design).innovations
    shares = np.nansum(left**2, axis=0) / np.nansum(table.rows**2, axis=0)
    if (spent := np.flatnonzero(shares < _LEAST_RESIDUAL_SHARE)).size:
        raise ValueError(
            f"Nothing is left of {columns_named(table.names[i] for i in spent)} once covariates, "
            "subjects' means and lags are taken out. What they determine cannot be a node: drop it."
        )
    if design.family == "student_t":
        left = damped(left)
    seen = np.count_nonzero(~np.isnan(left), axis=0) / design.is_innovation.sum()
    left = np.nan_to_num(left) / np.sqrt(seen)
    scatter = left.T @ left
    if design.family == "copula":
        scatter[np.diag_indices_from(scatter)] *= 1 + NUGGET
    spread = np.sqrt(scatter.diagonal() / (design.n_free - 1)) ** table.standardized
    return replace(
        table,
        scatter=scatter / np.outer(spread, spread),
        scale=table.scale * spread,
        rows=table.rows / spread,
        design=design,
    )


def _from_covariance(covariance: Covariance, standardize: bool) -> Table:
    matrix, n, names = covariance.matrix, covariance.n, covariance.names
    correlation = _correlation(matrix)
    quality.warn_of_relations(dependence.relations(correlation, n), names)
    return Table(
        names=names,
        n=n,
        scatter=(n - 1) * (correlation if standardize else matrix),
        mean=np.zeros(len(names)),
        scale=np.sqrt(np.diag(matrix)) if standardize else np.ones(len(names)),
        rows=None,
        raw=None,
        n_missing=0,
        standardized=standardize,
        transform=None,
    )


def _from_rows(
    raw: np.ndarray, names: Names, standardize: bool, transform: str | None, has_gaps: bool
) -> Table:
    values = raw if transform is None else normal_scores(raw)
    gaps = np.isnan(values) if has_gaps else np.zeros((0, len(names)), dtype=bool)
    n_seen = len(raw) - gaps.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = (np.nansum if has_gaps else np.sum)(values, axis=0) / n_seen
        rows = values - mean
        if has_gaps:
            rows[gaps] = 0
        scatter = rows.T @ rows
        spread = np.sqrt(np.diag(scatter) / np.maximum(n_seen - 1, 1))
    _refuse_flat(values, names, mean, spread)
    correlation = _correlation(scatter)
    if standardize:
        rows /= spread
        root = np.sqrt(n_seen - 1)
        scatter = correlation * np.outer(root, root) if has_gaps else correlation * (len(raw) - 1)

    if has_gaps:
        rows[gaps] = np.nan
    quality.warn_of_collinearity(raw, names, correlation if transform is None else None)
    quality.warn_of_row_numbers(raw, names)
    return Table(
        names=names,
        n=len(raw),
        scatter=scatter,
        mean=mean,
        scale=spread if standardize else np.ones(len(names)),
        rows=rows,
        raw=raw,
        n_missing=int(gaps.sum()),
        standardized=standardize,
        transform=transform,
    )


def _correlation(covariance: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    return correlation


def _refuse_small(raw: np.ndarray) -> None:
    n, p = raw.shape
    if p < 2:
        raise ValueError(
            f"data has {counted(p, 'column')} (shape {raw.shape}), but a graph needs at least 2 "
            "variables."
        )
    if n < MIN_ROWS:
        raise ValueError(
            f"data has {counted(n, 'row')} (shape {raw.shape}), but at least {MIN_ROWS} rows are "
            "needed."
        )


def _rows_to_keep(raw: np.ndarray, names: Names, missing: str) -> np.ndarray:
    gaps = np.isnan(raw)
    if (empty := np.flatnonzero(gaps.all(axis=0))).size:
        raise ValueError(
            f"data has only missing values (NaN) in {columns_named(names[i] for i in empty)}. "
            "Drop what was never observed."
        )
    incomplete = gaps.any(axis=1)
    found = (
        f"data has {counted(gaps.sum(), 'missing cell')} (NaN) in {incomplete.sum()} of its "
        f"{len(raw)} rows, in {columns_named(names[i] for i in np.flatnonzero(gaps.any(axis=0)))}"
    )
    if missing == "raise":
        raise ValueError(
            f"{found}. missing='impute' treats them as unknowns; missing='drop' drops their rows."
        )
    usable = ~incomplete if missing == "drop" else ~gaps.all(axis=1)
    if usable.sum() < MIN_ROWS:
        raise ValueError(
            f"{found}. With missing={missing!r} that leaves {counted(usable.sum(), 'usable row')}, "
            f"but at least {MIN_ROWS} rows are needed."
        )
    if missing == "drop":
        warn_about_data(f"{found}. Those rows were dropped, which leaves {usable.sum()}.")
        return usable
    warn_about_data(
        f"{found}. They are treated as unknowns, missing at random; missing='drop' would drop "
        "their rows."
    )
    return np.ones(len(raw), bool)


def _refuse_flat(values: np.ndarray, names: Names, mean: np.ndarray, spread: np.ndarray) -> None:
    # The mean carries rounding error, so a constant column's spread is small rather than 0.
    suspects = np.flatnonzero(~(spread > 1e-9 * np.abs(mean)))
    constant = [names[i] for i in suspects if _is_constant(values[:, i])]
    if constant:
        raise ValueError(
            f"data is constant in {columns_named(constant)}. A variable that never varies says "
            "nothing about the graph: drop it."
        )
    if (
        extreme := np.flatnonzero(~((spread > _SMALLEST_SPREAD) & (spread < _LARGEST_SPREAD)))
    ).size:
        raise ValueError(
            f"data is too large or too small to square in "
            f"{columns_named(names[i] for i in extreme)}. Rescale it."
        )


def _is_constant(column: np.ndarray) -> bool:
    low, high = float(np.nanmin(column)), float(np.nanmax(column))
    return bool(high - low <= 4 * np.spacing(abs(high)))
