"""The prior of ``graphs="all"``: a point mass and a slab on each entry of the precision.

`target` states it given tau and r, and `hyperprior` states the prior on those two.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np
from scipy.special import expit, logit, softmax

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.data.arguments import edge_probability, positive
from pymc_ggm.data.messages import Cure, argument, listed
from pymc_ggm.data.quality import relations
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian import slab_constant
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.samplers import knowledge
from pymc_ggm.samplers.protocol import MStep, PriorOptions, SaemStatistics
from pymc_ggm.samplers.spike_slab import hyperprior
from pymc_ggm.samplers.spike_slab.hyperprior import Grid
from pymc_ggm.samplers.spike_slab.sampler import SpikeSlabSampler
from pymc_ggm.samplers.spike_slab.starts import sparse_start, start_from_data
from pymc_ggm.samplers.spike_slab.target import DEFAULT_ETA
from pymc_ggm.samplers.trace import Arrays

_NO_MEANING = {
    "prior": "the named priors are on decomposable graphs. Set tau and r yourself",
    "delta": "this prior has no degrees of freedom to choose. eta and tau set the size of edges",
    "step": "the paper's moves keep a graph decomposable, and this model has one sampler",
    "max_clique": "its sampler does not follow cliques. Forbid edges, or lower r",
}
# Columns that only this share of noise keeps apart are refused, before the sampler's own limit.
_FINEST_NOISE = 1e-6
# Results of formats 2 and 3 do not record eta.
UNRECORDED_ETA = 5.0


def checked_eta(eta: float | None) -> float:
    """Give the default for None, and refuse a value for which the constant is not known."""
    if not 0.5 <= (eta := DEFAULT_ETA if eta is None else positive("eta", eta)) <= 100:
        raise ValueError(f"{argument('eta')} must lie between 0.5 and 100, got {eta}.")
    return eta


@dataclass(frozen=True, eq=False)
class SpikeSlabPrior:
    """A `Prior` on any graph. ``variances`` gives each variable's units.

    ``drawn`` says whether tau, and whether r, is drawn in the chain, starting from its value here.
    """

    graphs: ClassVar[str] = "all"
    name: ClassVar[str] = "spike_and_slab"
    step: ClassVar[str] = "auto"

    tau: Any
    r: Any
    constraints: Constraints
    variances: np.ndarray
    eta: float = DEFAULT_ETA
    drawn: tuple[bool, bool] = (False, False)
    _grids: dict[tuple[int, float], Grid] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def choose(cls, table: Table, options: PriorOptions) -> "SpikeSlabPrior":
        for name, reason in _NO_MEANING.items():
            if (value := getattr(options, name)) != getattr(PriorOptions, name):
                _refuse(Cure(**{name: value}), reason)
        constraints = knowledge.given_constraints(table, options)
        for i, j in np.argwhere(constraints.required & constraints.forbidden):
            raise ValueError(
                f"The edge ({table.names[i]}, {table.names[j]}) is both required and forbidden."
            )
        _refuse_exact_relations(table)
        tau = None if options.tau is None else positive("tau", options.tau)
        r = None if options.r is None else edge_probability("r", options.r, table.names)
        variances = table.scatter.diagonal() / table.n_free
        return cls(tau, r, constraints, variances, checked_eta(options.eta))

    @property
    def estimates(self) -> tuple[bool, bool]:
        return self.tau is None, self.r is None

    def at(self, tau: float | None, r: float | np.ndarray | None) -> "SpikeSlabPrior":
        return replace(self, tau=tau, r=r, drawn=(False, False))

    def drawing(self, drawn: tuple[bool, bool]) -> "SpikeSlabPrior":
        tau = hyperprior.USUAL_TAU if self.tau is None else self.tau
        r = 4 / (len(self.variances) + 6) if self.r is None else self.r
        return replace(self, tau=tau, r=r, drawn=drawn)

    def grid(self, n_networks: int = 1, similarity: float = 0.0) -> Grid:
        """Give the prior of whatever is drawn, over the constant of the networks that share it."""
        if not any(self.drawn):
            return hyperprior.point_mass(self.tau)
        if (key := (n_networks, similarity)) not in self._grids:
            tau, r = (None if self.drawn[k] else each for k, each in enumerate((self.tau, self.r)))
            self._grids[key] = hyperprior.tabulate(tau, r, self.eta, self.constraints, *key)
        return self._grids[key]

    def position(self, tau: float, r: Any) -> np.ndarray:
        """Give the place of these values on the grid."""
        return np.array([logit(r) if self.drawn[1] else 0.0, np.log(tau)])

    def draw_shared(
        self, now: Any, samplers: Sequence[Any], similarity: float, rng: np.random.Generator
    ) -> tuple[float, Any]:
        """Move tau and r on from those of the prior ``now``, given all the groups' precisions."""
        graphs = np.sum([sampler.graph for sampler in samplers], axis=0)
        counts = np.bincount(graphs[~self.constraints.required], minlength=len(samplers) + 1) / 2
        squares = sum(sampler.slab_squares for sampler in samplers)
        grid, values = self.grid(len(samplers), similarity), self.position(now.tau, now.r)
        hyperprior.move_hyperparameters(grid, values, counts[1:], graphs.sum() / 2, squares, rng)
        return self.values_at(*values)

    def values_at(self, log_odds: Any, log_tau: Any) -> tuple[Any, Any]:
        """Give tau and r at a place on the grid."""
        tau, r = np.exp(log_tau), expit(log_odds)
        return tau if self.drawn[0] else self.tau, r if self.drawn[1] else self.r

    def sampler(self, scatter: Scatter, rng: np.random.Generator, chain: int) -> SpikeSlabSampler:
        """Start every second chain from the dense side."""
        if scatter.n > 0 and scatter.matrix.diagonal().all():
            graphs = GraphPrior(self.constraints, self.r)
            start = start_from_data(scatter, graphs, self.eta, is_dense=chain % 2 == 1)
        else:
            start = sparse_start(self.variances, self.constraints)
        return SpikeSlabSampler(self, scatter, rng, start)

    def paper_sampler(self, scatter: Scatter, rng: np.random.Generator) -> NoReturn:
        _refuse(Cure(schedule="paper"), "it is made of the paper's moves")

    def load_kernels(self) -> None:
        small = SpikeSlabPrior(0.5, 0.5, Constraints.none(2), np.ones(2))
        small.without_data(np.random.default_rng(0)).sample(1, 1)

    def without_data(self, rng: np.random.Generator) -> SpikeSlabSampler:
        """Start a chain on the prior itself, which has no direct sampler."""
        return self.sampler(Scatter(np.zeros((len(self.variances),) * 2), 0), rng, 0)

    def saem_starts(self, scatter: Scatter, n_starts: int) -> tuple[np.ndarray, np.ndarray, float]:
        rs = np.minimum(np.geomspace(1, 8, n_starts) / len(self.variances), 0.7)
        return np.geomspace(0.5, 0.1, n_starts), rs, 0.0

    def m_step(self, normalize: bool) -> MStep:
        """Take the means of logit r and log tau given the statistics, under `hyperprior`."""
        if normalize:
            _refuse(Cure(normalize=True), "its estimates always allow for the prior's constant")
        return partial(_conditional_means, self.drawing(self.estimates))

    def edge_probabilities(self, rng: np.random.Generator) -> np.ndarray:
        """They are below r, since only positive definite matrices are allowed."""
        weights = slab_constant.pair_weights(self.r, self.constraints)
        return slab_constant.edge_probabilities(weights, self.tau, self.eta)

    def constants(self) -> dict[str, Any]:
        own = {"tau": self.tau, "r": self.r, "eta": self.eta, "variances": self.variances}
        return own | knowledge.constraint_constants(self.constraints)

    @classmethod
    def restored(cls, constants: Arrays, name: str, step: str) -> "SpikeSlabPrior":
        tau, r = (knowledge.restored_value(constants, key) for key in ("tau", "r"))
        eta = float(constants.get("eta", UNRECORDED_ETA))
        return cls(tau, r, knowledge.restored_constraints(constants), constants["variances"], eta)


def _conditional_means(prior: SpikeSlabPrior, found: SaemStatistics) -> tuple[float, float]:
    log_odds, log_taus, log_weight, by_count = prior.grid()
    n_free = found.n_edges - prior.constraints.required.sum() / 2
    slab = found.tau_count * log_taus + found.trace * np.exp(-2 * log_taus) / 2
    weights = softmax(log_weight + n_free * by_count[0, :, None] - slab)
    return math.exp(weights.sum(axis=0) @ log_taus), expit(weights.sum(axis=1) @ log_odds)


def _refuse_exact_relations(table: Table) -> None:
    spread = np.sqrt(table.scatter.diagonal())
    noise = np.full(table.n_nodes, _FINEST_NOISE)
    for relation in relations(table.scatter / np.outer(spread, spread), table.n_free, noise):
        raise ValueError(
            f"The columns {listed(table.names[k] for k in relation)} are collinear: each is a "
            "linear function of the rest, to five digits of its variance or more. With "
            f"{Cure(graphs='all')} their precision then grows beyond what can be sampled. Drop one "
            "of them."
        )


def _refuse(given: Cure, reason: str) -> NoReturn:
    raise ValueError(f"{given} has no meaning with {Cure(graphs='all')}: {reason}.")
