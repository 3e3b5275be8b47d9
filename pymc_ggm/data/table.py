"""A table as the model takes it. It is split into roles, screened, described and scaled."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data import design as designs
from pymc_ggm.data import messages, occasions, quality
from pymc_ggm.data.covariance import MIN_ROWS, Covariance, refuse_matrix, to_correlation
from pymc_ggm.data.design import Clock, Design, Levels, plain_label
from pymc_ggm.data.frames import Coded, Names, coded_values
from pymc_ggm.data.messages import (
    Cure,
    argument,
    columns_named,
    counted,
    shown,
    warn_about_data,
    worded,
)
from pymc_ggm.data.roles import Roles, TableOptions, amounts, label_codes, occurring, with_terms
from pymc_ggm.data.times import timed

# Every sweep factors a square matrix with a row for each lag of each variable.
_MOST_LAGGED_COLUMNS = 4000
_FEWEST_RELATIVE = 4
_NAMED_ROLES = ("day", "weights", "exposure")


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
        (standardized, under the copula). Counts give rough log rates, and relative rows have
        lost a rough level.
    rows, raw : ndarray of shape (n, p), or None for a `Covariance`
        The centred and scaled values, and the user's own; NaN where missing.
    n_missing : int
        The number of missing cells.
    standardized : bool
        Whether `scale` holds standard deviations (with a design, the residuals'), rather than ones.
    transform : {None, "normal_scores", "log"}
        What was done to `raw` before centring. Logs are taken of relative rows that are shares.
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
        return self.design.n_free if self.design and len(self.design.depth) else self.n

    @property
    def n_answered(self) -> int:
        """The number of rows that are not empty."""
        if self.raw is not None:
            return int(np.count_nonzero(~np.isnan(self.raw).all(axis=1)))
        return self.n - (int(np.sum(self.design.depth < 0)) if self.design else 0)

    @property
    def n_imputed(self) -> int:
        """The number of missing cells in those rows."""
        return max(self.n_missing - self.n_nodes * (self.n - self.n_answered), 0)


def prepare(data: Any, **arguments: Any) -> Table:
    """Check, centre and scale rows of data or a `Covariance`, as the `TableOptions` say."""
    options = TableOptions(**arguments).checked()
    if isinstance(data, Table):
        return data
    if isinstance(data, Covariance):
        return _from_covariance(data, options)
    roles = options.roles(data)
    return tabulate(coded_values(roles.nodes), roles, options, None)


def needs_rows(name: str, advice: str = "") -> ValueError:
    """Give the error for an argument that cannot be used with a `Covariance`."""
    got = worded("got a Covariance", "but --sample-size says that the file is a matrix")
    return ValueError(f"{argument(name)} needs rows of data, {got}. {advice}".strip())


def _from_covariance(covariance: Covariance, options: TableOptions) -> Table:
    if given := ["transform"] * bool(options.transform) + options._replace(factors=0).about_rows():
        raise needs_rows(given[0])
    matrix, n, names = covariance.matrix, covariance.n, covariance.names
    correlation, p = to_correlation(matrix), len(names)
    quality.warn_of_relations(quality.relations(correlation, n), names)
    scatter = (n - 1) * (correlation if options.standardize else matrix)
    scale = np.sqrt(np.diag(matrix)) if options.standardize else np.ones(p)
    table = Table(names, n, scatter, np.zeros(p), scale, None, None, 0, options.standardize, None)
    return replace(table, design=Design.plain(0, options.factors)) if options.factors else table


def tabulate(nodes: Coded, roles: Roles, options: TableOptions, clock: Clock | None) -> Table:
    """Check and scale the rows of one network. Several networks share a `clock`.

    A subject that `roles` has and `options` lacks only says whose each row is.
    """
    refuse_matrix(raw := nodes.values)
    _refuse_shape(len(raw), len(nodes.names), options.lags)
    if options.relative and len(nodes.names) < _FEWEST_RELATIVE:
        raise ValueError(
            f"{Cure(relative=True)} needs at least {_FEWEST_RELATIVE} variables: the ratios of "
            "fewer look the same with and without edges."
        )
    gaps = np.isnan(raw)
    is_empty = gaps.all(axis=1)
    labels = pd.concat([roles.covariates, roles.subject, roles.time, roles.day], axis=1)
    kept = ~rows_without(labels, is_empty, options.missing, roles.nodes.attrs)
    weights = amounts("weights", roles.weights, is_empty)
    exposure = amounts("exposure", roles.exposure, is_empty)
    if weights is not None:
        kept &= ~_dropped(weights == 0, "a weight of 0")
    if options.family == "poisson":
        refuse_other_than_counts(raw, nodes.names, roles.nodes.index)
        if options.relative:
            exposure = np.maximum(totals := np.nansum(raw, axis=1), 1)
            kept &= ~_dropped((totals == 0) & ~is_empty, "no count above 0, and so no ratios")
    elif options.relative and _are_shares(raw, nodes.names, roles.nodes.index):
        options = options._replace(transform="log")
    # In a series an empty row marks a gap in time, and has no cells to impute.
    with_cells = kept & ~is_empty if options.lags and not is_empty.all() else kept.copy()
    if gaps.any(axis=1)[with_cells].any():
        kept[with_cells] = _rows_to_keep(gaps[with_cells], nodes.names, options.missing)
    design = _describe(roles, options, is_empty | ~kept, clock) if options.about_rows() else None
    if design is not None:
        design = replace(design, weights=weights, exposure=exposure).at_rows(kept)
    table = _scaled(nodes._replace(values=raw if kept.all() else raw[kept]), options, design)
    if options.subject is None and roles.subject.shape[1]:
        table = replace(table, persons=tuple(map(plain_label, roles.subject.iloc[kept, 0])))
    if design is not None and weights is not None:
        design = _with_effective_weights(table, design)
        _refuse_few(design, options)
    return table if design is None else _adjusted(table, design)


def _dropped(rows: np.ndarray, what: str) -> np.ndarray:
    if rows.any():
        found = f"data has {counted(rows.sum(), 'row')} with {what}"
        if (~rows).sum() < MIN_ROWS:
            raise ValueError(f"{found}, which leaves fewer than {MIN_ROWS}.")
        warn_about_data(f"{found}. Those rows were dropped.")
    return rows


def _first_cell(cells: np.ndarray, values: np.ndarray, names: Names, index: pd.Index) -> str:
    row, node = np.argwhere(cells)[0]
    place = (
        f"column {shown(names[node])} has {values[row, node]:.12g} in the row {shown(index[row])}"
    )
    return place + f" (the first of {cells.sum()} such cells)" * int(cells.sum() > 1)


def refuse_other_than_counts(values: np.ndarray, names: Names, index: pd.Index) -> None:
    """Name the first cell that is negative or not whole."""
    if (wrong := (values < 0) | (values % 1 > 0)).any():
        raise ValueError(
            f"{Cure(family='poisson')} needs counts, which are whole and not negative, but "
            f"{_first_cell(wrong, values, names, index)}."
        )


def _are_shares(raw: np.ndarray, names: Names, index: pd.Index) -> bool:
    """Say whether no cell is negative, and the complete rows have one sum but for rounding."""
    complete = raw[~np.isnan(raw).any(axis=1)]
    if len(complete) < MIN_ROWS or (raw < 0).any():
        return False
    if complete.sum(axis=1).std() > 0.1 * np.sqrt(complete.var(axis=0).sum()):
        return False
    if (raw == 0).any():
        raise ValueError(
            f"The rows are shares, whose logs {Cure(relative=True)} takes, but "
            f"{_first_cell(raw == 0, raw, names, index)}. Fit the counts behind the shares with "
            f"{Cure(family='poisson', relative=True)}, or replace each 0 by a small share."
        )
    return True


def _with_effective_weights(table: Table, design: Design) -> Design:
    """Scale survey weights so that they sum to the number of rows that they are worth.

    Kish's (1965) number is right for weights that are unrelated to the cells. Where heavy rows lie
    far out, the variance of a partial correlation grows further, by about the product of its two
    nodes' squared residuals as averaged by the squared weights. The worst pair sets the number.
    """
    assert table.rows is not None
    weights = design.row_weights * (design.depth >= 0)
    # Rounding makes the result the same, to the last bit, for weights of any scale.
    weights = (weights / weights.max()).astype(np.float32).astype(float)
    left = np.nan_to_num(designs.rough_fit(table.rows, replace(design, weights=weights)).deviations)
    scatter = left.T * weights @ left
    ridge = np.diag(scatter.diagonal() * table.n_nodes / table.n + 1e-300)
    squares = np.linalg.solve(scatter + ridge, left.T) ** 2
    kish = weights.sum() ** 2 / (weights @ weights)
    growth = np.average(squares, 1, weights**2) / np.average(squares, 1, weights)
    worth = round(kish / np.fmax(np.sort(growth)[-2:].prod(), 1))
    return replace(design, weights=weights * worth / weights.sum())


def _refuse_shape(n: int, p: int, lags: int) -> None:
    if p < 2 or n < MIN_ROWS:
        found = f"data has {counted(n, 'row')} and {counted(p, 'column')} (shape {n, p})"
        least = "2 variables" if p < 2 else f"{MIN_ROWS} rows"
        raise ValueError(f"{found}, but a graph needs at least {least}.")
    if lags * p > _MOST_LAGGED_COLUMNS:
        raise ValueError(
            f"{Cure(lags=lags)} on {p} variables gives each {lags * p:,} earlier values to depend "
            f"on, past the limit of {_MOST_LAGGED_COLUMNS:,}. Pass a few lags, and take a season "
            f"out with {Cure(covariates=...)}, such as the hour and the weekday as categories."
        )


def rows_without(
    beside: pd.DataFrame, is_empty: np.ndarray, missing: str, attrs: Mapping[Hashable, Any]
) -> np.ndarray:
    """Give the rows to drop for want of a value that is not a node's, if the user allows it.

    `attrs` are those of the data, where `read_table` notes the words that it took for gaps.
    """
    gaps = beside.isna().to_numpy(bool) & ~is_empty[:, None]
    unknown = gaps.any(axis=1)
    if unknown.any():
        lacking = beside.loc[:, gaps.any(axis=0)]
        what = "value" if all(kind.kind in "fMm" for kind in lacking.dtypes) else "label"
        found = f"data has no {what} for {counted(unknown.sum(), 'row')} in "
        found += columns_named(dict.fromkeys(lacking))
        words = attrs.get("read_as_missing", {})
        if words := {name: [words[name]] for name in lacking if name in words}:
            found += (
                f". The file's {messages.listed(word for (word,) in words.values())} was read as "
                f"missing; if it is a name, pass {Cure(levels=words)}{worded(' to read_table', '')}"
            )
        if missing not in ("drop", "impute_nodes"):
            raise ValueError(
                f"{found}. Covariates, subjects, groups and times are not imputed: fill them in, "
                f"or pass {Cure(missing='impute_nodes')} to drop just those rows."
            )
        warn_about_data(f"{found}. Those rows were dropped.")
    return unknown


def _rows_to_keep(gaps: np.ndarray, names: Names, missing: str) -> np.ndarray:
    if (empty := np.flatnonzero(gaps.all(axis=0))).size:
        raise ValueError(
            f"data has only missing values (NaN) in {columns_named(names[i] for i in empty)}. "
            "Drop what was never observed."
        )
    incomplete, drop = gaps.any(axis=1), Cure(missing="drop")
    found = (
        f"data has {counted(gaps.sum(), 'missing cell')} (NaN) in {incomplete.sum()} of its "
        f"{len(gaps)} rows, in {columns_named(names[i] for i in np.flatnonzero(gaps.any(axis=0)))}"
    )
    if missing == "raise":
        raise ValueError(
            f"{found}. {Cure(missing='impute')} treats them as unknowns; {drop} drops their rows."
        )
    usable = ~incomplete if missing == "drop" else ~gaps.all(axis=1)
    if usable.sum() < MIN_ROWS:
        raise ValueError(
            f"{found}. With {Cure(missing=missing)} that leaves "
            f"{counted(usable.sum(), 'usable row')}, but at least {MIN_ROWS} rows are needed."
        )
    if missing == "drop":
        warn_about_data(f"{found}. Those rows were dropped, which leaves {usable.sum()}.")
        return usable
    warn_about_data(
        f"{found}. They are treated as unknowns, missing at random; {drop} would drop their rows."
    )
    return np.ones(len(gaps), bool)


def _describe(
    roles: Roles, options: TableOptions, is_empty: np.ndarray, clock: Clock | None
) -> Design:
    """Give the design of a table to be fitted, without the rows that are empty."""
    subject = np.zeros(len(is_empty), int)
    if occasions.are_too_few_for_means(roles, options, is_empty):
        roles, clock = occasions.subject_as_time(roles, clock)
    has_subjects = options.subject is not None and roles.subject.shape[1] > 0
    if has_subjects:
        labels = occurring(roles.subject.iloc[:, 0])
        subject = label_codes(roles.subject.iloc[:, 0], labels, "subject")
    design = timed(roles.nodes.index, subject, is_empty, options.lags, False, roles.time, clock)
    stretch = np.cumsum(design.depth[design.order] == 0) - 1
    is_short = np.bincount(stretch)[stretch] < design.lags
    if is_short.any() and not is_short.all():
        warn_about_data(
            f"data has {counted(is_short.sum(), 'row')} in stretches of time shorter than "
            f"{Cure(lags=design.lags)}, which the model leaves out."
        )
    design.depth[design.order[is_short]] = -1
    model = {name: getattr(options, name) for name in ("family", "varying", "factors", "relative")}
    names = {name: list(map(plain_label, getattr(roles, name))) for name in _NAMED_ROLES}
    design = replace(design, order=design.order[~is_short], role_names=names, **model)
    design = replace(design, draws_width=design.lags > 0)
    if has_subjects:
        kept = np.unique(subject[design.order])
        design = replace(
            design,
            subject=np.where(design.depth < 0, 0, np.searchsorted(kept, subject)),
            subject_name=plain_label(roles.subject.columns[0]),
            subjects=tuple(labels[code] for code in kept),
        )
    _refuse_few(design, options)
    design = occasions.with_days(design, roles)
    course = occasions.shared_course(design, roles)
    design = with_terms(design, roles.covariates.infer_objects(), course)
    _refuse_few(design, options)
    return design


def _refuse_few(design: Design, options: TableOptions) -> None:
    if design.varying and len(design.subjects) < 3:
        raise ValueError(
            f"{Cure(varying=True)} learns how subjects differ from at least 3 of them, got "
            f"{len(design.subjects)}. Fit a network for each with {Cure(group=...)}."
        )
    if design.n_free < MIN_ROWS:
        given = " and ".join(map(argument, options.about_rows()))
        raise ValueError(
            f"data has too few rows for {given}: of its {len(design.depth)} rows, "
            f"{design.is_innovation.sum()} can be used, and {counted(design.n_means, 'mean')} and "
            f"{counted(len(design.terms), 'effect')} of covariates leave fewer than {MIN_ROWS} for "
            f"the graph.{_what_can_be_fitted(design)}"
        )


def _what_can_be_fitted(design: Design) -> str:
    """Advise a user whose subjects or stretches of time are too short."""
    longest = np.bincount(design.subject[design.depth >= 0]).max(initial=0)
    if design.subjects and longest == 1:
        return f" No subject has a second row, so leave {argument('subject')} out."
    if design.subjects and longest == 2 and design.lags:
        return (
            " With two waves, a lagged effect cannot be told from a subject's own mean. Name the "
            f"wave with {Cure(time=...)}, and the subjects share theirs."
            + f" Leave {argument('varying')} out."
            * design.varying
        )
    if design.weights is not None:
        return f" Its weights are so uneven that the rows are worth {design.weights.sum():.0f}."
    if design.lags and design.n_broken_pairs > design.n_lagged_pairs:
        return (
            f" Gaps in time part {design.n_broken_pairs} pairs of successive rows. No lag crosses "
            f"a change in any column of {argument('time')} but the last, so list the finest last."
        )
    return ""


def _roughly_normal(raw: np.ndarray, transform: str | None, design: Design | None) -> np.ndarray:
    """Give the values that are centred and scaled. For latent cells they are only a start."""
    family, values = design.family if design else "gaussian", raw
    if family == "copula" or transform == "normal_scores":
        return designs.normal_scores(raw)
    if transform == "log" or family == "poisson":
        values = np.log(raw + 0.5 * (family == "poisson"))
    if design and design.exposure is not None:
        values = values - np.log(design.exposure)[:, None]
    if design and design.relative:
        frame = pd.DataFrame(values)
        values = values - (frame - frame.mean()).mean(axis=1).to_numpy()[:, None]
    return values


def _scaled(nodes: Coded, options: TableOptions, design: Design | None) -> Table:
    raw, names, is_copula = nodes.values, nodes.names, options.family == "copula"
    if options.family == "poisson" and (unseen := np.flatnonzero(~(raw > 0).any(axis=0))).size:
        where = columns_named(names[i] for i in unseen)
        raise ValueError(f"data has no count above 0 in {where}. Drop what never occurs.")
    values = _roughly_normal(raw, options.transform, design)
    gaps = np.isnan(values)
    n_seen = len(raw) - (gaps.sum(axis=0) if gaps.any() else np.zeros(len(names), int))
    with np.errstate(all="ignore"):
        mean = (np.nansum if gaps.any() else np.sum)(values, axis=0) / n_seen
        rows = values - mean
        rows[gaps] = 0
        scatter = rows.T @ rows
        spread = np.sqrt(np.diag(scatter) / np.maximum(n_seen - 1, 1))
    _refuse_flat(values, names, mean, spread)
    correlation, scale = to_correlation(scatter), np.ones(len(names))
    if options.standardize:
        rows /= spread
        scatter, scale = correlation * np.sqrt(np.outer(n_seen - 1, n_seen - 1)), spread
    rows[gaps] = np.nan
    if not options.relative:
        quality.warn_of_collinearity(raw, names, correlation if values is raw else None)
    quality.warn_of_row_numbers(raw, names)
    if is_copula:
        mean, scale = np.zeros(len(names)), np.ones(len(names))
    about = (int(np.count_nonzero(gaps)), options.standardize, options.transform, nodes.levels)
    return Table(names, len(raw), scatter, mean, scale, rows, raw, *about)


def _refuse_flat(values: np.ndarray, names: Names, mean: np.ndarray, spread: np.ndarray) -> None:
    # The mean carries rounding error, so a constant column's spread is small rather than 0.
    suspects = np.flatnonzero(~(spread > 1e-9 * np.abs(mean)))
    low, high = np.fmin.reduce(values[:, suspects]), np.fmax.reduce(values[:, suspects])
    if (constant := suspects[high - low <= 4 * np.spacing(np.abs(high))]).size:
        raise ValueError(
            f"data is constant in {columns_named(names[i] for i in constant)}. A variable that "
            "never varies says nothing about the graph: drop it."
        )
    # Beyond these, sums of squares leave the range of a float.
    if extreme := [names[i] for i in np.flatnonzero(~((spread > 1e-140) & (spread < 1e140)))]:
        where = columns_named(extreme)
        raise ValueError(f"data is too large or too small to square in {where}. Rescale it.")


def _adjusted(table: Table, design: Design) -> Table:
    """Scale the columns by what the design leaves of them, which is what the prior is about."""
    assert table.rows is not None
    left = designs.rough_fit(table.rows, design).innovations
    shares = np.nansum(left**2, axis=0) / np.nansum(table.rows**2, axis=0)
    if (spent := np.flatnonzero(shares < 1e-20)).size:
        raise ValueError(
            f"Nothing is left of {columns_named(table.names[i] for i in spent)} once covariates, "
            "subjects' means and lags are taken out. What they determine cannot be a node: drop it."
        )
    if design.family == "student_t":
        left = designs.damped(left)
    weights = design.row_weights * design.is_innovation
    seen = weights @ ~np.isnan(left) / weights.sum()
    left = np.nan_to_num(left) * np.sqrt(weights[:, None]) / np.sqrt(seen)
    scatter = left.T @ left
    if design.relative:
        # Put back the variance that independent columns lose with their row's average.
        variance = np.mean(scatter.diagonal() * table.scale**2) / (table.n_nodes - 1)
        scatter += variance / np.outer(table.scale, table.scale)
    if design.family == "copula":
        scatter[np.diag_indices_from(scatter)] *= 1 + designs.NUGGET
    spread = np.sqrt(scatter.diagonal() / (design.n_free - 1)) ** table.standardized
    scatter, scale = scatter / np.outer(spread, spread), table.scale * spread
    return replace(table, scatter=scatter, scale=scale, rows=table.rows / spread, design=design)
