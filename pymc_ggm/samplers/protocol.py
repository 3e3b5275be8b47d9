"""The first seam: a kind of graph is a `Prior` and the `GraphSampler` that it makes.

A sampler whose moves can stay in one mode of the posterior is also `Multimodal`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.samplers.trace import Arrays, Trace


class SaemStatistics(NamedTuple):
    """What one simulation step of SAEM tells about tau and r.

    ``tau_count`` counts the terms that tau scales, and ``trace`` sums them. In the paper's model
    they are ``delta * p + 2 * n_edges`` and the trace of the precision.
    """

    n_edges: float
    tau_count: float
    trace: float


MStep = Callable[[SaemStatistics], tuple[float, float]]


class DrawStats(NamedTuple):
    """The statistics of one draw. ``edge_means`` averages each pair over its moves, if asked."""

    acceptance_rate: float
    n_edges: int
    log_posterior: float
    round_trips: int = 0
    temperatures: int = 1
    edge_means: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class PriorOptions:
    """The user's arguments about graphs, as given."""

    graphs: str = "decomposable"
    prior: str = "empirical_bayes"
    tau: float | None = None
    r: Any = None
    delta: float = 1.0
    eta: float | None = None
    step: str = "auto"
    required: Any = None
    forbidden: Any = None
    max_clique: int | None = None


class GraphSampler(Protocol):
    """A Markov chain from a scatter to a precision. Effort is in nominal CPU seconds."""

    effort: float  # the work done so far
    move_effort: float  # the recent cost of one move

    @property
    def graph(self) -> np.ndarray:
        """The present graph's adjacency matrix."""

    def condition(self, prior: Any, scatter: Scatter) -> None:
        """Take up another scatter, or the same prior at another tau and r."""

    def sample(self, n_draws: int, moves: int) -> Trace:
        """Make draws, each after ``moves`` moves."""

    def precision(self, rng: np.random.Generator) -> np.ndarray:
        """Give a draw of the precision that goes with the present graph."""

    def moves_a_step(self, effort: float) -> float:
        """Give the moves to make for each new scatter: about this effort, and a sweep at least."""

    def charge(self, effort: float) -> None:
        """Count work that was done elsewhere."""

    def warm_up(self, budget: float) -> None:
        """Leave the start, and tune from the beginning."""

    def adapt(self) -> None:
        """Learn from the moves since the last call, whose draws must be discarded."""

    def focus(self, errors: np.ndarray) -> None:
        """Turn the moves to the pairs whose Monte Carlo errors are largest."""

    def iteration_work(self) -> tuple[int, float]:
        """Give the draws and the effort that an iteration of SAEM needs."""

    def statistics(
        self, n_draws: int, moves: int, rng: np.random.Generator | None
    ) -> SaemStatistics:
        """Move, and average SAEM's statistics. With ``rng``, give those of one joint draw."""

    @staticmethod
    def save(samplers: Sequence[Any]) -> Arrays:
        """Give arrays from which several chains can go on, also in a later release."""

    def restore(self, state: Arrays, chain: int) -> None:
        """Go to where one of the saved chains stopped."""


class Prior(Protocol):
    """A prior on the graph and the precision, perhaps with tau or r still to be estimated.

    ``drawn`` says whether tau, and whether r, is drawn in the chain, starting from its value here.
    """

    graphs: ClassVar[str]
    name: str
    step: str
    tau: Any
    r: Any
    constraints: Constraints
    drawn: tuple[bool, bool]

    @property
    def estimates(self) -> tuple[bool, bool]:
        """Whether tau, and whether r, is left to estimate."""

    @classmethod
    def choose(cls, table: Table, options: PriorOptions) -> Self:
        """Check the user's arguments, and refuse by name those that have no meaning here."""

    def at(self, tau: float | None, r: float | np.ndarray | None) -> Self:
        """Give the same prior with tau and r fixed at these values."""

    def drawing(self, drawn: tuple[bool, bool]) -> Self:
        """Give the prior that draws those two in the chain. One that cannot leaves them to SAEM."""

    def sampler(self, scatter: Scatter, rng: np.random.Generator, chain: int) -> GraphSampler:
        """Start a chain. Chains of different numbers may start in different ways."""

    def paper_sampler(self, scatter: Scatter, rng: np.random.Generator) -> GraphSampler:
        """Start a chain as the paper's schedule of SAEM does, or refuse that schedule."""

    def saem_starts(self, scatter: Scatter, n_starts: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Give spread-out values of tau and of r, and the least tau to allow."""

    def m_step(self, normalize: bool) -> MStep:
        """Give the function from SAEM's statistics to tau and r."""

    def load_kernels(self) -> None:
        """Load or compile the sampler's code, before threads race to."""

    def edge_probabilities(self, rng: np.random.Generator) -> np.ndarray:
        """Give each pair's true prior probability, along the upper triangle by row."""

    def constants(self) -> dict[str, Any]:
        """Give the numbers, vectors by node and matrices by pair that a result must keep."""

    @classmethod
    def restored(cls, constants: Arrays, name: str, step: str) -> Self:
        """Give the prior back from its `constants`."""


@runtime_checkable
class Multimodal(Protocol):
    """A sampler that can run hotter replicas beside its chain, and weigh the mode that it is in."""

    @property
    def betas(self) -> np.ndarray:
        """The inverse temperatures, from 1 downward."""

    def hotter_betas(self, effort_left: float, is_precaution: bool) -> np.ndarray | None:
        """Give temperatures that would mix better, if any would. A precaution must be cheap."""

    def set_betas(self, betas: np.ndarray) -> None:
        """Take up temperatures that a sampler of this kind gave. For tuning only."""

    def log_evidence(self) -> float:
        """Give roughly the log of the present mode's weight, under the unnormalised prior."""


def at_medians(prior: Prior, traces: Sequence[Trace]) -> Prior:
    """Fix whatever the chains drew at its posterior median."""
    values = {"tau": prior.tau, "r": prior.r}
    for name in values.keys() & traces[0].parameters.keys():
        values[name] = float(np.median(np.concatenate([own.parameters[name] for own in traces])))
    return prior.at(**values)


def with_estimates(prior: Any, tau: float | None, r: float | np.ndarray | None) -> Any:
    """Fill in what a prior left to estimate; fixed values stay."""
    wants_tau, wants_r = prior.estimates
    return prior.at(tau if wants_tau else prior.tau, r if wants_r else prior.r)
