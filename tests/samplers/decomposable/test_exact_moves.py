"""Every move, and the whole sampler, against the exact posterior over all graphs."""

import copy

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_results import log_weight
from scipy import stats
from scipy.special import softmax

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.counts import log_counts
from pymc_ggm.chordal.enumeration import adjacency_from_edges, enumerate_graphs
from pymc_ggm.gaussian.score import SufficientStatistics, log_marginal_likelihood
from pymc_ggm.samplers.decomposable.engine import METHODS
from pymc_ggm.samplers.decomposable.moves.table import MOVES, shares_of
from pymc_ggm.samplers.decomposable.prior import edge_prior, prior_draws
from pymc_ggm.samplers.decomposable.sampler import DecomposableSampler


def mask(n_nodes, pairs):
    found = np.zeros((n_nodes, n_nodes), bool)
    for i, j in pairs:
        found[i, j] = found[j, i] = True
    return found


def ring(n_nodes):
    return [(i, (i + 1) % n_nodes) for i in range(n_nodes)]


def weak_evidence(n_nodes, seed=0, n=8, phi=1.0):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, n_nodes)) + 0.7 * rng.normal(size=(n, 1))
    return SufficientStatistics(rows.T @ rows, n, 2.0, phi)


def is_star_free_tree(graph):
    return nx.is_tree(nx.from_numpy_array(graph)) and graph.sum(axis=0).max() < len(graph) - 1


def log_density(graph, prior, evidence):
    return log_weight(prior, graph) + sum(log_marginal_likelihood(graph, e) for e in evidence)


def codes(graphs):
    upper = graphs[:, *np.triu_indices(graphs.shape[-1], 1)].astype(int)
    return upper @ 2 ** np.arange(upper.shape[1])


def assert_counts_fit(seen, expected):
    cells = np.where(expected < 10, 0, np.arange(1, len(seen) + 1))
    seen, expected = np.bincount(cells, seen), np.bincount(cells, expected)
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


class Enumerated:
    def __init__(self, prior, evidence, extra=lambda graph: 0.0):
        edges = enumerate_graphs(prior.constraints).edges
        self.graphs = adjacency_from_edges(edges, prior.n_nodes)
        self.probability = softmax(
            [log_density(g, prior, evidence) + extra(g) for g in self.graphs]
        )
        self.edge_probability = np.tensordot(self.probability, self.graphs, 1)

    def check(self, graphs):
        """Test nearly independent draws by chi-squared, with the rare graphs pooled."""
        seen = np.bincount(codes(graphs), minlength=2**15)[codes(self.graphs)]
        assert seen.sum() == len(graphs), "a graph outside the support was drawn"
        expected = self.probability * len(graphs)
        assert_counts_fit(seen, expected)
        # Thousands of cells hide a slight bias, which graphs of one shape show together.
        degrees = np.sort(self.graphs.sum(axis=1))
        shapes = np.unique(degrees, axis=0, return_inverse=True)[1].ravel()
        if shapes.any():
            assert_counts_fit(np.bincount(shapes, seen), np.bincount(shapes, expected))


def chain(prior, evidence, **options):
    return DecomposableSampler(prior, evidence, rng=np.random.default_rng(1), **options)


def run(sampler, n_draws, moves, average=False):
    return sampler.run(sampler.ladder, n_draws, moves, average)


@pytest.fixture(scope="module")
def six():
    prior, evidence = GraphPrior(Constraints.none(6), 0.55), [weak_evidence(6)]
    return prior, evidence, Enumerated(prior, evidence)


@pytest.mark.parametrize("move", MOVES)
def test_each_default_move_keeps_the_posterior(six, move):
    prior, evidence, exact = six
    sampler = chain(prior, evidence)
    run(sampler, 1, 10_000)
    sampler.adapt()
    sampler.jumps = np.array(
        [[(i, j, 0.2 + 0.1 * i, 0.9) for i, j in [(0, 1), (0, 2), (1, 2), (2, 3)]] + [(0,) * 4]],
    )
    # Only flips change the number of edges, so a few go with each move.
    sampler.shares = 0.85 * shares_of(move) + 0.15 * shares_of("flip")
    draws = unpack(run(sampler, 10_000, 1500).graphs)
    exact.check(draws)
    sampler.shares, rates = shares_of(move), []
    for graph in draws[:50]:
        sampler.graph = graph
        rates.append(run(sampler, 1, 100).stats["acceptance_rate"][0])
    assert np.mean(rates) > 0.005


