"""The three priors that Donnet and Marin compare, by name."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.data.arguments import choice, count, edge_mask, edge_probability, positive
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.score import Evidence

PRIOR_NAMES = ("empirical_bayes", "jones", "carvalho_scott")
DEFAULT_DELTA = 1.0
JONES_DELTA = 3.0


@dataclass(frozen=True, eq=False)
class PriorChoice:
    """A prior on the graph and the covariance, perhaps with tau or r still to be estimated.

    Carvalho and Scott's prior has neither: the matrix ``phi`` takes the place of tau, and r is
    integrated out.
    """

    name: str
    tau: float | None
    r: float | np.ndarray | None
    delta: float
    constraints: Constraints
    phi: np.ndarray | None = None

    @property
    def estimates_tau(self) -> bool:
        return self.name == "empirical_bayes" and self.tau is None

    @property
    def estimates_r(self) -> bool:
        return self.name == "empirical_bayes" and self.r is None

    def with_estimates(self, tau: float | None, r: float | np.ndarray | None) -> "PriorChoice":
        """Fill in what was left to estimate; fixed values stay."""
        return replace(
            self,
            tau=tau if self.estimates_tau else self.tau,
            r=r if self.estimates_r else self.r,
        )

    def graph_prior(self) -> GraphPrior:
        if self.estimates_r:
            raise ValueError("r has not been estimated yet.")
        return GraphPrior(self.constraints, self.r)

    def evidence(self, scatter: np.ndarray, n: float) -> Evidence:
        phi = self.tau if self.phi is None else self.phi
        if phi is None:
            raise ValueError("tau has not been estimated yet.")
        return Evidence(scatter, n, self.delta, phi)


def resolve_prior(
    table: Table,
    *,
    prior: str = "empirical_bayes",
    tau: float | None = None,
    r: Any = None,
    delta: float = DEFAULT_DELTA,
    required: Any = None,
    forbidden: Any = None,
    max_clique: int | None = None,
) -> PriorChoice:
    """Check the user's arguments about the prior, and that some graph meets the constraints."""
    choice("prior", prior, PRIOR_NAMES)
    delta = positive("delta", delta)
    n_nodes = table.n_nodes
    constraints = Constraints(
        edge_mask("required", required, table.names),
        edge_mask("forbidden", forbidden, table.names),
        n_nodes if max_clique is None else min(count("max_clique", max_clique), n_nodes),
    )
    constraints.start(table.names)
    if prior == "empirical_bayes":
        tau = None if tau is None else positive("tau", tau)
        r = None if r is None else edge_probability("r", r, table.names)
        return PriorChoice(prior, tau, r, delta, constraints)

    own_delta = JONES_DELTA if prior == "jones" else DEFAULT_DELTA
    given = {"tau": tau, "r": r, "delta": None if delta in (DEFAULT_DELTA, own_delta) else delta}
    for name, value in given.items():
        if value is not None:
            raise ValueError(
                f"prior={prior!r} leaves no choice of {name}, but {name}={value!r} was given. "
                f"Leave out {name}, or leave out prior and set tau, r and delta yourself."
            )
    return _jones(constraints) if prior == "jones" else _carvalho_scott(table, constraints)


def _jones(constraints: Constraints) -> PriorChoice:
    if constraints.n_nodes == 2:
        raise ValueError(
            "prior='jones' sets r = 1 / (p - 1), which is 1 for 2 variables and would force "
            "their edge. Pass tau=5, delta=3 and an r of your own instead."
        )
    r = 1 / (constraints.n_nodes - 1)
    return PriorChoice("jones", JONES_DELTA + 2, r, JONES_DELTA, constraints)


def _carvalho_scott(table: Table, constraints: Constraints) -> PriorChoice:
    spread = np.sqrt(np.diag(table.scatter))
    rank = np.linalg.matrix_rank(table.scatter / np.outer(spread, spread), 1e-10, hermitian=True)
    if rank < table.n_nodes:
        raise ValueError(
            f"prior='carvalho_scott' needs a scatter matrix of full rank, but these "
            f"{table.n_nodes} variables and {table.n} rows give rank {rank}. "
            f"Use prior='empirical_bayes' or prior='jones'."
        )
    phi = table.scatter / table.n
    return PriorChoice("carvalho_scott", None, None, DEFAULT_DELTA, constraints, phi)
