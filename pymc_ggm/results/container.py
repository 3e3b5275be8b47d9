"""One way to read and make results, whether ArviZ's InferenceData or xarray's DataTree.

ArviZ calls the parts of a result groups. The code calls them datasets, and keeps the word group
for the groups of rows that ``fit(group=...)`` compares.
"""

import json
import warnings
from importlib.metadata import version
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from pymc_ggm import __version__

# What `pm.sample` returns: InferenceData beside ArviZ 0.x, a DataTree beside ArviZ 1.x.
Result = Any


def import_arviz() -> ModuleType:
    """Import ArviZ, which is slow, without the daily notice that 0.x gives of its successor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def from_datasets(datasets: dict[str, xr.Dataset]) -> Result:
    """Gather datasets in the container that the installed PyMC returns."""
    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict(datasets)
    return import_arviz().InferenceData(**datasets)


def dataset_names(result: Result) -> list[str]:
    """Name a result's datasets, and refuse what is not a result."""
    if isinstance(result, xr.DataTree):
        return list(result.children)
    if type(result).__name__ == "InferenceData":
        return list(result.groups())
    raise TypeError(
        f"result must be what fit, pm.sample or load returns, not {type(result).__name__}."
    )


def read_dataset(result: Result, name: str) -> xr.Dataset:
    """Give one of a result's datasets, or an empty one if it has none of that name."""
    if name not in dataset_names(result):
        return xr.Dataset()
    found = result[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


# Each format adds to the one before. Format 3 also keeps a model's records with its draws, and
# notes of the types of labels. Readers fall back where these are absent, so no file is migrated.
FORMAT_VERSION = 3
FORMAT_KEY = "pymc_ggm_format"
# In a fit of several groups, their labels as JSON.
GROUPS_KEY = "pymc_ggm_groups"


def storable(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Put attributes in types that netCDF has: flags as 0 or 1, the unusual as text."""
    stored: dict[str, Any] = {}
    for key, value in attrs.items():
        if isinstance(value, bool | np.bool_):
            stored[key] = int(value)
        elif isinstance(value, str | float | np.number | np.ndarray) or (
            isinstance(value, int) and abs(value) < 2**63
        ):
            stored[key] = value
        elif value is not None:
            stored[key] = json.dumps(value)
    return stored


def check_format(result: Result) -> None:
    """Refuse a result that a later release laid out."""
    for name in ("posterior", "constant_data"):
        found = read_dataset(result, name).attrs.get(FORMAT_KEY, FORMAT_VERSION)
        if int(found) > FORMAT_VERSION:
            raise ValueError(
                f"The result has format {found}, but pymc-ggm {__version__} reads formats up to "
                f"{FORMAT_VERSION}. Upgrade pymc-ggm to read it."
            )
