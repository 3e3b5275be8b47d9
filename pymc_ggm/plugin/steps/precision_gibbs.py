"""The step for a `SparsePrecision`. Importing it registers it."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pytensor.tensor import TensorVariable

from pymc_ggm.data import arguments
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.pilot import N_STARTS, DrawSize, run_pilot
from pymc_ggm.plugin.steps.base import BlockStep
from pymc_ggm.plugin.steps.conditional import check_r, check_scatter
from pymc_ggm.plugin.steps.explicit import ExplicitMatrix
from pymc_ggm.plugin.steps.terms import Point
from pymc_ggm.plugin.steps.uses import Block, scales_of, uses_of
from pymc_ggm.plugin.tensors.expressions import is_a
from pymc_ggm.plugin.tensors.graph_variable import constraints_of, prior_at
from pymc_ggm.plugin.tensors.matrix_variables import NodeScalesRV, SparsePrecisionRV
from pymc_ggm.samplers.protocol import DrawStats
from pymc_ggm.samplers.spike_slab.prior import UnrestrictedPrior
from pymc_ggm.samplers.spike_slab.target import scale_rates

_SWEEPS_BEFORE_PILOT = 2


class PrecisionTarget(NamedTuple):
    """What the kernels sample, and r as the model gave it."""

    prior: UnrestrictedPrior
    scatter: Scatter
    given_r: np.ndarray


class PrecisionGibbs(BlockStep):
    """Redraws the columns of a `SparsePrecision` in turn, with their zeros and their scales.

    `pm.sample` assigns it by itself. ``precision_gibbs={"moves": ...}`` sets the columns for each
    draw, which are otherwise as many as independent starts needed to agree.
    """

    name = "precision_gibbs"
    kinds = (SparsePrecisionRV, NodeScalesRV)
    _has_matrix = True
    _step_for_stray = pm.Slice

    def __init__(
        self,
        vars: Any = None,
        *,
        moves: int | None = None,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = False,
        rng: Any = None,
    ) -> None:
        model = pm.modelcontext(model)
        [precision], _ = self._sorted(model, vars)
        block, rules = Block.led_by(model, precision), precision.owner.inputs[-3]
        [tables] = uses_of(model, block).tables
        self._matrix = ExplicitMatrix(model, precision, tables, compile_kwargs)
        self._constraints, self._is_constant = constraints_of(rules), self._matrix.is_constant
        self._take(model, block.variables, self._constraints.n_nodes, moves, rng)
        # Compile and fail here, once, and not in every worker.
        if initial_point is not None:
            target = self._target_at(initial_point)
            self._start(initial_point, target)
            target.prior.load_kernels()

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        return PrecisionGibbs.claims(var)

    @staticmethod
    def _leader(model: pm.Model, variable: TensorVariable) -> TensorVariable | None:
        precisions = (each for each in model.free_RVs if is_a(each, SparsePrecisionRV))
        return next((each for each in precisions if variable in (each, scales_of(each))), None)

    def _target_at(self, point: Point) -> PrecisionTarget:
        return self._matrix.given(point, self.rng, self._build_target)

    def _build_target(self, scatter: Scatter, r: Any, tau: Any, rates: Any) -> PrecisionTarget:
        constraints = self._constraints
        variances = np.full(constraints.n_nodes, scale_rates(rates), float)
        prior = UnrestrictedPrior(float(tau), prior_at(constraints, r).r, constraints, variances)
        return PrecisionTarget(prior, scatter, r)

    def _start(self, point: Point, target: PrecisionTarget) -> Any:
        (prior, scatter, r), name, constraints = target, self._matrix.name, self._constraints
        check_r(r, constraints.n_nodes)
        arguments.positive("tau", prior.tau)
        for variance in prior.variances:
            arguments.positive("scale", variance**0.5)
        check_scatter(scatter.matrix, name, constraints.n_nodes)
        if self._is_constant and scatter.n and not scatter.matrix.diagonal().all():
            raise ValueError(
                f"Column {np.argmin(scatter.matrix.diagonal())} of the data on {name!r} equals its "
                "mean in every row, so its precision is infinite. Drop it."
            )
        start = arguments.positive_definite(f"The start of {name!r}", point[name])
        if start[constraints.forbidden].any() or not start[constraints.required].all():
            raise ValueError(f"The start of {name!r} lacks a required edge or has a forbidden one.")
        sampler = prior.sampler(scatter, self.rng, 0)
        self._move(sampler, point)
        return sampler

    def _move(self, sampler: Any, point: Point) -> None:
        precision, log_scales = (np.asarray(point[value.name], float) for value in self.vars)
        sampler.move_to(precision, np.exp(log_scales), self.rng.integers(len(precision)))

    def _follow(self, point: Point, new_target: PrecisionTarget | None) -> None:
        if new_target is not None:
            self.sampler.condition(new_target.prior, new_target.scatter)
        if any(point[name].tobytes() != value.tobytes() for name, value in self._drawn.items()):
            self._move(self.sampler, point)

    def _pilot(self, point: Point, target: PrecisionTarget, overhead: float) -> DrawSize:
        prior, scatter, _ = target
        samplers = [prior.sampler(scatter, self.rng, start) for start in range(N_STARTS)]
        return run_pilot(prior, samplers, scatter, overhead, self.rng)

    def _draw(
        self, point: Point, target: PrecisionTarget
    ) -> tuple[Point, np.ndarray, int, DrawStats]:
        n_nodes, sampler = self._constraints.n_nodes, self.sampler
        moves = self.moves or self._planned_moves or _SWEEPS_BEFORE_PILOT * n_nodes
        drawn = sampler.advance(moves, average=self._averages)
        matrix, log_scales = self.vars
        precision = sampler.precision()
        self._drawn = {
            matrix.name: precision,
            log_scales.name: np.log(sampler.scales).astype(log_scales.dtype),
        }
        return self._drawn, precision != 0, moves, drawn


pm.step_methods.STEP_METHODS.append(PrecisionGibbs)
