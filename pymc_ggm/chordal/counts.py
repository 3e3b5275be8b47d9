"""How many decomposable graphs have k edges: the graph prior's normalising constant.

Let x mark nodes and w edges in exponential generating functions. ``rooted[s]`` counts the chordal
graphs grown around a given clique of s nodes, whose edges w marks too; ``piece[t]`` counts the
connected graphs that can be attached to a clique of t nodes so as to touch all of them. Without
its root a graph falls into such pieces, each on a subset of the root::

    rooted[s] = w**binom(s, 2) * exp(sum over t of binom(s, t) * piece[t])

The nodes of a piece that are joined to its whole clique form a connected chordal graph, and in
such a graph the cliques of odd size outnumber those of even size by one. So marking a clique of
k of these nodes, with alternating signs, counts each piece once::

    piece[t] * rooted[t] = sum over k >= 1 of (-1)**(k - 1) * x**k / k! * rooted[t + k]

``rooted[0]`` is the answer, and a limit on cliques only cuts the sums short. The signs rule out
rounding, so the series are evaluated modulo primes with w at roots of unity. A Fourier transform
then separates the powers of w, and the Chinese remainder theorem restores the integers.
"""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, softmax

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.enumeration import MAX_ENUMERATED_NODES, enumerate_graphs
from pymc_ggm.data.messages import Cure

# The table, which tools/count_table.py writes, holds the logs in units of the resolution, so a
# count's relative error is below 5e-10. They are differenced, since that compresses well.
TABLE = Path(__file__).with_name("count_table.npz")
MAX_TABLED_NODES, RESOLUTION, DIFFERENCES = 100, 2.0**-30, 4
MAX_LOG_ODDS = 25.0
_MOST_MULTIPLICATIONS = 3e9  # a few seconds


def log_counts(constraints: Constraints) -> np.ndarray:
    """Give the log number of allowed graphs with 0, 1... m edges; minus infinity where none.

    Raises
    ------
    ValueError
        If the graphs cannot be counted. The message names the alternatives.
    """
    n_nodes, max_clique = constraints.n_nodes, constraints.max_clique
    if constraints.is_trivial and n_nodes <= MAX_TABLED_NODES:
        return _tabled_log_counts(n_nodes).copy()
    if n_nodes <= MAX_ENUMERATED_NODES:
        return _padded_logs(np.bincount(enumerate_graphs(constraints).edges.sum(axis=1)), n_nodes)
    # One value of the series is needed for each root of unity, and each prime of 24 bits.
    n_values = _bound_bits(n_nodes, max_clique) / 24 * (most_edges(n_nodes, max_clique) + 1)
    if constraints.required.any() or constraints.forbidden.any():
        limit = (
            f"with required or forbidden edges they can be counted on at most "
            f"{MAX_ENUMERATED_NODES} nodes, not {n_nodes}"
        )
    elif n_values * max_clique * n_nodes**2 <= _MOST_MULTIPLICATIONS:
        return _padded_logs(count_graphs(n_nodes, max_clique), n_nodes)
    elif constraints.is_trivial:
        limit = f"they are known up to {MAX_TABLED_NODES} nodes, not {n_nodes}"
    else:
        cap = Cure(max_clique=max_clique)
        limit = f"counting them on {n_nodes} nodes with {cap} would take too long"
    raise ValueError(
        f"The normalised graph prior needs the numbers of decomposable graphs by edges, but "
        f"{limit}. Hold r fixed, or pass {Cure(normalize=False)} for the unnormalised weight "
        f"r^k (1 - r)^(m - k)."
    )


def normalized_r(mean_edges: float, log_counts: np.ndarray) -> float:
    """Give the r at which the normalised prior has this mean number of edges: its M-step.

    At the fewest or most edges that are possible, r stops just short of 0 or 1.
    """
    n_edges = np.arange(len(log_counts))

    def excess(log_odds: float) -> float:
        return softmax(log_counts + log_odds * n_edges) @ (n_edges - mean_edges)

    for end in (-MAX_LOG_ODDS, MAX_LOG_ODDS):
        if excess(end) * end <= 0:
            return float(expit(end))
    return float(expit(brentq(excess, -MAX_LOG_ODDS, MAX_LOG_ODDS)))


