"""Delayed acceptance (Christen and Fox 2005): honouring a term that the kernels cannot score.

A burst of compiled moves is reversible under the density that they know. Taken as one proposal,
it needs only the ratio of the further term to be exact under the full density.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_ggm.chordal.bitset import unpack
from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.tempering import DRAW_STATS, Ladder, Plan

Correction = Callable[[np.ndarray], float]

_BURSTS_PER_DRAW = 16


class DelayedAcceptance:
    """Vets each change of the cold graph. While tuning it seeks the best length of a burst."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._log2_burst = 3.0

    def draw(
        self, engine: Engine, ladder: Ladder, n_moves: int, correction: Correction, tune: bool
    ) -> np.ndarray:
        """Make one draw, and give its `DRAW_STATS`."""
        self._value = correction(unpack(ladder.graphs[0]))
        n_rungs = len(ladder.betas)
        n_bursts = min(_BURSTS_PER_DRAW, n_moves)
        longest = max(n_moves // n_bursts // n_rungs, 1)
        accepted = round_trips = 0
        for _ in range(n_bursts):
            # A burst is reversible only if its length is a power of two and its move of one kind.
            # Shorter ones are mixed in, for the graphs from which long ones always fail.
            power = max(round(self._log2_burst) - int(self._rng.geometric(0.7)) + 1, 0)
            kind = int(self._rng.integers(2)) if engine.method == "alternate" else None
            kept, _ = self._vet(engine, ladder, Plan(1, 2**power, 0, 1, False), correction, kind)
            accepted += kept is True
            if tune:
                self._log2_burst += -0.1 if kept is False else 0.05
                self._log2_burst = min(max(self._log2_burst, 0.0), math.log2(longest))
            if n_rungs > 1:
                engine.run(ladder, Plan(1, longest, 1, n_rungs, False))
                round_trips += self._vet(engine, ladder, Plan(1, 0, 0, 0, True), correction)[1]
        log_posterior = ladder.tallies["score"][0] + self._value
        return np.array([(log_posterior, accepted / n_bursts, round_trips)], DRAW_STATS)

    def _vet(
        self,
        engine: Engine,
        ladder: Ladder,
        plan: Plan,
        correction: Correction,
        kind: int | None = None,
    ) -> tuple[bool | None, int]:
        """Run a plan and perhaps undo it. Give the verdict, None for no change, and round trips."""
        graphs, tallies = ladder.graphs[:2].copy(), ladder.tallies[:2].copy()
        round_trips = int(engine.run(ladder, plan, kind=kind).stats["round_trips"][0])
        if ladder.graphs[0].tobytes() == graphs[0].tobytes():
            return None, round_trips
        value = correction(unpack(ladder.graphs[0]))
        # A start that the term rules out is left for any other graph.
        if self._value == -math.inf or value - self._value > -self._rng.exponential():
            self._value = value
            return True, round_trips
        ladder.graphs[:2], ladder.tallies[:2] = graphs, tallies
        return False, 0
