"""Telling a table's covariates, subjects and times from its nodes, and coding their labels."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ggm.data import design as designs
from pymc_ggm.data.arguments import choice, count
from pymc_ggm.data.design import Design, Levels, Term, plain_label
from pymc_ggm.data.frames import checked_names, refuse_infinity, to_pandas
from pymc_ggm.data.messages import Cure, argument, counted, joined, listed, shown, warn_about_data
from pymc_ggm.memory import require_memory

_MOST_TERMS = 2000
# The arguments and families for which there is no joint model.
REFUSED = {
    "poisson": ("lags", "varying", "transform"),
    "relative": ("lags", "varying", "transform", "copula", "student_t", "exposure"),
    "weights": ("lags", "subject", "copula", "student_t"),
    "varying": ("factors",),
}


class TableOptions(NamedTuple):
    """The user's arguments to `prepare`."""

    standardize: bool = True
    missing: str = "impute"
    transform: str | None = None
    family: str = "gaussian"
    covariates: Any = None
    lags: int = 0
    subject: Any = None
    categorical: Any = None
    time: Any = None
    varying: bool = False
    factors: int = 0
    weights: Any = None
    exposure: Any = None
    relative: bool = False

    def checked(self) -> "TableOptions":
        """Give them in their working form, or name the one that is wrong."""
        own = self._replace(
            standardize=choice("standardize", self.standardize, [True, False]),
            missing=choice("missing", self.missing, ["impute", "impute_nodes", "drop", "raise"]),
            transform=choice("transform", self.transform, [None, "normal_scores"]),
            lags=0 if self.lags is None else count("lags", self.lags, minimum=0),
            family=choice("family", self.family, designs.FAMILIES),
            varying=choice("varying", self.varying, [False, True]),
            factors=count("factors", self.factors, minimum=0),
            relative=choice("relative", self.relative or False, [False, True]),
        )
        if own.varying and own.subject is None:
            raise ValueError(
                f"{Cure(varying=True)} gives each subject networks of its own, so it needs "
                f"{Cure(subject=...)}."
            )
        named = {
            name: argument(name) for name in own.about_rows() + ["transform"] * bool(own.transform)
        }
        named |= {own.family: str(Cure(family=own.family))}
        named |= {"varying": str(Cure(varying=True))} if own.varying else {}
        for one in (name for name in REFUSED if name in named):
            for other in (name for name in REFUSED[one] if name in named):
                raise ValueError(
                    f"{named[one]} and {named[other]} cannot be combined: there is no model for "
                    "the two together. Leave one out."
                )
        if own.exposure is not None and own.family != "poisson":
            raise ValueError(
                f"{argument('exposure')} multiplies expected counts, so it needs "
                f"{Cure(family='poisson')}."
            )
        if own.family == "copula" and (own.transform or not own.standardize):
            given = Cure(transform=own.transform) if own.transform else Cure(standardize=False)
            raise ValueError(
                f"{given} has no meaning with {Cure(family='copula')}, which reads only ranks."
            )
        return own

    def roles(self, data: Any) -> "Roles":
        """Split the data as these options say."""
        labels = self.covariates, self.subject, self.categorical, self.time
        return split_roles(data, *labels, self.weights, self.exposure)

    def about_rows(self) -> list[str]:
        """Name the arguments that make the rows other than independent, Gaussian and alike."""
        return [
            name
            for name, default in list(self._field_defaults.items())[3:]
            if (value := getattr(self, name)) is not None and (default is None or value != default)
        ]


class Roles(NamedTuple):
    """A table's columns by role, with one index. ``day`` has the inner labels of the subject."""

    nodes: pd.DataFrame
    covariates: pd.DataFrame
    subject: pd.DataFrame
    time: pd.DataFrame
    day: pd.DataFrame
    weights: pd.DataFrame
    exposure: pd.DataFrame

    def is_unknown(self) -> np.ndarray:
        """Which rows lack a covariate or their subject."""
        return np.hstack([self.covariates.isna(), self.subject.isna()]).any(axis=1)


