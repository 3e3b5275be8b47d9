"""The layout of a fit's result: how it is written, and how it is read back."""

import json
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from pymc_ggm import __version__
from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.edge_lists import count_edges, to_adjacency, to_edge_lists
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.results.groups import Result, from_groups, group

FORMAT_VERSION = 1
FORMAT_KEY = "pymc_ggm_format"
SAMPLE = ("chain", "draw")
PAIR = ("node", "node_bis")


class FitParts(TypedDict):
    """The arguments of `build_result`."""

    table: Table
    graph_prior: GraphPrior
    evidence: Evidence
    prior_name: str
    edge_lists: np.ndarray
    stats: dict[str, np.ndarray]
    saem: xr.Dataset | None
    imputed: tuple[np.ndarray, np.ndarray] | None
    sampler_state: dict[str, np.ndarray] | None
    attrs: dict[str, Any]
    dense: bool


def build_result(
    *,
    table: Table,
    graph_prior: GraphPrior,
    evidence: Evidence,
    prior_name: str,
    edge_lists: np.ndarray,
    stats: dict[str, np.ndarray],
    saem: xr.Dataset | None = None,
    imputed: tuple[np.ndarray, np.ndarray] | None = None,
    sampler_state: dict[str, np.ndarray] | None = None,
    attrs: dict[str, Any] | None = None,
    dense: bool,
) -> Result:
    """Lay a fit out in groups that netCDF can hold, with all that the summaries need.

    ``evidence`` gives delta and phi; the scatter and n are the table's. ``imputed`` holds the
    indices of some draws, and the missing cells' values at them as (chain, kept draw, cell).
    ``attrs`` may hold whatever JSON can.
    """
    n_chains, n_draws, _ = edge_lists.shape
    nodes = np.array(table.names)
    samples = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    settings = json.dumps(attrs or {}, default=lambda value: value.tolist())

    posterior = _graph_draws(edge_lists, nodes, dense).assign_coords(samples)
    posterior.attrs = {
        **storable(json.loads(settings)),
        "inference_library": "pymc_ggm",
        "inference_library_version": __version__,
        FORMAT_KEY: FORMAT_VERSION,
    }
    constants = _constants(table, graph_prior, evidence).assign_coords(node=nodes, node_bis=nodes)
    constants.attrs |= {"prior": prior_name, "settings": settings, FORMAT_KEY: FORMAT_VERSION}
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset({key: (SAMPLE, each) for key, each in stats.items()}, samples),
        "constant_data": constants,
    }
    if table.raw is not None:
        rows = {"row": np.arange(table.n), "node": nodes}
        groups["observed_data"] = xr.Dataset({"y": (("row", "node"), table.raw)}, rows)
    if saem is not None:
        groups["saem"] = saem.drop_attrs(deep=False).assign_attrs(storable(saem.attrs))
    if imputed is not None:
        kept, values = imputed
        groups["imputed"] = xr.Dataset(
            {"value": (("chain", "kept_draw", "cell"), values)},
            {"chain": samples["chain"], "kept_draw": np.asarray(kept)},
        )
    if sampler_state:
        groups["sampler"] = xr.Dataset(
            {
                key: ([f"{key}_dim_{axis}" for axis in range(np.ndim(array))], array)
                for key, array in sampler_state.items()
            }
        )
    return from_groups(groups)


def _graph_draws(edge_lists: np.ndarray, nodes: np.ndarray, dense: bool) -> xr.Dataset:
    n_edges = {"n_edges": (SAMPLE, count_edges(edge_lists))}
    if dense:
        graphs = ((*SAMPLE, *PAIR), to_adjacency(edge_lists, len(nodes)))
        return xr.Dataset({"graph": graphs, **n_edges}, dict.fromkeys(PAIR, nodes))
    if edge_lists.shape[-1] == 0:
        edge_lists = np.full((*edge_lists.shape[:2], 1), -1)
    lists = ((*SAMPLE, "slot"), edge_lists.astype(np.int32, copy=False))
    return xr.Dataset({"edge_list": lists, **n_edges})


