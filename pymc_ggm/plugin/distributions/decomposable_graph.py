"""The prior over decomposable graphs, as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, _support_point
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

import pymc_ggm.plugin.steps.methods  # noqa: F401  (registers the step that pm.sample assigns)
from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.enumeration import MAX_ENUMERATED_NODES
from pymc_ggm.data import arguments
from pymc_ggm.data.frames import MAX_NODES
from pymc_ggm.plugin.distributions.record import Recorder
from pymc_ggm.plugin.record_format import Formula
from pymc_ggm.plugin.tensors import parameters
from pymc_ggm.plugin.tensors.draws import apply_variable
from pymc_ggm.plugin.tensors.graph_variable import (
    DecomposableGraphRV,
    allowed_graph,
    constraints_of,
    log_constant,
)
from pymc_ggm.plugin.tensors.ops import largest_clique


class DecomposableGraph(Discrete):
    """A distribution over the adjacency matrices of decomposable (chordal) graphs.

    A graph with k of the m possible edges has a probability in proportion to
    ``r**k * (1 - r)**(m - k)``. Since most graphs are not decomposable, r is not the prior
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
        False leaves the weights as they are, which is the law of Donnet and Marin. Otherwise they
        are divided by their sum, which a random r needs. A fixed r does not, and then logp leaves
        the sum out unless it is at hand. True also makes `saem` use the normalised M-step.

    Examples
    --------
    >>> with pm.Model(coords={"node": names, "node_bis": names}):
    ...     r = pm.Beta("r", 1, 1)
    ...     graph = ggm.DecomposableGraph("graph", r=r, dims=("node", "node_bis"))
    """

    rv_type = DecomposableGraphRV
    rv_op = staticmethod(apply_variable)

    def __new__(
        cls, name: str, n_nodes: int | None = None, *args: Any, dims: Any = None, **kwargs: Any
    ) -> TensorVariable:
        names = parameters.square_labels(dims)
        required, forbidden, max_clique = map(kwargs.get, ("required", "forbidden", "max_clique"))
        constraints = _checked_constraints(n_nodes, required, forbidden, max_clique, names)
        kwargs |= {"required": constraints.required, "forbidden": constraints.forbidden}
        for key in ("initval", "observed"):
            if not isinstance(kwargs.get(key), str | Variable | None):
                kwargs[key] = allowed_graph(key, kwargs[key], constraints, names)
        if dims is not None and len(convert_dims(dims)) == 2 and "shape" not in kwargs:
            kwargs.setdefault("size", ())
        graph = super().__new__(cls, name, n_nodes, *args, dims=dims, _names=names, **kwargs)
        if graph.ndim == 2:
            _record(graph, graph.owner.inputs[-3], constraints)
        return graph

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
        _names: parameters.Names | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        constraints = _checked_constraints(n_nodes, required, forbidden, max_clique, _names)
        names = _names or range(constraints.n_nodes)
        if isinstance(r, Variable) and r.ndim:
            parameters.require_square("r", r, len(names))
        r = parameters.checked(r, lambda value: arguments.edge_probability("r", value, names))
        op = DecomposableGraphRV(
            normalize=arguments.choice("normalize", normalize, (None, True, False)),
            signature=f"({'p,p' if r.ndim else ''}),(p,p),()->(p,p)",
        )
        rules = constraints.required.astype(np.int8) - constraints.forbidden
        inputs = [r, pt.constant(rules), pt.constant(constraints.max_clique, dtype="int64")]
        graph = super().dist([op, *inputs], **kwargs)
        if op.normalize is not False and not parameters.is_fixed(r):
            # Refuse a constant that cannot be had now, and not once sampling starts.
            log_constant(constraints, _by_pair(r, len(names)) if r.ndim else r, r.ndim > 0)
        return graph


def _checked_constraints(
    n_nodes: Any, required: Any, forbidden: Any, max_clique: Any, labels: parameters.Names | None
) -> Constraints:
    if n_nodes is None and labels is None:
        raise ValueError("n_nodes is missing. Give it, or dims that have coordinates.")
    n_nodes = arguments.count("n_nodes", len(labels or ()) if n_nodes is None else n_nodes, 2)
    if n_nodes > MAX_NODES:
        raise ValueError(f"n_nodes must be at most {MAX_NODES}, got {n_nodes}.")
    if labels is not None and len(labels) != n_nodes:
        raise ValueError(f"n_nodes is {n_nodes}, but dims have {len(labels)} coordinates.")
    names = labels or tuple(range(n_nodes))
    constraints = Constraints(
        arguments.edge_mask("required", required, names),
        arguments.edge_mask("forbidden", forbidden, names),
        n_nodes if max_clique is None else min(arguments.count("max_clique", max_clique), n_nodes),
    )
    constraints.start(names)
    return constraints


def _record(graph: TensorVariable, r: TensorVariable, constraints: Constraints) -> None:
    recorder = Recorder(graph)
    rules = constraints.required.astype(np.int8) - constraints.forbidden
    draws: Formula | None = None
    made_with: dict[str, int] = {}
    if not parameters.is_fixed(r) and (r.ndim == 0 or constraints.n_nodes <= MAX_ENUMERATED_NODES):
        draws, made_with = recorder.prior_draws(r)
    recorder.write(
        n_nodes=constraints.n_nodes,
        r=recorder.formula(r),
        rules=recorder.constant(rules) if rules.any() else 0,
        max_clique=constraints.max_clique,
        normalized=graph.owner.op.normalize is not False,
        r_prior_draws=draws,
        r_prior_data=made_with,
    )


def _by_pair(matrix: TensorVariable, n_nodes: int) -> TensorVariable:
    first, second = np.triu_indices(n_nodes, 1)
    return matrix[..., first, second]


@_support_point.register(DecomposableGraphRV)
def _sparsest_graph(op: DecomposableGraphRV, graph: TensorVariable, *inputs: Any) -> TensorVariable:
    start = pt.constant(constraints_of(*inputs[-2:]).start())
    return start if graph.ndim == 2 else pt.broadcast_to(start, graph.shape)


@_logprob.register(DecomposableGraphRV)
def _logp(op: DecomposableGraphRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [graph], (r, rules, max_clique) = values, inputs[-3:]
    constraints, per_pair = constraints_of(rules, max_clique), op.ndims_params[0] > 0
    n_nodes = constraints.n_nodes
    graph = pt.specify_shape(graph, (*[None] * (graph.ndim - 2), n_nodes, n_nodes))
    r = r.astype("float64")
    if per_pair:
        r = _by_pair(r, n_nodes)
        logp = pt.switch(_by_pair(graph, n_nodes), pt.log(r), pt.log1p(-r)).sum(axis=-1)
    else:
        n_edges = graph.sum(axis=(-2, -1)) / 2
        logp = n_edges * pt.log(r) + (n_nodes * (n_nodes - 1) // 2 - n_edges) * pt.log1p(-r)
    if op.normalize is not False:
        logp -= log_constant(constraints, r, per_pair)
    clique = largest_clique(graph)
    allowed = (clique > 0) & (clique <= constraints.max_clique)
    if constraints.required.any() or constraints.forbidden.any():
        breaches = pt.neq(rules, 0) & pt.neq(graph, rules > 0)
        allowed &= ~breaches.any(axis=(-2, -1))
    return check_parameters(pt.switch(allowed, logp, -np.inf), r > 0, r < 1, msg="0 < r < 1")
