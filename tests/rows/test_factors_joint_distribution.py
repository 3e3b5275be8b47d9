"""The moves of hidden factors keep the joint law of all unknowns and the data.

Each replicate draws everything from the prior, puts the sampler at that truth, and takes some
turns. No statistic of the unknowns and the data may then differ from the truth's on average.
"""

import numpy as np
import pytest
from scipy import stats
from slab_prior import exact_draws

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.data.table import prepare
from pymc_ggm.gaussian.hiw import draw_precision
from pymc_ggm.gaussian.scatter import Factored, ScalePrior, Scatter
from pymc_ggm.rows import factors
from pymc_ggm.rows.factors import Factors, redraw_weak_factor
from pymc_ggm.samplers.decomposable.prior import DecomposablePrior
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior

P, K, DF, TURNS = 4, 2, 6, 3
PRIOR = ScalePrior(1.5, 0.6)
# Of some 15 statistics, one exceeds this by chance in 1 run of 300.
LIMIT = 3.7


def draw_factors(precision, n, rng):
    scales = PRIOR.rate / rng.gamma(PRIOR.shape, size=K)
    noise = rng.standard_normal((K + n, P)) @ np.linalg.cholesky(np.linalg.inv(precision)).T
    loadings, scores = np.sqrt(scales)[:, None] * noise[:K], rng.standard_normal((n, K))
    return scales, loadings, scores, scores @ loadings + noise[K:]


def statistics(precision, loadings, rows):
    strengths = loadings @ precision @ loadings.T
    covariance = np.linalg.inv(precision) + loadings.T @ loadings
    distance = np.vdot(np.linalg.inv(covariance), rows.T @ rows)
    return [
        *np.log(strengths.diagonal()),
        strengths[0, 1] ** 2 / strengths.diagonal().prod(),
        np.linalg.slogdet(precision)[1],
        np.linalg.slogdet(covariance)[1],
        np.log(np.trace(precision)),
        np.log(np.sum(loadings[:, 0] ** 2) * precision[0, 0]),
        np.log(np.sum((rows @ precision @ loadings.T) ** 2)),
        np.tanh(precision[0, 1] * (loadings[:, 0] @ loadings[:, 1])),
        np.count_nonzero(precision),
        distance,
    ]


def largest_z(changes):
    changes = np.array(changes)
    changes = changes[:, changes.any(axis=0)]
    return np.abs(stats.ttest_1samp(changes, 0).statistic).max()


def layer_z(n, n_replicates):
    rng = np.random.default_rng(n)
    table = prepare(rng.standard_normal((30, P)), factors=K)
    layer, changes = Factors(table, Scatter(table.scatter, table.n)), []
    # Births have a test of their own, and would hide a fault of the other steps.
    layer.prior, layer._share_of_births = PRIOR, 0.0

    def wishart(scatter):
        root = np.linalg.cholesky(np.linalg.inv(DF * np.eye(P) + scatter.matrix))
        roots = root @ rng.standard_normal((P, DF + scatter.n))
        return roots @ roots.T

    def measured(precision, loadings, rows):
        squares = layer.squares
        own = [*np.log(layer.scales), *np.log(squares.diagonal()), np.linalg.slogdet(squares)[1]]
        overlap = squares[0, 1] * (loadings[0] @ precision @ loadings[1])
        return np.array([*statistics(precision, loadings, rows), *own, np.tanh(overlap)])

    for _ in range(n_replicates):
        precision = wishart(Scatter(np.zeros((P, P)), 0))
        layer.scales, loadings, scores, rows = draw_factors(precision, n, rng)
        layer.squares, layer.products = scores.T @ scores, scores.T @ rows
        scatter, before = Scatter(rows.T @ rows, n), measured(precision, loadings, rows)
        layer.loadings = loadings
        for _ in range(TURNS):
            layer.update(precision, scatter, rng)
            precision = wishart(layer.inner_scatter(scatter))
            layer.prepare(precision, rng)
        changes.append(measured(precision, layer.loadings, rows) - before)
    return largest_z(changes)


