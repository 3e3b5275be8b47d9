"""The layout of one network's result: how it is written, and how it is read back."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_ggm import __version__
from pymc_ggm.chordal.ordering import count_edges, to_adjacency, to_edge_lists
from pymc_ggm.data.messages import listed
from pymc_ggm.data.table import Table
from pymc_ggm.results import container, data
from pymc_ggm.results.container import FORMAT_KEY, GROUPS_KEY, Result, plain, read_dataset
from pymc_ggm.rows.distribution import LayerDraws
from pymc_ggm.rows.kinds import layers_of, row_variables
from pymc_ggm.rows.layer import Variable
from pymc_ggm.samplers import trace as sampled
from pymc_ggm.samplers.kinds import KINDS
from pymc_ggm.samplers.protocol import Prior
from pymc_ggm.samplers.trace import Arrays, Batches, Trace

SAMPLE, PAIR = ("chain", "draw"), data.PAIR
# Where these are drawn, the posterior has their draws and the constants have their medians.
HYPERPARAMETERS = {"tau", "r"}
# Each of these fields of a `Trace` is kept as a dataset of the same name.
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
    """Lay a fit out in datasets that netCDF can hold, with all that the summaries need."""
    table, traces, nodes = fit.table, fit.traces, np.array(fit.table.names)
    samples = {"chain": np.arange(len(traces)), "draw": np.arange(len(traces[0]))}
    settings = json.dumps(fit.settings, default=lambda value: value.tolist())
    version = {FORMAT_KEY: container.FORMAT_VERSION}

    datasets: dict[str, xr.Dataset] = defaultdict(xr.Dataset, data.table_datasets(table))
    datasets["posterior"] = _graph_draws(traces, nodes, fit.dense).assign_coords(samples)
    for name in sorted(HYPERPARAMETERS & traces[0].parameters.keys()):
        datasets["posterior"][name] = SAMPLE, np.stack([own.parameters[name] for own in traces])
    datasets["posterior"].attrs = _plain(json.loads(settings)) | version
    datasets["posterior"].attrs["inference_library"] = "pymc_ggm"
    datasets["posterior"].attrs["inference_library_version"] = __version__
    stats = {key: (SAMPLE, np.stack([own.stats[key] for own in traces])) for key in traces[0].stats}
    datasets["sample_stats"] = xr.Dataset(stats, samples)
    about = {"graphs": fit.prior.graphs, "prior": fit.prior.name, "settings": settings} | version
    about["row_variables"] = json.dumps(list(row_variables(table)))
    constants = datasets["constant_data"].assign(data.by_node(fit.prior.constants()))
    datasets["constant_data"] = constants.assign_attrs(about)
    if traces[0].precision:
        # The slots follow each draw's edges in rising order of their codes.
        datasets["precision"] = xr.Dataset(coords=samples | {"node": nodes})
        for name, dim in [(sampled.DIAGONAL, "node"), (sampled.ON_EDGES, "slot")]:
            values = sampled.widened([trace.precision[name] for trace in traces], 0)
            datasets["precision"][name] = ((*SAMPLE, dim), np.stack(values))
    _add_layer_draws(datasets, table, traces)
    for name, dim in _BATCH_DIMS.items():
        if (means := sampled.stacked_batches(traces, name)) is not None:
            moves = [getattr(trace, name).weights.sum() for trace in traces]
            parts = {"probability": (("chain", "batch", dim), means), "moves": ("chain", moves)}
            datasets[name] = xr.Dataset(parts, {"chain": samples["chain"]})
            datasets[name].attrs["n_draws"] = len(traces[0])
    if fit.sampler_state:
        datasets["sampler"] = data.sampler_dataset(fit.sampler_state, table)
    if fit.saem is not None:
        datasets["saem"] = fit.saem.drop_attrs(deep=False).assign_attrs(_plain(fit.saem.attrs))
    return container.from_datasets(dict(datasets))


def read_settings(result: Result) -> dict[str, Any]:
    """Give `Fit.settings`, which the groups of a fit share."""
    return json.loads(read_dataset(result, "constant_data").attrs["settings"])


def amend_settings(result: Result, **changes: Any) -> None:
    """Change some settings of a result in place, wherever it keeps them."""
    for name in container.dataset_names(result):
        if "settings" in (attrs := result[name].attrs):
            attrs["settings"] = json.dumps(json.loads(attrs["settings"]) | changes)
        elif name.startswith("posterior") and FORMAT_KEY in attrs:
            attrs.update(_plain(changes))


def _plain(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {key: plain(value) for key, value in attrs.items() if value is not None}


def _graph_draws(traces: list[Trace], nodes: np.ndarray, dense: bool) -> xr.Dataset:
    edge_lists = sampled.stacked_edge_lists(traces)
    n_edges = {"n_edges": (SAMPLE, count_edges(edge_lists))}
    if dense:
        graphs = ((*SAMPLE, *PAIR), to_adjacency(edge_lists, len(nodes)))
        return xr.Dataset({"graph": graphs, **n_edges}, dict.fromkeys(PAIR, nodes))
    if edge_lists.shape[-1] == 0:
        edge_lists = np.full((*edge_lists.shape[:2], 1), -1)
    lists = ((*SAMPLE, "slot"), edge_lists.astype(np.int32, copy=False))
    return xr.Dataset({"edge_list": lists, **n_edges})


def _add_layer_draws(datasets: dict[str, xr.Dataset], table: Table, traces: list[Trace]) -> None:
    """Put each variable of the rows in the dataset that its layer declares."""
    kept = sorted(traces[0].latent)
    labels = {"node": np.array(table.names)}
    labels |= {} if table.rows is None else {"row": np.arange(table.n)}
    labels |= {"chain": np.arange(len(traces)), "kept_draw": np.array(kept, int)}
    for layer in layers_of(table):
        labels |= layer.labels(table)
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


def is_fit(result: Result) -> bool:
    """Say whether the result comes from `fit`, rather than from a PyMC model."""
    container.check_format(result)
    attrs = read_dataset(result, "constant_data").attrs
    if GROUPS_KEY in attrs:
        raise ValueError(f"result has the groups {attrs[GROUPS_KEY]}. Choose one with group=.")
    return FORMAT_KEY in attrs


def _fit_constants(result: Result) -> xr.Dataset:
    if not is_fit(result):
        lack = "this one has no record of a fit's data and prior"
        raise ValueError(f"result must come from fit and keep its constant_data group; {lack}.")
    return read_dataset(result, "constant_data")


def read_names(result: Result) -> tuple:
    """Give a fit's column names."""
    return tuple(_fit_constants(result)["node"].values.tolist())


