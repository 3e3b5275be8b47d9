"""Every move, and the whole sampler, against the law over all graphs."""

import copy

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.counts import log_counts
from pymc_ggm.chordal.enumeration import adjacency_from_edges, enumerate_graphs
from pymc_ggm.chordal.ordering import to_edge_lists
from pymc_ggm.gaussian.hiw import mean_precision
from pymc_ggm.gaussian.score import Evidence, log_marginal_likelihood
from pymc_ggm.samplers.decomposable.engine import METHODS
from pymc_ggm.samplers.decomposable.moves.table import MOVES, PAIR_ROW, shares_of
from pymc_ggm.samplers.decomposable.prior import prior_draws, prior_edge_probabilities
from pymc_ggm.samplers.decomposable.splice_search import find_splices
from pymc_ggm.samplers.decomposable.suggestion import JUMP_PAIR, MOST_SPLICED, SplicePool
from pymc_ggm.samplers.decomposable.target import mean_trace
from pymc_ggm.samplers.decomposable.tempered_chain import TemperedChain


def mask(n_nodes, pairs):
    found = np.zeros((n_nodes, n_nodes), bool)
    for i, j in pairs:
        found[i, j] = found[j, i] = True
    return found


def ring(n_nodes):
    return [(i, (i + 1) % n_nodes) for i in range(n_nodes)]


def random_splices(n_nodes, count, seed=0):
    rng, (i, j) = np.random.default_rng(seed), np.triu_indices(n_nodes, 1)
    rows = np.zeros((count, MOST_SPLICED + 1), np.int32)
    for row, size in zip(rows, rng.integers(2, 5, count), strict=True):
        row[:size] = rng.choice(i << 16 | j, size, replace=False) * rng.choice([-1, 1], size)
    return rows


def weak_evidence(n_nodes, seed=0, n=8, phi=1.0):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, n_nodes)) + 0.7 * rng.normal(size=(n, 1))
    return Evidence(rows.T @ rows, n, 2.0, phi)


def is_star_free_tree(graph):
    return nx.is_tree(nx.from_numpy_array(graph)) and graph.sum(axis=0).max() < len(graph) - 1


def log_density(graph, prior, evidence):
    return prior.log_weight(graph) + sum(log_marginal_likelihood(graph, e) for e in evidence)


def codes(graphs):
    upper = graphs[:, *np.triu_indices(graphs.shape[-1], 1)].astype(int)
    return upper @ 2 ** np.arange(upper.shape[1])


def assert_counts_fit(seen, expected):
    cells = np.where(expected < 10, 0, np.arange(1, len(seen) + 1))
    seen, expected = np.bincount(cells, seen), np.bincount(cells, expected)
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


class Law:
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
    return TemperedChain(prior, evidence, rng=np.random.default_rng(1), **options)


@pytest.fixture(scope="module")
def six():
    prior, evidence = GraphPrior(Constraints.none(6), 0.55), [weak_evidence(6)]
    return prior, evidence, Law(prior, evidence)


@pytest.mark.parametrize("move", MOVES)
def test_each_default_move_keeps_the_posterior(six, move):
    prior, evidence, law = six
    sampler = chain(prior, evidence)
    sampler.run(1, 10_000)
    sampler.adapt()
    sampler.engine.jumps = np.array(
        [[(i, j, 0.2 + 0.1 * i, 0.9) for i, j in [(0, 1), (0, 2), (1, 2), (2, 3)]] + [(0,) * 4]],
        JUMP_PAIR,
    )
    sampler.engine.pool = SplicePool(random_splices(6, 40))
    # Only flips change the number of edges, so a few go with each move.
    sampler.engine.shares = 0.85 * shares_of(move) + 0.15 * shares_of("flip")
    draws = unpack(sampler.run(10_000, 1500).graphs)
    law.check(draws)
    sampler.engine.shares, rates = shares_of(move), []
    for graph in draws[:50]:
        sampler.graph = graph
        rates.append(sampler.run(1, 100).stats["acceptance_rate"][0])
    assert np.mean(rates) > 0.005


