"""The layout of one network's result: how it is written, and how it is read back."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_ggm import __version__
from pymc_ggm.chordal.ordering import count_edges, to_adjacency, to_edge_lists
from pymc_ggm.data.messages import listed
from pymc_ggm.data.table import Table
from pymc_ggm.results import container, data
from pymc_ggm.results.container import FORMAT_KEY, Result, plain, read_dataset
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
NO_FIT = "result must come from fit and keep its constant_data group, which records the fit."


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
    lists = sampled.stacked([trace.edge_lists for trace in traces])
    if fit.dense:
        graph = (*SAMPLE, *PAIR), to_adjacency(lists, len(nodes))
        graphs = xr.Dataset({"graph": graph}, dict.fromkeys(PAIR, nodes) | samples)
    else:
        padded = np.int32(lists if lists.shape[2] else np.full((*lists.shape[:2], 1), -1))
        graphs = xr.Dataset({"edge_list": ((*SAMPLE, "slot"), padded)}, samples)
    datasets["posterior"] = graphs.assign(n_edges=(SAMPLE, count_edges(lists)))
    for name in sorted(HYPERPARAMETERS & traces[0].parameters.keys()):
        datasets["posterior"][name] = SAMPLE, np.stack([own.parameters[name] for own in traces])
    library = {"inference_library": "pymc_ggm", "inference_library_version": __version__}
    datasets["posterior"].attrs = _plain(json.loads(settings)) | version | library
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
            values = sampled.stacked([trace.precision[name] for trace in traces], 0)
            datasets["precision"][name] = (*SAMPLE, dim), values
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
    """Give `Fit.settings`, which the groups of a fit share. Other results have none."""
    return json.loads(read_dataset(result, "constant_data").attrs.get("settings", "{}"))


def amend_settings(result: Result, **changes: Any) -> None:
    """Change some settings of a result in place, wherever it keeps them."""
    for name in container.dataset_names(result):
        if "settings" in (attrs := result[name].attrs):
            attrs["settings"] = json.dumps(json.loads(attrs["settings"]) | changes)
        elif name.startswith("posterior") and FORMAT_KEY in attrs:
            attrs.update(_plain(changes))


def _plain(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {key: plain(value) for key, value in attrs.items() if value is not None}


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
    return FORMAT_KEY in read_dataset(result, "constant_data").attrs


def by_chain_and_draw(variable: xr.DataArray) -> xr.DataArray:
    """Put chain and draw first, restoring either if a selection such as ``chain=0`` took it."""
    lost = [dim for dim in SAMPLE if dim not in variable.dims]
    return (variable.expand_dims(lost) if lost else variable).transpose(*SAMPLE, ...)


class StoredFit:
    """One network's result, read at the chains and draws that its posterior still has.

    ``drawn`` names those of tau and r that the fit did not fix.
    """

    def __init__(self, result: Result) -> None:
        if not is_fit(result):
            raise ValueError(NO_FIT)
        self.result, self.settings = result, read_settings(result)
        self.constants = constants = read_dataset(result, "constant_data")
        self._posterior = read_dataset(result, "posterior")
        self._stored = json.loads(constants.attrs.get("row_variables", "[]"))
        self.drawn = HYPERPARAMETERS & set(self._posterior.data_vars)
        kind = KINDS[constants.attrs.get("graphs", "decomposable")]
        step = self.settings.get("step", "auto")
        self.prior = kind.restored(data.arrays(constants), constants.attrs["prior"], step)

    @cached_property
    def table(self) -> Table:
        unknown = set(self._stored) - set(row_variables(table := data.read_table(self.result)))
        if unknown and not data.lacks_rows(self.result):
            raise ValueError(
                f"The result's rows have the variables {listed(sorted(unknown))}, which no layer "
                "here declares. Import the code that adds their layer."
            )
        return table

    def _dataset(self, name: str) -> xr.Dataset:
        found = read_dataset(self.result, name)
        labels = {dim: np.atleast_1d(self._posterior[dim]) for dim in SAMPLE if dim in found.dims}
        # A selection copies, which is costly for a large dataset that is wanted whole.
        return found.sel({dim: x for dim, x in labels.items() if not np.array_equal(x, found[dim])})

    def draws(self, name: str) -> Arrays:
        """Give a dataset's variables by chain and draw; none if the result lacks it."""
        return {str(key): by_chain_and_draw(x).values for key, x in self._dataset(name).items()}

    def edge_lists(self) -> np.ndarray:
        """Give the graphs as (chain, draw, slot) lists of edges, however they are stored."""
        draws = self.draws("posterior")
        return draws["edge_list"] if "edge_list" in draws else to_edge_lists(draws["graph"])

    def layer_draws(self) -> LayerDraws:
        """Give whichever draws are left of the variables that the layers of the rows declare."""
        labels = np.atleast_1d(self._posterior["draw"])
        parameters, latent, kept = {}, {}, np.zeros(0, int)
        # Without its rows, a result has parameters of layers that its table no longer calls for.
        variables = dict.fromkeys(self._stored, Variable(())) | row_variables(self.table)
        for name, variable in variables.items():
            if (draws := self._dataset(variable.dataset).get(name)) is None:
                continue
            if "kept_draw" not in draws.dims:
                parameters[name] = by_chain_and_draw(draws).values
            elif len(kept := np.flatnonzero(np.isin(labels, draws["kept_draw"].values))):
                if not np.array_equal(labels[kept], draws["kept_draw"].values):
                    draws = draws.sel(kept_draw=labels[kept])
                latent[name] = by_chain_and_draw(draws.rename(kept_draw="draw")).values
        return LayerDraws(parameters, latent, kept)

    def batches(self, name: str) -> xr.Dataset | None:
        """Give averaged probabilities, unless some of their draws were cut away."""
        found = self._dataset(name)
        if not np.array_equal(self._posterior["draw"], np.arange(found.attrs.get("n_draws", 0))):
            return None
        return found if "chain" in found.dims else found.expand_dims("chain")


def read_fit(result: Result) -> Fit:
    """Give back what `build_result` made this result from."""
    stored, traces = StoredFit(result), []
    if data.lacks_rows(result):
        raise ValueError("result holds no rows, so it cannot go on. Use the one that has them.")
    of_rows, draws = stored.layer_draws(), stored.draws("posterior")
    parameters = {name: draws[name] for name in sorted(stored.drawn)} | of_rows.parameters
    parts = (stored.draws("sample_stats"), stored.draws("precision"), parameters, of_rows.latent)
    found = {name: each for name in _BATCH_DIMS if (each := stored.batches(name))}
    for chain, edge_lists in enumerate(stored.edge_lists()):
        stats, precision, own, latent = ({k: x[chain] for k, x in part.items()} for part in parts)
        kept = enumerate(of_rows.kept.tolist())
        by_draw = {draw: {name: each[at] for name, each in latent.items()} for at, draw in kept}
        batches = {}
        for name, dataset in found.items():
            means, moves = dataset["probability"].values[chain], dataset["moves"].values[chain]
            batches[name] = Batches(means, np.full(len(means), moves / len(means)))
        traces.append(Trace(edge_lists, stats, precision, own, by_draw, **batches))
    saem, state = read_dataset(result, "saem"), data.read_state(result, stored.table)
    prior = stored.prior.drawing(("tau" in stored.drawn, "r" in stored.drawn))
    dense = "graph" in draws
    return Fit(stored.table, prior, traces, dense, saem or None, state or None, stored.settings)
