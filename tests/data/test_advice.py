"""Each warning's advice is followed to its end: the right graph, or that we have no model."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import stated
from advised import advice, noise, pasted
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import pymc_ggm as ggm
from benchmarks.checks import OTHER_FAULTS, log_depths, other_faulty_rows, path_rows
from pymc_ggm.data.checks.review import review, unobserved_pairs
from pymc_ggm.data.checks.shape import _implied
from pymc_ggm.data.messages import shell_terms
from pymc_ggm.data.table import prepare

pytestmark = pytest.mark.filterwarnings("ignore:data has .* missing cell")


def n_edges(data, above=0.8, **options):
    quick = {"tau": 1, "r": 0.2, "draws": 100, "chains": 1, "moves": 30, "random_seed": 0}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = ggm.edge_probabilities(stated.fit(data, **quick, **options))
    return int(np.triu(found > above, 1).sum())


@pytest.mark.parametrize("fault", OTHER_FAULTS)
@pytest.mark.quick
def test_each_fault_is_named(fault):
    for seed in range(3):
        data, options = other_faulty_rows(fault, seed)
        assert review(prepare(data, **options))[OTHER_FAULTS[fault]].verdict == "violated"


@pytest.mark.parametrize(
    "fault", ["a site coded 1 to 4", "each row three times", "band-passed series"]
)
def test_the_pasted_call_gives_the_right_graph(fault):
    data, options = other_faulty_rows(fault, 0)
    assert n_edges(data, **options) > 0
    data, options = pasted(data, **options)
    assert not advice(data, **options) and n_edges(data, **options) == 0


def test_rows_out_of_order_are_not_thinned_by_a_slice():
    data = other_faulty_rows("band-passed series", 0)[0].assign(at=range(600))
    said = advice(data.sample(frac=1, random_state=0), time="at", lags=1)
    step = re.search(r"data\[::(\d+)\]", advice(data, time="at", lags=1))[1]
    assert f"keep one row in {step}, in order of time" in said and "[::" not in said


@pytest.mark.parametrize("lags", [1, 2, 6])
def test_filtered_series_are_not_sent_on_to_more_lags(lags):
    data, options = pasted(other_faulty_rows("band-passed series", 1)[0], lags=lags)
    assert options == {"lags": 0} and not advice(data, **options)


@pytest.mark.parametrize(
    "poles", [[1], [1, -0.999], [1, -0.5, 0, 0, 0, -0.45], [1, *[0] * 6, -0.8]]
)
@pytest.mark.parametrize("zeros", [[1], [1] * 10, [1, -0.95]])
def test_advice_on_any_series_ends(zeros, poles):
    data, options = noise(800, 8).apply(lambda column: lfilter(zeros, poles, column)), {}
    for _ in range(3):
        if "In one call" not in (said := advice(data, **options)):
            break
        data, options = pasted(data, **options)
    assert not said or "no model" in said or "covariates=" in said
    assert "In one call" not in said


def test_a_covariate_that_acts_through_a_curve_needs_its_powers():
    age = np.random.default_rng(1).normal(size=300)
    data = noise().add(age**2, axis=0)
    assert "the square and the cube of 'covariate'" in advice(data, covariates=age)
    powers = np.column_stack([age, age**2, age**3])
    assert not advice(data, covariates=powers) and n_edges(data, covariates=powers) == 0


def test_stacked_imputations_are_not_put_down_to_subjects_or_lags():
    data = other_faulty_rows("five stacked imputations", 0)[0].assign(id=np.arange(600) % 120)
    for stacked in (data, data.sort_values("id")):
        said = advice(stacked)
        assert "leave its gaps empty" in said and "subject=" not in said and "lags" not in said
        assert "na_values" not in said
    values = data.groupby("id")
    with_gaps = values.first().where(values.nunique() == 1)
    # One pair of these 120 rows is three standard errors from 0 by chance.
    assert not advice(with_gaps)
    assert n_edges(with_gaps, 0.5) <= 1 < n_edges(data.drop(columns="id"), 0.5)


def test_ratings_that_agree_by_chance_are_no_copies():
    rng = np.random.default_rng(0)
    for n, p in [(5000, 4), (500, 8), (3000, 12)]:
        ratings = np.digitize(rng.normal(size=(n, p)) + 2 * rng.normal(size=(n, 1)), [0, 1, 2])
        assert not advice(ratings, family="copula")
    many = rng.integers(1, 6, (200, 20))
    assert "repeat another row" in advice(np.tile(many, (2, 1)), family="copula")


def test_copies_are_found_far_apart_in_a_long_table():
    assert "About 5" in advice(pd.concat([noise(40_000, 4)] * 2))


def test_counts_need_a_depth_that_is_not_their_own_total():
    counts, copula = other_faulty_rows("counts at unequal depths", 0)[0], {"family": "copula"}
    for options in ({}, copula, {"transform": "normal_scores"}):
        assert pasted(counts, **options)[1] == {"family": "poisson", "relative": True}
    assert "leave it out" in advice(counts, covariates=np.log(counts.sum(axis=1)), **copula)
    assert not advice(counts, covariates=log_depths(0), **copula)
    assert not advice(counts, family="poisson", exposure=np.exp(log_depths(0)))


def test_a_pile_of_zeros_outlasts_the_copula_and_goes_with_its_rows():
    data, options = other_faulty_rows("a quarter answer all zeros", 0)[0], {"family": "copula"}
    assert "no model" in advice(data) and "no model" in advice(data, **options)
    others = data[data.any(axis=1)]
    assert not advice(others, **options) and n_edges(others, **options) == 0


def test_the_implied_pile_is_an_orthant_of_the_latent_gaussian():
    rows = path_rows(np.random.default_rng(0), 50_000, 5) * [1, -1, 1, -1, -1]
    cuts = np.array([0.5, 1, 0, 1.5, 1])
    exact = multivariate_normal(cov=np.cov(rows.T), seed=0).cdf(cuts)
    assert _implied(rows < cuts) == pytest.approx(exact, abs=0.015)


@pytest.mark.parametrize("options", [{}, {"transform": "normal_scores"}, {"family": "copula"}])
def test_no_transform_hides_a_curve(options):
    data = other_faulty_rows("one column the square of another", 0)[0]
    assert "of 'x1' on 'x0'" in advice(data, **options) and "no model" in advice(data, **options)
    assert not advice(data.assign(square=data.x0**2), covariates=["x0", "square"], **options)


def test_pairs_that_were_never_observed_together_are_named():
    data = noise().assign(site=list("abc") * 100)
    data.loc[:149, "x0"] = data.loc[150:, "x1"] = np.nan
    assert re.search("together: 'x0' and 'x1';.*neighbours", advice(data, covariates="site"))
    assert np.argwhere(unobserved_pairs(prepare(data, covariates="site"))).tolist() == [
        [0, 1],
        [1, 0],
    ]
    assert not advice(data.drop(columns="x1"), covariates="site")


@pytest.mark.parametrize(("levels", "level"), [("abc", "a"), ("abc", "c"), ([0, 1], 1)])
def test_a_column_that_a_level_never_shows_has_no_verdicts(levels, level):
    data = noise().assign(site=np.resize(list(levels), 300))
    data.loc[data.site == level, "x2"] = np.nan
    assert f"'x2' and site[{level}]" in advice(data, covariates="site")
    pairs = unobserved_pairs(prepare(data, covariates="site"))
    assert pairs.sum() == 8 and pairs[2].sum() == 4


def test_a_few_rows_of_many_columns_are_said_to_mislead():
    assert "With 15 rows, chance alone" in advice(noise(15, 20))
    assert not advice(noise(15, 5))


def test_a_table_in_long_format_is_pivoted():
    wide = noise(60, 6).set_axis(range(101, 107), axis=1).rename_axis("id")
    long = wide.reset_index().melt("id", var_name="item", value_name="answer").astype({"item": int})
    for options in ({}, {"subject": "id"}):
        data, options = pasted(long.sample(frac=1, random_state=0), **options)
        assert not options and np.array_equal(data, wide)
    with pytest.raises(ValueError, match="long format: pivot it"):
        prepare(long.assign(item="q" + long["item"].astype(str)))


def survey():
    """Items from 0 to 3 with a few 7s and 9s, beside the numbers of those who took part."""
    rng = np.random.default_rng(0)
    right = pd.DataFrame(np.digitize(path_rows(rng, 2000, 6), [0.5, 1.5, 2.2]) * 1.0).add_prefix(
        "q"
    )
    coded = right.copy()
    for column, name in enumerate(right):
        rows = rng.choice(2000, 1 + column, replace=False)
        coded.loc[rows, name], right.loc[rows, name] = np.resize([7, 9], len(rows)), np.nan
    return coded.assign(case=1000 + np.cumsum(rng.geometric(0.6, 2000))), right


@pytest.mark.quick
def test_rare_codes_an_id_and_ratings_end_in_one_call():
    coded, right = survey()
    data, options = pasted(coded, transform="normal_scores")
    pd.testing.assert_frame_equal(data, right)
    assert options == {"family": "copula"} and not advice(data, **options)
    with shell_terms():
        assert advice(coded).endswith("add: --na-values 7 9 --exclude case --family=copula")


def test_groups_share_one_warning_and_one_call():
    data = np.exp(noise(600)).assign(arm=["a", "b"] * 300)
    assert "In groups 'a', 'b': " in advice(data, group="arm")
    assert pasted(data, group="arm")[1] == {"transform": "normal_scores", "group": "arm"}
    assert "to which add your group:" in advice(data.drop(columns="arm"), group=data["arm"])
