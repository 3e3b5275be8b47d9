"""The layout of a fit's result: how it is written, and how it is read back."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_ggm import __version__
from pymc_ggm.chordal.ordering import count_edges, to_adjacency, to_edge_lists
from pymc_ggm.data.design import Clock, Design, Levels, Term, plain_label
from pymc_ggm.data.table import Table
from pymc_ggm.results.container import (
    FORMAT_KEY,
    FORMAT_VERSION,
    GROUPS_KEY,
    Result,
    check_format,
    from_datasets,
    read_dataset,
    storable,
)
from pymc_ggm.rows.kinds import layers_of, row_variables
from pymc_ggm.rows.law import LayerDraws
from pymc_ggm.samplers.kinds import KINDS
from pymc_ggm.samplers.protocol import Prior
from pymc_ggm.samplers.trace import (
    DIAGONAL,
    ON_EDGES,
    Arrays,
    Batches,
    Trace,
    stacked_batches,
    stacked_edge_lists,
    widened,
)


def design_group(design: Design | None) -> xr.Dataset:
    """Give the group ``design``, which is empty for plain rows."""
    if design is None:
        return xr.Dataset()
    dataset = xr.Dataset(
        {
            "order": ("step", design.order),
            "depth": ("row", design.depth),
            "subject_position": ("row", design.subject),
        }
    )
    if design.terms:
        dataset["covariates"] = (("row", "covariate"), design.covariates)
        dataset["covariate"] = np.array([term.name for term in design.terms], str)
    labels = {
        "terms": design.terms,
        "categories": list(design.categories.items()),
        "absorbed": design.absorbed,
        "subject_name": design.subject_name,
        "subjects": design.subjects,
        "clock": design.clock,
    }
    if design.lags:
        dataset.attrs = {
            "lagged_pairs": design.n_lagged_pairs,
            "broken_pairs": design.n_broken_pairs,
        }
    return dataset.assign_attrs(
        family=design.family,
        lags=design.lags,
        varying=int(design.varying),
        factors=design.factors,
        labels=json.dumps(labels),
    )


def read_design(dataset: xr.Dataset) -> Design | None:
    """Give back what `design_group` wrote."""
    if not dataset:
        return None
    labels, depth = json.loads(dataset.attrs["labels"]), dataset["depth"].values
    clock = labels.get("clock")
    return Design(
        order=dataset["order"].values,
        depth=depth,
        subject=dataset["subject_position"].values,
        covariates=dataset["covariates"].values if labels["terms"] else np.zeros((len(depth), 0)),
        family=dataset.attrs["family"],
        lags=int(dataset.attrs["lags"]),
        terms=tuple(Term(*term) for term in labels["terms"]),
        categories={name: tuple(levels) for name, levels in labels["categories"]},
        absorbed=tuple(labels["absorbed"]),
        subject_name=labels["subject_name"],
        subjects=tuple(labels["subjects"]),
        clock=None if clock is None else Clock(tuple(clock[0]), *clock[1:]),
        varying=bool(dataset.attrs.get("varying", 0)),
        factors=int(dataset.attrs.get("factors", 0)),
    )


def levels_text(levels: dict[int, Levels]) -> str:
    """Write the nodes' categories as JSON."""
    return json.dumps({node: list(map(plain_label, own)) for node, own in levels.items()})


def read_levels(text: str) -> dict[int, Levels]:
    """Give back what `levels_text` wrote."""
    return {int(node): tuple(own) for node, own in json.loads(text).items()}


