"""A model's graph does not depend on the data's units, and a wrong statement of them is named."""

import re

import numpy as np
import pymc as pm
import pytest
import slab_prior
from enumerated import assert_mean, chordal_graphs, correlated_rows, log_likelihoods, sample
from scipy import integrate, stats
from weighted import assert_weighted, features

import pymc_ggm as ggm
from pymc_ggm.plugin.distributions.sparse import _NodeScales
from pymc_ggm.plugin.model_reader import Block
from pymc_ggm.plugin.steps.base import warn_of_units
from pymc_ggm.plugin.variables import NodeScalesRV

PLAIN = {"mode": "FAST_COMPILE"}
ROWS = stats.zscore(correlated_rows(40, 4, seed=1), ddof=1)
UNITS, MEANS = np.array([1e-3, 1, 30, 1e5]), np.array([5, -40, 0, 1e7])


@pytest.mark.every_version
def test_a_collapsed_table_is_standardised_also_after_new_data():
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 4)
        table = ggm.GraphicalNormal("y", graph, 1.0, observed=pm.Data("rows", 7 * ROWS[:9]))
        pm.set_data({"rows": ROWS * UNITS + MEANS})
    logp = model.compile_fn(model.logp(table), **PLAIN)
    found = [logp({"graph": each}) for each in chordal_graphs(4)]
    np.testing.assert_allclose(found, log_likelihoods(ROWS, 1.0) - 40 * np.log(UNITS).sum())

    options = {"graph_metropolis": {"moves": 50}, "compile_kwargs": PLAIN}
    result = sample(model, 100, tune=5, **options)
    pm.set_data({"rows": ROWS}, model=model)
    plain = sample(model, 100, tune=5, **options)
    np.testing.assert_array_equal(result.posterior["graph"], plain.posterior["graph"])
    precision = ggm.mean_precision(result) * np.outer(UNITS, UNITS)
    np.testing.assert_allclose(precision, ggm.mean_precision(plain), atol=1e-8)
    replicates = [ggm.posterior_predictive(x, draws=3, random_seed=1) for x in (result, plain)]
    np.testing.assert_allclose((replicates[0] - MEANS) / UNITS, replicates[1], atol=1e-8)


def test_a_column_that_cannot_be_standardised_is_named():
    with pm.Model(), pytest.raises(ValueError, match="column 1 of observed has no two different"):
        ggm.GraphicalNormal(
            "y", ggm.DecomposableGraph("graph", 4), 1.0, observed=ROWS * [1, 0, 1, 1]
        )


@pytest.mark.parametrize("scale", [1e-3, 0.4, 300.0])
def test_a_learned_scale_has_the_density_and_the_conditional_of_its_mixture(scale):
    def joint(log_sd):
        return stats.invgamma(1.6, scale=np.exp(-2 * log_sd) / 6).pdf(scale) / (2 * np.log(10))

    ends, one = (-np.log(10), np.log(10)), np.ones(1)
    total = integrate.quad(joint, *ends, epsabs=0)[0]
    found = pm.logp(_NodeScales.dist(one, 10.0, 3.0), scale * one).eval(**PLAIN)
    assert found == pytest.approx(np.log(total))
    mean = integrate.quad(lambda x: x * joint(x), *ends, epsabs=0)[0] / total
    drawn = NodeScalesRV.variances_given(np.full(4000, scale), np.random.default_rng(1), 1, 10.0, 3)
    assert_mean(np.log(drawn)[None] / 2, mean)


@pytest.mark.every_version
def test_a_learned_scale_matches_importance_sampling_in_any_units():

    rows, rng = ROWS[:8, :3], np.random.default_rng(1)
    with pm.Model() as model:
        pm.MvNormal("y", 0, tau=ggm.SparsePrecision("K", 3, 0.4), observed=rows * UNITS[[0, 1, 3]])
    result = sample(model, 1500, tune=20, precision_gibbs={"moves": 9}, compile_kwargs=PLAIN)
    drawn = result.posterior["K"].values * np.outer(*[UNITS[[0, 1, 3]]] * 2)

    # Flat log scales leave the log variances flat too, so those are proposed near the data's.
    exact = slab_prior.exact_draws(400_000, 3, 0.4, 0.25, 1.0, rng)[0]
    noise = rng.standard_normal((len(exact), 3))
    wanted = (rows**2).mean(axis=0) * np.exp(0.8 * noise)
    roots = np.sqrt(np.linalg.inv(exact).diagonal(axis1=1, axis2=2) / wanted)
    exact *= roots[:, None] * roots[..., None]
    weights = slab_prior.log_likelihoods(exact, rows) + (noise**2).sum(axis=1) / 2
    assert_weighted(features(drawn), features(exact), weights)


def precision(rows, mu=0, **options):
    pm.MvNormal("y", mu, tau=ggm.SparsePrecision("matrix", 4, **options), observed=rows)


def correlation(rows, **options):
    chol, _, _ = ggm.SparseCholeskyCov("matrix", n=4, **options)
    pm.MvNormal("y", pm.Normal("mu", shape=4), chol=chol, observed=rows)


def covariance(rows, **options):
    cov = ggm.HyperInverseWishart("cov", ggm.DecomposableGraph("matrix", 4), **options)
    pm.MvNormal("y", 0, cov, observed=rows)


def collapsed(rows, **options):
    ggm.GraphicalNormal("y", ggm.DecomposableGraph("matrix", 4), 1.0, observed=rows, **options)


GAPS = np.where(np.eye(40, 4), np.nan, ROWS)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: precision(GAPS * UNITS), None),
        (lambda: precision(ROWS + 5, pm.Normal("mu")), None),
        (lambda: precision(GAPS + 2 * np.eye(4)[2]), "column 2 of 'y' lies 2.* mean mu"),
        (lambda: precision(ROWS * 10, scale=1), "10 times .* leave scale out"),
        (lambda: correlation(ROWS + 5), None),
        (lambda: correlation(ROWS * 10), "sd_dist"),
        (lambda: correlation(ROWS * 10, sd_dist=pm.Exponential.dist(0.1)), None),
        (lambda: covariance(ROWS * UNITS, phi=np.diag(UNITS**2)), None),
        (lambda: covariance(ROWS / 100, tau=1.0), "0.01 times .* phi="),
        (lambda: collapsed(GAPS * UNITS + MEANS), None),
        (lambda: collapsed(ROWS + 5, mu=0), "lies 5 standard"),
        (lambda: collapsed(ROWS / 100, scale=1), "0.01 times"),
    ],
)
def test_what_the_table_contradicts_is_named(build, message, recwarn):
    with pm.Model() as model:
        build()
    leader = model.named_vars.get("matrix_precision", model["matrix"])
    warn_of_units(Block(model, leader), None)
    found = [str(each.message) for each in recwarn if each.category is ggm.DataWarning]
    assert len(found) == (message is not None)
    assert message is None or re.search(message, found[0])
