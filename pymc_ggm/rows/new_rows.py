"""New rows and their means, lined up with the variables of a result."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ggm.data.describe import new_terms
from pymc_ggm.data.design import Design
from pymc_ggm.data.frames import Levels, as_frame, codes, plain_label, to_pandas
from pymc_ggm.data.messages import columns_named, listed, shown
from pymc_ggm.data.roles import Roles, amounts, split_roles
from pymc_ggm.data.times import timed

Names = Sequence[Hashable]

_SAMPLE = ("chain", "draw")


class RowArguments(NamedTuple):
    """What the user says of new rows beside their cells; and the result's shape and groups."""

    mu: Any
    covariates: Any
    subject: Any
    samples: tuple[int, int]
    groups: Names


def line_up(
    data: Any,
    names: Names,
    fitted: Design | None,
    levels: Mapping[int, Levels],
    stated: RowArguments,
    left_out: Sequence[int],
) -> tuple[pd.DataFrame, Design | None]:
    """Give rows with the fit's columns, in the user's units, and their design if it had one."""
    _refuse_idle(fitted, stated)
    data = _without_group_column(data, names, fitted, stated.groups)
    if fitted is None:
        return aligned_rows(data, names, left_out, levels=levels), None
    data = _as_table(data, [*names, *_other_columns(fitted)])
    roles = _roles(fitted, to_pandas(data), names, stated)
    nodes = roles.nodes.to_numpy() if isinstance(data, np.ndarray) else roles.nodes
    if not roles.nodes.shape[1]:
        nodes = roles.nodes.reindex(columns=list(names))
    frame = aligned_rows(nodes, names, left_out, levels=levels)
    is_empty = frame.isna().all(axis=1).to_numpy()
    design = _new_design(fitted, roles, is_empty, stated.mu)
    return frame, replace(design, exposure=_exposure(fitted, roles, is_empty))


def _exposure(fitted: Design, roles: Roles, is_empty: np.ndarray) -> np.ndarray | None:
    """Give the new rows' own, or the usual one if they have no counts or only their ratios."""
    if fitted.exposure is None or roles.exposure.shape[1]:
        return amounts("exposure", roles.exposure, np.zeros_like(is_empty))
    if not (fitted.relative or is_empty.all()):
        name = listed(fitted.role_names["exposure"])
        raise ValueError(f"The new rows' counts depend on their exposure. Add the column {name}.")
    return np.full(len(is_empty), np.median(fitted.exposure))


def blank_rows(
    names: Names, n_rows: int | None, n_fitted: int, stated: RowArguments
) -> tuple[pd.DataFrame, bool]:
    """Give an empty table as long as the arguments imply, and whether its rows are new ones."""
    own, mu = [each for each in (stated.covariates, stated.subject) if each is not None], stated.mu
    if n_rows is None:
        shape = np.shape(_in_order(mu, names) if isinstance(mu, xr.DataArray) else mu)
        lengths = [shape[-2]] if len(shape) > 1 and shape[-2] > 1 else []
        lengths += [np.shape(_as_table(each, ()))[0] for each in own if not np.isscalar(each)]
        n_rows = next(iter(lengths), n_fitted)
    index = next((each.index for each in own if isinstance(each, pd.Series | pd.DataFrame)), ())
    empty = pd.DataFrame(np.nan, index if len(index) == n_rows else range(n_rows), list(names))
    return empty, bool(own) or n_rows != n_fitted


def _other_columns(fitted: Design) -> list[Hashable]:
    """Name the columns of a fit's table that were no nodes."""
    times = fitted.clock.names if fitted.clock else ()
    others = [name for names in fitted.role_names.values() for name in names]
    return [*fitted.covariate_names, *fitted.absorbed, fitted.subject_name, *times, *others]


def _refuse_idle(fitted: Design | None, stated: RowArguments) -> None:
    if stated.covariates is not None and not (fitted and (fitted.terms or fitted.absorbed)):
        raise ValueError("covariates was given, but the result was fitted without any.")
    if stated.subject is not None and not (fitted and fitted.subjects):
        raise ValueError("subject was given, but the result was fitted without subjects.")


