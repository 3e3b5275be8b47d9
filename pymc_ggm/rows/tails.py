"""Student-t rows, as Gaussian rows with a gamma weight each (Finegold and Drton 2011)."""

import math

import numpy as np

from pymc_ggm.compiled.jit import compiled

# The degrees of freedom are gamma with the shape 2 and this rate, above the least.
PRIOR_RATE, LEAST_DEGREES = 0.1, 1.0
FIRST_DEGREES = 4.0


@compiled(error_model="numpy")
def _log_posterior(log_nu: float, distances: np.ndarray, n_nodes: int) -> float:
    nu = math.exp(log_nu)
    if nu < LEAST_DEGREES:
        return -np.inf
    total = 0.0
    for distance in distances:
        total += math.log(nu + distance)
    each = math.lgamma((nu + n_nodes) / 2) - math.lgamma(nu / 2) + nu / 2 * log_nu
    return 2 * log_nu - PRIOR_RATE * nu + len(distances) * each - (nu + n_nodes) / 2 * total


@compiled(error_model="numpy")
def draw_degrees(nu: float, distances: np.ndarray, n_nodes: int, rng: np.random.Generator) -> float:
    """Make a slice step with the weights integrated out, given the rows' squared distances."""
    present, width = math.log(nu), min(3.0, 40 / math.sqrt(len(distances)))
    level = _log_posterior(present, distances, n_nodes) - rng.standard_exponential()
    low = present - width * rng.random()
    high = low + width
    while high - low > 1e-12:
        proposal = low + (high - low) * rng.random()
        if _log_posterior(proposal, distances, n_nodes) > level:
            return math.exp(proposal)
        if proposal < present:
            low = proposal
        else:
            high = proposal
    return nu


def draw_weights(
    nu: float, distances: np.ndarray, n_nodes: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw the rows' weights, whose prior mean is 1."""
    return 2 * rng.standard_gamma((nu + n_nodes) / 2, len(distances)) / (nu + distances)
