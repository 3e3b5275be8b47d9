"""Exact counts of labelled chordal graphs by nodes and edges.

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

import numpy as np
from numba import uint64

from pymc_ggm.compiled.jit import compiled


def count_graphs(max_nodes: int, max_clique: int) -> list[list[int]]:
    """Count chordal graphs: entry ``[p][k]`` is for p labelled nodes and k edges."""
    max_clique = min(max_clique, max_nodes)
    bound = 2 ** _bound_bits(max_nodes, max_clique)
    totals = _coefficients(max_nodes, max_clique, bound, [0] * (max_nodes + 1))
    degrees = [most_edges(n_nodes, max_clique) for n_nodes in range(max_nodes + 1)]
    return _coefficients(max_nodes, max_clique, totals[-1][0], degrees)


def most_edges(n_nodes: int, max_clique: int) -> int:
    """Give the largest number of edges of a chordal graph with no larger clique."""
    return sum(min(earlier, max_clique - 1) for earlier in range(n_nodes))


def counting_work(max_nodes: int, max_clique: int) -> float:
    """Estimate the multiplications that `count_graphs` needs."""
    n_primes = _bound_bits(max_nodes, max_clique) / 24
    return n_primes * (most_edges(max_nodes, max_clique) + 1) * max_clique * max_nodes**2


def _bound_bits(n_nodes: int, max_clique: int) -> int:
    # In a perfect order, each step picks a node, an earlier clique and a subset of that clique.
    return 2 * math.factorial(n_nodes).bit_length() + most_edges(n_nodes, max_clique)


def _coefficients(
    max_nodes: int, max_clique: int, bound: int, degrees: list[int]
) -> list[list[int]]:
    """Expand the polynomials in w, whose coefficients are at most ``bound``; degree 0 sums them."""
    height = math.isqrt(degrees[-1]) + 1
    width = degrees[-1] // height + 1
    primes: list[int] = []
    residues = []
    candidates = _primes(height * width, longest_sum=max(max_nodes, height) + 1)
    while math.prod(primes) <= bound:
        prime = next(candidates)
        powers = _roots_of_unity(prime, height * width)
        values = _evaluate(max_nodes, max_clique, prime, powers)
        by_edges = _interpolate(values, prime, powers, height)
        primes.append(prime)
        residues.append([by_edges[p, : degree + 1].copy() for p, degree in enumerate(degrees)])
    modulus = math.prod(primes)
    basis = np.array([modulus // q * pow(modulus // q, -1, q) for q in primes], dtype=object)
    return [
        list(basis @ np.array(rows).astype(object) % modulus)
        for rows in zip(*residues, strict=True)
    ]


def _primes(order: int, longest_sum: int) -> Iterator[int]:
    """Yield primes with roots of unity of this order, whose sums of products a float holds."""
    limit = math.isqrt(2**53 // longest_sum) * 19 // 10
    for candidate in range(limit - (limit - 1) % order, longest_sum, -order):
        if (candidate % np.arange(2, math.isqrt(candidate) + 1)).all():
            yield candidate


def _roots_of_unity(prime: int, order: int) -> np.ndarray:
    for base in range(2, prime):
        root = pow(base, (prime - 1) // order, prime)
        powers = [1]
        while (power := powers[-1] * root % prime) != 1:
            powers.append(power)
        if len(powers) == order:
            break
    return np.array(powers)


def _evaluate(max_nodes: int, max_clique: int, prime: int, powers: np.ndarray) -> np.ndarray:
    """Give the polynomial of each number of nodes at each root of unity, modulo a prime."""

    def centred(integers: object) -> np.ndarray:
        return ((np.asarray(integers) + prime // 2) % prime - prime // 2).astype(np.float64)

    sizes = range(max_nodes + 1)
    roots = range(max_clique + 1)
    factorials = np.array([math.factorial(n) % prime for n in sizes])
    reciprocals = centred([0] + [pow(n, -1, prime) for n in sizes[1:]])
    signed = centred([(-1) ** (k + 1) * pow(int(factorials[k]), -1, prime) for k in sizes])
    binomials = centred([[math.comb(s, t) % prime for t in roots] for s in roots])
    clique_edges = np.array([math.comb(s, 2) for s in roots])
    exponents = np.outer(np.arange(len(powers)), clique_edges) % len(powers)
    weights, inverses = centred(powers[exponents]), centred(powers[-exponents])
    series = _expand(weights, inverses, signed[None], binomials, reciprocals, float(prime))
    return (series.astype(np.int64) * factorials % prime).T


def _interpolate(values: np.ndarray, prime: int, powers: np.ndarray, height: int) -> np.ndarray:
    """Invert the Fourier transform of each row modulo a prime, in two Cooley-Tukey stages."""
    order = len(powers)
    width = order // height
    down, across = np.arange(height), np.arange(width)
    grid = values.reshape(-1, height, width)
    grid = powers[-width * np.outer(down, down) % order] @ grid % prime
    grid = grid * powers[-np.outer(down, across) % order] % prime
    grid = grid @ powers[-height * np.outer(across, across) % order] % prime
    return grid.transpose(0, 2, 1).reshape(-1, order) * pow(order, -1, prime) % prime


@compiled(fastmath={"contract", "arcp"})
def _reduce(value: float, prime: float) -> float:
    return value - prime * np.rint(value * (1 / prime))


@compiled(fastmath={"contract", "reassoc"})
def _dot(left: np.ndarray, a: int, i: int, right: np.ndarray, b: int, j: int, size: int) -> float:
    """Multiply ``left[a, i:]`` by ``right[b, j:]``. Unsigned indices let the loop vectorise."""
    total = 0.0
    for k in range(size):
        total += left[uint64(a), uint64(i + k)] * right[uint64(b), uint64(j + k)]
    return total


@compiled()
def _expand(
    clique_weights: np.ndarray,
    inverse_weights: np.ndarray,
    signed: np.ndarray,
    binomials: np.ndarray,
    reciprocals: np.ndarray,
    prime: float,
) -> np.ndarray:
    """Solve the two equations power by power of x, and give ``rooted[0]`` at each value of w."""
    max_clique, p = len(binomials) - 1, len(reciprocals) - 1
    series = np.empty((len(clique_weights), p + 1))
    # Each series is kept in two layouts, so that every sum runs forward through memory.
    rooted_backward = np.empty((max_clique + 1, p + 1))
    rooted_by_size = np.empty((p + 1, max_clique + 1))
    piece = np.empty((max_clique + 1, p + 1))
    piece_by_power = np.empty((p + 1, max_clique + 1))
    log_slope = np.empty((max_clique + 1, p + 1))
    for w in range(len(series)):
        for s in range(max_clique + 1):
            rooted_backward[s, p] = rooted_by_size[s, s] = clique_weights[w, s]
        for n in range(1, p + 1):
            n_roots = min(max_clique, p - n) + 1
            for t in range(n_roots):
                marked = _dot(signed, 0, 1, rooted_by_size, t + n, t + 1, min(n, max_clique - t))
                known = _dot(piece, t, 1, rooted_backward, t, p - n + 1, n - 1)
                rest = _reduce(_reduce(marked, prime) - known, prime)
                piece[t, n] = piece_by_power[n, t] = _reduce(rest * inverse_weights[w, t], prime)
            for s in range(n_roots):
                exponent = _reduce(_dot(binomials, s, 0, piece_by_power, n, 0, s + 1), prime)
                log_slope[s, n] = _reduce(n * exponent, prime)
            for s in range(n_roots):  # the exponential, from (exp f)' = f' exp f
                slope = _reduce(_dot(log_slope, s, 1, rooted_backward, s, p - n + 1, n), prime)
                term = _reduce(slope * reciprocals[n], prime)
                rooted_backward[s, p - n] = rooted_by_size[s + n, s] = term
        for n in range(p + 1):
            series[w, n] = rooted_backward[0, p - n]
    return series
