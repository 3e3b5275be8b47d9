from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from enumerated import as_given, correlated_rows, sample
from pytensor.graph.replace import graph_replace

import pymc_ggm as ggm
from pymc_ggm.plugin import records
from pymc_ggm.plugin.record_format import evaluate
from pymc_ggm.plugin.records import add_records
from pymc_ggm.posterior.of_model import ModelReader
from pymc_ggm.results.container import from_datasets, import_arviz, read_dataset
from pymc_ggm.results.model_record import Records

ROWS = correlated_rows(6, 3, seed=1)
DESIGN, GROUPS = correlated_rows(6, 2, seed=2), np.array([0, 1, 1, 0, 1, 0])


def forward_result(model, drop=()):
    """Forward draws in place of a posterior: a record cannot tell them apart."""
    prior = pm.sample_prior_predictive(
        3, model=model, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    groups = {"observed_data": read_dataset(prior, "observed_data")}
    result = from_datasets(groups | {"posterior": read_dataset(prior, "prior").drop_vars(drop)})
    add_records(model, result)
    return result


@pytest.mark.parametrize(
    ("mean", "stored"),
    [
        (lambda b: pm.Normal("by_column", shape=3), None),
        (lambda b: pm.Deterministic("named", DESIGN @ b), None),
        (lambda b: pt.sort(b[0]), (3,)),
        (lambda b: (b[0] > -9) + (b[1] > -9), (3,)),
        # A constant and two predictors span every draw of a regression, however large its level.
        (lambda b: pm.Data("design", DESIGN) @ b + 1e4 * b[0], (3, 3)),
        (lambda b: b[pm.Data("groups", GROUPS)] / pt.exp(pm.Normal("s")), (2, 3)),
        (lambda b: pt.tanh(DESIGN @ b), (6, 3)),
        (lambda b: pm.Normal("x", observed=ROWS[:, :1]) * b[0, 0], (2, 1)),
    ],
)
def test_the_mean_is_recovered_from_no_more_numbers_a_draw_than_it_needs(mean, stored):
    with pm.Model() as model:
        mu = mean(pm.Normal("b", shape=(2, 3)))
        as_given("y", ggm.DecomposableGraph("graph", 3), 0.5, mu=mu, observed=ROWS)
        observed = {x: model.rvs_to_values[x] for x in model.observed_RVs}
        pm.Deterministic("truth", graph_replace(mu + np.zeros((6, 3)), observed, strict=False))
    result = forward_result(model)
    record = ModelReader(result, "graph").data_set()
    for draw, truth in enumerate(result.posterior["truth"].values[0]):
        np.testing.assert_allclose(record.mean(0, draw) + np.zeros((6, 3)), truth, atol=1e-10)
    np.testing.assert_allclose(record.evidence(0, 2).scatter, (ROWS - truth).T @ (ROWS - truth))
    assert not record.is_constant
    assert stored == (result.posterior["y_mu"].shape[2:] if "y_mu" in result.posterior else None)


def test_a_mean_too_large_to_store_is_refused_with_advice_that_works(monkeypatch):
    monkeypatch.setattr(records, "_MOST_STORED", 50)

    def mean(wrap):
        with pm.Model() as model:
            mu = wrap(pt.tanh(DESIGN @ pm.Normal("b", shape=(2, 3))))
            as_given("y", ggm.DecomposableGraph("graph", 3), 0.5, mu=mu, observed=ROWS)
        return ModelReader(forward_result(model), "graph").data_set().mean(0, 1)

    with pytest.raises(ValueError, match=r"Wrap it in pm\.Deterministic"):
        mean(lambda mu: mu)
    assert mean(lambda mu: pm.Deterministic("mu", mu)).shape == (6, 3)


B = ROWS[:2]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (["Add", ["matmul", "x", "b"], ["Exp", 1.0], 2.0], DESIGN @ B + np.e + 2),
        (["index", ["Tanh", "b"], ["integers", "groups"]], np.tanh(B)[GROUPS]),
        (["index", "b", ["slice", None, None, -1.0]], B[::-1]),
        (["Switch", ["GT", "b", 0.0], ["Sqr", "b"], ["Abs", "b"]], np.where(B > 0, B**2, -B)),
        (["rearrange", ["sum", ["Mul", "b", 2.0], 0.0], 0.0, -1.0], 2 * B.sum(axis=0)[:, None]),
    ],
)
def test_the_formulas_of_saved_results_are_still_read(formula, expected):
    values = {"x": DESIGN, "b": B, "groups": GROUPS}
    np.testing.assert_allclose(evaluate(formula, values.__getitem__), expected)


