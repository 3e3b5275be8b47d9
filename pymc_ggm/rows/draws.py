"""Exact draws from the small distributions that the models of rows meet.

Stacks hold one positive definite matrix a subject, each too small to repay a call to LAPACK.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.hiw import back_substitute
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import factor_block

# Past this width, a normal proposal is accepted more often than a uniform one.
_WIDE = 2.5
# A standard deviation between subjects is log-normal, with this median and this sd of its log.
USUAL_SPREAD, SPREAD_WIDTH = 0.1, 1.0


def slice_step(
    log_density: Callable[[float], float], present: float, width: float, rng: np.random.Generator
) -> float:
    """Draw from a slice within a random interval of this width, by shrinking it (Neal 2003)."""
    level = log_density(present) - rng.standard_exponential()
    low = present - width * rng.random()
    high = low + width
    while high - low > 1e-12:
        proposal = low + (high - low) * rng.random()
        if log_density(proposal) > level:
            return proposal
        low, high = (proposal, high) if proposal < present else (low, proposal)
    return present


@compiled()
def draw_normal(
    precision: np.ndarray, members: np.ndarray, linear: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw from the normal with a block K of the precision, and the mean inv(K) linear."""
    size = len(members)
    factor, value = np.empty((size, size)), linear.copy()
    factor_block(precision, members, size, factor)
    for row in range(size):
        for column in range(row):
            value[row] -= factor[row, column] * value[column]
    for row in range(size):
        value[row] = (value[row] + np.sqrt(factor[row, row]) * rng.standard_normal()) / factor[
            row, row
        ]
    back_substitute(factor, size, value)
    return value


@compiled(forceinline=True, _nrt=False)
def truncated_normal(low: float, high: float, rng: np.random.Generator) -> float:
    """Draw a standard normal between two bounds, by rejection (Robert 1995).

    No distribution function is evaluated, so it is as exact 1,000 deviations out as at 0.
    """
    if not low < high:
        return low
    sign = 1.0
    if low + high < 0:
        low, high, sign = -high, -low, -1.0
    width, nearest = high - low, max(low, 0.0)
    if width < _WIDE and (high - nearest) * (high + nearest) < 3.2:
        while True:
            value = low + width * rng.random()
            if 2 * rng.standard_exponential() > (value - nearest) * (value + nearest):
                return sign * value
    if low < 0.4:
        while True:
            value = rng.standard_normal()
            value = abs(value) if low >= 0 else value
            if low < value < high:
                return sign * value
    excess = 2 / (low + math.sqrt(low * low + 4))
    while True:
        step = rng.standard_exponential() * excess
        if step < width and 2 * rng.standard_exponential() > (step - excess) ** 2:
            return sign * (low + step)


@compiled()
def powered_normal(power: int, curvature: float, pull: float, rng: np.random.Generator) -> float:
    """Draw a positive x with the density ``x**power * exp(pull * x - curvature * x**2 / 2)``.

    Either factor lies under its tangent at the mode, which leaves the other as the proposal.
    """
    spread = 1 / math.sqrt(curvature)
    if power == 0:
        return spread * (pull * spread + truncated_normal(-pull * spread, np.inf, rng))
    root = math.sqrt(pull * pull + 4 * curvature * power)
    mode = (pull + root) / (2 * curvature) if pull > 0 else 2 * power / (root - pull)
    while True:
        if curvature * mode * mode < power:
            value = rng.standard_gamma(power + 1.0) * mode / power
            deficit = curvature * (value - mode) ** 2 / 2
        else:
            value = mode + spread * rng.standard_normal()
            deficit = power * (value / mode - 1 - math.log(value / mode)) if value > 0 else np.inf
        if not rng.standard_exponential() <= deficit:
            return value


@compiled(fastmath={"contract"}, _nrt=False)
def invert_root(matrix: np.ndarray, root: np.ndarray) -> None:
    """Write the lower triangle R for which the matrix's inverse is R' R. The rest is scratch."""
    size = np.uint64(len(matrix))
    for row in range(size):
        # This row of the Cholesky factor is kept above the diagonal.
        variance = matrix[row, row]
        for column in range(row):
            entry = 0.0
            for k in range(column + np.uint64(1)):
                entry += root[column, k] * matrix[row, k]
            root[column, row] = entry
            variance -= entry * entry
        root[row, row] = pivot = 1 / math.sqrt(variance)
        for column in range(row):
            entry = 0.0
            for k in range(column, row):
                entry += root[k, row] * root[k, column]
            root[row, column] = -entry * pivot


