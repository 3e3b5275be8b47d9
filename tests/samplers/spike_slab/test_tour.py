"""Over-relaxation, windows on a dense graph, and how a tour is planned."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit
from scipy import stats
from scipy.spatial.distance import squareform

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.ordering import to_adjacency
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.mixing import errors_of_means
from pymc_ggm.samplers.spike_slab.column import relax_gamma
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior
from pymc_ggm.samplers.spike_slab.tour import plan_tour
from pymc_ggm.samplers.spike_slab.window import WIDTH


@njit
def relax_each(values, shape, carry, rng):
    for k in range(len(values)):
        values[k] = relax_gamma(values[k], shape, carry, rng)


# At the first shape the cube root is far from normal, so the Metropolis test has work to do.
@pytest.mark.parametrize("shape", [0.8, 5.0, 5e4])
def test_an_over_relaxed_gamma_number_keeps_its_law(shape):
    rng = np.random.default_rng(0)
    old = rng.standard_gamma(shape, 200_000)
    new = old.copy()
    relax_each(new, shape, -0.9, rng)
    assert stats.kstest(new, stats.gamma(shape).cdf).pvalue > 0.001
    assert stats.spearmanr(old, new).statistic < -0.5


@pytest.mark.parametrize("factor", [1e-3, 0.2, 5, 1e3])
def test_it_finds_that_law_from_far_away(factor):
    rng, values = np.random.default_rng(0), np.full(1000, factor * 5e4)
    for _ in range(150):
        relax_each(values, 5e4, -0.9, rng)
    assert stats.kstest(values, stats.gamma(5e4).cdf).pvalue > 0.001


def test_windows_give_a_dense_graph_the_posterior_of_whole_columns():
    rng, n_nodes, n_rows = np.random.default_rng(0), 3 * WIDTH, 400
    rows = rng.normal(size=(n_rows, 2)) @ rng.normal(size=(2, n_nodes)) / 2
    rows += rng.normal(size=rows.shape)
    prior = SpikeSlabPrior(0.08, 0.4, Constraints.none(n_nodes), rows.var(axis=0), 5.0)
    sampler = prior.sampler(Scatter(rows.T @ rows, n_rows), rng, 0)
    sampler.warm_up()
    tour = sampler._tour._replace(order=np.arange(n_nodes))
    assert tour.is_crowded.mean() > 0.9

    def batches(is_crowded, n_sweeps):
        sampler._tour = tour._replace(is_crowded=is_crowded)
        traces = [sampler.sample(1, n_sweeps * n_nodes) for _ in range(24)]
        return np.array([trace.batches.means[0] for trace in traces])[None]

    found, expected = batches(tour.is_crowded, 20), batches(np.zeros(n_nodes, bool), 5)
    z = (found - expected).mean(axis=(0, 1)) / np.hypot(*map(errors_of_means, (found, expected)))
    assert 0.8 < z.std() < 1.15
    totals = [each.sum(axis=2).ravel() for each in (found, expected)]
    assert stats.ttest_ind(*totals, equal_var=False).pvalue > 0.001


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(2, 200), st.floats(0, 1), st.integers(0, 100))
def test_no_column_and_no_pair_is_left_out_of_a_tour(n_nodes, share_moving, seed):
    rng, n_pairs = np.random.default_rng(seed), n_nodes * (n_nodes - 1) // 2
    needs = squareform(rng.lognormal(0, 3, n_pairs) * (rng.random(n_pairs) < share_moving))
    tour = plan_tour(1 + rng.lognormal(0, 2, n_nodes), rng.integers(n_nodes, size=n_nodes), needs)
    assert set(tour.order) == set(range(n_nodes))
    assert (np.abs(tour.carries) < 1).all()
    assert len(tour.chances) == n_nodes * tour.is_crowded.any()
    assert (tour.chances > 0.1 / n_nodes).all() and (tour.chances.sum(axis=1) < WIDTH).all()


def test_a_slow_edge_gets_more_visits_and_a_place_in_every_window():
    needs = np.ones((200, 200))
    needs[3, 7] = needs[7, 3] = 25
    tour = plan_tour(np.ones(200), np.full(200, 60), needs)
    assert np.flatnonzero(np.bincount(tour.order) > 1).tolist() == [3, 7]
    assert tour.chances[3, 7] == 1 and tour.chances[3, 8] < 0.25


def sampler_with_near_sums(n_nodes, seed):
    """Near sums call for moves of cliques, and the rest leaves most of the precision empty."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(60, n_nodes))
    rows[:, -4:] = rows[:, :4] + rows[:, 4:8] + 0.2 * rows[:, -4:]
    prior = SpikeSlabPrior(0.5, 0.05, Constraints.none(n_nodes), rows.var(axis=0))
    return prior.sampler(Scatter(rows.T @ rows, len(rows)), rng, 0)


@pytest.mark.quick
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(12, 70), st.integers(0, 100))
def test_a_draw_lists_every_edge_of_the_precision(n_nodes, seed):
    sampler = sampler_with_near_sums(n_nodes, seed)
    for _ in range(300):
        listed = to_adjacency(sampler.sample(1, 7).edge_lists[0], n_nodes)
        assert np.array_equal(listed, sampler.graph)


@pytest.mark.quick
def test_a_copy_goes_on_like_its_original_and_keeps_its_rows_aligned():
    sampler = sampler_with_near_sums(70, 0)
    sampler.advance(3 * 70 + 1)
    twins = [copy.deepcopy(sampler) for _ in range(8)]
    assert not any(each._state.covariance.base.ctypes.data % 64 for each in twins)
    for each in (sampler, twins[0]):
        each.advance(100)
    np.testing.assert_array_equal(twins[0].precision(), sampler.precision())