def _roles(fitted: Design, frame: pd.DataFrame, nodes: Names, stated: RowArguments) -> Roles:
    """Find the fit's covariates, subject and times among the columns, unless given apart."""
    covariates, subject = stated.covariates, stated.subject
    labels = {*frame, *frame.index.names} - set(nodes)
    if covariates is None:
        covariates = [
            name for name in (*fitted.covariate_names, *fitted.absorbed) if name in labels
        ]
    own = {role: [n for n in names if n in labels] for role, names in fitted.role_names.items()}
    if subject is None and fitted.subjects and fitted.subject_name in labels:
        subject = [fitted.subject_name, *own.get("day", ())]
    times = [name for name in fitted.clock.names if name in labels] if fitted.clock else []
    by_row = {role: own.get(role) or None for role in ("weights", "exposure")}
    roles = split_roles(frame, covariates, subject, time=times or None, **by_row)
    is_unlabelled = isinstance(covariates, np.ndarray) or np.ndim(stated.covariates) == 1
    given, wanted = roles.covariates, list(fitted.covariate_names)
    if is_unlabelled and given.shape[1] == len(wanted) and set(given) != set(wanted):
        return roles._replace(covariates=given.set_axis(wanted, axis=1))
    return roles


def _new_design(fitted: Design, roles: Roles, is_empty: np.ndarray, mu: Any) -> Design:
    subject = np.zeros(len(is_empty), int)
    if mu is not None:
        if fitted.varying:
            if not roles.subject.shape[1] or roles.subject.isna().any(axis=None):
                raise ValueError(
                    "Each subject has networks of its own, so every new row needs its "
                    f"{shown(fitted.subject_name)}. Add that column, or pass subject=."
                )
            subject = codes(roles.subject.iloc[:, 0], fitted.subjects, "subject", -1)
        elif roles.subject.shape[1]:
            subject = pd.factorize(roles.subject.iloc[:, 0])[0]
        return _in_time(fitted, roles, subject, is_empty)
    absent = [name for name in fitted.covariate_names if name not in roles.covariates]
    if fitted.subjects and not roles.subject.shape[1]:
        absent.append(fitted.subject_name)
    if absent:
        raise ValueError(
            f"The new rows' means depend on {listed(absent)}, which they lack. Add such columns, "
            "or pass them as covariates= and subject=."
        )
    terms = new_terms(fitted, roles)
    if fitted.subjects:
        subject = codes(roles.subject.iloc[:, 0], fitted.subjects, "subject", -1)
    return replace(_in_time(fitted, roles, subject, is_empty), **terms)


def _in_time(fitted: Design, roles: Roles, subject: np.ndarray, is_empty: np.ndarray) -> Design:
    """Order new rows as the fit ordered its own."""
    index, clock = roles.nodes.index, fitted.clock
    if clock is None or not fitted.lags:
        return timed(index, subject, is_empty, fitted.lags, forecasts=True)
    if not (absent := [name for name in clock.names if name not in roles.time]):
        return timed(index, subject, is_empty, fitted.lags, True, roles.time, clock)
    if np.bincount(subject[~is_empty] + 1).max(initial=0) > 1:
        raise ValueError(
            f"The order of the new rows depends on {listed(absent)}, which they lack. Add such "
            "columns, as in the table that was fitted."
        )
    return timed(pd.RangeIndex(len(index)), subject, is_empty, fitted.lags, forecasts=True)


def _without_group_column(data: Any, names: Names, fitted: Design | None, groups: Names) -> Any:
    """Drop the column that says which group each row is in, since ``group=`` has chosen one."""
    if not groups or not hasattr(data, "columns"):
        return data
    frame, known = to_pandas(data), {*names, *(_other_columns(fitted) if fitted else ())}
    labels = {*map(str, groups), *groups}
    others = (name for name in frame.columns if name not in known)
    found = [name for name in others if set(frame[name].dropna().map(plain_label)) <= labels]
    return frame.drop(columns=found[:1])


