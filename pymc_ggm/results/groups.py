"""One way to read and make results, whether ArviZ's InferenceData or xarray's DataTree."""

import warnings
from importlib.metadata import version
from types import ModuleType
from typing import Any

import xarray as xr

# What `pm.sample` returns: InferenceData beside ArviZ 0.x, a DataTree beside ArviZ 1.x.
Result = Any


def import_arviz() -> ModuleType:
    """Import ArviZ, which is slow, without the daily notice that 0.x gives of its successor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def from_groups(groups: dict[str, xr.Dataset]) -> Result:
    """Gather datasets in the container that the installed PyMC returns."""
    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict(groups)
    return import_arviz().InferenceData(**groups)


def group_names(result: Result) -> list[str]:
    """List a result's groups, and refuse what is not a result."""
    if isinstance(result, xr.DataTree):
        return list(result.children)
    if type(result).__name__ == "InferenceData":
        return list(result.groups())
    raise TypeError(
        f"result must be what fit, pm.sample or load returns, not {type(result).__name__}."
    )


def group(result: Result, name: str) -> xr.Dataset:
    """Give one group as a dataset, which is empty if the result has no such group."""
    if name not in group_names(result):
        return xr.Dataset()
    found = result[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found