def test_rerouting_weighs_its_pairs_and_its_screening():
    # Rerouting alone reaches every tree on five vertices but the stars, which have no long path.
    prior, evidence = GraphPrior(Constraints.none(5), 0.2), [weak_evidence(5)]
    sampler = chain(prior, evidence, start=mask(5, ring(5)[:4]))
    pairs = sampler.pairs
    pairs.accepted[[*MOVES].index("reroute")] = np.arange(10) ** 4
    pairs.learn(sampler.graph)
    exact = Enumerated(prior, evidence, lambda g: 0 if is_star_free_tree(g) else -np.inf)
    sampler.shares = shares_of("reroute")
    exact.check(unpack(run(sampler, 6000, 1500).graphs))


@pytest.mark.quick
@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_matches_the_posterior_over_all_61_graphs(method, with_data):
    prior, evidence = GraphPrior(Constraints.none(4), 0.6), [weak_evidence(4)] * with_data
    exact = Enumerated(prior, evidence)
    assert len(exact.graphs) == 61
    exact.check(unpack(run(chain(prior, evidence, method=method), 10_000, 120).graphs))


PRIORS = {
    "beta-binomial": GraphPrior(Constraints.none(5), None),
    "r by pair": GraphPrior(Constraints.none(5), 0.2 + 0.6 * mask(5, ring(5))),
    "knowledge": GraphPrior(Constraints(mask(5, [(0, 1)]), mask(5, [(2, 3)]), 3), 0.5),
    "required cycle": GraphPrior(Constraints(mask(5, ring(5)), mask(5, []), 5), 0.4),
    "cycle, small cliques": GraphPrior(Constraints(mask(5, ring(5)), mask(5, []), 3), 0.4),
}


@pytest.mark.parametrize("tempering", [None, True])
@pytest.mark.parametrize("name", PRIORS)
def test_priors_and_two_data_sets(name, tempering):
    prior = PRIORS[name]
    evidence = [weak_evidence(5), weak_evidence(5, seed=1, n=5, phi=np.eye(5) + 0.3)]
    sampler = chain(prior, evidence, tempering=tempering)
    for _ in range(40):
        sampler.advance(tune=True)
    Enumerated(prior, evidence).check(
        unpack(run(sampler, 3000, 1500 * min(len(sampler.betas), 2)).graphs)
    )


def test_tempering_bridges_graphs_that_no_move_joins():
    # A six-cycle whose chords may form one of two triangles, and nothing in between.
    forbidden = mask(6, [(0, 3), (1, 4), (2, 5)])
    prior = GraphPrior(Constraints(mask(6, ring(6)), forbidden, 3), 0.5)
    evidence = [weak_evidence(6, n=4)]
    exact = Enumerated(prior, evidence)
    assert len(exact.graphs) == 2
    sampler = chain(prior, evidence)
    for _ in range(70):
        sampler.advance(tune=True)
    shares = unpack(run(sampler, 2000, 10_000).graphs)[:, 0, 2].reshape(20, -1).mean(axis=1)
    assert stats.sem(shares) < 0.04
    assert abs(shares.mean() - exact.edge_probability[0, 2]) < 4 * stats.sem(shares)
    with pytest.raises(ValueError, match="tempering"):
        chain(prior, evidence, method="add_delete")


@pytest.fixture(scope="module")
def six_cycle():
    # Plenty of data from a six-cycle: each way to give it chords is a mode of its own.
    n = 10**7
    precision = np.eye(6) - 0.45 * mask(6, ring(6))
    evidence = [SufficientStatistics(n * np.linalg.inv(precision), n, 1.0, 1.0)]
    prior = GraphPrior(Constraints.none(6), 0.05)
    return prior, evidence, Enumerated(prior, evidence)