@pytest.mark.parametrize("n", [3, 5, 9], ids=["fewer rows than nodes", "one more", "many"])
def test_the_layer_keeps_the_joint_law(n):
    assert layer_z(n, 1500) < LIMIT


def _shear_without_the_prior(self, strengths, rng, shear=Factors._shear):
    shear(self, 0 * strengths, rng)


def _stretch_without_a_row(self, n_rows, rng, stretch=Factors._stretch):
    stretch(self, n_rows - 1, rng)


@pytest.mark.parametrize(
    ("owner", "name", "mutant"),
    [
        (factors, "_wishart_root", lambda df, size, rng: np.zeros((size, 0))),
        (Factors, "inner_scatter", lambda self, scatter: scatter),
        (Factors, "_shear", _shear_without_the_prior),
        (Factors, "_stretch", _stretch_without_a_row),
    ],
    ids=["rows of zeros", "fitted part", "shear", "stretch"],
)
def test_that_test_fails_when_a_term_is_removed(monkeypatch, owner, name, mutant):
    monkeypatch.setattr(owner, name, mutant)
    assert layer_z(9, 1200 if name == "_shear" else 600) > LIMIT


def births_z(prior):
    rng, n, changes = np.random.default_rng(0), 12, []
    precision = np.eye(P) + 0.4 * (np.eye(P, k=1) + np.eye(P, k=-1))
    for _ in range(1500):
        _, loadings, _, rows = draw_factors(precision, n, rng)
        moved = loadings
        for _ in range(2):
            factored = Factored(precision, moved, prior, Scatter(rows.T @ rows, n))
            moved = redraw_weak_factor(factored, 3.0, rng)
        before = statistics(precision, loadings, rows)
        changes.append(np.subtract(statistics(precision, moved, rows), before))
    assert np.mean(np.abs(changes).max(axis=1) > 1e-6) > 0.5
    return largest_z(changes)


def test_births_and_deaths_keep_the_joint_law_of_their_own_prior_only():
    assert births_z(PRIOR) < LIMIT < births_z(PRIOR._replace(shape=PRIOR.shape + 1))


def any_graphs(size, rng, tau=0.3, r=0.5):
    """Give samplers at draws from their prior, each with its precision."""
    sampler = SpikeSlabPrior(tau, r, Constraints.none(P), np.ones(P)).without_data(rng)
    for precision, scales in zip(*exact_draws(2 * size, P, r, tau, 1.0, rng)[:2], strict=True):
        sampler.move_to(precision, scales)
        yield sampler, precision


def a_decomposable_graph(size, rng, tau=0.7, delta=3.0):
    prior = DecomposablePrior("empirical_bayes", tau, 0.5, delta, Constraints.none(P))
    sampler = prior.sampler(Scatter(np.eye(P), 5), rng, 0)
    graph = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]], np.int8)
    for _ in range(size):
        yield sampler, draw_precision(graph, delta, tau * np.eye(P), rng)


def joint_move_z(truths, n, size, prior=PRIOR):
    rng, changes = np.random.default_rng(n), []
    for sampler, precision in truths(size, rng):
        _, loadings, _, rows = draw_factors(precision, n, rng)
        factored = Factored(precision, loadings, prior, Scatter(rows.T @ rows, n))
        moved = sampler.move_with_factors(factored, rng)
        changes.append(np.subtract(statistics(*moved, rows), statistics(precision, loadings, rows)))
    assert np.mean(np.any(changes, axis=1)) > 0.9
    return largest_z(changes)


@pytest.mark.parametrize(
    ("truths", "n"), [(any_graphs, 3), (any_graphs, 30), (a_decomposable_graph, 6)]
)
def test_trading_edges_for_loadings_keeps_the_joint_law(truths, n):
    assert joint_move_z(truths, n, 2000) < LIMIT


def test_that_test_sees_a_power_of_the_strengths():
    assert joint_move_z(any_graphs, 3, 1000, PRIOR._replace(shape=PRIOR.shape + 1)) > LIMIT