def test_rerouting_weighs_its_pairs_and_its_screening():
    # Rerouting alone reaches every tree on five vertices but the stars, which have no long path.
    prior, evidence = GraphPrior(Constraints.none(5), 0.2), [weak_evidence(5)]
    sampler = chain(prior, evidence, start=mask(5, ring(5)[:4]))
    pairs = sampler.engine.pairs
    pairs.accepted[PAIR_ROW[[*MOVES].index("reroute")]] = np.arange(10) ** 4
    pairs.learn(np.zeros(len(pairs.accepted)), sampler.graph)
    law = Law(prior, evidence, lambda g: 0 if is_star_free_tree(g) else -np.inf)
    sampler.engine.shares = shares_of("reroute")
    law.check(unpack(sampler.run(6000, 1500).graphs))


def test_the_diagonal_move_weighs_its_choice_of_edge():
    # A four-cycle whose diagonals are picked at unequal rates.
    required = mask(7, [*ring(4), (0, 4), (0, 5), (0, 6)])
    sampler = chain(GraphPrior(Constraints.none(7), 0.5), [], start=required | mask(7, [(0, 2)]))
    sampler.engine.pairs.accepted[:, 1] = 100
    sampler.engine.pairs.focus(np.arange(21.0))
    sampler.engine.shares = shares_of("diagonal")
    share = unpack(sampler.run(20_000, 400).graphs)[:, 0, 2].mean()
    assert abs(share - 0.5) < 4 * 0.5 / np.sqrt(20_000)


@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_matches_the_law_over_all_61_graphs(method, with_data):
    prior, evidence = GraphPrior(Constraints.none(4), 0.6), [weak_evidence(4)] * with_data
    law = Law(prior, evidence)
    assert len(law.graphs) == 61
    law.check(unpack(chain(prior, evidence, method=method).run(10_000, 120).graphs))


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
    Law(prior, evidence).check(unpack(sampler.run(3000, 1500 * min(sampler.n_rungs, 2)).graphs))


def test_tempering_bridges_graphs_that_no_move_joins():
    # A six-cycle whose chords may form one of two triangles, and nothing in between.
    forbidden = mask(6, [(0, 3), (1, 4), (2, 5)])
    prior = GraphPrior(Constraints(mask(6, ring(6)), forbidden, 3), 0.5)
    evidence = [weak_evidence(6, n=4)]
    law = Law(prior, evidence)
    assert len(law.graphs) == 2
    sampler = chain(prior, evidence)
    for _ in range(70):
        sampler.advance(tune=True)
    shares = unpack(sampler.run(2000, 10_000).graphs)[:, 0, 2].reshape(20, -1).mean(axis=1)
    assert stats.sem(shares) < 0.04
    assert abs(shares.mean() - law.edge_probability[0, 2]) < 4 * stats.sem(shares)
    with pytest.raises(ValueError, match="tempering"):
        chain(prior, evidence, method="add_delete")


@pytest.fixture(scope="module")
def six_cycle():
    # Plenty of data from a six-cycle: each way to give it chords is a mode of its own.
    n = 10**7
    precision = np.eye(6) - 0.45 * mask(6, ring(6))
    evidence = [Evidence(n * np.linalg.inv(precision), n, 1.0, 1.0)]
    prior = GraphPrior(Constraints.none(6), 0.05)
    return prior, evidence, Law(prior, evidence)


def test_splices_from_stuck_chains_join_the_modes_that_flips_cannot(six_cycle):
    prior, evidence, law = six_cycle
    modes = law.graphs[law.probability > 0.05]
    sampler = chain(prior, evidence, start=modes[0])
    engine, errors = sampler.engine, np.full(15, 0.25)
    engine.shares = shares_of("flip", "splice")
    assert len(set(codes(unpack(sampler.run(100, 100).graphs)))) < 4
    # The draws give the modes the wrong weights, which the splices must not inherit.
    draws = to_edge_lists(modes.repeat(np.arange(1, 15), axis=0))
    engine.add_splices([find_splices(engine, draws, errors, 1.0) for _ in range(4)], pack(modes[0]))
    law.check(unpack(sampler.run(1500, 6000).graphs))


@pytest.mark.parametrize("name", PRIORS)
def test_splices_keep_the_law_of_a_tempered_chain_under_each_prior(name):
    prior, evidence = PRIORS[name], [weak_evidence(5)]
    sampler = chain(prior, evidence, tempering=True)
    engine = sampler.engine
    engine.price = 0.7
    sampler.set_betas(np.array([1.0, 0.75, 0.5, 0.3]))
    draws = sampler.run(200, 1000).edge_lists()
    engine.add_splices([find_splices(engine, draws, np.ones(10), 1.0)], sampler.ladder.graphs[0])
    engine.pool.pace = 1.0
    Law(prior, evidence).check(unpack(sampler.run(3000, 3000).graphs))
    assert engine.pool.splices.record["successes"].sum() > 1000


