"""The law of one graph given all the other variables of its model."""

import math
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.data import arguments
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.plugin.steps.terms import Point, PointFunction, evidence_of, split_density
from pymc_ggm.plugin.tensors.graph_variable import constraints_of, prior_at
from pymc_ggm.samplers.decomposable.correction import Correction


class Conditional:
    """Reads the kernels' target off a point, and scores the terms that they do not know."""

    def __init__(
        self, model: pm.Model, graph: TensorVariable, compile_kwargs: dict[str, Any] | None
    ) -> None:
        r, rules, max_clique = model.values_to_rvs[graph].owner.inputs[-3:]
        likelihoods, others = split_density(model, graph)
        outputs = model.replace_rvs_by_values([r])
        outputs += [value for likelihood in likelihoods for value in likelihood[1:]]
        self.name = graph.name
        self.constraints = constraints_of(rules, max_clique)
        self.parameters = PointFunction(model, outputs, compile_kwargs)
        self._others = None if others is None else PointFunction(model, [others], compile_kwargs)

    def target(self, parameters: list[np.ndarray]) -> tuple[GraphPrior, list[Evidence]]:
        return prior_at(self.constraints, parameters[0]), evidence_of(parameters[1:])

    def check(self, parameters: list[np.ndarray]) -> None:
        """Refuse values, such as those of `pm.set_data`, that no distribution has yet seen."""
        r, names = np.asarray(parameters[0]), range(self.constraints.n_nodes)
        arguments.edge_probability("r", np.triu(r) + np.triu(r, 1).T if r.ndim else r[()], names)
        for scatter, _, delta, phi in evidence_of(parameters[1:]):
            arguments.positive("delta", delta)
            if np.ndim(phi):
                arguments.positive_definite("phi", phi)
            else:
                arguments.positive("tau", phi)
            if len(scatter) != len(names) or not np.isfinite(scatter).all():
                raise ValueError(
                    f"The data and the mean on the graph {self.name!r} must be finite and have "
                    f"{len(names)} columns; their scatter has the diagonal {np.diag(scatter)}."
                )

    def correction(self, point: Point) -> Correction | None:
        """Give the rest of the log density as a function of the graph, if there is any."""
        if (others := self._others) is None:
            return None

        def score(adjacency: np.ndarray) -> float:
            value = float(others(point | {self.name: adjacency})[0])
            return -math.inf if math.isnan(value) else value

        return score