def test_the_mean_of_an_explicit_table_is_stored_too_and_no_tensor_is_renamed():
    with pm.Model() as model:
        graph, mu = ggm.DecomposableGraph("graph", 3), pt.sort(pm.Normal("b", shape=3))
        mu.name = "ordered"
        as_given("y", graph, 0.5, mu=mu, observed=ROWS)
        pm.MvNormal("z", mu, ggm.HyperInverseWishart("cov", graph, tau=1.0), observed=ROWS)
    assert mu.name == "ordered"
    result = forward_result(model)
    expected = np.sort(result.posterior["b"].values[0, 1])
    np.testing.assert_allclose(ModelReader(result, "graph").data_set("z").mean(0, 1), expected)
    with pytest.raises(ValueError, match="var_names"):
        ModelReader(forward_result(model, drop="b"), "graph").data_set("z").mean(0, 1)


def test_large_records_survive_a_file_and_joined_chains(tmp_path):
    rows = correlated_rows(5000, 3, seed=3)
    with pm.Model() as model:
        as_given("y", ggm.DecomposableGraph("graph", 3), 0.5, observed=rows)
    az, result = import_arviz(), forward_result(model)
    result.to_netcdf(tmp_path / "plain.nc")
    copies = [az.from_netcdf(tmp_path / "plain.nc"), ggm.load(ggm.save(result, tmp_path / "a.nc"))]
    if not isinstance(result, xr.DataTree):
        copies.append(az.concat(result, result, dim="chain"))
    for copy in copies:
        np.testing.assert_array_equal(ModelReader(copy, "graph").data_set().rows, rows)


def test_the_record_follows_data_in_a_nested_model():
    with pm.Model() as model, pm.Model("inner"):
        r = pm.Beta("r", pm.Data("a", 1.0), 1)
        graph = ggm.DecomposableGraph("graph", 3, r, required=[(0, 2)], max_clique=2)
        as_given("y", graph, 2 * pm.Data("tau", 0.5), observed=pm.Data("rows", ROWS))
    assert ModelReader(forward_result(model), "inner::graph")._r_draws().shape == (2000,)
    pm.set_data({"inner::tau": 3.0, "inner::rows": ROWS[:4], "inner::a": 5.0}, model=model)
    result = forward_result(model)
    record = ModelReader(result, None)
    assert record.records.varies(record.record["r"]) and record.data_set().is_constant
    assert record._r_draws().mean() == pytest.approx(5 / 6, abs=0.01)
    assert record.data_set().evidence(0, 0)[1:] == (4, 1.0, 6.0)
    assert record.graph_prior(0, 0).constraints.max_clique == 2
    assert record.graph_prior(0, 0).constraints.required[2, 0]


def test_a_variable_that_was_not_kept_is_named():
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 3)
        as_given("y", graph, pm.Gamma("tau", 2, 1), observed=ROWS)
    with pytest.raises(ValueError, match=r"depends on 'tau'.*var_names"):
        ModelReader(forward_result(model, drop="tau"), "graph").data_set().evidence(0, 0)


def test_a_result_that_the_release_sampled_is_still_summarised():
    """Its model has a random r, group means, twice a random tau, and a missing cell."""
    result = ggm.load(Path(__file__).with_name("sampled_by_0.1.nc"))
    as_released = [[2.79709982, -1.0647174, 0], [-1.0647174, 4.65119341, -2.5001146]]
    np.testing.assert_allclose(ggm.mean_precision(result)[:2], as_released, rtol=1e-7)
    # An edge in all 20 draws has the odds 39, and r ~ Beta(1, 4) gives the prior odds 1 / 4.
    assert ggm.edge_summary(result).bayes_factor[0] == pytest.approx(39 * 4, rel=0.05)
    assert ggm.posterior_predictive(result).dims == ("chain", "draw", "row", "node")


