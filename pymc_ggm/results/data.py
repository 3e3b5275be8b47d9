"""Where a result keeps its table, in this format and in the older ones.

``observed_data`` alone has the rows, as given and as modelled. ``design`` has all else that is
known of a row or a subject: covariates, weights, times and labels. ``constant_data`` has only sums.
"""

import json
from collections.abc import Hashable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_ggm.data.design import Clock, Design, Term, rough_fit
from pymc_ggm.data.frames import plain_label
from pymc_ggm.data.table import Table
from pymc_ggm.results.container import FORMAT_KEY, Result, plain, read_dataset
from pymc_ggm.samplers.trace import Arrays

PAIR: tuple[str, str] = ("node", "node_bis")
# A field of a `Design` that is an array has one value a row under its own name, except for these.
_STORED_AS = {"subject": "subject_position"}
_DIMS = {"order": ("step",), "covariates": ("row", "covariate"), "error_precisions": ("row", *PAIR)}
# These labels grow with the rows, so they are variables.
_LABELS = ("subjects", "days", "persons")
_MODEL = ("family", "lags", "varying", "factors")
# A design without rows keeps these, which say how its graph is to be read.
_OUTLINE = ("family", "lags", "factors", "relative", "draws_width")


def table_datasets(table: Table) -> dict[str, xr.Dataset]:
    """Lay a table out."""
    nodes, design = np.array(table.names), table.design
    sums = {"n": table.n, "n_missing": table.n_missing, "scatter": table.scatter}
    sums |= {"center": table.mean, "scale": table.scale}
    if design and design.lags and table.rows is not None:
        deviations = rough_fit(table.rows, design).deviations
        sums["within_sd"] = np.nanstd(deviations, axis=0) * table.scale
    attrs = {
        "standardized": int(table.standardized),
        "transform": table.transform or "none",
        "levels": json.dumps({k: list(map(plain_label, own)) for k, own in table.levels.items()}),
        "has_design": int(design is not None),
        "has_rows": int(table.rows is not None),
        "n_free": table.n_free,
        "outline": json.dumps(design and {k: v for k, v in vars(design).items() if k in _OUTLINE}),
        "family": "gaussian" if design is None else design.family,
    }
    datasets = {"constant_data": xr.Dataset(by_node(sums), dict.fromkeys(PAIR, nodes), attrs)}
    if table.raw is not None:
        labels: dict[str, Any] = {"row": np.arange(table.n), "node": nodes}
        labels["modelled"] = (("row", "node"), table.rows)
        datasets["observed_data"] = xr.Dataset({"y": (("row", "node"), table.raw)}, labels)
    if design is not None or table.persons:
        datasets["design"] = _design_dataset(table)
    return datasets


def by_node(values: dict[str, Any]) -> dict[str, Any]:
    """Give numbers, vectors by node and matrices by pair their dimensions."""
    return {name: (PAIR[: np.ndim(each)], each) for name, each in values.items()}


def arrays(dataset: xr.Dataset) -> Arrays:
    return {str(name): variable.values for name, variable in dataset.items()}


def with_own_dims(values: dict[str, Any]) -> xr.Dataset:
    """Give a dataset of arrays that share no dimension."""
    dims = {name: [f"{name}_dim_{k}" for k in range(np.ndim(values[name]))] for name in values}
    return xr.Dataset({name: (dims[name], each) for name, each in values.items()})


def _design_dataset(table: Table) -> xr.Dataset:
    dataset, design, notes = xr.Dataset(), table.design, {}
    parts: dict[str, Any] = {"persons": table.persons, "error_precisions": table.error_precisions}
    for name, value in (parts | (vars(design) if design else {})).items():
        if isinstance(value, np.ndarray):
            if value.size:
                dataset[_STORED_AS.get(name, name)] = (_DIMS.get(name, "row"), value)
        elif name in _LABELS and value:
            dataset[name] = (f"{name}_dim", np.array(list(map(json.dumps, value))))
        elif value is not None and name not in _MODEL:
            notes[name] = list(value.items()) if name == "categories" else value
    if design is None:
        return dataset
    if design.terms:
        dataset["covariate"] = np.array([term.name for term in design.terms], str)
    attrs = {name: plain(getattr(design, name)) for name in _MODEL}
    if design.lags:
        attrs |= {"lagged_pairs": design.n_lagged_pairs, "broken_pairs": design.n_broken_pairs}
    return dataset.assign_attrs(attrs, labels=json.dumps(notes))