def _stored_variables(result: Result) -> list[str]:
    return json.loads(_fit_constants(result).attrs.get("row_variables", "[]"))


def read_prepared(result: Result) -> Table:
    """Give the prepared data of a fit."""
    stored = _stored_variables(result)
    unknown = set(stored) - set(row_variables(table := data.read_table(result)))
    if unknown and not data.lacks_rows(result):
        raise ValueError(
            f"The result's rows have the variables {listed(sorted(unknown))}, which no layer here "
            "declares. Import the code that adds their layer."
        )
    return table


def read_prior(result: Result) -> Prior:
    """Give the prior that a fit used."""
    constants, step = _fit_constants(result), read_settings(result).get("step", "auto")
    kind = KINDS[constants.attrs.get("graphs", "decomposable")]
    return kind.restored(_arrays(constants), constants.attrs["prior"], step)


def read_hyperparameters(result: Result) -> Arrays:
    """Give the draws of tau and r by chain and draw, for those that a fit did not fix."""
    posterior = read_dataset(result, "posterior")
    return _draws(posterior[[name for name in ("tau", "r") if name in posterior.data_vars]])


def read_edge_lists(result: Result) -> np.ndarray:
    """Give a fit's draws as (chain, draw, slot) lists of edges, however they are stored."""
    if "edge_list" in (posterior := read_dataset(result, "posterior")):
        return by_chain_and_draw(posterior["edge_list"]).values
    return to_edge_lists(by_chain_and_draw(posterior["graph"]).values)


