"""The model behind a result of `pm.sample`, read from the record that its distributions left."""

import math
from collections import ChainMap
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.data.messages import listed
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.plugin import record_format
from pymc_ggm.plugin.record_format import (
    CHECKSUM,
    ROW_DATA,
    STEP_MARK,
    SUFFIX,
    Formula,
    decode,
    evaluate,
    names_in,
)
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.layout import by_chain_and_draw
from pymc_ggm.samplers.spike_slab.prior import UNRECORDED_ETA


def graph_variables(result: Result) -> list[str]:
    """Name the model's `DecomposableGraph` and `SparsePrecision` variables."""
    return [name for name, record in _records(result).items() if "r" in record]


def fixed_graphs(result: Result) -> list[str]:
    """Name the graphs that the model took as given."""
    return [name for name, record in _records(result).items() if "fixed" in record]


def observed_variables(result: Result, var_name: str) -> list[str]:
    """Name the data sets on a graph, observed or latent: one for each covariance."""
    by_covariance: dict[str, str] = {}
    for name, record in _records(result).items():
        if record.get("graph") == var_name:
            by_covariance.setdefault(record.get("matrix", name), name)
    return list(by_covariance.values())


def tables_on_graph(result: Result, var_name: str) -> list[str]:
    """Name all the tables on a graph, also those that share a covariance."""
    return [name for name, record in _records(result).items() if record.get("graph") == var_name]


def graph_behind(result: Result, var_name: str | None) -> str | None:
    """Name the graph of a `SparseCholeskyCov`, or of its correlations. Keep any other name."""
    for record in _records(result).values():
        if "cholesky" in record and var_name in (record["cholesky"], f"{record['cholesky']}_corr"):
            return record["graph"]
    return var_name


def read_batch(result: Result, var_name: str | None) -> tuple[str, dict[Hashable, list[Any]]]:
    """Give a batch's dimension, and each member's graph and matrix by its label.

    Without a name, that is the batch whose members hold all the model's graphs, one each.
    """
    for name, record in _records(result).items():
        members = {label: own for label, *own in record.get("members", ())}
        is_all = members and sorted(x for x, _ in members.values()) == sorted(
            graph_variables(result)
        )
        if members and (name == var_name or (var_name is None and is_all)):
            return record["dim"], members
    return "", {}


def network_variables(result: Result) -> set[str] | None:
    """Name the graphs, their matrices and priors, and any mean that all rows share.

    None for a result of an earlier release, whose records hold the rows.
    """
    records, posterior = _records(result), read_dataset(result, "posterior")
    if not any("pymc" in record for record in records.values()):
        return None
    names = {name for name, each in records.items() if "graph" not in each}
    for record in records.values():
        for key in ("r", "tau", "delta", "phi", "fixed", "matrix", "cholesky"):
            names |= set(names_in(record.get(key)))
        names |= {f"{record.get('cholesky')}_{part}" for part in ("corr", "stds")}
        of_mean, n_nodes = set(names_in(record.get("mu"))), 0
        if "centre" in record:
            n_nodes = len(evaluate(record["centre"], _constants(result).__getitem__))
        sizes = [posterior[name][0, 0].size for name in of_mean if name in posterior]
        if max(sizes, default=0) <= n_nodes and of_mean.isdisjoint(read_dataset(result, ROW_DATA)):
            names |= of_mean
    return names


def is_explicit(result: Result, table: str) -> bool:
    """Say whether a table lies on a matrix that is a variable of the model."""
    return "matrix" in _records(result).get(table, {})


def read_record(result: Result, var_name: str, observed: str | None = None) -> "ModelRecord":
    """Read a graph's prior and its data set, which ``observed`` names if there are several."""
    if var_name in graph_variables(result):
        _require_own_step(result, var_name)
    return ModelRecord(result, var_name, observed)


def _require_own_step(result: Result, name: str) -> None:
    """Refuse draws that another sampler made. Those of earlier releases only report n_edges."""
    stats = read_dataset(result, "sample_stats")
    # A Zarr trace puts the step's number before each name.
    if marks := [stats[key] for key in stats if str(key).endswith(STEP_MARK)]:
        is_ours = any((each == record_format.mark(name)).any() for each in marks)
    else:
        is_ours = not stats or any(str(key).endswith("n_edges") for key in stats)
    if not is_ours:
        raise ValueError(
            f"The draws of {name!r} were not made by a step of pymc_ggm. Other samplers, such as "
            "pm.Metropolis, cannot move between graphs, so the draws are not from its posterior. "
            f"Call pm.sample again, and leave {name!r} out of step=."
        )


def _constants(result: Result) -> Mapping[Any, Any]:
    """Give the records and the arrays that they name."""
    if (packed := read_dataset(result, "posterior").attrs.get(record_format.ATTRIBUTE)) is not None:
        return record_format.unpack(packed)
    return {**read_dataset(result, "observed_data"), **read_dataset(result, "constant_data")}


