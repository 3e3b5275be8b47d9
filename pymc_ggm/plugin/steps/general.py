"""The step for a sparse matrix that the model uses in any way at all."""

import logging
import math
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_random_generator
from pytensor.tensor import TensorVariable

from pymc_ggm.data import arguments
from pymc_ggm.data.messages import listed
from pymc_ggm.plugin.compat import Step
from pymc_ggm.plugin.model_reader import Block, latents_of, obstacles
from pymc_ggm.plugin.steps.base import (
    STATS,
    WAITING_DRAWS,
    MixingMonitor,
    Point,
    PointFunction,
    Stats,
    first_stats,
)
from pymc_ggm.plugin.steps.general_target import GeneralTarget, prior_parameters
from pymc_ggm.plugin.steps.units import warn_of_units
from pymc_ggm.plugin.variables import chordal_graph, constraints_of, prior_at
from pymc_ggm.samplers.decomposable.sampler import warm_kernels
from pymc_ggm.samplers.general.guide import Guide
from pymc_ggm.samplers.general.moves import GeneralSampler
from pymc_ggm.samplers.general.target import Matrices, RemainingDensityError

# The nominal seconds for a draw, alone and beside other steps, which also limit the mixing.
_EFFORT_A_DRAW = {True: 5e-3, False: 1e-3}
_MOST_SWEEPS = 8
# A target that cannot change is learnt in this many tuning draws, and then few of them move.
_LEARNING_DRAWS, _IDLE_STRIDE = 200, 16
# Of two ways to write the model, the one that holds the matrix tighter is used at least this often.
_LEAST_SHARE = 0.05
# A tight prior on the sds refuses whole columns, and below this rate single moves must help.
_LEAST_ACCEPTANCE = 0.5


