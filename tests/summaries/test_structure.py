"""Communities and contrasts, against planted truths and against the draws themselves."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import stated
from known_results import adjacency, result_of
from scipy.linalg import block_diag
from sklearn.datasets import load_wine

import pymc_ggm as ggm
from benchmarks.coverage import partial_correlations, real_shaped

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
SHORT = {"graphs": "all", "chains": 2, "draws": 200, "tune": 100, "moves": 30, "cores": 1}


def rows_of(precision, n, seed):
    rng, names = np.random.default_rng(seed), [f"v{k}" for k in range(len(precision))]
    rows = rng.multivariate_normal(np.zeros(len(precision)), np.linalg.inv(precision), n)
    return pd.DataFrame(rows, columns=names)


@pytest.fixture(scope="module")
def planted():
    """Blocks of 6, 5 and 4 with weak bridges, in a shuffled order."""
    partials = block_diag(*(0.75 / (k - 1) * (1 - np.eye(k)) for k in (6, 5, 4)))
    for i, j in [(0, 6), (7, 11), (1, 12)]:
        partials[i, j] = partials[j, i] = 0.12
    order = np.random.default_rng(0).permutation(15)
    data = rows_of((np.eye(15) - partials)[np.ix_(order, order)], 500, 1)
    return stated.fit(data, random_seed=1, **SHORT), np.repeat([1, 2, 3], [6, 5, 4])[order]


def test_planted_communities_are_found(planted):
    result, truth = planted
    found = ggm.communities(result, draws=50)
    assert found["community"].tolist() == truth.tolist() and found["probability"].min() > 0.9
    assert np.abs(found.attrs["together"].to_numpy() - (truth[:, None] == truth)).max() < 0.1
    assert ggm.communities(result, draws=10, resolution=6)["community"].nunique() > 3


def test_communities_are_taken_wherever_labels_are(planted):
    result, truth = planted
    found = ggm.communities(result, draws=10).sort_values("probability")
    bridges = (ggm.centrality(result, "bridge_strength", communities=x) for x in (found, truth))
    pd.testing.assert_frame_equal(*bridges)
    assert "3" in [
        text.get_text() for text in ggm.plot_graph(result, communities=found).legend_.texts
    ]
    plt.close("all")
    assert len(ggm.contrasts(result, "bridge_strength", communities=found, draws=10)) == 105


def test_noise_has_no_communities():
    found = ggm.communities(stated.fit(rows_of(np.eye(10), 200, 2), random_seed=1, **SHORT))
    assert found["community"].nunique() >= 8


@pytest.fixture(scope="module")
def wanderer():
    """Two triangles. Node 6 joins the first in 7 draws of 10, and the second in the others."""
    triangles = [*combinations([0, 1, 2], 2), *combinations([3, 4, 5], 2)]
    graphs = [adjacency(8, *triangles, (6, 0 if k < 7 else 3)) for k in range(10)]
    data = np.random.default_rng(0).normal(size=(2000, 8)) @ (np.eye(8) + 2)
    return result_of(np.array([graphs]), data)


def test_probabilities_are_shares_of_the_draws(wanderer):
    found = ggm.communities(wanderer, resolution=0.5)
    assert found["community"].tolist() == [1, 1, 1, 2, 2, 2, 1, 3]
    assert found["probability"].tolist() == [1, 1, 1, 1, 1, 1, 0.7, 1]
    assert found.attrs["together"].loc[6].tolist() == [0.7, 0.7, 0.7, 0.3, 0.3, 0.3, 1, 0]
    with pd.option_context("display.max_rows", 4):
        assert "community" in repr(found)
    assert len(pd.concat([found, ggm.communities(wanderer)])) == 16


def test_a_contrast_of_degrees_counts_no_tie(wanderer):
    table = ggm.contrasts(wanderer, "degree", among=[3, 1, 0]).set_index(["node", "node_bis"])
    assert table.index.tolist() == [(0, 1), (0, 3), (1, 3)]
    expected = [[0.7, 0, 1, 0.7], [0.4, -1, 1, 0.7], [-0.3, -1, 0, 0]]
    np.testing.assert_allclose(table[["difference", "lower", "upper", "probability"]], expected)


def test_a_contrast_of_edges_is_that_of_their_draws(planted):
    result, among = planted[0], ["v0", "v1", "v2", "v3"]
    drawn = ggm.sample_precision(result, draws=200)["partial_correlation"]
    table = ggm.contrasts(result, "edges", among=among, threshold=0, prob=0.8)
    for row in table.itertuples():
        ends = (each.split(" -- ") for each in (row.edge, row.edge_bis))
        gap = np.subtract(*(drawn.sel(node=a, node_bis=b).values for a, b in ends))
        expected = [gap.mean(), *np.quantile(gap, [0.1, 0.9]), (gap > 0).mean()]
        np.testing.assert_allclose(row[3:], expected, atol=1e-5)
    n_probable = (ggm.edge_summary(result, draws=5)["probability"] >= 0.5).sum()
    assert len(table) == 15
    assert len(ggm.contrasts(result, "edges", draws=5)) == n_probable * (n_probable - 1) / 2
    assert ggm.contrasts(result, "edges", among=["v0"], draws=5).empty


def test_groups_come_one_below_another():
    data = ggm.datasets.marks().assign(room=["east", "west"] * 44)
    result = stated.fit(data, group="room", similarity=0.3, random_seed=1, **SHORT)
    both, west = (ggm.communities(result, draws=20, group=each) for each in (None, "west"))
    pd.testing.assert_frame_equal(both.loc["west"], west)
    np.testing.assert_array_equal(both.attrs["together"].loc["west"], west.attrs["together"])
    assert ggm.contrasts(result, "strength")["group"].tolist() == ["east"] * 10 + ["west"] * 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "size"}, "of must be"),
        ({"of": "bridge_strength"}, "needs the variables' communities"),
        ({"of": "in_strength"}, "no lagged effects"),
        ({"among": ["z"]}, "among names 'z'"),
    ],
)
def test_bad_contrasts_are_refused(wanderer, options, message):
    with pytest.raises(ValueError, match=message):
        ggm.contrasts(wanderer, **options)


def coverage(precision, n, seed):
    """Give the shares of the contrasts of strengths, and of edges, that hold the truth."""
    result = stated.fit(rows_of(precision, n, seed), random_seed=seed, **SHORT)
    partials, shares = partial_correlations(precision), []
    truth = {f"v{i}": size for i, size in enumerate(np.abs(partials).sum(axis=0))}
    truth |= {f"v{i} -- v{j}": size for (i, j), size in np.ndenumerate(partials)}
    for of in ("strength", "edges"):
        table = ggm.contrasts(result, of)
        gaps = table.iloc[:, 0].map(truth) - table.iloc[:, 1].map(truth)
        shares.append(gaps.between(table["lower"], table["upper"]).mean())
    return shares


@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")
def test_contrasts_cover_a_real_shaped_truth():
    precision = real_shaped(load_wine(as_frame=True).data, 0.08)
    covered = np.mean([coverage(precision, 200, seed) for seed in range(100)], axis=0)
    assert ((covered >= 0.88) & (covered < 0.99)).all()
