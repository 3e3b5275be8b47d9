"""Models that were changed, nested or pickled after they were built, and PyMC's other tools."""

import subprocess
import sys
import warnings
from copy import deepcopy
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from enumerated import as_given, assert_mean, correlated_rows, sample
from pymc.model_graph import ModelGraph
from pymc.sampling.forward import vectorize_over_posterior

import pymc_ggm as ggm
from pymc_ggm.gaussian.hiw import mean_precision
from pymc_ggm.plugin import distributions
from pymc_ggm.plugin.record_format import STEP_MARK
from pymc_ggm.plugin.steps.precision_gibbs import PrecisionGibbs
from pymc_ggm.posterior.of_model import ModelReader
from pymc_ggm.results.container import read_dataset

ROWS = correlated_rows(20, 3, seed=1)
PATH = (np.eye(3, k=1) + np.eye(3, k=-1)).astype(np.int8)
COORDS = {"node": list("abc"), "node_bis": list("abc")}
DIMS = tuple(COORDS)
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def hierarchical(b=None, explicit=False):
    with pm.Model(coords=COORDS) as model:
        r = pm.Beta("r", 1, pm.Gamma("b", 2, 1) if b is None else b)
        graph, tau = ggm.DecomposableGraph("graph", r=r, dims=DIMS), pm.Gamma("tau", 2, 1)
        if explicit:
            cov = ggm.HyperInverseWishart("cov", graph, tau=tau, dims=DIMS)
            pm.MvNormal("y", 0, cov, observed=ROWS)
        else:
            as_given("y", graph, tau, observed=ROWS)
    return model


def short(model, draws=20):
    """Sample without compiling the model, and without gradients."""
    ours = ("graph", "cov")
    step = [
        pm.Metropolis([x], model=model, **UNCOMPILED) for x in model.free_RVs if x.name not in ours
    ]
    return sample(model, draws, tune=0, step=step or None, **UNCOMPILED)


@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_prior_odds_follow_a_change_to_the_prior_of_r(change):
    changed, written = (
        short(model) for model in (change(hierarchical(), {"b": 30.0}), hierarchical(30.0))
    )
    tables = [ggm.edge_summary(result, draws=2) for result in (changed, written)]
    for table in tables:
        probability = table.probability.clip(1 / 80, 79 / 80)
        np.testing.assert_allclose(
            table.bayes_factor * (1 - probability) / probability, 30, rtol=0.1
        )


@pytest.mark.parametrize(
    "change", [pm.do, pm.observe, lambda *given: pm.do(*given, prune_vars=True)]
)
def test_fixed_hyperparameters_reach_the_summaries(change):
    result = short(change(hierarchical(2.0), {"tau": 50.0, "r": 0.2}))
    location = 50 * np.eye(3) + ROWS.T @ ROWS
    graphs = result.posterior["graph"].values.reshape(-1, 3, 3)
    expected = np.mean([mean_precision(graph, 21.0, location) for graph in graphs], axis=0)
    np.testing.assert_allclose(ggm.mean_precision(result), expected)
    record = ModelReader(result, "graph")
    assert record.graph_prior(0, 0).r == 0.2
    assert not record.records.varies(record.record["r"]) and record.graph_conditional()


def test_a_potential_on_r_leaves_its_prior_unknown():
    with hierarchical(2.0) as model:
        pm.Potential("on_r", -20 * model["r"])
        pm.Potential("on_graph", -1.0 * model["graph"][0, 1])
    result = short(model)
    assert ModelReader(result, "graph").graph_conditional() is None
    with pytest.warns(UserWarning, match="prior odds .* are unknown"):
        ggm.edge_summary(result, draws=2)


def constant_graph():
    with pm.Model(coords=COORDS | {"row": range(20)}) as model:
        as_given("y", PATH, pm.Gamma("tau", 2, 1), observed=ROWS, dims=("row", "node"))
    return model