def _constants(table: Table, graph_prior: GraphPrior, evidence: Evidence) -> xr.Dataset:
    constraints = graph_prior.constraints
    variables: dict[str, Any] = {}
    if np.ndim(evidence.phi) == 0:
        variables["tau"] = float(evidence.phi)
    else:
        variables["phi"] = (PAIR, evidence.phi)
    if graph_prior.r is not None:
        variables["r"] = (PAIR[: np.ndim(graph_prior.r)], graph_prior.r)
    variables |= {
        "delta": float(evidence.delta),
        "n": table.n,
        "n_missing": table.n_missing,
        "scatter": (PAIR, table.scatter),
        "center": ("node", table.mean),
        "scale": ("node", table.scale),
        "required": (PAIR, constraints.required),
        "forbidden": (PAIR, constraints.forbidden),
        "max_clique": constraints.max_clique,
    }
    if table.rows is not None:
        variables["rows"] = (("row", "node"), table.rows)
    attrs = {"standardized": int(table.standardized), "transform": table.transform or "none"}
    return xr.Dataset(variables, attrs=attrs)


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
        found = group(result, name).attrs.get(FORMAT_KEY, FORMAT_VERSION)
        if int(found) > FORMAT_VERSION:
            raise ValueError(
                f"The result has format {found}, but pymc-ggm {__version__} reads formats up to "
                f"{FORMAT_VERSION}. Upgrade pymc-ggm to read it."
            )


def is_fit(result: Result) -> bool:
    """Say whether the result comes from `fit`, rather than from a PyMC model."""
    check_format(result)
    return FORMAT_KEY in group(result, "constant_data").attrs


def _fit_constants(result: Result) -> xr.Dataset:
    if not is_fit(result):
        raise ValueError(
            "result must come from fit and keep its constant_data group; this one has no record "
            "of a fit's data and prior."
        )
    return group(result, "constant_data")


def read_names(result: Result) -> tuple:
    """Give a fit's column names."""
    return tuple(_fit_constants(result)["node"].values.tolist())


def read_prepared(result: Result) -> Table:
    """Give the prepared data of a fit."""
    constants, observed = _fit_constants(result), group(result, "observed_data")
    transform = constants.attrs["transform"]
    return Table(
        names=read_names(result),
        n=constants["n"].values.item(),
        scatter=constants["scatter"].values,
        mean=constants["center"].values,
        scale=constants["scale"].values,
        rows=constants["rows"].values if "rows" in constants else None,
        raw=observed["y"].values if "y" in observed else None,
        n_missing=int(constants["n_missing"]),
        standardized=bool(constants.attrs["standardized"]),
        transform=None if transform == "none" else transform,
    )


def read_graph_prior(result: Result) -> GraphPrior:
    """Give the prior over graphs that a fit used."""
    constants = _fit_constants(result)
    constraints = Constraints(
        constants["required"].values.astype(bool),
        constants["forbidden"].values.astype(bool),
        int(constants["max_clique"]),
    )
    r = constants["r"].values if "r" in constants else None
    return GraphPrior(constraints, r if r is None or r.ndim else float(r))


def read_evidence(result: Result) -> Evidence:
    """Give a fit's scatter, with the prior on the covariance."""
    constants = _fit_constants(result)
    phi = float(constants["tau"]) if "tau" in constants else constants["phi"].values
    n = constants["n"].values.item()
    return Evidence(constants["scatter"].values, n, float(constants["delta"]), phi)


def read_edge_lists(result: Result) -> np.ndarray:
    """Give a fit's draws as (chain, draw, slot) lists of edges, however they are stored."""
    posterior = group(result, "posterior")
    name = "edge_list" if "edge_list" in posterior else "graph"
    draws = by_chain_and_draw(posterior[name]).values
    return draws if name == "edge_list" else to_edge_lists(draws)


def by_chain_and_draw(variable: xr.DataArray) -> xr.DataArray:
    """Put chain and draw first, restoring either if a selection such as ``chain=0`` took it."""
    for dim in SAMPLE:
        if dim not in variable.dims:
            variable = variable.expand_dims(dim)
    return variable.transpose(*SAMPLE, ...)


def read_fit(result: Result) -> FitParts:
    """Give back the arguments from which `build_result` made this result."""
    constants = _fit_constants(result)
    saem, imputed = group(result, "saem"), group(result, "imputed")
    return FitParts(
        table=read_prepared(result),
        graph_prior=read_graph_prior(result),
        evidence=read_evidence(result),
        prior_name=constants.attrs["prior"],
        edge_lists=read_edge_lists(result),
        stats=_arrays(group(result, "sample_stats")),
        saem=saem if saem else None,
        imputed=(imputed["kept_draw"].values, imputed["value"].values) if imputed else None,
        sampler_state=_arrays(group(result, "sampler")) or None,
        attrs=json.loads(constants.attrs["settings"]),
        dense="graph" in group(result, "posterior"),
    )


def _arrays(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(key): variable.values for key, variable in dataset.items()}