@pytest.mark.parametrize("version", [2, 3])
def test_saved_samples_of_a_model_open_whole(version):
    result = ggm.load(Path(__file__).parents[1] / "results" / f"format_{version}_model.nc")
    assert Records(result).having("r")
    for name in Records(result).having("r"):
        assert ggm.edge_summary(result, var_name=name).bayes_factor.notna().all()
        assert np.linalg.eigvalsh(ggm.mean_precision(result, var_name=name)).min() > 0


def test_replicates_have_the_dims_of_their_data():
    with pm.Model(coords={"site": list("uvwxyz"), "kind": list("abc")}) as model:
        graph = ggm.DecomposableGraph("graph", 3)
        as_given("own", graph, 1.0, observed=ROWS, dims=("site", "kind"))
        as_given("plain", graph, 1.0, observed=ROWS)
        as_given("short", graph, 1.0, observed=ROWS[:4])
        pm.MvNormal("y", 0, ggm.HyperInverseWishart("cov", graph, tau=1.0), observed=ROWS)
    result = forward_result(model)
    assert result.observed_data["plain"].dims == ("row", "node")
    for name, data in read_dataset(result, "observed_data").items():
        replicate = ggm.posterior_predictive(result, observed=name)[0, 0]
        assert (replicate - data).shape == data.shape


@pytest.mark.slow
@pytest.mark.every_version
@pytest.mark.filterwarnings("ignore")
def test_a_zarr_trace_has_its_records():
    zarr = pytest.importorskip("zarr")
    if int(zarr.__version__[0]) != (3 if int(pm.__version__[0]) > 5 else 2):
        pytest.skip("PyMC's Zarr trace needs another version of zarr.")
    from pymc.backends.zarr import ZarrTrace

    with pm.Model() as model:
        pm.MvNormal("y", 0, tau=ggm.SparsePrecision("K", 3), observed=ROWS)
    result = sample(model, 20, tune=2, trace=ZarrTrace(), compile_kwargs={"mode": "FAST_COMPILE"})
    np.testing.assert_allclose(
        ggm.mean_precision(result), result.posterior["K"].mean(["chain", "draw"])
    )
    assert "log_posterior" in ggm.diagnose(result).index
    assert ggm.posterior_predictive(result).dims[2:] == result.observed_data["y"].dims
    np.testing.assert_array_equal(ModelReader(result, "K").data_set().rows, ROWS)


# ArviZ divides by the zero variance of the diagonal, and 0.23 plots through a deprecated call.
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
def test_arviz_and_the_summaries_read_a_result_fresh_and_reloaded(tmp_path):
    import matplotlib.pyplot as plt

    az, marks = import_arviz(), ggm.datasets.marks().iloc[:, :3]
    with pm.Model(coords={"node": marks.columns, "node_bis": marks.columns}) as model:
        graph = ggm.DecomposableGraph("graph", dims=("node", "node_bis"))
        as_given("y", graph, 1.0, observed=(marks - marks.mean()) / marks.std())
    result = sample(model, 200, tune=20)
    assert len(az.summary(result)) == 9
    assert np.nanmax(az.rhat(result)["graph"]) < 1.05
    assert np.nanmin(az.ess(result)["graph"]) > 50
    plt.switch_backend("Agg")
    az.plot_trace(result, var_names=["graph"])
    assert plt.gcf().axes
    plt.close("all")
    result.to_netcdf(tmp_path / "result.nc")
    reloaded = az.from_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(read_dataset(reloaded, "posterior"), read_dataset(result, "posterior"))
    assert ggm.mean_precision(reloaded).equals(ggm.mean_precision(result))
    assert list(ggm.edge_probabilities(reloaded).columns) == list(marks.columns)
