"""Results on disk: plain netCDF, written whole or not at all.

Where netCDF lacks a value's type, any reader sees a plain form of it, and a note in JSON gives the
type back. Files of release 0.3 have notes of more types than are written now.
"""

import datetime as dt
import hashlib
import io
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from pymc_ggm.atomic import write_whole
from pymc_ggm.data.messages import Cure, warn_at_call
from pymc_ggm.results import container
from pymc_ggm.results.container import FORMAT_KEY, Result, check_format, from_datasets, plain

_ATTRIBUTES_NOTE, _VALUES_NOTE = "pymc_ggm_attributes", "pymc_ggm_values"
# Readers of netCDF act on these attributes, so only the note holds them.
_RESERVED = "_.*|add_offset|bounds|calendar|coordinates|dtype|missing_value|scale_factor|units|"
_RESERVED += "|CLASS|DIMENSION_LIST|NAME|REFERENCE_LIST"


def write(result: Result, path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Write a result as it is. See `save`."""
    check_format(result)
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"path must name a file, but {str(target)!r} is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of path={str(target)!r} does not exist.")
    if overwrite or not target.exists():
        with suppress(FileExistsError):
            write_whole(target, _as_netcdf(result), overwrite=overwrite)
            return target
    cure = Cure(overwrite=True)
    raise FileExistsError(f"{str(target)!r} already exists. Pass {cure} to replace it.")


def load(path: str | os.PathLike[str]) -> Result:
    """Read a saved result into memory, and close the file. No code in the file is ever run.

    Parameters
    ----------
    path : str or path
        A file from `save` or ``to_netcdf``, written under either version of ArviZ.

    Returns
    -------
    InferenceData or DataTree
        Whichever the installed PyMC returns.

    Raises
    ------
    ValueError
        If the file is no result, is damaged, or has the format of a later release.
    """
    source = Path(path).expanduser()
    named = f"path={str(source)!r}"
    if not _is_intact(source.read_bytes()):
        raise ValueError(f"{named} is damaged: its content does not match its checksum.")
    try:
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            tree.load()
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{named} is not a netCDF file, or is damaged: {error}") from error
    check_format(tree)
    if not tree.children:
        raise ValueError(f"{named} holds no result: it has no group of draws.")
    try:
        datasets = _datasets(tree)
    except (ValueError, LookupError, TypeError) as error:
        cure = "arviz.from_netcdf reads its draws without the notes."
        raise ValueError(f"{named} has a damaged note of its types ({error!r}). {cure}") from error
    root = datasets["/"] if datasets["/"].variables else datasets.pop("/")
    result = from_datasets(datasets)
    result.attrs.update(root.attrs)
    return result


def _datasets(result: Result) -> dict[str, xr.Dataset]:
    """Give a shallow copy of every dataset by its path, with any notes of types followed."""
    if isinstance(result, xr.DataTree):
        return {node.path[1:] or "/": _decoded(node.to_dataset()) for node in result.subtree}
    datasets = {"/": xr.Dataset(attrs=result.attrs), **result}
    return {name: _decoded(dataset) for name, dataset in datasets.items()}


def _as_netcdf(result: Result) -> bytes:
    """Build the file in memory, since HDF5 crashes the process when a write to disk fails."""
    datasets, content = _datasets(result), io.BytesIO()
    datasets.get("posterior", xr.Dataset()).attrs.setdefault(FORMAT_KEY, container.FORMAT_VERSION)
    # It crashes too if the buffer cannot grow. This raises MemoryError first, and touches no page.
    np.empty(int(1.25 * sum(each.nbytes for each in datasets.values())) + 2**25, np.uint8)
    with h5netcdf.File(content, "w") as file:
        for name, dataset in datasets.items():
            # In older xarray, `to_netcdf` takes only a path.
            _encoded(dataset).dump_to_store(xr.backends.H5NetCDFStore(file, group=name, mode="w"))
    whole = content.getvalue()
    return whole + hashlib.sha256(whole).digest()


def _is_intact(content: bytes) -> bool:
    """Check the digest that `save` puts past the end of the HDF5 data, where readers never look.

    HDF5's own checksums leave out text and the index of chunks. Other writers leave no digest.
    """
    # The superblock gives the end of the data, at a place that depends on its version.
    place = 40 if content[8:9] == b"\0" else 28
    end = int.from_bytes(content[place : place + 8], "little")
    return len(content) != end + 32 or hashlib.sha256(content[:end]).digest() == content[end:]


def _encoded(dataset: xr.Dataset) -> xr.Dataset:
    """Give a dataset that xarray can write. Arrays of numbers are shared, and not copied."""
    indexes = {dim: index for dim, index in dataset.indexes.items() if dim in dataset.dims}
    stacked = {dim: list(index.names) for dim, index in indexes.items() if index.nlevels > 1}
    dataset, variables = dataset.reset_index(list(stacked)).compute(), {}
    for name, variable in dataset.variables.items():
        if not isinstance(name, str) or "/" in name:
            raise TypeError(f"netCDF forbids the name {name!r}. Make it text, without a slash.")
        values, attrs, encoding = variable.data, _noted_attributes(variable.attrs), {}
        needs_text = not isinstance(variable.dtype, np.dtype) or values.dtype.kind == "O"
        if not needs_text and values.dtype.kind == "M":
            # xarray could not read such dates back as nanoseconds.
            years = values.astype("M8[Y]")
            needs_text = np.any((years < np.datetime64("1678")) | (years > np.datetime64("2261")))
        if needs_text:
            values, note = _as_text(name, variable)
            attrs |= note
        # Graphs and sparse matrices shrink many times over. Other draws would only take longer.
        elif values.size > 4096 and (values.dtype.kind in "biu" or not values.all()):
            encoding = {"zlib": True, "complevel": 1}
        variables[name] = (variable.dims, values.reshape(variable.shape), attrs, encoding)
    attrs = _noted_attributes(dataset.attrs)
    attrs |= {_VALUES_NOTE: json.dumps(stacked)} if stacked else {}
    return xr.Dataset(variables, attrs=attrs).set_coords(list(dataset.coords))


def _as_text(name: str, variable: xr.Variable) -> tuple[np.ndarray, dict[str, str]]:
    """Give labels as text, with a note of their type if that brings them back, as for periods."""
    labels = variable.to_index() if variable.ndim == 1 else pd.Index(variable.values.ravel())
    texts, labels = np.array(list(map(str, labels)), str), labels.infer_objects()
    held = ["dtype", str(labels.dtype)]
    if all(isinstance(each, str) for each in labels) and labels.dtype != "category":
        return texts, {}
    with suppress(TypeError, ValueError):
        back = pd.Index(_decoded_values(texts, held))
        if back.dtype == labels.dtype and back.equals(labels):
            return texts, {_VALUES_NOTE: json.dumps([held, None, None])}
    warn_at_call(f"The labels of {name!r} are saved as text.", UserWarning)
    return texts, {}


def _noted_attributes(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Give each attribute's plain form, and one more with the note of their types."""
    stored, noted = {}, {}
    for key, value in attrs.items():
        is_shown = isinstance(key, str) and not re.fullmatch(_RESERVED, key)
        if not is_shown or plain(value) is not value or type(value) in (int, float):
            noted[json.dumps(_noted(key))] = held = _noted(value)
            value = _rebuilt(held)
        if is_shown and value is not None:
            stored[key] = plain(value)
    return stored | ({_ATTRIBUTES_NOTE: json.dumps(noted)} if noted else {})


def _noted(value: Any) -> Any:
    """Give a value as a note holds it: itself, or a list of its type's name and its parts."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return ["dict", *map(_noted, value.items())]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", *map(_noted, value)]
    return value if isinstance(value, str | int | float | None) else str(value)


def _array(dtype: str, shape: list[int], cells: list[Any]) -> np.ndarray:
    return np.fromiter(cells, dtype, len(cells)).reshape(shape)


def _in_zone(moment: dt.datetime, zone: str | None) -> dt.datetime:
    return moment.astimezone(ZoneInfo(zone)) if zone else moment


# How to build each type in a note from its parts.
_TYPES: dict[str, Callable[..., Any]] = {
    **{of.__name__: lambda *parts, of=of: of(parts) for of in (list, tuple, set, frozenset, dict)},
    **{kind.__name__.lower(): kind for kind in (range, complex, Decimal, Fraction, UUID, Path)},
    **{kind.__name__: kind.fromisoformat for kind in (dt.date, dt.time)},
    "array": _array,
    "scalar": lambda *parts: _array(*parts)[()],
    "bytes": bytes.fromhex,
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "timestamp": lambda text, zone: _in_zone(pd.Timestamp(text), zone),
    "datetime": lambda text, zone: _in_zone(dt.datetime.fromisoformat(text), zone),
    "duration": pd.Timedelta,
    "timedelta": dt.timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "categories": pd.CategoricalDtype,
    "dtype": pd.api.types.pandas_dtype,
}


def _rebuilt(held: Any) -> Any:
    return _TYPES[held[0]](*map(_rebuilt, held[1:])) if isinstance(held, list) else held


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Follow a dataset's notes. What has no note stays as it is."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        variable.attrs = _decoded_attributes(variable.attrs)
        if note := variable.attrs.pop(_VALUES_NOTE, None):
            values = _decoded_values(variable.values, *json.loads(note))
            assign = dataset.assign_coords if name in dataset.coords else dataset.assign
            dataset = assign({name: (variable.dims, values, variable.attrs)})
    dataset.attrs = _decoded_attributes(dataset.attrs)
    stacked = json.loads(dataset.attrs.pop(_VALUES_NOTE, "{}"))
    return dataset.set_index(stacked) if stacked else dataset


def _decoded_attributes(stored: dict[Any, Any]) -> dict[Any, Any]:
    attrs = dict(stored)
    for name, held in json.loads(attrs.pop(_ATTRIBUTES_NOTE, "{}")).items():
        key, value = _rebuilt(json.loads(name)), _rebuilt(held)
        # An attribute that another program has changed since keeps its new value.
        found, saved = (str(np.ravel(each).tolist()) for each in (attrs.get(key, ()), plain(value)))
        if key not in attrs or found == saved:
            attrs[key] = value
    # Formats 1 and 2 have lists as JSON, and ArviZ needs this one back.
    if isinstance(dims := attrs.get("sample_dims"), str) and dims.startswith("["):
        attrs["sample_dims"] = json.loads(dims)
    return attrs


def _decoded_values(values: Any, held_dtype: Any, labels: Any = None, step: Any = None) -> Any:
    """Give values their type, the meanings of their texts, and the step of regular times."""
    dtype = _rebuilt(held_dtype)
    if labels is not None:
        cells = [_rebuilt(labels.get(text, text)) for text in values.ravel()]
        values = _array("O", values.shape, cells)
    if isinstance(dtype, pd.DatetimeTZDtype):
        values = pd.to_datetime(values, utc=True, format="ISO8601").astype(dtype)
    elif not isinstance(dtype, np.dtype):
        values = pd.Index(list(values), dtype)
    elif values.ndim == 1 and dtype.kind == "O":
        values = pd.Index(values, dtype)  # As an index, it keeps xarray from guessing a type.
    else:
        values = values.astype(dtype, copy=False)
    if step:
        values = pd.Index(values)
        with suppress(ValueError):  # Another program may have left some times out.
            values.freq = step
    return values
