"""The summaries on what `fit` returns, fresh and from a file of format 1."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import stated
from known_results import Exact
from scipy.special import softmax

import pymc_ggm as ggm
from pymc_ggm.results.container import FORMAT_KEY, dataset_names
from pymc_ggm.results.layout import read_fit

DATA = ggm.datasets.marks().iloc[:30, :4].astype(float).mask(np.eye(30, 4, k=2, dtype=bool))
FORMAT_1 = Path(__file__).parents[1] / "results" / "format_1.nc"


def fit_quietly(data, **options):
    with warnings.catch_warnings(action="ignore", category=ggm.DataWarning):
        return stated.fit(data, chains=2, random_seed=1, progressbar=False, **options)


def test_a_file_of_format_1_is_read_whole():
    result = ggm.load(FORMAT_1)
    groups = [
        "constant_data",
        "imputed",
        "observed_data",
        "posterior",
        "saem",
        "sample_stats",
        "sampler",
    ]
    assert sorted(dataset_names(result)) == groups
    assert result["posterior"].attrs[FORMAT_KEY] == 1
    parts = read_fit(result)
    assert parts.table.names == tuple(DATA.columns)
    np.testing.assert_array_equal(parts.table.raw, DATA)
    assert parts.prior.r == 0.5
    assert parts.prior.tau == pytest.approx(float(result["saem"]["tau"][-1]), rel=0.2)

    table = ggm.edge_summary(result).set_index(["node", "node_bis"])
    assert table.loc[("mechanics", "analysis"), "verdict"] == "absent"
    probabilities = result["posterior"]["graph"].mean(["chain", "draw"]).to_series()
    np.testing.assert_allclose(table.probability, probabilities[table.index])
    pd.testing.assert_frame_equal(
        ggm.mean_precision(az.from_netcdf(str(FORMAT_1))), ggm.mean_precision(result)
    )
    longer = ggm.resume(result, draws=50, progressbar=False)
    np.testing.assert_array_equal(
        longer["posterior"]["graph"][:, :200], result["posterior"]["graph"]
    )


def test_summaries_with_a_missing_cell_match_quadrature():
    data = ggm.datasets.marks().iloc[::8, :3].astype(float)
    data.iloc[0, 2] = np.nan
    result = fit_quietly(data, tau=1.0, r=0.5, draws=500)

    rows, grid, exacts = ((data - data.mean()) / data.std()).to_numpy(copy=True), [], []
    for value in np.linspace(-6, 8, 71):
        rows[0, 2] = value
        centred = rows - rows.mean(axis=0)
        grid.append(value)
        exacts.append(Exact(centred.T @ centred, len(rows), np.eye(3), 1.0, 0.0))
    weights = softmax([exact.log_evidence for exact in exacts])
    expected = np.tensordot(weights, [exact.mean_precision() for exact in exacts], 1)
    np.testing.assert_allclose(ggm.mean_precision(result, standardize=True), expected, atol=0.1)

    cell = ggm.predict(result, data, draws=500).loc[(0, "algebra")]
    expected_cell = data.algebra.mean() + data.algebra.std() * weights @ grid
    assert cell["mean"] == pytest.approx(expected_cell, abs=0.1 * cell.sd)
    terms = ggm.add_log_likelihood(result)["log_likelihood"]["y"]
    assert terms.shape == (2, 500, 11)
    assert np.isfinite(terms).all()