def split_roles(
    data: Any,
    covariates: Any,
    subject: Any,
    categorical: Any = None,
    time: Any = None,
    weights: Any = None,
    exposure: Any = None,
) -> Roles:
    """Take the columns that have a role out of the data, or line their own tables up with it."""
    frame = to_pandas(data)
    covariates, in_data = named_columns("covariates", covariates, frame)
    for name, given in {"time": time, "subject": subject}.items():
        if isinstance(given, set) and len(given) > 1:
            raise TypeError(
                f"{name} must list its columns from the coarsest to the finest, got a set."
            )
    subject, also_in_data = named_columns("subject", subject, frame)
    time, times_in_data = named_columns("time", time, frame)
    weights, weights_in_data = named_columns("weights", weights, frame)
    exposure, exposure_in_data = named_columns("exposure", exposure, frame)
    subject, day = subject.iloc[:, :1], subject.iloc[:, 1:]
    if both := [name for name in in_data if name in also_in_data and name in subject]:
        raise ValueError(f"{shown(both[0])} is both the subject and a covariate. Choose one role.")
    if categorical is not None:
        labels = list(categorical) if pd.api.types.is_list_like(categorical) else [categorical]
        if absent := [label for label in labels if label not in list(covariates)]:
            raise ValueError(
                f"{argument('categorical')} says which covariates are categories, but names "
                f"{listed(absent)}. Pass {Cure(covariates=[*covariates, *absent])} with it."
            )
        covariates = covariates.astype(dict.fromkeys(labels, "category"))
    taken = in_data + also_in_data + times_in_data + weights_in_data + exposure_in_data
    nodes = frame.drop(columns=taken) if taken else frame
    return Roles(nodes, covariates, subject, time, day, weights, exposure)


def amounts(name: str, columns: pd.DataFrame, is_empty: np.ndarray) -> np.ndarray | None:
    """Give the rows' weights or exposures, if they have any. An empty row needs none."""
    if not columns.shape[1]:
        return None
    if columns.shape[1] > 1:
        raise ValueError(f"{argument(name)} must be one column, got {listed(columns)}.")
    values = pd.to_numeric(columns.iloc[:, 0], errors="coerce").to_numpy(float, na_value=np.nan)
    is_valid = np.isfinite(values) & (values >= 0 if name == "weights" else values > 0)
    if (wrong := np.flatnonzero(~is_valid & ~is_empty)).size:
        raise ValueError(
            f"{argument(name)} must be a positive number{' or 0' * (name == 'weights')} in every "
            f"row, but is missing, negative or unusable in {counted(len(wrong), 'row')}. The first "
            f"is {shown(columns.iat[wrong[0], 0])}, in the row {shown(columns.index[wrong[0]])}."
        )
    return np.where(is_valid, values, 1.0)


def named_columns(name: str, given: Any, frame: pd.DataFrame) -> tuple[pd.DataFrame, list]:
    """Give the columns that an argument stands for, and the labels of those in ``frame``."""
    if given is None:
        return frame.iloc[:, :0], []
    labels = [given] if np.isscalar(given) else given
    is_list = isinstance(labels, list | tuple | set | pd.Index) and all(map(np.isscalar, labels))
    are_names = is_list and len(set(labels)) == len(labels) and set(labels) < set(frame.columns)
    if not is_list or (len(labels) == len(frame) and not are_names):
        own = _own_table(name, given, frame)
        shared = [label for label in own if isinstance(label, str) and label in frame.columns]
        return own, [label for label in shared if frame[label].equals(own[label])]
    labels = list(dict.fromkeys(labels))
    if absent := [label for label in labels if label not in [*frame.columns, *frame.index.names]]:
        raise ValueError(
            f"{argument(name)} names the column {shown(absent[0])}, which data does not have. Its "
            f"columns are {listed(frame.columns)}."
        )
    in_data = [label for label in labels if label in frame.columns]
    checked_names((label for label in frame.columns if label in in_data), "data")
    found = {
        label: (frame[label] if label in in_data else frame.index.get_level_values(label)).array
        for label in labels
    }
    return pd.DataFrame(found, frame.index), in_data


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


