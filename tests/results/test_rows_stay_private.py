"""Rows lie in one place, and a file that is saved without them has nothing of them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import stated
import xarray as xr

import pymc_ggm as ggm
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.results.container import dataset_names, from_datasets, read_dataset
from pymc_ggm.results.groups import read_networks
from pymc_ggm.summaries.pair_likelihood import pair_evidence

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N_ROWS, N_SUBJECTS = 91, 13
NODES = list("abcd")
MODELS = {
    "plain": {},
    "paper with gaps": {"graphs": "decomposable", "tau": 1},
    "copula": {"family": "copula", "covariates": ["age"], "subject": "id"},
    "diary": {"family": "student_t", "subject": "id", "time": "beep", "lags": 1, "varying": True},
    "pairs": {"subject": "person", "group": "wave"},
    "counts": {"family": "poisson", "relative": True},
    "days": {"subject": ["id", "wave"]},
    "survey": {"weights": "share"},
    "factors": {"factors": 1},
}


def fitted(name):
    rng, rows = np.random.default_rng(0), np.arange(N_ROWS)
    data = pd.DataFrame(rng.normal(size=(N_ROWS, 4)).cumsum(axis=1), columns=NODES)
    if name == "counts":
        data = (50 * np.exp(data / 2)).round()
    data = data.mask(np.eye(N_ROWS, 4, dtype=bool) & (name != "plain"))
    roles = {"age": rng.normal(size=N_ROWS), "beep": rows % 7, "wave": rows % 2}
    roles["share"] = rng.uniform(1, 2, N_ROWS)
    roles |= {"id": [f"Zelda{k // 7}" for k in rows], "person": [f"Zelda{k // 2}" for k in rows]}
    data = data.assign(
        **{key: each for key, each in roles.items() if repr(key) in str(MODELS[name])}
    )
    run = {"graphs": "all", "r": 0.4, "draws": 30, "chains": 2, "moves": 10, "random_seed": 1}
    return stated.fit(data, cores=1, **run | MODELS[name])


@pytest.fixture(scope="module", params=MODELS)
def whole(request):
    return fitted(request.param)


def chosen(result):
    return {"group": 1} if "posterior_1" in result else {}


def holders(path, result):
    """Name the groups of a file that follow a column of the rows, or have a subject's name."""
    tables = [each.table for each in read_networks(result).fits.values()]
    found = set()
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        for group, node in tree.children.items():
            for variable in node.variables.values():
                if any(follows(variable.values, table.raw) for table in tables):
                    found.add(("rows", group.rstrip("_01")))
                if variable.dtype.kind in "UO" and "Zelda" in str(variable.values.tolist()):
                    found.add(("names", group.rstrip("_01")))
            assert "Zelda" not in str(node.attrs)
    return found


def follows(values, raw):
    if values.dtype.kind != "f" or len(raw) not in values.shape:
        return False
    series = np.moveaxis(values, values.shape.index(len(raw)), 0).reshape(len(raw), -1)
    return bool((pd.DataFrame(series).corrwith(pd.Series(raw[:, 0])).abs() > 0.8).any())


def test_rows_lie_in_observed_data_alone_and_no_attribute_has_a_name(whole, tmp_path):
    found = holders(ggm.save(whole, tmp_path / "whole.nc"), whole)
    assert found - {("names", "design"), ("names", "latent")} == {("rows", "observed_data")}


