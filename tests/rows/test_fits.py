"""Every kind of row, through `fit` and all that reads its result."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import stated
from scipy import stats

import pymc_ggm as ggm

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc_ggm.DataWarning", "ignore::pymc_ggm.ConvergenceWarning"
)

NODES = ["a", "b", "c"]
PRECISION = np.array([[1, -0.5, 0], [-0.5, 1, -0.5], [0, -0.5, 1]])
LAGGED = np.array([[0.5, 0.0, 0.4], [0.0, 0.0, 0.0], [0.0, 0.0, -0.3]])
SCALE, SCALE_WORDS = np.array([1, 10, 0.1]), ["never", "rarely", "often", "always"]
QUICK = {"draws": 100, "chains": 2, "moves": 60, "tune": 20, "r": 0.5, "tau": 0.5, "cores": 1}
KINDS = {
    "student_t": {"family": "student_t"},
    "copula": {"family": "copula"},
    "covariates": {"covariates": ["age", "site"]},
    "subject": {"subject": "id"},
    "lags": {"lags": 1},
    "all": {"family": "student_t", "covariates": ["age", "site"], "subject": "id", "lags": 1},
    "ranked": {"family": "copula", "covariates": ["age", "site"], "subject": "id", "lags": 1},
}


def table(kind, seed=0, n=600):
    """Rows of a kind, and their means given the past. A subject's mean is the same by any seed."""
    options, rng = KINDS[kind], np.random.default_rng(seed)
    rows = rng.multivariate_normal(np.zeros(3), np.linalg.inv(PRECISION), n)
    if options.get("family") == "student_t":
        rows /= np.sqrt(rng.chisquare(4, (n, 1)) / 4)
    noise, beside = rows.copy(), {}
    subject = np.arange(n) * 20 // n * ("subject" in options)
    for t in range(1, n * ("lags" in options)):
        rows[t] += (subject[t] == subject[t - 1]) * rows[t - 1] @ LAGGED
    if "subject" in options:
        rows += np.random.default_rng(9).normal(0, 2, (20, 3))[subject]
        beside["id"] = [f"s{each}" for each in subject]
    if "covariates" in options:
        beside |= {"age": rng.normal(50, 10, n), "site": rng.choice(["x", "y", "z"], n)}
        rows += np.outer(beside["age"], [0.1, 0, 0.1]) + np.outer(beside["site"] == "z", [0, 2, 0])
    data, means = pd.DataFrame(100 + rows * SCALE, columns=NODES), 100 + (rows - noise) * SCALE
    if options.get("family") == "copula":
        middle = 100 + 5 * ("covariates" in options)
        codes = np.searchsorted([-1, 0, 1.5], data["a"] - middle)
        data["a"] = pd.Categorical.from_codes(codes, SCALE_WORDS, ordered=True)
        data["b"], data["c"] = data["b"] > 100, np.exp(5 * (data["c"] - 100))
    return data.assign(**beside), means


@functools.cache
def fitted(kind, graphs="all"):
    data = table(kind)[0]
    if kind in ("all", "ranked"):
        data.loc[::7, "c"] = np.nan
        data.loc[100, NODES[::2]] = np.nan
    return stated.fit(data, graphs=graphs, **KINDS[kind], **QUICK, random_seed=1)


