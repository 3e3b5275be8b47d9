"""What a result keeps of its chains, so that they can go on after a reload.

Only graphs, temperatures and a seed are kept. They mean the same under any later sampler.
"""

import numpy as np

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.edge_lists import to_adjacency, to_edge_lists
from pymc_ggm.inference.chain import Chain, widened


def save_chains(chains: list[Chain]) -> dict[str, np.ndarray]:
    """Give arrays with one row a replica, or a chain."""
    ladders = [chain.sampler.ladder for chain in chains]
    state = {
        "replica_chain": np.repeat(np.arange(len(chains)), [len(each.betas) for each in ladders]),
        "replica_beta": np.concatenate([each.betas for each in ladders]),
        "replica_edges": np.concatenate(
            widened([to_edge_lists(unpack(each.graphs)) for each in ladders])
        ),
        "seed": np.array([chain.rng.integers(2**63) for chain in chains]),
    }
    if cells := [chain.imputation.values for chain in chains if chain.imputation is not None]:
        state["cells"] = np.array(cells)
    return state


def restore_chain(chain: Chain, state: dict[str, np.ndarray], index: int) -> None:
    """Put a new chain where the saved chain ``index`` stopped."""
    if chain.imputation is not None:
        chain.imputation.values = state["cells"][index]
        chain.retarget(chain.prior, chain.evidence._replace(scatter=chain.imputation.scatter()))
        chain.sampler.refreeze()
    own = state["replica_chain"] == index
    graphs = pack(to_adjacency(state["replica_edges"][own], chain.prior.n_nodes))
    chain.sampler.ladder = chain.sampler.engine.ladder(graphs, state["replica_beta"][own])
    chain.effort_per_move = chain.sampler.effort_per_move()
