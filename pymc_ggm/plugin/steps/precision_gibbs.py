"""The step for a `SparsePrecision`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.pilot import N_STARTS, DrawSize, run_pilot
from pymc_ggm.plugin.expressions import Point, PointFunction, is_a, parents, users
from pymc_ggm.plugin.model_reader import scatter_of
from pymc_ggm.plugin.record_format import prior_at
from pymc_ggm.plugin.steps.base import BlockStep, Drawn, check_values
from pymc_ggm.plugin.steps.general import ColumnStep
from pymc_ggm.plugin.variables import NodeScalesRV, SparsePrecisionRV, hyperparameters_of
from pymc_ggm.samplers.protocol import DrawStats
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior

_SWEEPS_BEFORE_PILOT = 2
# The rounds of `WeightMoves` aim for this autocorrelation time in draws, at no more than this cost.
_WANTED_TIME, _MOST_ROUNDS = 2, 50
_MOST_WEIGHTS = 6


class WeightMoves:
    """Metropolis steps on the variables behind r and tau, to take turns with sweeps of the graphs.

    Where the rows say little, r moves only as far as the present edges allow, and they only as far
    as r does. So one draw holds many such rounds: while tuning, it finds how many are needed.
    """

    def __init__(self, model: pm.Model, precision: Any, options: Any) -> None:
        """Take the few continuous variables that set nothing else, unless an earlier step has."""
        prior = hyperparameters_of(precision)
        causes = parents(model, [prior["r"], prior["tau"]])
        found = {
            x: users(model, x)
            for x in model.free_RVs
            if x in causes
            and "float" in x.dtype
            and math.prod(length or math.inf for length in x.type.shape) <= _MOST_WEIGHTS
            and all(is_a(each, SparsePrecisionRV) for each in users(model, x))
        }
        graphs = [x for x in model.basic_RVs if any(x in own for own in found.values())]
        self.graphs = {graph.name for graph in graphs if graphs[0] is precision}
        self._names = [model.rvs_to_values[variable].name for variable in found]
        if self.graphs:
            self._density = PointFunction(model, model.logp([*found, *graphs]), options)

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
    _general, _alone = ColumnStep, pm.Slice
    # The steps that were made together with this one.
    _siblings: Sequence["PrecisionGibbs"] = ()

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        step = super().__new__(cls, vars, **kwargs)
        siblings = [each for each in getattr(step, "methods", []) if isinstance(each, cls)]
        for member in siblings:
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
        self._weights = WeightMoves(model, self._leaders(model, vars)[0], compile_kwargs)
        super().__init__(model, vars, moves, rng)
        block, [(matrix, tables)] = self._block, self._block.uses().tables.items()
        outputs = scatter_of(tables, matrix, block.n_nodes), hyperparameters_of(matrix)
        self._read = PointFunction(model, outputs, compile_kwargs)
        self._rehearse(initial_point)

    def _try(self, point: Point) -> None:
        self._catch_up(point)
        self._target[0].load_kernels()

    def setup_chain(self, rng: Any, tune: int | None, draws: int | None) -> None:
        super().setup_chain(rng, tune, draws)
        self._weights.start_chain()

    def step(self, point: Point) -> Drawn:
        if (weights := self._weights).graphs and self.sampler:
            steps = [x for x in self._siblings or [self] if x._block.name in weights.graphs]
            for _ in range(weights.n_rounds):
                point = weights.move(point, self.tune, self.rng)
                for each in (step for step in steps if step.sampler):
                    each._catch_up(point)
                    point = point | each._advance(each._block.n_nodes)[0]
            if self.tune:
                weights.adapt()
        return super().step(point)

    def _build(self, *values: Any) -> tuple[SpikeSlabPrior, Scatter]:
        """Where the scale is learned, the prior has the data's."""
        (scatter, n), given = values
        is_learned = given["reach"] > 1 and scatter.diagonal().all()
        variances = scatter.diagonal() / n if is_learned else given["scale"] ** 2
        graphs, tau, eta = prior_at(self._block.constraints, given["r"]), given["tau"], given["eta"]
        prior = SpikeSlabPrior(float(tau), graphs.r, graphs.constraints, variances, float(eta))
        return prior, Scatter(scatter, float(n))

    def _start(self, point: Point) -> Any:
        (prior, scatter), given, block = self._target, self._values[1], self._block
        check_values(block, scatter=scatter.matrix, **given)
        if self._read.is_constant and scatter.n and not scatter.matrix.diagonal().all():
            raise ValueError(
                f"Column {np.argmin(scatter.matrix.diagonal())} of the data on {block.name!r} "
                "equals its mean in every row, so its precision is infinite. Drop it."
            )
        block.check_start(point)
        sampler = prior.sampler(scatter, self.rng, 0)
        # The default start has no units, and from there a learned scale would have far to go.
        if given["reach"] == 1 or not scatter.n or not self.tune:
            self._move(sampler, point)
        return sampler

    def _move(self, sampler: Any, point: Point) -> None:
        precision, log_scales = (np.asarray(point[value.name], float) for value in self.vars)
        sampler.move_to(precision, np.exp(log_scales), self.rng.integers(len(precision)))

    def _follow(self, point: Point, is_new: bool) -> None:
        if is_new:
            self.sampler.condition(*self._target)
        if any(point[name].tobytes() != value.tobytes() for name, value in self._drawn.items()):
            self._move(self.sampler, point)

    def _pilot(self, point: Point, overhead: float) -> DrawSize:
        prior, scatter = self._target
        samplers = [prior.sampler(scatter, self.rng, start) for start in range(N_STARTS)]
        return run_pilot(prior, samplers, scatter, overhead, self.rng)

    def _draw(self, point: Point) -> tuple[Point, int, DrawStats]:
        moves = self.moves or self._planned_moves or _SWEEPS_BEFORE_PILOT * self._block.n_nodes
        values, drawn = self._advance(moves, average=bool(self._means))
        return values, moves, drawn

    def _advance(self, moves: int, average: bool = False) -> tuple[Point, DrawStats]:
        (prior, scatter), given, sampler = self._target, self._values[1], self.sampler
        if given["reach"] > 1:
            units = given["scale"], given["reach"], prior.eta
            if not scatter.n:
                # Without rows the scales would take long to cross their prior, and need not.
                scales = NodeScalesRV.draw(self.rng, *units)
                roots = np.sqrt(scales / sampler.scales)
                sampler.move_to(sampler.precision() * np.outer(roots, roots), scales)
            variances = NodeScalesRV.variances_given(sampler.scales, self.rng, *units)
            sampler.condition(replace(prior, variances=variances), scatter)
        drawn = sampler.advance(moves, average=average)
        values = sampler.precision(), np.log(sampler.scales)
        self._drawn = {x.name: y.astype(x.dtype) for x, y in zip(self.vars, values, strict=True)}
        return self._drawn, drawn
