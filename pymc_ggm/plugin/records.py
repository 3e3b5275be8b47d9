"""The records of a model, in the format of `record_format`.

They are written as PyMC makes a result, from the model as it then stands. The model itself holds
none, so no change to it, such as `pm.do`, pruning or pickling, can leave one out of date.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.enumeration import MAX_ENUMERATED_NODES
from pymc_ggm.data.frames import plain_label
from pymc_ggm.gaussian.slab_constant import mean_edge_probabilities, pair_weights
from pymc_ggm.plugin import model_reader, record_format, variables
from pymc_ggm.plugin.expressions import (
    aliases,
    is_a,
    is_random,
    origin,
    parents,
    plain,
    present_value,
    sources,
    unbroadcast,
    users,
)
from pymc_ggm.plugin.record_format import ATTRIBUTE, ROW_DATA, STEP_MARK, SUFFIX, Arrays, Formula
from pymc_ggm.plugin.variables import GraphicalNormalRV, PluginVariable, labels_of, parameters_of

_BY_ROW = ("rows", "missing", "chosen", "weight", "nu", "mu")
_PRIOR_DRAWS = 2000
# The most numbers that are drawn from a prior, or stored for one mean.
_MOST_DRAWN, _MOST_STORED = 20_000_000, 50_000_000


def add_records(model: pm.Model, result: Any) -> None:
    """Put the records in the posterior's attributes, where they stay with the draws."""
    _name_table_dims(model, result)
    posterior = getattr(result, "posterior", None)
    if posterior is None and hasattr(result, "prior"):
        graphs = [x.name for x in model.free_RVs if is_a(x, variables.GraphPriorRV)]
        result.prior.attrs[ATTRIBUTE] = json.dumps([x for x in graphs if x in result.prior])
    if posterior is None or not posterior.sizes.get("draw"):
        return
    _name_steps(model, getattr(result, "sample_stats", {}))
    _give_real_units(model, posterior)
    records = _Records(model, posterior, getattr(result, "observed_data", {}))
    encoded = {name + SUFFIX: record_format.encode(x) for name, x in records.by_name.items()}
    posterior.attrs[ATTRIBUTE] = record_format.pack(encoded | records.constants)
    _add_row_data(result, records.by_row)


def keeping_rows(predict: Any, given: dict[str, Any]) -> Any:
    """Make predictions, and move to row_data the rows that PyMC 6 then overwrites with new data."""
    result, old = given["trace"], {}
    if ATTRIBUTE in getattr(getattr(result, "posterior", None), "attrs", ()):
        old = {name: x.values for name, x in getattr(result, "observed_data", {}).items()}
    returned, new = predict(), getattr(result, "observed_data", {})
    lost = {name: x for name, x in old.items() if not np.array_equal(x, new.get(name, ()))}
    _add_row_data(result, lost)
    return returned


def _add_row_data(result: Any, arrays: Arrays) -> None:
    if arrays:
        new = {name: _variable(name, array) for name, array in arrays.items()}
        result[ROW_DATA] = xr.Dataset(new | dict(getattr(result, ROW_DATA, {}).items()))


def _variable(name: str, array: np.ndarray, *leading: str) -> xr.Variable:
    own = [f"{name}_dim_{k}" for k in range(array.ndim - len(leading))]
    return xr.Variable([*leading, *own], array)


def _name_steps(model: pm.Model, stats: Any) -> None:
    """Label the statistics that each of several steps reports, with the steps' variables."""
    if STEP_MARK in stats and stats[STEP_MARK].ndim == 3:
        by_mark = {record_format.mark(x.name): x.name for x in model.value_vars}
        names = [by_mark[each] for each in stats[STEP_MARK].values[0, 0]]
        for key in (STEP_MARK, "general_step", "moves", "n_edges", "log_posterior"):
            if key in stats and stats[key].shape[2:] == (len(names),):
                stats.coords[stats[key].dims[2]] = names


def _give_real_units(model: pm.Model, posterior: Any) -> None:
    """Put the matrix of a `SparseCholeskyCov` in the units of its covariance.

    The model reads only its correlations, so the units in which it was sampled mean nothing.
    """
    for matrix in (x for x in model.free_RVs if x.ndim == 2 and x.name in posterior):
        if (packed := model_reader.cholesky_of(model, matrix)) and packed in posterior:
            drawn, is_precision = posterior[matrix.name], is_a(matrix, variables.SparsePrecisionRV)
            rows = np.tril_indices(drawn.shape[-1])[0]
            variances = posterior[packed].values ** 2 @ (rows[:, None] == np.unique(rows))
            own = np.linalg.inv(drawn.values) if is_precision else drawn.values
            ratios = (variances / own.diagonal(axis1=-2, axis2=-1)) ** (-1 if is_precision else 1)
            posterior[matrix.name] = drawn * np.sqrt(ratios[..., None] * ratios[..., None, :])
            if (scales := f"{matrix.name}_scales") in posterior:
                posterior[scales] = posterior[scales] * ratios


