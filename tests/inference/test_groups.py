"""The joint posterior of groups, against enumeration."""

import copy
import pickle
from functools import reduce
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import stated
from hypothesis import given, settings
from hypothesis import strategies as st
from known_results import Exact, by_pair, chordal_graphs, table_and_prior, upper
from scipy.special import softmax
from scipy.stats import betabinom, binom, sem

import pymc_ggm as ggm
from pymc_ggm.chordal.ordering import to_adjacency, to_edge_lists
from pymc_ggm.inference.chain import Chain
from pymc_ggm.inference.mixing import watched
from pymc_ggm.inference.pilot import pilot_similarity, prior_edge_probabilities
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.samplers.related import MOST_SIMILARITY, RelatedGroups, estimate_similarity
from pymc_ggm.samplers.trace import Trace

MARKS = ggm.datasets.marks()
RUN = {"chains": 2, "random_seed": 1, "cores": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")


def tables(n_groups, n_nodes, n_rows=25):
    rng = np.random.default_rng(n_groups)
    mixing = np.eye(n_nodes) + 0.45 * np.eye(n_nodes, k=1)
    return [pd.DataFrame(rng.normal(size=(n_rows, n_nodes)) @ mixing) for _ in range(n_groups)]


def together(frames):
    return pd.concat(dict(enumerate(frames)), names=["part", "row"])


def log_tie(counts, n_groups, r, similarity):
    """Give the weight of pairs that so many groups have, over that in independent groups."""
    size = 1 / similarity - 1
    tied = betabinom.logpmf(counts, n_groups, r * size, (1 - r) * size)
    return (tied - binom.logpmf(counts, n_groups, r)).sum(axis=-1)


def enumerate_jointly(edges, weights, r, similarity):
    """Give every choice of one graph a group, as (choice, group, pair), and its probability."""
    choices = np.array(list(product(range(len(edges)), repeat=len(weights))))
    separate = reduce(np.multiply.outer, weights).ravel()
    tie = softmax(log_tie(edges[choices].sum(axis=1), len(weights), r, similarity))
    return edges[choices], separate * tie / (separate @ tie)


def assert_law(result, frames, graphs, law, tolerance):
    names = frames[0].columns
    found = [upper(ggm.edge_probabilities(result, group=k).to_numpy()) for k in range(len(frames))]
    np.testing.assert_allclose(found, np.tensordot(law, graphs, 1), atol=tolerance)
    edges = ggm.compare_networks(result, groups=[0, 1], measures="degree").edges
    expected = law @ (graphs[:, 0] != graphs[:, 1])
    np.testing.assert_allclose(
        by_pair(edges, "probability_differs", names), expected, atol=tolerance
    )


@pytest.mark.parametrize(
    ("n_groups", "n_nodes", "by_pair"),
    [(2, 4, False), pytest.param(3, 3, True, marks=pytest.mark.slow)],
)
def test_decomposable_groups_have_the_exact_law(n_groups, n_nodes, by_pair):
    frames = tables(n_groups, n_nodes)
    r = np.add.outer(*[np.linspace(0.05, 0.35, n_nodes)] * 2) if by_pair else 0.3
    options = {"tau": 1.0, "r": r, "similarity": 0.7, "moves": 60, "tune": 50, "draws": 1800}
    result = stated.fit(together(frames), group="part", **options, **RUN)
    weights = [Exact.of(frame, r=r).weights for frame in frames]
    edges = upper(chordal_graphs(n_nodes)[0])
    graphs, law = enumerate_jointly(edges, weights, upper(r) if by_pair else r, 0.7)
    assert np.abs(np.tensordot(law, graphs, 1) - np.array(weights) @ edges).max() > 0.12
    assert_law(result, frames, graphs, law, 0.04)


def tied_chain(frames, n_groups):
    own, priors = zip(*(table_and_prior(f, None, {"r": 0.3}) for f in frames), strict=True)
    return Chain.start(own, priors, np.random.default_rng(0), 0, RelatedGroups(0.7, n_groups))


def tied_probabilities(frames):
    weights = [Exact.of(frame, r=0.3).weights for frame in frames]
    graphs, law = enumerate_jointly(upper(chordal_graphs(4)[0]), weights, 0.3, 0.7)
    return np.tensordot(law, graphs, 1)


def assert_probabilities(traces, expected):
    drawn = [upper(to_adjacency(trace.edge_lists, 4)).mean(axis=0) for trace in traces]
    np.testing.assert_allclose(drawn, expected, atol=0.04)
    means = watched([[trace] for trace in traces], 4).mean(axis=(0, 1))
    np.testing.assert_allclose(means, np.ravel(expected), atol=0.04)


def test_hot_replicas_keep_the_law():
    frames = tables(2, 4)
    chain = tied_chain(frames, 2)
    chain.set_betas(np.array([1.0, 0.5, 0.2]))
    chain.sample(3, 300)
    chain.adapt()
    traces = chain.sample(3000, 300)
    assert min(trace.stats["round_trips"].sum() for trace in traces) > 100
    assert_probabilities(traces, tied_probabilities(frames))


def test_focusing_keeps_the_posterior_under_odds_that_change_at_each_step():
    frames = tables(2, 4)
    chain = tied_chain(frames, 2)
    for network in chain.networks:
        network.sampler.focus(np.linspace(0.05, 0.25, 6))
    means = watched([[trace] for trace in chain.sample(9000, 300)], 4)[0]
    errors = sem(means)
    assert errors.max() < 0.012
    assert (np.abs(means.mean(axis=0) - tied_probabilities(frames).ravel()) < 3.5 * errors).all()


@pytest.mark.slow
def test_a_further_network_keeps_its_own_prior_beside_the_groups():
    frames = tables(2, 4)
    alone = Exact.of(frames[0], r=0.3).weights @ upper(chordal_graphs(4)[0])
    traces = tied_chain([*frames, frames[0]], 2).sample(2000, 100)
    assert_probabilities(traces, [*tied_probabilities(frames), alone])


def test_copies_of_networks_share_what_the_networks_share():
    chain = tied_chain(tables(2, 4), 2)
    chain.networks[1].rows = SimpleNamespace(source=SimpleNamespace(means=np.zeros(3)))
    chain.networks[0].rows = chain.networks[1].rows.source
    for twin in (copy.deepcopy(chain), pickle.loads(pickle.dumps(chain))):
        assert twin.networks[1].rows.source is twin.networks[0].rows
        assert twin.networks[0].rows is not chain.networks[0].rows


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(2, 11), st.integers(2, 6), st.integers(0, 999))
def test_the_stopping_rule_watches_each_edge_of_each_network(n_networks, n_nodes, seed):
    rng = np.random.default_rng(seed)
    graphs = np.triu(rng.random((n_networks, 2, 9, n_nodes, n_nodes)) < rng.random(), 1)
    traces = [[Trace(to_edge_lists(chain), {}) for chain in own] for own in graphs]
    expected = upper(graphs.mean(axis=(1, 2))).ravel()
    np.testing.assert_allclose(watched(traces, n_nodes).mean(axis=(0, 1)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "similarity"),
    [
        ({"graphs": "all", "tau": 0.4}, 0.7),
        # Ranks say less about each graph, so it takes a closer tie to move them as far.
        pytest.param(
            {"graphs": "all", "tau": 0.4, "family": "copula"}, 0.8, marks=pytest.mark.slow
        ),
        pytest.param({"tau": 1.0, "family": "student_t"}, 0.7, marks=pytest.mark.slow),
    ],
    ids=["all graphs", "copula", "student_t"],
)
def test_other_models_are_their_separate_posteriors_reweighted(model, similarity):
    frames, edges = tables(2, 3), np.array(list(product((0, 1), repeat=3)))
    options = {"r": 0.3, "moves": 30, "tune": 100, "draws": 2000, **model, **RUN}
    weights = []
    for frame in frames:
        drawn = upper(stated.fit(frame, **options).posterior["graph"].values) @ [4, 2, 1]
        weights.append(np.bincount(drawn.ravel(), minlength=8) / drawn.size)
    graphs, law = enumerate_jointly(edges, weights, 0.3, similarity)
    assert np.abs(np.tensordot(law, graphs, 1) - np.array(weights) @ edges).max() > 0.1
    result = stated.fit(together(frames), group="part", similarity=similarity, **options)
    assert_law(result, frames, graphs, law, 0.05)