@pytest.mark.parametrize("graphs", ["all", "decomposable"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_graph_and_its_strength_are_found(kind, graphs):
    edges = ggm.edge_summary(fitted(kind, graphs)).set_index(["node", "node_bis"])
    assert edges.loc[[("a", "b"), ("b", "c")], "probability"].min() > 0.9
    found = edges.loc[[("a", "b"), ("b", "c"), ("a", "c")], "partial_correlation"]
    # About three posterior deviations, which are 0.08 for coarse columns of 20 subjects.
    np.testing.assert_allclose(found, [0.5, 0.5, 0], atol=0.25 if kind == "ranked" else 0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_goes_on_as_the_fresh_one(kind, tmp_path):
    result, new = fitted(kind), table(kind, 1, 40)[0]
    loaded = ggm.load(ggm.save(result, tmp_path / "fit.nc"))
    one, other = (ggm.resume(each, draws=5, cores=1) for each in (result, loaded))
    assert one.posterior.sizes["draw"] == 105
    np.testing.assert_array_equal(one.posterior["intercept"], other.posterior["intercept"])
    np.testing.assert_array_equal(
        one.posterior["intercept"][:, :100], result.posterior["intercept"]
    )
    assert ggm.predict(one, new, "b", draws=9).equals(ggm.predict(other, new, "b", draws=9))
    part = loaded.isel(chain=[1], draw=slice(50, None), missing_dims="ignore")
    assert np.isfinite(ggm.log_predictive_density(part, new, draws=9)).all()


@pytest.mark.parametrize("kind", ["student_t", "covariates", "subject", "lags", "all"])
def test_new_rows_are_scored_nearly_as_by_the_truth(kind):
    new, means = table(kind, 1)
    shape = np.linalg.inv(PRECISION) * np.outer(SCALE, SCALE)
    law = stats.multivariate_t(shape=shape, df=4 if "family" in KINDS[kind] else np.inf)
    loss = law.logpdf(new[NODES] - means) - ggm.log_predictive_density(fitted(kind), new, draws=50)
    assert -0.02 < loss.mean() < (0.15 if "subject" in KINDS[kind] else 0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover_without_the_cells_own_value(kind):
    new = table(kind, 1)[0]
    found = ggm.predict(fitted(kind), new, "c", prob=0.8, draws=50).droplevel("node")
    assert abs(new["c"].between(found["lower"], found["upper"]).mean() - 0.8) < 0.06
    is_copula = "copula" in KINDS[kind].values()
    new.loc[599, "c"] += 100 if is_copula else 1
    changed = ggm.predict(fitted(kind), new, "c", prob=0.8, draws=50).droplevel("node")
    # The copula's latent values are drawn, so two such means differ by 6% or so.
    assert changed.loc[599, "mean"] == pytest.approx(
        found.loc[599, "mean"], rel=0.25 if is_copula else 1e-4
    )


@pytest.mark.parametrize("kind", KINDS)
def test_replicates_look_like_the_data(kind):
    result = fitted(kind)
    tables = ggm.posterior_predictive(result, draws=20, random_seed=0).values.reshape(40, -1, 3)
    seen = pd.DataFrame(result.observed_data["y"].values)

    def looks(rows):
        ranks = rows.rank()
        return [
            *ranks.corr().values[0],
            ranks[0].autocorr(),
            rows[0].median(),
            rows[2].quantile(0.9),
        ]

    found = np.array([looks(pd.DataFrame(each)) for each in tables])
    assert (np.abs(found.mean(axis=0) - looks(seen)) <= 3 * found.std(axis=0) + 1e-9).all()


def test_the_copula_answers_in_the_columns_own_categories():
    result, new = fitted("copula"), table("copula", 1, 3000)[0]
    found = ggm.predict(result, new, ["a", "b"], draws=50)
    for node in "ab":
        own = found.xs(node, level="node")
        assert (own["category"] == new[node]).mean() == pytest.approx(
            own["probability"].mean(), abs=0.06
        )
    tables = ggm.posterior_predictive(result, draws=2, n_rows=500)
    assert (
        set(np.unique(tables.sel(node="a"))) == {0, 1, 2, 3} and "rarely" in tables.attrs["levels"]
    )
    with pytest.raises(ValueError, match="'sometimes'"):
        ggm.predict(result, {"a": "sometimes"})
    with pytest.raises(ValueError, match="copula"):
        ggm.add_log_likelihood(result)


def test_the_copulas_probabilities_and_densities_add_up_to_one():
    result = fitted("copula")
    cells = pd.MultiIndex.from_product([SCALE_WORDS, [False, True]], names=["a", "b"]).to_frame()
    assert np.exp(ggm.log_predictive_density(result, cells)).sum() == pytest.approx(1, abs=0.04)
    grid = np.geomspace(0.02, 50, 3000)
    density = np.exp(ggm.log_predictive_density(result, pd.DataFrame({"c": grid}), draws=10))
    assert density @ np.gradient(grid) == pytest.approx(1, abs=0.01)


def test_effects_are_those_of_least_squares():
    data, posterior = table("covariates")[0], fitted("covariates").posterior
    terms = np.column_stack([np.ones(600), data["age"], data["site"] == "y", data["site"] == "z"])
    best, squares = np.linalg.lstsq(terms, data[NODES], rcond=None)[:2]
    errors = np.sqrt(np.outer(np.linalg.inv(terms.T @ terms).diagonal(), squares / 596))[1:]
    assert posterior["covariate"].values.tolist() == ["age", "site[y]", "site[z]"]
    assert (np.abs(posterior["effect"].mean(["chain", "draw"]) - best[1:]) < 0.3 * errors).all()
    np.testing.assert_allclose(posterior["effect"].std(["chain", "draw"]), errors, rtol=0.2)


@pytest.mark.parametrize("has_gap", [False, True])
def test_covariates_and_subjects_cost_their_rows(has_gap):
    rng, subject = np.random.default_rng(4), np.arange(14) // 4
    rows, age = rng.normal(size=(14, 3)), rng.normal(size=14)
    terms = np.column_stack([np.eye(4)[subject], age])
    left = rows - terms @ np.linalg.lstsq(terms, rows, rcond=None)[0]
    exact = ggm.exact_posterior(ggm.Covariance(left.T @ left, 10), tau=3, r=0.5)
    if has_gap:
        rows, age, subject = np.vstack([rows, [np.nan] * 3]), [*age, 0], [*subject, 0]
    options = QUICK | {"tau": 3, "draws": 1000, "moves": 2000 if has_gap else 10}
    result = stated.fit(rows, covariates=age, subject=subject, **options, random_seed=0)
    np.testing.assert_allclose(ggm.edge_probabilities(result), exact.edge_probabilities, atol=0.04)


def test_weights_show_the_outliers_and_loo_prefers_them():
    import arviz as az

    data, result = table("student_t")[0], fitted("student_t")
    left = (data - 100) / SCALE
    weights = result.latent["weight"].mean(["chain", "kept_draw"])
    assert stats.spearmanr(weights, (left.values @ PRECISION * left.values).sum(axis=1))[0] < -0.95
    assert 3 < result.posterior["nu"].mean() < 6
    gaussian = stated.fit(data, **QUICK, random_seed=0)
    fits = {"gaussian": gaussian, "all": result, "chordal": fitted("student_t", "decomposable")}
    with warnings.catch_warnings(action="ignore"):
        ranking = az.compare({name: ggm.add_log_likelihood(fits[name].copy()) for name in fits})
    assert ranking.index[-1] == "gaussian"
    terms = ggm.add_log_likelihood(result.copy()).log_likelihood["y"]
    scores = ggm.log_predictive_density(result, data)
    np.testing.assert_allclose(np.log(np.exp(terms).mean(["chain", "draw"])), scores, atol=1e-6)


@pytest.mark.parametrize("kind", ["lags", "all", "ranked"])
def test_lagged_effects_point_the_right_way_in_the_datas_units(kind):
    summary = ggm.temporal_summary(fitted(kind))
    found = summary[summary["probability"] > 0.9]
    assert set(zip(found["source"], found["target"], strict=True)) == set(
        zip("aac", "acc", strict=True)
    )
    if kind != "ranked":
        effects = summary.pivot(index="source", columns="target", values="effect")
        np.testing.assert_allclose(effects / SCALE * SCALE[:, None], LAGGED, atol=0.1)
    assert ggm.check(fitted(kind)).loc["serial_dependence", "verdict"] == "ok"
    assert len(ggm.plot_temporal(fitted(kind), threshold=0.9).patches) == 3


def test_empty_rows_at_the_end_are_forecast():
    last = pd.DataFrame([[104, 100, 100], [np.nan] * 3, [np.nan] * 3], columns=NODES)
    found = ggm.predict(fitted("lags"), last)
    np.testing.assert_allclose(found["mean"].unstack()["a"], [102, 101], atol=0.3)
    assert found.loc[(2, "a"), "sd"] > found.loc[(1, "a"), "sd"]


@pytest.mark.slow
def test_short_series_are_not_biased_by_their_centring():
    lagged = np.diag([0.7, 0.0, 0.4])
    data, _, precision = ggm.simulate(
        np.eye(3) != PRECISION, 2500, delta=6, lags=lagged, subject=500, random_seed=2
    )
    options = QUICK | {"moves": 2000, "tune": 100}
    result = stated.fit(data, lags=1, subject="subject", graphs="all", **options, random_seed=0)
    summary = ggm.temporal_summary(result).query("source == target").sort_values("source")
    np.testing.assert_allclose(summary["effect"], lagged.diagonal(), atol=0.07)
    np.testing.assert_allclose(np.diag(ggm.mean_precision(result)), precision.diagonal(), rtol=0.12)
    assert ggm.edge_probabilities(result).loc[0, 2] < 0.5


def test_new_rows_need_what_their_means_depend_on():
    result, new = fitted("all"), table("all", 1, 40)[0]
    apart = ggm.predict(
        result, new[NODES], "a", covariates=new[["site", "age"]], subject=new["id"], draws=9
    )
    assert apart.equals(ggm.predict(result, new, "a", draws=9))
    tables = ggm.posterior_predictive(
        result, covariates=new[["age", "site"]], subject=new["id"], draws=2
    )
    assert tables.shape == (2, 2, 40, 3)
    for change, message in [
        (new.drop(columns="age"), "depend on 'age'"),
        (new.assign(id="stranger"), "'stranger'"),
        (new.assign(site="w"), "'w'"),
        (new.assign(age=np.nan), "lacks a covariate"),
    ]:
        with pytest.raises(ValueError, match=message):
            ggm.predict(result, change, "a")
    with pytest.raises(ValueError, match="without subjects"):
        ggm.predict(fitted("lags"), new[NODES], "a", subject=new["id"])
    with pytest.raises(ValueError, match="no lagged effects"):
        ggm.temporal_summary(fitted("subject"))


def test_unlabelled_covariates_are_not_mistaken_for_nodes():
    rows, covariates = np.hsplit(np.random.default_rng(0).normal(size=(30, 6)), [4])
    result = stated.fit(rows, covariates=covariates, graphs="all", **QUICK, random_seed=0)
    assert len(ggm.predict(result, rows, 1, covariates=covariates, draws=2)) == 30
    with pytest.raises(ValueError, match="depend on 'covariate_0', 'covariate_1'"):
        ggm.predict(result, rows, 1)


@pytest.mark.parametrize("kind", ["all", "ranked"])
def test_saem_takes_the_same_arguments(kind):
    found = ggm.saem(table(kind)[0], graphs="all", **KINDS[kind], max_effort=0.2, random_seed=0)
    assert 0.2 < found.tau < 1


def test_awkward_columns_under_the_copula():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(400, 4))
    data = pd.DataFrame(
        {
            "low": latent[:, 0] > -0.5,
            "high": latent[:, 0] > 0.5,
            "rare": latent[:, 1] > np.sort(latent[:, 1])[0],
            "unused": pd.Categorical.from_codes(2 * (latent[:, 2] > 0), list("xyzw"), ordered=True),
            "half": np.where(rng.random(400) < 0.5, np.nan, latent[:, 2] + latent[:, 3]),
            "zeros": np.maximum(latent[:, 3], 0),
        }
    )
    result = stated.fit(
        data, family="copula", graphs="all", **QUICK | {"moves": 200}, random_seed=0
    )
    edges = ggm.edge_probabilities(result)
    assert min(edges.loc["low", "high"], edges.loc["unused", "half"]) > 0.99
    assert edges.loc["low", ["unused", "half", "zeros"]].max() < 0.7
    tables = ggm.posterior_predictive(result, draws=10, random_seed=0)
    assert set(np.unique(tables.sel(node="unused"))) == {0, 2}
    assert (tables.sel(node="zeros") == 0).mean() == pytest.approx(0.5, abs=0.06)
    assert np.isfinite(ggm.log_predictive_density(result, data, draws=10)).all()
