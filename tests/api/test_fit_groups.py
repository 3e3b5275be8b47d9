from concurrent.futures import ThreadPoolExecutor
from functools import cache

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import stated
import xarray as xr
from matplotlib.colors import to_hex

import pymc_ggm as ggm
from pymc_ggm.api.model import meant_for
from pymc_ggm.inference.run import Run
from pymc_ggm.plots import canvas
from pymc_ggm.results.container import dataset_names, from_datasets, read_dataset

plt.switch_backend("agg")

RUN = {"chains": 2, "draws": 150, "random_seed": 1, "cores": 1, "progressbar": False}
FIXED = {"tau": 0.5, "r": 0.4, "similarity": 0.5, "moves": 40, "tune": 20, **RUN}


def chain_rows(partials, n_rows, rng):
    precision = np.eye(len(partials) + 1) - np.diag(partials, 1) - np.diag(partials, -1)
    return rng.multivariate_normal(np.zeros(len(precision)), np.linalg.inv(precision), n_rows)


def survey(sites=("north", "south"), n_rows=300):
    """A path a - b - c - d, of which the last site lacks the middle edge."""
    rng = np.random.default_rng(0)
    rows = [chain_rows([0.4, 0.4 * (site != sites[-1]), 0.4], n_rows, rng) for site in sites]
    return pd.DataFrame(np.vstack(rows), columns=list("abcd")).assign(site=np.repeat(sites, n_rows))


@cache
def fitted(graphs="all"):
    return stated.fit(survey(), group="site", graphs=graphs, **FIXED)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("graphs", ["all", "decomposable"])
def test_a_run_estimates_what_groups_share_and_sizes_itself(graphs):
    rng = np.random.default_rng(0)
    rows, labels = chain_rows([0.35] * 9, 600, rng), np.repeat([2, 1], 300)
    same = stated.fit(rows, group=labels, graphs=graphs, **RUN)
    # A slab holds weak edges that no rows could refute, so there r exceeds the share of 0.2.
    most = 0.5 if graphs == "all" else 0.35
    assert same.constant_data["similarity"] > 0.55 and 0.12 < same.constant_data["r"] < most
    assert same.posterior["n_edges"].group.values.tolist() == [1, 2]
    assert ggm.edge_summary(same, draws=20)["mcse"].max() < 1.3 * 0.7 / np.sqrt(300)
    assert "tau" in same.posterior if graphs == "all" else len(ggm.plot_saem(same)) == 2
    rows[300:] = rows[300:, [0, 2, 4, 6, 8, 1, 3, 5, 7, 9]]
    fixed = {name: float(same.constant_data[name]) for name in ("tau", "r")}
    apart = stated.fit(rows, group=labels, graphs=graphs, **fixed, **RUN)
    assert apart.constant_data["similarity"] < 0.25


@pytest.mark.parametrize("graphs", ["all", "decomposable"])
def test_results_reload_and_resume(graphs, tmp_path):
    result = fitted(graphs)
    loaded = ggm.load(ggm.save(result, tmp_path / "groups.nc"))
    assert ggm.edge_probabilities(loaded).equals(ggm.edge_probabilities(result))
    longer = ggm.resume(loaded, draws=50, cores=1, progressbar=False)
    assert longer.posterior["n_edges"].shape == (2, 200, 2)
    assert longer.constant_data["similarity"] == 0.5
    assert longer.posterior.attrs["effort"] > result.posterior.attrs["effort"]
    for site in ("north", "south"):
        old, new = (
            ggm.sample_precision(each, group=site, kind="precision")["precision"].values
            for each in (result, longer)
        )
        assert np.array_equal(old != 0, new[:, :150] != 0)
        np.testing.assert_allclose(new[:, 150:].mean((0, 1)), old.mean((0, 1)), atol=0.08)


def test_a_group_is_not_resumed_without_its_tie():
    with pytest.raises(ValueError, match="one of 2 groups that were fitted together"):
        ggm.resume(ggm.add_log_likelihood(fitted(), group="north"))


