"""The model behind a result of `pm.sample`, read from the records that `record_format` states."""

import math
from collections import ChainMap
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pymc_ggm.data.messages import listed
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.plugin import record_format
from pymc_ggm.plugin.record_format import CHECKSUM, ROW_DATA, STEP_MARK, SUFFIX, Formula, names_in
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.layout import by_chain_and_draw

Record = dict[str, Any]
# The positions of a chain and of a draw.
Place = tuple[int, ...]


class Records(dict[str, Record]):
    """A result's records by name, and the values of their formulas."""

    def __init__(self, result: Result) -> None:
        self.result, self.posterior = result, read_dataset(result, "posterior")
        self._packed: Mapping[Any, Any]
        if (octets := self.posterior.attrs.get(record_format.ATTRIBUTE)) is not None:
            self._packed = record_format.unpack(octets)
        else:
            observed = read_dataset(result, "observed_data")
            self._packed = {**observed, **read_dataset(result, "constant_data")}
        for name in (name for name in map(str, self._packed) if name.endswith(SUFFIX)):
            if (record := record_format.decode(np.asarray(self._packed[name]))) is not None:
                self[name.removesuffix(SUFFIX)] = record
        self._arrays: dict[str, np.ndarray] = {}

    def having(self, key: str) -> list[str]:
        """Name the records with a field: "r" for random graphs, and "fixed" for given ones."""
        return [name for name, record in self.items() if key in record]

    def on_graph(self, graph: str) -> dict[str, Record]:
        return {name: record for name, record in self.items() if record.get("graph") == graph}

    def data_sets(self, graph: str) -> dict[str, str]:
        """Name the first table of each covariance on a graph, by the name of that covariance."""
        names: dict[str, str] = {}
        for name, record in self.on_graph(graph).items():
            names.setdefault(record.get("matrix", name), name)
        return names

    def require_own_step(self, name: str) -> None:
        """Refuse draws that another sampler made. Those of earlier releases only report n_edges."""
        stats = read_dataset(self.result, "sample_stats")
        # A Zarr trace puts the step's number before each name.
        if marks := [stats[key] for key in stats if str(key).endswith(STEP_MARK)]:
            is_ours = any((each == record_format.mark(name)).any() for each in marks)
        else:
            is_ours = not stats or any(str(key).endswith("n_edges") for key in stats)
        if not is_ours:
            raise ValueError(
                f"The draws of {name!r} were not made by a step of pymc_ggm. Other samplers, such "
                "as pm.Metropolis, cannot move between graphs, so the draws are not from its "
                f"posterior. Call pm.sample again, and leave {name!r} out of step=."
            )

    def is_known(self, formula: Formula) -> bool:
        found = (name in self.posterior or name in self._constants for name in names_in(formula))
        return formula is not None and all(found)

    def varies(self, formula: Formula) -> bool:
        """Say whether a formula needs draws, even if they were not kept."""
        return not self.is_known(formula) or any(x in self.posterior for x in names_in(formula))

    def value(self, formula: Formula, place: Place = (0, 0)) -> np.ndarray:
        if formula is None:
            raise ValueError(
                "A parameter of the model's data, such as their mean, is too large to store, or "
                "depends on a variable that is not in the result. Wrap it in pm.Deterministic, "
                "list that in pm.sample's var_names if you pass them, and sample again."
            )
        return np.asarray(record_format.evaluate(formula, lambda x: self._at(x, place)), float)

    def _at(self, name: str, place: Place) -> np.ndarray:
        is_drawn = name in self.posterior
        if name not in self._arrays:
            if not self.is_known(name):
                raise ValueError(
                    f"The model depends on {name!r}, which is not in the result. List it in "
                    "pm.sample's var_names, and keep all the groups of the result as pm.sample "
                    "made them."
                )
            values = by_chain_and_draw(self.posterior[name]) if is_drawn else self._constants[name]
            self._arrays[name] = np.asarray(values)
        return self._arrays[name][place if is_drawn else ()]

    @cached_property
    def _constants(self) -> Mapping[Any, Any]:
        """Other data may have taken the place of those that were sampled on, and are left out."""
        kept = {
            name: data
            for name, data in read_dataset(self.result, "observed_data").items()
            if self._packed.get(f"{name}{CHECKSUM}") == record_format.checksum(data.values)
        }
        sources: Any = kept, dict(read_dataset(self.result, ROW_DATA)), self._packed
        return ChainMap(*sources)


def read_batch(result: Result, var_name: str | None) -> tuple[str, dict[Hashable, list[Any]]]:
    """Give a batch's dimension, and each member's graph and matrix by its label.

    Without a name, that is the batch whose members hold all the model's graphs, one each.
    """
    records = Records(result)
    for name in records.having("members"):
        members = {label: own for label, *own in records[name]["members"]}
        is_all = sorted(graph for graph, _ in members.values()) == sorted(records.having("r"))
        if name == var_name or (var_name is None and is_all):
            return records[name]["dim"], members
    return "", {}


def network_variables(result: Result) -> set[str] | None:
    """Name the graphs, their matrices and priors, and any mean that all rows share.

    None for a result of an earlier release, whose records hold the rows.
    """
    if not (records := Records(result)).having("pymc"):
        return None
    names, posterior = set(records) - set(records.having("graph")), records.posterior
    for record in records.values():
        for key in ("r", "tau", "delta", "phi", "fixed", "matrix", "cholesky"):
            names |= set(names_in(record.get(key)))
        names |= {f"{record.get('cholesky')}_{part}" for part in ("corr", "stds")}
        of_mean, centre = set(names_in(record.get("mu"))), records.value(record.get("centre", 0))
        is_shared = all(posterior[x][0, 0].size <= centre.size for x in of_mean & {*posterior})
        if is_shared and of_mean.isdisjoint(read_dataset(result, ROW_DATA)):
            names |= of_mean
    return names