def test_a_warm_replica_splices_by_its_own_law():
    prior, evidence = GraphPrior(Constraints.none(5), 0.5), [weak_evidence(5, n=20)]
    engine = chain(prior, evidence).engine
    engine.pool, engine.price = SplicePool(random_splices(5, 60)), 2.0
    engine.pool.pace, engine.shares = 1.0, 0.95 * shares_of("splice") + 0.05 * shares_of("flip")
    law = Law(prior, evidence, lambda g: -0.25 * (log_density(g, prior, evidence) + g.sum()))
    ladder = engine.ladder(pack(mask(5, [])[None]), [0.75])
    law.check(unpack(engine.walk(ladder, 1500, 5000).graphs))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(8, 14), st.integers(0, 1000))
def test_a_splice_scores_all_that_it_changes_and_keeps_the_graph_chordal(n_nodes, seed):
    prior, evidence = GraphPrior(Constraints.none(n_nodes), 0.5), [weak_evidence(n_nodes, seed)]
    sampler = chain(prior, evidence)
    sampler.run(1, 2000)
    sampler.engine.pool = SplicePool(random_splices(n_nodes, 1000, seed))
    sampler.engine.shares = shares_of("splice")
    draws = sampler.run(10, 2000)
    assert len(set(draws.stats["log_posterior"])) > 5
    for graph, score in zip(unpack(draws.graphs), draws.stats["log_posterior"], strict=True):
        assert nx.is_chordal(nx.from_numpy_array(graph))
        assert score == pytest.approx(log_density(graph, prior, evidence))


def test_a_pool_holds_a_splice_once_and_forgets_one_that_always_fails():
    rows = random_splices(10, 3)
    reverse = np.zeros_like(rows[:1])
    reverse[0, : np.count_nonzero(rows[0])] = -rows[0, rows[0] != 0][::-1]
    pool = SplicePool()
    pool.add([rows, reverse])
    assert np.array_equal(pool.splices.rows, rows)
    pool.splices.record[:] = [(10**6, 0, 10**8), (10**6, 1, 10**8), (10, 0, 10**3)]
    pool.add([])
    assert np.array_equal(pool.splices.rows, rows[1:])


def test_a_multimodal_posterior(six_cycle):
    prior, evidence, law = six_cycle
    assert (law.probability > 0.05).sum() == 14
    single_edges = chain(prior, evidence, method="add_delete").run(100, 100)
    assert len(set(codes(unpack(single_edges.graphs))[50:])) < 4
    for tempering in (None, True):
        sampler = chain(prior, evidence, tempering=tempering)
        for _ in range(40):
            sampler.advance(tune=True)
        law.check(unpack(sampler.run(1500, 6000).graphs))


def test_hot_replicas_with_a_stale_target_leave_the_cold_law_exact():
    prior, evidence = GraphPrior(Constraints.none(4), 0.3), [weak_evidence(4, seed=2)]
    sampler = chain(GraphPrior(Constraints.none(4), 0.8), [weak_evidence(4)], tempering=True)
    sampler.retarget(prior, evidence)
    # Two moves a rung between trades, so that the trades decide the law.
    draws = sampler.run(1_000_000, 8)
    assert draws.stats["round_trips"].sum() > 1000
    Law(prior, evidence).check(unpack(draws.graphs[::100]))


@pytest.mark.parametrize(
    ("method", "tempering"), [("auto", False), ("auto", True), ("alternate", False)]
)
def test_a_further_term_is_honoured(method, tempering):
    def degrees(graph):
        return -0.15 * float((graph.sum(axis=0) ** 2).sum()) + 1.5 * graph[0, 1]

    prior, evidence = GraphPrior(Constraints.none(4), 0.6), [weak_evidence(4)]
    sampler = chain(prior, evidence, method=method, tempering=tempering, moves=1000)
    draws = []
    for step in range(700):
        sampler.advance(correction=degrees, tune=step < 50)
        draws.append(sampler.graph)
    Law(prior, evidence, degrees).check(np.array(draws[50:]))