def test_the_workers_do_not_matter():
    with ThreadPoolExecutor(2) as executor:
        other = stated.fit(survey(), group="site", graphs="all", executor=executor, **FIXED)
    assert ggm.edge_probabilities(other).equals(ggm.edge_probabilities(fitted()))


@pytest.mark.parametrize(
    "name", ["edge_probabilities", "top_graphs", "centrality", "predictability", "mean_precision"]
)
def test_tables_are_stacked_by_group(name):
    whole, part = getattr(ggm, name)(fitted()), getattr(ggm, name)(fitted(), group="south")
    if "group" in whole:
        whole = whole.set_index("group")
        part = part.set_axis(pd.Index(["south"] * len(part), name="group"))
    pd.testing.assert_frame_equal(whole.loc["south"], part)


@pytest.mark.parametrize(
    "name",
    [
        *("to_networkx", "sample_precision", "posterior_predictive", "add_log_likelihood"),
        *("plot_graph", "plot_top_graphs", "plot_edge_probabilities", "plot_chain_agreement"),
        "plot_centrality",
    ],
)
def test_the_rest_needs_a_group(name):
    function = getattr(ggm, name)
    with pytest.raises(ValueError, match=r"is about one group.*group='north'"):
        function(fitted())
    seeded = meant_for(function, {"random_seed": 1})
    found = contents(function(fitted(), group="south", **seeded))
    # The second group's datasets, taken by their names in the file, are a result of their own.
    for number, is_south in enumerate([False, True]):
        own = [each for each in dataset_names(fitted()) if each.endswith(f"_{number}")]
        alone = from_datasets({each[:-2]: read_dataset(fitted(), each) for each in own})
        assert np.array_equal(found, contents(function(alone, **seeded))) == is_south


def contents(found):
    """Give the numbers in a summary, or the places of all that a plot draws."""
    if isinstance(found, nx.Graph):
        return nx.to_numpy_array(found, weight="probability")
    if isinstance(found, xr.DataArray | xr.Dataset):
        return np.ravel(found if isinstance(found, xr.DataArray) else found.to_dataarray())
    if hasattr(found, "log_likelihood"):
        return found["log_likelihood"]["y"].values
    figure, parts = plt.gcf(), []
    for ax in figure.axes:
        parts += [each.get_xydata() for each in ax.lines] + [each.get_array() for each in ax.images]
        for each in ax.collections:
            parts += [each.get_offsets(), *(path.vertices for path in each.get_paths())]
    plt.close(figure)
    return np.nan_to_num(np.concatenate([np.ma.filled(each, 0).ravel() for each in parts]))


def test_each_group_predicts_its_own_rows():
    north = survey().query("site == 'north'").drop(columns="site")
    scores = [ggm.log_predictive_density(fitted(), north, group=s) for s in ("north", "south")]
    assert scores[0].mean() > scores[1].mean() + 0.05


def test_summaries_refuse_what_they_cannot_do():
    with pytest.raises(ValueError, match="groups are 'north', 'south'"):
        ggm.edge_summary(fitted(), group="east")
    with pytest.raises(ValueError, match=r"is about one group"):
        ggm.plot_sensitivity(fitted())
    with pytest.raises(ValueError, match="compared within itself"):
        ggm.compare_networks(fitted(), fitted())
    with pytest.raises(ValueError, match="two or more different"):
        ggm.compare_networks(fitted(), groups=["north", "north"])


