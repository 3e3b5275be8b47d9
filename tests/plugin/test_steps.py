import logging

import numpy as np
import pymc as pm
import pytest
from enumerated import (
    as_given,
    assert_edges,
    assert_law,
    chordal_graphs,
    correlated_rows,
    log_likelihoods,
    log_prior,
    n_edges,
    sample,
)
from reference import POSTERIORS

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare
from pymc_ggm.plugin.model_reader import Block

ROWS = correlated_rows(12, 4, seed=1)
GRAPHS = chordal_graphs(4)
CYCLE = np.array([[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]], np.int8)
STEPS = ["AddDeleteStep", "DataDrivenStep", "GraphMetropolis", "AddDeleteStep+DataDrivenStep"]


def steps(names, model, **options):
    return [
        getattr(ggm, name)([model["graph"]], model=model, **options) for name in names.split("+")
    ]


def small_model(**arguments):
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 4, pm.Data("r", 0.4), **arguments)
        as_given("y", graph, pm.Data("tau", 0.8), observed=pm.Data("rows", ROWS))
    return model


@pytest.mark.parametrize("names", STEPS)
def test_each_step_has_the_exact_law_with_data_and_without(names):
    model = small_model()
    step = steps(names, model, moves=40)
    result = sample(model, 2000, tune=20, step=step)
    assert_law(result.posterior["graph"], log_prior(4, 0.4) + log_likelihoods(ROWS, 0.8))
    # The step is not rebuilt, so this also shows that it sees new data.
    pm.set_data({"rows": np.empty((0, 4)), "r": 0.6}, model=model)
    result = sample(model, 2000, tune=20, step=step)
    assert_law(result.posterior["graph"], log_prior(4, 0.6))


@pytest.mark.parametrize(
    ("case", "names"),
    [
        *(("marks", names) for names in STEPS[:3]),
        ("fowl_bones", "AddDeleteStep"),
        pytest.param("fowl_bones", "DataDrivenStep", marks=pytest.mark.quick),
        pytest.param("fowl_bones", "GraphMetropolis", marks=pytest.mark.quick),
    ],
)
def test_each_step_matches_the_exact_edge_probabilities(case, names):
    table, known = prepare(getattr(ggm.datasets, case)()), POSTERIORS[case]
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", table.n_nodes, known["arguments"]["r"])
        correlations = ggm.Covariance(table.scatter / (table.n - 1), table.n)
        as_given("y", graph, known["arguments"]["tau"], observed=correlations)
    result = sample(model, 2500, tune=20, step=steps(names, model, moves=400))
    found = ggm.edge_probabilities(result).to_numpy()[np.triu_indices(table.n_nodes, 1)]
    np.testing.assert_allclose(found, known["edge_probabilities"], atol=0.02)


def test_the_default_step_is_assigned_and_reports_on_its_draws():
    result = sample(small_model(), 50, tune=20, graph_metropolis={"tempering": True})
    graphs, stats = result.posterior["graph"].values, result.sample_stats
    assert graphs.dtype == np.int8
    np.testing.assert_array_equal(stats["n_edges"], n_edges(graphs))
    assert (stats["temperatures"] > 1).all()
    assert 0 < stats["graph_acceptance_rate"].mean() < 1
    index = (graphs[..., None, :, :] == GRAPHS).all(axis=(-2, -1)).argmax(axis=-1)
    exact = (log_prior(4, 0.4) + log_likelihoods(ROWS, 0.8))[index]
    assert np.ptp(stats["log_posterior"].values - exact) < 1e-8


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_a_seed_gives_the_same_draws_on_any_cores(context):
    model = small_model()
    step = steps("GraphMetropolis+AddDeleteStep", model, tempering=True)
    serial, parallel = (
        sample(model, 30, tune=20, step=step, cores=cores, mp_ctx=context).posterior["graph"].values
        for cores in (1, 2)
    )
    np.testing.assert_array_equal(serial, parallel)
    assert not np.array_equal(*serial)


def first_graphs(model, **options):
    step = steps("AddDeleteStep", model, moves=1)
    return sample(model, 1, tune=0, chains=12, step=step, **options).posterior["graph"].values[:, 0]


@pytest.mark.filterwarnings("ignore:(Found chain dimension|More chains):UserWarning")
def test_starts_are_dispersed_unless_the_user_gives_one():
    assert n_edges(first_graphs(small_model())).max() > 1
    assert n_edges(first_graphs(small_model(initval=GRAPHS[0]))).max() <= 1
    assert n_edges(first_graphs(small_model(), initvals={"graph": GRAPHS[-1]})).min() >= 5


def test_bad_starts_and_bad_data_are_named():
    with pytest.raises(ValueError, match="start of 'graph' is not chordal"):
        sample(small_model(), initvals={"graph": CYCLE})
    for name, message in [("tau", "tau must be positive.*-1.0"), ("r", "r must lie.*-1.0")]:
        model = small_model()
        pm.set_data({name: -1.0}, model=model)
        with pytest.raises(ValueError, match=message):
            sample(model)


