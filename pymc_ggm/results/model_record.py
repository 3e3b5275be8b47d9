"""The model behind a result of `pm.sample`, read from the record that its distributions left."""

from functools import cached_property
from typing import Any

import numpy as np

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.data.messages import listed
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.plugin.record_format import (
    SUFFIX,
    Formula,
    checksum,
    decode,
    evaluate,
    names_in,
)
from pymc_ggm.results.groups import Result, group
from pymc_ggm.results.layout import by_chain_and_draw


def graph_variables(result: Result) -> list[str]:
    """Name the model's `DecomposableGraph` variables."""
    return [name for name, record in _records(result).items() if "r" in record]


def observed_variables(result: Result, var_name: str) -> list[str]:
    """Name the `GraphicalNormal` variables on a graph, whether observed or latent."""
    return [name for name, record in _records(result).items() if record.get("graph") == var_name]


def read_record(result: Result, var_name: str, observed: str | None = None) -> "ModelRecord":
    """Read a graph's prior and its data set, which ``observed`` names if there are several."""
    return ModelRecord(result, var_name, observed)


def _records(result: Result) -> dict[str, dict[str, Any]]:
    constants = group(result, "constant_data")
    names = [str(name) for name in constants.data_vars if str(name).endswith(SUFFIX)]
    found = {name.removesuffix(SUFFIX): decode(constants[name].values) for name in names}
    return {name: record for name, record in found.items() if record is not None}


class ModelRecord:
    """A graph's prior and one of its data sets. Chains and draws are given by position."""

    def __init__(self, result: Result, var_name: str, observed: str | None) -> None:
        self._var_name, self._chosen = var_name, observed
        self._records = _records(result)
        self._data_sets = observed_variables(result, var_name)
        self._posterior = group(result, "posterior")
        self._constants = group(result, "constant_data")
        self._observations = group(result, "observed_data")
        self._arrays: dict[str, np.ndarray] = {}

    @property
    def normalized(self) -> bool:
        return bool(self._prior["normalized"])

    @property
    def r_is_random(self) -> bool:
        return self._varies(self._prior["r"])

    @property
    def r_prior_draws(self) -> np.ndarray | None:
        """Draws from the prior of a random r; None where they are unknown or out of date."""
        draws, made_with = self._prior["r_prior_draws"], self._prior["r_prior_data"]
        if draws is None or any(
            name not in self._constants or checksum(self._array(name)) != expected
            for name, expected in made_with.items()
        ):
            return None
        return self._array(draws)

    def graph_prior(self, chain: int, draw: int) -> GraphPrior:
        r = self._value(self._prior["r"], chain, draw)
        if r.ndim == 0:
            return GraphPrior(self._constraints, float(r))
        return GraphPrior(self._constraints, np.triu(r, 1) + np.triu(r, 1).T + np.eye(len(r)) / 2)

    @cached_property
    def observed_name(self) -> str:
        names, graph = self._data_sets, self._var_name
        if not names:
            raise ValueError(
                f"result records no GraphicalNormal on the graph {graph!r}, so it has no "
                "covariance. Pass the graph variable itself as graph=, and keep constant_data."
            )
        if self._chosen is None and len(names) > 1:
            raise ValueError(
                f"The graph {graph!r} has several data sets ({listed(names)}), each with its own "
                "covariance. Choose one with observed=."
            )
        if self._chosen is not None and self._chosen not in names:
            raise ValueError(
                f"observed={self._chosen!r} is not a data set on the graph {graph!r}, which has "
                f"{listed(names)}."
            )
        return self._chosen or names[0]

    @property
    def evidence_is_constant(self) -> bool:
        return not any(self._varies(self._data[key]) for key in ("rows", "mu", "delta", "phi"))

    def evidence(self, chain: int, draw: int) -> Evidence:
        residuals = self._value(self._data["rows"], chain, draw) - self.mean(chain, draw)
        delta, phi = (self._value(self._data[key], chain, draw) for key in ("delta", "phi"))
        location = float(phi) if phi.ndim == 0 else (phi + phi.T) / 2
        return Evidence(residuals.T @ residuals, len(residuals), float(delta), location)

    def mean(self, chain: int, draw: int) -> np.ndarray:
        """Give the mean, with shape (p,) if all rows share it and (n, p) otherwise."""
        mu = np.atleast_2d(self._value(self._data["mu"], chain, draw))
        mu = mu + np.zeros(self._array(self._var_name).shape[-1])
        return mu[0] if len(mu) == 1 else mu

    @cached_property
    def rows(self) -> np.ndarray | None:
        """The observed rows, with NaN for missing cells; None if latent or only a covariance."""
        rows = self._data["rows"]
        if isinstance(rows, list):
            return self._value([*rows[:-1], np.nan], 0, 0)
        return None if self._data["is_summary"] or self._varies(rows) else self._value(rows, 0, 0)

    @cached_property
    def _prior(self) -> dict[str, Any]:
        if "r" not in self._records.get(self._var_name, {}):
            raise ValueError(
                f"result has no record of the prior of {self._var_name!r}: it is not a "
                "DecomposableGraph, or the group constant_data was dropped."
            )
        return self._records[self._var_name]

    @property
    def _data(self) -> dict[str, Any]:
        return self._records[self.observed_name]

    @cached_property
    def _constraints(self) -> Constraints:
        n_nodes = self._prior["n_nodes"]
        rules = np.broadcast_to(self._value(self._prior["rules"], 0, 0), (n_nodes, n_nodes))
        return Constraints(rules > 0, rules < 0, self._prior["max_clique"])

    def _varies(self, formula: Formula) -> bool:
        """Say whether a formula needs draws, even if they were not kept."""
        return any(
            name in self._posterior or not (name in self._constants or name in self._observations)
            for name in names_in(formula)
        )

    def _value(self, formula: Formula, chain: int, draw: int) -> np.ndarray:
        def value_of(name: str) -> np.ndarray:
            return self._array(name)[chain, draw] if name in self._posterior else self._array(name)

        return evaluate(formula, value_of)

    def _array(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            self._arrays[name] = self._load(name)
        return self._arrays[name]

    def _load(self, name: str) -> np.ndarray:
        if name in self._posterior:
            return by_chain_and_draw(self._posterior[name]).values
        for source in (self._constants, self._observations):
            if name in source:
                return source[name].values
        raise ValueError(
            f"The model of {self._var_name!r} depends on {name!r}, which is not in the result. "
            "List it in pm.sample's var_names, and keep the groups constant_data and observed_data."
        )