class _Records:
    """Describes a model. A random parameter that is no variable of the ``posterior`` joins it."""

    def __init__(self, model: pm.Model, posterior: Any, observed: Any) -> None:
        self._model, self._posterior, self._observed = model, posterior, observed
        self._kept = [each for name, each in model.named_vars.items() if name in posterior]
        self.by_name: dict[str, dict[str, Any]] = defaultdict(dict)
        self.constants: dict[str, Any] = {}
        self.by_row: Arrays = {}
        self._formulas: dict[TensorVariable, Formula] = {}
        self._fixed_graphs: dict[TensorVariable, str] = {}
        for cells in {
            x.name: x for x in map(model_reader.TableVariables.of, model.basic_RVs)
        }.values():
            drawn, op = cells.distribution, cells.distribution.owner.op
            is_collapsed = isinstance(op, GraphicalNormalRV)
            is_covariance = isinstance(op, variables.HyperInverseWishartRV)
            if drawn.ndim != 2 or not (is_collapsed or drawn in model.free_RVs):
                continue
            if isinstance(op, variables.GraphPriorRV):
                self._add_prior(drawn)
            elif is_collapsed and (graph := self._graph(drawn, cells.name)):
                prior = variables.hyperparameters_of(drawn) | {"scale": parameters_of(drawn).scale}
                self._add_table(cells.name, model_reader.collapsed_table(cells))
                self._add(cells.name, graph=graph, is_summary=op.is_summary, **prior)
            elif is_covariance and (graph := self._graph(drawn, drawn.name)):
                self._add_explicit(drawn, graph, **variables.hyperparameters_of(drawn))
        for batch in model.deterministics:
            self._add_batch(batch)

    def _add(self, name: str, **fields: Any) -> None:
        for key, value in fields.items():
            self.by_name[name][key] = self._formula(name, key, value)

    def _add_batch(self, batch: TensorVariable) -> None:
        names = [member.name for member in model_reader.members_of(self._model, batch)]
        sources = {x.get("cholesky", x.get("matrix")): x for x in self.by_name.values()}
        sources |= {name: {"graph": name} for name, x in self.by_name.items() if "r" in x}
        if names and all(name in sources for name in names):
            dims = self._model.named_vars_to_dims.get(batch.name) or (None,)
            labels = variables.last_dim_labels(dims[:1], self._model) or range(len(names))
            own = zip(map(plain_label, labels), (sources[name] for name in names), strict=True)
            members = [[label, each["graph"], each.get("matrix")] for label, each in own]
            self._add(batch.name, dim=dims[0] or "group", members=members)

    def _add_prior(self, graph: TensorVariable) -> None:
        model, given = self._model, parameters_of(graph)
        constraints = variables.constraints_of(graph)
        rules, normalized = variables.rules_of(constraints), graph.owner.op.normalize is not False
        is_small, has_slab = constraints.n_nodes <= MAX_ENUMERATED_NODES, hasattr(given, "tau")
        is_of_use = not has_slab and (is_small or given.r.ndim == 0)
        draws = [r for [r] in _prior_draws(model, [given.r], _PRIOR_DRAWS)] if is_of_use else []
        using = [model_reader.TableVariables.of(user).distribution for user in users(model, graph)]
        self._add(
            graph.name,
            pymc=pm.__version__,
            n_nodes=constraints.n_nodes,
            r=given.r,
            rules=rules if rules.any() else 0,
            max_clique=constraints.max_clique,
            normalized=normalized,
            r_prior_draws=np.array(draws) if draws else None,
            further_terms=not all(model_reader.lies_on(model, x, graph) for x in using),
        )
        if has_slab:
            # A forward draw of a large graph is a run of its sampler, too slow to make thousands.
            causes = [given.r, given.tau]
            is_slow = not is_small and any(is_a(x, PluginVariable) for x in ancestors(causes))
            n_draws = int(np.clip(_MOST_DRAWN / rules.size, 200, _PRIOR_DRAWS))
            drawn = () if is_slow else _prior_draws(model, causes, n_draws)
            pairs = ((pair_weights(r, constraints), float(tau)) for r, tau in drawn)
            edge_prior = mean_edge_probabilities(pairs, variables.eta_of(graph), normalized)
            self._add(graph.name, tau=given.tau, eta=variables.eta_of(graph), edge_prior=edge_prior)
            self._add_explicit(graph, graph.name)

    def _graph(self, drawn: TensorVariable, user: str) -> str | None:
        """Name the graph under a table or a covariance. A fixed one gets a record of its own."""
        model, graph = self._model, parameters_of(drawn).graph
        named = [each for each in aliases(graph) if model.named_vars.get(each.name) is each]
        if is_random(model, graph):
            return named[-1].name if named else None
        if (source := origin(graph)) not in self._fixed_graphs:
            name = self._fixed_graphs[source] = named[-1].name if named else f"{user}_graph"
            labels = labels_of(model, name) or labels_of(model, user)
            nodes = labels and list(map(plain_label, labels))
            self._add(name, fixed=source, nodes=nodes, pymc=pm.__version__)
        return self._fixed_graphs[source]

    def _add_explicit(self, matrix: TensorVariable, graph: str, **prior: Any) -> None:
        tables, has_other_uses = model_reader.known_tables(self._model, matrix)
        shared = {"graph": graph, "matrix": matrix.name, "further_uses": has_other_uses, **prior}
        if cholesky := model_reader.cholesky_of(self._model, matrix):
            shared["cholesky"] = cholesky
        # On a graph that was fixed later, a covariance has a step of its own.
        if is_a(matrix, variables.GraphCovarianceRV) and graph in self._fixed_graphs.values():
            shared["has_own_step"] = True
        if not tables:
            self._add(matrix.name, **shared)
        for table in tables:
            name = table.cells.name + ("" if table.form.chosen is None else f"_{matrix.name}")
            self._add(name, **shared)
            self._add_table(name, table)

    def _add_table(self, name: str, table: model_reader.MatrixTable) -> None:
        cells, mean, nu, form = table
        by_row = {"mu": mean, "nu": nu, "weight": form.weight, "chosen": form.chosen}
        parts = zip(("rows", "cells"), cells.variables, strict=False)
        rows = [self._formula(name, key, variable) for key, variable in parts]
        if cells.is_missing is not None:
            rows = [["merge", self._formula(name, "missing", cells.is_missing), *rows]]
        given = {key: unbroadcast(value) for key, value in by_row.items() if value is not None}
        self._add(name, rows=rows[0], **given)
        if cells.distribution in self._model.observed_RVs and "weight" not in given:
            data = present_value(plain(self._model.rvs_to_values[cells.distribution]))
            chosen = present_value(given.get("chosen", 1)) != 0
            data = data[np.broadcast_to(chosen, data.shape[:-1])].astype(float)
            spread = data - (centre := data.sum(axis=0) / max(len(data), 1))
            self._add(name, n_rows=len(data), centre=centre, scatter=spread.T @ spread)

    def _formula(self, name: str, key: str, value: Any) -> Formula:
        """Store a field's tensor or array, and give its formula. Anything else is plain JSON."""
        if isinstance(value, Variable):
            if (source := origin(value)) not in self._formulas:
                self._formulas[source] = self._of_tensor(name, key, value)
            return self._formulas[source]
        if not isinstance(value, np.ndarray):
            return value
        if value.ndim == 0:
            return float(value)
        is_long = key in _BY_ROW and value.size > (value.shape[-1] if key == "mu" else 1)
        (self.by_row if is_long else self.constants)[f"{name}{SUFFIX}_{key}"] = value
        return f"{name}{SUFFIX}_{key}"

    def _of_tensor(self, name: str, key: str, value: TensorVariable) -> Formula:
        model, posterior = self._model, self._posterior
        if not is_random(model, value):
            array, source = np.array(present_value(*_on_data(model, [value]))), origin(value).name
            if source in self._observed and np.array_equal(self._observed[source], array):
                self.constants[source + record_format.CHECKSUM] = record_format.checksum(array)
                return source
            return self._formula(name, key, array)
        for each in aliases(value):
            if each in self._kept or each in model.free_RVs:
                return each.name
        if set(model.free_RVs).intersection(sources(model, [value], self._kept)) - {*self._kept}:
            return None
        stored = f"{name}_{key}"
        while stored in model.named_vars:
            stored += "_"
        first = next(drawn := self._by_draw(value))
        values: Iterable[np.ndarray] = chain([first], drawn)
        formula: Formula = stored
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        if first.ndim > 1 and first.size > first.shape[-1] ** 2:
            if (factors := _factored(values, first.shape[:-1], math.prod(shape))) is None:
                return None
            formula, values = ["matmul", self._formula(name, key, factors[0]), stored], factors[1]
        array = np.array(list(values))
        array = array.reshape(*shape, *array.shape[1:])
        posterior[stored] = _variable(stored, array, "chain", "draw")
        return formula

    def _by_draw(self, value: TensorVariable) -> Iterator[np.ndarray]:
        """Have PyTensor work a value out in each draw."""
        used = set(ancestors([value], blockers=[*self._kept, *self._model.observed_RVs]))
        inputs = {each: each.type() for each in self._kept if each in used}
        data = {x: self._model.rvs_to_values[x] for x in self._model.observed_RVs if x in used}
        output = plain(clone_replace(value, inputs | data))
        options: Any = {"mode": "FAST_COMPILE", "allow_input_downcast": True}
        function = pytensor.function([*inputs.values()], output, **options)
        draws = [self._posterior[each.name].values for each in inputs]
        for at in np.ndindex(draws[0].shape[:2]):
            yield np.array(function(*(each[at] for each in draws)))