SAMPLE = ("chain", "draw")
PAIR = ("node", "node_bis")
_PRECISION_DIMS = {DIAGONAL: "node", ON_EDGES: "slot"}
# Each of these fields of a `Trace` is kept as a group of the same name.
_BATCH_DIMS = {"batches": "pair", "row_batches": "watched"}


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a result of `fit` holds. ``settings`` may hold whatever JSON can."""

    table: Table
    prior: Prior
    traces: list[Trace]
    dense: bool
    saem: xr.Dataset | None = None
    sampler_state: Arrays | None = None
    settings: dict[str, Any] = field(default_factory=dict)


def build_result(fit: Fit) -> Result:
    """Lay a fit out in groups that netCDF can hold, with all that the summaries need."""
    table, traces = fit.table, fit.traces
    nodes = np.array(table.names)
    samples = {"chain": np.arange(len(traces)), "draw": np.arange(len(traces[0]))}
    settings = json.dumps(fit.settings, default=lambda value: value.tolist())

    posterior = _graph_draws(stacked_edge_lists(traces), nodes, fit.dense).assign_coords(samples)
    of_rows = _layer_draws(table, traces)
    posterior = posterior.assign(of_rows.pop("posterior", {}))
    posterior.attrs = {
        **storable(json.loads(settings)),
        "inference_library": "pymc_ggm",
        "inference_library_version": __version__,
        FORMAT_KEY: FORMAT_VERSION,
    }
    constants = _constants(table, fit.prior).assign_coords(node=nodes, node_bis=nodes)
    constants.attrs |= {"settings": settings, FORMAT_KEY: FORMAT_VERSION}
    stats = {
        key: (SAMPLE, np.stack([each.stats[key] for each in traces])) for key in traces[0].stats
    }
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset(stats, samples),
        "constant_data": constants,
        "precision": _precision_draws(traces, samples | {"node": nodes}),
        **of_rows,
        **{name: _batches(traces, samples["chain"], name) for name in _BATCH_DIMS},
        "design": design_group(table.design),
        "sampler": _sampler_state(fit.sampler_state or {}),
    }
    if table.raw is not None:
        rows = {"row": np.arange(table.n), "node": nodes}
        groups["observed_data"] = xr.Dataset({"y": (("row", "node"), table.raw)}, rows)
    if fit.saem is not None:
        groups["saem"] = fit.saem.drop_attrs(deep=False).assign_attrs(storable(fit.saem.attrs))
    return from_datasets({name: dataset for name, dataset in groups.items() if dataset})


def _graph_draws(edge_lists: np.ndarray, nodes: np.ndarray, dense: bool) -> xr.Dataset:
    n_edges = {"n_edges": (SAMPLE, count_edges(edge_lists))}
    if dense:
        graphs = ((*SAMPLE, *PAIR), to_adjacency(edge_lists, len(nodes)))
        return xr.Dataset({"graph": graphs, **n_edges}, dict.fromkeys(PAIR, nodes))
    if edge_lists.shape[-1] == 0:
        edge_lists = np.full((*edge_lists.shape[:2], 1), -1)
    lists = ((*SAMPLE, "slot"), edge_lists.astype(np.int32, copy=False))
    return xr.Dataset({"edge_list": lists, **n_edges})


def _precision_draws(traces: list[Trace], coords: Arrays) -> xr.Dataset:
    """The slots follow each draw's edges in rising order of their codes."""
    variables = {
        name: ((*SAMPLE, dim), np.stack(widened([trace.precision[name] for trace in traces], 0)))
        for name, dim in _PRECISION_DIMS.items()
        if traces[0].precision
    }
    return xr.Dataset(variables, coords)


def _layer_draws(table: Table, traces: list[Trace]) -> dict[str, xr.Dataset]:
    """Put each variable of the rows in the dataset that its layer declares."""
    kept = sorted(traces[0].latent)
    labels = {"node": np.array(table.names), "row": np.arange(table.n)}
    labels |= {"chain": np.arange(len(traces)), "kept_draw": np.array(kept, int)}
    for layer in layers_of(table):
        labels |= layer.labels(table)
    datasets: dict[str, xr.Dataset] = defaultdict(xr.Dataset)
    for name, variable in row_variables(table).items():
        if name in traces[0].parameters:
            values, draw = np.stack([trace.parameters[name] for trace in traces]), "draw"
        elif kept and name in traces[0].latent[kept[0]]:
            values = np.array([[trace.latent[each][name] for each in kept] for trace in traces])
            draw = "kept_draw"
        else:
            continue
        dims = ("chain", draw, *variable.dims)
        coords = {dim: labels[dim] for dim in dims if dim in labels}
        datasets[variable.dataset][name] = xr.DataArray(values, coords, dims)
    return datasets