def by_chain_and_draw(variable: xr.DataArray) -> xr.DataArray:
    """Put chain and draw first, restoring either if a selection such as ``chain=0`` took it."""
    lost = [dim for dim in SAMPLE if dim not in variable.dims]
    return (variable.expand_dims(lost) if lost else variable).transpose(*SAMPLE, ...)


def _at_draws(found: xr.Dataset, result: Result) -> xr.Dataset:
    """Give a dataset at the chains and draws that the result's posterior still has."""
    posterior = read_dataset(result, "posterior")
    labels = {dim: np.atleast_1d(posterior[dim].values) for dim in SAMPLE if dim in found.dims}
    # A selection copies, which is costly for a large dataset that is wanted whole.
    return found.sel({dim: at for dim, at in labels.items() if not np.array_equal(at, found[dim])})


def _draws(dataset: xr.Dataset) -> Arrays:
    return {str(name): by_chain_and_draw(values).values for name, values in dataset.items()}


def _arrays(dataset: xr.Dataset) -> Arrays:
    return {str(name): variable.values for name, variable in dataset.items()}


def read_precision(result: Result) -> Arrays:
    """Give a fit's precisions as `Trace` holds them, by chain and draw; empty if it kept none."""
    return _draws(_at_draws(read_dataset(result, "precision"), result))


def read_layer_draws(result: Result, table: Table) -> LayerDraws:
    """Give whichever draws a fit still has of the variables that its layers declare."""
    labels = np.atleast_1d(read_dataset(result, "posterior")["draw"].values)
    parameters, latent, kept = {}, {}, np.zeros(0, int)
    # Without its rows, a result has parameters of layers that its table no longer calls for.
    variables = dict.fromkeys(_stored_variables(result), Variable(())) | row_variables(table)
    for name, variable in variables.items():
        if (draws := _at_draws(read_dataset(result, variable.dataset), result).get(name)) is None:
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
    draws, batches = read_dataset(result, "posterior")["draw"], read_dataset(result, name)
    if not np.array_equal(draws, np.arange(batches.attrs.get("n_draws", 0))):
        return None
    return _at_draws(batches, result) if "chain" in batches.dims else batches.expand_dims("chain")


def read_fit(result: Result) -> Fit:
    """Give back what `build_result` made this result from."""
    table, traces = read_prepared(result), []
    if data.lacks_rows(result):
        raise ValueError("result holds no rows, so it cannot go on. Use the one that has them.")
    of_rows, stats = read_layer_draws(result, table), _draws(read_dataset(result, "sample_stats"))
    drawn = read_hyperparameters(result)
    parts = (stats, read_precision(result), drawn | of_rows.parameters, of_rows.latent)
    found = {name: each for name in _BATCH_DIMS if (each := read_batches(result, name))}
    for chain, edge_lists in enumerate(read_edge_lists(result)):
        own = [{name: each[chain] for name, each in part.items()} for part in parts]
        stats, precision, parameters, latent = own
        kept = enumerate(of_rows.kept.tolist())
        by_draw = {draw: {name: each[at] for name, each in latent.items()} for at, draw in kept}
        batches = {}
        for name, stored in found.items():
            means, moves = stored["probability"].values[chain], stored["moves"].values[chain]
            batches[name] = Batches(means, np.full(len(means), moves / len(means)))
        traces.append(Trace(edge_lists, stats, precision, parameters, by_draw, **batches))
    dense, saem = "graph" in read_dataset(result, "posterior"), read_dataset(result, "saem") or None
    state = data.read_state(result, table) or None
    prior = read_prior(result).drawing(("tau" in drawn, "r" in drawn))
    return Fit(table, prior, traces, dense, saem, state, read_settings(result))
