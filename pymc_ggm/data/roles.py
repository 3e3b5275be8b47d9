"""Telling a table's covariates and subjects from its nodes, and reading them as a `Design`."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ggm.data.covariance import MIN_ROWS
from pymc_ggm.data.design import Design, Term, plain_label
from pymc_ggm.data.frames import checked_names, refuse_infinity, to_pandas
from pymc_ggm.data.levels import Levels, find_levels
from pymc_ggm.data.messages import columns_named, counted, listed, shown, warn_about_data
from pymc_ggm.data.stretches import stretch_lengths, stretches

# What is left of a term's norm, as a share, when the terms before it account for it.
_COLLINEAR = 1e-7


@dataclass(frozen=True, eq=False)
class RowOptions:
    """The user's arguments about rows."""

    family: str = "gaussian"
    covariates: Any = None
    lags: int = 0
    subject: Any = None

    def given(self) -> list[str]:
        """Name the arguments that differ from their defaults."""
        is_given = {
            "family": self.family != "gaussian",
            "covariates": self.covariates is not None,
            "lags": self.lags != 0,
            "subject": self.subject is not None,
        }
        return [name for name in is_given if is_given[name]]


class Roles(NamedTuple):
    """A table's columns by role, with one index."""

    nodes: pd.DataFrame
    covariates: pd.DataFrame
    subject: pd.DataFrame

    def is_unknown(self) -> np.ndarray:
        """Which rows lack a covariate or their subject."""
        return np.hstack([self.covariates.isna(), self.subject.isna()]).any(axis=1)


def split_roles(data: Any, covariates: Any, subject: Any) -> Roles:
    """Take the covariates and the subject out of the data, or line their own tables up with it."""
    frame = to_pandas(data)
    covariates, in_data = named_columns("covariates", covariates, frame)
    subject, also_in_data = named_columns("subject", subject, frame)
    if subject.shape[1] > 1:
        raise ValueError(f"subject must be one column, got {listed(subject.columns)}.")
    if both := [name for name in in_data if name in also_in_data]:
        raise ValueError(f"{shown(both[0])} is both the subject and a covariate. Choose one role.")
    return Roles(frame.drop(columns=in_data + also_in_data), covariates, subject)