def aligned_rows(
    data: Any,
    names: Names,
    left_out: Sequence[int] = (),
    name: str = "data",
    levels: Mapping[int, Levels] | None = None,
) -> pd.DataFrame:
    """Give rows with the columns ``names``; those that ``data`` lacks are NaN.

    Labelled columns are matched by name. An array holds every column in order, or every one but
    those ``left_out``. Categories become their codes among ``levels``.
    """
    data = _as_table(data, names)
    frame = as_frame(_coded(data, names, levels, name) if levels else data, name)
    if not len(frame):
        raise ValueError(f"{name} has no rows.")
    labels, n_nodes = list(frame.columns), len(names)
    is_unlabelled = labels == list(range(len(labels))) and (
        isinstance(data, np.ndarray | list | tuple) or not set(labels) <= set(names)
    )
    # A model without coordinates numbers its variables, whatever the data's columns were called.
    is_numbered = list(names) == list(range(n_nodes)) and isinstance(labels[0], str)
    if is_unlabelled or is_numbered:
        return _by_position(frame, names, left_out, name)
    as_text = {str(each): each for each in names}
    if unknown := [label for label in labels if str(label) not in as_text]:
        raise ValueError(
            f"{name} has the {columns_named(unknown)}, which the result does not have. Its "
            f"variables are {listed(names)}."
        )
    frame.columns = [as_text[str(label)] for label in labels]
    return frame.reindex(columns=list(names))


def _coded(data: Any, names: Names, levels: Mapping[int, Levels], name: str) -> pd.DataFrame:
    """Replace labels by their codes. A column of numbers that are not labels has codes already."""
    frame = to_pandas(data, name).copy()
    for node, own in levels.items():
        if names[node] not in frame.columns:
            continue
        column = frame[names[node]]
        if column.dtype.kind not in "iuf" or column.dropna().isin(own).all():
            place = f"{name}, in column {shown(names[node])},"
            labels = column.astype(object).map(plain_label, na_action="ignore")
            frame[names[node]] = codes(labels, own, place)
    return frame


def _as_table(data: Any, names: Names) -> Any:
    """Make one row a table of one row, and a named column a table of one column."""
    if isinstance(data, Mapping) and data and all(np.ndim(cell) == 0 for cell in data.values()):
        return [data]
    if isinstance(data, pd.Series):
        is_column = data.name in names and not set(data.index) <= set(names)
        return data.to_frame() if is_column else data.to_frame().T.infer_objects()
    if isinstance(data, list | tuple) and data and all(map(np.isscalar, data)):
        return [data]
    return data[None] if isinstance(data, np.ndarray) and data.ndim == 1 else data


def _by_position(
    frame: pd.DataFrame, names: Names, left_out: Sequence[int], name: str
) -> pd.DataFrame:
    given = [each for position, each in enumerate(names) if position not in left_out]
    if frame.shape[1] not in (len(names), len(given)):
        raise ValueError(
            f"{name} has {frame.shape[1]} columns that cannot be matched by name, but the result "
            f"has {len(names)} variables. Give them all in order, with NaN where unknown."
        )
    frame.columns = list(names) if frame.shape[1] == len(names) else given
    return frame.reindex(columns=list(names))


def given_means(stated: RowArguments, names: Names, n_rows: int, to_model: Callable) -> np.ndarray:
    """Give the user's ``mu`` in modelled units, as a (chain, draw, row, node) view."""
    mu = stated.mu
    if isinstance(mu, pd.Series | pd.DataFrame | Mapping):
        mu = aligned_rows(mu, names, name="mu")
    elif isinstance(mu, xr.DataArray):
        mu = _in_order(mu, names)
    full = (*stated.samples, n_rows, len(names))
    try:
        values = np.asarray(mu, dtype=float)
        means = np.broadcast_to(to_model(values), full)
    except (TypeError, ValueError):
        raise ValueError(
            f"mu must broadcast to (chain, draw, row, node) = {full}, got "
            f"{getattr(mu, 'shape', shown(mu))}."
        ) from None
    if not np.isfinite(values).all():
        raise ValueError("mu must hold a finite mean for every variable.")
    return means


def _in_order(mu: xr.DataArray, names: Names) -> np.ndarray:
    """Put chain and draw first, and the dimension that the names label last and in their order."""
    for dim in set(mu.indexes) - set(_SAMPLE):
        if isinstance(names[0], str) and set(mu.indexes[dim]) == set(names):
            mu = mu.sel({dim: list(names)}).transpose(..., dim)
    if not set(_SAMPLE) <= set(mu.dims):
        return mu.values
    values = mu.transpose(*_SAMPLE, ...).values
    return values[:, :, None] if values.ndim == 3 else values
