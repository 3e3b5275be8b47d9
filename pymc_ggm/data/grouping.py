"""Splitting a table by ``group=``, with each group prepared on its own."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.covariance import Covariance
from pymc_ggm.data.design import Levels
from pymc_ggm.data.frames import coded_values, to_pandas
from pymc_ggm.data.messages import PROGRAM, Cure, argument, listed, shown, warn_at_call, worded
from pymc_ggm.data.roles import Roles, label_codes, named_columns, occurring
from pymc_ggm.data.table import Table, TableOptions, needs_rows, prepare, rows_without, tabulate
from pymc_ggm.data.times import find_clock, read_times

Tables = dict[Hashable, Table]

# More labels than this are taken for a measurement, or for subjects.
_MOST_GROUPS = 50


def prepare_groups(data: Any, group: Any, **arguments: Any) -> Tables:
    """Give each group's table by its label; without groups, the one table under None.

    The arguments are those of `prepare`. `Tables` pass as they are.
    """
    if isinstance(data, dict) and {type(each) for each in data.values()} == {Table}:
        return data
    if group is None:
        return {None: prepare(data, **arguments)}
    if isinstance(data, Covariance | Table):
        compare = worded("compare_networks", f"`{PROGRAM} compare`")
        raise needs_rows("group", f"Fit each matrix on its own, and pass the results to {compare}.")
    options, frame = TableOptions(**arguments).checked(), to_pandas(data)
    column, in_data = named_columns("group", group, frame)
    roles = options.roles(frame)
    labels = _labels(column, set(in_data) & set(roles.covariates))
    nodes = coded_values(roles.nodes.drop(columns=in_data, errors="ignore"))
    codes = label_codes(column.iloc[:, 0], labels, "group")
    is_empty = np.isnan(nodes.values).all(axis=1)
    rows_without(column, is_empty, options.missing, frame.attrs)
    has_subjects = roles.subject.shape[1] > 0
    person = pd.factorize(roles.subject.iloc[:, 0])[0] if has_subjects else np.zeros_like(codes)
    rows = pd.DataFrame({"series": person, "group": codes})[person >= 0]
    are_pairs = has_subjects and not rows[rows["group"] >= 0].duplicated().any()
    if are_pairs and not (options.lags or options.varying):
        # A subject's own mean would use up its one row.
        options = options._replace(subject=None, time=None)
        roles = roles._replace(time=roles.time.iloc[:, :0], day=roles.day.iloc[:, :0])
    clock = None
    if roles.time.shape[1]:
        # A lag must be as long in one group as in another.
        series = person if has_subjects else codes
        clock = find_clock(read_times(roles.time), series, roles.time.columns)
    elif options.lags:
        # An empty row marks a gap in the series of the row before it.
        codes = pd.Series(codes).mask((codes < 0) & is_empty).ffill().fillna(-1).to_numpy(int)
        _refuse_broken_series(rows.assign(group=codes[person >= 0]), labels)

    tables = {}
    for code, label in enumerate(labels):
        own = nodes._replace(values=nodes.values[codes == code])
        with in_group(label):
            tables[label] = tabulate(own, Roles(*(r[codes == code] for r in roles)), options, clock)
    return tables


def _labels(column: pd.DataFrame, as_covariates: set[Hashable]) -> Levels:
    if column.shape[1] != 1:
        raise ValueError(
            f"{argument('group')} must be one column, got {listed(column) or 'none'}. To cross "
            "several, combine their labels in one."
        )
    labels = occurring(column.iloc[:, 0])
    if not 2 <= len(labels) <= _MOST_GROUPS:
        raise ValueError(
            f"{argument('group')} must have 2 to {_MOST_GROUPS} labels, but has {len(labels)}: "
            f"{listed(labels)}."
            + f" If they name subjects, pass the column as {Cure(subject=...)}."
            * (len(labels) > 2)
        )
    if as_covariates:
        raise ValueError(
            f"{listed(as_covariates)} is both the group and a covariate. Each group has its own "
            f"means already, so leave it out of {argument('covariates')}."
        )
    return labels


def _refuse_broken_series(steps: pd.DataFrame, labels: Levels) -> None:
    """Rows that are neighbours only once another group's are gone must not pass for a lag apart."""
    starts = steps[(steps.groupby("series")["group"].diff() != 0) & (steps["group"] >= 0)]
    if (again := starts["group"][starts.duplicated()]).size:
        raise ValueError(
            f"With lags, the rows of group {shown(labels[again.iloc[0]])} must follow one another "
            "in each series, but other rows lie between them. "
            f"Say when each row was measured with {Cure(time=...)}."
        )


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
        warn_at_call(f"{prefix}{warning.message}", warning.category)
