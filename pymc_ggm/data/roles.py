"""The arguments that describe a table, and the split of its columns by role."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ggm.data.arguments import as_list, choice, count
from pymc_ggm.data.design import FAMILIES
from pymc_ggm.data.frames import checked_names, to_pandas
from pymc_ggm.data.messages import Cure, argument, counted, listed, shown

# The arguments and families for which there is no joint model.
_REFUSED = {
    "poisson": ("lags", "varying", "transform"),
    "relative": ("lags", "varying", "transform", "copula", "student_t", "exposure"),
    "weights": ("lags", "subject", "copula", "student_t"),
    "varying": ("factors",),
    "copula": ("transform", "standardize"),
}
_CHOICES: dict[str, Any] = {
    "missing": ["impute", "impute_nodes", "drop", "raise"],
    "transform": [None, "normal_scores"],
    "family": FAMILIES,
    **dict.fromkeys(["standardize", "varying", "relative"], (True, False)),
}


def clashes(names: Collection[str | None]) -> list[tuple[str, str]]:
    """Give the pairs among these arguments and families that cannot be combined."""
    return [(a, b) for a, others in _REFUSED.items() for b in others if a in names and b in names]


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
        found = {name: choice(name, getattr(self, name), own) for name, own in _CHOICES.items()}
        found |= {name: count(name, getattr(self, name), 0) for name in ("lags", "factors")}
        own = self._replace(**found)
        if own.varying and own.subject is None:
            needs = f"gives each subject networks of its own, so it needs {Cure(subject=...)}"
            raise ValueError(f"{Cure(varying=True)} {needs}.")
        named: dict[str, Any] = {name: argument(name) for name in own.stated()}
        named |= {own.family: Cure(family=own.family)}
        named |= {n: Cure(**{n: found[n]}) for n in ("varying", "standardize") if n in named}
        for one, other in clashes(named):
            raise ValueError(
                f"{named[one]} and {named[other]} cannot be combined: there is no model for the "
                "two together. Leave one out."
            )
        if own.exposure is not None and own.family != "poisson":
            needs = f"multiplies expected counts, so it needs {Cure(family='poisson')}"
            raise ValueError(f"{argument('exposure')} {needs}.")
        return own

    def stated(self) -> list[str]:
        """Name the arguments that are not at their defaults."""
        return [
            name
            for name, usual in self._field_defaults.items()
            if (value := getattr(self, name)) is not None and (usual is None or value != usual)
        ]

    def about_rows(self) -> list[str]:
        """Name those that make the rows other than independent, Gaussian and alike."""
        return [name for name in self.stated() if name not in self._fields[:3]]


class Roles(NamedTuple):
    """A table's columns by role, with one index. ``day`` has the inner labels of the subject."""

    nodes: pd.DataFrame
    day: pd.DataFrame
    covariates: pd.DataFrame
    subject: pd.DataFrame
    time: pd.DataFrame
    weights: pd.DataFrame
    exposure: pd.DataFrame
    group: pd.DataFrame


def split_roles(data: Any, covariates: Any, subject: Any, **others: Any) -> Roles:
    """Take the columns that have a role out of the data, or line their own tables up with it."""
    frame, given = to_pandas(data), others | {"covariates": covariates, "subject": subject}
    found = {role: _columns(role, given.get(role), frame) for role in Roles._fields[2:]}
    columns = (each for own in found.values() for each in own.items())
    taken = [label for label, column in columns if column.equals(frame.get(label))]
    for role in ("subject", "group"):
        if both := set(found[role].columns[:1]) & set(found["covariates"]) & set(taken):
            raise ValueError(
                f"{listed(both)} is both the {role} and a covariate. Each {role} has its own means "
                f"already, so leave it out of {argument('covariates')}."
            )
    for role in ("weights", "exposure", "group"):
        if given.get(role) is not None and found[role].shape[1] != 1:
            got = f"{listed(found[role]) or 'none'}. Combine several in one"
            raise ValueError(f"{argument(role)} must be one column, got {got}.")
    labels, covariates = as_list(given.get("categorical")), found["covariates"].infer_objects()
    if absent := [label for label in labels if label not in list(covariates)]:
        raise ValueError(
            f"{argument('categorical')} says which covariates are categories, but names "
            f"{listed(absent)}. Pass {Cure(covariates=[*covariates, *absent])} with it."
        )
    found["covariates"] = covariates.astype(dict.fromkeys(labels, "category"))
    found["subject"], found["day"] = found["subject"].iloc[:, :1], found["subject"].iloc[:, 1:]
    return Roles(frame.drop(columns=taken) if taken else frame, **found)


