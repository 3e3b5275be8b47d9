"""A table as the model takes it. It is read, split into roles, checked and scaled, in turn."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_ggm.data import quality
from pymc_ggm.data.covariance import Covariance
from pymc_ggm.data.design import (
    NUGGET,
    Clock,
    Design,
    Levels,
    damped,
    normal_scores,
    plain_label,
    rough_fit,
)
from pymc_ggm.data.frames import Coded, Names, coded_values
from pymc_ggm.data.messages import argument, columns_named, worded
from pymc_ggm.data.roles import Roles, TableOptions, split_roles
from pymc_ggm.data.screening import usable_rows

# Beyond these, sums of squares leave the range of a float.
_SMALLEST_SPREAD, _LARGEST_SPREAD = 1e-140, 1e140
_LEAST_RESIDUAL_SHARE = 1e-20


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
    persons : tuple or None
        Whose each row is, where a subject has one row in each group, so that groups can be compared
        as pairs.
    error_precisions : ndarray of shape (n, p, p), or None
        The precision of each row as a measurement of its true value, in modelled units.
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
    persons: tuple[Hashable, ...] | None = None
    error_precisions: np.ndarray | None = None

    @property
    def n_nodes(self) -> int:
        """The number of variables."""
        return len(self.names)

    @property
    def n_free(self) -> int:
        """The number of rows that `scatter` is worth."""
        return self.n if self.design is None else self.design.n_free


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
    categorical: Any = None,
    time: Any = None,
    varying: bool = False,
    factors: int = 0,
) -> Table:
    """Check, centre and scale rows of data or a `Covariance`. A `Table` is returned as it is."""
    about_rows = (family, covariates, lags, subject, categorical, time, varying, factors)
    options = TableOptions(standardize, missing, transform, *about_rows).checked()
    if isinstance(data, Table):
        return data
    if isinstance(data, Covariance):
        return _from_covariance(data, options)
    roles = split_roles(data, covariates, subject, categorical, time)
    return tabulate(coded_values(roles.nodes), roles, options)


def tabulate(
    nodes: Coded, roles: Roles, options: TableOptions, clock: Clock | None = None
) -> Table:
    """Check and scale the rows of one network. Several networks share a `clock`.

    A subject that `roles` has and `options` lacks only says whose each row is.
    """
    kept, design = usable_rows(nodes, roles, options, clock)
    raw = nodes.values if kept.all() else nodes.values[kept]
    is_copula = options.family == "copula"
    table = _scaled(nodes._replace(values=raw), options, is_copula or bool(options.transform))
    if is_copula:
        table = replace(table, mean=np.zeros(table.n_nodes), scale=np.ones(table.n_nodes))
    if options.subject is None and roles.subject.shape[1]:
        table = replace(table, persons=tuple(map(plain_label, roles.subject.iloc[kept, 0])))
    return table if design is None else _adjusted(table, design)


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


def _from_covariance(covariance: Covariance, options: TableOptions) -> Table:
    if given := ["transform"] * bool(options.transform) + options._replace(factors=0).about_rows():
        raise needs_rows(given[0])
    matrix, n, names = covariance.matrix, covariance.n, covariance.names
    standardize, design = options.standardize, None
    if options.factors:
        rows = np.arange(n)
        design = Design(rows, rows, np.zeros(n, int), np.zeros((n, 0)), factors=options.factors)
    correlation = _correlation(matrix)
    quality.warn_of_relations(quality.relations(correlation, n), names)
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
        design=design,
    )


def needs_rows(name: str, advice: str = "") -> ValueError:
    """Give the error for an argument that cannot be used with a `Covariance`."""
    got = worded("got a Covariance", "but --sample-size says that the file is a matrix")
    return ValueError(f"{argument(name)} needs rows of data, {got}. {advice}".strip())


def _scaled(nodes: Coded, options: TableOptions, as_scores: bool) -> Table:
    raw, names, standardize = nodes.values, nodes.names, options.standardize
    values = normal_scores(raw) if as_scores else raw
    has_gaps = bool(np.isnan(raw).any())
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
    quality.warn_of_collinearity(raw, names, None if as_scores else correlation)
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
        transform=options.transform,
        levels=nodes.levels,
    )


def _correlation(covariance: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    return correlation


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
