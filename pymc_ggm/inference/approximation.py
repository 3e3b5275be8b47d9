"""Donnet and Marin's Algorithm 1: stochastic approximation and the M-step."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pymc_ggm.chordal.counts import normalized_r
from pymc_ggm.inference.statistics import Statistics

BLOCK = 10


class Simulation(Protocol):
    def simulate(self, tau: float, r: float, tune: bool) -> Statistics: ...


@dataclass(frozen=True, eq=False)
class Maximizer:
    """The M-step. With ``log_counts``, r is that of the normalised prior."""

    n_pairs: int
    estimates: tuple[bool, bool]
    least_tau: float
    log_counts: np.ndarray | None

    def __call__(
        self, statistics: Statistics, now: tuple[float, float], margin: float
    ) -> tuple[float, float]:
        """Give the next tau and r. r stays ``margin`` edges from 0 and 1, which would trap it."""
        tau, r = now
        if self.estimates[0]:
            tau = max(statistics.tau_count / statistics.trace, self.least_tau)
        if self.estimates[1]:
            r = statistics.n_edges / self.n_pairs
            if self.log_counts is not None:
                r = normalized_r(statistics.n_edges, self.log_counts)
            r = min(max(r, margin / self.n_pairs), 1 - margin / self.n_pairs)
        return float(tau), float(r)


@dataclass
class Path:
    """SAEM from one start. ``steps`` has a row an iteration: tau, r and the three statistics."""

    simulation: Simulation
    maximize: Maximizer
    now: tuple[float, float]
    steps: list[tuple[float, ...]] = field(default_factory=list)
    n_averaged: int = 0

    def iterate(self, n_iterations: int, average: bool) -> None:
        """Go on with a step size of 1, or with 1 / k to average."""
        for _ in range(n_iterations):
            statistics = np.array(self.simulation.simulate(*self.now, not average))
            if average:
                self.n_averaged += 1
                before = np.array(self.steps[-1][2:])
                statistics = before + (statistics - before) / self.n_averaged
            margin = 0.4 if len(self.steps) < BLOCK else 0.01
            self.now = self.maximize(Statistics(*statistics), self.now, margin)
            self.steps.append((*self.now, *statistics))
