"""Matrices that the model uses in ways that no scatter sums up."""

import logging

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import slab_prior
from enumerated import (
    as_given,
    assert_edges,
    assert_mean,
    chordal_graphs,
    correlated_rows,
    log_likelihoods,
    log_prior,
    sample,
)
from scipy.special import softmax
from weighted import assert_weighted, features, prior_precisions

import pymc_ggm as ggm
from pymc_ggm.gaussian.hiw import mean_precision
from pymc_ggm.plugin.expressions import Twin
from pymc_ggm.plugin.steps.general import ColumnStep
from pymc_ggm.plugin.steps.precision_gibbs import PrecisionGibbs

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

ROWS, FEW = correlated_rows(12, 4, seed=1), correlated_rows(6, 3, seed=4)
KINDS = ["decomposable", "all"]


def covariance_of(kind, p, **arguments):
    if kind == "all":
        return pt.linalg.inv(ggm.SparsePrecision("matrix", p, 0.4, **{"scale": 1.0} | arguments))
    graph = ggm.DecomposableGraph("graph", p, 0.4, **arguments)
    return ggm.HyperInverseWishart("matrix", graph, delta=3.0, tau=3.0)


def precisions_in(result, kind):
    matrices = result.posterior["matrix"].values
    return matrices if kind == "all" else np.linalg.inv(matrices)


def by_hand(cov, rows):
    precision = pt.linalg.inv(cov)
    log_determinant = 2 * pt.log(pt.diag(pt.linalg.cholesky(precision))).sum()
    pm.Potential("y", (len(rows) * log_determinant - (precision * (rows.T @ rows)).sum()) / 2)


def as_random_walk(cov, rows):
    path = np.vstack([np.zeros(rows.shape[1]), rows.cumsum(axis=0)])
    start = pm.MvNormal.dist(0, np.eye(rows.shape[1]))
    pm.MvGaussianRandomWalk("y", mu=0, cov=cov, init_dist=start, observed=path)