def with_terms(design: Design, covariates: pd.DataFrame, course: dict[Term, np.ndarray]) -> Design:
    """Code the covariates, add the course in time, and leave out the terms that add nothing."""
    covariates = covariates.rename(columns=plain_label)
    terms, categories, used = coded_terms(covariates.iloc[design.order])
    values = np.zeros((len(covariates), len(terms)))
    values[design.order] = used
    values = np.column_stack([values, *course.values()])
    is_new = _adds_something(design, values)
    kept = tuple(term for term, new in zip((*terms, *course), is_new, strict=True) if new)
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
    # A triangular root has the columns' lengths and angles, in no more rows than terms.
    root = np.linalg.qr(within, mode="r").T.copy()
    for position, term in enumerate(root):
        basis = root[:position]
        term -= (basis @ term) @ basis
        norm = np.linalg.norm(term)
        is_new[position] = norm > 1e-7 * sizes[position]
        term *= 1 / norm if is_new[position] else 0
    return is_new


def coded_terms(covariates: pd.DataFrame) -> tuple[tuple[Term, ...], dict, np.ndarray]:
    """Give the covariates' terms, the levels of the categorical ones, and the terms' values."""
    categories: dict[Hashable, Levels] = {}
    terms = []
    for name, column in covariates.items():
        if column.dtype.kind in "iufMm":
            terms.append(Term(name))
            continue
        categories[name] = levels = occurring(column)
        if len(levels) > len(column) / 2 and not designs.find_levels(column):
            raise ValueError(
                f"The covariate {shown(name)} has {len(levels)} different labels "
                f"({listed(levels)}) in {len(column)} rows. If they are numbers or dates, convert "
                f"them; if they name subjects, pass the column as {Cure(subject=...)}."
            )
        terms += [Term(name, level) for level in levels[1:]]
    if len(terms) > _MOST_TERMS:
        widest = max(categories, key=lambda name: len(categories[name]), default=None)
        advice = (
            f" If the {len(categories[widest]):,} levels of {shown(widest)} name persons or other "
            f"units, pass {Cure(subject=widest)} instead, which gives each a mean at little cost."
            if categories
            else ""
        )
        raise ValueError(
            f"The covariates have {len(terms):,} effects on each node, past the limit of "
            f"{_MOST_TERMS:,}.{advice}"
        )
    require_memory(
        6 * 8 * len(covariates) * len(terms),
        f"{len(terms):,} effects of covariates in {len(covariates):,} rows",
        f"Pass a covariate of many levels as {Cure(subject=...)} instead.",
    )
    return tuple(terms), categories, term_values(covariates, tuple(terms), categories)


def term_values(covariates: pd.DataFrame, terms: tuple[Term, ...], categories: dict) -> np.ndarray:
    """Give the (row, term) values of covariates, and refuse a level that is not known."""
    codes = {}
    for name in categories.keys() & {term.covariate for term in terms}:
        codes[name] = label_codes(covariates[name], categories[name], f"The covariate {name!r}")
    values = np.empty((len(covariates), len(terms)))
    for position, (name, level, _) in enumerate(terms):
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
    labels = tuple(dict.fromkeys(map(plain_label, seen)))
    designs.refuse_unstorable(labels, f"The column {shown(column.name)}")
    spellings, name = defaultdict(list), column.name
    for label in labels:
        if isinstance(label, str):
            spellings[label.strip().casefold()].append(label)
    if twins := [" and ".join(map(shown, each)) for each in spellings.values() if len(each) > 1]:
        warn_about_data(
            f"The column {shown(name)} has labels that differ only in case or spaces, and count as "
            f"different: {joined(twins, '; ')}. If they mean the same, spell them alike."
        )
    if any(isinstance(label, float) and abs(label) > 2**53 for label in labels):
        warn_about_data(
            f"The column {shown(name)} has labels with more digits than a float holds, so "
            "different ones may have been merged. Read the column as text."
        )
    return labels