def _factored(
    tables: Iterable[np.ndarray], rows: tuple[int, ...], n_draws: int
) -> tuple[np.ndarray, list[np.ndarray]] | None:
    """Give an orthonormal basis of all the tables' columns, and each table's coefficients in it.

    So a regression's mean takes as little room as its design and slopes. None if it is too large.
    """
    n_rows = math.prod(rows)
    basis, found = np.full((n_rows, 1), n_rows**-0.5), []
    for table in tables:
        tolerance = np.finfo(table.dtype if table.dtype.kind == "f" else float).eps ** 0.75
        table = table.reshape(n_rows, -1).astype(float)
        rest = table - basis @ (basis.T @ table)
        rest /= np.maximum(np.linalg.norm(table, axis=0), 1e-300)
        if np.linalg.norm(rest, axis=0).max() > tolerance:
            vectors, lengths, _ = np.linalg.svd(rest, full_matrices=False)
            new = vectors[:, lengths > tolerance]
            basis = np.hstack([basis, np.linalg.qr(new - basis @ (basis.T @ new))[0]])
        found.append(basis.T @ table)
        if basis.size + n_draws * found[-1].size > _MOST_STORED:
            return None
    padded = [np.pad(each, ((0, len(basis.T) - len(each)), (0, 0))) for each in found]
    return basis.reshape(*rows, -1), padded


