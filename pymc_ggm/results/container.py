"""One way to read and make results, whether ArviZ's InferenceData or xarray's DataTree.

ArviZ calls the parts of a result groups. The code calls them datasets, and keeps the word group
for the groups of rows that ``fit(group=...)`` compares.
"""

import json
import re
import warnings
from importlib.metadata import version
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from pymc_ggm import __version__

# What `pm.sample` returns: InferenceData beside ArviZ 0.x, a DataTree beside ArviZ 1.x.
Result = Any

# Readers of the older formats fall back where a part is absent.
FORMAT_KEY, FORMAT_VERSION = "pymc_ggm_format", 4


def import_arviz() -> ModuleType:
    """Import ArviZ, which is slow, without the daily notice that 0.x gives of its successor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def from_datasets(datasets: dict[str, xr.Dataset]) -> Result:
    """Gather datasets in the container that the installed PyMC returns."""
    is_old = version("arviz").startswith("0.")
    return import_arviz().InferenceData(**datasets) if is_old else xr.DataTree.from_dict(datasets)


def dataset_names(result: Result) -> list[str]:
    """Name a result's datasets, and refuse what is not a result."""
    if isinstance(result, xr.DataTree):
        return list(result.children)
    if (kind := type(result).__name__) == "InferenceData":
        return list(result.groups())
    raise TypeError(f"result must be what fit, pm.sample or load returns, not {kind}.")


def read_dataset(result: Result, name: str) -> xr.Dataset:
    """Give one of a result's datasets, or an empty one if it has none of that name."""
    found = result[name] if name in dataset_names(result) else xr.Dataset()
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def plain(value: Any) -> Any:
    """Give an attribute in a type that netCDF has: flags as 0 or 1, the unusual as JSON or text."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, str):
        return value if re.search("[\0\ud800-\udfff]", value) is None else ascii(value)
    is_number = isinstance(value, int | float | np.number)
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1 and value.size > 1
    if (is_number or is_vector) and np.asarray(value).dtype.kind in "iuf":
        return value
    if isinstance(value, list | tuple) and all(type(each) is str for each in value):
        return list(map(plain, value))
    try:
        return json.dumps(value.tolist() if isinstance(value, np.ndarray) else value)
    except TypeError:
        return str(value)


def check_format(result: Result) -> None:
    """Refuse a result that a later release laid out."""
    for name in ("posterior", "constant_data"):
        found = read_dataset(result, name).attrs.get(FORMAT_KEY, FORMAT_VERSION)
        if int(found) > FORMAT_VERSION:
            raise ValueError(
                f"The result has format {found}, but pymc-ggm {__version__} reads formats up to "
                f"{FORMAT_VERSION}. Upgrade pymc-ggm to read it."
            )
