"""What the steps share: checks, statistics, and the course of a chain."""

import inspect
import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable
from scipy import stats

from pymc_ggm.data import arguments
from pymc_ggm.data.messages import listed, shown, warn_about_data
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.inference.mixing import standard_error
from pymc_ggm.inference.pilot import USUAL_DRAWS, DrawSize
from pymc_ggm.plugin import variables
from pymc_ggm.plugin.expressions import Point, PointFunction, is_a, reads
from pymc_ggm.plugin.model_reader import Block, leader_of
from pymc_ggm.plugin.record_format import EDGE_MEANS, STEP_MARK, mark, may_stick
from pymc_ggm.plugin.variables import GraphPriorRV, NodeScalesRV, labels_of
from pymc_ggm.samplers.protocol import DrawStats

Drawn = tuple[Point, list[dict[str, Any]]]

# The statistics of a step that has made no move yet.
_FIRST_STATS = {"general_step": False, "graph_acceptance_rate": 0.0, "log_posterior": np.nan}
_FIRST_STATS |= {"moves": 0, "n_edges": 0, "round_trips": 0, "temperatures": 1, STEP_MARK: 0}
STATS: dict[str, Any] = {name: (np.array(x).dtype.type, []) for name, x in _FIRST_STATS.items()}
# Where its own steps say whether they tune, as in PyMC 5, it asks that of the first.
TUNE_STAT: dict[str, Any] = {"tune": (bool, [])} if "tune" in pm.NUTS.stats_dtypes_shapes else {}
STATS |= {"warning": (SamplerWarning, None), **TUNE_STAT}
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
_FEWEST_ROWS = 8
# In standard deviations. A mean or a spread must also be wrong beyond a chance of this much.
_WRONG_MEAN, _CHANCE = 0.5, 1e-5
# The ratios of the data's standard deviation to the stated one that do little harm. A Wishart's
# location weighs as much as one row, so it may be far too small before that matters.
_OF_CORRELATIONS, _OF_A_SLAB, _OF_A_WISHART = (1 / 2, 2), (1 / 5, 5), (1 / 5, 30)


def evidence_at(scatter: np.ndarray, n: Any, delta: Any, phi: Any) -> SufficientStatistics:
    location = float(phi) if np.ndim(phi) == 0 else (phi + phi.T) / 2
    return SufficientStatistics(np.ascontiguousarray(scatter), float(n), float(delta), location)


def check_values(block: Block, **values: Any) -> None:
    """Refuse values, such as those of `pm.set_data`, that no distribution has yet seen."""
    if "graph" in values:
        variables.chordal_graph(f"The graph of {block.name!r}", values["graph"])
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


def warn_of_units(block: Block, point: Point | None) -> None:
    """Name a stated mean or scale that an observed table grossly contradicts.

    Either would change the graph silently: a wrong mean acts as a common factor, and a wrong scale
    makes the prior outweigh the rows.
    """
    model = block.model

    def is_stated(*parts: Any) -> bool:
        return not reads(model, parts, model.free_RVs)

    for drawn, table in ((x, y) for x, own in block.data_sets().tables.items() for y in own):
        (cells, mean, nu, form), prior = table, variables.hyperparameters_of(drawn)
        is_observed = cells.variables[0] in model.observed_RVs and is_stated(form.chosen)
        if not is_observed or getattr(drawn.owner.op, "is_summary", False):
            continue
        outputs, point = (table.residuals(), form.chosen, prior), point or model.initial_point()
        rows, chosen, values = PointFunction(model, outputs, {"mode": "FAST_COMPILE"})(point)
        rows = np.ma.array(rows, mask=False if cells.is_missing is None else cells.is_missing)
        rows = rows[np.broadcast_to(True if chosen is None else chosen != 0, rows.shape[:-1])]
        if (counts := rows.count(axis=0)).min() < _FEWEST_ROWS or not rows.std(axis=0).all():
            continue
        names = labels_of(model, cells.name) or labels_of(model, block.name) or range(len(counts))
        spreads = np.asarray(rows.std(axis=0, ddof=1))
        offsets = np.abs(np.asarray(rows.mean(axis=0))) / spreads
        is_wrong = offsets > np.fmax(_WRONG_MEAN, stats.t.isf(_CHANCE, counts - 1) / counts**0.5)
        if is_wrong.any() and is_stated(mean):
            worst = int(np.argmax(offsets * is_wrong))
            warn_about_data(
                f"The column {shown(names[worst])} of {cells.name!r} lies {offsets[worst]:.2g} "
                "standard deviations from the mean mu that the model states, which can make "
                "false edges. Centre the table, or give mu a prior."
            )

        stated, (low, high), cure = _stated_spread(form.is_correlation, values)
        ratios = spreads / stated
        least, most = np.sqrt(stats.chi2.ppf([[_CHANCE], [1 - _CHANCE]], counts - 1) / (counts - 1))
        low, high = np.fmin(low, least), np.fmax(high, most)
        # A mean that differs by row may explain most of a spread, and heavy tails inflate it.
        is_wider = nu is None and (is_stated(mean) or all(mean.broadcastable[:-1]))
        is_wrong = ((ratios < low) | (ratios > high) & is_wider) & ~np.isclose(spreads, 1, 0.2)
        scale = None if form.is_correlation else prior.get("phi", prior.get("scale"))
        if is_wrong.any() and is_stated(*form[:2], scale) and values.get("reach", 1) == 1:
            worst = int(np.argmax(np.abs(np.log(ratios)) * is_wrong))
            warn_about_data(
                f"The standard deviation of the column {shown(names[worst])} of {cells.name!r} is "
                f"{ratios[worst]:.2g} times the one that the model states, which can change the "
                f"graph. Standardise the table, or {cure}."
            )


