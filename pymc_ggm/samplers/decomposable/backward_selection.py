"""The graph from which the paper starts SAEM."""

import numpy as np

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.target import deletion_gains


def backward_selection(
    prior: GraphPrior, evidence: Evidence, rng: np.random.Generator
) -> np.ndarray:
    """From the complete graph, delete the edge that raises the posterior most, while one does."""
    if not prior.constraints.allows(complete := 1 - np.eye(prior.n_nodes, dtype=np.int8)):
        return prior.constraints.start()
    engine = Engine(prior, [evidence], "add_delete", rng)
    graph, gains = pack(complete), np.empty(complete.shape)
    for n_edges in range(prior.n_pairs, 0, -1):
        deletion_gains(engine.live, engine.space, graph, gains)
        i, j = divmod(int(gains.argmax()), prior.n_nodes)
        if gains[i, j] <= np.diff(engine.live.count_weight[n_edges - 1 : n_edges + 1])[0]:
            break
        complete[i, j] = complete[j, i] = 0
        graph = pack(complete)
    return unpack(graph)