def _records(result: Result) -> dict[str, dict[str, Any]]:
    constants = _constants(result)
    names = [str(name) for name in constants if str(name).endswith(SUFFIX)]
    found = {name.removesuffix(SUFFIX): decode(np.asarray(constants[name])) for name in names}
    return {name: record for name, record in found.items() if record is not None}


def _formulas(tables: dict[str, dict[str, Any]]) -> list[Formula]:
    """Give those that the evidence needs. A recorded scatter stands for its rows."""
    keys = {False: ("rows", "mu", "weight", "delta", "phi"), True: ("mu", "delta", "phi")}
    return [x[key] for x in tables.values() for key in keys["scatter" in x] if key in x]


class ModelRecord:
    """A graph's prior and one of its data sets. Chains and draws are given by position."""

    def __init__(self, result: Result, var_name: str, observed: str | None) -> None:
        self._result, self._var_name, self._chosen = result, var_name, observed
        self._posterior, constants = read_dataset(result, "posterior"), _constants(result)
        # PyMC may have put other data in the place of those that were sampled on.
        kept = {
            name: data
            for name, data in read_dataset(result, "observed_data").items()
            if f"{name}{CHECKSUM}" in constants
            and constants[f"{name}{CHECKSUM}"] == record_format.checksum(data.values)
        }
        sources: Any = kept, dict(read_dataset(result, ROW_DATA)), constants
        self._constants = ChainMap(*sources)
        self._arrays: dict[str, np.ndarray] = {}
        records = _records(result)
        self._own = records.get(var_name, {})
        self._on_graph = {name: x for name, x in records.items() if x.get("graph") == var_name}
        self.is_decomposable = "tau" not in self._own

    @property
    def normalized(self) -> bool:
        return bool(self._prior["normalized"])

    @property
    def has_further_terms(self) -> bool:
        """Whether the graph's density may hold more than `graph_prior` and each `evidence`."""
        formulas = [self._own.get("r"), *_formulas(self._on_graph)]
        return self._own.get("further_terms", True) or not all(map(self._is_known, formulas))

    @property
    def r_is_random(self) -> bool:
        return self._varies(self._prior["r"])

    @property
    def slab_width(self) -> float | None:
        """The tau of a `SparsePrecision`; None if it is random."""
        return None if self._varies(tau := self._prior["tau"]) else float(self._value(tau))

    @property
    def pymc_version(self) -> str | None:
        return self._own.get("pymc")

    @property
    def eta(self) -> float:
        return self._prior.get("eta", UNRECORDED_ETA)

    def hyperparameters(self) -> dict[str, str | None]:
        """Give the prior's parameters in words. Those that are random are None."""
        found: dict[str, Any] = {
            key: self._own[key] for key in ("r", "tau", "eta") if key in self._own
        }
        if self._on_graph and "phi" in self._data:
            found |= {"tau": self._data["phi"], "delta": self._data["delta"]}
        values = {key: None if self._varies(x) else self._value(x) for key, x in found.items()}
        return {
            key: None if x is None else f"{x.item():.3g}" if x.size == 1 else "a given matrix"
            for key, x in values.items()
        }

    def fixed_graph(self) -> tuple[np.ndarray, tuple[Any, ...]]:
        """Give a graph that was not sampled, and its nodes' names."""
        adjacency = self._value(self._own["fixed"]).astype(np.int8)
        return adjacency, tuple(self._own["nodes"] or range(len(adjacency)))

    @property
    def r_prior_draws(self) -> np.ndarray | None:
        """Draws from the prior of a random r; None where they are unknown or out of date."""
        for name, expected in self._prior.get("r_prior_data", {}).items():
            if not self._is_known(name) or record_format.checksum(self._array(name)) != expected:
                return None
        return evaluate(self._prior["r_prior_draws"], self._array)

    @property
    def edge_prior(self) -> np.ndarray | None:
        """Each pair's prior probability, if a `SparsePrecision` has a random r or tau."""
        return evaluate(self._prior.get("edge_prior"), self._array)

    @cached_property
    def constraints(self) -> Constraints:
        rules = np.broadcast_to(self._value(self._prior["rules"]), (self._prior["n_nodes"],) * 2)
        return Constraints(rules > 0, rules < 0, self._prior["max_clique"])

    def graph_prior(self, chain: int, draw: int) -> GraphPrior:
        r = self._value(self._prior["r"], chain, draw)
        r = r.item() if r.size == 1 else np.triu(r, 1) + np.triu(r, 1).T + np.eye(len(r)) / 2
        return GraphPrior(self.constraints, r)

    @cached_property
    def observed_name(self) -> str:
        graph, chosen = self._var_name, self._chosen
        names = observed_variables(self._result, graph)
        if not names:
            raise ValueError(
                f"result records no GraphicalNormal or HyperInverseWishart on the graph {graph!r}, "
                "so it has no covariance. Pass the graph variable itself as graph=, and keep "
                "the posterior's attributes."
            )
        if chosen is None and len(names) > 1:
            raise ValueError(
                f"The graph {graph!r} has several data sets ({listed(names)}), each with its own "
                "covariance. Choose one with observed=."
            )
        by_matrix = {self._on_graph[name].get("matrix"): name for name in names}
        if chosen is None or chosen in self._on_graph:
            return chosen or names[0]
        if chosen not in by_matrix:
            raise ValueError(
                f"observed={chosen!r} is not a data set on the graph {graph!r}, which has "
                f"{listed(self._on_graph)}."
            )
        return by_matrix[chosen]

    @property
    def has_drawn_matrix(self) -> bool:
        """Whether `precision` is the source to read. A `SparseCholeskyCov` has no other."""
        return "cholesky" in self._data or self._data.get("matrix") in self._posterior

    def precision(self, chain: int, draw: int) -> np.ndarray:
        """Give a draw of the explicit matrix, as a precision."""
        if "cholesky" in self._data:
            factor = np.zeros((self.n_nodes, self.n_nodes))
            factor[np.tril_indices(self.n_nodes)] = self._value(self._data["cholesky"], chain, draw)
            return np.linalg.inv(factor @ factor.T)
        name = self._data["matrix"]
        if self._data.get("has_own_step") and name not in self._arrays:
            _require_own_step(self._result, name)
        matrix = self._value(name, chain, draw)
        return np.linalg.inv(matrix) if self.is_decomposable else matrix

    @property
    def is_conjugate(self) -> bool:
        """Whether `evidence` gives the covariance's posterior on any graph."""
        is_normal = not any("nu" in x or x.get("further_uses") for x in self._tables.values())
        return is_normal and "phi" in self._data

    @property
    def evidence_is_constant(self) -> bool:
        return not any(map(self._varies, _formulas(self._tables)))

    def evidence(self, chain: int, draw: int) -> SufficientStatistics:
        """Sum up all the tables that share the data set's covariance, in units of `scale`."""
        if not self.is_conjugate:
            raise ValueError(
                f"The matrix of {self.observed_name!r} has no posterior in closed form, as a "
                "HyperInverseWishart has under pm.MvNormal alone. Only its draws can be read."
            )
        own = [self._scatter(x, chain, draw) for x in self._tables.values() if "rows" in x]
        scatter = sum((each.matrix for each in own), np.zeros((self.n_nodes, self.n_nodes)))
        delta, phi = (self._value(self._data[key], chain, draw) for key in ("delta", "phi"))
        location = phi.item() if phi.size == 1 else (phi + phi.T) / 2
        return SufficientStatistics(scatter, sum(each.n for each in own), delta.item(), location)

    def scatter(self, chain: int, draw: int) -> Scatter:
        """Sum up the data set's own table about its mean, in units of `scale`."""
        return self._scatter(self._data, chain, draw)

    def spread(self) -> np.ndarray:
        """Give the columns' standard deviations without the rows, in units of `scale`."""
        if self.is_summary:
            return np.sqrt(self.scatter(0, 0).matrix.diagonal() / (self.n_rows - 1))
        return (
            np.sqrt(self._value(self._data["scatter"]).diagonal() / (self.n_rows - 1)) / self.scale
        )

    def _scatter(self, table: dict[str, Any], chain: int, draw: int) -> Scatter:
        mu, units = self._value(table["mu"], chain, draw), np.outer(self.scale, self.scale)
        if "scatter" in table and mu.size == np.atleast_1d(mu).shape[-1]:
            n_rows, offset = table["n_rows"], self._value(table["centre"]) - mu.ravel()
            total = self._value(table["scatter"]) + n_rows * np.outer(offset, offset)
            return Scatter(total / units, n_rows)
        rows, weight = (self._value(table.get(key, 1.0), chain, draw) for key in ("rows", "weight"))
        rows = self._own_rows(table, (rows - mu) * np.sqrt(weight)[..., None])
        return Scatter(rows.T @ rows / units, len(rows))

    def _own_rows(self, table: dict[str, Any], rows: np.ndarray) -> np.ndarray:
        """Flatten a table's leading axes, and keep the rows that lie on its matrix."""
        return rows[np.broadcast_to(self._value(table.get("chosen", 1.0)) != 0, rows.shape[:-1])]

    @cached_property
    def scale(self) -> np.ndarray:
        """What a `GraphicalNormal` divides each column by."""
        return self._value(self._data.get("scale", 1.0)) * np.ones(self.n_nodes)

    def mean(self, chain: int, draw: int) -> np.ndarray:
        """Give the mean, with shape (p,) if all rows share it and (n, p) otherwise."""
        if len(self._tables) > 1 and self._chosen not in self._tables:
            raise ValueError(
                f"{self._data['matrix']!r} has several tables ({listed(self._tables)}). Choose one "
                "with observed=."
            )
        mu = np.atleast_2d(self._value(self._data.get("mu", 0.0), chain, draw))
        if mu.size > mu.shape[-1]:
            mu = self._own_rows(self._data, np.broadcast_to(mu, self._shape))
        mu = (mu + np.zeros(self.n_nodes)).reshape(-1, self.n_nodes)
        return mu[0] if (mu == mu[:1]).all() and len(mu) else mu

    @property
    def has_plain_rows(self) -> bool:
        """Whether the matrix is that of every row, without a factor or any other change."""
        data = self._data
        return "weight" not in data and ("rows" in data or not data.get("further_uses"))

    @property
    def has_scatter(self) -> bool:
        """Whether the rows were observed and complete, and summed up when they were sampled on."""
        return "scatter" in self._data

    @property
    def is_student_t(self) -> bool:
        return "nu" in self._data

    def nu(self, chain: int, draw: int) -> float:
        if np.ptp(nu := self._value(self._data["nu"], chain, draw)):
            raise ValueError(
                f"The rows of {self.observed_name!r} differ in nu. Use PyMC's own "
                "sample_posterior_predictive and compute_log_likelihood."
            )
        return float(nu.flat[0])

    @property
    def is_summary(self) -> bool:
        """Whether the data were a `Covariance`."""
        return self._data.get("is_summary", False)

    @cached_property
    def rows(self) -> np.ndarray | None:
        """The observed rows, with NaN for missing cells; None if latent or only a covariance."""
        if isinstance(rows := self._data.get("rows"), list):
            rows = [*rows[:-1], np.nan]
        if self.is_summary or self._varies(rows) or self._varies(self._data.get("chosen", 1.0)):
            return None
        return self._own_rows(self._data, self._value(rows))

    @property
    def n_rows(self) -> int:
        """The number of rows; 1 where there is no table, or its draws were not kept."""
        if self.rows is not None or "n_rows" in self._data:
            return self._data["n_rows"] if self.rows is None else len(self.rows)
        return math.prod(self._shape[:-1]) if self._is_known(self._data.get("rows")) else 1

    @cached_property
    def n_nodes(self) -> int:
        graph = self.fixed_graph()[0] if "fixed" in self._own else self._posterior[self._var_name]
        return graph.shape[-1]

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return self._value(self._data["rows"]).shape

    @cached_property
    def _data(self) -> dict[str, Any]:
        return self._on_graph[self.observed_name]

    @cached_property
    def _tables(self) -> dict[str, dict[str, Any]]:
        """Those that share the data set's covariance."""
        matrix = self._data.get("matrix", self.observed_name)
        return {name: x for name, x in self._on_graph.items() if x.get("matrix", name) == matrix}

    @property
    def _prior(self) -> dict[str, Any]:
        if "r" not in self._own:
            raise ValueError(
                f"result has no record of the prior of {self._var_name!r}: it is not a "
                "DecomposableGraph or SparsePrecision, or the posterior's attributes were dropped."
            )
        return self._own

    def _varies(self, formula: Formula) -> bool:
        """Say whether a formula needs draws, even if they were not kept."""
        return not self._is_known(formula) or any(x in self._posterior for x in names_in(formula))

    def _is_known(self, formula: Formula) -> bool:
        found = (name in self._posterior or name in self._constants for name in names_in(formula))
        return formula is not None and all(found)

    def _value(self, formula: Formula, chain: int = 0, draw: int = 0) -> np.ndarray:
        if formula is None:
            raise ValueError(
                f"A parameter of the data on {self._var_name!r}, such as their mean, is too large "
                "to store, or depends on a variable that is not in the result. Wrap it in "
                "pm.Deterministic, list that in pm.sample's var_names if you pass them, and sample "
                "again."
            )
        at = {name: (chain, draw) if name in self._posterior else () for name in names_in(formula)}
        return np.asarray(evaluate(formula, lambda name: self._array(name)[at[name]]), float)

    def _array(self, name: str) -> np.ndarray:
        if name in self._arrays:
            return self._arrays[name]
        if not self._is_known(name):
            raise ValueError(
                f"The model of {self._var_name!r} depends on {name!r}, which is not in the result. "
                "List it in pm.sample's var_names, and keep all the groups of the result as "
                "pm.sample made them."
            )
        is_drawn = name in self._posterior
        values = by_chain_and_draw(self._posterior[name]) if is_drawn else self._constants[name]
        return self._arrays.setdefault(name, np.asarray(values))
