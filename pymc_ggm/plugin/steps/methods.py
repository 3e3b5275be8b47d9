"""PyMC step methods for a `DecomposableGraph`. Importing them registers the default one."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from pymc_ggm.data import arguments
from pymc_ggm.plugin.compat import Step
from pymc_ggm.plugin.steps.conditional import Conditional
from pymc_ggm.plugin.steps.terms import Point
from pymc_ggm.plugin.tensors.graph_variable import DecomposableGraphRV, allowed_graph
from pymc_ggm.samplers.decomposable.tempered_chain import Info, TemperedChain, warm_kernels

_DISPERSAL_TRIES = 20
_IDLE_DRAWS_BEFORE_WARNING = 250


def is_graph(variable: TensorVariable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, DecomposableGraphRV)


@dataclass_state
class GraphStepState(StepMethodState):
    tune: bool
    sampler: TemperedChain | None


class GraphStep(Step):
    """Drives one `TemperedChain`, and keeps its target in line with the model's other variables."""

    method: ClassVar[str]
    default_blocked = False
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int] | None]]] = {
        "graph_acceptance_rate": (np.float64, []),
        "n_edges": (np.int64, []),
        "log_posterior": (np.float64, []),
        "round_trips": (np.int64, []),
        "temperatures": (np.int64, []),
        "warning": (SamplerWarning, None),
    }
    _state_class = GraphStepState

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        if vars is None:
            vars = list(filter(is_graph, pm.modelcontext(kwargs.get("model")).free_RVs))
        return super().__new__(cls, vars, **kwargs | {"blocked": False})

    def __init__(
        self,
        vars: Any = None,
        *,
        moves: int | None = None,
        tempering: bool | None = None,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = False,
        rng: Any = None,
    ) -> None:
        model = pm.modelcontext(model)
        graphs = list(filter(is_graph, model.free_RVs)) if vars is None else vars
        [value] = self.vars = get_value_vars_from_user_vars(graphs, model)
        graph = model.values_to_rvs[value]
        if not is_graph(graph) or graph.ndim != 2:
            raise ValueError(
                f"{type(self).__name__} samples one DecomposableGraph matrix, but {graph.name!r} "
                f"is {graph.owner.op.name if is_graph(graph) else graph.owner.op} with "
                f"{graph.ndim} axes. For several graphs, make a variable for each."
            )
        self.moves = None if moves is None else arguments.count("moves", moves)
        self.tempering = arguments.choice("tempering", tempering, (None, True, False))
        self.rng = get_random_generator(rng)
        self._conditional = Conditional(model, value, compile_kwargs)
        initval = model.rvs_to_initial_values.get(graph)
        self._has_initval = not (initval is None or isinstance(initval, str))
        self.start_chain()
        # Compile and fail here, once, and not in every worker.
        warm_kernels(self._conditional.constraints.n_nodes, self.method)
        if initial_point is not None:
            self._new_sampler(initial_point, self._conditional.parameters(initial_point))

    def start_chain(self) -> None:
        self.tune = True
        self.sampler: TemperedChain | None = None
        self._parameters: list[np.ndarray] = []
        self._idle_draws = 0

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        name, parameters = self._conditional.name, self._conditional.parameters(point)
        if self.sampler is None:
            self.sampler = self._new_sampler(point, parameters)
        else:
            if not self._parameters or not all(map(np.array_equal, parameters, self._parameters)):
                self.sampler.retarget(*self._conditional.target(parameters))
            if not np.array_equal(point[name], self.sampler.graph):
                self.sampler.graph = point[name]
        self._parameters = parameters
        info = self.sampler.draw(self.tune, self._conditional.correction(point))
        graph = self.sampler.graph
        stats = {
            "graph_acceptance_rate": info.acceptance_rate,
            "n_edges": info.n_edges,
            "log_posterior": info.log_posterior,
            "round_trips": info.round_trips,
            "temperatures": info.temperatures,
            "warning": self._stuck_warning(info, np.array_equal(graph, point[name])),
        }
        return point | {name: graph}, [stats]

    def _new_sampler(self, point: Point, parameters: list[np.ndarray]) -> TemperedChain:
        """Start where the user asked, or else at a random graph that the model allows."""
        conditional = self._conditional
        conditional.check(parameters)
        given = point[conditional.name]
        start = allowed_graph(f"The start of {conditional.name!r}", given, conditional.constraints)
        options: dict[str, Any] = {
            "method": self.method,
            "moves": self.moves,
            "tempering": self.tempering,
        }
        new = partial(TemperedChain, *conditional.target(parameters), rng=self.rng, **options)
        if not self._has_initval and np.array_equal(start, conditional.constraints.start()):
            correction = conditional.correction(point)
            for _ in range(_DISPERSAL_TRIES):
                sampler = new()
                if correction is None or np.isfinite(correction(sampler.graph)):
                    return sampler
        return new(start=start)

    def _stuck_warning(self, info: Info, unchanged: bool) -> SamplerWarning | None:
        """PyMC's own checks are silent on a graph that never moves, since its R-hat is NaN."""
        if self.tune or self._idle_draws > _IDLE_DRAWS_BEFORE_WARNING:
            return None
        self._idle_draws = self._idle_draws + 1 if unchanged and not info.round_trips else 0
        if self._idle_draws <= _IDLE_DRAWS_BEFORE_WARNING:
            return None
        message = (
            f"The graph {self._conditional.name!r} has not changed in {_IDLE_DRAWS_BEFORE_WARNING} "
            "draws of one chain. Either the posterior is that certain or the chain is stuck: "
            "pymc_ggm.diagnose(result) compares the chains."
        )
        return SamplerWarning(WarningType.CONVERGENCE, message, "warn")


class GraphMetropolis(GraphStep):
    """The default step for a `DecomposableGraph`: compound moves, annealed and tempered.

    `pm.sample` assigns it by itself; pass options as ``graph_metropolis={"moves": ...}``. Chains
    start from different random graphs unless the variable has an initial value. Every term of the
    model that depends on the graph is honoured.

    Parameters
    ----------
    vars : DecomposableGraph or list of them, optional
        By default all the model's graphs. Each gets a step of its own.
    moves : int, optional
        Proposals for each draw. By default a number that grows with the graph.
    tempering : bool, optional
        Whether to run hotter replicas beside the chain. By default this is decided while tuning.
    model, initial_point, compile_kwargs, blocked, rng
        As for PyMC's own steps.
    """

    name = "graph_metropolis"
    method = "auto"

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_graph(var) else Competence.INCOMPATIBLE


class AddDeleteStep(GraphStep):
    """Algorithm 2 of Donnet and Marin: add or delete one edge, uniformly among the legal ones.

    It takes the arguments of `GraphMetropolis`, and tempers only if asked.
    """

    name = "add_delete"
    method = "add_delete"


class DataDrivenStep(GraphStep):
    """Algorithm 3 of Donnet and Marin: add or delete an edge that the sample precision favours.

    It takes the arguments of `GraphMetropolis`, and tempers only if asked.
    """

    name = "data_driven"
    method = "data_driven"


pm.step_methods.STEP_METHODS.append(GraphMetropolis)
