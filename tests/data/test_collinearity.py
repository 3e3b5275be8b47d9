import numpy as np
import pandas as pd
import pytest

import pymc_ggm as ggm
from pymc_ggm.data.checks.review import review
from pymc_ggm.data.table import prepare

ITEMS = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (300, 6))).add_prefix("q")


def amounts(n, p):
    """Log-normal amounts whose only edge is x0-x1. The last varies little."""
    logs = np.random.default_rng(0).normal(0, 0.4, (n, p))
    logs[:, 1] += logs[:, 0]
    logs[:, -1] /= 10
    return pd.DataFrame(np.exp(logs)).add_prefix("x")


def shares(n, p):
    return amounts(n, p).apply(lambda row: 100 * row / row.sum(), axis=1)


@pytest.mark.parametrize("transform", [None, "normal_scores"])
def test_total_and_rounded_mean_are_named(transform):
    parts = ITEMS[["q0", "q2", "q3"]]
    for score in (parts.sum(axis=1), parts.mean(axis=1).round(2), parts.mean(axis=1).round(1)):
        with pytest.warns(ggm.DataWarning, match=r"'score' is a linear .* 'q0', 'q2', 'q3'\."):
            prepare(ITEMS.assign(score=score), transform=transform)


@pytest.mark.parametrize("transform", [None, "normal_scores"])
@pytest.mark.parametrize(
    ("n", "p", "decimals"), [(200, 5, 1), (200, 5, 0), (200, 5, 12), (20, 40, 2)]
)
def test_shares_are_named(n, p, decimals, transform):
    table = prepare(shares(n, p).round(decimals), transform=transform)
    assert "Every row has the same sum" in review(table)["shared_depth"].text


@pytest.mark.filterwarnings("ignore:data has .* missing cell")
def test_shares_beside_other_columns_and_gaps_are_named():
    frame = shares(300, 4).round(1).join(ITEMS.mask(np.eye(300, 6, dtype=bool)))
    with pytest.warns(ggm.DataWarning, match="'x0', 'x1', 'x2', 'x3' are shares"):
        prepare(frame)


@pytest.mark.filterwarnings("ignore:data breaks")
def test_ratios_to_a_steady_reference_give_the_true_graph_and_other_cures_do_not():
    def edges(frame):
        probabilities = ggm.exact_posterior(frame, tau=1.0, r=0.3).edge_probabilities
        return np.argwhere(np.triu(probabilities.to_numpy() > 0.5, 1)).tolist()

    parts = shares(500, 6).round(1)
    logs = np.log(parts)
    assert edges(logs.sub(logs.x5, axis=0).drop(columns="x5")) == [[0, 1]]
    assert len(edges(parts.drop(columns="x5"))) > 5
    assert len(edges(logs.sub(logs.mean(axis=1), axis=0))) > 5


def test_strong_dependence_is_not_rounding():
    rng = np.random.default_rng(0)
    close = rng.normal(size=(300, 1)) + 0.05 * rng.normal(size=(300, 4))
    ratings = np.clip(ITEMS.q0.to_numpy()[:, None] + rng.normal(0, 0.3, (300, 4)).round(), 1, 5)
    assert [prepare(data).n for data in (close.round(2), ratings)] == [300, 300]
