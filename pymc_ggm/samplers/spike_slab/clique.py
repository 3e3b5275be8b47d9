"""A Metropolis step that redraws the precision on a whole clique, and may flip one of its edges.

Where others nearly determine a variable, the precision is nearly singular and a column can hardly
move alone. On a clique Q it is a fixed part plus ``W = inv(Sigma_QQ)``, and W would be Wishart but
for the slab. So the proposal is a Wishart that has the slab's slope at the present state.
"""

import math

import numpy as np

from pymc_ggm.compiled.jit import inlined, routine
from pymc_ggm.compiled.vectors import LANES, combine
from pymc_ggm.samplers.spike_slab.column import State, Workspace
from pymc_ggm.samplers.spike_slab.covariance import cholesky, invert, read_row, replace_term
from pymc_ggm.samplers.spike_slab.target import REQUIRED_ODDS, Target

# Up to the first variance inflation a column moves freely; from the second, every try is made.
_LOOSE, _TIGHT = 4.0, 24.0
# Past this degree tries get rarer, as their cost rises.
_CHEAP_DEGREE = 4
# Far from the posterior only a part of the way to it is accepted.
_SHORTEST_STEP = 0.02
_SIGMA, _W, _NEW_SIGMA, _NEW_W, _ROOT, _NEW_ROOT, _RATE, _FACTOR = range(8)


@inlined
def _urgency(inflation: float) -> float:
    return min(max((inflation - _LOOSE) / (_TIGHT - _LOOSE), 0.0), 1.0)


@routine
def _weigh_partners(precision: np.ndarray, j: int, weights: np.ndarray) -> None:
    """Write the chance of each neighbour to be chosen, by its squared partial correlation."""
    total, degree = 0.0, 0
    for k in range(len(precision)):
        weights[k] = 0.0
        if k != j and precision[j, k] != 0:
            weights[k] = precision[j, k] ** 2 / precision[k, k]
            total, degree = total + weights[k], degree + 1
    if degree:
        factor = min(1.0, _CHEAP_DEGREE / degree) ** 2 / total
        for k in range(len(precision)):
            weights[k] *= factor


@routine
def _grow_clique(precision: np.ndarray, members: np.ndarray, size: int, start: int) -> int:
    """Add each node in turn that is joined to all the members, and give their new number."""
    n_nodes = len(precision)
    for offset in range(n_nodes):
        node = start + offset - (n_nodes if start + offset >= n_nodes else 0)
        a = 0
        while a < size and precision[members[a], node] != 0 and members[a] != node:
            a += 1
        if a == size:
            members[size], size = node, size + 1
    return size


@routine
def _any_neighbour(precision: np.ndarray, node: int, uniform: float) -> int:
    degree = -1
    for entry in precision[node]:
        degree += entry != 0
    left = int(uniform * degree)
    for other in range(len(precision)):
        if other != node and precision[node, other] != 0:
            left -= 1
            if left < 0:
                return other
    return node


@routine
def _log_slab(value: float, spread: float) -> float:
    return -0.5 * (value / spread) ** 2 - math.log(math.sqrt(2 * math.pi) * spread)


@routine
def _fit_proposal(
    state: State, target: Target, space: Workspace, size: int, side: int, step: float, flips: bool
) -> tuple[float, float]:
    """Write the Wishart's rate and its scale's factor, for going from the state in the precision.

    Give the degrees of freedom, and the rate's log determinant.
    """
    members, squares, roots = space.fit.members, space.squares, state.roots
    full = target.df + target.n + size - 1
    freedom = full / (step * (2 - step))
    for a in range(size):
        for b in range(a + 1):
            i, k = members[a], members[b]
            rate = target.scatter[i, k]
            if a == b:
                rate += roots[i] ** 2
            elif a > 1 or not flips:
                rate += state.precision[i, k] * (roots[i] * roots[k] / target.slab) ** 2
            rate = freedom * (step * rate / full + (1 - step) * squares[side, a, b])
            squares[_RATE, a, b] = squares[_RATE, b, a] = rate
    factor = squares[_FACTOR]
    log_determinant = invert(squares[_RATE], size, factor, squares[_NEW_ROOT])
    cholesky(squares[_NEW_ROOT], size, factor)
    return freedom, log_determinant