def test_prior_probabilities_are_those_of_the_joint_prior():
    known = {"r": 0.75, "forbidden": [(0, 2), (1, 3)]}
    [frame], edges = tables(1, 4), upper(chordal_graphs(4)[0])
    weights = softmax(Exact.of(frame, **known).log_prior)
    graphs, law = enumerate_jointly(edges, [weights] * 2, 0.75, 0.7)
    _, prior = table_and_prior(frame, None, known)
    found = prior_edge_probabilities(prior, RelatedGroups(0.7, 2), np.random.default_rng(0))
    np.testing.assert_allclose(found, law @ graphs[:, 0], atol=0.07)
    assert found.sum() == pytest.approx((law @ graphs[:, 0]).sum(), abs=0.08)


def test_the_similarity_is_its_posterior_mean():
    rng = np.random.default_rng(0)
    probabilities = np.clip(rng.beta(0.3, 0.6, 15) + rng.normal(0, 0.1, (3, 15)), 0, 1)
    _, prior = table_and_prior(tables(1, 6)[0], None, {"r": 0.3})
    states = np.array(list(product((0, 1), repeat=3)))[..., None]
    separate = np.where(states, probabilities, 1 - probabilities).prod(axis=1)
    grid = np.linspace(1e-6, MOST_SIMILARITY, 400)
    ties = [np.exp(log_tie(states.sum(axis=1), 3, 0.3, each)) for each in grid]
    expected = softmax(np.log(ties @ separate).sum(axis=1)) @ grid
    assert estimate_similarity(probabilities, prior) == pytest.approx(expected, abs=0.005)


def test_saem_on_groups_maximises_the_product_of_their_likelihoods():
    frames = [MARKS.iloc[:44], MARKS.iloc[44:]]
    found = ggm.saem(together(frames), group="part", r=0.4, cores=1, random_seed=1)
    taus = np.geomspace(1, 4, 45)
    heights = [
        sum(ggm.exact_posterior(frame, tau=tau, r=0.4).log_evidence for frame in frames)
        for tau in taus
    ]
    assert found.settled and found.tau == pytest.approx(taus[np.argmax(heights)], rel=0.04)
    assert 0 < found.similarity < MOST_SIMILARITY
    with pytest.raises(ValueError, match="needs group="):
        ggm.saem(MARKS, similarity=0.3)


def test_the_pilot_of_few_nodes_counts_what_their_rows_cost():
    rows = (rng := np.random.default_rng(0)).normal(size=(2000, 2))
    rows[::3, 0] = np.nan
    table, prior = table_and_prior(rows, {}, {})
    with open_workers(1, None, progressbar=False) as workers:
        _, effort = pilot_similarity([table] * 2, [prior] * 2, None, rng, workers)
    # Four chains have 0.05 each, and cannot do without their warm-up and their draws.
    assert effort < 1
