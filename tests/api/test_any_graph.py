"""`fit` with ``graphs="all"``, as a user meets it."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import stated

import pymc_ggm as ggm
from pymc_ggm import Covariance

QUICK = {"graphs": "all", "random_seed": 1, "progressbar": False, "cores": 1, "draws": 250}
GRID = nx.to_numpy_array(nx.grid_2d_graph(5, 4))


def rows_of(precision, n_rows, seed=0):
    noise = np.random.default_rng(seed).normal(size=(len(precision), n_rows))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise).T


def items(n_rows, n_items):
    values = np.random.default_rng(0).integers(1, 6, (n_rows, n_items))
    return pd.DataFrame(values, columns=[f"q{k}" for k in range(n_items)])


@pytest.fixture(scope="module")
def on_grid():
    return stated.fit(rows_of(np.eye(20) + 0.24 * GRID, 1000), **QUICK)


@pytest.mark.quick
def test_a_grid_is_found_without_chords(on_grid):
    assert ((ggm.edge_probabilities(on_grid).to_numpy() > 0.8) == GRID).all()
    table = ggm.edge_summary(on_grid)
    assert (table["verdict"] == "present").sum() == 31 and not table["fills_cycle"].any()
    assert (ggm.edge_summary(on_grid, evidence=3)["verdict"] == "absent").sum() > 120
    np.testing.assert_allclose(table["partial_correlation"][:31], -0.24, atol=0.08)


@pytest.mark.quick
def test_the_estimates_describe_the_truth(on_grid):
    low, high = np.quantile(on_grid["posterior"]["tau"], [0.025, 0.975])
    # The nodes' scales can make up for tau, so it matches the edges' 0.24 only roughly.
    assert 0.12 < low < high < 0.8 and 0.12 < np.median(on_grid["posterior"]["tau"]) < 0.48
    # The slab also holds edges too weak to refute, so the share exceeds the grid's a little.
    assert 31 / 190 < ggm.edge_summary(on_grid)["prior_probability"].mean() < 0.25


def test_errors_match_the_spread_between_seeds():
    rows = rows_of(np.eye(20) + 0.24 * GRID, 120)
    options = QUICK | {"tau": 0.3, "r": 0.15, "moves": 40, "tune": 20, "dense": False}
    tables = [
        ggm.edge_summary(stated.fit(rows, **options | {"random_seed": seed}), draws=5)
        .set_index(["node", "node_bis"])
        .sort_index()
        for seed in range(6)
    ]
    spread = np.var([table["probability"] for table in tables], axis=0, ddof=1)
    claimed = np.mean([table["mcse"] ** 2 for table in tables], axis=0)
    assert np.median(spread / claimed) == pytest.approx(0.8, abs=0.3)
    probability = tables[0]["probability"]
    assert claimed.sum() < 0.2 * (probability * (1 - probability)).sum() / 1000


def test_a_covariance_gives_the_answer_of_its_rows():
    rows, options = ggm.datasets.marks(), QUICK | {"tau": 0.4, "r": 0.3}
    from_rows = ggm.edge_probabilities(stated.fit(rows, **options))
    from_matrix = ggm.edge_probabilities(stated.fit(Covariance(rows.cov(), len(rows)), **options))
    np.testing.assert_allclose(from_matrix, from_rows, atol=0.03)


def test_units_do_not_matter():
    rows, options = ggm.datasets.marks(), QUICK | {"tau": 0.4, "r": 0.3, "standardize": False}
    plain = ggm.edge_probabilities(stated.fit(rows, **options))
    rescaled = ggm.edge_probabilities(stated.fit(rows * [1e-6, 1, 1e5, 30, 1], **options))
    np.testing.assert_allclose(rescaled, plain, atol=0.03)


def test_a_required_cycle_needs_no_chord():
    cycle, noise = [(0, 1), (1, 2), (2, 3), (3, 0)], rows_of(np.eye(4), 200)
    result = stated.fit(noise, required=cycle, forbidden=[(0, 2), (1, 3)], **QUICK)
    assert ggm.top_graphs(result)["n_edges"].tolist() == [4]
    assert ggm.edge_summary(result)["verdict"].tolist() == ["present"] * 4 + ["absent"] * 2


def test_it_resumes_after_saving_and_does_not_depend_on_threads(on_grid, tmp_path):
    ggm.save(on_grid, tmp_path / "grid.nc")
    loaded = ggm.load(tmp_path / "grid.nc")
    pd.testing.assert_frame_equal(ggm.edge_summary(loaded), ggm.edge_summary(on_grid))
    one, two = (ggm.resume(loaded, draws=100, cores=k, progressbar=False) for k in (1, 2))
    assert one["posterior"].sizes["draw"] == 350
    pd.testing.assert_frame_equal(ggm.edge_probabilities(one), ggm.edge_probabilities(two))
    np.testing.assert_allclose(
        ggm.edge_probabilities(one), ggm.edge_probabilities(on_grid), atol=0.03
    )


@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")
@pytest.mark.parametrize("n_items", [12, 40])
def test_every_chain_finds_a_mean_and_its_parts(n_items):
    table = items(300, n_items)
    table.insert(0, "mean", table.iloc[:, :9].mean(axis=1).round(2))
    probability = ggm.edge_probabilities(stated.fit(table, **QUICK)).to_numpy()
    assert (probability[:10, :10] + np.eye(10) > 0.999).all()


@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")
def test_collinear_columns_are_refused():
    table = items(300, 6).assign(total=lambda frame: frame[["q0", "q1", "q2"]].sum(axis=1))
    with pytest.raises(ValueError, match=r"'q2'.*'total' are collinear"):
        stated.fit(table, **QUICK)
    copied = items(300, 6).assign(copy=lambda frame: frame["q0"])
    with pytest.raises(ValueError, match=r"position [06] is collinear"):
        stated.fit(copied.mask(np.random.default_rng(1).random(copied.shape) < 0.05), **QUICK)


@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning", "ignore::pymc_ggm.ConvergenceWarning")
@pytest.mark.parametrize(("n_nodes", "r"), [(6, 0.3), (15, 0.9)])
def test_three_rows_leave_every_edge_undecided(n_nodes, r):
    table = ggm.edge_summary(stated.fit(rows_of(np.eye(n_nodes), 3), tau=0.3, r=r, **QUICK))
    assert (table["verdict"] == "undecided").all()


def test_a_million_rows_give_the_graph_and_its_precision():
    precision = np.eye(20) + 0.24 * GRID
    result = stated.fit(Covariance(np.linalg.inv(precision), 1_000_000), **QUICK)
    np.testing.assert_allclose(ggm.edge_probabilities(result), GRID, atol=0.005)
    np.testing.assert_allclose(ggm.mean_precision(result), precision, atol=0.002)


@pytest.mark.parametrize(
    "argument",
    [
        {"delta": 3},
        {"prior": "jones"},
        {"step": "add_delete"},
        {"max_clique": 3},
        {"schedule": "paper"},
        {"normalize": True},
    ],
    ids=lambda argument: next(iter(argument)),
)
def test_the_papers_arguments_are_refused_by_name(argument):
    with pytest.raises(ValueError, match=f"{next(iter(argument))}=.* has no meaning"):
        stated.fit(ggm.datasets.marks(), **QUICK, **argument)
