"""A table as the model takes it: split into groups, screened, described and scaled."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data import design as designs
from pymc_ggm.data import messages, quality
from pymc_ggm.data.covariance import MIN_ROWS, Covariance, refuse_matrix, to_correlation
from pymc_ggm.data.describe import describe, occurring, refuse_few
from pymc_ggm.data.design import Clock, Design
from pymc_ggm.data.frames import Levels, Names, coded_nodes, codes, plain_label
from pymc_ggm.data.messages import Cure, argument, columns_named, counted, listed, shown, worded
from pymc_ggm.data.roles import Roles, TableOptions, amounts, split_roles
from pymc_ggm.data.times import find_clock, read_times

# Every sweep factors a square matrix with a row for each lag of each variable.
_MOST_LAGGED_COLUMNS = 4000
_FEWEST_RELATIVE = 4
# More labels than this are taken for a measurement, or for subjects.
_MOST_GROUPS = 50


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


Tables = dict[Hashable, Table]


def prepare(data: Any, **arguments: Any) -> Table:
    """Check, centre and scale rows of data or a `Covariance`, as the `TableOptions` say."""
    return prepare_groups(data, None, **arguments)[None]


def prepare_groups(data: Any, group: Any, **arguments: Any) -> Tables:
    """Give each group's table by its label; without groups, the one table under None.

    The arguments are those of `prepare`. `Tables` pass as they are.
    """
    if isinstance(data, dict) and {type(each) for each in data.values()} == {Table}:
        return data
    options = TableOptions(**arguments).checked()
    if isinstance(data, Table) and group is None:
        return {None: data}
    if isinstance(data, Covariance | Table):
        return {None: _from_covariance(data, options, group)}
    roles = split_roles(data, group=group, **options._asdict())
    nodes, levels = coded_nodes(roles.nodes)
    if group is None:
        return {None: _tabulate(roles._replace(nodes=nodes), levels, options, None)}
    return _by_group(roles._replace(nodes=nodes), levels, options)


def _from_covariance(covariance: Any, options: TableOptions, group: Any) -> Table:
    given = [name for name in options.stated() if name not in ("standardize", "missing", "factors")]
    if given := ["group"] * (group is not None) + given:
        got = worded("got a Covariance", "but --sample-size says that the file is a matrix")
        compare = worded("compare_networks", f"`{messages.PROGRAM} compare`")
        advice = f" Fit each matrix on its own, and pass the results to {compare}."
        raise ValueError(
            f"{argument(given[0])} needs rows of data, {got}.{advice * ('group' in given)}"
        )
    matrix, n, names = covariance.matrix, covariance.n, covariance.names
    correlation, p = to_correlation(matrix), len(names)
    quality.warn_of_relations(quality.relations(correlation, n), names)
    scatter = (n - 1) * (correlation if options.standardize else matrix)
    scale = np.sqrt(np.diag(matrix)) if options.standardize else np.ones(p)
    table = Table(names, n, scatter, np.zeros(p), scale, None, None, 0, options.standardize, None)
    return replace(table, design=Design.plain(0, options.factors)) if options.factors else table


def _by_group(roles: Roles, levels: dict[int, Levels], options: TableOptions) -> Tables:
    labels = occurring(roles.group.iloc[:, 0])
    if not 2 <= len(labels) <= _MOST_GROUPS:
        advice = f" If they name subjects, pass the column as {Cure(subject=...)}."
        raise ValueError(
            f"{argument('group')} must have 2 to {_MOST_GROUPS} labels, but has {len(labels)}: "
            f"{listed(labels)}.{advice * (len(labels) > 2)}"
        )
    group = codes(roles.group.iloc[:, 0], labels, "group", -1)
    is_empty, has_subjects = roles.nodes.isna().to_numpy().all(axis=1), roles.subject.shape[1] > 0
    _rows_with(roles.group, roles.nodes, options.missing)
    person = pd.factorize(roles.subject.iloc[:, 0])[0] if has_subjects else np.zeros_like(group)
    rows, clock = pd.DataFrame({"series": person, "group": group})[person >= 0], None
    are_pairs = has_subjects and not rows[rows["group"] >= 0].duplicated().any()
    if are_pairs and not (options.lags or options.varying):
        # A subject's own mean would use up its one row.
        options = options._replace(subject=None, time=None)
        roles = roles._replace(time=roles.time.iloc[:, :0], day=roles.day.iloc[:, :0])
    if roles.time.shape[1]:
        # A lag must be as long in one group as in another.
        times = read_times(roles.time).assign(series=person if has_subjects else group)
        clock = find_clock(times, roles.time.columns)
    elif options.lags:
        # An empty row marks a gap in the series of the row before it.
        group = pd.Series(group).mask((group < 0) & is_empty).ffill().fillna(-1).to_numpy(int)
        # Rows that are neighbours only once another group's are gone are not a lag apart.
        rows = rows.assign(group=group[person >= 0])
        starts = rows[(rows.groupby("series")["group"].diff() != 0) & (rows["group"] >= 0)]
        if (again := starts["group"][starts.duplicated()]).size:
            raise ValueError(
                f"With lags, the rows of group {shown(labels[again.iloc[0]])} must follow one "
                "another in each series, but other rows lie between them. Say when each row was "
                f"measured with {Cure(time=...)}."
            )
    tables = {}
    for code, label in enumerate(labels):
        own = Roles(*(columns[group == code] for columns in roles))
        with in_group(label):
            tables[label] = _tabulate(own, levels, options, clock)
    return tables


@contextmanager
def in_group(label: Hashable) -> Iterator[None]:
    """Name the group in the warnings and refusals of some work."""
    prefix = f"In group {shown(label)}: "
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from error
    for warning in caught:
        messages.warn_at_call(f"{prefix}{warning.message}", warning.category)


def _tabulate(roles: Roles, levels: dict, options: TableOptions, clock: Clock | None) -> Table:
    """Check and scale the rows of one network. Several networks share a `clock`.

    A subject that `roles` has and `options` lacks only says whose each row is.
    """
    nodes, covariates = roles.nodes, roles.covariates
    refuse_matrix(raw := nodes.to_numpy())
    _refuse_shape(len(raw), raw.shape[1], options)
    is_empty = np.isnan(raw).all(axis=1)
    if options.missing == "impute":
        # So few rows without a label can be a level of their own. More would leave a confounder in.
        kinds = zip(covariates.dtypes, covariates.isna().mean(), strict=True)
        covariates = covariates.loc[:, [own.kind in "iufMm" or gaps >= 0.01 for own, gaps in kinds]]
    beside = pd.concat([covariates, roles.subject, roles.time, roles.day], axis=1)
    kept = _rows_with(beside, nodes, options.missing)
    weights = amounts("weights", roles.weights, is_empty)
    exposure = amounts("exposure", roles.exposure, is_empty)
    if weights is not None:
        kept = _dropping(kept, weights == 0, "data has {} with a weight of 0")
    if options.family == "poisson":
        refuse_other_than_counts(nodes)
        if options.relative:
            exposure = np.maximum(totals := np.nansum(raw, axis=1), 1)
            found = "data has {} with no count above 0, and so no ratios"
            kept = _dropping(kept, (totals == 0) & ~is_empty, found)
    elif options.relative and _are_shares(nodes):
        options = options._replace(transform="log")
    # In a series an empty row marks a gap in time, and has no cells to impute.
    with_cells = kept & ~is_empty if options.lags and not is_empty.all() else kept.copy()
    kept[with_cells] = _rows_to_keep(nodes.isna()[with_cells], options.missing)
    design = describe(roles, options, is_empty | ~kept, clock) if options.about_rows() else None
    design = design and replace(design, weights=weights, exposure=exposure).at_rows(kept)
    table = _scaled(np.ascontiguousarray(raw[kept]), tuple(nodes), levels, options, design)
    if options.subject is None and roles.subject.shape[1]:
        table = replace(table, persons=tuple(map(plain_label, roles.subject.iloc[kept, 0])))
    if design is not None and weights is not None:
        refuse_few(design := _with_effective_weights(table, design), options)
    return table if design is None else _adjusted(table, design)


def _refuse_shape(n: int, p: int, options: TableOptions) -> None:
    if p < 2 or n < MIN_ROWS:
        found = f"data has {counted(n, 'row')} and {counted(p, 'column')} (shape {n, p})"
        least = "2 variables" if p < 2 else f"{MIN_ROWS} rows"
        raise ValueError(f"{found}, but a graph needs at least {least}.")
    if options.relative and p < _FEWEST_RELATIVE:
        raise ValueError(
            f"{Cure(relative=True)} needs at least {_FEWEST_RELATIVE} variables: the ratios of "
            "fewer look the same with and without edges."
        )
    if (lags := options.lags) * p > _MOST_LAGGED_COLUMNS:
        raise ValueError(
            f"{Cure(lags=lags)} on {p} variables gives each {lags * p:,} earlier values to depend "
            f"on, past the limit of {_MOST_LAGGED_COLUMNS:,}. Pass a few lags, and take a season "
            f"out with {Cure(covariates=...)}, such as the hour and the weekday as categories."
        )


def _first_cell(frame: pd.DataFrame, cells: np.ndarray) -> str:
    row, node = np.argwhere(cells)[0]
    found = f"{frame.iat[row, node]:.12g} in the row {shown(frame.index[row])}"
    return f"column {shown(frame.columns[node])} has {found} ({counted(cells.sum(), 'such cell')})"


def refuse_other_than_counts(frame: pd.DataFrame) -> None:
    """Name the first cell that is negative or not whole."""
    if (wrong := ((frame < 0) | (frame % 1 > 0)).to_numpy()).any():
        needs = f"{Cure(family='poisson')} needs counts, which are whole and not negative"
        raise ValueError(f"{needs}, but {_first_cell(frame, wrong)}.")


def _are_shares(nodes: pd.DataFrame) -> bool:
    """Say whether no cell is negative, and the complete rows have one sum but for rounding."""
    raw, complete = nodes.to_numpy(), nodes.dropna().to_numpy()
    if len(complete) < MIN_ROWS or (raw < 0).any():
        return False
    has_one_sum = complete.sum(axis=1).std() <= 0.1 * np.sqrt(complete.var(axis=0).sum())
    if has_one_sum and (raw == 0).any():
        raise ValueError(
            f"The rows are shares, whose logs {Cure(relative=True)} takes, but "
            f"{_first_cell(nodes, raw == 0)}. Fit the counts behind the shares with "
            f"{Cure(family='poisson', relative=True)}, or replace each 0 by a small share."
        )
    return bool(has_one_sum)


def _dropping(kept: np.ndarray, rows: np.ndarray, found: str) -> np.ndarray:
    """Take some rows from those that are kept, aloud. Their count replaces any {} in `found`."""
    if rows.any():
        found, n_left = found.replace("{}", counted(rows.sum(), "row")), (kept & ~rows).sum()
        if n_left < MIN_ROWS:
            left = f"{counted(n_left, 'usable row')}, but at least {MIN_ROWS} are needed"
            raise ValueError(f"{found}. That leaves {left}.")
        messages.warn_about_data(f"{found}. Those rows were dropped, which leaves {n_left}.")
    return kept & ~rows


def _rows_with(beside: pd.DataFrame, nodes: pd.DataFrame, missing: str) -> np.ndarray:
    """Give the rows that lack no value beside their nodes, if the user allows to drop the rest."""
    gaps = beside.isna().to_numpy(bool) & nodes.notna().to_numpy().any(axis=1, keepdims=True)
    unknown, lacking = gaps.any(axis=1), beside.loc[:, gaps.any(axis=0)]
    what = "value" if all(kind.kind in "fMm" for kind in lacking.dtypes) else "label"
    found = f"data has no {what} for {counted(unknown.sum(), 'row')} in "
    found += columns_named(dict.fromkeys(lacking))
    # `read_table` notes the words that it took for gaps.
    words = nodes.attrs.get("read_as_missing", {})
    for name in words.keys() & set(lacking):
        found += f". The file's {shown(words[name])} was read as missing; if it is a name, pass "
        found += f"{Cure(levels={name: [words[name]]})}{worded(' to read_table', '')}"
    if unknown.any() and missing not in ("drop", "impute_nodes"):
        raise ValueError(
            f"{found}. Covariates, subjects, groups and times are not imputed: fill them in, or "
            f"pass {Cure(missing='impute_nodes')} to drop just those rows."
        )
    return _dropping(np.ones(len(nodes), bool), unknown, found)


def _rows_to_keep(gaps: pd.DataFrame, missing: str) -> np.ndarray:
    incomplete, kept = gaps.any(axis=1).to_numpy(), np.ones(len(gaps), bool)
    if len(empty := gaps.columns[gaps.all()]):
        where = columns_named(empty)
        raise ValueError(
            f"data has only missing values (NaN) in {where}. Drop what was never seen."
        )
    found = (
        f"data has {counted(gaps.to_numpy().sum(), 'missing cell')} (NaN) in {incomplete.sum()} of "
        f"its {len(gaps)} rows, in {columns_named(gaps.columns[gaps.any()])}"
    )
    if missing == "drop" or not incomplete.any():
        return _dropping(kept, incomplete, found)
    drop = f"{Cure(missing='drop')} would drop their rows"
    if missing == "raise":
        raise ValueError(f"{found}. {Cure(missing='impute')} treats them as unknowns; {drop}.")
    if (n_usable := (~gaps.all(axis=1)).sum()) < MIN_ROWS:
        raise ValueError(
            f"{found}. That leaves {n_usable} rows with a value, of {MIN_ROWS} needed."
        )
    messages.warn_about_data(f"{found}. They are treated as unknowns, missing at random; {drop}.")
    return kept


def _roughly_normal(raw: np.ndarray, options: TableOptions, design: Design | None) -> np.ndarray:
    """Give the values that are centred and scaled. For latent cells they are only a start."""
    if options.family == "copula" or options.transform == "normal_scores":
        return designs.normal_scores(raw)
    are_counts = options.family == "poisson"
    values = np.log(raw + 0.5 * are_counts) if are_counts or options.transform == "log" else raw
    if design and design.exposure is not None:
        values = values - np.log(design.exposure)[:, None]
    if options.relative:
        frame = pd.DataFrame(values)
        values = values - (frame - frame.mean()).mean(axis=1).to_numpy()[:, None]
    return values


def _scaled(
    raw: np.ndarray, names: Names, levels: dict, options: TableOptions, design: Design | None
) -> Table:
    values = _roughly_normal(raw, options, design)
    gaps = np.isnan(values)
    n_seen = len(raw) - gaps.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = np.nansum(values, axis=0) / n_seen
        rows = values - mean
        rows[gaps] = 0
        scatter = rows.T @ rows
        spread = np.sqrt(np.diag(scatter) / np.maximum(n_seen - 1, 1))
    unseen = (options.family == "poisson") & ~(raw > 0).any(axis=0)
    _refuse_columns(unseen, names, "data has no count above 0 in {}. Drop what never occurs.")
    # The mean carries rounding error, so a constant column's spread is small rather than 0.
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    constant = high - low <= 4 * np.spacing(np.abs(high))
    _refuse_columns(constant, names, "data is constant in {}. Drop what never varies.")
    # Beyond these, sums of squares leave the range of a float.
    extreme = ~((spread > 1e-140) & (spread < 1e140))
    _refuse_columns(extreme, names, "data is too large or too small to square in {}. Rescale it.")
    quality.warn_of_columns(raw, names, options.relative)
    scale = spread if options.standardize else np.ones(len(names))
    rows /= scale
    rows[gaps] = np.nan
    if options.standardize:
        scatter = to_correlation(scatter) * np.sqrt(np.outer(n_seen - 1, n_seen - 1))
    if options.family == "copula":
        mean, scale = np.zeros(len(names)), np.ones(len(names))
    about = (int(np.count_nonzero(gaps)), options.standardize, options.transform, levels)
    return Table(names, len(raw), scatter, mean, scale, rows, raw, *about)


def _refuse_columns(is_wrong: np.ndarray, names: Names, message: str) -> None:
    if is_wrong.any():
        raise ValueError(message.format(columns_named(names[i] for i in np.flatnonzero(is_wrong))))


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


def _adjusted(table: Table, design: Design) -> Table:
    """Scale the columns by what the design leaves of them, which is what the prior is about."""
    assert table.rows is not None
    left = designs.rough_fit(table.rows, design).innovations
    shares = np.nansum(left**2, axis=0) / np.nansum(table.rows**2, axis=0)
    spent = "Nothing is left of {} without covariates, subjects' means and lags. Drop it."
    _refuse_columns(shares < 1e-20, table.names, spent)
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
