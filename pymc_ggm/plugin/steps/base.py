"""What the steps share: reading a point, checks, statistics, and the course of a chain."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from operator import is_
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence, CompoundStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ggm.data import arguments
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.inference.mixing import standard_error
from pymc_ggm.inference.pilot import USUAL_DRAWS, DrawSize
from pymc_ggm.plugin.compat import TUNE_STAT, Step
from pymc_ggm.plugin.expressions import is_a
from pymc_ggm.plugin.model_reader import (
    Block,
    MatrixTable,
    Rows,
    hyperparameters_of,
    leader_of,
    obstacles,
)
from pymc_ggm.plugin.record_format import EDGE_MEANS
from pymc_ggm.plugin.variables import (
    DecomposableGraphRV,
    GraphPriorRV,
    NodeScalesRV,
    SparsePrecisionRV,
    by_pair,
)
from pymc_ggm.rows.tails import draw_weights
from pymc_ggm.samplers.protocol import DrawStats

Point = dict[str, np.ndarray]
Stats = dict[str, Any]

STATS: dict[str, tuple[type, list[int] | None]] = {
    "general_step": (bool, []),
    "graph_acceptance_rate": (np.float64, []),
    "moves": (np.int64, []),
    "n_edges": (np.int64, []),
    "log_posterior": (np.float64, []),
    "round_trips": (np.int64, []),
    "temperatures": (np.int64, []),
    "warning": (SamplerWarning, None),
    **TUNE_STAT,
}
# A latent table starts at its mean, and a matrix drawn given that would collapse. So it waits.
WAITING_DRAWS = 20
# With this Monte Carlo error in each, two chains still come within about 0.1 on every edge.
_LARGEST_ERROR = 0.06
# Advice aims well below that, since a short run underrates a slow edge's error.
_ADVISED_ERROR = 0.03
_IDLE_DRAWS = 250
_BATCHES, _BATCH_DRAWS = 40, 25
# By this tuning draw, the model's other variables have left their starting values.
_SETTLED = 128
_DRAWS_BETWEEN_ADAPTING = 256
# After the pilot, a target that cannot change leaves nothing to tune, so few tuning draws move.
_IDLE_STRIDE = 32
# The nominal seconds that PyMC spends on a draw and its tuning draw, without and with other steps.
_OVERHEAD = {True: 3e-4, False: 4e-3}
# On a larger graph, a number for each pair in each draw would take too much memory.
_MOST_AVERAGED_NODES = 100


class PointFunction:
    """Tensors, in nested lists, records and dictionaries, compiled as a function of a point.

    The value variables that are ``held`` have those constant values instead.
    """

    def __init__(self, model: pm.Model, outputs: Any, compile_kwargs: Any, held: Any = ()) -> None:
        tensors: list[TensorVariable] = []
        _nested(outputs, Variable, tensors.append)
        self._places = _nested(outputs, Variable, tensors.index)
        tensors = model.replace_rvs_by_values(tensors)
        tensors = graph_replace(tensors, held, strict=False) if held else tensors
        used = set(ancestors(tensors))
        inputs = [variable for variable in model.value_vars if variable in used]
        self.inputs = {variable.name: variable.dtype for variable in inputs}
        options = (compile_kwargs or {}) | {"trust_input": True}
        self.function = model.compile_fn(tensors, inputs=inputs, point_fn=False, **options)
        self._is_noisy = any(each.update is not None for each in self.function.maker.inputs)
        self._last: tuple[list[np.ndarray], list[Any], Any] | None = None

    def arguments(self, point: Point) -> list[np.ndarray]:
        return [np.asarray(point[name], dtype) for name, dtype in self.inputs.items()]

    def __call__(self, point: Point) -> Any:
        """Give the values, nested alike: the last call's very object, if nothing has changed."""
        arguments = self.arguments(point)
        # pm.set_data puts a new array in the place of the old one.
        data = [cell.storage[0] for cell in self.function.input_storage[len(arguments) :]]
        if self._last is not None and not self._is_noisy:
            old_arguments, old_data, values = self._last
            if all(map(is_, data, old_data)) and all(map(np.array_equal, arguments, old_arguments)):
                return values
        values = _nested(self._places, int, self.function(*arguments).__getitem__)
        self._last = [each.copy() for each in arguments], data, values
        return values


