"""The default sampler's moves. A new one is a file beside this one, and a line in `MOVES`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import inlined
from pymc_ggm.samplers.decomposable.moves.diagonal import turn_diagonal
from pymc_ggm.samplers.decomposable.moves.double_flip import double_flip
from pymc_ggm.samplers.decomposable.moves.exchange import exchange
from pymc_ggm.samplers.decomposable.moves.flip import flip
from pymc_ggm.samplers.decomposable.moves.jump import jump
from pymc_ggm.samplers.decomposable.moves.relocate import relocate
from pymc_ggm.samplers.decomposable.moves.reroute import reroute
from pymc_ggm.samplers.decomposable.moves.splice import splice
from pymc_ggm.samplers.decomposable.moves.transfer import transfer
from pymc_ggm.samplers.decomposable.suggestion import Suggestion
from pymc_ggm.samplers.decomposable.target import Replica, Target, Workspace


class Move(NamedTuple):
    """``attempt(replica, target, space, suggestion)`` says whether it changed the graph.

    ``share`` is its part of the proposals. A move ``on_pair`` learns which pairs to try.
    """

    attempt: Callable[[Replica, Target, Workspace, Suggestion], bool]
    share: float
    on_pair: bool


MOVES = {
    "flip": Move(flip, 0.42, on_pair=True),
    "transfer": Move(transfer, 0.12, on_pair=True),
    "exchange": Move(exchange, 0.025, on_pair=True),
    "reroute": Move(reroute, 0.1, on_pair=True),
    "double flip": Move(double_flip, 0.18, on_pair=True),
    "diagonal": Move(turn_diagonal, 0.1, on_pair=True),
    "relocate": Move(relocate, 0.05, on_pair=True),
    "jump": Move(jump, 0.005, on_pair=False),
    "splice": Move(splice, 0.5, on_pair=False),
}

ON_PAIR = np.array([move.on_pair for move in MOVES.values()])
# Each move's row among those that act on a pair, or -1.
PAIR_ROW = np.where(ON_PAIR, np.cumsum(ON_PAIR) - 1, -1)


def shares_of(*names: str) -> np.ndarray:
    """Give the shares of all moves when only these are made; with no names, when all are."""
    shares = np.array([move.share * (name in names or not names) for name, move in MOVES.items()])
    return shares / shares.sum()


def _switch(moves: Sequence[Move]) -> Any:
    """Compile a call of the move in a given place, since numba cannot index functions."""
    head = moves[0].attempt
    tail = _switch(moves[1:]) if moves[1:] else None

    def last(
        kind: int, replica: Replica, target: Target, space: Workspace, suggestion: Suggestion
    ) -> bool:
        return head(replica, target, space, suggestion)

    def choose(
        kind: int, replica: Replica, target: Target, space: Workspace, suggestion: Suggestion
    ) -> bool:
        if kind == 0:
            return head(replica, target, space, suggestion)
        return tail(kind - 1, replica, target, space, suggestion)  # type: ignore[misc]

    return inlined(last if tail is None else choose)


attempt_move = _switch([*MOVES.values()])
