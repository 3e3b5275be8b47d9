"""Honouring a term c of the log density that the kernels cannot score (Christen and Fox 2005).

A burst of moves is reversible under the rest, so as one proposal it is accepted with
``min(1, exp(c(G') - c(G)))``. Only the cold replica has the term, so its trades are vetted too.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.tempering import Draws, Ladder, Workload

Correction = Callable[[np.ndarray], float]


class DelayedAcceptance:
    """Makes draws from vetted bursts. Tuning seeks the best length of a burst."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._log2_burst = rng, 3.0

    def draw(
        self, engine: Engine, ladder: Ladder, n_moves: int, correction: Correction, tune: bool
    ) -> tuple[float, float, int]:
        """Make one draw, and give its log posterior, acceptance rate and round trips."""
        n_bursts, draws = min(16, n_moves), Draws.empty(ladder, 1, average=False)
        longest, kernel = (
            max(n_moves // n_bursts // len(ladder.rungs), 1),
            engine.kernel(ladder, draws),
        )
        # Plain views of the bytes, since copying records is slow.
        graphs, rungs = (each[:2].reshape(-1).view(np.uint8).data for each in ladder[:2])
        cold = ladder.graphs[0][:, None].view(np.uint8)

        def present_value() -> float:
            return correction(np.unpackbits(cold, 1, len(cold), "little").view(np.int8))

        value, accepted, round_trips = present_value(), 0, 0

        def attempt(workload: Workload) -> bool | None:
            """Do some work and perhaps undo it. Give the verdict, or None if nothing changed."""
            nonlocal value
            key, before = cold.tobytes(), (graphs.tobytes(), rungs.tobytes())
            kernel(workload)
            if cold.tobytes() == key:
                return None
            # A start that the term rules out is left for any other graph.
            if (new := present_value()) >= value or self._rng.random() < math.exp(new - value):
                value = new
                return True
            graphs[:], rungs[:] = before
            return False

        # A burst is reversible only if its length is a power of two. Shorter ones are mixed in, for
        # the graphs from which long ones always fail.
        for cut in self._rng.geometric(0.7, n_bursts).tolist():
            kept = attempt(Workload(1, 1 << max(round(self._log2_burst) - cut + 1, 0), 0, False))
            accepted += kept is True
            if tune:
                self._log2_burst += -0.1 if kept is False else 0.05
                self._log2_burst = min(max(self._log2_burst, 0.0), math.log2(longest))
            if len(ladder.rungs) > 1:
                kernel(Workload(1, 0, longest, False))
                if attempt(Workload(1, 0, 0, True)) is not False:
                    round_trips += int(draws.stats["round_trips"][0])
        return float(ladder.rungs["score"][0] + value), accepted / n_bursts, round_trips