def test_a_warm_replica_samples_a_power_of_the_posterior():
    prior, evidence = GraphPrior(Constraints.none(5), 0.5), [weak_evidence(5, n=20)]
    engine = chain(prior, evidence)
    exact = Enumerated(prior, evidence, lambda g: -0.25 * log_density(g, prior, evidence))
    exact.check(unpack(engine.run(engine.new_ladder(pack(mask(5, [])), [0.75]), 5000, 1500).graphs))


def test_a_multimodal_posterior(six_cycle):
    prior, evidence, exact = six_cycle
    assert (exact.probability > 0.05).sum() == 14
    single_edges = run(chain(prior, evidence, method="add_delete"), 100, 100)
    assert len(set(codes(unpack(single_edges.graphs))[50:])) < 4
    for tempering in (None, True):
        sampler = chain(prior, evidence, tempering=tempering)
        for _ in range(40):
            sampler.advance(tune=True)
        exact.check(unpack(run(sampler, 1500, 6000).graphs))


def test_hot_replicas_with_a_stale_target_leave_the_cold_posterior_exact():
    prior, evidence = GraphPrior(Constraints.none(4), 0.3), [weak_evidence(4, seed=2)]
    sampler = chain(GraphPrior(Constraints.none(4), 0.8), [weak_evidence(4)], tempering=True)
    sampler.retarget(prior, evidence)
    # Two moves a rung between trades, so that the trades decide the exact.
    draws = run(sampler, 1_000_000, 8)
    assert draws.stats["round_trips"].sum() > 1000
    Enumerated(prior, evidence).check(unpack(draws.graphs[::100]))


@pytest.mark.parametrize(
    ("method", "tempering"), [("auto", False), ("auto", True), ("alternate", False)]
)
def test_a_remaining_log_density_is_honoured(method, tempering):
    def degrees(graph):
        return -0.15 * float((graph.sum(axis=0) ** 2).sum()) + 1.5 * graph[0, 1]

    prior, evidence = GraphPrior(Constraints.none(4), 0.6), [weak_evidence(4)]
    sampler = chain(prior, evidence, method=method, tempering=tempering, moves=1000)
    draws = []
    for step in range(700):
        sampler.advance(correction=degrees, tune=step < 50)
        draws.append(sampler.graph)
    Enumerated(prior, evidence, degrees).check(np.array(draws[50:]))


def test_prior_draws_and_edge_probabilities():
    prior, rng = PRIORS["knowledge"], np.random.default_rng(0)
    exact = Enumerated(prior, [])
    exact.check(prior_draws(prior, 4000, rng))
    np.testing.assert_allclose(
        edge_prior(prior, rng), exact.edge_probability[np.triu_indices(5, 1)]
    )
    # Nodes that may have no edge change nothing, but put the graphs past enumeration.
    required, forbidden = mask(8, [(0, 1)]), mask(8, [(2, 3)])
    forbidden[5:] = forbidden[:, 5:] = True
    np.fill_diagonal(forbidden, False)
    sampled = edge_prior(GraphPrior(Constraints(required, forbidden, 3), 0.5), rng)
    error = adjacency_from_edges(sampled, 8)[:5, :5] - exact.edge_probability
    assert np.abs(error).max() < 4 * 0.5 / np.sqrt(2000)


def test_draws_from_a_dense_prior_have_left_their_sparse_start():
    prior, n_edges = GraphPrior(Constraints.none(50), 0.5), np.arange(1226)
    exact = softmax(log_counts(prior.constraints))
    mean = exact @ n_edges
    found = [prior_draws(prior, 1, np.random.default_rng(seed)).sum() / 2 for seed in range(4)]
    assert abs(np.mean(found) - mean) < 3 * np.sqrt(exact @ (n_edges - mean) ** 2 / 4)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(
    n_nodes=st.sampled_from([2, 3, 17, 64, 65, 128, 129]),
    method=st.sampled_from(METHODS),
    seed=st.integers(0, 1000),
)
def test_running_scores_equal_the_sum_over_cliques(n_nodes, method, seed):
    prior = GraphPrior(Constraints.none(n_nodes), 0.3)
    evidence = [
        weak_evidence(n_nodes, seed),
        weak_evidence(n_nodes, n=3, phi=np.eye(n_nodes) + 0.2),
    ]
    rng = np.random.default_rng(seed)
    sampler = DecomposableSampler(prior, evidence, rng=rng, method=method, tempering=True)
    draws = run(sampler, 3, 20_000 if method == "auto" else 200)
    expected = [log_density(graph, prior, evidence) for graph in unpack(draws.graphs)]
    np.testing.assert_allclose(draws.stats["lp"], expected, rtol=1e-9)