def test_prior_draws_and_edge_probabilities():
    prior, rng = PRIORS["knowledge"], np.random.default_rng(0)
    law = Law(prior, [])
    law.check(prior_draws(prior, 4000, rng))
    error = prior_edge_probabilities(prior, rng) - law.edge_probability
    assert np.abs(error).max() < 4 * 0.5 / np.sqrt(2000)


def test_draws_from_a_dense_prior_have_left_their_sparse_start():
    prior, n_edges = GraphPrior(Constraints.none(50), 0.5), np.arange(1226)
    law = softmax(log_counts(prior.constraints))
    mean = law @ n_edges
    found = [prior_draws(prior, 1, np.random.default_rng(seed)).sum() / 2 for seed in range(4)]
    assert abs(np.mean(found) - mean) < 3 * np.sqrt(law @ (n_edges - mean) ** 2 / 4)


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
    sampler = TemperedChain(prior, evidence, rng=rng, method=method, tempering=True)
    draws = sampler.run(3, 20_000 if method == "auto" else 200)
    expected = [log_density(graph, prior, evidence) for graph in unpack(draws.graphs)]
    np.testing.assert_allclose(draws.stats["log_posterior"], expected, rtol=1e-9)


def test_averages_over_all_rounds_match_the_law(six):
    prior, evidence, law = six
    sampler = chain(prior, evidence, tempering=True)
    means = np.array([sampler.run(3, 20_000, average=True).means for _ in range(40)])
    error = means.mean(axis=0) - law.edge_probability[np.triu_indices(6, 1)]
    assert stats.sem(means).max() < 0.01 and (np.abs(error) < 4 * stats.sem(means)).all()


def test_the_mean_trace_is_that_of_the_mean_precision():
    evidence = weak_evidence(9)
    sampler = chain(GraphPrior(Constraints.none(9), 0.7), [evidence])
    graphs, location = sampler.run(5, 500).graphs, evidence.posterior_location
    expected = np.mean([mean_precision(graph, 9.5, location).trace() for graph in unpack(graphs)])
    assert mean_trace(graphs, 9.5, location, sampler.engine.space) == pytest.approx(expected)


def test_hot_replicas_keep_their_target_once_tuning_has_ended():
    prior = GraphPrior(Constraints.none(4), 0.3)
    sampler = chain(prior, [weak_evidence(4)], tempering=True)
    seen = [weak_evidence(4, seed) for seed in (1, 2)]
    for evidence in seen:
        sampler.retarget(prior, [evidence])
    sampler.adapt()
    frozen = sampler.engine.frozen
    mean = np.mean([evidence.posterior_location for evidence in seen], axis=0)
    np.testing.assert_allclose(frozen.terms.locations[0], mean)
    for seed in range(300):
        sampler.retarget(prior, [weak_evidence(4, seed)])
        sampler.advance()
    assert sampler.engine.frozen is frozen


def test_a_copy_goes_on_with_the_same_draws(six):
    sampler = chain(*six[:2], tempering=True)
    sampler.advance(tune=True)
    twin = copy.deepcopy(sampler)
    assert sampler.run(20).graphs.tobytes() == twin.run(20).graphs.tobytes()


def test_the_start_must_be_chordal():
    with pytest.raises(ValueError, match="chordal"):
        chain(GraphPrior(Constraints.none(4), 0.5), [], start=mask(4, ring(4)))


def test_starts_are_dispersed():
    prior = GraphPrior(Constraints.none(10), 0.5)
    starts = [TemperedChain(prior, [], rng=np.random.default_rng(seed)).graph for seed in range(8)]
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
    found = log_marginal_likelihood(path, Evidence(rows.T @ rows, 6, delta, phi))
    assert found == pytest.approx(sequential([0, 1]) + sequential([1, 2]) - sequential([1]))


@pytest.mark.parametrize("method", ["add_delete", "data_driven"])
def test_the_papers_moves_cost_more_effort_where_more_pairs_must_be_searched(method):
    def effort(graph):
        sampler = chain(GraphPrior(Constraints.none(30), 0.5), [weak_evidence(30)], method=method)
        sampler.graph = nx.to_numpy_array(graph, dtype=np.int8)
        before = sampler.engine.effort
        sampler.run(1, 20)
        return sampler.engine.effort - before

    hubs = nx.full_join(nx.complete_graph(5), nx.empty_graph(range(5, 30)))
    assert effort(hubs) > 2.5 * effort(nx.empty_graph(30))