def _nested(value: Any, leaf: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _nested(each, leaf, change) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", list)([_nested(each, leaf, change) for each in value])
    return change(value) if isinstance(value, leaf) else value


def evidence_at(scatter: np.ndarray, n: Any, delta: Any, phi: Any) -> SufficientStatistics:
    location = float(phi) if np.ndim(phi) == 0 else (phi + phi.T) / 2
    return SufficientStatistics(np.ascontiguousarray(scatter), float(n), float(delta), location)


def scatter_of(
    tables: list[Rows], n_nodes: int, precision: Callable[[], np.ndarray], rng: np.random.Generator
) -> Scatter:
    """Sum up the tables on a matrix. Only Student-t rows ask for its present precision."""
    total, n_rows = np.zeros((n_nodes, n_nodes)), 0
    for residuals, nu, chosen in tables:
        shape = residuals.shape[:-1]
        kept = slice(None) if chosen is None else np.broadcast_to(chosen, shape).ravel() != 0
        rows = residuals.reshape(-1, n_nodes)[kept]
        if nu is not None and np.isfinite(nu).all():
            # A Student-t row is normal given a gamma weight, which is drawn anew each time.
            distances = ((rows @ precision()) * rows).sum(axis=-1)
            nu = np.broadcast_to(nu, shape).astype(float).ravel()[kept]
            rows = rows * np.sqrt(draw_weights(nu, distances, n_nodes, rng))[:, None]
        total, n_rows = total + rows.T @ rows, n_rows + len(rows)
    return Scatter(total, float(n_rows))


class ExplicitMatrix:
    """Reads a matrix's hyperparameters, and the scatter of all its tables, off a point."""

    def __init__(
        self, model: pm.Model, matrix: TensorVariable, tables: list[MatrixTable], options: Any
    ) -> None:
        self.name, self._is_precision = matrix.name, is_a(matrix, SparsePrecisionRV)
        outputs = [hyperparameters_of(matrix), [table.rows() for table in tables]]
        # What is left of the matrix in these only lends its shape to a mean.
        value = model.rvs_to_values[matrix]
        held = {value: pt.constant(np.eye(matrix.type.shape[-1]), dtype=value.dtype)}
        self.read = PointFunction(model, outputs, options, held)
        self._has_weights = any(table.nu is not None for table in tables)
        self.is_constant = not (self.read.inputs or self._has_weights)
        self._last: tuple[Any, Any] | None = None

    def given(self, point: Point, rng: np.random.Generator, build: Callable[..., Any]) -> Any:
        """Give ``build(scatter, n, **hyperparameters)``: the last one, if nothing has changed."""
        values, matrix = self.read(point), point[self.name]
        if self._last is None or self._last[0] is not values or self._has_weights:
            hyperparameters, tables = values
            precision = matrix.copy if self._is_precision else partial(np.linalg.inv, matrix)
            scatter = scatter_of(tables, len(matrix), precision, rng)
            self._last = values, build(*scatter, **hyperparameters)
        return self._last[1]


def check_values(block: Block, **values: Any) -> None:
    """Refuse values, such as those of `pm.set_data`, that no distribution has yet seen."""
    if (r := values.get("r")) is not None:
        r = np.triu(r) + np.triu(r, 1).T if np.ndim(r) else float(r)
        arguments.edge_probability("r", r, range(block.n_nodes))
    if np.ndim(values.get("phi", 0)):
        arguments.positive_definite("phi", values.pop("phi"))
    for key, name in {"delta": "delta", "phi": "tau", "tau": "tau", "scale": "scale"}.items():
        for value in np.ravel(values.get(key, [])):
            arguments.positive(name, float(value))
    scatter = values.get("scatter", np.eye(block.n_nodes))
    if len(scatter) != block.n_nodes or not np.isfinite(scatter).all():
        raise ValueError(
            f"The data and the mean on {block.name!r} must be finite and have {block.n_nodes} "
            f"columns; their scatter has the diagonal {np.diag(scatter)}. PyMC imputes NaN only "
            "in an array that is passed as observed=, and not by pm.observe or pm.Data."
        )


def first_stats(general_step: bool) -> Stats:
    """Give the statistics of a draw that has made no move."""
    counts = {"moves": 0, "n_edges": 0, "round_trips": 0, "temperatures": 1}
    others = {"graph_acceptance_rate": 0.0, "log_posterior": np.nan, "warning": None}
    return {"general_step": general_step, **counts, **others}


class MixingMonitor:
    """Follows a chain's graphs after tuning, and gives at most one warning.

    PyMC's R-hat cannot take its place, since that is NaN for an edge that never changes.
    ``draws`` is the chain's length, if PyMC tells it. A shorter chain than the usual one is taken
    for a trial, and is judged as if it had the usual length.
    """

    def __init__(self, name: str, option: str, draws: int | None, may_stick: bool = True) -> None:
        self._name, self._option, self._may_stick = name, option, may_stick
        self._draws = max(draws or 0, USUAL_DRAWS)
        self.forecast = 0.0
        self._has_warned = False
        self._last = b""
        self._idle = self._seen = 0
        self._batches: list[np.ndarray] = []
        self._batch_draws = _BATCH_DRAWS

    def see(self, edges: np.ndarray, round_trips: int, moves: int) -> SamplerWarning | None:
        """Take the next draw, as a matrix of 0 and 1, which took this many moves."""
        if self._has_warned or not (problem := self._problem(edges, round_trips, moves)):
            return None
        self._has_warned = True
        message = (
            f"The graph of {self._name!r} {problem} pymc_ggm.diagnose(result) compares the chains."
        )
        return SamplerWarning(WarningType.CONVERGENCE, message, "warn")

    def _problem(self, edges: np.ndarray, round_trips: int, moves: int) -> str | None:
        last, self._last = self._last, edges.tobytes()
        self._idle = self._idle + 1 if self._last == last and not round_trips else 0
        if self._idle >= _IDLE_DRAWS and self._may_stick:
            return (
                f"has not changed in {_IDLE_DRAWS} draws of one chain. Either the posterior is "
                "that certain or the chain is stuck:"
            )
        variance = max(self.forecast, self._variance(edges))
        draws = max(self._draws, self._seen)
        error = math.sqrt(variance / draws)
        if error <= _LARGEST_ERROR:
            return None
        factor = math.ceil((error / _ADVISED_ERROR) ** 2)
        return (
            f"mixes slowly: a chain of {draws} draws would leave Monte Carlo errors of up to "
            f"{min(error, 0.5):.2f} on its edge probabilities. Pass draws={factor * draws} to "
            f"pm.sample, or {self._option}={{'moves': {factor * moves}}} (to a step that you built "
            f"yourself, moves={factor * moves})."
        )

    def _variance(self, edges: np.ndarray) -> float:
        """Count a draw. At half of the usual draws and at each doubling, judge the slowest edge."""
        if self._seen % self._batch_draws == 0:
            self._batches.append(np.zeros(edges.shape, np.float32))
        self._batches[-1] += edges
        self._seen += 1
        is_full = self._seen == _BATCHES * self._batch_draws
        if not (is_full or self._seen == USUAL_DRAWS // 2):
            return 0.0
        counts = np.array(self._batches)
        if is_full:
            self._batches = list(counts[::2] + counts[1::2])
        shares = counts[:, np.triu(counts.any(axis=0), 1)] / self._batch_draws
        self._batch_draws *= 1 + is_full
        # The largest of many estimates is too large, and more so the shorter the run.
        allowance = 1.0 if is_full else 1.25
        return float(standard_error(shares[None]).max(initial=0) / allowance) ** 2 * self._seen


@dataclass_state
class BlockState(StepMethodState):
    tune: bool
    sampler: Any


class BlockStep(Step):
    """The fast path: drives a sampler of `fit`, whose target follows the model's other variables.

    There is one step for each `Block`. A block that it cannot serve gets the ``_general`` step.
    """

    kinds: ClassVar[tuple[type, ...]]
    _general: ClassVar[type]
    # The step for a variable of the second kind whose graph or precision is not sampled.
    _alone: ClassVar[type]
    default_blocked = False
    stats_dtypes_shapes = STATS
    _state_class = BlockState
    # Whether the target is the same in every draw.
    _is_constant: bool
    runs_pilot = True

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        model, steps, fast = pm.modelcontext(kwargs.get("model")), [], []
        inspect.signature(cls.__init__).bind(None, **kwargs)
        shared = {key: kwargs.get(key) for key in ("initial_point", "compile_kwargs")}
        leaders = cls._leaders(model, vars)
        rngs = get_random_generator(kwargs.get("rng")).spawn(len(leaders))
        for leader, rng in zip(leaders, rngs, strict=True):
            if causes := not is_a(leader, NodeScalesRV) and obstacles(model, Block(model, leader)):
                cls._check_general(leader, causes, kwargs)
                options = {"option": cls.name, "moves": kwargs.get("moves"), "rng": rng}
                steps.append(cls._general([leader], model=model, **options, **shared))
            elif is_a(leader, GraphPriorRV):
                fast.append(leader)
            else:
                steps.append(cls._alone([leader], model=model, **shared))
        if not steps:
            return super().__new__(cls, fast, **kwargs | {"blocked": False})
        steps += [cls(fast, **kwargs)] if fast else []
        return steps[0] if len(steps) == 1 else CompoundStep(steps)

    @classmethod
    def _check_general(cls, leader: Any, causes: list[str], options: dict[str, Any]) -> None:
        """Refuse the options that the general step cannot honour."""

    @classmethod
    def _leaders(cls, model: pm.Model, vars: Any) -> list[TensorVariable]:
        if vars is None:
            vars = [variable for variable in model.free_RVs if is_a(variable, cls.kinds)]
        given = [model.values_to_rvs[each] for each in get_value_vars_from_user_vars(vars, model)]
        for x in given:
            if not is_a(x, cls.kinds) or (is_a(x, DecomposableGraphRV) and x.ndim != 2):
                raise ValueError(
                    f"{cls.__name__} samples one {cls.kinds[0].__name__.removesuffix('RV')} "
                    f"matrix, but {x.name!r} is {getattr(x.owner.op, 'name', x.owner.op)} with "
                    f"{x.ndim} axes. For several graphs, make a variable for each."
                )
        return list(dict.fromkeys(leader_of(model, variable) for variable in given))

    @classmethod
    def competence(cls, var: TensorVariable, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_a(var, cls.kinds) else Competence.INCOMPATIBLE

    def _take(self, model: pm.Model, vars: Any, moves: Any, rng: Any) -> Block:
        [leader] = self._leaders(model, vars)
        self._block = block = Block(model, leader)
        self.vars = [model.rvs_to_values[variable] for variable in block.variables]
        self._averages = 1 < block.n_nodes <= _MOST_AVERAGED_NODES
        if self._averages:
            self.declare_vector(block.name + EDGE_MEANS, math.comb(block.n_nodes, 2))
        self.moves = None if moves is None else arguments.count("moves", moves)
        self.rng = get_random_generator(rng)
        self.start_chain()
        return block

    def start_chain(self, draws: int | None = None) -> None:
        self.tune, self._n_tuned, block = True, 0, self._block
        self.sampler: Any = None
        self._target: Any = None
        self._planned_moves: int | None = None
        self._stats = first_stats(general_step=False)
        if self._averages:
            self._stats[block.name + EDGE_MEANS] = np.zeros(math.comb(block.n_nodes, 2), np.float32)
        self._monitor = MixingMonitor(block.name, self.name, draws, block.may_stick)

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        n_tuned, block = self._n_tuned, self._block
        self._n_tuned += self.tune
        if self.tune and block.matrices and not self._is_constant and n_tuned < WAITING_DRAWS:
            return point, self.report(self._stats)
        last = self._target
        is_new = (target := self._catch_up(point)) is not last
        if self._planned_moves is None:
            # After a short tuning, the pilot runs as soon as that has ended.
            is_time = (self._is_constant or n_tuned >= _SETTLED) if self.tune else n_tuned > 0
            if is_time and self.runs_pilot and self.moves is None:
                plan = self._pilot(point, target, _OVERHEAD[self._is_constant])
                self.sampler, self._planned_moves, self._monitor.forecast = plan
        elif self.tune and self._is_constant and not is_new and n_tuned % _IDLE_STRIDE:
            return point, self.report(self._stats)
        elif self.tune and not self._is_constant and n_tuned % _DRAWS_BETWEEN_ADAPTING == 0:
            self.sampler.adapt()

        values, moves, drawn = self._draw(point, target)
        edges = values[block.name] != 0
        self._stats |= {key: getattr(drawn, key) for key in STATS if hasattr(drawn, key)}
        self._stats |= {"graph_acceptance_rate": drawn.acceptance_rate, "moves": moves}
        if self._averages:
            means = by_pair(edges, block.n_nodes) if drawn.edge_means is None else drawn.edge_means
            self._stats[block.name + EDGE_MEANS] = np.asarray(means, np.float32)
        warning = None if self.tune else self._monitor.see(edges, drawn.round_trips, moves)
        return point | values, self.report(self._stats | {"warning": warning})

    def _catch_up(self, point: Point) -> Any:
        """Put the sampler at the point, and give its target there."""
        last, self._target = self._target, self._target_at(point)
        if self.sampler is None:
            self.sampler = self._start(point, self._target)
        else:
            self._follow(point, None if self._target is last else self._target)
        return self._target

    @abstractmethod
    def _target_at(self, point: Point) -> Any:
        """Give the block's full conditional: the same object for as long as it is the same."""

    @abstractmethod
    def _start(self, point: Point, target: Any) -> Any:
        """Check the target, and give a new sampler on it."""

    @abstractmethod
    def _follow(self, point: Point, new_target: Any) -> None:
        """Let the sampler catch up with what other steps have done."""

    @abstractmethod
    def _pilot(self, point: Point, target: Any, overhead: float) -> DrawSize:
        """Run independent starts, to choose the sampler and the moves for a draw."""

    @abstractmethod
    def _draw(self, point: Point, target: Any) -> tuple[Point, int, DrawStats]:
        """Give the block's new values, the moves made, and their statistics."""
