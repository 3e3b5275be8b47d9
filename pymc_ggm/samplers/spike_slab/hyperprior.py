"""The prior on r and tau, and the Metropolis step that draws them given the precisions.

A pair's chance of an edge in a forest is ``q = r c / (1 - r + r c)``. With the weight 0.98 it is
``Beta(12, 12 + p)``, so a node expects under 12 neighbours however many nodes there are, and few
rows cannot take q to 0, where intervals would miss the weak edges. Otherwise it is
``Beta(1, p**2 / 8)``, which expects a few edges in all, so that many rows of noise give none.
Log tau is a split normal about ``log(0.3)``.

Given k edges whose entries of L have the sum of squares Q,

    p(r, tau | L)  ∝  p(r, tau) r**k (1 - r)**(m - k) tau**-k exp(-Q / (8 eta**2 tau**2)) / Z,

where Z is the constant of `slab_constant`. All that does not depend on L is tabulated once.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import squareform
from scipy.special import betaln, expit, logit
from scipy.stats import betabinom, binom

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.compiled.jit import kernel, routine
from pymc_ggm.gaussian.slab_constant import Walks, cycles_of_alike_pairs, edge_cost

# The lower side is the tighter, since noise would be fitted by a slab as narrow as the point mass.
USUAL_TAU, _SD_BELOW, _SD_ABOVE = 0.3, 0.2, 0.7
_TAU_RANGE, _LARGEST_LOG_ODDS = (0.03, 2.5), 5.0
# What unlike pairs change in Z is so smooth that a few points on each axis give it.
_COARSE = (9, 5)
_METROPOLIS_STEPS = 6


class Grid(NamedTuple):
    """A density of ``(logit r, log tau)``, linear in its log between the points of two even axes.

    The axis of a fixed value has one point, which is 0 for r. ``log_weight`` is that of networks
    without edges. ``by_count[j]`` is what a pair adds that is an edge in j + 1 of the networks.
    """

    log_odds: np.ndarray
    log_taus: np.ndarray
    log_weight: np.ndarray
    by_count: np.ndarray


def point_mass(tau: float) -> Grid:
    """Give the grid of a prior that fixes both."""
    return Grid(np.zeros(1), np.log([tau]), np.zeros((1, 1)), np.zeros((1, 1)))


def log_hyperprior(log_chance_odds: np.ndarray, log_tau: np.ndarray, n_nodes: int) -> tuple:
    """Give the log densities of logit q and of log tau, each up to a constant."""
    offset, log_total = log_tau - math.log(USUAL_TAU), np.logaddexp(0, log_chance_odds)
    usual, nearly_empty = (
        math.log(weight) + a * log_chance_odds - (a + b) * log_total - betaln(a, b)
        for weight, a, b in ((0.98, 12, 12 + n_nodes), (0.02, 1, n_nodes**2 / 8))
    )
    of_chance = np.logaddexp(usual, nearly_empty)
    return of_chance, -0.5 * (offset / np.where(offset < 0, _SD_BELOW, _SD_ABOVE)) ** 2


def tabulate(
    tau: float | None,
    r: float | np.ndarray | None,
    eta: float,
    constraints: Constraints,
    n_networks: int = 1,
    similarity: float = 0.0,
) -> Grid:
    """Tabulate those that are None, for networks that share them and are tied as in `related`."""
    n_nodes = constraints.n_nodes
    size = int(np.clip(4 * n_nodes, 96, 512))
    lowest = -2 * math.log(n_nodes) - 4
    log_odds = np.linspace(lowest, _LARGEST_LOG_ODDS, size) if r is None else np.zeros(1)
    lowest, highest = np.log(_TAU_RANGE)
    log_taus = np.linspace(lowest, highest, size // 2) if tau is None else np.log([tau])
    costs = edge_cost(np.exp(log_taus), eta)[0]
    required, forbidden = (
        squareform(each, checks=False) for each in (constraints.required, constraints.forbidden)
    )
    is_free = ~(required | forbidden)
    # Pairs whose odds agree within 1% are one kind, so a large matrix r costs little.
    own = np.broadcast_to(0.5 if r is None else r, (n_nodes, n_nodes))
    own = logit(squareform(own, checks=False)[is_free])
    kinds, kind, n_pairs = np.unique(own.round(2), return_inverse=True, return_counts=True)
    kinds = np.bincount(kind, own) / n_pairs

    # By (odds, kind of pair, networks with the edge), and then by (odds, kind of pair, tau).
    counts = np.arange(n_networks + 1)
    by_count = _count_probabilities(expit(log_odds[:, None] + kinds), n_networks, similarity)
    by_pair = by_count @ costs ** counts[:, None]
    chances = (by_count * counts / n_networks) @ costs ** counts[:, None] / by_pair
    log_weight = n_pairs @ np.log(by_count[..., :1] / by_pair)
    log_weight -= n_networks * required.sum() * np.log(costs)

    mean_chance = (n_pairs @ chances + required.sum()) / len(is_free)
    cycles = cycles_of_alike_pairs(mean_chance, costs, eta, n_nodes)
    if len(kinds) > 1 or not is_free.all():
        coarse = [
            np.linspace(0, len(axis) - 1, min(len(axis), most)).astype(int)
            for axis, most in zip((log_odds, log_taus), _COARSE, strict=True)
        ]
        excess, pairs = np.zeros([len(each) for each in coarse]), required.astype(float)
        for a, b in np.ndindex(excess.shape):
            i, j = coarse[0][a], coarse[1][b]
            pairs[is_free] = chances[i, kind, j]
            excess[a, b] = Walks(pairs, costs[j], eta).cycles() - cycles[i, j]
        # Cycles span many orders of magnitude, so a spline follows the excess in proportion.
        reach = 1 + n_nodes * (n_nodes * mean_chance) ** 2 * (1 - costs**2)
        cycles += _refined(excess / reach[np.ix_(*coarse)], coarse) * reach

    of_chance, of_tau = log_hyperprior(log_odds[:, None] + np.log(costs), log_taus, n_nodes)
    log_weight += of_chance * (r is None) + of_tau - n_networks * cycles
    ratios = np.log(by_count[:, 0, 1:] / by_count[:, 0, :1]) if len(kinds) else np.zeros((1, 1))
    ratios = np.broadcast_to(ratios * (r is None), (len(log_odds), n_networks))
    return Grid(log_odds, log_taus, log_weight, np.array(ratios.T, order="C"))


def _count_probabilities(r: np.ndarray, n_networks: int, similarity: float) -> np.ndarray:
    """Give the weight of each number of networks in which a pair is an edge."""
    counts, r = np.arange(n_networks + 1), r[..., None]
    if similarity == 0:
        return binom.pmf(counts, n_networks, r)
    return betabinom.pmf(counts, n_networks, *np.array([r, 1 - r]) * (1 / similarity - 1))


def _refined(values: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    for axis, known in enumerate(positions):
        if len(known) > 1:
            values = CubicSpline(known, values, axis=axis)(np.arange(known[-1] + 1))
    return values


@routine
def _place(axis: np.ndarray, value: float) -> tuple[int, int, float]:
    """Give the points on either side of a value, and the share of the upper one."""
    if len(axis) == 1:
        return 0, 0, 0.0
    position = (value - axis[0]) / (axis[1] - axis[0])
    below = min(int(position), len(axis) - 2)
    return below, below + 1, position - below


@routine
def log_density(grid: Grid, counts: np.ndarray, log_odds: float, log_tau: float) -> float:
    """Give the terms that the slab leaves. ``counts`` are the free pairs, as in ``by_count``."""
    if not (
        grid.log_odds[0] <= log_odds <= grid.log_odds[-1]
        and grid.log_taus[0] <= log_tau <= grid.log_taus[-1]
    ):
        return -math.inf
    i, next_i, across = _place(grid.log_odds, log_odds)
    j, next_j, up = _place(grid.log_taus, log_tau)
    total = 0.0
    for row, share in ((i, 1 - across), (next_i, across)):
        total += share * ((1 - up) * grid.log_weight[row, j] + up * grid.log_weight[row, next_j])
        for count in range(len(counts)):
            total += share * counts[count] * grid.by_count[count, row]
    return total


@kernel
def move_hyperparameters(
    grid: Grid,
    position: np.ndarray,
    counts: np.ndarray,
    n_edges: float,
    squares: float,
    rng: np.random.Generator,
) -> None:
    """Move ``position``, logit r and log tau, given all edges and their ``(L_ij / 2 eta)**2``."""
    now = -math.inf
    # The first round only scores the start. Cauchy steps also serve far from the mode.
    for step in range(2 * _METROPOLIS_STEPS + 1):
        log_odds, log_tau = position[0], position[1]
        jump = math.tan(math.pi * rng.random()) * 1.5 / math.sqrt(n_edges + 2) * (step > 0)
        if step % 2:
            log_odds += jump * 1.5 * (len(grid.log_odds) > 1)
        else:
            log_tau += jump * 0.7 * (len(grid.log_taus) > 1)
        new = log_density(grid, counts, log_odds, log_tau)
        if new > -math.inf:
            new -= n_edges * log_tau + squares * math.exp(-2 * log_tau) / 2
            if -rng.standard_exponential() < new - now:
                position[0], position[1], now = log_odds, log_tau, new


@routine
def move_with_scales(
    grid: Grid,
    position: np.ndarray,
    counts: np.ndarray,
    shape: float,
    rate: float,
    rng: np.random.Generator,
) -> float:
    """Multiply tau by a factor that divides every node's scale, and give that factor.

    The slab on K stays as it is. Given the scales alone, thousands of edges would pin tau down.
    ``shape`` and ``rate`` are those of the factor's gamma density under the scales' other terms.
    """
    shift, now = 0.0, log_density(grid, counts, position[0], position[1]) - rate
    for _ in range(_METROPOLIS_STEPS):
        new_shift = shift + 2 * rng.standard_normal() / math.sqrt(shape)
        new = log_density(grid, counts, position[0], position[1] + new_shift)
        new += shape * new_shift - rate * math.exp(new_shift)
        if -rng.standard_exponential() < new - now:
            shift, now = new_shift, new
    position[1] += shift
    return math.exp(shift)