def test_a_file_without_rows_has_nothing_by_row_or_subject(whole, tmp_path):
    path = ggm.save(whole, tmp_path / "shared.nc", rows=False)
    assert not holders(path, whole) and b"Zelda" not in path.read_bytes()
    shared = ggm.load(path)
    sizes = {size for name in dataset_names(shared) for size in shared[name].sizes.values()}
    assert not sizes & {N_ROWS, N_ROWS // 2, N_ROWS // 2 + 1, N_SUBJECTS, 2 * N_SUBJECTS}
    assert not [name for name in dataset_names(shared) if name.startswith(("imputed", "sampler"))]
    assert "observed_data" in whole or "observed_data_0" in whole
    again = ggm.load(ggm.save(shared, tmp_path / "again.nc", rows=False))
    assert all(again[name].equals(shared[name]) for name in dataset_names(shared))


def test_the_network_is_summarised_without_the_rows(whole, tmp_path):
    shared = ggm.load(ggm.save(whole, tmp_path / "shared.nc", rows=False))
    one, two = (ggm.edge_summary(each, **chosen(each)) for each in (whole, shared))
    for column in ("probability", "partial_correlation"):
        np.testing.assert_allclose(two[column], one[column], atol=0.05)
    assert two["rules_out"].notna().all()
    # What the rows say of each pair is a Monte Carlo average, so it is compared at one seed.
    both = (read_posterior(each, **chosen(each)).gaussians() for each in (whole, shared))
    one, two = (pair_evidence(each, np.random.default_rng(0))[:4] for each in both)
    np.testing.assert_equal(two, one)
    assert ggm.summary(shared).methods == ggm.summary(whole).methods
    assert ggm.centrality(shared, draws=20).notna().all(axis=None)
    assert ggm.plot_graph(shared, predictability=True, **chosen(shared)).collections
    plt.close("all")
    if "lagged_spread" in whole.posterior:
        pd.testing.assert_frame_equal(ggm.temporal_summary(shared), ggm.temporal_summary(whole))
        assert "Zelda" not in ggm.report(shared, tmp_path / "report.html").read_text("utf-8")
        for needs_rows in (ggm.posterior_predictive, ggm.prior_sensitivity, ggm.add_log_likelihood):
            with pytest.raises(ValueError, match="rows"):
                needs_rows(shared)
    with pytest.raises(ValueError, match="no rows"):
        ggm.resume(shared)


def test_latent_cells_come_back_in_their_rows():
    (fit,) = read_networks(fitted("copula")).fits.values()
    cells, raw = fit.sampler_state["cells"][0, 0], fit.table.raw[fit.table.design.order, 0]
    assert pd.Series(cells).corr(pd.Series(raw), method="spearman") > 0.99


@pytest.mark.parametrize("model", ["copula", "diary"])
def test_a_result_that_was_stripped_by_hand_keeps_its_network(model):
    whole = fitted(model)
    kept = set(dataset_names(whole)) - {"observed_data", "design"}
    stripped = from_datasets({name: read_dataset(whole, name) for name in kept})
    pd.testing.assert_frame_equal(ggm.mean_precision(stripped), ggm.mean_precision(whole))
    assert "lost its rows" in ggm.summary(stripped).methods


@pytest.mark.parametrize("name", ["1", "2_rows", "2_copula", "3_subjects", "3_groups"])
def test_an_older_result_is_saved_without_its_rows(name, tmp_path):
    old = ggm.load(Path(__file__).with_name(f"format_{name}.nc"))
    shared = ggm.load(ggm.save(old, tmp_path / "shared.nc", rows=False))
    assert not any({"row", "subject"} & set(shared[each].dims) for each in dataset_names(shared))
    pd.testing.assert_frame_equal(ggm.edge_probabilities(shared), ggm.edge_probabilities(old))
    assert ggm.summary(shared).methods == ggm.summary(old).methods


def test_a_model_is_saved_without_its_rows_and_its_subjects_effects(tmp_path):
    import pymc as pm

    rows = np.random.default_rng(0).normal(size=(N_ROWS, 3)).cumsum(axis=1)
    with pm.Model(coords={"id": [f"Zelda{k}" for k in range(N_SUBJECTS)], "node": NODES[:3]}):
        chol, _, _ = ggm.SparseCholeskyCov("cov", n=3, eta=1, sd_dist=pm.Exponential.dist(1))
        own = pm.Normal("own", dims=("id", "node"))
        pm.MvNormal("y", own[np.arange(N_ROWS) // 7], chol=chol, observed=rows)
        run = {"chains": 1, "random_seed": 1, "compute_convergence_checks": False}
        plain = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
        run |= {"step": pm.Metropolis(pm.modelcontext(None).free_RVs[-2:], blocked=True, **plain)}
        whole = pm.sample(
            20, tune=0, progressbar=False, precision_gibbs={"moves": 6}, **run, **plain
        )
    path = ggm.save(whole, tmp_path / "shared.nc", rows=False)
    shared = ggm.load(path)
    sizes = {size for name in dataset_names(shared) for size in shared[name].sizes.values()}
    assert b"Zelda" not in path.read_bytes() and not sizes & {N_ROWS, N_SUBJECTS}
    one, two = (ggm.edge_summary(each)[["probability", "lower"]] for each in (whole, shared))
    pd.testing.assert_frame_equal(two, one)
    assert ggm.plot_graph(shared).collections
    plt.close("all")
    with pytest.raises(ValueError, match="sampled under this release"):
        ggm.save(ggm.load(Path(__file__).with_name("format_3_model.nc")), path, rows=False)
