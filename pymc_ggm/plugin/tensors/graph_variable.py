"""The random variable behind `DecomposableGraph`: its parameters, its draws and its constant."""

from functools import lru_cache
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import zero_grad
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import softmax

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.counts import MAX_TABLED_NODES, log_counts
from pymc_ggm.chordal.enumeration import adjacency_from_edges, enumerate_graphs
from pymc_ggm.compiled.cache import source_key
from pymc_ggm.plugin.tensors.draws import PluginVariable, draw_each
from pymc_ggm.plugin.tensors.parameters import Names, chordal_graph, is_fixed, present_value
from pymc_ggm.samplers.decomposable.prior import prior_draws

# Up to here, a sum over all graphs is quick enough for every draw or gradient.
MAX_LISTED_NODES = 6

_SMALLEST_R = 1e-300
_LARGEST_R = 1 - 1e-16


class DecomposableGraphRV(PluginVariable):
    """Takes r, the rules (1 for a required edge, -1 for a forbidden one) and max_clique."""

    __props__ = (*RandomVariable.__props__, "normalize")
    name = "decomposable_graph"
    dtype = "int8"
    _print_name = ("DecomposableGraph", "\\operatorname{DecomposableGraph}")

    def __init__(self, *, normalize: bool | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.normalize = normalize

    def rng_fn(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        return draw_each(self, _draw_graph, rng, *parameters)


def constraints_of(rules: TensorVariable, max_clique: TensorVariable | None = None) -> Constraints:
    """Read the constraints back from a variable's parameters."""
    matrix = np.squeeze(present_value(rules))
    limit = np.array(len(matrix)) if max_clique is None else present_value(max_clique)
    return _constraints(matrix, limit)


def rules_of(constraints: Constraints) -> np.ndarray:
    return constraints.required.astype(np.int8) - constraints.forbidden


def _constraints(rules: np.ndarray, max_clique: np.ndarray) -> Constraints:
    return Constraints(rules > 0, rules < 0, int(max_clique.item()))


def prior_at(constraints: Constraints, r: np.ndarray) -> GraphPrior:
    """Give the prior at a value of r, which rounding may have pushed to 0 or 1."""
    r = np.clip(r, _SMALLEST_R, _LARGEST_R)
    if r.ndim == 0:
        return GraphPrior(constraints, float(r))
    return GraphPrior(constraints, np.triu(r, 1) + np.triu(r, 1).T + np.eye(len(r)) / 2)


def allowed_graph(
    name: str, graph: Any, constraints: Constraints, names: Names | None = None
) -> np.ndarray:
    """Give a graph's adjacency matrix, or say why the prior rules it out."""
    names = names or tuple(range(constraints.n_nodes))
    adjacency = chordal_graph(name, graph, names)
    for breaches, fault in (
        (constraints.required & (adjacency == 0), "lacks the required"),
        (constraints.forbidden & (adjacency != 0), "has the forbidden"),
    ):
        if breaches.any():
            edge = tuple(names[node] for node in np.argwhere(breaches)[0])
            raise ValueError(f"{name} {fault} edge {edge}.")
    if not constraints.allows(adjacency):
        raise ValueError(f"{name} has a clique larger than max_clique={constraints.max_clique}.")
    return adjacency


def log_constant(constraints: Constraints, r: TensorVariable, per_pair: bool) -> TensorVariable:
    """Give the log of the weights' sum. For a fixed r it is left out unless it is at hand.

    With ``per_pair``, the last axis of r runs along the upper triangle.
    """
    n_nodes = constraints.n_nodes
    is_tabled = not per_pair and constraints.is_trivial and n_nodes <= MAX_TABLED_NODES
    if is_fixed(r) and not (is_tabled or n_nodes <= MAX_LISTED_NODES):
        return pt.zeros(())
    log_absent, log_odds = pt.log1p(-r), pt.log(r) - pt.log1p(-r)
    if not per_pair:
        counts = log_counts(constraints)
        n_edges = np.flatnonzero(np.isfinite(counts))
        terms = counts[n_edges] + n_edges.astype(float) * log_odds[..., None]
        return _log_sum_exp(terms) + (len(counts) - 1) * log_absent
    if n_nodes > MAX_LISTED_NODES:
        raise ValueError(
            f"A random matrix r needs a sum over all decomposable graphs, which can be had on at "
            f"most {MAX_LISTED_NODES} nodes, not {n_nodes}. SparsePrecision takes one on "
            "many more. Or else hold r fixed, make it a scalar, or pass normalize=False for the "
            "unnormalised weight."
        )
    edges = enumerate_graphs(constraints).edges.astype(float)
    return _log_sum_exp(pt.dot(log_odds, edges.T)) + log_absent.sum(axis=-1)


def _log_sum_exp(terms: TensorVariable) -> TensorVariable:
    """Stable as written, and so is its gradient, whichever rewrites are on."""
    peak = zero_grad(terms.max(axis=-1))
    return peak + pt.log(pt.exp(terms - peak[..., None]).sum(axis=-1))


def prior_to_draw_from(r: np.ndarray, rules: np.ndarray, max_clique: np.ndarray) -> GraphPrior:
    if not ((r >= 0) & (r <= 1) | np.tri(len(rules), dtype=bool)).all():
        raise ValueError(f"r must lie between 0 and 1, got {r}.")
    return prior_at(_constraints(rules, max_clique), r)


def _draw_graph(
    rng: np.random.Generator, r: np.ndarray, rules: np.ndarray, max_clique: np.ndarray
) -> np.ndarray:
    """Draw exactly where graphs can be listed, and else from a fresh chain on the prior."""
    n_nodes, prior = len(rules), prior_to_draw_from(r, rules, max_clique)
    if n_nodes > MAX_LISTED_NODES:
        return prior_draws(prior, 1, rng)[0]
    edges = _listed_graphs(rules.tobytes(), n_nodes, prior.constraints.max_clique)
    rates = np.broadcast_to(np.asarray(prior.r), rules.shape)[np.triu_indices(n_nodes, 1)]
    chosen = rng.choice(len(edges), p=softmax(edges @ (np.log(rates) - np.log1p(-rates))))
    return adjacency_from_edges(edges[chosen] != 0, n_nodes)


@lru_cache(maxsize=8)
def _listed_graphs(rules: bytes, n_nodes: int, max_clique: int) -> np.ndarray:
    matrix = np.frombuffer(rules, np.int8).reshape(n_nodes, n_nodes)
    return enumerate_graphs(_constraints(matrix, np.array(max_clique))).edges.astype(float)


def _draw_graph_from_seed(seed: int, *parameters: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(_draw_graph(np.random.default_rng(seed), *parameters))


@numba_core_rv_funcify.register(DecomposableGraphRV)
def _numba_draw(op: DecomposableGraphRV, node: Any) -> tuple[Any, int]:
    # The prior chain's moves are compiled, but Python sets it up.
    @numba.njit
    def draw(rng: Any, r: Any, rules: Any, max_clique: Any) -> np.ndarray:
        seed, rate, limit = rng.integers(0, 2**62), np.asarray(r), np.asarray(max_clique)
        with numba.objmode(graph="int8[:, ::1]"):
            graph = _draw_graph_from_seed(seed, rate, rules, limit)
        return graph

    return draw, source_key(__file__)
