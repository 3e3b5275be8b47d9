"""Batches of graphs and matrices, and how the summaries read them and a `SparseCholeskyCov`."""

import numpy as np
import pymc as pm
import pytest
from enumerated import assert_mean, chordal_graphs, correlated_rows, sample
from scipy.special import logit, softmax

import pymc_ggm as ggm
from pymc_ggm.gaussian.score import SufficientStatistics, log_marginal_likelihood
from pymc_ggm.plugin.variables import parameters_of
from pymc_ggm.posterior.of_model import ModelReader
from pymc_ggm.results.container import from_datasets, read_dataset

COORDS = {"site": ["north", "south"], "node": list("abc"), "node_bis": list("abc")}
DIMS = tuple(COORDS)
ROWS = correlated_rows(16, 3, seed=1)
SITE = np.arange(16) % 2
PLAIN = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def test_each_member_has_its_own_rows_and_its_own_r():
    with pm.Model(coords=COORDS) as model:
        graph = ggm.DecomposableGraph("graph", r=[0.2, 0.7], dims=DIMS)
        cov = ggm.HyperInverseWishart("cov", graph, tau=1.0, dims=DIMS)
        pm.MvNormal("y", 0, cov[SITE], observed=ROWS)
    result = sample(model, 400, tune=30, graph_metropolis={"moves": 20}, **PLAIN)
    assert result.posterior["graph"].dims == ("chain", "draw", *DIMS)
    for site, (label, r) in enumerate([("north", 0.2), ("south", 0.7)]):
        rows, graphs = ROWS[site::2], chordal_graphs(3)
        evidence = SufficientStatistics(rows.T @ rows, len(rows), 1.0, 1.0)
        logs = [
            log_marginal_likelihood(each, evidence) + each.sum() / 2 * logit(r) for each in graphs
        ]
        expected = np.tensordot(softmax(logs), graphs, 1)
        assert_mean(result.posterior["graph"].sel(site=label), expected)
        assert ModelReader(result, f"graph_{label}").graph_prior(0, 0).r == r


def test_members_share_what_has_no_leading_axis():
    with pm.Model(coords=COORDS) as model:
        graph = ggm.DecomposableGraph("graph", 3)
        cov = ggm.HyperInverseWishart("cov", graph, tau=pm.Gamma("tau", 2, 1, shape=2), size=2)
        precision = ggm.SparsePrecision("K", 3, pm.Beta("r", 1, 1), [0.1, 0.3], shape=(2, 3, 3))
    assert cov.type.shape == precision.type.shape == (2, 3, 3)
    assert all(parameters_of(model[f"cov_{k}"]).graph is graph for k in range(2))
    assert all(parameters_of(model[f"K_{k}"]).r is model["r"] for k in range(2))
    assert [parameters_of(model[f"K_{k}"]).tau.data for k in range(2)] == [0.1, 0.3]
    with model, pytest.raises(ValueError, match="tau has 3 values, but the batch has 2"):
        ggm.SparsePrecision("bad", tau=[1, 2, 3], dims=DIMS)
    with model, pytest.raises(ValueError, match="one leading axis"):
        ggm.SparsePrecision("bad", 3, size=(2, 2))


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
@pytest.mark.parametrize("graphs", ["all", "decomposable"])
def test_the_summaries_read_the_covariance_of_a_sparse_cholesky_cov(graphs):
    with pm.Model() as model:
        sd = pm.DiracDelta.dist([1.0, 2.0, 5.0])
        chol, _, _ = ggm.SparseCholeskyCov("cov", 1, 3, sd, graphs=graphs)
        pm.Deterministic("truth", chol @ chol.T)
    result = sample(model, 20, tune=0, **PLAIN)
    expected = np.linalg.inv(result.posterior["truth"].values).mean(axis=(0, 1))
    for name in (None, "cov", "cov_corr"):
        np.testing.assert_allclose(ggm.mean_precision(result, var_name=name), expected, atol=1e-9)
    with pytest.raises(ValueError, match=r"pm\.sample_posterior_predictive"):
        ggm.posterior_predictive(result)
    dropped = from_datasets({"posterior": read_dataset(result, "posterior").drop_vars("cov")})
    with pytest.raises(ValueError, match=r"depends on 'cov'.*var_names"):
        ggm.mean_precision(dropped)