def _columns(role: str, given: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """Give the columns that an argument stands for: by their names, or as a table of its own."""
    if isinstance(given, set) and len(given) > 1 and role != "covariates":
        raise TypeError(f"{role} must list its columns from the coarsest to the finest, got a set.")
    labels = as_list(given) if given is None or np.isscalar(given) else given
    is_list = isinstance(labels, list | tuple | set | pd.Index) and all(map(np.isscalar, labels))
    are_names = is_list and len(set(labels)) == len(labels) and set(labels) < set(frame.columns)
    if given is not None and (not is_list or (len(labels) == len(frame) and not are_names)):
        return _own_table(role, given, frame)
    if absent := [label for label in labels if label not in [*frame.columns, *frame.index.names]]:
        raise ValueError(
            f"{argument(role)} names the column {shown(absent[0])}, which data does not have. Its "
            f"columns are {listed(frame.columns)}."
        )
    checked_names((label for label in frame.columns if label in labels), "data")
    found = {n: (frame[n] if n in frame else frame.index.get_level_values(n)).array for n in labels}
    return pd.DataFrame(found, frame.index)


def _own_table(role: str, given: Any, frame: pd.DataFrame) -> pd.DataFrame:
    is_labelled, stem = isinstance(given, pd.Series | pd.DataFrame), role.removesuffix("s")
    if isinstance(given, pd.Series) or (not hasattr(given, "keys") and np.ndim(given) == 1):
        given = (column := pd.Series(given)).to_frame(stem if column.name is None else column.name)
    if len(own := to_pandas(given, role)) != len(frame):
        raise ValueError(f"{role} has {counted(len(own), 'row')}, but data has {len(frame)}.")
    if is_labelled and not own.index.equals(frame.index):
        if own.index.is_unique and frame.index.is_unique and own.index.isin(frame.index).all():
            own = own.reindex(frame.index)
        elif not any(each.index.equals(pd.RangeIndex(len(own))) for each in (own, frame)):
            raise ValueError(
                f"{role} and data label their rows differently. Give them one index, or pass "
                f"{role} as an array to match them by position."
            )
    # A bare number would pass for the label of a node.
    texts = [n if isinstance(n, str) else f"{stem}_{n}" for n in checked_names(own.columns, role)]
    return own.set_axis(frame.index).set_axis(texts, axis=1)


def amounts(name: str, columns: pd.DataFrame, is_empty: np.ndarray) -> np.ndarray | None:
    """Give the rows' weights or exposures, if they have any. An empty row needs none."""
    if not columns.shape[1]:
        return None
    values = pd.to_numeric(columns.iloc[:, 0], errors="coerce").to_numpy(float, na_value=np.nan)
    is_valid = np.isfinite(values) & (values >= 0 if name == "weights" else values > 0)
    if (wrong := np.flatnonzero(~is_valid & ~is_empty)).size:
        raise ValueError(
            f"{argument(name)} must be a positive number{' or 0' * (name == 'weights')} in every "
            f"row, but is missing, negative or unusable in {counted(len(wrong), 'row')}. The first "
            f"is {shown(columns.iat[wrong[0], 0])}, in the row {shown(columns.index[wrong[0]])}."
        )
    return np.where(is_valid, values, 1.0)
