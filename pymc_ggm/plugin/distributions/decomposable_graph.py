"""The prior over decomposable graphs, as a PyMC distribution."""

from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.gradient import zero_grad
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from scipy.special import logit, softmax

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.counts import MAX_TABLED_NODES, log_counts
from pymc_ggm.chordal.enumeration import adjacency_from_edges, enumerate_graphs
from pymc_ggm.plugin import variables
from pymc_ggm.plugin.distributions import base
from pymc_ggm.plugin.expressions import is_fixed
from pymc_ggm.plugin.ops import LargestClique
from pymc_ggm.plugin.variables import Names, by_pair
from pymc_ggm.samplers.decomposable.prior import prior_draws

# Up to here, a sum over all graphs is quick enough for every draw or gradient.
_MAX_LISTED_NODES = 6


class _Graph(variables.DecomposableGraphRV):
    _print_name = ("DecomposableGraph", "\\operatorname{DecomposableGraph}")

    @staticmethod
    def draw(rng: np.random.Generator, r: Any, rules: np.ndarray, max_clique: Any) -> np.ndarray:
        """Draw exactly where graphs can be listed, and else from a fresh chain on the prior."""
        n_nodes, prior = len(rules), variables.prior_to_draw_from(r, rules, max_clique)
        if n_nodes > _MAX_LISTED_NODES:
            return prior_draws(prior, 1, rng)[0]
        edges = _listed_graphs(tuple(map(tuple, rules)), int(max_clique))
        log_odds = logit(by_pair(np.broadcast_to(np.asarray(prior.r), rules.shape), n_nodes))
        chosen = rng.choice(len(edges), p=softmax(edges @ log_odds))
        return adjacency_from_edges(edges[chosen] != 0, n_nodes)


@lru_cache(maxsize=8)
def _listed_graphs(rules: tuple, max_clique: int) -> np.ndarray:
    return enumerate_graphs(variables.constraints_from(rules, max_clique)).edges.astype(float)