@pytest.mark.parametrize(
    "build",
    [
        constant_graph,
        lambda: pm.do(hierarchical(), {"graph": PATH}, prune_vars=True),
        lambda: pm.observe(hierarchical(2.0), {"graph": PATH}),
    ],
)
def test_a_fixed_graph_has_every_summary(build):
    result = short(build())
    locations = result.posterior["tau"].values.reshape(-1, 1, 1) * np.eye(3) + ROWS.T @ ROWS
    expected = np.mean([mean_precision(PATH, 21.0, each) for each in locations], axis=0)
    np.testing.assert_allclose(ggm.mean_precision(result).loc[list("abc"), list("abc")], expected)
    assert ggm.posterior_predictive(result).shape == (2, 20, 20, 3)
    assert ggm.add_log_likelihood(result).log_likelihood["y"].shape == (2, 20, 20)
    assert not ggm.sample_precision(result)["precision"][..., 0, 2].any()
    assert list(ggm.edge_summary(result).verdict) == ["present", "present", "absent"]


def test_a_covariance_is_still_sampled_once_its_graph_is_fixed():
    model = pm.do(hierarchical(explicit=True), {"graph": PATH, "tau": 2.0}, prune_vars=True)
    result = short(model, 400)
    precisions = np.linalg.inv(result.posterior["cov"].values)
    assert_mean(precisions, mean_precision(PATH, 21.0, 2 * np.eye(3) + ROWS.T @ ROWS))
    np.testing.assert_allclose(ggm.mean_precision(result), precisions.mean(axis=(0, 1)), atol=1e-12)


def test_an_observed_precision_leaves_its_scales_to_another_step():
    with pm.Model() as model:
        ggm.SparsePrecision("K", 3, observed=np.eye(3) + PATH / 3)
    assert "nstep_out" in sample(model, 3, tune=0, **UNCOMPILED).sample_stats
    with pm.Model() as model:
        ggm.SparsePrecision("K", 3)
    with pytest.raises(ValueError, match=r"'K_scales' is sampled together with 'K'.*scale="):
        sample(pm.do(model, {"K_scales": np.ones(3)}), **UNCOMPILED)


def test_data_that_are_both_regressor_and_observed():
    with pm.Model() as model:
        series, graph = pm.Data("series", ROWS), ggm.DecomposableGraph("graph", 3)
        as_given("y", graph, 1.0, mu=pm.Normal("slope") * series[::-1], observed=series)
    result = short(model)
    residuals = ROWS - result.posterior["slope"].values[1, 5] * ROWS[::-1]
    np.testing.assert_allclose(
        ModelReader(result, "graph").data_set().evidence(1, 5).scatter, residuals.T @ residuals
    )


def test_columns_in_another_order_are_refused_in_a_nested_model_too():
    frame = ggm.datasets.marks().iloc[:, :3].set_axis(list("cba"), axis=1)
    with pm.Model(coords=COORDS | {"reversed": list("cba"), "row": range(88)}) as model:
        graph = ggm.DecomposableGraph("graph", dims=DIMS)
        with pm.Model("site"):
            data = pm.Data("data", frame.to_numpy(float), dims=("row", "reversed"))
            for given in ({"observed": frame}, {"observed": data}, {"dims": ("row", "reversed")}):
                with pytest.raises(ValueError, match="Reorder the columns"):
                    as_given("y", graph, 1.0, **given)
            cov = ggm.HyperInverseWishart("cov", graph, tau=1.0)
            pm.MvNormal("y", 0, cov, observed=frame, dims=("row", "reversed"))
    with pytest.raises(ValueError, match=r"site::y has the columns.*Reorder"):
        ggm.GraphMetropolis(model=model)


def test_the_columns_of_a_sparse_cholesky_cov_are_checked_where_the_table_has_dims():
    with pm.Model(coords=COORDS | {"reversed": list("cba"), "row": range(20)}) as model:
        chol, _, _ = ggm.SparseCholeskyCov("cov", dims=DIMS)
        pm.MvNormal("y", 0, chol=chol, observed=ROWS, dims=("row", "reversed"))
    with pytest.raises(ValueError, match=r"y has the columns 'c', 'b', 'a'.*Reorder"):
        PrecisionGibbs(model=model)


@pytest.mark.parametrize("page", ["README.md", "docs/pymc-models.md"])
def test_each_example_takes_its_coords_from_the_frame_and_gives_the_table_dims(page):
    text = (Path(__file__).parents[2] / page).read_text(encoding="utf-8")
    tables = [line for line in text.splitlines() if "observed=marks" in line]
    assert tables and all("dims=" in line for line in tables)
    assert '"node": marks.columns' in text


