"""Predictions, against ratios of exact evidences, and their coverage."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_results import Exact, exact_result, result_of
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp, softmax

import pymc_ggm as ggm
from pymc_ggm.rows.distribution import mixture_quantile
from pymc_ggm.summaries import predict as predict_module

MARKS = ggm.datasets.marks().astype(float)
# Few rows, so that a plug-in prediction would fail.
TRAIN, NEW = MARKS.iloc[::6, :4], MARKS.iloc[[3, 40, 80], :4]
INFLATION = 1 + 1 / len(TRAIN)
GRID = np.linspace(-8, 8, 161)


@pytest.fixture(scope="module")
def result():
    return exact_result(TRAIN, draws=2000)


@pytest.fixture(scope="module")
def exact():
    return Exact.of(TRAIN)


def standardized(rows):
    return ((rows - TRAIN.mean()) / TRAIN.std()).to_numpy()


def along_first_column(exact, row):
    return np.array([exact.log_predictive(np.append(x, row[1:]), INFLATION) for x in GRID])


def test_a_column_given_the_others_matches_quadrature(result, exact):
    found = ggm.predict(result, NEW, "mechanics", prob=0.9, draws=2000).loc[(3, "mechanics")]
    weights = softmax(along_first_column(exact, standardized(NEW)[0]))
    values = TRAIN.mechanics.mean() + TRAIN.mechanics.std() * GRID
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    ends = np.interp([0.05, 0.95], cumulative_trapezoid(weights, initial=0), values)
    np.testing.assert_allclose(found, [mean, sd, *ends], atol=0.04 * sd)


def test_log_predictive_density_is_a_ratio_of_evidences(result, exact):
    rows = NEW.copy()
    rows.loc[80, "mechanics"] = np.nan
    found = ggm.log_predictive_density(result, rows, draws=2000)
    log_sd, z = np.log(TRAIN.std()), standardized(NEW)
    expected = [exact.log_predictive(row, INFLATION) - log_sd.sum() for row in z[:2]]
    expected += [logsumexp(along_first_column(exact, z[2])) + np.log(0.1) - log_sd.iloc[1:].sum()]
    np.testing.assert_allclose(found.iloc[:2], expected[:2], atol=0.015)
    assert found[80] == pytest.approx(expected[2], abs=0.06)
    assert list(found.index) == [3, 40, 80]


def test_intervals_have_their_coverage_on_data_from_the_prior():
    rng, hits = np.random.default_rng(0), []
    for seed in range(40):
        covariance = stats.invwishart(5 + 2, np.eye(3)).rvs(random_state=rng)
        rows = rng.multivariate_normal([10, -5, 0], covariance, 125)
        complete = np.tile(1 - np.eye(3, dtype=np.int8), (1, 80, 1, 1))
        fitted = result_of(complete, rows[:25], prepared={"standardize": False}, delta=5)
        found = ggm.predict(fitted, rows[25:], 0, prob=0.8, random_seed=seed)
        hits.append(np.mean((found.lower < rows[25:, 0]) & (rows[25:, 0] < found.upper)))
    assert abs(np.mean(hits) - 0.8) < 3 * stats.sem(hits) < 0.04


def test_normal_scores_give_intervals_that_cover_in_the_users_units():
    rng = np.random.default_rng(1)
    rows = np.exp(rng.multivariate_normal(np.zeros(3), 0.6 + 0.4 * np.eye(3), 3000))
    fitted = exact_result(rows[:1500], draws=50, prepared={"transform": "normal_scores"})
    found, truth = ggm.predict(fitted, rows[1500:], 0, prob=0.9), rows[1500:, 0]
    assert np.mean((found.lower < truth) & (truth < found.upper)) == pytest.approx(0.9, abs=0.03)
    assert found.lower.min() > 0
    lognormal_mean = np.exp(0.375 * np.log(rows[1500:, 1:]).sum(axis=1) + 0.55 / 2)
    assert np.median(found["mean"] / lognormal_mean) == pytest.approx(1, abs=0.06)
    assert ggm.log_predictive_density(fitted, rows[:2]).attrs["units"] == "normal scores"


def test_every_way_to_name_the_unknown_cells_agrees(result, monkeypatch):
    def predicted(*arguments):
        return ggm.predict(result, *arguments, draws=10).to_numpy()

    before = NEW.copy()
    expected, others = predicted(NEW, ["vectors"]), NEW.drop(columns="vectors")
    pd.testing.assert_frame_equal(NEW, before)
    for arguments in [
        (others,),
        (others.iloc[:, ::-1],),
        (NEW.assign(vectors=np.nan),),
        (NEW.to_numpy(), 1),
        (others.to_numpy(), "vectors"),
    ]:
        np.testing.assert_allclose(predicted(*arguments), expected)
    for one_row in (others.iloc[0], others.iloc[0].to_dict(), others.to_numpy()[0]):
        np.testing.assert_allclose(predicted(one_row, "vectors"), expected[:1])
    monkeypatch.setattr(predict_module, "_CELLS_AT_ONCE", 1)
    np.testing.assert_allclose(predicted(others), expected)


def test_only_the_named_columns_are_reported(result):
    two = ggm.predict(result, NEW[["mechanics", "vectors"]], draws=10)
    one = ggm.predict(result, NEW[["mechanics", "vectors"]], "analysis", draws=10)
    assert list(two.index[:2]) == [(3, "algebra"), (3, "analysis")]
    pd.testing.assert_frame_equal(one, two.iloc[1::2])
    assert ggm.predict(result, NEW["algebra"], draws=10).shape == (3 * 3, 4)


def test_a_labelled_mean_is_matched_by_name(result):
    mu = xr.DataArray(1000.0 * np.arange(8).reshape(4, 2), {"node": NEW.columns}, ("node", "new"))
    tables = ggm.posterior_predictive(result, mu=mu[::-1], draws=50, random_seed=0)
    np.testing.assert_allclose(tables.mean(["chain", "draw"]), mu.T, atol=10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": NEW}, "no unknown cell"),
        ({"data": NEW, "columns": "art"}, "columns names 'art'"),
        ({"data": NEW.assign(art=1.0)}, "column 'art', which the result does not have"),
        ({"data": np.ones((2, 2))}, "2 columns .* 4 variables"),
        ({"data": NEW.assign(algebra=np.inf)}, "infinite values in column 'algebra'"),
        ({"data": NEW.iloc[:0], "columns": 0}, "no rows"),
        ({"data": NEW, "columns": 0, "mu": np.zeros(3)}, "mu must broadcast"),
    ],
)
def test_bad_rows_are_named(result, arguments, message):
    with pytest.raises(ValueError, match=message):
        ggm.predict(result, **arguments)


def test_a_covariance_has_no_means_until_they_are_given(result):
    published = exact_result(ggm.Covariance(TRAIN.cov(), len(TRAIN)), draws=2000)
    with pytest.warns(ggm.DataWarning, match="no means"):
        ggm.predict(published, NEW + 100, "algebra", draws=5)
    found = ggm.predict(published, NEW, "algebra", mu=TRAIN.mean())
    np.testing.assert_allclose(found["mean"], ggm.predict(result, NEW, "algebra")["mean"], atol=0.6)
    with pytest.raises(ValueError, match="needs observed rows"):
        ggm.add_log_likelihood(published)


def test_replicated_tables_resemble_the_data_and_not_the_prior():
    tables = ggm.posterior_predictive(exact_result(MARKS, draws=200), random_seed=0)
    assert tables.shape == (2, 200, 88, 5)
    rows = tables.values.reshape(-1, 5)
    np.testing.assert_allclose(rows.mean(axis=0), MARKS.mean(), atol=0.6)
    np.testing.assert_allclose(rows.std(axis=0), MARKS.std(), rtol=0.03)
    np.testing.assert_allclose(np.corrcoef(rows.T)[2], MARKS.corr().iloc[2], atol=0.03)
    # The mean of a new table varies as much again as the data's own mean does.
    spread = tables.mean("row").std(["chain", "draw"])
    np.testing.assert_allclose(spread, MARKS.std() * np.sqrt(2 / 88), rtol=0.13)


def test_loo_matches_leaving_each_row_out():
    data = pd.DataFrame(np.random.default_rng(2).multivariate_normal([5, 0, 9], np.eye(3) + 1, 80))
    fitted = ggm.add_log_likelihood(exact_result(data))
    assert fitted["log_likelihood"]["y"].shape == (2, 1000, 80)
    expected = 0.0
    for row in data.index:
        rest = data.drop(index=row)
        z = ((data.loc[row] - rest.mean()) / rest.std()).to_numpy()
        expected += Exact.of(rest).log_predictive(z, 1 + 1 / 79) - np.log(rest.std()).sum()
    loo = az.loo(fitted)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(expected, abs=0.5)


def test_quantiles_are_found_between_far_modes():
    means, spreads = np.array([[-50.0], [0.0], [50.0]]), np.array([[1.0], [0.01], [3.0]])
    for level in (0.001, 0.3, 0.5, 0.9):
        found = mixture_quantile(means, spreads, level)
        assert stats.norm(means, spreads).cdf(found).mean() == pytest.approx(level, rel=1e-3)
