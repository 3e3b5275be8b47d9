"""The random variables behind the explicit matrices, and their forward draws."""

from typing import Any

import numba
import numpy as np
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.basic import InvGammaRV
from pytensor.tensor.random.op import RandomVariable

from pymc_ggm.compiled.cache import source_key
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.hiw import covariance_of
from pymc_ggm.plugin.tensors.draws import PluginVariable, draw_each, draw_prior_regressions
from pymc_ggm.plugin.tensors.graph_variable import prior_to_draw_from
from pymc_ggm.samplers.spike_slab.prior import UnrestrictedPrior

# Nominal seconds for a chain on the prior to forget its start; a small one needs far fewer.
_BURN_IN_EFFORT = 5.0


class HyperInverseWishartRV(PluginVariable):
    """Takes the graph, tau or phi, and delta."""

    name = "hyper_inverse_wishart"
    dtype = "float64"
    _print_name = ("HyperInverseWishart", "\\operatorname{HyperInverseWishart}")

    def rng_fn(self, rng: np.random.Generator, *inputs: Any) -> np.ndarray:
        return draw_each(self, _draw_covariance, rng, *inputs)


class FixedGraphCovarianceRV(HyperInverseWishartRV):
    """On a constant graph. NUTS samples it."""


class GraphCovarianceRV(HyperInverseWishartRV):
    """On a graph that may change, and with it the free entries. The graph's step samples it."""


@compiled()
def _draw_covariance(rng: np.random.Generator, graph: Any, phi: Any, delta: Any) -> np.ndarray:
    return covariance_of(draw_prior_regressions(rng, graph, phi, delta))


@numba_core_rv_funcify.register(HyperInverseWishartRV)
def _numba_covariance(op: HyperInverseWishartRV, node: Any) -> tuple[Any, int]:
    return _draw_covariance, source_key(__file__)


class NodeScalesRV(InvGammaRV):
    """The scales of a `SparsePrecision`. A class of their own lets its step claim them."""


class SparsePrecisionRV(PluginVariable):
    """Takes r, the rules (1 for a required edge, -1 for a forbidden one), tau and the scales."""

    __props__ = (*RandomVariable.__props__, "normalize")
    name = "sparse_precision"
    dtype = "float64"
    _print_name = ("SparsePrecision", "\\operatorname{SparsePrecision}")

    def __init__(self, *, normalize: bool | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.normalize = normalize

    def rng_fn(self, rng: np.random.Generator, *inputs: Any) -> np.ndarray:
        return draw_each(self, _draw_precision, rng, *inputs)


def _draw_precision(
    seed: Any, r: np.ndarray, rules: np.ndarray, tau: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Take the end of a fresh chain on the prior, and put it on the given scales."""
    if not (tau > 0 and (scales > 0).all()):
        raise ValueError(f"tau and the scales must be positive, got {tau} and {scales}.")
    graphs, rng = prior_to_draw_from(r, rules, np.array(len(rules))), np.random.default_rng(seed)
    prior = UnrestrictedPrior(float(tau), graphs.r, graphs.constraints, np.ones(len(rules)))
    sampler = prior.without_data(rng)
    sampler.warm_up(_BURN_IN_EFFORT)
    roots = np.sqrt(scales / sampler.scales)
    return sampler.precision(rng) * np.outer(roots, roots)


@numba_core_rv_funcify.register(SparsePrecisionRV)
def _numba_precision(op: SparsePrecisionRV, node: Any) -> tuple[Any, int]:
    @numba.njit
    def draw(rng: Any, r: Any, rules: Any, tau: Any, scales: Any) -> np.ndarray:
        seed, rate, width = rng.integers(0, 2**62), np.asarray(r), np.asarray(tau)
        with numba.objmode(precision="float64[:, ::1]"):
            precision = _draw_precision(seed, rate, rules, width, scales)
        return precision

    return draw, source_key(__file__)