class GeneralStep(Step):
    """Moves a graph and its matrices by calls of the model's log density.

    Its target is ``p(G, K) * exp(remaining log density)``, on which `samplers.general` makes
    reversible jumps (Green 1995) and slice steps (Neal 2003). ``option`` is the keyword of
    `pm.sample` that led here. ``moves`` counts columns for a `SparsePrecision`, and else pairs.
    """

    name = "general"
    stats_dtypes_shapes = STATS

    def __init__(
        self,
        vars: list[TensorVariable],
        *,
        option: str,
        moves: int | None,
        model: pm.Model,
        initial_point: Point | None,
        compile_kwargs: dict[str, Any] | None,
        rng: Any,
    ) -> None:
        self._block = block = Block(model, *vars)
        self.vars = [model.rvs_to_values[variable] for variable in block.variables]
        self.moves = None if moves is None else arguments.count("moves", moves)
        self.rng, self._option = get_random_generator(rng), option
        self._moves_a_column = 1 if block.has_slab else block.n_nodes - 1
        if block.has_graph and constraints_of(block.leader).needs_bridge:
            raise ValueError(
                f"The required edges of {block.name!r} form a cycle that needs a chord, and "
                "forbidden edges or max_clique may cut the ways between its chords. The general "
                "step cannot cross them: require a chord too."
            )

        self._targets = [GeneralTarget(model, block, [], compile_kwargs)]
        r_or_graph, priors = prior_parameters(model, block)
        held = [r_or_graph, *(value for own in priors for value in own.values())]
        if latents := latents_of(model, block, held):
            self._targets.append(GeneralTarget(model, block, latents, compile_kwargs))
            self._roots = PointFunction(model, [(x.root, x.mean) for x in latents], compile_kwargs)
        self._is_constant = len(self._targets) == 1 and self._targets[0].is_constant
        self.start_chain()
        # Compile and fail here, once, and not in every worker. Make no move, since a matrix
        # collapses on latent rows that are all 0.
        if initial_point is not None:
            matrices = self._matrices(initial_point)
            for target in self._targets:
                state, density = target.at(initial_point, matrices, self.rng, check=True)
                if target.real_units:
                    target.real_units.advance(initial_point, state, density, 1, self.rng)
            self._samplers[0].advance(state, density._replace(remaining=0), 0, False, self.rng)
            if block.has_graph:
                warm_kernels(block.n_nodes)
        warn_of_units(model, block, initial_point)
        logging.getLogger("pymc").info(
            f"{block.name!r} takes the general step, for its use in "
            f"{listed(obstacles(model, block))}."
            + "".join(f" It interweaves {latent.variable.name!r}." for latent in latents)
        )

    def start_chain(self, draws: int | None = None) -> None:
        self.tune, self._n_tuned, self._is_checked, block = True, 0, False, self._block
        has_cheap_side = not all(target.remaining for target in self._targets)
        self._samplers = [
            GeneralSampler(len(block.matrices), block.n_nodes, has_cheap_side and bool(x.remaining))
            for x in self._targets
        ]
        self._acceptance = 1.0
        self._guides = [Guide() for _ in self._targets]
        self._monitor = MixingMonitor(block.name, self._option, draws, block.may_stick)

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        self._n_tuned += self.tune
        stats, block = first_stats(general_step=True), self._block
        if self.tune and self._rests():
            return point, self.report(stats)
        matrices, widest = self._matrices(point), max(each.reach for each in self._samplers)
        for target, sampler, guide in zip(self._targets, self._samplers, self._guides, strict=True):
            share = max((sampler.reach / widest) ** 2, _LEAST_SHARE) if sampler.reach else 1.0
            if self._is_checked and target.remaining and self.rng.random() > share:
                continue
            if (seen := self._from_other_side(point, target, is_back=False)) is None:
                continue
            state, density = target.at(seen, matrices, self.rng, check=not self._is_checked)
            n_columns = self._n_columns(target, sampler, guide)
            try:
                if block.has_graph and block.constraints:
                    n_sweeps = math.ceil(n_columns / block.n_nodes)
                    prior = prior_at(block.constraints, target.r_or_graph(seen))
                    heat = guide.advance(state, density, prior, n_sweeps, self.tune, self.rng)
                    stats["round_trips"], stats["temperatures"] = heat
                if not (target.real_units and self._has_easy_sds()):
                    level, rate = sampler.advance(state, density, n_columns, self.tune, self.rng)
                matrices = Matrices(state.graph, state.precisions, state.log_scales)
                if target.real_units:
                    n_columns = self.moves or _whole_columns(block.n_nodes)
                    moved = target.real_units.advance(seen, state, density, n_columns, self.rng)
                    matrices, sds, level, rate = moved
                    seen = seen | sds
                    self._acceptance += self.tune * 0.05 * (rate - self._acceptance)
            except RemainingDensityError:
                if target.remaining is None:
                    raise
                raise target.remaining.failure(state.numbers) from None
            point = self._from_other_side(seen | self._values(matrices), target, is_back=True)
            stats |= {"log_posterior": level, "graph_acceptance_rate": rate}
            stats["moves"] = max(stats["moves"], n_columns * self._moves_a_column)
        self._is_checked, graph = True, matrices.graph.astype(np.int8)
        if not self.tune and block.constraints:
            stats["warning"] = self._monitor.see(graph, stats["round_trips"], stats["moves"])
        return point, self.report(stats | {"n_edges": np.count_nonzero(graph) // 2})

    def _has_easy_sds(self) -> bool:
        """Say whether whole columns can do without single moves, which also measure a side."""
        return self._acceptance > _LEAST_ACCEPTANCE and not (self.tune and len(self._targets) > 1)

    def _rests(self) -> bool:
        if not self._is_constant:
            return self._n_tuned <= WAITING_DRAWS
        return self._n_tuned > _LEARNING_DRAWS and self._n_tuned % _IDLE_STRIDE != 0

    def _n_columns(self, target: GeneralTarget, sampler: GeneralSampler, guide: Guide) -> int:
        if self.moves is not None:
            return math.ceil(self.moves / self._moves_a_column)
        sweep = sampler.calls_a_column * self._block.n_nodes * target.call_effort
        # One sweep is enough beside a guide, and to tune on a target that cannot change.
        most = 1 if guide.is_useful or (self.tune and self._is_constant) else _MOST_SWEEPS
        n_sweeps = int(np.clip(_EFFORT_A_DRAW[self._is_constant] / sweep, 1, most))
        return n_sweeps * self._block.n_nodes

    def _from_other_side(self, point: Point, target: GeneralTarget, is_back: bool) -> Any:
        """Swap the latent variables for their other sides; None if that would be degenerate."""
        roots, point = self._roots(point) if target.latents else [], dict(point)
        for latent, (root, mean) in zip(target.latents, roots, strict=True):
            old = np.asarray(point[latent.variable.name])
            if not (is_back or (_is_invertible(root) and old.any())):
                return None
            rows, is_noise = np.moveaxis(old, latent.axis, -1), latent.is_centred == is_back
            rows = mean + rows @ root if is_noise else (rows - mean) @ np.linalg.inv(root)
            point[latent.variable.name] = np.moveaxis(rows, -1, latent.axis).astype(old.dtype, "C")
        return point

    def _matrices(self, point: Point) -> Matrices:
        block, eye = self._block, np.eye(self._block.n_nodes, dtype=bool)
        graph = point[block.name] if block.constraints else self._targets[0].r_or_graph(point)
        if not self._is_checked:
            block.check_start(point)
            if not block.constraints:
                chordal_graph(f"The graph of {block.name!r}", graph)
        graph = (graph != 0) & ~eye
        matrices = np.array([point[matrix.name] for matrix in block.matrices], float)
        if block.has_slab:
            return Matrices(graph, matrices, point[self.vars[1].name])
        precisions = np.linalg.inv(matrices) * (graph | eye)
        return Matrices(graph, (precisions + precisions.mT) / 2, np.zeros(block.n_nodes))

    def _values(self, matrices: Matrices) -> Point:
        if self._block.has_slab:
            values = [matrices.precisions[0], matrices.log_scales]
        else:
            covariances = np.linalg.inv(matrices.precisions)
            values = [matrices.graph, *(covariances + covariances.mT) / 2][-len(self.vars) :]
        return {var.name: x.astype(var.dtype) for var, x in zip(self.vars, values, strict=True)}


def _whole_columns(n_nodes: int) -> int:
    """Give sweeps for about as long as NUTS takes over the sds. One costs up to n**4."""
    return n_nodes * int(np.clip(1200 // n_nodes, 4, 40))


def _is_invertible(matrix: np.ndarray) -> bool:
    is_square = matrix.shape[0] == matrix.shape[1]
    return is_square and bool(np.isfinite(matrix).all() and np.linalg.slogdet(matrix)[0])
