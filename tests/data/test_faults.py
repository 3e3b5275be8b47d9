"""Tables that end in sure, false edges are named, and the advice mends them."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from advised import advice, noise, pasted, plain_table, reads
from scipy.signal import lfilter
from sklearn.datasets import load_iris, load_wine

from benchmarks.checks import path_rows
from pymc_ggm.data.checks.review import review
from pymc_ggm.data.table import prepare

pytestmark = pytest.mark.filterwarnings("ignore:data has .* missing cell")


def faults(data, **options):
    found = review(prepare(data, **options))
    return {name: each for name, each in found.items() if each.verdict == "violated"}


def chain(n, p, seed=0):
    """Neighbours have a partial correlation of 0.45."""
    rows = path_rows(np.random.default_rng(seed), n, p) * (-1) ** np.arange(p)
    return pd.DataFrame(rows).add_prefix("x")


def neighbours(data):
    """The mean partial correlation along a chain, by pairs of observed cells."""
    precision = np.linalg.inv(data.corr())
    roots = np.sqrt(precision.diagonal())
    return -(precision / np.outer(roots, roots)).diagonal(1).mean()


def test_clean_tables_raise_few_alarms():
    rng = np.random.default_rng(0)
    tables = (plain_table(rng, kind) for kind in ("gaussian", "ratings", "counts", "skewed") * 15)
    assert sum(bool(faults(data, family=family)) for data, family in tables) <= 1


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["before a launch", "blank rows", "medians", "weekends", "floor"])
def test_filled_cells_are_named_and_the_call_blanks_them(kind):
    data, rng = chain(800, 8) + (3 if kind == "blank rows" else 0), np.random.default_rng(1)
    data, cells = np.exp(data / 9) if kind == "floor" else data, np.zeros(data.shape, bool)
    if kind == "medians":
        cells = rng.random(data.shape) < 0.3
    elif kind in ("blank rows", "floor"):
        cells[rng.random(800) < 0.25] = True
    else:
        cells[np.arange(800) % 7 > 4 if kind == "weekends" else slice(400), 3] = True
    right = data.mask(cells)
    filled = right.fillna(right.median() if kind == "medians" else 0)
    assert len(faults(filled)) == 1 and "blank them" in advice(filled)
    # A median may be a true cell too.
    assert (pasted(filled)[0].isna() != cells).sum().max() <= (kind == "medians")
    assert not advice(right)


def test_a_floor_is_no_filled_cell():
    assert not faults(chain(800, 8).clip(lower=0), family="copula")


@pytest.mark.parametrize("seed", range(3))
def test_skipped_questions_are_blanked_and_their_rows_kept(seed):
    items = 1.0 * (noise(1000, 8, seed) > 0)
    skips = (items.x2 == 0) & (items.x5 == 0)
    asked = items.columns.drop(["x2", "x5"])
    items.loc[skips, asked] = 0
    said = advice(items, family="copula")
    assert "'x2', 'x5' gives away" in said and "blank their cells" in said and "drop" not in said
    items.loc[skips, asked] = np.nan
    assert not advice(items, family="copula")


@pytest.mark.parametrize("options", [{}, {"family": "student_t"}])
def test_bad_cells_are_listed_and_blanking_them_mends_the_edges(options):
    data, rng = chain(400, 20), np.random.default_rng(1)
    data = data.mask(rng.random(data.shape) < 0.05, 10 * rng.normal(size=data.shape))
    assert neighbours(data) < 0.2 and len(advice(data, **options)) < 500
    found = faults(data, **options)
    assert list(found) == ["tails"] and "student_t" not in found["tails"].cure
    for name, rows in ast.literal_eval(re.search("{.*}", found["tails"].text)[0]).items():
        data.loc[rows, name] = np.nan
    assert not faults(data) and neighbours(data) == pytest.approx(0.45, abs=0.06)


@pytest.mark.parametrize("share", [1 / 3, 2 / 3])
@pytest.mark.parametrize("common", [0, 0.6])
def test_a_cut_total_is_named(share, common):
    data = noise(1200, 6).add(common * noise(1200, 1, 1).x0, axis=0)
    totals = data.sum(axis=1)
    for kept in (totals > totals.quantile(1 - share), totals < totals.quantile(share)):
        assert list(faults(data[kept])) == ["selected_rows"]
    ratings = (1.2 * data).round().clip(-2, 2)
    assert list(faults(ratings[ratings.sum(axis=1) > 1], family="copula")) == ["selected_rows"]


@pytest.mark.parametrize("load", [load_iris, load_wine])
def test_classes_that_were_left_out_are_named_as_clusters(load):
    data, kind = load(as_frame=True, return_X_y=True)
    for rows in (data, data.sample(frac=1, random_state=0)):
        assert "cluster" in (said := advice(rows)) and "lags" not in said
    assert "cluster" not in advice(data, covariates=kind.astype("category"))


def test_two_clusters_are_named():
    kind = np.random.default_rng(1).integers(0, 2, 300)
    data = noise(300, 6).add(2.0 * kind, axis=0)
    assert list(faults(data)) == ["clusters"] and not faults(data, covariates=kind)


@pytest.mark.filterwarnings("ignore:data has collinear")
@pytest.mark.parametrize("first", [0, 1])
def test_dummies_become_covariates(first):
    region = pd.get_dummies(np.random.default_rng(0).integers(0, 4, 300), "in", dtype=int)
    data, options = pasted(noise().join(region.iloc[:, first:]))
    assert options == {"covariates": ["in_1", "in_2", "in_3"]}
    assert prepare(data, **options).n_nodes == 5 and not advice(data, **options)


def test_a_survey_weight_is_named_and_a_body_weight_is_not():
    spread = np.exp(noise(300, 1, 1).x0 / 5)
    for name, values in {
        "weight": spread,
        "WTMEC2YR": 3e4 * spread,
        "svy_weight": 9 * spread,
    }.items():
        data, options = pasted(noise().assign(**{name: values}))
        assert options == {"weights": name} and not advice(data, **options)
    assert not advice(noise().assign(weight=70 * spread))


def test_ties_beside_heavy_tails_are_not_sent_from_one_family_to_the_other():
    data = chain(600, 12) / np.sqrt(np.random.default_rng(1).chisquare(2, (600, 1)))
    data["sex"] = 1.0 * (noise(600, 1, 2).x0 > 0)
    assert pasted(data, family="copula")[1] == {"covariates": ["sex"], "family": "student_t"}
    assert not advice(data, covariates=["sex"], family="student_t")


def test_a_cure_that_would_be_refused_is_not_advised():
    said = advice(1.0 * (noise() > 0), weights=np.exp(noise(300, 1, 1).x0 / 5))
    assert "no model for it together with weights" in said and "In one call" not in said


@pytest.mark.quick
def test_a_column_that_follows_another_leads_to_a_lag():
    news, data = noise(751, 1, 1).x0.to_numpy(), noise(750, 4)
    data = data.assign(x0=data.x0 + 2 * news[1:], x1=data.x1 + 0.4 * news[1:] + 1.6 * news[:-1])
    assert "'x1' follows 'x0'" in advice(data) and pasted(data)[1] == {"lags": 1}
    assert not advice(data, lags=1)


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_a_diary_is_named_and_unequal_memories_are_not_taken_for_it(seed):
    roles, rng = {"subject": np.arange(3000) // 60, "lags": 1}, np.random.default_rng([seed, 1])
    true = lfilter([1], [1, -0.5], chain(3000, 6, seed), axis=0)
    assert not advice(true, **roles)
    noisy = true / true.std(axis=0) * 0.7**0.5 + 0.3**0.5 * rng.normal(size=true.shape)
    limit = float(re.search(r"noise in the meas.* above (0.\d+)", advice(noisy, **roles))[1])
    arrows = np.linalg.lstsq(noisy[:-1], noisy[1:])[0] * ~np.eye(6, dtype=bool)
    assert 0.05 < np.abs(arrows).max() < limit <= 0.25
    parts = np.split(chain(3000, 6, seed).to_numpy(), 50)
    own = [lfilter([1], [1, -rng.uniform(0, 0.7)], part, axis=0) for part in parts]
    assert not advice(np.vstack(own), varying=True, **roles)


def test_a_trend_is_named_under_lags():
    who, wave = np.divmod(np.arange(800), 4)
    data = noise(800, 4).add(0.5 * wave, axis=0)
    assert "trend" in faults(data, subject=who, lags=1)
    assert not faults(data, subject=who, lags=1, covariates=wave)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(3))
def test_reads_get_one_piece_of_advice(seed):
    data, options = pasted(reads(seed))
    assert list(faults(data)) == ["shared_depth"]
    assert options == {"family": "poisson", "relative": True} and not advice(data, **options)


def test_a_taxon_of_zeros_and_large_counts_is_no_subject():
    data, rng = reads(0), np.random.default_rng(0)
    data["x3"] = np.where(rng.random(300) < 0.6, 0, data.sum(axis=1) // 7)
    assert "id_columns" not in faults(data)


def test_rows_with_one_sum_are_relative():
    logs = noise(300, 12)
    shares = np.exp(logs).div(np.exp(logs).sum(axis=1), axis=0)
    for data in (logs.sub(logs.mean(axis=1), axis=0).round(3), (100 * shares).round(2)):
        assert pasted(data)[1] == {"relative": True} and not advice(data, relative=True)
    assert "replace each 0" in advice(shares.round(2))