@compiled(fastmath={"contract"}, _nrt=False)
def add_inverse(root: np.ndarray, total: np.ndarray) -> None:
    """Add R' R."""
    size = np.uint64(len(root))
    for row in range(size):
        for column in range(row + np.uint64(1)):
            entry = 0.0
            for k in range(row, size):
                entry += root[k, row] * root[k, column]
            total[row, column] += entry
            total[column, row] = total[row, column]


@compiled(fastmath={"contract"}, _nrt=False)
def solve(root: np.ndarray, linear: np.ndarray, out: np.ndarray) -> None:
    """Add R' R linear to R' out. So ``out`` of zeros gives a mean, and white noise a draw."""
    size = np.uint64(len(root))
    for row in range(size):
        for k in range(row + np.uint64(1)):
            out[row] += root[row, k] * linear[k]
    for row in range(size):
        entry = 0.0
        for k in range(row, size):
            entry += root[k, row] * out[k]
        out[row] = entry


@compiled(fastmath={"contract"})
def inverses(matrices: np.ndarray) -> np.ndarray:
    found, root = np.zeros(matrices.shape), np.empty(matrices.shape[1:])
    for k in range(len(matrices)):
        invert_root(matrices[k], root)
        add_inverse(root, found[k])
    return found


@compiled(fastmath={"contract"})
def log_determinants(matrices: np.ndarray) -> np.ndarray:
    found, root = np.zeros(len(matrices)), np.empty(matrices.shape[1:])
    for k in range(len(matrices)):
        invert_root(matrices[k], root)
        for row in range(len(root)):
            found[k] -= 2 * math.log(root[row, row])
    return found


@compiled(fastmath={"contract"})
def draw_normals(
    precisions: np.ndarray, linear: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw from each normal that has a precision K and the mean inv(K) linear."""
    found, root = np.empty(linear.shape), np.empty(precisions.shape[1:])
    for k in range(len(precisions)):
        invert_root(precisions[k], root)
        for row in range(len(root)):
            found[k, row] = rng.standard_normal()
        solve(root, linear[k], found[k])
    return found


@compiled(fastmath={"contract"})
def draw_wisharts(locations: np.ndarray, dfs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from each Wishart whose mean is ``df * inv(location)``, by Bartlett's decomposition."""
    found, size = np.zeros(locations.shape), np.uint64(locations.shape[1])
    root, drawn = np.empty(locations.shape[1:]), np.empty(locations.shape[1:])
    for k in range(len(locations)):
        invert_root(locations[k], root)
        for row in range(size):
            length = math.sqrt(2 * rng.standard_gamma((dfs[k] - (size - row) + 1) / 2))
            for column in range(row + np.uint64(1)):
                drawn[row, column] = length * root[row, column]
            for before in range(row):
                noise = rng.standard_normal()
                for column in range(before + np.uint64(1)):
                    drawn[row, column] += noise * root[before, column]
        add_inverse(drawn, found[k])
    return found


@compiled(_nrt=False)
def log_spread_prior(log_spread: float) -> float:
    return -(((log_spread - math.log(USUAL_SPREAD)) / SPREAD_WIDTH) ** 2) / 2


class Spread:
    """An inverse Wishart prior whose mean is ``guess``, and is worth ``worth`` vectors."""

    def __init__(self, guess: np.ndarray, worth: float) -> None:
        self.location, self.df = worth * guess, worth + len(guess) + 1

    def draw_precision(self, scatter: Scatter, rng: np.random.Generator) -> np.ndarray:
        """Draw the covariance's inverse."""
        df = np.array([self.df + scatter.n], float)
        return draw_wisharts((self.location + scatter.matrix)[None], df, rng)[0]


def shrunk_correlations(covariance: np.ndarray, n_vectors: int) -> np.ndarray:
    """Shrink correlations towards 0, the more so the fewer vectors stand behind them."""
    share = len(covariance) / (len(covariance) + n_vectors)
    return (1 - share) * covariance + share * np.diag(covariance.diagonal())