def test_three_groups_are_compared_two_at_a_time():
    result = stated.fit(survey(("x", "y", "$z^$")), group="site", graphs="all", **FIXED)
    found = ggm.compare_networks(result, groups=["x", "y", "$z^$"])
    edges, nodes, overall = found.edges, found.centrality, found.overall
    differ = edges.loc[edges.verdict == "differs", ["group_first", "group_second", "node"]]
    assert differ.to_numpy().tolist() == [["x", "$z^$", "b"], ["y", "$z^$", "b"]]
    assert nodes.index.names == ["group_first", "group_second", "measure", "node"]
    assert len(edges) == 18 and len(overall) == 6

    axes = ggm.plot_comparison(result, groups=["x", "y", "$z^$"])
    axes[0].figure.draw_without_rendering()
    places = [{text.get_text(): text.get_position() for text in ax.texts} for ax in axes]
    assert all(np.allclose(list(each.values()), list(places[0].values())) for each in places)
    lines = [ax.collections[0] for ax in axes]
    assert [len(each.get_segments()) for each in lines] == [3, 3, 2, 0, 1, 1]
    assert np.allclose(lines[4].get_segments()[0], [places[0]["b"], places[0]["c"]])
    assert to_hex(lines[4].get_colors()[0]) == canvas.GREEN.lower()


def test_warnings_name_their_group():
    data = survey(n_rows=40)
    data.loc[45, "a"] = np.nan
    with pytest.warns(UserWarning) as caught:
        result = ggm.fit(data, group="site", **stated.PAPER | FIXED | {"draws": 10})
    found = [(each.category, str(each.message).partition(":")[0]) for each in caught]
    assert (ggm.DataWarning, "In group 'south'") in found
    assert (ggm.ConvergenceWarning, "In group 'north'") in found
    assert {each.filename for each in caught} == {__file__}
    assert not ggm.diagnose(result, warn=False).attrs["converged"]
    assert ggm.compare_networks(result).edges["bayes_factor"].notna().all()


def test_ctrl_c_keeps_the_draws(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(Run, "_run_on", interrupt)
    with pytest.warns(ggm.ConvergenceWarning):
        result = stated.fit(survey(), group="site", **FIXED | {"moves": None, "draws": 30})
    assert result.posterior.attrs["interrupted"] and result.posterior.sizes["draw"] == 30


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
@pytest.mark.slow
def test_groups_take_covariates_subjects_and_lags():
    data = survey(n_rows=200).assign(person=np.arange(400) // 50, dose=np.arange(400) % 7)
    data[["a", "d"]] += data[["dose"]].to_numpy()
    rows = {"covariates": "dose", "subject": "person", "lags": 1, "graphs": "all"}
    result = stated.fit(data, group="site", **rows, **FIXED)
    effects = result.posterior["effect"].mean(["chain", "draw"]).sel(covariate="dose")
    np.testing.assert_allclose(effects.transpose("group", "node"), [[1, 0, 0, 1]] * 2, atol=0.15)
    edges = ggm.compare_networks(result).edges.set_index(["node", "node_bis"])
    assert edges.query("verdict == 'differs'").index.tolist() == [("b", "c")]
    assert edges.loc[("a", "d"), ["probability_first", "probability_second"]].max() < 0.5


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "place"}, "group names the column 'place'"),
        ({"group": ["site", "a"]}, "group must be one column"),
        ({"group": "a"}, "2 to 50 labels, but has 600"),
        ({"group": np.zeros(600)}, "but has 1"),
        ({"group": np.zeros(7)}, "group has 7 rows"),
        ({"group": None}, "similarity is that of groups"),
        ({"similarity": 1}, "similarity must"),
        ({"covariates": "site"}, "both the group and a covariate"),
        ({"normalize": True}, "normalize=True cannot be used with group="),
        ({"schedule": "paper"}, "schedule='paper' cannot"),
        ({"prior": "carvalho_scott", "tau": None, "r": None}, "'carvalho_scott' cannot"),
        ({"data": survey().iloc[:301]}, "In group 'south': data has 1 row"),
        ({"data": survey().assign(site=[None, *"xy" * 299, "x"])}, "no label for 1 row"),
        ({"data": survey().assign(site=[*"xy" * 300]), "lags": 1}, "must follow one another"),
        ({"data": ggm.datasets.fowl_bones()}, "group needs rows"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        stated.fit(**{"data": survey(), "group": "site", **FIXED, **options})