class DecomposableGraph(base.SquareMatrix, Discrete):
    """A distribution over the adjacency matrices of decomposable (chordal) graphs.

    A graph G with k of the m possible edges has ``p(G | r) = r**k * (1 - r)**(m - k) / Z(r)``
    (Donnet and Marin, arXiv:1003.5851). Since most graphs are not decomposable, r is not the prior
    probability of an edge.

    Parameters
    ----------
    n_nodes : int, optional
        The number of variables. It may be left to the coordinates of ``dims``.
    r : float, matrix or tensor, default 0.5
        Between 0 and 1: one number, or a symmetric matrix with one for each pair. Of a random
        matrix only the part above the diagonal is read.
    required, forbidden : list of pairs, or mask, optional
        Edges that the graph must have, or must lack. A pair holds two positions, or two names
        from the coordinates of ``dims``.
    max_clique : int, optional
        The most nodes in a clique; 2 allows only forests.
    normalize : bool, optional
        False leaves the weights as they are, as Donnet and Marin do. Otherwise they are divided
        by their sum Z, which a random r needs. A fixed r does not, and then logp leaves
        the sum out unless it is at hand. True also makes `saem` use the normalised M-step.

    Notes
    -----
    With a leading axis in ``size``, ``shape`` or ``dims`` this gives a stack of the variables
    ``<name>_<label>``. Then r may have that axis too.

    Examples
    --------
    >>> with pm.Model(coords={"node": names, "node_bis": names}):
    ...     r = pm.Beta("r", 1, 1)
    ...     graph = ggm.DecomposableGraph("graph", r=r, dims=("node", "node_bis"))
    """

    rv_type = _Graph
    rv_op = staticmethod(base.apply_variable)

    @classmethod
    def _on_nodes(cls, name: str, names: Names | None, given: dict[str, Any]) -> dict[str, Any]:
        keys = ("n_nodes", "required", "forbidden", "max_clique")
        n_nodes, required, forbidden, max_clique = map(given.get, keys)
        constraints, _ = base.checked_constraints(n_nodes, required, forbidden, max_clique, names)
        checked = {key: getattr(constraints, key) for key in keys}
        for key in ("initval", "observed"):
            if not isinstance(given.get(key), str | Variable | None):
                checked[key] = variables.allowed_graph(key, given[key], constraints, names)
        return checked | {"_names": names}

    @classmethod
    def dist(
        cls,
        n_nodes: int | None = None,
        r: Any = 0.5,
        *,
        required: Any = None,
        forbidden: Any = None,
        max_clique: int | None = None,
        normalize: bool | None = None,
        _names: Names | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        given = n_nodes, required, forbidden, max_clique
        constraints, names = base.checked_constraints(*given, _names)
        constraints.start(names)
        r = base.r_parameter(r, names)
        op = _Graph(normalize=normalize, signature=f"({'p,p' if r.ndim else ''}),(p,p),()->(p,p)")
        if op.normalize is not False and not is_fixed(r):
            # Refuse a constant that cannot be had now, and not once sampling starts.
            _log_constant(constraints, by_pair(r, len(names)) if r.ndim else r, r.ndim > 0)
        limit = pt.constant(constraints.max_clique, dtype="int64")
        return super().dist([op, r, pt.constant(variables.rules_of(constraints)), limit], **kwargs)


@_support_point.register(variables.DecomposableGraphRV)
def _sparsest_graph(op: Any, graph: TensorVariable, *inputs: Any) -> TensorVariable:
    start = pt.constant(variables.constraints_of(graph).start())
    return start if graph.ndim == 2 else pt.broadcast_to(start, graph.shape)


@_logprob.register(variables.DecomposableGraphRV)
def _logp(op: Any, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [graph], (_, _, r, rules, max_clique) = values, inputs
    base.check_tool(graph, can_be_held=True)
    constraints, per_pair = variables.constraints_from(rules, max_clique), op.ndims_params[0] > 0
    n_nodes, r = constraints.n_nodes, r.astype("float64")
    graph = pt.specify_shape(graph, (*[None] * (graph.ndim - 2), n_nodes, n_nodes))
    if per_pair:
        r = by_pair(r, n_nodes)
        logp = pt.switch(by_pair(graph, n_nodes), pt.log(r), pt.log1p(-r)).sum(axis=-1)
    else:
        n_edges = graph.sum(axis=(-2, -1)) / 2
        logp = n_edges * pt.log(r) + (n_nodes * (n_nodes - 1) // 2 - n_edges) * pt.log1p(-r)
    if op.normalize is not False:
        logp -= _log_constant(constraints, r, per_pair)
    clique = LargestClique().over_leading_axes(graph.astype("int8"))
    allowed = (clique > 0) & (clique <= constraints.max_clique)
    if constraints.required.any() or constraints.forbidden.any():
        allowed &= ~(pt.neq(rules, 0) & pt.neq(graph, rules > 0)).any(axis=(-2, -1))
    return check_parameters(pt.switch(allowed, logp, -np.inf), r > 0, r < 1, msg="0 < r < 1")


def _log_constant(constraints: Constraints, r: TensorVariable, per_pair: bool) -> TensorVariable:
    """Give the log of the weights' sum. For a fixed r it is left out unless it is at hand.

    With ``per_pair``, the last axis of r runs along the upper triangle.
    """
    n_nodes = constraints.n_nodes
    is_tabled = not per_pair and constraints.is_trivial and n_nodes <= MAX_TABLED_NODES
    if is_fixed(r) and not (is_tabled or n_nodes <= _MAX_LISTED_NODES):
        return pt.zeros(())
    log_absent, log_odds = pt.log1p(-r), pt.log(r) - pt.log1p(-r)
    if not per_pair:
        counts = log_counts(constraints)
        n_edges = np.flatnonzero(np.isfinite(counts))
        terms = counts[n_edges] + n_edges.astype(float) * log_odds[..., None]
        return _log_sum_exp(terms) + (len(counts) - 1) * log_absent
    if n_nodes > _MAX_LISTED_NODES:
        raise ValueError(
            f"A random matrix r needs a sum over all decomposable graphs, which can be had on at "
            f"most {_MAX_LISTED_NODES} nodes, not {n_nodes}. SparsePrecision takes one on "
            "many more. Or else hold r fixed, make it a scalar, or pass normalize=False for the "
            "unnormalised weight."
        )
    edges = enumerate_graphs(constraints).edges.astype(float)
    return _log_sum_exp(pt.dot(log_odds, edges.T)) + log_absent.sum(axis=-1)


def _log_sum_exp(terms: TensorVariable) -> TensorVariable:
    """Stable as written, and so is its gradient, whichever rewrites are on."""
    peak = zero_grad(terms.max(axis=-1))
    return peak + pt.log(pt.exp(terms - peak[..., None]).sum(axis=-1))
