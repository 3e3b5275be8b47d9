"""The step for a `SparsePrecision`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.pilot import N_STARTS, DrawSize, run_pilot
from pymc_ggm.plugin import slab
from pymc_ggm.plugin.model_reader import uses_of
from pymc_ggm.plugin.steps.base import BlockStep, ExplicitMatrix, Point, check_values
from pymc_ggm.plugin.steps.general import GeneralStep
from pymc_ggm.plugin.variables import NodeScalesRV, SparsePrecisionRV, constraints_of
from pymc_ggm.samplers.protocol import DrawStats
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior

_SWEEPS_BEFORE_PILOT = 2


class PrecisionTarget(NamedTuple):
    """``units`` are the scale and its reach. Where they are learned, the prior has the data's."""

    prior: SpikeSlabPrior
    scatter: Scatter
    units: tuple[Any, Any]


class PrecisionGibbs(BlockStep):
    """Redraws the columns of a `SparsePrecision` in turn, with their zeros and their scales.

    Its target is ``p(K, c) * det(K)**(n / 2) * exp(-trace(S @ K) / 2)``, in which a column's edges
    are normal given the other columns (Wang 2015). `pm.sample` assigns it by itself.
    ``precision_gibbs={"moves": ...}`` sets the columns for each draw, which are otherwise as many
    as independent starts needed to agree.
    """

    name = "precision_gibbs"
    kinds = (SparsePrecisionRV, NodeScalesRV)
    _general, _alone = GeneralStep, pm.Slice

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
        block = self._take(model, vars, moves, rng)
        [tables] = uses_of(model, block).tables
        self._matrix = ExplicitMatrix(model, block.leader, tables, compile_kwargs)
        self._constraints = constraints_of(block.leader)
        self._is_constant = self._matrix.is_constant
        # Compile and fail here, once, and not in every worker.
        if initial_point is not None:
            target = self._target_at(initial_point)
            self._start(initial_point, target)
            target.prior.load_kernels()

    def _target_at(self, point: Point) -> PrecisionTarget:
        def build(scatter: np.ndarray, n: float, scale: Any, reach: Any, **given: Any) -> Any:
            is_learned = reach > 1 and scatter.diagonal().all()
            variances = scatter.diagonal() / n if is_learned else scale**2
            prior = slab.sampler_prior(self._constraints, variances=variances, **given)
            return PrecisionTarget(prior, Scatter(scatter, n), (scale, reach))

        return self._matrix.given(point, self.rng, build)

    def _start(self, point: Point, target: PrecisionTarget) -> Any:
        (prior, scatter, (_, reach)), block = target, self._block
        hyperparameters, _ = self._matrix.read(point)
        check_values(block, scatter=scatter.matrix, **hyperparameters)
        if self._is_constant and scatter.n and not scatter.matrix.diagonal().all():
            raise ValueError(
                f"Column {np.argmin(scatter.matrix.diagonal())} of the data on {block.name!r} "
                "equals its mean in every row, so its precision is infinite. Drop it."
            )
        block.check_start(point)
        sampler = prior.sampler(scatter, self.rng, 0)
        # The default start has no units, and from there a learned scale would have far to go.
        if reach == 1 or not scatter.n or not self.tune:
            self._move(sampler, point)
        return sampler

    def _move(self, sampler: Any, point: Point) -> None:
        precision, log_scales = (np.asarray(point[value.name], float) for value in self.vars)
        sampler.move_to(precision, np.exp(log_scales), self.rng.integers(len(precision)))

    def _follow(self, point: Point, new_target: PrecisionTarget | None) -> None:
        if new_target is not None:
            self.sampler.condition(*new_target[:2])
        if any(point[name].tobytes() != value.tobytes() for name, value in self._drawn.items()):
            self._move(self.sampler, point)

    def _pilot(self, point: Point, target: PrecisionTarget, overhead: float) -> DrawSize:
        prior, scatter, _ = target
        samplers = [prior.sampler(scatter, self.rng, start) for start in range(N_STARTS)]
        return run_pilot(prior, samplers, scatter, overhead, self.rng)

    def _draw(self, point: Point, target: PrecisionTarget) -> tuple[Point, int, DrawStats]:
        moves = self.moves or self._planned_moves or _SWEEPS_BEFORE_PILOT * self._block.n_nodes
        (prior, scatter, (scale, reach)), sampler = target, self.sampler
        if reach > 1:
            if not scatter.n:
                # Without rows the scales would take long to cross their prior, and need not.
                scales = slab.draw_scales(self.rng, scale, reach, prior.eta)
                roots = np.sqrt(scales / sampler.scales)
                sampler.move_to(sampler.precision() * np.outer(roots, roots), scales)
            variances = slab.variances_given(sampler.scales, scale, reach, prior.eta, self.rng)
            sampler.condition(replace(prior, variances=variances), scatter)
        drawn = sampler.advance(moves, average=self._averages)
        values = sampler.precision(), np.log(sampler.scales)
        self._drawn = {x.name: y.astype(x.dtype) for x, y in zip(self.vars, values, strict=True)}
        return self._drawn, moves, drawn