def named_columns(
    name: str, given: Any, frame: pd.DataFrame
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Give the columns that an argument stands for, and the labels of those in ``frame``."""
    if given is None:
        return frame.iloc[:, :0], []
    labels = [given] if np.isscalar(given) else given
    is_list = isinstance(labels, list | tuple | set | pd.Index) and all(map(np.isscalar, labels))
    if not is_list or (len(labels) == len(frame) and not _are_names(list(labels), frame)):
        own = _own_table(name, given, frame)
        shared = [label for label in own if isinstance(label, str) and label in frame.columns]
        return own, [label for label in shared if frame[label].equals(own[label])]
    labels = list(dict.fromkeys(labels))
    if absent := [label for label in labels if label not in [*frame.columns, *frame.index.names]]:
        raise ValueError(
            f"{name} names the {columns_named(absent)}, which data does not have. Its columns "
            f"are {listed(frame.columns)}."
        )
    in_data = [label for label in labels if label in frame.columns]
    checked_names((label for label in frame.columns if label in in_data), "data")
    found = {
        label: (frame[label] if label in in_data else frame.index.get_level_values(label)).array
        for label in labels
    }
    return pd.DataFrame(found, frame.index), in_data


def _are_names(labels: list[Hashable], frame: pd.DataFrame) -> bool:
    return len(set(labels)) == len(labels) and set(labels) < set(frame.columns)


def _own_table(name: str, given: Any, frame: pd.DataFrame) -> pd.DataFrame:
    is_vector = not hasattr(given, "keys") and np.ndim(given) == 1
    is_labelled = isinstance(given, pd.Series | pd.DataFrame)
    if is_vector or isinstance(given, pd.Series):
        column = pd.Series(given)
        own = column.to_frame(name.removesuffix("s") if column.name is None else column.name)
    else:
        own = to_pandas(given, name)
    if len(own) != len(frame):
        raise ValueError(f"{name} has {counted(len(own), 'row')}, but data has {len(frame)}.")
    if is_labelled and not own.index.equals(frame.index):
        if own.index.is_unique and frame.index.is_unique and own.index.isin(frame.index).all():
            own = own.reindex(frame.index)
        elif not any(each.index.equals(pd.RangeIndex(len(own))) for each in (own, frame)):
            raise ValueError(
                f"{name} and data label their rows differently. Give them one index, or pass "
                f"{name} as an array to match them by position."
            )
    # A bare number would pass for the label of a node.
    stem, labels = name.removesuffix("s"), checked_names(own.columns, name)
    texts = [label if isinstance(label, str) else f"{stem}_{label}" for label in labels]
    return own.set_axis(frame.index).set_axis(texts, axis=1)


def coded_terms(
    covariates: pd.DataFrame,
) -> tuple[tuple[Term, ...], dict[Hashable, Levels], np.ndarray]:
    """Give the covariates' terms, the levels of the categorical ones, and the terms' values."""
    categories: dict[Hashable, Levels] = {}
    terms = []
    for name, column in covariates.items():
        if column.dtype.kind in "iufMm":
            terms.append(Term(name))
            continue
        categories[name] = levels = occurring(column)
        if len(levels) > len(column) / 2 and not find_levels(column):
            raise ValueError(
                f"The covariate {shown(name)} has {len(levels)} different labels "
                f"({listed(levels)}) in {len(column)} rows. If they are numbers or dates, convert "
                "them; if they name subjects, pass the column as subject=."
            )
        terms += [Term(name, level) for level in levels[1:]]
    return tuple(terms), categories, term_values(covariates, tuple(terms), categories)


def term_values(
    covariates: pd.DataFrame, terms: tuple[Term, ...], categories: dict[Hashable, Levels]
) -> np.ndarray:
    """Give the (row, term) values of covariates, and refuse a level that is not known."""
    codes = {}
    for name in categories.keys() & {term.covariate for term in terms}:
        codes[name] = label_codes(covariates[name], categories[name], f"The covariate {name!r}")
    values = np.empty((len(covariates), len(terms)))
    for position, (name, level) in enumerate(terms):
        if level is None:
            values[:, position] = _numbers(covariates[name])
        else:
            values[:, position] = codes[name] == categories[name].index(level)
    refuse_infinity(values, tuple(term.name for term in terms), "covariates")
    return values


def label_codes(column: pd.Series, labels: Levels, what: str) -> np.ndarray:
    """Give each cell's position among ``labels``, or -1 if it is missing."""
    positions, values = pd.factorize(column)
    known = {label: code for code, label in enumerate(labels)}
    if strangers := [value for value in values if plain_label(value) not in known]:
        raise ValueError(f"{what} has {listed(strangers)}, but the fit saw only {listed(labels)}.")
    return np.array([*(known[plain_label(value)] for value in values), -1])[positions]


def _numbers(column: pd.Series) -> np.ndarray:
    """Dates and durations count in days."""
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    return column.to_numpy(float, na_value=np.nan)


def occurring(column: pd.Series) -> Levels:
    """Give the labels that occur, in their own order if they have one."""
    seen = column.dropna().unique().tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        seen = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        seen.sort(key=lambda label: (isinstance(label, str), label))
    return tuple(dict.fromkeys(map(plain_label, seen)))


def describe(roles: Roles, options: RowOptions, is_empty: np.ndarray) -> Design:
    """Give the design of a table to be fitted, without the rows that are empty."""
    subject = np.zeros(len(is_empty), int)
    if roles.subject.shape[1]:
        labels = occurring(roles.subject.iloc[:, 0])
        subject = label_codes(roles.subject.iloc[:, 0], labels, "subject")
    design = timed(roles.nodes.index, subject, is_empty, options.lags)
    design = _without_short_stretches(replace(design, family=options.family))
    if roles.subject.shape[1]:
        kept = np.unique(subject[design.order])
        design = replace(
            design,
            subject=np.where(design.depth < 0, 0, np.searchsorted(kept, subject)),
            subject_name=plain_label(roles.subject.columns[0]),
            subjects=tuple(labels[code] for code in kept),
        )
    _refuse_few(design, options)
    design = _with_terms(design, roles.covariates.infer_objects())
    _refuse_few(design, options)
    return design


def timed(
    index: pd.Index, subject: np.ndarray, is_empty: np.ndarray, lags: int, forecasts: bool = False
) -> Design:
    """Give a design that has no covariates yet. Without lags, the index means nothing."""
    index = index if lags else pd.RangeIndex(len(index))
    order, depth = stretches(index, subject, is_empty, forecasts)
    return Design(order, depth, subject, np.zeros((len(index), 0)), lags=lags)


def _without_short_stretches(design: Design) -> Design:
    order, depth = design.order, design.depth.copy()
    is_short = stretch_lengths(depth[order]) < design.lags
    if is_short.any() and not is_short.all():
        warn_about_data(
            f"data has {counted(is_short.sum(), 'row')} in stretches of time shorter than "
            f"lags={design.lags}, which the model leaves out."
        )
    depth[order[is_short]] = -1
    return replace(design, order=order[~is_short], depth=depth)


def _refuse_few(design: Design, options: RowOptions) -> None:
    if design.n_free < MIN_ROWS:
        raise ValueError(
            f"data has too few rows for {' and '.join(options.given())}: of its "
            f"{len(design.depth)} rows, {design.is_innovation.sum()} can be used, and "
            f"{counted(design.n_means, 'mean')} and {counted(len(design.terms), 'effect')} of "
            f"covariates leave fewer than {MIN_ROWS} for the graph."
        )


def _with_terms(design: Design, covariates: pd.DataFrame) -> Design:
    """Code the covariates, and leave out the terms that add nothing to those before them."""
    covariates = covariates.rename(columns=plain_label)
    terms, categories, used = coded_terms(covariates.iloc[design.order])
    values = np.zeros((len(covariates), len(terms)))
    values[design.order] = used
    is_new = _adds_something(design, values)
    kept = tuple(term for term, new in zip(terms, is_new, strict=True) if new)
    design = replace(design, covariates=values[:, is_new], terms=kept, categories=categories)
    idle = [term.name for term in terms if term not in kept]
    if idle := idle + [str(name) for name, levels in categories.items() if len(levels) < 2]:
        means = "the subjects' means" if design.subjects else "the mean"
        warn_about_data(
            f"The covariates {listed(idle)} add nothing to {means} and the covariates before "
            "them. The graph is adjusted for them all the same, but they get no effect."
        )
    return replace(design, absorbed=tuple(n for n in covariates if n not in design.covariate_names))


def _adds_something(design: Design, values: np.ndarray) -> np.ndarray:
    is_new = np.zeros(values.shape[1], bool)
    if not len(is_new):
        return is_new
    values = values - values[design.order[0]]
    sizes = np.linalg.norm(values[design.order], axis=0)
    within = design.within(values)[design.order]
    for position, column in enumerate(within.T):
        basis = within[:, is_new]
        column -= basis @ (basis.T @ column)
        if (norm := np.linalg.norm(column)) > _COLLINEAR * sizes[position]:
            column /= norm
            is_new[position] = True
    return is_new