WAYS = {
    "by hand": by_hand,
    "jitter": lambda cov, rows: pm.MvNormal(
        "y", 0, cov + 1e-8 * np.eye(len(rows.T)), observed=rows
    ),
    "random walk": as_random_walk,
    "MatrixNormal": lambda cov, rows: pm.MatrixNormal(
        "y", 0 * rows, rowcov=np.eye(len(rows)), colcov=cov, observed=rows
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", KINDS)
def test_one_model_in_four_ways_has_one_posterior(kind, way):
    rows = FEW if kind == "all" else ROWS
    with pm.Model() as model:
        WAYS[way](covariance_of(kind, rows.shape[1]), rows)
    result = sample(model, 1000, tune=100)
    assert result.sample_stats["general_step"].all()
    drawn = precisions_in(result, kind)
    if kind == "all":
        exact = prior_precisions(kind)
        assert_weighted(features(drawn), features(exact), slab_prior.log_likelihoods(exact, rows))
    else:
        weights = log_prior(4, 0.4) + log_likelihoods(rows, 3.0, 3.0)
        assert_edges(result.posterior["graph"], weights)
        location = 3 * np.eye(4) + rows.T @ rows
        by_graph = [mean_precision(graph, 15.0, location) for graph in chordal_graphs(4)]
        assert_mean(drawn, np.tensordot(softmax(weights), by_graph, 1))


@pytest.mark.parametrize("kind", KINDS)
def test_potentials_on_entries_and_pattern_count_beside_tables(kind, caplog):
    with pm.Model() as model:
        cov = covariance_of(kind, 3)
        precision = model["matrix"] if kind == "all" else pt.linalg.inv(cov)
        pattern = pt.neq(precision, 0) if kind == "all" else model["graph"]
        pm.MvNormal("y", 0, cov, observed=FEW[:3])
        roots = pt.sqrt(pt.diag(cov))
        pm.MvStudentT(
            "t", nu=4, scale=Twin("t_corr")(cov / pt.outer(roots, roots)), observed=FEW[3:]
        )
        pm.Potential("wall", pt.switch(precision[0, 2] < -1e-9, -np.inf, -cov[1, 1]))
        pm.Potential("reward", 1.5 * pattern[0, 2])
    with caplog.at_level(logging.INFO, "pymc"):
        result = sample(model, 2000, tune=100)
    assert "takes the general step" in caplog.text and "wall" in caplog.text
    exact = prior_precisions(kind)
    variances = np.diagonal(np.linalg.inv(exact), axis1=1, axis2=2)
    unit = exact * np.sqrt(variances[:, None] * variances[..., None])
    weights = slab_prior.log_likelihoods(exact, FEW[:3])
    weights += slab_prior.log_likelihoods(unit, FEW[3:], 4)
    weights += np.where(exact[:, 0, 2] < 0, -np.inf, 1.5 * (exact[:, 0, 2] != 0) - variances[:, 1])
    assert_weighted(features(precisions_in(result, kind)), features(exact), weights)


def test_several_covariances_and_a_collapsed_table_share_a_constrained_graph():
    rows, graphs = correlated_rows(18, 4, seed=2), chordal_graphs(4)
    with pm.Model() as model:
        cov = covariance_of("decomposable", 4, required=[(0, 1)], forbidden=[(0, 3)], max_clique=3)
        by_hand(cov, rows[:6])
        graph = model["graph"]
        second = ggm.HyperInverseWishart("second", graph, tau=0.3 + graph.sum() / 8)
        pm.MvNormal("z", 0, second, observed=rows[6:12])
        as_given("w", graph, 0.5, observed=rows[12:])
    weights = log_prior(4, 0.4) + log_likelihoods(rows[:6], 3.0, 3.0)
    weights += np.diag(log_likelihoods(rows[6:12], 0.3 + graphs.sum(axis=(1, 2)) / 8))
    weights += log_likelihoods(rows[12:], 0.5)
    weights[(graphs[:, 0, 1] == 0) | (graphs[:, 0, 3] == 1)] = -np.inf
    result = sample(model, 1500, tune=100, graph_metropolis={"moves": 40})
    assert_edges(result.posterior["graph"], weights)


def test_a_graph_that_is_data_stays_and_new_data_are_seen():
    graph = chordal_graphs(4)[20]
    with pm.Model() as model:
        cov = ggm.HyperInverseWishart("matrix", pm.Data("graph", graph), tau=1.0)
        pm.MvNormal("y", 0, cov + 1e-9 * np.eye(4), observed=pm.Data("rows", ROWS))
        step = ggm.GraphMetropolis()
    for rows, edges in [(ROWS, graph), (2 * ROWS[:7], chordal_graphs(4)[-3])]:
        pm.set_data({"rows": rows, "graph": edges}, model=model)
        drawn = np.linalg.inv(sample(model, 600, tune=50, step=step).posterior["matrix"].values)
        assert_mean(drawn, mean_precision(edges, 1.0 + len(rows), np.eye(4) + rows.T @ rows))


def test_calls_need_no_python_and_python_or_a_pickled_step_makes_the_same_draws():
    with pm.Model() as model:
        by_hand(covariance_of("all", 3), FEW)
    point, draws = model.initial_point(), []
    for options in (None, {"mode": "FAST_COMPILE"}):
        step = PrecisionGibbs(model=model, moves=3, initial_point=point, compile_kwargs=options)
        assert isinstance(step, ColumnStep)
        step = cloudpickle.loads(cloudpickle.dumps(step))
        step.set_rng(np.random.default_rng(1))
        draws.append(step.step(point)[0]["matrix"])
        assert hasattr(step._sides[0].density._callback, "address") == (options is None)
    np.testing.assert_allclose(*draws)
    assert not np.allclose(draws[0], point["matrix"])


@pytest.mark.parametrize("options", [None, {"mode": "FAST_COMPILE"}])
def test_an_error_in_the_density_reaches_the_user(options):
    with pm.Model() as model:
        matrix = ggm.SparsePrecision("matrix", 3, scale=1.0)
        pm.Potential("picky", pytensor.raise_op.Assert("no edge here")(0.0, pt.eq(matrix[0, 1], 0)))
    with pytest.raises(AssertionError, match="no edge here"):
        sample(model, 20, tune=0, compile_kwargs=options)


def test_what_only_the_fast_path_can_do_is_refused_by_name():
    with pm.Model():
        by_hand(covariance_of("decomposable", 3), FEW)
        with pytest.raises(ValueError, match=r"AddDeleteStep .*'y'"):
            ggm.AddDeleteStep()
        with pytest.raises(ValueError, match=r"tempering=True .*'y'"):
            ggm.GraphMetropolis(tempering=True)
    with pm.Model():
        cycle = [(0, 1), (1, 2), (2, 3), (3, 0)]
        by_hand(covariance_of("decomposable", 4, required=cycle, max_clique=3), ROWS)
        with pytest.raises(ValueError, match="require a chord"):
            ggm.GraphMetropolis()


def test_a_variable_whose_transform_moves_with_the_matrix_takes_its_users_along():
    with pm.Model() as model:
        cov = covariance_of("decomposable", 3)
        pm.Normal("y", pm.Uniform("part", 0, cov[0, 0]), 0.5, observed=2.0)
    result = sample(model, 1500, tune=100, step=pm.Slice([model["part"]], model=model))
    exact = prior_precisions("decomposable")
    parts = np.random.default_rng(1).uniform(0, np.linalg.inv(exact)[:, 0, 0])
    drawn = precisions_in(result, "decomposable")
    assert_weighted(features(drawn), features(exact), -2 * (parts - 2) ** 2)


def test_a_decomposable_model_borrows_the_long_moves_of_fit():
    """No single edge leads to the clique of a mean and its parts."""
    items = np.random.default_rng(0).integers(1, 6, (300, 8)).astype(float)
    rows = np.column_stack([items, items[:, :6].mean(axis=1).round(2)])
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    with pm.Model() as model:
        cov = ggm.HyperInverseWishart("matrix", ggm.DecomposableGraph("graph", 9, 0.2), tau=0.1)
        WAYS["jitter"](cov, rows)
        step = ggm.GraphMetropolis()
    result = sample(model, 20, tune=150, step=step)
    assert step._sides[0].guide.is_useful
    assert result.posterior["graph"][..., 0, [*range(1, 6), 8]].all()


@pytest.mark.parametrize("writing", ["listed", "batched", "shared"])
def test_a_mixture_takes_the_fast_path_and_matches_importance_sampling(writing):
    with pm.Model() as model:
        stack = ggm.SparsePrecision("matrix", 3, 0.4, scale=1.0, size=2)
        if writing == "batched":
            parts = pm.MvNormal.dist([[0], [0.5]], tau=stack)
        else:
            own = [stack[0], stack[1]] if writing == "listed" else [model["matrix_0"]] * 2
            parts = [pm.MvNormal.dist(k / 2, tau=x) for k, x in enumerate(own)]
        pm.Mixture("y", [0.7, 0.3], parts, observed=FEW)
    options = {"precision_gibbs": {"moves": 6}, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    result, exact = sample(model, 1200, tune=20, chains=1, **options), prior_precisions("all")
    assert not result.sample_stats["general_step"].any()
    first, second = (
        np.array([slab_prior.log_likelihoods(each, row[None] - k / 2) for row in FEW])
        for k, each in enumerate([exact, exact if writing == "shared" else exact[::-1]])
    )
    weights = np.logaddexp(np.log(0.7) + first, np.log(0.3) + second).sum(axis=0)
    assert_weighted(features(result.posterior["matrix_0"].values), features(exact), weights)