def test_steps_refuse_what_they_cannot_sample():
    with pm.Model(), pytest.raises(ValueError, match="samples one DecomposableGraph matrix"):
        ggm.GraphMetropolis([pm.Normal("x")])
    with small_model(), pytest.raises(ValueError, match="moves must be"):
        ggm.AddDeleteStep(moves=0)


def test_a_graph_that_never_moves_is_reported(caplog):
    with caplog.at_level(logging.WARNING, "pymc"):
        sample(small_model(), 300, tune=5)
        assert "diagnose" not in caplog.text
        sample(small_model(max_clique=1), 300, tune=5)
    assert caplog.text.count("pymc_ggm.diagnose") == 2


@pytest.mark.parametrize("tempering", [None, True])
def test_prior_knowledge_with_a_cycle_that_needs_a_chord(tempering):
    graphs, rows = chordal_graphs(5), correlated_rows(12, 5, seed=3)
    rates = np.add.outer(*[np.linspace(0.1, 0.4, 5)] * 2)
    with pm.Model() as model:
        cycle = [(0, 1), (1, 2), (2, 3), (3, 0)]
        graph = ggm.DecomposableGraph(
            "graph", 5, rates, required=cycle, forbidden=[(0, 4)], max_clique=3
        )
        as_given("y", graph, 1.0, observed=rows)
    allowed = (graphs[:, :4, :4] >= CYCLE).all(axis=(1, 2)) & (graphs[:, 0, 4] == 0)
    for left_out in range(5):
        allowed &= n_edges(np.delete(np.delete(graphs, left_out, 1), left_out, 2)) < 6
    weights = (graphs * np.log(rates / (1 - rates))).sum(axis=(1, 2)) / 2
    result = sample(model, 2000, tune=50, graph_metropolis={"tempering": tempering})
    assert_edges(
        result.posterior["graph"], np.where(allowed, weights + log_likelihoods(rows, 1.0), -np.inf)
    )
    with pytest.raises(ValueError, match="needs a chord"):
        sample(model, step=steps("AddDeleteStep", model))


@pytest.fixture(scope="module")
def entangled():
    """A model that depends on its graph in every other way, with the graph's exact log weights."""
    other_rows, second = correlated_rows(6, 4, seed=2), np.array([[0, 1], [1, 0]])
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 4, 0.4)
        size = graph.sum() / 2
        as_given("plain", graph, 0.8, observed=ROWS[:6])
        as_given("tau_moves", graph, 0.3 + size / 4, observed=other_rows)
        as_given("mu_moves", graph, 1.0, mu=0.8 * graph[0, 3], observed=ROWS[6:9])
        as_given("reversed", graph[::-1, ::-1], 1.0, observed=ROWS[9:])
        ggm.DecomposableGraph("second", 2, 0.2 + 0.6 * graph[1, 3], observed=second)
        pm.Poisson("count", 1 + size, observed=2)
        pm.Potential("degrees", -0.1 * graph.sum(axis=0) ** 2)
        pm.Potential("wall", pm.math.switch(graph[0, 1] & graph[0, 2], -np.inf, 0.0))
    k, corner = n_edges(GRAPHS), GRAPHS[:, 0, 3, None, None]
    mirror = (GRAPHS[:, None, ::-1, ::-1] == GRAPHS).all(axis=(2, 3)).argmax(axis=1)
    weights = (
        log_prior(4, 0.4)
        + log_likelihoods(ROWS[:6], 0.8)
        + np.diag(log_likelihoods(other_rows, 0.3 + k / 4))
        + np.diag(log_likelihoods(ROWS[6:9] - 0.8 * corner, 1.0))
        + log_likelihoods(ROWS[9:], 1.0)[mirror]
        + np.log(0.2 + 0.6 * GRAPHS[:, 1, 3])
        + (2 * np.log(1 + k) - k)
        - 0.1 * (GRAPHS.sum(axis=1) ** 2).sum(axis=1)
    )
    return model, np.where(GRAPHS[:, 0, 1] & GRAPHS[:, 0, 2], -np.inf, weights)


@pytest.mark.parametrize(
    ("names", "tempering"),
    [("GraphMetropolis", False), ("GraphMetropolis", True), ("DataDrivenStep", None)],
)
def test_every_other_term_is_honoured(entangled, names, tempering):
    model, weights = entangled
    step = steps(names, model, tempering=tempering)
    draws = sample(model, 1000, tune=30, step=step).posterior["graph"]
    assert_law(draws, weights)
    assert_edges(draws, weights)


def test_plain_data_sets_go_to_the_kernels(entangled):
    with pm.Model() as model:
        graph, tau = ggm.DecomposableGraph("graph", 4, pm.Beta("r", 1, 1)), pm.Gamma("tau", 2, 1)
        as_given("latent", graph, tau, mu=pm.Normal("mu", shape=4), shape=(3, 4))
        with pytest.warns(pm.exceptions.ImputationWarning):
            as_given("gaps", graph, tau, observed=np.where(ROWS > 1, np.nan, ROWS))
    tables, others, _ = Block(model, graph).data_sets()
    assert (len(tables), others) == (2, [])
    model, _ = entangled
    assert len(Block(model, model["graph"]).data_sets().tables) == 1