@cache
def _tabled_log_counts(n_nodes: int) -> np.ndarray:
    with np.load(TABLE, allow_pickle=False) as table:
        steps = table[str(n_nodes)]
    for _ in range(DIFFERENCES):
        steps = np.cumsum(steps)
    return steps * RESOLUTION


def _padded_logs(counts: list[int] | np.ndarray, n_nodes: int) -> np.ndarray:
    logs = np.full(math.comb(n_nodes, 2) + 1, -np.inf)
    logs[: len(counts)] = [math.log(count) if count else -np.inf for count in counts]
    return logs


@cache
def count_graphs(n_nodes: int, max_clique: int) -> list[int]:
    """Count the chordal graphs on labelled nodes that have 0, 1... edges."""
    max_clique = min(max_clique, n_nodes)
    # At w = 1 alone the counts are summed, and that bounds them closely.
    (total,) = _coefficients(n_nodes, max_clique, 2 ** _bound_bits(n_nodes, max_clique), order=1)
    return _coefficients(n_nodes, max_clique, total, order=most_edges(n_nodes, max_clique) + 1)


def most_edges(n_nodes: int, max_clique: int) -> int:
    """Give the largest number of edges of a chordal graph with no larger clique."""
    return sum(min(earlier, max_clique - 1) for earlier in range(n_nodes))


def _bound_bits(n_nodes: int, max_clique: int) -> int:
    # In a perfect order, each step picks a node, an earlier clique and a subset of that clique.
    return 2 * math.factorial(n_nodes).bit_length() + most_edges(n_nodes, max_clique)


def _coefficients(n_nodes: int, max_clique: int, bound: int, order: int) -> list[int]:
    """Expand the polynomial in w from `order` of its values. No coefficient passes `bound`."""
    counts, modulus = np.zeros(order, object), 1
    exponents = -np.outer(range(order), range(order)) % order
    for prime, powers in _roots_of_unity(order, longest_sum=max(n_nodes, order) + 2):
        sums = powers[exponents] @ _evaluate(n_nodes, max_clique, prime, powers)
        residues = sums.astype(object) * pow(order, -1, prime)
        counts += (residues - counts) * pow(modulus, -1, prime) % prime * modulus
        if (modulus := modulus * prime) > bound:
            break
    return list(counts)


def _roots_of_unity(order: int, longest_sum: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield primes whose sums of products fit in 63 bits, with the powers of a root of unity."""
    limit = math.isqrt(2**63 // longest_sum)
    for prime in range(limit - (limit - 1) % order, longest_sum, -order):
        if (prime % np.arange(2, math.isqrt(prime) + 1)).all():
            step = (prime - 1) // order
            cycles = (
                [pow(base, k * step, prime) for k in range(order)] for base in range(2, prime)
            )
            yield prime, np.array(next(powers for powers in cycles if 1 not in powers[1:]))


def _evaluate(p: int, max_clique: int, prime: int, powers: np.ndarray) -> np.ndarray:
    """Solve the two equations up to x**p, modulo a prime and at each root of unity w."""
    roots = range(max_clique + 1)
    factorials = np.array([math.factorial(n) % prime for n in range(p + 1)])
    signed = np.array([(-1) ** (k + 1) * pow(int(x), -1, prime) for k, x in enumerate(factorials)])
    binomials = np.array([[math.comb(s, t) % prime for t in roots] for s in roots])
    exponents = np.outer([math.comb(s, 2) for s in roots], range(len(powers))) % len(powers)
    # Each series is by (power of x, size of the root, w).
    rooted, piece, log_slope = np.zeros((3, p + 1, *exponents.shape), np.int64)
    rooted[0] = powers[exponents]
    for n in range(1, p + 1):
        s = slice(min(max_clique, p - n) + 1)
        rest = -np.einsum("ksw,ksw->sw", piece[:n, s], rooted[n:0:-1, s]) % prime
        for k in range(1, min(n, max_clique) + 1):
            marked = rooted[n - k, k : k + s.stop]
            rest[: len(marked)] += signed[k] * marked
        piece[n, s] = rest % prime * powers[-exponents[s]] % prime
        # The exponential follows from (exp f)' = f' exp f.
        log_slope[n, s] = binomials[s, s] @ piece[n, s] % prime * n % prime
        slope = np.einsum("ksw,ksw->sw", log_slope[n:0:-1, s], rooted[:n, s])
        rooted[n, s] = slope % prime * pow(n, -1, prime) % prime
    return rooted[p, 0] * factorials[p] % prime