@routine
def _first_edge(
    state: State, target: Target, space: Workspace, corner: float, fixed: float
) -> tuple[float, float]:
    """Given W's corner, weigh the first two members' edge, and its absence, in logarithms.

    Without the edge W's entry is ``-fixed``, and the weight is the Wishart's density there.
    """
    j, i, factor = space.fit.members[0], space.fit.members[1], space.squares[_FACTOR]
    mean = corner * factor[1, 0] / factor[0, 0] + fixed
    slab = _log_slab(mean, target.slab / (state.roots[i] * state.roots[j]))
    return math.log(target.odds[j, i] * target.odds_factor) + slab, _log_slab(
        mean, math.sqrt(corner) * factor[1, 1]
    )


@routine
def _log_proposal(space: Workspace, size: int, to: int) -> float:
    """Give the terms of the Wishart's log density that the two determinants leave."""
    total = 0.0
    for a in range(size):
        for b in range(size):
            total -= space.squares[_RATE, a, b] * space.squares[to, a, b] / 2
    return total


@routine
def _log_target(state: State, target: Target, members: np.ndarray, size: int) -> float:
    """Give the terms of the log posterior that lie on the clique, but for the determinant."""
    total, roots = 0.0, state.roots
    for a in range(size):
        i = members[a]
        total -= state.precision[i, i] * (target.scatter[i, i] + roots[i] ** 2) / 2
        for b in range(a):
            k = members[b]
            entry = state.precision[i, k]
            if entry != 0:
                total += _log_slab(entry, target.slab / (roots[i] * roots[k]))
                total -= entry * target.scatter[i, k]
    if state.precision[members[0], members[1]] != 0:
        total += math.log(target.odds[members[0], members[1]] * target.odds_factor)
    return total


@routine
def _draw_wishart(
    space: Workspace,
    size: int,
    freedom: float,
    corner: float,
    entry: float,
    rng: np.random.Generator,
) -> None:
    """Draw W by Bartlett's decomposition, given its corner and, unless NaN, the entry below."""
    factor, root, new = space.squares[_FACTOR], space.squares[_NEW_ROOT], space.squares[_NEW_W]
    for a in range(size):
        root[a, a] = math.sqrt(2 * rng.standard_gamma((freedom - a) / 2))
        for b in range(a):
            root[a, b] = rng.standard_normal()
    root[0, 0] = math.sqrt(corner) / factor[0, 0]
    if not math.isnan(entry):
        root[1, 0] = (entry / math.sqrt(corner) - factor[1, 0] * root[0, 0]) / factor[1, 1]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1):
            total = 0.0
            for k in range(b, a + 1):
                total += factor[a, k] * root[k, b]
            root[a, b] = total
    for a in range(size):
        for b in range(a + 1):
            total = 0.0
            for k in range(b + 1):
                total += root[a, k] * root[b, k]
            new[a, b] = new[b, a] = total


@routine
def _update_covariance(state: State, space: Workspace, size: int) -> None:
    """The rest keeps its regression on the clique, whose own covariance changes."""
    fit, squares, old, new = space.fit, space.squares, space.rows[0], space.rows[1]
    for a in range(size):
        combine(fit.inverse[a], 0.0, old, squares[_W, a, :size], fit.terms)
    for a in range(size):
        combine(old, 0.0, fit.terms[a], squares[_ROOT, a, : a + 1], fit.terms)
        combine(new, 0.0, fit.terms[a], squares[_NEW_ROOT, a, : a + 1], fit.inverse)
        replace_term(state.covariance, old, 1.0, new, 1.0)