def test_missing_cells_that_pm_observe_cannot_impute_get_a_remedy():
    with pm.Model() as model:
        as_given("y", ggm.DecomposableGraph("graph", 3), 1.0, shape=ROWS.shape)
    gaps = np.where(np.eye(20, 3), np.nan, ROWS)
    with pytest.raises(ValueError, match=r"imputes NaN only in an array .* observed="):
        short(pm.observe(model, {"y": gaps}))
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        as_given("y", ggm.DecomposableGraph("graph", 3), 1.0, observed=gaps)
    assert np.isfinite(short(model, 2).posterior["y"]).all()


def test_a_model_holds_only_what_its_author_wrote():
    assert "record" not in hierarchical(explicit=True).str_repr()
    assert set(ModelGraph(hierarchical()).vars_to_plot()) == {"b", "r", "graph", "tau", "y"}


@pytest.mark.slow
@pytest.mark.every_version
def test_a_pickled_model_samples_in_a_process_that_never_imported_the_package():
    with pm.Model() as model:
        as_given("y", ggm.DecomposableGraph("graph", 3), 1.0, observed=ROWS)
        pm.MvNormal("z", 0, tau=ggm.SparsePrecision("K", 3), observed=ROWS)
    code = (
        "import pickle, sys, pymc as pm; model = pickle.load(sys.stdin.buffer);"
        "result = pm.sample(20, tune=0, chains=1, model=model, progressbar=False,"
        "compile_kwargs={'mode': 'FAST_COMPILE'});"
        "print(result.sample_stats['n_edges'].shape, 'pymc_ggm_records' in result.posterior.attrs)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=cloudpickle.dumps(model), capture_output=True
    )
    assert done.stdout.decode().strip() == "(1, 20, 2) True", done.stderr.decode()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_tools_that_cannot_move_a_graph_say_so():
    with pytest.raises(UserWarning, match="find_MAP cannot search over graphs"):
        pm.find_MAP(model=hierarchical(), progressbar=False)
    with pm.Model(), pytest.raises(ValueError, match="find_MAP cannot search over graphs"):
        ggm.SparsePrecision("K", 3)
        pm.find_MAP(progressbar=False)
    with pytest.raises(ValueError, match="sample_smc cannot sample 'graph'"):
        pm.sample_smc(20, model=hierarchical(), chains=1, cores=1, progressbar=False)


@pytest.mark.every_version
def test_predicting_for_new_data_leaves_the_summaries_as_they_were():
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 3, pm.Data("r", 0.5))
        cov = ggm.HyperInverseWishart("cov", graph, tau=pm.Data("tau", 1.0))
        pm.MvNormal("y", pm.Data("mu", np.zeros(3)), cov, observed=pm.Data("rows", ROWS))
        result = short(model)

        def summaries():
            edges = ggm.edge_summary(result, random_seed=1)
            return edges, ggm.posterior_predictive(result, random_seed=1)

        edges, tables = summaries()
        pm.set_data({"r": 0.1, "tau": 9.0, "mu": np.ones(3), "rows": 5 * ROWS})
        quiet = {"progressbar": False, **deepcopy(UNCOMPILED)}  # PyMC 5 adds to the dict.
        with warnings.catch_warnings(action="ignore"):
            pm.sample_posterior_predictive(result, extend_inferencedata=True, **quiet)
    assert summaries()[0].equals(edges)
    xr.testing.assert_equal(summaries()[1], tables)
    # PyMC 6 has overwritten observed_data.
    np.testing.assert_array_equal(ModelReader(result, "graph").data_set().rows, ROWS)


