"""HyperInverseWishart on a random graph, and SparsePrecision, under PyMC's own likelihoods."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import slab_prior
from enumerated import (
    assert_edges,
    assert_mean,
    chordal_graphs,
    correlated_rows,
    grid_mean,
    log_likelihoods,
    log_prior,
    sample,
)
from pytensor.graph.traversal import ancestors
from scipy import stats
from scipy.special import softmax
from weighted import UPPER, assert_weighted, features, prior_precisions

import pymc_ggm as ggm
from pymc_ggm.gaussian.hiw import mean_precision
from pymc_ggm.plugin.expressions import core_op
from pymc_ggm.plugin.steps.precision_gibbs import PrecisionGibbs
from pymc_ggm.plugin.variables import parameters_of
from pymc_ggm.results.container import import_arviz

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

ROWS = correlated_rows(14, 5, seed=1)
FEW = correlated_rows(6, 3, seed=4)
UNCOMPILED = {"mode": "FAST_COMPILE"}


def covariance(p=3, r=0.4, tau=0.8, **arguments):
    graph = ggm.DecomposableGraph("graph", p, r)
    return ggm.HyperInverseWishart("matrix", graph, tau=tau, **arguments)


def precision(p=3, r=0.4, **arguments):
    return ggm.SparsePrecision("matrix", p, r, **{"scale": 1.0} | arguments)


@pytest.fixture(scope="module")
def decomposable():
    with pm.Model() as model:
        cov = covariance(5)
        pm.MvNormal("y", 0, cov=cov, observed=ROWS[:8])
        pm.MvNormal("z", 2.0, cov=cov, observed=ROWS[8:] + 2)
    return model, sample(model, 2000, tune=50)


@pytest.fixture(scope="module")
def unrestricted():
    with pm.Model() as model:
        pm.MvNormal("y", 0, tau=precision(scale=1.5), observed=FEW)
    return model, sample(model, 2000, tune=50)


def test_two_tables_on_one_covariance_match_enumeration(decomposable):
    result, weights = decomposable[1], log_prior(5, 0.4) + log_likelihoods(ROWS, 0.8)
    assert_edges(result.posterior["graph"], weights)
    location = 0.8 * np.eye(5) + ROWS.T @ ROWS
    by_graph = [mean_precision(graph, 15.0, location) for graph in chordal_graphs(5)]
    precisions = np.linalg.inv(result.posterior["matrix"].values)
    assert_mean(precisions, np.tensordot(softmax(weights), by_graph, 1))
    np.testing.assert_array_equal(np.abs(precisions) > 1e-9, result.posterior["graph"] + np.eye(5))
    np.testing.assert_allclose(ggm.mean_precision(result), precisions.mean(axis=(0, 1)))
    star = np.pad(np.ones((1, 4), np.int8), ((0, 4), (1, 0)))
    np.testing.assert_allclose(
        ggm.mean_precision(result, graph=star + star.T),
        mean_precision(star + star.T, 15.0, location),
    )
    with pytest.raises(ValueError, match=r"several tables \(.*y.*z.*\)"):
        ggm.posterior_predictive(result)
    assert ggm.posterior_predictive(result, observed="z").mean() == pytest.approx(2, abs=0.05)


def test_a_sparse_precision_matches_importance_sampling(unrestricted):
    result = unrestricted[1]
    exact, *_ = slab_prior.exact_draws(400_000, 3, 0.4, 0.25, 1.5, np.random.default_rng(1))
    draws = result.posterior["matrix"].values
    assert_weighted(features(draws), features(exact), slab_prior.log_likelihoods(exact, FEW))
    table = ggm.edge_summary(result).sort_values(["node", "node_bis"])
    weights = softmax(slab_prior.log_likelihoods(exact, FEW))
    expected, noise = weights @ (exact[:, *UPPER] != 0), (weights @ weights) ** 0.5 / 2
    assert (np.abs(table.probability - expected) < 4 * np.hypot(table.mcse, noise)).all()
    prior, odds = (exact[:, 0, 1] != 0).mean(), table.probability / (1 - table.probability)
    np.testing.assert_allclose(table.bayes_factor, odds * (1 - prior) / prior, rtol=0.05)
    np.testing.assert_allclose(ggm.mean_precision(result), draws.mean(axis=(0, 1)))
    assert ggm.diagnose(result).attrs["converged"]


@pytest.mark.filterwarnings("ignore:Estimated shape parameter:UserWarning")
@pytest.mark.parametrize("kind", ["decomposable", "unrestricted"])
def test_the_tools_of_pymc_and_arviz_work_unaided(kind, request):
    model, result = request.getfixturevalue(kind)
    result, quiet = result.sel(draw=slice(0, 199)), {"model": model, "progressbar": False}
    matrices, rows = result.posterior["matrix"].values, result.observed_data["y"].values
    covariances = matrices if kind == "decomposable" else np.linalg.inv(matrices)

    tables = pm.sample_posterior_predictive(result, random_seed=1, **quiet).posterior_predictive
    white = np.linalg.solve(np.linalg.cholesky(covariances), tables["y"].values.mT)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.001
    pm.compute_log_likelihood(result, var_names=["y"], **quiet)
    terms = result.log_likelihood["y"].values
    np.testing.assert_allclose(
        terms[1, 7], stats.multivariate_normal(cov=covariances[1, 7]).logpdf(rows)
    )
    assert len(import_arviz().compare({"one": result, "other": result})) == 2
    ours = ggm.add_log_likelihood(result, observed="y").log_likelihood["y"]
    np.testing.assert_allclose(ours, terms)


@pytest.mark.slow
def test_forward_draws_of_a_sparse_precision_are_those_of_rejection():
    with pm.Model():
        precision(r=0.6, tau=0.4, scale=2.0)
        drawn = pm.sample_prior_predictive(1200, random_seed=1).prior["matrix"].values
    exact, *_ = slab_prior.exact_draws(100_000, 3, 0.6, 0.4, 2.0, np.random.default_rng(1))
    assert_weighted(features(drawn), features(exact), np.zeros(len(exact)))
    batch = ggm.SparsePrecision.dist(3, required=[(0, 1)], forbidden=[(0, 2)], size=4)
    batch = pm.draw(batch, random_seed=1, **UNCOMPILED)
    assert batch[:, 0, 1].all() and not batch[:, 0, 2].any() and batch.shape == (4, 3, 3)


def test_the_density_of_a_sparse_precision():
    rates = np.add.outer(*[[0.1, 0.2, 0.4]] * 2)
    with pm.Model() as model:
        matrix = precision(r=rates, tau=0.3, eta=5, required=[(0, 1)])
    logp = model.compile_fn(model.logp(matrix), **UNCOMPILED)
    unitless, scales = np.array([[9.0, 2, 0], [2, 11, -3], [0, -3, 8]]), np.array([0.5, 1, 3])
    units = np.sqrt(np.outer(scales, scales))
    expected = stats.chi2(10, scale=scales).logpdf(unitless.diagonal() * scales).sum()
    expected += (10 / 2 - 1) * np.log(np.linalg.det(unitless) / unitless.diagonal().prod())
    expected += stats.norm(0, 0.3 * 10 * units).logpdf(unitless * units)[[0, 1], [1, 2]].sum()
    expected += np.log(rates[1, 2] * (1 - rates[0, 2]))
    point = {"matrix_scales_log__": np.log(scales)}
    assert logp(point | {"matrix": unitless * units}) == pytest.approx(expected)
    for wrong in (np.triu(unitless), np.eye(3), unitless - 7 * np.eye(3)):
        assert logp(point | {"matrix": wrong}) == -np.inf


@pytest.mark.parametrize(("key", "location"), [("tau", 0.7), ("phi", np.cov(ROWS[:, :4].T))])
def test_the_density_on_a_random_graph_is_that_on_a_fixed_one(key, location):
    inputs = [pt.tensor(shape=np.shape(location), dtype="float64"), pt.dscalar()]
    graph, value = pt.tensor(shape=(4, 4), dtype="int8"), pt.dmatrix()

    def logp_and_slopes(on):
        logp = pm.logp(ggm.HyperInverseWishart.dist(on, inputs[1], **{key: inputs[0]}), value)
        outputs = [logp, *pt.grad(logp, inputs)]
        return pytensor.function(
            [graph, value, *inputs], outputs, on_unused_input="ignore", **UNCOMPILED
        )

    compiled, each = logp_and_slopes(graph), chordal_graphs(4)[-4]
    drawn = pm.draw(ggm.HyperInverseWishart.dist(each, 3, tau=1.0), random_seed=1, **UNCOMPILED)
    found, expected = (f(each, drawn, location, 2.5) for f in (compiled, logp_and_slopes(each)))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)
    for other_graph, matrix in [(0 * each, drawn), (each, -drawn), (each, np.triu(drawn))]:
        assert compiled(other_graph, matrix, location, 2.5)[0] == -np.inf


GAPS = FEW.copy()
GAPS[1, 2] = np.nan
BY_ROW = np.linspace(0.5, 2, 6)[:, None, None]


@pytest.mark.parametrize("matrix", [covariance, precision])
def test_student_t_rows_match_importance_sampling(matrix):
    rows, key = FEW * [[1], [1], [1], [1], [1], [6]], "scale" if matrix is covariance else "tau"
    with pm.Model() as model:
        variable = covariance(delta=3.0, tau=3.0) if matrix is covariance else precision()
        pm.MvStudentT("y", nu=3, mu=0, **{key: variable}, observed=rows)
    result = sample(model, 2000, tune=130, compile_kwargs=UNCOMPILED)
    drawn = result.posterior["matrix"].values
    shape = drawn[1, 7] if matrix is covariance else np.linalg.inv(drawn[1, 7])
    terms = ggm.add_log_likelihood(result.sel(draw=slice(0, 9))).log_likelihood["y"]
    np.testing.assert_allclose(terms[1, 7], stats.multivariate_t(shape=shape, df=3).logpdf(rows))
    exact = prior_precisions("all" if matrix is precision else "decomposable")
    drawn = drawn if matrix is precision else np.linalg.inv(drawn)
    assert_weighted(features(drawn), features(exact), slab_prior.log_likelihoods(exact, rows, 3))


@pytest.mark.slow
def test_a_random_mean_and_tau_with_a_missing_cell_and_a_potential():
    rows = np.where(np.isnan(GAPS), np.nan, FEW + 1)
    with pm.Model() as model:
        cov = covariance(tau=pm.LogNormal("tau", 0, 0.5))
        pm.MvNormal("y", pm.Normal("mu"), cov=cov, observed=rows)
        pm.Potential("no_corner", -1.0 * model["graph"][0, 2])
    posterior = sample(model, 1500, tune=200).posterior
    z, means, cells, _ = np.ix_(*[np.linspace(-4, 4, 33)] * 2, np.linspace(-12, 14, 105), [0])
    tables = np.where(np.isnan(rows), cells[..., None], rows) - means[..., None]
    weights = log_likelihoods(tables, np.exp(z[..., 0] / 2)) + log_prior(3, 0.4)
    weights += -(z**2 + means**2) / 2 - chordal_graphs(3)[:, 0, 2]
    assert_edges(posterior["graph"], weights)
    for name, values in {"tau": np.exp(z / 2), "mu": means, "y_unobserved": cells}.items():
        assert_mean(posterior[name], grid_mean(values, weights))


@pytest.mark.slow
def test_without_its_constant_r_is_tilted_as_the_prior_odds_know():
    with pm.Model() as model:
        precision(r=pm.Beta("r", 2, 2), tau=0.6, normalize=False)
    result, rng = sample(model, 2000), np.random.default_rng(1)
    _, _, kept = slab_prior.exact_draws(200_000, 3, rng.beta(2, 2, 200_000), 0.6, 1.0, rng)
    assert kept.mean() < 0.45
    assert_mean(result.posterior["r"], kept.mean())
    np.testing.assert_allclose(np.log(ggm.edge_summary(result).bayes_factor), 0, atol=0.25)


@pytest.mark.parametrize(
    ("matrix", "use", "message"),
    [
        (precision, lambda m: pm.MvNormal("y", 0, tau=m, observed=FEW * [1, 0, 1]), "Column 1"),
        (
            covariance,
            lambda m: ggm.HyperInverseWishart("extra", parameters_of(m).graph[::-1, ::-1], tau=1.0),
            "graph of 'extra' must be a DecomposableGraph itself",
        ),
    ],
)
def test_what_has_no_posterior_to_sample_is_refused_by_name(matrix, use, message):
    with pm.Model() as model:
        use(matrix())
    step = ggm.GraphMetropolis if matrix is covariance else PrecisionGibbs
    point = dict.fromkeys(["matrix", "extra"], np.eye(3)) | {"graph": np.zeros((3, 3), np.int8)}
    point["matrix_scales_log__"] = np.zeros(3)
    with pytest.raises(ValueError, match=message):
        step(model=model, initial_point=point, compile_kwargs=UNCOMPILED)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tau": 0}, "tau must be positive"),
        ({"scale": [1, -1, 1]}, "scale must be positive"),
        ({"scale": [1, 1]}, "one for each of the 3 nodes"),
        ({"scale": pd.Series(1.0, list("cba"))}, "Reorder the columns"),
        ({"required": [("a", "b")], "forbidden": [(1, 0)]}, r"\(a, b\) is both"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_alone(arguments, message):
    with (
        pm.Model(coords=dict.fromkeys("ij", tuple("abc"))) as model,
        pytest.raises(ValueError, match=message),
    ):
        ggm.SparsePrecision("K", dims=("i", "j"), **arguments)
    assert not model.named_vars


@pytest.mark.parametrize("n_rows", [3, 6])
def test_a_batch_of_precisions_has_the_right_density(n_rows):
    rows, weights = FEW[:n_rows], BY_ROW[:n_rows]
    with pm.Model() as model:
        table = pm.MvNormal("y", 0, tau=precision() * weights, observed=rows)
    matrix = np.linalg.inv(np.cov(FEW.T))
    [terms] = model.logp(table, sum=False)
    found = terms.eval({model.rvs_to_values[model["matrix"]]: matrix}, **UNCOMPILED)
    laws = [stats.multivariate_normal(cov=np.linalg.inv(each)) for each in matrix * weights]
    np.testing.assert_allclose(found, [law.logpdf(x) for law, x in zip(laws, rows, strict=True)])


@pytest.mark.every_version
@pytest.mark.parametrize("group", [0, np.arange(6) % 2])
def test_rows_that_pick_from_a_batch_factor_each_precision_once(group):
    with pm.Model() as model:
        table = pm.MvNormal("y", 0, tau=precision(size=2)[group], observed=FEW)
    [terms] = model.logp(table, sum=False)
    factored = [x for x in ancestors([terms]) if type(core_op(x)).__name__ == "Cholesky"]
    assert factored and all(x.type.shape in [(2, 3, 3), (3, 3)] for x in factored)
    stack = np.array([np.linalg.inv(np.cov(FEW.T)), np.eye(3)])
    point = {model.rvs_to_values[model[f"matrix_{k}"]]: each for k, each in enumerate(stack)}
    covariances = np.broadcast_to(np.linalg.inv(stack)[group], (6, 3, 3))
    expected = [
        stats.multivariate_normal.logpdf(x, cov=c) for x, c in zip(FEW, covariances, strict=True)
    ]
    np.testing.assert_allclose(terms.eval(point, on_unused_input="ignore", **UNCOMPILED), expected)