def _stated_spread(is_correlation: bool, prior: dict[str, Any]) -> tuple[Any, Any, str]:
    if is_correlation:
        return 1.0, _OF_CORRELATIONS, "give SparseCholeskyCov an sd_dist on the data's scale"
    if "phi" not in prior:
        return prior["scale"], _OF_A_SLAB, "leave scale out, so that it is learned"
    location = np.diag(prior["phi"]) if prior["phi"].ndim else prior["phi"]
    cure = "state its scale: by phi=np.diag(variances), or for a GraphicalNormal by tau alone"
    return np.sqrt(location / prior["delta"]), _OF_A_WISHART, cure


class MixingMonitor:
    """Follows a chain's graphs after tuning, and gives at most one warning.

    PyMC's R-hat cannot take its place, since that is NaN for an edge that never changes.
    ``draws`` is the chain's length, if PyMC tells it. A shorter chain than the usual one is taken
    for a trial, and is judged as if it had the usual length.
    """

    def __init__(self, name: str, option: str, draws: int | None, may_stick: bool = True) -> None:
        self._name, self._option, self._may_stick = name, option, may_stick
        self._draws = max(draws or 0, USUAL_DRAWS)
        self.forecast, self._has_warned, self._last = 0.0, False, b""
        self._idle = self._seen = 0
        self._batches: list[np.ndarray] = []

    def see(self, edges: np.ndarray, round_trips: int, moves: int) -> SamplerWarning | None:
        """Take the next draw, as a matrix of 0 and 1, which took this many moves."""
        if self._has_warned:
            return None
        last, self._last = self._last, edges.tobytes()
        self._idle = self._idle + 1 if self._last == last and not round_trips else 0
        variance, draws = max(self.forecast, self._variance(edges)), max(self._draws, self._seen)
        if self._idle >= _IDLE_DRAWS and self._may_stick:
            problem = (
                f"has not changed in {_IDLE_DRAWS} draws of one chain. Either the posterior is "
                "that certain or the chain is stuck:"
            )
        elif (error := math.sqrt(variance / draws)) > _LARGEST_ERROR:
            factor = math.ceil((error / _ADVISED_ERROR) ** 2)
            problem = (
                f"mixes slowly: a chain of {draws} draws would leave Monte Carlo errors of up to "
                f"{min(error, 0.5):.2f} on its edge probabilities. Pass draws={factor * draws} to "
                f"pm.sample, or {self._option}={{'moves': {factor * moves}}} (to a step that you "
                f"built yourself, moves={factor * moves})."
            )
        else:
            return None
        self._has_warned, advice = True, "pymc_ggm.diagnose(result) compares the chains."
        message = f"The graph of {self._name!r} {problem} {advice}"
        return SamplerWarning(WarningType.CONVERGENCE, message, "warn")

    def _variance(self, edges: np.ndarray) -> float:
        """Count a draw. At half of the usual draws and at each doubling, judge the slowest edge."""
        if self._seen % _BATCH_DRAWS == 0:
            self._batches.append(np.zeros(edges.shape, np.int8))
        self._batches[-1] += edges
        self._seen += 1
        n_halves, rest = divmod(self._seen, USUAL_DRAWS // 2)
        if rest or n_halves.bit_count() > 1:
            return 0.0
        counts = np.array(self._batches)
        counts = counts[:, np.triu(counts.any(axis=0), 1)]
        shares = np.mean(np.split(counts, min(_BATCHES, len(counts))), axis=1) / _BATCH_DRAWS
        # The largest of many estimates is too large, and more so the shorter the run.
        allowance = 1.25 if n_halves == 1 else 1.0
        return float(standard_error(shares[None]).max(initial=0) / allowance) ** 2 * self._seen


class Step(BlockedStep):
    """Moves one `Block`. ``option`` is the keyword of `pm.sample` that sets its ``moves``."""

    stats_dtypes_shapes = STATS
    stats_dtypes: list[dict[str, Any]]

    def __init__(self, block: Block, option: str, moves: int | None, rng: Any) -> None:
        self._block, self.vars, self._option = block, block.values, option
        self.moves = None if moves is None else arguments.count("moves", moves)
        self.set_rng(rng)

    def _rehearse(self, point: Point | None) -> None:
        """Compile, fail and warn here, once, and not in every worker."""
        if point is not None:
            self._try(point)
            self.set_rng(self.rng)
        warn_of_units(self._block, point)

    def _try(self, point: Point) -> None:
        self.step(point)

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 starts a chain with this, and does not tell its length."""
        self.setup_chain(rng, None, None)

    def setup_chain(self, rng: Any, tune: int | None, draws: int | None) -> None:
        self.rng, block = get_random_generator(rng, copy=False), self._block
        self.tune, self._n_tuned, self._is_checked = True, 0, False
        self._stats: dict[str, Any] = _FIRST_STATS | {STEP_MARK: mark(block.name)}
        sticks = block.has_graph and may_stick(block.constraints)
        self._monitor = MixingMonitor(block.name, self._option, draws, sticks)

    def _report(self, point: Point, **changed: Any) -> Drawn:
        """Give a draw as PyMC takes it. Its statistics are the last one's, but for the changed."""
        self._stats |= changed
        found: Any = self._stats | {"warning": None, "tune": self.tune}
        if self._block.constraints and not self.tune:
            edges = point[self._block.name] != 0
            found["warning"] = self._monitor.see(edges, found["round_trips"], found["moves"])
        return point, [{name: found[name] for name in self.stats_dtypes_shapes}]


class BlockStep(Step):
    """The fast path: drives a sampler of `fit`, whose target follows the model's other variables.

    There is one step for each `Block`. A block that it cannot serve gets the ``_general`` step.
    """

    kinds: ClassVar[tuple[type, ...]]
    _general: ClassVar[type]
    # The step for a variable of the second kind whose graph or precision is not sampled.
    _alone: ClassVar[type]
    # Gives the values from which `_build` makes the target.
    _read: PointFunction
    method, runs_pilot = "auto", True

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        inspect.signature(cls.__init__).bind(None, **kwargs)
        model = pm.modelcontext(kwargs.get("model"))
        if len(leaders := cls._leaders(model, vars)) > 1:
            rngs = get_random_generator(kwargs.pop("rng", None)).spawn(len(leaders))
            return CompoundStep([cls([x], rng=rngs.pop(), **kwargs) for x in leaders])
        shared = {key: kwargs.get(key) for key in ("initial_point", "compile_kwargs", "rng")}
        for leader in leaders:
            if not is_a(leader, NodeScalesRV) and (causes := Block(model, leader).obstacles()):
                if cls.method != "auto" or kwargs.get("tempering"):
                    raise ValueError(
                        f"{'tempering=True' if cls.method == 'auto' else cls.__name__} needs the "
                        f"covariances on {leader.name!r} integrated out, which their use in "
                        f"{listed(causes)} prevents. Leave it out, and pm.sample takes the "
                        "general step."
                    )
                return cls._general(leaders, cls.name, kwargs.get("moves"), model=model, **shared)
            if not is_a(leader, GraphPriorRV):
                return cls._alone(leaders, model=model, **shared)
        return super().__new__(cls, leaders, **kwargs)

    def __init__(self, model: pm.Model, vars: Any, moves: int | None, rng: Any) -> None:
        block = Block(model, *self._leaders(model, vars))
        self._means = {}
        if 1 < block.n_nodes <= _MOST_AVERAGED_NODES:
            name, size = block.name + EDGE_MEANS, math.comb(block.n_nodes, 2)
            self._means = {name: np.zeros(size, np.float32)}
            # PyMC's default trace takes a statistic's shape only within its type.
            self.stats_dtypes_shapes = STATS | {name: (np.float32, [size])}
            self.stats_dtypes = [self.stats_dtypes[0] | {name: np.dtype((np.float32, (size,)))}]
        super().__init__(block, self.name, moves, get_random_generator(rng))

    @classmethod
    def _leaders(cls, model: pm.Model, vars: Any) -> list[TensorVariable]:
        if vars is None:
            vars = [variable for variable in model.free_RVs if is_a(variable, cls.kinds)]
        given = [model.values_to_rvs[each] for each in get_value_vars_from_user_vars(vars, model)]
        for x in given:
            if not is_a(x, cls.kinds) or (is_a(x, variables.DecomposableGraphRV) and x.ndim != 2):
                raise ValueError(
                    f"{cls.__name__} samples one {cls.kinds[0].__name__.removesuffix('RV')} "
                    f"matrix, but {x.name!r} is {getattr(x.owner.op, 'name', x.owner.op)} with "
                    f"{x.ndim} axes. For several graphs, make a variable for each."
                )
        return list(dict.fromkeys(leader_of(model, variable) for variable in given))

    @classmethod
    def competence(cls, var: TensorVariable, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_a(var, cls.kinds) else Competence.INCOMPATIBLE

    def setup_chain(self, rng: Any, tune: int | None, draws: int | None) -> None:
        super().setup_chain(rng, tune, draws)
        self._stats |= self._means
        self.sampler: Any = None
        self._values: Any = None
        self._planned_moves: int | None = None

    def step(self, point: Point) -> Drawn:
        n_tuned, block, is_constant = self._n_tuned, self._block, self._read.is_constant
        self._n_tuned += self.tune
        if self.tune and block.matrices and not is_constant and n_tuned < WAITING_DRAWS:
            return self._report(point)
        is_new = self._catch_up(point)
        if self._planned_moves is None:
            # After a short tuning, the pilot runs as soon as that has ended.
            is_time = (is_constant or n_tuned >= _SETTLED) if self.tune else n_tuned > 0
            if is_time and self.runs_pilot and self.moves is None:
                plan = self._pilot(point, _OVERHEAD[is_constant])
                self.sampler, self._planned_moves, self._monitor.forecast = plan
        elif self.tune and is_constant and not is_new and n_tuned % _IDLE_STRIDE:
            return self._report(point)
        elif self.tune and not is_constant and n_tuned % _DRAWS_BETWEEN_ADAPTING == 0:
            self.sampler.adapt()

        values, moves, drawn = self._draw(point)
        found = drawn._asdict() | {"graph_acceptance_rate": drawn.acceptance_rate}
        if (means := drawn.edge_means) is None:
            means = variables.by_pair(values[block.name] != 0, block.n_nodes)
        found |= dict.fromkeys(self._means, np.asarray(means, np.float32))
        return self._report(point | values, moves=moves, **found)

    def _catch_up(self, point: Point) -> bool:
        """Put the sampler at the point, and say whether its target there is a new one."""
        last, self._values = self._values, self._read(point, self.rng)
        if is_new := self._values is not last:
            self._target = self._build(*self._values)
        if self.sampler is None:
            self.sampler = self._start(point)
        else:
            self._follow(point, is_new)
        return is_new

    @abstractmethod
    def _build(self, *values: Any) -> Any:
        """Give the block's full conditional distribution."""

    @abstractmethod
    def _start(self, point: Point) -> Any:
        """Check the target, and give a new sampler on it."""

    @abstractmethod
    def _follow(self, point: Point, is_new: bool) -> None:
        """Let the sampler catch up with what other steps have done."""

    @abstractmethod
    def _pilot(self, point: Point, overhead: float) -> DrawSize:
        """Run independent starts, to choose the sampler and the moves for a draw."""

    @abstractmethod
    def _draw(self, point: Point) -> tuple[Point, int, DrawStats]:
        """Give the block's new values, the moves made, and their statistics."""
