"""The edges that a user requires or forbids, as arguments and as a result keeps them."""

from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.data.arguments import count, edge_mask
from pymc_ggm.data.table import Table
from pymc_ggm.samplers.protocol import PriorOptions
from pymc_ggm.samplers.trace import Arrays


def given_constraints(table: Table, options: PriorOptions) -> Constraints:
    n_nodes, max_clique = table.n_nodes, options.max_clique
    return Constraints(
        edge_mask("required", options.required, table.names),
        edge_mask("forbidden", options.forbidden, table.names),
        n_nodes if max_clique is None else min(count("max_clique", max_clique), n_nodes),
    )


def constraint_constants(constraints: Constraints) -> dict[str, Any]:
    return {name: getattr(constraints, name) for name in ("required", "forbidden", "max_clique")}


def restored_constraints(constants: Arrays) -> Constraints:
    required, forbidden = (constants[name].astype(bool) for name in ("required", "forbidden"))
    return Constraints(required, forbidden, int(constants["max_clique"]))


def restored_value(constants: Arrays, name: str) -> Any:
    """Give a number as a float, a matrix as it is, and None for what was not kept."""
    value = constants.get(name)
    return value if value is None or value.ndim else float(value)


def pool_alike_pairs(sampled: np.ndarray, prior: GraphPrior) -> np.ndarray:
    """Average over pairs that the prior cannot tell apart, which removes most of the noise."""
    constraints = prior.constraints
    traits = 2.0 * constraints.required + 4.0 * constraints.forbidden
    if isinstance(prior.r, np.ndarray):
        traits += prior.r
    # Nodes with equal rows can trade places, whatever stands on the diagonal.
    np.fill_diagonal(traits, np.median(traits, axis=1))
    seen: dict[bytes, int] = {}
    kind = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in traits])
    block = kind[:, None] * len(seen) + kind
    np.fill_diagonal(block, len(seen) ** 2)
    totals, sizes = np.bincount(block.ravel(), sampled.ravel()), np.bincount(block.ravel())
    return totals[block] / sizes[block]


def pooled_probabilities(sampled: np.ndarray, prior: GraphPrior) -> np.ndarray:
    """Pool prior probabilities by pair. A free pair that never changed has unknown odds."""
    constraints, pairs = prior.constraints, np.triu_indices(prior.n_nodes, 1)
    pooled = pool_alike_pairs(squareform(sampled), prior)[pairs]
    pooled[(pooled <= 0) | (pooled >= 1)] = np.nan
    is_fixed = (constraints.required | constraints.forbidden)[pairs]
    return np.where(is_fixed, constraints.required[pairs], pooled)
