"""The default sampler's moves. A new one is a file beside this one, and a line in `MOVES`."""

from typing import Any

import numpy as np

from pymc_ggm.compiled.jit import inlined
from pymc_ggm.samplers.decomposable.moves.double_flip import double_flip
from pymc_ggm.samplers.decomposable.moves.exchange import exchange
from pymc_ggm.samplers.decomposable.moves.flip import flip
from pymc_ggm.samplers.decomposable.moves.jump import jump
from pymc_ggm.samplers.decomposable.moves.reroute import reroute
from pymc_ggm.samplers.decomposable.moves.transfer import transfer

# Each function says whether it changed the graph. Its weight sets its share of the proposals.
MOVES = {
    "flip": (flip, 0.5),
    "transfer": (transfer, 0.14),
    "exchange": (exchange, 0.03),
    "reroute": (reroute, 0.115),
    "double flip": (double_flip, 0.21),
    "jump": (jump, 0.005),
}


def shares_of(*names: str) -> np.ndarray:
    """Give the shares of all moves when only these are made; with no names, when all are."""
    shares = np.array([MOVES[name][1] * (name in names or not names) for name in MOVES])
    return shares / shares.sum()


def _switch(move: Any, *others: Any) -> Any:
    """Compile a call of the move in a given place, since numba cannot index functions."""
    if not others:
        return inlined(lambda kind, *given: move(*given))
    later = _switch(*others)
    return inlined(lambda kind, *given: later(kind - 1, *given) if kind else move(*given))


attempt_move = _switch(*(move for move, _ in MOVES.values()))
