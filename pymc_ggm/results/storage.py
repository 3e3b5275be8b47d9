"""Results on disk: plain netCDF, written whole or not at all."""

import io
import os
import zlib
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from pymc_ggm.atomic import write_whole
from pymc_ggm.data.messages import Cure
from pymc_ggm.results.container import (
    FORMAT_KEY,
    FORMAT_VERSION,
    Result,
    check_format,
    dataset_names,
    from_datasets,
    read_dataset,
)
from pymc_ggm.results.encoding import decoded, encoded

_SAMPLED_VALUES = 4096


def save(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write a result to a netCDF file, which `load` and ``arviz.from_netcdf`` both read.

    The file appears only once it is complete, so a save that fails harms nothing. Attributes and
    coordinates come back from `load` with their own types.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    path : str or path
        Where to write, by custom with the suffix ``.nc``. Its folder must exist.
    overwrite : bool
        Whether to replace a file that is already there.

    Returns
    -------
    Path
        The file that was written.

    Raises
    ------
    FileExistsError
        If the file exists and ``overwrite`` is false.
    OSError
        If the disk is full, or the file cannot be written for another reason.
    MemoryError
        If there is no room for the file in memory, where it is built.
    TypeError
        If an attribute or a label is an object that no file can hold.
    """
    datasets = _encoded_groups(result)
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"path must name a file, but {str(target)!r} is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of path={str(target)!r} does not exist.")
    if target.exists() and not overwrite:
        raise _already_there(target)

    try:
        write_whole(target, _as_netcdf(datasets), overwrite=overwrite)
    except FileExistsError:
        raise _already_there(target) from None
    return target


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
        If the file is no result, or has the format of a later release.
    """
    source = Path(path).expanduser()
    # Opened here so that a missing or unreadable file gets the usual error.
    source.open("rb").close()
    try:
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            tree.load()
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(
            f"path={str(source)!r} is not a netCDF file, or is damaged: {error}"
        ) from error
    check_format(tree)
    if not tree.children:
        raise ValueError(f"path={str(source)!r} holds no result: it has no group of draws.")
    try:
        datasets = {name: decoded(dataset) for name, dataset in _groups(tree).items()}
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(
            f"path={str(source)!r} has a damaged note of its types ({error!r}). "
            "arviz.from_netcdf reads its draws without the notes."
        ) from error
    root = datasets["/"] if datasets["/"].variables else datasets.pop("/")
    result = from_datasets(datasets)
    result.attrs.update(root.attrs)
    return result


def _groups(result: Result) -> dict[str, xr.Dataset]:
    """Every group by its path, after the root."""
    if isinstance(result, xr.DataTree):
        return {node.path[1:] or "/": node.to_dataset() for node in result.subtree}
    groups = {name: read_dataset(result, name) for name in dataset_names(result)}
    return {"/": xr.Dataset(attrs=result.attrs), **groups}


def _encoded_groups(result: Result) -> dict[str, xr.Dataset]:
    check_format(result)
    datasets = {name: encoded(dataset, name) for name, dataset in _groups(result).items()}
    if "posterior" in datasets:
        datasets["posterior"].attrs.setdefault(FORMAT_KEY, FORMAT_VERSION)
    return datasets


def _as_netcdf(datasets: dict[str, xr.Dataset]) -> bytes:
    """Build the file in memory, since HDF5 crashes the process when a write to disk fails."""
    # It crashes too if the buffer cannot grow. This raises MemoryError first, and touches no page.
    np.empty(int(1.25 * sum(each.nbytes for each in datasets.values())) + 2**25, np.uint8)
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        for name, dataset in datasets.items():
            encoding = {
                key: {"zlib": True, "complevel": 1}
                for key, variable in dataset.data_vars.items()
                if _is_worth_compressing(variable.values)
            }
            # In older xarray, `to_netcdf` takes only a path.
            store = xr.backends.H5NetCDFStore(file, group=name, mode="w")
            dataset.compute().dump_to_store(store, encoding=encoding)
    return content.getvalue()


def _is_worth_compressing(values: np.ndarray) -> bool:
    """Graphs shrink many times over. Draws of real numbers would only take longer to write."""
    if values.dtype.kind not in "biuf" or values.size < _SAMPLED_VALUES:
        return False
    middle = (values.size - _SAMPLED_VALUES) // 2
    sample = values.flat[middle : middle + _SAMPLED_VALUES].tobytes()
    return len(zlib.compress(sample, 1)) < len(sample) / 2


def _already_there(target: Path) -> FileExistsError:
    return FileExistsError(
        f"{str(target)!r} already exists. Pass {Cure(overwrite=True)} to replace it."
    )