def test_averages_over_all_rounds_match_the_posterior(six):
    prior, evidence, exact = six
    sampler = chain(prior, evidence, tempering=True)
    means = np.array([run(sampler, 3, 20_000, average=True).means for _ in range(40)])
    error = means.mean(axis=0) - exact.edge_probability[np.triu_indices(6, 1)]
    assert stats.sem(means).max() < 0.01 and (np.abs(error) < 4 * stats.sem(means)).all()


def test_hot_replicas_keep_their_target_once_tuning_has_ended():
    prior = GraphPrior(Constraints.none(4), 0.3)
    sampler = chain(prior, [weak_evidence(4)], tempering=True)
    seen = [weak_evidence(4, seed) for seed in (1, 2)]
    for evidence in seen:
        sampler.retarget(prior, [evidence])
    sampler.adapt()
    frozen = sampler.frozen
    mean = np.mean([evidence.posterior_location for evidence in seen], axis=0)
    np.testing.assert_allclose(frozen.terms.locations[0], mean)
    for seed in range(300):
        sampler.retarget(prior, [weak_evidence(4, seed)])
        sampler.advance()
    assert sampler.frozen is frozen


def test_a_copy_goes_on_with_the_same_draws(six):
    sampler = chain(*six[:2], tempering=True)
    sampler.advance(tune=True)
    twin = copy.deepcopy(sampler)
    assert run(sampler, 20, 500).graphs.tobytes() == run(twin, 20, 500).graphs.tobytes()


def test_the_start_must_be_chordal():
    with pytest.raises(ValueError, match="chordal"):
        chain(GraphPrior(Constraints.none(4), 0.5), [], start=mask(4, ring(4)))


def test_starts_are_dispersed():
    prior = GraphPrior(Constraints.none(10), 0.5)
    starts = [
        DecomposableSampler(prior, [], rng=np.random.default_rng(seed)).graph for seed in range(8)
    ]
    assert len({pack(start).tobytes() for start in starts}) == 8


def test_the_marginal_likelihood_is_a_product_of_student_densities():
    rows = np.random.default_rng(0).normal(size=(6, 3))
    delta, phi = 2.5, np.eye(3) + 0.4

    def sequential(columns):
        total, location = 0.0, phi[np.ix_(columns, columns)]
        for seen, row in enumerate(rows[:, columns]):
            total += stats.multivariate_t(shape=location / (delta + seen), df=delta + seen).logpdf(
                row
            )
            location = location + np.outer(row, row)
        return total

    path = mask(3, [(0, 1), (1, 2)])
    found = log_marginal_likelihood(path, SufficientStatistics(rows.T @ rows, 6, delta, phi))
    assert found == pytest.approx(sequential([0, 1]) + sequential([1, 2]) - sequential([1]))


@pytest.mark.parametrize("method", ["add_delete", "data_driven"])
def test_the_papers_moves_cost_more_effort_on_a_denser_graph(method):
    def effort(graph):
        sampler = chain(GraphPrior(Constraints.none(30), 0.5), [weak_evidence(30)], method=method)
        sampler.graph = nx.to_numpy_array(graph, dtype=np.int8)
        before = sampler.effort
        run(sampler, 1, 20)
        return sampler.effort - before

    hubs = nx.full_join(nx.complete_graph(5), nx.empty_graph(range(5, 30)))
    assert effort(hubs) > 2.5 * effort(nx.empty_graph(30))
