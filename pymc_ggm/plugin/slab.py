"""All that the plugin knows of the spike-and-slab prior, which `spike_slab.target` states."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from scipy.special import gammainc, gammaincinv

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.compiled.cache import source_key
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.gaussian import slab_constant
from pymc_ggm.plugin.ops import KernelOp
from pymc_ggm.plugin.variables import by_pair, constraints_from, prior_at, prior_to_draw_from
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior
from pymc_ggm.samplers.spike_slab.starts import sparse_start
from pymc_ggm.samplers.spike_slab.target import scale_rates, scale_shape

# Nominal seconds for a chain on the prior to forget its start; a small one needs far fewer.
_BURN_IN_EFFORT = 5.0
_ACCURATE_NODES = 50
# A learned scale is uniform in its log, within this factor of 1.
LEARNED_REACH = 1e9
_SCALAR = numba.types.Array(numba.float64, 0, "C")


def draw_scales(rng: np.random.Generator, scale: np.ndarray, reach: Any, eta: Any) -> np.ndarray:
    """Draw the nodes' scales c, for standard deviations within the factor ``reach`` of these."""
    spread = scale * reach ** rng.uniform(-1, 1, np.shape(scale))
    return scale_rates(spread**2, eta) / rng.standard_gamma(scale_shape(eta), np.shape(scale))


def scales_log_density(scales: Any, scale: Any, reach: float, eta: float) -> TensorVariable:
    """Give the density of `draw_scales`: an inverse gamma, or a mixture of them over its rate."""
    ratio, shape = scale_rates(scale**2, eta) / scales, scale_shape(eta)
    if reach == 1:
        in_logs = shape * pt.log(ratio) - ratio - math.lgamma(shape)
    else:
        low, high = (pt.gammainc(shape, ratio * reach**power) for power in (-2, 2))
        in_logs = pt.log((high - low) / (4 * math.log(reach)))
    return in_logs - pt.log(scales)


def variances_given(
    scales: np.ndarray, scale: Any, reach: Any, eta: Any, rng: np.random.Generator
) -> np.ndarray:
    """Give the variances that the samplers take as known: the stated ones, or a draw given c."""
    if reach == 1:
        return scale**2
    ends = scale_rates(scale**2, eta) / scales * np.array([[reach**-2], [reach**2]])
    ratios = gammaincinv(scale_shape(eta), rng.uniform(*gammainc(scale_shape(eta), ends)))
    return scale_rates(ratios.clip(*ends) * scales, eta)


def sampler_prior(
    constraints: Constraints, r: Any, tau: Any, eta: Any, variances: np.ndarray
) -> SpikeSlabPrior:
    """Give the prior as the sampler of `fit` takes it."""
    weights = prior_at(constraints, r).r
    return SpikeSlabPrior(float(tau), weights, constraints, variances, float(eta))


def general_prior(
    scales: np.ndarray, rng: np.random.Generator, tau: Any, eta: Any, scale: Any, reach: Any
) -> dict[str, Any]:
    """Give the prior's fields of the general sampler's `Target`."""
    return {
        "locations": np.zeros((1, len(scales), len(scales))),
        "deltas": np.full(1, 2 * eta),
        "slab": float(2 * eta * tau),
        "scale_shape": float(scale_shape(eta) + eta),
        "scale_rates": scale_rates(variances_given(scales, scale, reach, eta, rng), eta),
    }


def statistics(tau: Any, precision: np.ndarray, scales: Any, eta: Any) -> tuple[float, float]:
    """Give SAEM's sufficient statistics for tau: the edges' number and sum of squares."""
    edges = np.triu(precision, 1) / np.sqrt(np.outer(scales, scales)) / (2 * eta)
    return float(np.count_nonzero(edges)), (edges**2).sum()


def prior_edge_probabilities(
    constraints: Constraints, draws: Iterable[Any], eta: float, normalized: bool
) -> np.ndarray | None:
    """Average each pair's prior probability over draws of r and tau."""
    pairs = ((slab_constant.pair_weights(r, constraints), float(tau)) for r, tau in draws)
    return slab_constant.mean_edge_probabilities(pairs, eta, normalized)


def sparsest(constraints: Constraints, scales: TensorVariable, eta: float) -> TensorVariable:
    unit = sparse_start(np.full(constraints.n_nodes, 1 / (2 * eta)), constraints)
    return unit * pt.sqrt(scales[..., :, None] * scales[..., None, :])


