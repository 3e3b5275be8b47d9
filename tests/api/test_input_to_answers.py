"""Awkward data, all the way through `fit`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import stated
from numpy.testing import assert_allclose

import pymc_ggm as ggm

plt.switch_backend("agg")

MARKS = ggm.datasets.marks()


def fit(data, **options):
    return stated.fit(data, cores=1, random_seed=1, progressbar=False, **options)


@pytest.mark.parametrize(
    "data",
    [MARKS + 100, MARKS * 1e-6, MARKS * 1e6, MARKS.iloc[:, ::-1]],
    ids=["shifted", "tiny", "huge", "reordered"],
)
def test_origin_units_and_order_do_not_matter(data):
    exact = ggm.exact_posterior(MARKS, tau=1, r=0.5).edge_probabilities
    assert_allclose(
        ggm.edge_probabilities(fit(data, tau=1, r=0.5)).loc[MARKS.columns, MARKS.columns],
        exact,
        atol=0.03,
    )


@pytest.mark.parametrize(
    "extra", [MARKS.algebra, MARKS.algebra + MARKS.vectors], ids=["twin", "sum"]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_redundant_column_gives_a_finite_result(extra):
    with pytest.warns(ggm.DataWarning, match="'extra'.*'algebra'"):
        result = fit(MARKS.assign(extra=extra), draws=100, max_effort=0.3)
    assert np.isfinite(ggm.edge_summary(result, draws=50).select_dtypes("number")).all(axis=None)
    assert ggm.edge_probabilities(result).loc["extra", "algebra"] > 0.99


@pytest.mark.parametrize("shape", [(200, 6), (50, 2), (8, 12)], ids=["noise", "pair", "wide"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_noise_of_any_shape_can_be_fitted_and_drawn(shape):
    result = fit(
        pd.DataFrame(np.random.default_rng(0).normal(size=shape)), draws=100, max_effort=0.3
    )
    assert np.isfinite(ggm.centrality(result).select_dtypes("number")).all(axis=None)
    assert len(ggm.plot_graph(result).texts) == shape[1]
    assert all(ax.has_data() for ax in ggm.plot_saem(result))
    if shape[0] > shape[1]:
        assert ggm.edge_probabilities(result).max(axis=None) < 0.5
    plt.close("all")