def _labels(dataset: xr.Dataset, name: str) -> tuple[Hashable, ...]:
    return tuple(map(json.loads, dataset[name].values)) if name in dataset else ()


def _read_design(dataset: xr.Dataset) -> Design:
    """A field that an older result lacks has its default, under which it was fitted."""
    notes, n_rows = json.loads(dataset.attrs["labels"]), dataset.sizes.get("row", 0)
    found: dict[str, Any] = {k: tuple(v) if type(v) is list else v for k, v in notes.items()}
    for name in (field.name for field in fields(Design)):
        if (stored := _STORED_AS.get(name, name)) in dataset:
            found[name] = _labels(dataset, name) if name in _LABELS else dataset[stored].values
    clock = notes.get("clock")
    found |= {
        "family": dataset.attrs["family"],
        "lags": int(dataset.attrs["lags"]),
        "varying": bool(dataset.attrs.get("varying", 0)),
        "factors": int(dataset.attrs.get("factors", 0)),
        "terms": tuple(Term(*term) for term in notes["terms"]),
        "categories": {name: tuple(levels) for name, levels in notes["categories"]},
        "clock": Clock(tuple(clock[0]), *clock[1:]) if clock else None,
    }
    return replace(Design.plain(n_rows), **found)


def lacks_rows(result: Result) -> bool:
    """Say whether rows were fitted that the result no longer holds."""
    constants = read_dataset(result, "constant_data")
    return bool(constants.attrs.get("has_rows")) and not read_dataset(result, "observed_data")


def read_table(result: Result) -> Table:
    """Give a fit's table. If it `lacks_rows`, that is their scatter, as for a `Covariance`."""
    constants, beside = read_dataset(result, "constant_data"), read_dataset(result, "design")
    attrs, observed = constants.attrs, read_dataset(result, "observed_data")
    # Up to format 3 the constants had the modelled rows, their errors and their persons.
    rows, raw = observed.get("modelled", constants.get("rows")), observed.get("y")
    errors = beside.get("error_precisions", constants.get("error_precisions"))
    persons = _labels(beside, "persons") or json.loads(attrs.get("persons", "null"))
    table = Table(
        names=tuple(constants["node"].values.tolist()),
        n=constants["n"].item(),
        scatter=constants["scatter"].values,
        mean=constants["center"].values,
        scale=constants["scale"].values,
        rows=None if rows is None else rows.values,
        raw=None if raw is None else raw.values,
        n_missing=int(constants["n_missing"]),
        standardized=bool(attrs["standardized"]),
        transform=None if attrs["transform"] == "none" else attrs["transform"],
        levels={int(k): tuple(own) for k, own in json.loads(attrs.get("levels", "{}")).items()},
        design=_read_design(beside) if beside.attrs else None,
        error_precisions=None if errors is None else errors.values,
        persons=tuple(persons) if persons else None,
    )
    if lacks_rows(result):
        design = (outline := json.loads(attrs["outline"])) and replace(Design.plain(0), **outline)
        sums: dict[str, Any] = {"n": int(attrs["n_free"]), "n_missing": 0, "design": design}
        return replace(table, **sums, error_precisions=None, persons=None)
    if attrs.get("has_design") and table.design is None:
        raise ValueError("result has lost its group 'design', which describes its rows.")
    return table


def _sorted_cells(state: Arrays, table: Table, undo: bool) -> Arrays:
    """Put each node's latent cells, by (chain, node, row), in the order of its observed values."""
    if table.raw is None or table.design is None:
        return state
    orders = np.argsort(table.raw[table.design.order].T, axis=1, kind="stable")[None]
    orders = np.argsort(orders, axis=2) if undo else orders
    cells = [name for name, each in state.items() if np.shape(each)[1:] == orders.shape[1:]]
    return state | {name: np.take_along_axis(state[name], orders, axis=2) for name in cells}


def sampler_dataset(state: Arrays, table: Table) -> xr.Dataset:
    """Lay the chains' last state out.

    Latent cells are all but a copy of the rows. Each column of them is kept in the order of its
    observed values, so only ``observed_data`` can put them together into rows again.
    """
    return with_own_dims(_sorted_cells(state, table, undo=False))


def read_state(result: Result, table: Table) -> Arrays:
    """Give back what `sampler_dataset` took. Up to format 3 the cells were in the rows' order."""
    state = arrays(read_dataset(result, "sampler"))
    is_sorted = read_dataset(result, "constant_data").attrs[FORMAT_KEY] >= 4
    return _sorted_cells(state, table, undo=True) if is_sorted else state
