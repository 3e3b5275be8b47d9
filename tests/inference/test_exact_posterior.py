import itertools

import networkx as nx
import numpy as np
import pytest
from known_results import log_weight
from reference import MAXIMUM_LIKELIHOOD, POSTERIORS, TOTAL_COUNTS
from scipy.special import logsumexp

import pymc_ggm as ggm
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.gaussian.score import SufficientStatistics, log_marginal_likelihood


@pytest.mark.quick
@pytest.mark.parametrize("case", POSTERIORS.values(), ids=POSTERIORS)
def test_posterior_matches_the_reference(case):
    exact = ggm.exact_posterior(getattr(ggm.datasets, case["dataset"])(), **case["arguments"])
    pairs = np.array([f"{a}-{b}" for a, b in itertools.combinations(exact.names, 2)])
    for rank, (edges, probability, score) in enumerate(case["top"]):
        assert list(pairs[exact.edges[rank]]) == edges
        assert exact.n_edges[rank] == len(edges)
        assert exact.probability[rank] == pytest.approx(probability, abs=1e-6)
        assert exact.log_marginal_likelihood[rank] == pytest.approx(score, abs=1e-6)
    assert (exact.probability > 0.001).sum() == case["graphs_above_0_001"]
    upper = exact.edge_probabilities.to_numpy()[np.triu_indices(len(exact.names), 1)]
    np.testing.assert_allclose(upper, case["edge_probabilities"], atol=1e-5)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("name", ["marks", "fowl_bones"])
def test_maximum_likelihood_matches_the_reference(name, normalize):
    data = getattr(ggm.datasets, name)()
    tau, r = MAXIMUM_LIKELIHOOD[name]["normalized_prior" if normalize else "paper_prior"]
    both = ggm.exact_posterior(data, normalize=normalize)
    assert (both.tau, both.r) == pytest.approx((tau, r), abs=1e-4)
    assert ggm.exact_posterior(data, r=r, normalize=normalize).tau == pytest.approx(tau, abs=1e-4)
    assert ggm.exact_posterior(data, tau=tau, normalize=normalize).r == pytest.approx(r, abs=1e-4)


@pytest.mark.parametrize("normalize", [False, True])
def test_frets_estimate_is_reported_at_the_boundary(normalize):
    with pytest.warns(UserWarning, match="boundary r = 1"):
        exact = ggm.exact_posterior(ggm.datasets.frets(), normalize=normalize)
    assert exact.tau == pytest.approx(MAXIMUM_LIKELIHOOD["frets"]["paper_prior"][0], abs=1e-4)
    assert 1 - 1e-6 < exact.r < 1


def test_estimate_of_tau_follows_the_units():
    marks = ggm.datasets.marks()
    plain = ggm.exact_posterior(marks, standardize=False)
    scaled = ggm.exact_posterior(marks * 1e6, standardize=False)
    assert (scaled.tau, scaled.r) == pytest.approx((plain.tau * 1e12, plain.r), rel=1e-4)


def test_duplicated_column_gives_a_finite_result_and_a_warning():
    data = ggm.datasets.frets().assign(copy=lambda frame: frame["l1"])
    with pytest.warns(ggm.DataWarning), pytest.warns(UserWarning, match="boundary tau = 0"):
        exact = ggm.exact_posterior(data, r=0.5)
    assert exact.edge_probabilities.loc["l1", "copy"] == pytest.approx(1)


@pytest.mark.parametrize("normalize", [False, True])
def test_constraints_and_a_matrix_of_r_match_a_sum_over_networkx_graphs(normalize):
    marks = ggm.datasets.marks()
    r = np.random.default_rng(0).uniform(0.1, 0.9, (5, 5))
    r = (r + r.T) / 2
    knowledge = {"required": [(0, 4)], "forbidden": [("vectors", "algebra")], "max_clique": 3}
    exact = ggm.exact_posterior(marks, tau=2, r=r, delta=3, normalize=normalize, **knowledge)

    evidence = SufficientStatistics(87 * marks.corr().to_numpy(), 88, 3.0, 2.0)
    prior = GraphPrior(Constraints.none(5), r)
    free = [pair for pair in itertools.combinations(range(5), 2) if pair not in [(0, 4), (1, 2)]]
    graphs = []
    for chosen in itertools.product([0, 1], repeat=len(free)):
        graph = nx.empty_graph(5)
        graph.add_edges_from([(0, 4), *itertools.compress(free, chosen)])
        if nx.is_chordal(graph) and max(map(len, nx.find_cliques(graph))) <= 3:
            graphs.append(nx.to_numpy_array(graph, dtype=np.int8))
    weights = np.array([log_weight(prior, graph) for graph in graphs])
    joint = weights + [log_marginal_likelihood(graph, evidence) for graph in graphs]

    assert len(exact.probability) == len(graphs)
    assert exact.log_evidence == pytest.approx(logsumexp(joint) - normalize * logsumexp(weights))
    expected = np.tensordot(np.exp(joint - logsumexp(joint)), graphs, 1)
    np.testing.assert_allclose(exact.edge_probabilities, expected, atol=1e-10)
    np.testing.assert_array_equal(exact.adjacency(0), graphs[joint.argmax()])


def test_seven_variables_work_and_eight_are_refused():
    data = np.random.default_rng(0).normal(size=(40, 8))
    exact = ggm.exact_posterior(data[:, :7], tau=1, r=0.5)
    assert len(exact.probability) == TOTAL_COUNTS[7]
    assert exact.probability.sum() == pytest.approx(1)
    for large in (data, data.tolist(), ggm.Covariance(np.eye(8), 40)):
        with pytest.raises(ValueError, match=r"8 variables.*at most 7"):
            ggm.exact_posterior(large)


def test_missing_cells_are_dropped_only_on_request():
    marks = ggm.datasets.marks().astype(float)
    marks.iloc[0, 0] = np.nan
    with pytest.raises(ValueError, match="1 missing cell"):
        ggm.exact_posterior(marks)
    with pytest.raises(ValueError, match="cannot treat missing cells"):
        ggm.exact_posterior(marks, missing="impute")
    with pytest.warns(ggm.DataWarning, match="dropped"):
        dropped = ggm.exact_posterior(marks, tau=1, r=0.5, missing="drop")
    assert dropped.log_evidence == ggm.exact_posterior(marks[1:], tau=1, r=0.5).log_evidence


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tau": -1}, "tau must be positive"),
        ({"r": 1}, "r must lie strictly"),
        ({"delta": 0}, "delta must be positive"),
        ({"max_clique": 0}, "max_clique"),
        ({"prior": "flat"}, "prior must be one of"),
        ({"prior": "jones", "tau": 2}, "no choice of tau"),
        ({"prior": "carvalho_scott", "r": 0.5}, "no choice of r"),
        ({"prior": "carvalho_scott", "delta": 3}, "no choice of delta"),
        ({"required": [("l1", "b1")], "forbidden": [(1, 0)]}, r"\(l1, b1\) is both"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ggm.exact_posterior(ggm.datasets.frets(), **arguments)


def test_named_priors_refuse_data_on_which_they_are_undefined():
    with pytest.raises(ValueError, match="1 for 2 variables"):
        ggm.exact_posterior(ggm.datasets.frets().iloc[:, :2], prior="jones")
    with pytest.raises(ValueError, match="give rank 3"):
        ggm.exact_posterior(np.random.default_rng(0).normal(size=(4, 6)), prior="carvalho_scott")