def _batches(traces: list[Trace], chains: np.ndarray, name: str) -> xr.Dataset:
    if (means := stacked_batches(traces, name)) is None:
        return xr.Dataset()
    moves = [getattr(trace, name).weights.sum() for trace in traces]
    dims = ("chain", "batch", _BATCH_DIMS[name])
    variables = {"probability": (dims, means), "moves": ("chain", moves)}
    return xr.Dataset(variables, {"chain": chains}, {"n_draws": len(traces[0])})


def _sampler_state(state: Arrays) -> xr.Dataset:
    return xr.Dataset(
        {
            key: ([f"{key}_dim_{axis}" for axis in range(np.ndim(array))], array)
            for key, array in state.items()
        }
    )


def _constants(table: Table, prior: Prior) -> xr.Dataset:
    variables = {name: (PAIR[: np.ndim(each)], each) for name, each in prior.constants().items()}
    variables |= {
        "n": ((), table.n),
        "n_missing": ((), table.n_missing),
        "scatter": (PAIR, table.scatter),
        "center": (("node",), table.mean),
        "scale": (("node",), table.scale),
    }
    if table.rows is not None:
        variables["rows"] = (("row", "node"), table.rows)
    if table.error_precisions is not None:
        variables["error_precisions"] = (("row", *PAIR), table.error_precisions)
    attrs = {
        "persons": json.dumps(table.persons),
        "standardized": int(table.standardized),
        "transform": table.transform or "none",
        "levels": levels_text(table.levels),
        "has_design": int(table.design is not None),
        "family": "gaussian" if table.design is None else table.design.family,
        "layers": _layer_names(table),
        "graphs": prior.graphs,
        "prior": prior.name,
    }
    return xr.Dataset(variables, attrs=attrs)


def _layer_names(table: Table) -> str:
    return ", ".join(layer.__name__ for layer in layers_of(table))


def is_fit(result: Result) -> bool:
    """Say whether the result comes from `fit`, rather than from a PyMC model."""
    check_format(result)
    attrs = read_dataset(result, "constant_data").attrs
    if GROUPS_KEY in attrs:
        raise ValueError(f"result has the groups {attrs[GROUPS_KEY]}. Choose one with group=.")
    return FORMAT_KEY in attrs


def _fit_constants(result: Result) -> xr.Dataset:
    if not is_fit(result):
        raise ValueError(
            "result must come from fit and keep its constant_data group; this one has no record "
            "of a fit's data and prior."
        )
    return read_dataset(result, "constant_data")


def read_names(result: Result) -> tuple:
    """Give a fit's column names."""
    return tuple(_fit_constants(result)["node"].values.tolist())


def read_prepared(result: Result) -> Table:
    """Give the prepared data of a fit."""
    constants, observed = _fit_constants(result), read_dataset(result, "observed_data")
    transform, design = constants.attrs["transform"], read_design(read_dataset(result, "design"))
    if design is None and constants.attrs.get("has_design"):
        raise ValueError("result has lost its group 'design', which describes its rows.")
    persons = json.loads(constants.attrs.get("persons", "null"))
    table = Table(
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
        levels=read_levels(constants.attrs.get("levels", "{}")),
        design=design,
        error_precisions=_arrays(constants).get("error_precisions"),
        persons=None if persons is None else tuple(persons),
    )
    if constants.attrs.get("layers", known := _layer_names(table)) != known:
        raise ValueError(
            f"The result's rows have the layers [{constants.attrs['layers']}], but those known "
            f"here are [{known}]. Import the code that adds the others."
        )
    return table


def read_prior(result: Result) -> Prior:
    """Give the prior that a fit used."""
    constants = _fit_constants(result)
    kind = KINDS[constants.attrs.get("graphs", "decomposable")]
    step = json.loads(constants.attrs["settings"]).get("step", "auto")
    return kind.restored(_arrays(constants), constants.attrs["prior"], step)


def read_edge_lists(result: Result) -> np.ndarray:
    """Give a fit's draws as (chain, draw, slot) lists of edges, however they are stored."""
    posterior = read_dataset(result, "posterior")
    name = "edge_list" if "edge_list" in posterior else "graph"
    draws = by_chain_and_draw(posterior[name]).values
    return draws if name == "edge_list" else to_edge_lists(draws)