def _on_data(model: pm.Model, values: list[TensorVariable]) -> list[TensorVariable]:
    observed = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
    return replace_rvs_by_values(values, rvs_to_values=observed)


def _prior_draws(model: pm.Model, values: list[TensorVariable], n_draws: int) -> Iterator[Any]:
    """Draw values forward, unless they are fixed or such draws would not follow their prior."""
    causes = set(model.free_RVs).intersection(ancestors(values, blockers=model.observed_RVs))
    if causes and not causes & parents(model, model.potentials):
        draw = pm.compile([], _on_data(model, values), random_seed=0, mode="FAST_COMPILE")
        with suppress(NotImplementedError):  # An improper prior has no draws.
            yield from (draw() for _ in range(n_draws))


def _name_table_dims(model: pm.Model, result: Any) -> None:
    """Give observed `GraphicalNormal` tables without dims those of `posterior_predictive`.

    ArviZ compares replicates with the data only if the two have the same dims.
    """
    if {"row", "node"} & {*model.named_vars} or "row" in model.coords:
        return
    groups: Any = (getattr(result, name, {}) for name in ("observed_data", "prior_predictive"))
    for group in groups:
        for table in (x for x in model.observed_RVs if is_a(x, GraphicalNormalRV) and x.ndim == 2):
            old = f"{table.name}_dim_0", f"{table.name}_dim_1"
            if table.name not in group or (data := group[table.name]).dims[-2:] != old:
                continue
            n_rows, n_nodes = data.shape[-2:]
            nodes = list(labels_of(model, variables.graph_under(table).name) or range(n_nodes))
            if nodes == list(model.coords.get("node") or group.indexes.get("node", nodes)):
                row = "row" if group.sizes.get("row", n_rows) == n_rows else f"{table.name}_row"
                del group[table.name], group[old[0]], group[old[1]]
                data = data.rename({old[0]: row, old[1]: "node"})
                group[table.name] = data.assign_coords(node=nodes)
