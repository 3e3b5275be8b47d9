"""Splitting a table by ``group=``, with each group prepared on its own."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.covariance import Covariance
from pymc_ggm.data.frames import to_pandas
from pymc_ggm.data.messages import counted, listed, shown, warn_about_data, warn_at_call
from pymc_ggm.data.roles import label_codes, named_columns, occurring, split_roles
from pymc_ggm.data.table import Table, prepare

Tables = dict[Hashable, Table]

# More labels than this are taken for a measurement, or for subjects.
MOST_GROUPS = 50


def prepare_groups(data: Any, group: Any, **options: Any) -> Tables:
    """Give each group's table by its label, as `prepare` gives one. `Tables` pass as they are."""
    if isinstance(data, dict) and {type(each) for each in data.values()} == {Table}:
        return data
    if isinstance(data, Covariance | Table):
        raise ValueError(
            "group needs rows of data, got a Covariance. Fit each matrix on its own, and pass the "
            "results to compare_networks."
        )
    frame = to_pandas(data)
    column, in_data = named_columns("group", group, frame)
    if column.shape[1] != 1:
        raise ValueError(
            f"group must be one column, got {listed(column.columns) or 'none'}. To cross several, "
            "combine their labels in one."
        )
    nodes, covariates, subject = split_roles(
        frame, options.get("covariates"), options.get("subject")
    )
    nodes = nodes.drop(columns=in_data, errors="ignore")
    labels = occurring(column.iloc[:, 0])
    if not 2 <= len(labels) <= MOST_GROUPS:
        raise ValueError(
            f"group must have 2 to {MOST_GROUPS} labels, but has {len(labels)}: {listed(labels)}."
            + " If they name subjects, pass the column as subject=." * (len(labels) > 2)
        )
    if set(in_data) & set(covariates.columns):
        raise ValueError(
            f"{shown(in_data[0])} is both the group and a covariate. Each group has its own means "
            "already, so leave it out of covariates."
        )
    codes = label_codes(column.iloc[:, 0], labels, "group")
    is_empty = nodes.isna().all(axis=1).to_numpy()
    _refuse_unlabelled((codes < 0) & ~is_empty, options.get("missing"))
    if options.get("lags"):
        # An empty row marks a gap in the series of the row before it.
        codes = pd.Series(codes).mask((codes < 0) & is_empty).ffill().fillna(-1).to_numpy(int)
        _refuse_broken_series(codes, subject, labels)

    tables = {}
    for code, label in enumerate(labels):
        own = codes == code
        roles: dict[str, Any] = {
            "covariates": covariates[own] if covariates.shape[1] else None,
            "subject": subject[own] if subject.shape[1] else None,
        }
        with in_group(label):
            tables[label] = prepare(nodes[own], **options | roles)
    return tables


def _refuse_unlabelled(is_unlabelled: np.ndarray, missing: str | None) -> None:
    if not is_unlabelled.any():
        return
    found = f"group has no label for {counted(is_unlabelled.sum(), 'row')} of data"
    if missing != "drop":
        raise ValueError(
            f"{found}. Groups are not imputed: fill them in, or pass missing='drop' to drop every "
            "incomplete row."
        )
    warn_about_data(f"{found}. Those rows were dropped.")


def _refuse_broken_series(codes: np.ndarray, subject: pd.DataFrame, labels: tuple) -> None:
    """Rows that are neighbours only once another group's are gone must not pass for a lag apart."""
    series = pd.factorize(subject.iloc[:, 0])[0] if subject.shape[1] else np.zeros(len(codes), int)
    steps = pd.DataFrame({"series": series, "group": codes})[series >= 0]
    starts = steps[(steps.groupby("series")["group"].diff() != 0) & (steps["group"] >= 0)]
    if (again := starts["group"][starts.duplicated()]).size:
        raise ValueError(
            f"With lags, the rows of group {shown(labels[again.iloc[0]])} must follow one another "
            "in each series, but other rows lie between them. Sort the rows by group, and put an "
            "empty row wherever time passes between two of them."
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