def by_chain_and_draw(variable: xr.DataArray) -> xr.DataArray:
    """Put chain and draw first, restoring either if a selection such as ``chain=0`` took it."""
    for dim in SAMPLE:
        if dim not in variable.dims:
            variable = variable.expand_dims(dim)
    return variable.transpose(*SAMPLE, ...)


def _at_draws(result: Result, name: str) -> xr.Dataset:
    """Give a group at the chains and draws that the posterior still has."""
    found, posterior = read_dataset(result, name), read_dataset(result, "posterior")
    labels = {dim: np.atleast_1d(posterior[dim].values) for dim in SAMPLE if dim in found.dims}
    # A selection copies, which is dear for a large group that is wanted whole.
    return found.sel({dim: at for dim, at in labels.items() if not np.array_equal(at, found[dim])})


def read_precision(result: Result) -> Arrays:
    """Give a fit's precisions as `Trace` holds them, by chain and draw; empty if it kept none."""
    draws = _at_draws(result, "precision")
    return {str(name): by_chain_and_draw(values).values for name, values in draws.items()}


def read_layer_draws(result: Result, table: Table) -> LayerDraws:
    """Give whichever draws a fit still has of the variables that its layers declare."""
    labels = np.atleast_1d(read_dataset(result, "posterior")["draw"].values)
    parameters, latent, kept = {}, {}, np.zeros(0, int)
    for name, variable in row_variables(table).items():
        if (draws := _at_draws(result, variable.dataset).get(name)) is None:
            continue
        if "kept_draw" not in draws.dims:
            parameters[name] = by_chain_and_draw(draws).values
        elif len(kept := np.flatnonzero(np.isin(labels, draws["kept_draw"].values))):
            if not np.array_equal(labels[kept], draws["kept_draw"].values):
                draws = draws.sel(kept_draw=labels[kept])
            latent[name] = by_chain_and_draw(draws.rename(kept_draw="draw")).values
    return LayerDraws(parameters, latent, kept)


def read_batches(result: Result, name: str = "batches") -> xr.Dataset | None:
    """Give a fit's averaged probabilities, unless some of their draws were cut away."""
    draws = read_dataset(result, "posterior")["draw"].values
    if not np.array_equal(draws, np.arange(read_dataset(result, name).attrs.get("n_draws", 0))):
        return None
    batches = _at_draws(result, name)
    return batches if "chain" in batches.dims else batches.expand_dims("chain")


def read_fit(result: Result) -> Fit:
    """Give back what `build_result` made this result from."""
    saem, table = read_dataset(result, "saem"), read_prepared(result)
    return Fit(
        table=table,
        prior=read_prior(result),
        traces=_read_traces(result, read_layer_draws(result, table)),
        dense="graph" in read_dataset(result, "posterior"),
        saem=saem if saem else None,
        sampler_state=_arrays(read_dataset(result, "sampler")) or None,
        settings=json.loads(_fit_constants(result).attrs["settings"]),
    )


def _read_traces(result: Result, of_rows: LayerDraws) -> list[Trace]:
    stats = {
        str(name): by_chain_and_draw(values).values
        for name, values in read_dataset(result, "sample_stats").items()
    }
    precision = read_precision(result)
    batches = {name: read_batches(result, name) for name in _BATCH_DIMS}
    return [
        Trace(
            edge_lists,
            {name: each[chain] for name, each in stats.items()},
            {name: each[chain] for name, each in precision.items()},
            {name: each[chain] for name, each in of_rows.parameters.items()},
            {
                draw: {name: each[chain, index] for name, each in of_rows.latent.items()}
                for index, draw in enumerate(of_rows.kept.tolist())
            },
            **{name: _chain_batches(each, chain) for name, each in batches.items()},
        )
        for chain, edge_lists in enumerate(read_edge_lists(result))
    ]


def _chain_batches(batches: xr.Dataset | None, chain: int) -> Batches | None:
    if batches is None:
        return None
    means = batches["probability"].values[chain]
    return Batches(means, np.full(len(means), batches["moves"].values[chain] / len(means)))


def _arrays(dataset: xr.Dataset) -> Arrays:
    return {str(key): variable.values for key, variable in dataset.items()}