class DataSet:
    """A table on a graph, and the covariance that it may share with other ``tables``.

    ``observed`` names the table or its matrix, and may be left out if the graph has only one.
    """

    def __init__(self, records: Records, graph: str, n_nodes: int, observed: str | None) -> None:
        on_graph, by_matrix = records.on_graph(graph), records.data_sets(graph)
        if not on_graph:
            raise ValueError(
                f"result records no GraphicalNormal or HyperInverseWishart on the graph {graph!r}, "
                "so it has no covariance. Pass the graph variable itself as graph=, and keep "
                "the posterior's attributes."
            )
        if observed is None and len(by_matrix) > 1:
            raise ValueError(
                f"The graph {graph!r} has several data sets ({listed(by_matrix.values())}), each "
                "with its own covariance. Choose one with observed=."
            )
        self.name = observed or next(iter(on_graph))
        if self.name not in on_graph and self.name not in by_matrix:
            raise ValueError(
                f"observed={observed!r} is not a data set on the graph {graph!r}, which has "
                f"{listed(on_graph)}."
            )
        self.name, self._observed = by_matrix.get(self.name, self.name), observed
        self.records, self.record, self.n_nodes = records, on_graph[self.name], n_nodes
        matrix = self.record.get("matrix", self.name)
        self.tables = {key: x for key, x in on_graph.items() if x.get("matrix", key) == matrix}
        # What a `GraphicalNormal` divides each column by.
        self.scale = records.value(self.record.get("scale", 1.0)) * np.ones(n_nodes)

    @property
    def is_conjugate(self) -> bool:
        """Whether `evidence` gives the covariance's posterior on any graph."""
        is_normal = not any("nu" in x or x.get("further_uses") for x in self.tables.values())
        return is_normal and "phi" in self.record

    @property
    def is_constant(self) -> bool:
        """Whether `evidence` is the same in every draw. A recorded scatter stands for its rows."""
        return not any(
            self.records.varies(table.get(key, 0))
            for table in self.tables.values()
            for key in ("mu", "delta", "phi", *(() if "scatter" in table else ("rows", "weight")))
        )

    def evidence(self, *place: int) -> SufficientStatistics:
        """Sum up all the tables that share the covariance, in units of `scale`."""
        if not self.is_conjugate:
            raise ValueError(
                f"The matrix of {self.name!r} has no posterior in closed form, as a "
                "HyperInverseWishart has under pm.MvNormal alone. Only its draws can be read."
            )
        own = [self.scatter(table, place) for table in self.tables.values() if "rows" in table]
        scatter = sum((each.matrix for each in own), np.zeros((self.n_nodes, self.n_nodes)))
        delta, phi = (self.records.value(self.record[key], place) for key in ("delta", "phi"))
        location = phi.item() if phi.size == 1 else (phi + phi.T) / 2
        return SufficientStatistics(scatter, sum(each.n for each in own), delta.item(), location)

    def scatter(self, table: Record, place: Place) -> Scatter:
        """Sum up a table about its mean, in units of `scale`."""
        value, units = self.records.value, np.outer(self.scale, self.scale)
        mu = value(table["mu"], place)
        if "scatter" in table and mu.size == np.atleast_1d(mu).shape[-1]:
            n, offset = table["n_rows"], value(table["centre"]) - mu.ravel()
            return Scatter((value(table["scatter"]) + n * np.outer(offset, offset)) / units, n)
        roots = np.sqrt(value(table.get("weight", 1.0), place))[..., None]
        rows = self._own_rows(table, (value(table["rows"], place) - mu) * roots)
        return Scatter(rows.T @ rows / units, len(rows))

    def _own_rows(self, table: Record, rows: np.ndarray) -> np.ndarray:
        """Flatten a table's leading axes, and keep the rows that lie on its matrix."""
        is_chosen = self.records.value(table.get("chosen", 1.0)) != 0
        return rows[np.broadcast_to(is_chosen, rows.shape[:-1])]

    def mean(self, *place: int) -> np.ndarray:
        """Give the mean, with shape (p,) if all rows share it and (n, p) otherwise."""
        if len(self.tables) > 1 and self._observed not in self.tables:
            raise ValueError(
                f"{self.record['matrix']!r} has several tables ({listed(self.tables)}). Choose one "
                "with observed=."
            )
        mu = np.atleast_2d(self.records.value(self.record.get("mu", 0.0), place))
        if mu.size > mu.shape[-1]:
            mu = self._own_rows(self.record, np.broadcast_to(mu, self._shape))
        mu = (mu + np.zeros(self.n_nodes)).reshape(-1, self.n_nodes)
        return mu[0] if (mu == mu[:1]).all() and len(mu) else mu

    @cached_property
    def rows(self) -> np.ndarray | None:
        """The observed rows, with NaN for missing cells; None if latent or only a covariance."""
        if isinstance(rows := self.record.get("rows"), list):
            rows = [*rows[:-1], np.nan]
        is_unknown = any(map(self.records.varies, (rows, self.record.get("chosen", 1.0))))
        if is_unknown or self.record.get("is_summary"):
            return None
        return self._own_rows(self.record, self.records.value(rows))

    @property
    def n_rows(self) -> int:
        """The number of rows; 1 where there is no table, or its draws were not kept."""
        if self.rows is not None or "n_rows" in self.record:
            return self.record["n_rows"] if self.rows is None else len(self.rows)
        return math.prod(self._shape[:-1]) if self.records.is_known(self.record.get("rows")) else 1

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return self.records.value(self.record["rows"]).shape
