"""What the summaries, ArviZ and `diagnose` make of a whole model's result."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from enumerated import correlated_rows, sample
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.plugin.distributions import wrap
from pymc_ggm.plugin.record_format import ATTRIBUTE, unpack
from pymc_ggm.results.container import dataset_names, from_datasets, import_arviz, read_dataset

COORDS = {"site": ["north", "south"], "node": list("abc"), "node_bis": list("abc")}
ROWS, SITE = correlated_rows(120, 3, seed=1), np.arange(120) % 2
ROWS[SITE == 1] *= [1, -1, 1]


def uncompiled():
    """PyMC 5 adds to the dictionary, so each call needs its own."""
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def changed(result, **groups):
    own = {name: read_dataset(result, name) for name in dataset_names(result)} | groups
    return from_datasets({name: each for name, each in own.items() if each is not None})


@pytest.fixture(scope="module")
def collapsed():
    with pm.Model(coords=COORDS) as model:
        graph = ggm.DecomposableGraph("graph", dims=("node", "node_bis"))
        ggm.GraphicalNormal("y", graph, 1.0, observed=100 + 10 * ROWS[::2])
    return model, sample(model, 200, tune=5, graph_metropolis={"moves": 30}, **uncompiled())


@pytest.fixture(scope="module")
def batch():
    with pm.Model(coords=COORDS) as model:
        precision = ggm.SparsePrecision("K", dims=tuple(COORDS))
        pm.MvNormal("y", 0, tau=precision[SITE], observed=ROWS)
    return sample(model, 200, tune=5, precision_gibbs={"moves": 30}, **uncompiled())


@pytest.mark.every_version
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_checks_of_pymc_do_not_warn_of_entries_that_never_change(collapsed):
    options = {"graph_metropolis": {"moves": 30}, "compute_convergence_checks": True}
    assert sample(collapsed[0], 100, tune=0, **options, **uncompiled()).posterior["graph"].any()


def test_a_batch_is_read_as_groups(batch):
    assert list(ggm.diagnose(batch).index.unique("group")) == COORDS["site"]
    assert batch.sample_stats["n_edges"][0, 0].to_series().index.tolist() == ["K_north", "K_south"]
    south = ggm.edge_summary(batch, group="south")
    assert south.equals(ggm.edge_summary(batch, var_name="K_south"))
    found = ggm.compare_networks(batch)
    assert found.verdict == "differs"
    assert "b" in found.edges.loc[0, ["node", "node_bis"]].tolist()
    assert "60 rows" in ggm.summary(batch).methods
    assert len(ggm.plot_comparison(batch)) == 3
    terms = ggm.add_log_likelihood(changed(batch), group="south").log_likelihood["y_K_south"]
    covariance = np.linalg.inv(batch.posterior["K_south"][1, 7])
    np.testing.assert_allclose(
        terms[1, 7], stats.multivariate_normal(cov=covariance).logpdf(ROWS[1::2])
    )


@pytest.mark.every_version
def test_the_rows_lie_in_observed_data_alone_and_the_network_does_without(collapsed, batch):
    for result in (collapsed[1], batch):
        arrays = unpack(result.posterior.attrs[ATTRIBUTE])
        assert all(arrays[name].size <= 9 for name in arrays if not name.endswith("_record"))
        bare = changed(result, observed_data=None, row_data=None)
        pd.testing.assert_frame_equal(*(ggm.edge_summary(x).iloc[:, :7] for x in (bare, result)))
    other = changed(collapsed[1], observed_data=read_dataset(collapsed[1], "observed_data") + 1)
    with pytest.raises(ValueError, match="needs observed rows"):
        ggm.add_log_likelihood(other)


def test_the_methods_name_the_rows_the_prior_and_the_software(collapsed):
    result = collapsed[1]
    attrs = {"inference_library": "nutpie", "inference_library_version": "0.1"}
    result = changed(result, posterior=read_dataset(result, "posterior").assign_attrs(attrs))
    text = ggm.summary(result).methods
    for words in ("60 rows", "r was 0.5", "tau was 1", f"PyMC {pm.__version__}", "nutpie 0.1"):
        assert words in text


def test_the_checks_see_each_table_less_its_mean(collapsed):
    assert "violated" not in ggm.check(collapsed[1])["verdict"].tolist()
    rows, trend = ROWS[::2].repeat(4, axis=0), np.linspace(0, 30, 240)[:, None]
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 3)
        ggm.GraphicalNormal("y", graph, 1.0, mu=trend, scale=1, observed=rows + trend)
    result = sample(model, 20, tune=0, graph_metropolis={"moves": 5}, **uncompiled())
    found = ggm.check(result)["verdict"].eq("violated").groupby(level=-1).any()
    assert not found["trend"]
    assert found["copied_rows"] or found["serial_dependence"]


@pytest.mark.filterwarnings("ignore:Estimated shape:UserWarning")
@pytest.mark.every_version
def test_one_call_serves_arviz(collapsed):
    model, result = collapsed[0], changed(collapsed[1])
    with pytest.warns(UserWarning, match="add_log_likelihood"):
        pm.compute_log_likelihood(result, model=model, progressbar=False, **uncompiled())
    assert "y" not in result.log_likelihood
    az, rows = import_arviz(), 100 + 10 * ROWS[::2]
    loo = az.loo(ggm.add_log_likelihood(result), pointwise=True)
    fitted = stats.multivariate_normal(rows.mean(axis=0), np.cov(rows.T)).logpdf(rows).sum()
    assert fitted - 15 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) < fitted
    assert result.posterior_predictive["y"].dims[2:] == result.observed_data["y"].dims
    if hasattr(az, "plot_ppc_dist"):
        az.plot_ppc_dist(result, num_samples=3)
    else:
        az.plot_ppc(result, num_pp_samples=3)
    ggm.add_log_likelihood(result, by="cell")
    pit = az.loo_pit(result)["y"] if hasattr(az, "plot_ppc_dist") else az.loo_pit(result, y="y")
    assert stats.kstest(np.ravel(pit), "uniform").pvalue > 0.01


def test_a_cell_is_scored_given_the_rest_of_its_row(batch):
    terms = ggm.add_log_likelihood(changed(batch), by="cell", group="south").log_likelihood
    covariance, rows = np.linalg.inv(batch.posterior["K_south"][1, 7]), ROWS[1::2]
    whole = stats.multivariate_normal(cov=covariance).logpdf(rows)
    rest = stats.multivariate_normal(cov=covariance[1:, 1:]).logpdf(rows[:, 1:])
    np.testing.assert_allclose(terms["y_K_south"][1, 7, :, 0], whole - rest)


@pytest.mark.every_version
def test_a_prior_sample_has_edge_probabilities(collapsed):
    prior = pm.sample_prior_predictive(30, model=collapsed[0], random_seed=1, **uncompiled())
    np.testing.assert_allclose(
        ggm.edge_probabilities(prior), prior.prior["graph"].mean(["chain", "draw"])
    )


NOISE = np.random.default_rng(1).standard_normal((2, 200, 3))


@pytest.mark.parametrize(
    ("values", "diverging", "problem"),
    [
        (1e-9 * NOISE * [1, 1, 0], 0, None),
        (1 + 1e-16 * NOISE.cumsum(axis=1), 0, None),
        (1e-9 * (NOISE + np.array([[[0, 0, 0]], [[0, 3, 0]]])), 0, r"sd\[b\] has an R-hat"),
        (np.sin(np.arange(200) / 16)[:, None] + NOISE / 9, 0, "effective draws"),
        (NOISE, 0.1, "diverged in"),
    ],
)
def test_diagnose_covers_the_other_variables(collapsed, values, diverging, problem):
    posterior, draws = (read_dataset(collapsed[1], x) for x in ("posterior", "sample_stats"))
    posterior = posterior.assign(sd=(("chain", "draw", "node"), values))
    draws = draws.assign(diverging=(("chain", "draw"), np.abs(NOISE[..., 0]) < diverging))
    found = ggm.diagnose(changed(collapsed[1], posterior=posterior, sample_stats=draws), warn=False)
    assert found.attrs["converged"] == (problem is None)
    assert problem is None or re.search(problem, " ".join(found.attrs["problems"]))


@pytest.mark.parametrize("graphs", ["all", "decomposable"])
def test_a_certain_edge_raises_no_alarm_and_the_matrix_has_real_units(graphs, caplog):
    rows = 10 * ROWS[:, :2] @ [[1, 1], [0, 0.3]]
    with pm.Model() as model:
        chol, _, _ = ggm.SparseCholeskyCov(
            "cov", 1, 2, pm.DiracDelta.dist(rows.std(0)), graphs=graphs
        )
        pm.MvNormal("y", 0, chol=chol, observed=rows)
    result = sample(model, 300, tune=60, **uncompiled())
    assert ggm.diagnose(result).attrs["converged"]
    assert "stuck" not in caplog.text
    matrix = result.posterior["cov_precision" if graphs == "all" else "cov_covariance"].values[1, 7]
    covariance = np.linalg.inv(matrix) if graphs == "all" else matrix
    np.testing.assert_allclose(covariance.diagonal(), rows.var(0))
    assert ggm.posterior_predictive(result, draws=20).std() == pytest.approx(rows.std(), rel=0.1)


@pytest.mark.filterwarnings("ignore:The following trace variables were implicitly frozen")
@pytest.mark.every_version
def test_a_precision_whose_scales_were_dropped_is_kept_or_refused():
    with pm.Model() as model:
        pm.MvNormal("y", 0, tau=ggm.SparsePrecision("K", 3), observed=100 * ROWS)
    result = sample(
        model, 20, tune=5, precision_gibbs={"moves": 9}, var_names=["K"], **uncompiled()
    )
    options = {"model": model, "progressbar": False, **uncompiled()}
    try:
        tables = pm.sample_posterior_predictive(result, **options).posterior_predictive
    except ValueError as error:
        assert "K_scales" in str(error)
    else:
        assert tables["y"].std() == pytest.approx(100 * ROWS.std(), rel=0.2)


def test_a_function_that_pymc_has_renamed_is_named():
    with pytest.warns(RuntimeWarning, match="has no renamed"):
        wrap(pm, "renamed", print)