@routine
def _redraw(
    state: State,
    target: Target,
    space: Workspace,
    size: int,
    partner: int,
    step: float,
    rng: np.random.Generator,
) -> None:
    members, squares, precision = space.fit.members, space.squares, state.precision
    j, i, chances = members[0], members[1], space.rows[0]
    flips, before = i != partner, space.fit.inverse
    for a in range(size):
        read_row(state.covariance, members[a], space.fit.terms[a])
        for b in range(size):
            squares[_SIGMA, a, b] = space.fit.terms[a, members[b]]
            before[a, b] = precision[members[a], members[b]]
    log_old = -invert(squares[_SIGMA], size, squares[_ROOT], squares[_W])
    fixed, was_joined, joined = precision[j, i] - squares[_W, 1, 0], precision[j, i] != 0, True
    log_ratio = -_log_target(state, target, members, size)
    log_ratio -= math.log(chances[partner] * _urgency(precision[j, j] * squares[_SIGMA, 0, 0]))

    freedom, log_rate = _fit_proposal(state, target, space, size, _SIGMA, step, flips)
    if math.isnan(log_rate):
        return
    corner = 2 * rng.standard_gamma(freedom / 2) * squares[_FACTOR, 0, 0] ** 2
    if flips:
        present, absent = _first_edge(state, target, space, corner, fixed)
        either = np.logaddexp(present, absent)
        joined = math.log(rng.random()) < present - either
        log_ratio += either - (present if joined else 0.0)
    _draw_wishart(space, size, freedom, corner, np.nan if joined else -fixed, rng)
    log_ratio -= freedom * log_rate / 2 + _log_proposal(space, size, _NEW_W)

    for a in range(size):
        for b in range(size):
            precision[members[a], members[b]] += squares[_NEW_W, a, b] - squares[_W, a, b]
    if not joined:
        precision[j, i] = precision[i, j] = 0.0
    log_new = invert(squares[_NEW_W], size, squares[_NEW_ROOT], squares[_NEW_SIGMA])
    _, log_rate = _fit_proposal(state, target, space, size, _NEW_SIGMA, step, flips)
    log_ratio += freedom * log_rate / 2 + _log_proposal(space, size, _W)
    if flips:
        present, absent = _first_edge(state, target, space, squares[_W, 0, 0], fixed)
        log_ratio -= np.logaddexp(present, absent) - (present if was_joined else 0.0)
    _weigh_partners(precision, j, chances)
    log_ratio += math.log(chances[partner] * _urgency(precision[j, j] * squares[_NEW_SIGMA, 0, 0]))
    log_ratio += _log_target(state, target, members, size)
    log_ratio += (target.df + target.n + size - 1 - freedom) / 2 * (log_new - log_old)

    if math.log(rng.random()) < log_ratio:
        state.log_determinant[0] += log_new - log_old
        state.may_join[min(i, j), max(i, j) // LANES] = True
        invert(squares[_NEW_W], size, squares[_NEW_ROOT], squares[_NEW_SIGMA])
        _update_covariance(state, space, size)
    else:
        for a in range(size):
            for b in range(size):
                precision[members[a], members[b]] = before[a, b]


@routine
def update_clique(
    state: State, target: Target, space: Workspace, j: int, rng: np.random.Generator
) -> None:
    """Perhaps redraw a clique with the node j: the likelier, the more others determine j.

    It holds a neighbour of j. Half the time it holds one of that node's neighbours too, whose edge
    to j may come or go. The chance of this choice enters the Hastings ratio.
    """
    precision, members, chances = state.precision, space.fit.members, space.rows[0]
    urgency = _urgency(precision[j, j] * state.covariance.diagonal[j])
    # Without rows a proposal could be singular to rounding, and columns mix well enough.
    position = rng.random() / urgency if urgency and target.n else 1.0
    if position >= 1:
        return
    _weigh_partners(precision, j, chances)
    partner = 0
    while position >= chances[partner]:
        position, partner = position - chances[partner], partner + 1
        if partner == len(precision):
            return
    third = _any_neighbour(precision, partner, rng.random()) if rng.random() < 0.5 else j
    if third == j:
        members[0], members[1], size = j, partner, 2
        step = min(_SHORTEST_STEP ** (2 * rng.random() - 1), 1.0)
    elif 0 < target.odds[j, third] < REQUIRED_ODDS:
        members[0], members[1], members[2], size, step = j, third, partner, 3, 1.0
    else:
        return
    size = _grow_clique(precision, members, size, int(rng.random() * len(precision)))
    space.fit.work[2] += size
    space.fit.work[3] += size**3
    _redraw(state, target, space, size, partner, step, rng)