def draw(
    rng: np.random.Generator, r: Any, rules: np.ndarray, tau: Any, eta: Any, scales: np.ndarray
) -> np.ndarray:
    """Take the end of a fresh chain on the prior, and put it on the given scales."""
    if not (tau > 0 and (scales > 0).all()):
        raise ValueError(f"tau and the scales must be positive, got {tau} and {scales}.")
    graphs = prior_to_draw_from(r, constraints_from(rules))
    sampler = sampler_prior(graphs.constraints, r, tau, eta, np.ones(len(rules))).without_data(rng)
    sampler.warm_up(_BURN_IN_EFFORT)
    roots = np.sqrt(scales / sampler.scales)
    return sampler.precision(rng) * np.outer(roots, roots)


def log_weight(
    precision: TensorVariable, r: Any, rules: np.ndarray, tau: Any, eta: float, scales: Any
) -> TensorVariable:
    """Give the log density of the diagonal and the edges, but for `log_constant`.

    Here and there, the last axis of r runs along the upper triangle.
    """
    n_nodes, rules = len(rules), by_pair(rules, len(rules))
    units = pt.sqrt(scales[..., :, None] * scales[..., None, :])
    unitless = precision / units
    pivots = pt.diagonal(pt.linalg.cholesky(unitless), axis1=-2, axis2=-1)
    diagonal = pt.diagonal(unitless, axis1=-2, axis2=-1)
    by_node = (2 * eta - 2) * pt.log(pivots) - diagonal / 2 - pt.log(scales)
    by_node -= math.lgamma(eta) + eta * math.log(2)

    entries, width = by_pair(unitless, n_nodes), 2 * eta * tau[..., None]
    is_edge = pt.neq(entries, 0)
    in_slab = -((entries / width) ** 2) / 2 - pt.log(width * by_pair(units, n_nodes))
    by_edge = is_edge * (in_slab - math.log(2 * math.pi) / 2)
    by_edge += (rules == 0) * pt.switch(is_edge, pt.log(r), pt.log1p(-r))

    is_symmetric = pt.isclose(entries, by_pair(unitless.mT, n_nodes), rtol=1e-6, atol=0)
    keeps_rules = (rules == 0) | pt.eq(is_edge, rules > 0)
    allowed = (is_symmetric & keeps_rules).all(axis=-1) & (pivots > 0).all(axis=-1)
    return pt.switch(allowed, by_node.sum(axis=-1) + by_edge.sum(axis=-1), -np.inf)


def warn_if_inaccurate(n_nodes: int) -> None:
    if n_nodes > _ACCURATE_NODES:
        warn_at_call(
            "A random r or tau needs the constant of SparsePrecision, whose approximation is "
            f"accurate on up to {_ACCURATE_NODES} nodes, not {n_nodes}. At 100 nodes its log is "
            "typically off by up to 0.4, and by up to 1.5 for an unusual matrix r, which tilts "
            "their prior by as much. To avoid that, hold r and tau fixed.",
            UserWarning,
        )


def log_constant(r: TensorVariable, tau: TensorVariable, eta: float) -> TensorVariable:
    r, tau = r.astype("float64"), tau.astype("float64")
    shape = pt.constant(eta, dtype="float64")
    if all(r.broadcastable[:-1]) and all(tau.broadcastable):
        return SlabConstant()(r[(0,) * (r.ndim - 1)], tau[(0,) * tau.ndim], shape)[0]
    return Blockwise(SlabConstant(), signature="(m),(),()->(),(m),()")(r, tau, shape)[0]


def _evaluate(r: np.ndarray, tau: Any, eta: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # A sampler may try any values. The prior's own checks reject those that are out of range.
    with np.errstate(all="ignore"):
        value, by_r, by_tau = slab_constant.log_constant(r, np.float64(tau), float(eta))
    return np.array(value), by_r, np.array(by_tau)


class SlabConstant(KernelOp):
    """The log constant from each pair's r, tau and eta, and then its slopes in r and tau."""

    # The constant is a scalar, as tau is.
    kernel, slopes_in = staticmethod(_evaluate), (1, 0, 1)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        if not all(isinstance(slope.type, DisconnectedType) for slope in slopes[1:]):
            raise NotImplementedError("The constant of SparsePrecision has no second derivative.")
        return [*(slopes[0] * slope for slope in outputs[1:]), grad_undefined(self, 2, inputs[2])]


@register_funcify_default_op_cache_key(SlabConstant)
def _numba_evaluate(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    # The work is a few products of matrices, so compiling it would gain little.
    @numba.njit
    def evaluate(r: np.ndarray, tau: Any, eta: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with numba.objmode(value=_SCALAR, by_r="float64[::1]", by_tau=_SCALAR):
            value, by_r, by_tau = _evaluate(r, tau, eta)
        return value, by_r, by_tau

    return evaluate, source_key(__file__)
