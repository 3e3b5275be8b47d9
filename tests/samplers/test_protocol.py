"""What every kind of graph must do. A new entry of `KINDS` is tested here by itself."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.chordal.ordering import count_edges, to_adjacency
from pymc_ggm.data.table import prepare
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.chain import Chain, Network
from pymc_ggm.inference.run import Goal, Run
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.rows.kinds import CompleteRows
from pymc_ggm.samplers.kinds import KINDS, choose_prior
from pymc_ggm.samplers.protocol import GraphSampler, PriorOptions, with_estimates
from pymc_ggm.samplers.trace import stacked_batches

TABLE = prepare(ggm.datasets.marks())
SCATTER = Scatter(TABLE.scatter, TABLE.n)
KNOWLEDGE = {"required": [(0, 4)], "forbidden": [(2, 3)]}


@pytest.fixture(params=KINDS)
def prior(request):
    return choose_prior(TABLE, PriorOptions(request.param, tau=0.5, r=0.4, **KNOWLEDGE))


def started(prior, chain=0, scatter=SCATTER):
    sampler = prior.sampler(scatter, np.random.default_rng(chain), chain)
    sampler.warm_up(0.05)
    return sampler


@pytest.mark.parametrize("chain", range(4))
def test_draws_meet_the_constraints_and_cost_effort(prior, chain):
    sampler = started(prior, chain)
    before = sampler.effort
    trace = sampler.sample(50, 200)
    graphs = to_adjacency(trace.edge_lists, 5)
    assert graphs.shape == (50, 5, 5) and graphs[:, 0, 4].all() and not graphs[:, 2, 3].any()
    assert len(np.unique(graphs, axis=0)) > 1 and np.isfinite(trace.stats["lp"]).all()
    assert trace.batches.means.shape[1] == 10
    assert sampler.effort - before == pytest.approx(10_000 * sampler.move_effort, rel=0.7)


def test_the_precision_is_positive_definite_and_zero_off_the_graph(prior):
    sampler, rng = started(prior), np.random.default_rng(0)
    for _ in range(20):
        graph = to_adjacency(sampler.sample(1, 10).edge_lists[0], 5)
        precision = sampler.precision(rng)
        np.testing.assert_array_equal(precision != 0, graph + np.eye(5) > 0)
        np.testing.assert_array_equal(precision, precision.T)
        assert np.linalg.eigvalsh(precision)[0] > 0


def test_a_copy_goes_its_own_way_to_the_same_draws(prior):
    sampler = started(prior)
    twins = [copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler)), sampler]
    first, *others = (twin.sample(30, 10).edge_lists for twin in twins)
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_a_saved_chain_is_restored(prior):
    samplers = [started(prior, chain) for chain in range(2)]
    state = samplers[0].save(samplers)
    fresh = prior.sampler(SCATTER, np.random.default_rng(5), 0)
    fresh.restore(state, 1)
    assert fresh.sample(200, 10).stats["lp"].mean() == pytest.approx(
        samplers[1].sample(200, 10).stats["lp"].mean(), abs=2
    )
    same = type(prior).restored(
        {name: np.asarray(value) for name, value in prior.constants().items()},
        prior.name,
        prior.step,
    )
    np.testing.assert_equal(same.constants(), prior.constants())


def test_rows_drawn_in_turn_with_the_graph_leave_its_prior(prior):
    """Geweke's (2004) test, which covers `condition`, `precision` and `edge_probabilities`."""
    rng = np.random.default_rng(0)
    sampler, graphs = started(prior, scatter=Scatter(3 * np.eye(5), 3)), []
    for _ in range(3000):
        factor = np.linalg.cholesky(sampler.precision(rng))
        rows = np.linalg.solve(factor.T, rng.standard_normal((5, 3)))
        sampler.condition(prior, Scatter(rows @ rows.T, 3))
        graphs.append(to_adjacency(sampler.sample(1, 25).edge_lists[0], 5))
    batches = np.array(graphs)[:, *np.triu_indices(5, 1)].reshape(30, 100, 10).mean(axis=1)
    errors = np.abs(batches.mean(axis=0) - prior.edge_probabilities(rng))
    assert (errors <= 4 * stats.sem(batches)).all()


def test_saem_gets_statistics_that_lead_to_valid_estimates(prior):
    open_prior = prior.at(None, None)
    assert open_prior.estimates == (True, True) and prior.estimates == (False, False)
    taus, rs, least_tau = open_prior.saem_starts(SCATTER, 3)
    sampler = started(with_estimates(open_prior, taus[0], rs[0]))
    expected = count_edges(copy.deepcopy(sampler).sample(500, 25).edge_lists).mean()
    found = sampler.statistics(500, 25, None)
    tau, r = open_prior.m_step(False)(found)
    assert found.n_edges == pytest.approx(expected, abs=0.3)
    assert tau > least_tau and 0 < r < 1


def test_a_single_draw_reports_the_graph_that_it_ends_at(prior):
    sampler = started(prior)
    for _ in range(20):
        drawn, graph = sampler.advance(10), sampler.graph
        assert drawn.n_edges == graph.sum() / 2 and 0 <= drawn.acceptance_rate <= 1
        assert drawn.temperatures == len(getattr(sampler, "betas", [1.0]))
        np.testing.assert_array_equal(
            sampler.precision(np.random.default_rng(0)) != 0, graph + np.eye(5)
        )


class Plain:
    """A sampler with the members of `GraphSampler`, and no others."""

    def __init__(self, sampler):
        self._sampler = sampler

    def __getattr__(self, name):
        if name.startswith("_") or name not in vars(GraphSampler) | GraphSampler.__annotations__:
            raise AttributeError(name)
        return getattr(self._sampler, name)


def test_a_run_needs_no_tempering():
    prior = choose_prior(TABLE, PriorOptions(tau=0.5, r=0.4))
    chains = [
        Chain([Network(prior, CompleteRows(SCATTER), Plain(prior.sampler(SCATTER, rng, 0)), rng)])
        for rng in np.random.default_rng(0).spawn(2)
    ]
    with open_workers(1, None, progressbar=False) as workers:
        run = Run(chains, Goal(1000, 2), workers)
        run.sample()
    exact = ggm.edge_probabilities(ggm.exact_posterior(ggm.datasets.marks(), tau=0.5, r=0.4))
    found = stacked_batches(run.kept[0]).mean(axis=(0, 1))
    np.testing.assert_allclose(
        found, exact.to_numpy()[np.triu_indices(5, 1)], atol=3 * run.goal.error
    )
