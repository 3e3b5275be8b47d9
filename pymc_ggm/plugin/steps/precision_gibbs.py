"""The step for a `SparsePrecision`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep, flatten_steps

from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.pilot import N_STARTS, DrawSize, run_pilot
from pymc_ggm.plugin import slab
from pymc_ggm.plugin.model_reader import uses_of, weights_of
from pymc_ggm.plugin.steps.base import (
    BlockStep,
    ExplicitMatrix,
    Point,
    PointFunction,
    Stats,
    check_values,
)
from pymc_ggm.plugin.steps.general import GeneralStep
from pymc_ggm.plugin.steps.units import warn_of_units
from pymc_ggm.plugin.variables import NodeScalesRV, SparsePrecisionRV, constraints_of
from pymc_ggm.samplers.protocol import DrawStats
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior

_SWEEPS_BEFORE_PILOT = 2
# The rounds of `WeightMoves` aim for this autocorrelation time in draws, at no more than this cost.
_WANTED_TIME, _MOST_ROUNDS = 2, 50


class PrecisionTarget(NamedTuple):
    """``units`` are the scale and its reach. Where they are learned, the prior has the data's."""

    prior: SpikeSlabPrior
    scatter: Scatter
    units: tuple[Any, Any]


class WeightMoves:
    """Metropolis steps on the variables behind r and tau, to take turns with sweeps of the graphs.

    Where the rows say little, r moves only as far as the present edges allow, and they only as far
    as r does. So one draw holds many such rounds: while tuning, it finds how many are needed.
    """

    def __init__(self, model: pm.Model, variables: list[Any], graphs: list[Any], options: Any):
        self.graphs = {graph.name for graph in graphs}
        self._names = [model.rvs_to_values[variable].name for variable in variables]
        self._density = PointFunction(model, model.logp([*variables, *graphs]), options)
        self.start_chain()

    def start_chain(self) -> None:
        self.n_rounds, self._n_tuned = 4, 0
        self._widths: dict[tuple[str, int], float] = {}
        self._path: list[np.ndarray] = []

    def move(self, point: Point, tune: bool, rng: np.random.Generator) -> Point:
        present = self._density(point)
        for name, k in 2 * [(x, k) for x in self._names for k in range(point[x].size)]:
            value, width = np.array(point[name]), self._widths.get((name, k), 0.5)
            value.flat[k] += width * rng.standard_normal()
            proposed = self._density(point | {name: value})
            if is_taken := proposed - present > -rng.standard_exponential():
                point, present = point | {name: value}, proposed
            self._widths[name, k] = width * np.exp(tune * 0.1 * (is_taken - 0.44))
        if tune:
            self._path.append(np.concatenate([np.ravel(point[name]) for name in self._names]))
        return point

    def adapt(self) -> None:
        """Estimate a round's autocorrelation time from its jumps, after each doubling."""
        self._n_tuned += 1
        if self._n_tuned >= 16 and self._n_tuned.bit_count() == 1:
            path, self._path = np.array(self._path), []
            times = 4 * path.var(axis=0) / np.fmax((np.diff(path, axis=0) ** 2).mean(axis=0), 1e-30)
            self.n_rounds = int(np.clip(times.max() / _WANTED_TIME, 1, _MOST_ROUNDS))


class PrecisionGibbs(BlockStep):
    """Redraws the columns of a `SparsePrecision` in turn, with their zeros and their scales.

    Its target is ``p(K, c) * det(K)**(n / 2) * exp(-trace(S @ K) / 2)``, in which a column's edges
    are normal given the other columns (Wang 2015). `pm.sample` assigns it by itself.
    ``precision_gibbs={"moves": ...}`` sets the columns for each draw, which are otherwise as many
    as independent starts needed to agree. It also moves a random r or tau, by `WeightMoves`.
    """

    name = "precision_gibbs"
    kinds = (SparsePrecisionRV, NodeScalesRV)
    _general, _alone = GeneralStep, pm.Slice
    # The steps that were made together with this one.
    _siblings: Sequence["PrecisionGibbs"] = ()

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        step = super().__new__(cls, vars, **kwargs)
        members = flatten_steps(step) if isinstance(step, CompoundStep) else []
        for member in (siblings := [each for each in members if isinstance(each, cls)]):
            member._siblings = siblings
        return step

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
        self._weights: WeightMoves | None = None
        block = self._take(model, vars, moves, rng)
        variables, graphs = weights_of(model, block.leader)
        if variables and graphs[0] is block.leader:
            self._weights = WeightMoves(model, variables, graphs, compile_kwargs)
        [tables] = uses_of(model, block).tables
        self._matrix = ExplicitMatrix(model, block.leader, tables, compile_kwargs)
        self._constraints = constraints_of(block.leader)
        self._is_constant = self._matrix.is_constant
        # Compile and fail here, once, and not in every worker.
        if initial_point is not None:
            target = self._target_at(initial_point)
            self._start(initial_point, target)
            target.prior.load_kernels()
        warn_of_units(model, block, initial_point)

    def start_chain(self, draws: int | None = None) -> None:
        super().start_chain(draws)
        if self._weights:
            self._weights.start_chain()

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        if (weights := self._weights) and self.sampler:
            steps = [x for x in self._siblings or [self] if x._block.name in weights.graphs]
            for _ in range(weights.n_rounds):
                point = weights.move(point, self.tune, self.rng)
                for each in (step for step in steps if step.sampler):
                    point = point | each._advance(each._catch_up(point), each._block.n_nodes)[0]
            if self.tune:
                weights.adapt()
        return super().step(point)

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
        values, drawn = self._advance(target, moves, self._averages)
        return values, moves, drawn

    def _advance(
        self, target: PrecisionTarget, moves: int, average: bool = False
    ) -> tuple[Point, DrawStats]:
        (prior, scatter, (scale, reach)), sampler = target, self.sampler
        if reach > 1:
            if not scatter.n:
                # Without rows the scales would take long to cross their prior, and need not.
                scales = slab.draw_scales(self.rng, scale, reach, prior.eta)
                roots = np.sqrt(scales / sampler.scales)
                sampler.move_to(sampler.precision() * np.outer(roots, roots), scales)
            variances = slab.variances_given(sampler.scales, scale, reach, prior.eta, self.rng)
            sampler.condition(replace(prior, variances=variances), scatter)
        drawn = sampler.advance(moves, average=average)
        values = sampler.precision(), np.log(sampler.scales)
        self._drawn = {x.name: y.astype(x.dtype) for x, y in zip(self.vars, values, strict=True)}
        return self._drawn, drawn