@pytest.mark.every_version
def test_predictions_never_take_a_covariance_with_data_from_its_prior():
    quiet = {"progressbar": False, **deepcopy(UNCOMPILED)}  # PyMC 5 adds to the dict.
    with hierarchical(2.0, explicit=True) as model:
        result = short(model)
        dropped = read_dataset(result, "posterior").drop_vars("cov")
        with pytest.raises(ValueError, match=r"no draws of 'cov'.*var_names"):
            pm.sample_posterior_predictive(dropped, **quiet)
        with pytest.raises(ValueError, match=r"'cov' would take it from its prior.*input_rvs"):
            vectorize_over_posterior([model["y"]], dropped, [model["graph"], model["tau"]])
        [tables] = vectorize_over_posterior([model["y"]], result.posterior, model.free_RVs)
        assert tables.ndim == 4
        # A new group's covariance has no data, so its prior is the right law.
        ggm.HyperInverseWishart("new", model["graph"], tau=1.0)
        drawn = pm.sample_posterior_predictive(result, var_names=["new"], **quiet)
        assert drawn.posterior_predictive["new"].shape == (2, 20, 3, 3)
    model = hierarchical(2.0)
    with pytest.raises(ValueError, match="cannot draw a GraphicalNormal"):
        vectorize_over_posterior([model["y"]], dropped, model.free_RVs)


@pytest.mark.every_version
@pytest.mark.parametrize(
    "tool", [pm.NUTS, pm.fit, lambda: pm.modelcontext(None).dlogp()], ids=["nuts", "fit", "dlogp"]
)
def test_nothing_can_follow_a_gradient_in_a_sparse_precision(tool):
    with pm.Model(), pytest.raises(ValueError, match="sparse matrix 'K' has no gradient"):
        pm.MvNormal("y", 0, tau=ggm.SparsePrecision("K", 3), observed=ROWS)
        tool()


@pytest.mark.every_version
def test_summaries_refuse_the_draws_of_other_steps():
    with pm.Model() as model:
        precision = ggm.SparsePrecision("K", 3)
        ggm.DecomposableGraph("graph", 3)
        step = pm.Metropolis([precision, model["K_scales"]], **UNCOMPILED)
    with warnings.catch_warnings(action="ignore"):
        result = sample(model, 3, tune=0, step=step, **UNCOMPILED)
    with pytest.raises(ValueError, match=r"'K' were not made by a step of pymc_ggm.*step="):
        ggm.edge_probabilities(result, var_name="K")
    assert ggm.edge_probabilities(result, var_name="graph").shape == (3, 3)
    del result.sample_stats[STEP_MARK], result.sample_stats["n_edges"]
    with pytest.raises(ValueError, match="not made by a step"):
        ggm.edge_probabilities(result, var_name="graph")


def test_the_wrappers_pass_arguments_on_and_leave_other_models_alone(monkeypatch):
    owner = SimpleNamespace(reader=lambda model, extra=0, *, more=0: [extra, more])
    distributions.wrap(owner, "reader", distributions.describe)
    with pm.Model() as other:
        pm.Normal("x", observed=1.0)
    monkeypatch.setattr(distributions, "add_records", lambda model, found: found.append("ours"))
    assert owner.reader(other, 1, more=2) == [1, 2] and owner.reader(None) == [0, 0]
    assert owner.reader(extra=1, model=hierarchical()) == [1, 0, "ours"]
    monkeypatch.setattr(distributions, "add_records", None)
    with pytest.warns(UserWarning, match="could not describe this model"):
        assert short(hierarchical(2.0), 2).posterior["graph"].shape == (2, 2, 3, 3)


@pytest.mark.slow
@pytest.mark.every_version
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        graph, tau = ggm.DecomposableGraph("graph", 3), pm.Gamma("tau", 2, 1)
        as_given("y", graph, tau, observed=np.where(ROWS > 2, np.nan, ROWS))
        for name, on in {"fixed": PATH, "moving": graph}.items():
            pm.MvNormal(f"{name}_y", 0, ggm.HyperInverseWishart(name, on, tau=tau), observed=ROWS)
        pm.MvNormal("z", 0, tau=ggm.SparsePrecision("K", 3), observed=ROWS)
        result = sample(
            model,
            30,
            tune=40,
            chains=1,
            nuts={"max_treedepth": 3, "early_max_treedepth": 3},
            **UNCOMPILED,
        )
    assert result.sample_stats["acceptance_rate"].mean() > 0.5
    for name in ("fixed", "moving"):
        variances = np.diag(result.posterior[name].mean(["chain", "draw"]))
        np.testing.assert_allclose(variances, (ROWS**2).mean(axis=0), rtol=0.5)
