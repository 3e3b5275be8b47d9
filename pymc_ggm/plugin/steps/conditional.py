"""The law of one graph given the other variables of its model, its covariances integrated out."""

import math
from operator import is_
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.data import arguments
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.plugin.steps.explicit import ExplicitCovariance
from pymc_ggm.plugin.steps.terms import Point, PointFunction, evidence_of, split_density
from pymc_ggm.plugin.steps.uses import Block, uses_of
from pymc_ggm.plugin.tensors.graph_variable import constraints_of, prior_at
from pymc_ggm.samplers.decomposable.tempered_chain import Correction

_MEMORY_BYTES = 2**21


class GraphTarget(NamedTuple):
    """What the kernels sample. The explicit covariances' evidence comes first."""

    prior: GraphPrior
    evidence: list[Evidence]


class Conditional:
    """Reads the kernels' target off a point, and scores the terms that they do not know."""

    def __init__(
        self, model: pm.Model, graph: TensorVariable, compile_kwargs: dict[str, Any] | None
    ) -> None:
        r, rules, max_clique = graph.owner.inputs[-3:]
        self.name, self.constraints = graph.name, constraints_of(rules, max_clique)
        block = Block.led_by(model, graph)
        self.covariances = [
            ExplicitCovariance(model, matrix, tables, compile_kwargs)
            for matrix, tables in zip(block.matrices, uses_of(model, block).tables, strict=True)
        ]
        likelihoods, others = split_density(model, model.rvs_to_values[graph], block.matrices)
        outputs = model.replace_rvs_by_values([r])
        outputs += [value for likelihood in likelihoods for value in likelihood[1:]]
        self._read = PointFunction(model, outputs, compile_kwargs)
        self._further = None
        if others is not None:
            terms = PointFunction(model, [others], compile_kwargs)
            self._further = _GraphTerms(terms, self.name, self.constraints.start())
        self.has_further_terms = others is not None
        self.is_constant = not self._read.inputs and all(x.is_constant for x in self.covariances)
        self._last: tuple[list[Any], GraphTarget] | None = None

    def target(self, point: Point, rng: np.random.Generator) -> GraphTarget:
        """Give the target: the very same object, for as long as it stays the same."""
        values, explicit = self._read(point), [x.evidence(point, rng) for x in self.covariances]
        sources = [values, *explicit]
        if self._last is None or not all(map(is_, sources, self._last[0])):
            prior = prior_at(self.constraints, values[0])
            self._last = sources, GraphTarget(prior, explicit + evidence_of(values[1:]))
        return self._last[1]

    def check(self, point: Point, target: GraphTarget) -> None:
        """Refuse values, such as those of `pm.set_data`, that no distribution has yet seen."""
        check_r(self._read(point)[0], self.constraints.n_nodes)
        for evidence in target.evidence:
            check_evidence(evidence, self.name, self.constraints.n_nodes)

    def correction(self, point: Point) -> Correction | None:
        """Give the rest of the log density as a function of the graph, if there is any."""
        return None if self._further is None else self._further.given(point)


class _GraphTerms:
    """The terms that the kernels cannot score, as a function of the graph that remembers."""

    def __init__(self, terms: PointFunction, name: str, start: np.ndarray) -> None:
        self._terms, self._name, self._start = terms, name, start
        self._place = list(terms.inputs).index(name)
        self._at_start: list[np.ndarray] | None = None
        self._values: dict[bytes, float] = {}

    def given(self, point: Point) -> Correction:
        point = point | {self._name: self._start}
        at_start = self._terms(point)
        if at_start is not self._at_start or len(self._values) * self._start.size > _MEMORY_BYTES:
            self._at_start, self._values, self._inputs = at_start, {}, self._terms.arguments(point)
        return self._score

    def _score(self, graph: np.ndarray) -> float:
        if (value := self._values.get(key := graph.tobytes())) is None:
            self._inputs[self._place] = graph
            value = float(self._terms.function(*self._inputs)[0])
            value = self._values[key] = -math.inf if math.isnan(value) else value
        return value


def check_r(r: Any, n_nodes: int) -> None:
    r = np.asarray(r)
    arguments.edge_probability(
        "r", np.triu(r) + np.triu(r, 1).T if r.ndim else r[()], range(n_nodes)
    )


def check_evidence(evidence: Evidence, name: str, n_nodes: int) -> None:
    arguments.positive("delta", evidence.delta)
    if np.ndim(evidence.phi):
        arguments.positive_definite("phi", evidence.phi)
    else:
        arguments.positive("tau", evidence.phi)
    check_scatter(evidence.scatter, name, n_nodes)


def check_scatter(scatter: np.ndarray, name: str, n_nodes: int) -> None:
    if len(scatter) != n_nodes or not np.isfinite(scatter).all():
        raise ValueError(
            f"The data and the mean on {name!r} must be finite and have {n_nodes} columns; their "
            f"scatter has the diagonal {np.diag(scatter)}."
        )
