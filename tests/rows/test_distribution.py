"""Every summary on every kind of row, held against rows simulated from the fit."""

import ast
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stated
from every_summary import assert_agrees_with_simulated_rows, run_every_summary

import pymc_ggm as ggm
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.pair_likelihood import pair_evidence

RUN = {"draws": 200, "chains": 2, "cores": 1, "random_seed": 1, "tau": 0.5, "r": 0.3}
KINDS = {
    "gaussian": {},
    "all_graphs": {"graphs": "all"},
    "missing": {},
    "normal_scores": {"transform": "normal_scores"},
    "means": {"covariates": ["age"], "subject": "id"},
    "student_t": {"family": "student_t"},
    "copula": {"family": "copula"},
    "lags": {"lags": 1, "subject": "id"},
    "varying": {"lags": 1, "subject": "id", "varying": True},
    "factors": {"factors": 2, "graphs": "all"},
    "weights": {"weights": "w", "covariates": ["age"], "graphs": "all"},
    "days": {"lags": 1, "subject": "id", "time": ["day", "beep"]},
    "poisson": {"family": "poisson", "exposure": "depth", "graphs": "all"},
    "relative": {"relative": True},
    "relative_counts": {"family": "poisson", "relative": True, "graphs": "all"},
}
# Their cells are not normal, or have no distribution of their own. test_counts.py checks them.
LATENT = ("poisson", "relative", "relative_counts")
CASES = [kind for kind in KINDS if kind not in LATENT]


def rows_of(kind, n=480):
    rng, options = np.random.default_rng(0), KINDS[kind]
    if kind == "factors":
        return pd.DataFrame(rng.normal(size=(n, 8)) + 1.6 * rng.normal(size=(n, 1)) + 50)
    rows = rng.multivariate_normal(np.zeros(4), 0.7 ** abs(np.subtract.outer(*[range(4)] * 2)), n)
    if kind == "student_t":
        rows /= np.sqrt(rng.chisquare(8, (n, 1)) / 8)
    if "lags" in options:
        for row in range(1, n):
            rows[row] += 0.5 * rows[row - 1]
    if options.get("family") == "poisson":
        depth = rng.uniform(5, 20, n)
        data = pd.DataFrame(rng.poisson(depth[:, None] * np.exp(rows)), columns=list("abcd"))
        return data.assign(depth=depth) if "exposure" in options else data
    if "time" in options:
        rows += rng.normal(size=(n // 8, 4)).repeat(8, 0)
    data = pd.DataFrame(rows * [3, 1, 0.1, 10] + 20, columns=list("abcd"))
    if "subject" in options:
        data = (data + rng.normal(size=(12, 4)).repeat(n // 12, 0)).assign(
            id=np.arange(n) * 12 // n
        )
    if "time" in options:
        data = data.assign(day=np.arange(n) // 8 % 5, beep=np.arange(n) % 8)
    if "weights" in options:
        data = data.assign(w=rng.uniform(1, 3, n))
    if "covariates" in options:
        data = data.assign(age=(age := rng.normal(size=n)), a=data["a"] + 4 * age)
    return data.mask(rng.random(data.shape) < 0.08) if kind == "missing" else data


def quiet_fit(data, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return stated.fit(data, progressbar=False, **RUN | options)


@cache
def fitted(kind):
    cap = {"max_effort": 1} if kind in (*LATENT, "days") else {}
    return quiet_fit(rows_of(kind), **KINDS[kind], **cap)


@pytest.mark.parametrize("kind", CASES)
def test_predictions_densities_and_predictability_agree_with_simulated_rows(kind):
    assert_agrees_with_simulated_rows(fitted(kind), rows_of(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_every_summary_has_an_answer(kind):
    assert run_every_summary(fitted(kind)).methods


@pytest.mark.parametrize(
    "kind",
    [
        kind
        for kind in KINDS
        if kind not in ("copula", "normal_scores", "poisson", "relative_counts")
    ],
)
def test_the_log_likelihood_is_near_the_density_of_the_same_rows(kind):
    terms = ggm.add_log_likelihood(fitted(kind).copy())["log_likelihood"]["y"]
    densities = ggm.log_predictive_density(fitted(kind), rows_of(kind), draws=30)
    assert float(terms.mean()) == pytest.approx(densities.iloc[terms["row"]].mean(), abs=0.2)


def test_predictability_counts_what_the_factors_explain():
    correlation = 1.6**2 / (1 + 1.6**2)
    expected = 7 * correlation**2 / (1 + 6 * correlation)
    np.testing.assert_allclose(ggm.predictability(fitted("factors"))["mean"], expected, atol=0.06)


def test_gaussian_rows_with_factors_have_no_excess_kurtosis():
    gaussians = read_posterior(fitted("factors")).gaussians()
    found = pair_evidence(gaussians, np.random.default_rng(0))
    assert found.inflation == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("options", [{}, {"factors": 2}], ids=str)
def test_uncentred_rows_are_noticed_after_a_fit_to_a_covariance(options):
    data = rows_of("factors")
    result = quiet_fit(ggm.Covariance(data.cov(), len(data)), **options)
    with pytest.warns(ggm.DataWarning, match="has no means"):
        ggm.predict(result, data[:5], columns=0)
    found = ggm.predict(result, data[:50], columns=0, mu=data.mean())["mean"]
    assert found.mean() == pytest.approx(50, abs=1)


@pytest.mark.parametrize("kind", ["gaussian", "missing", "normal_scores", "copula", "lags"])
def test_without_observed_data_a_summary_is_the_same_or_says_why_not(kind):
    whole, shared = fitted(kind), fitted(kind).copy()
    del shared["observed_data"]
    rows = rows_of(kind)[:5]
    if kind == "gaussian":
        for summarise in (ggm.edge_summary, ggm.predictability, ggm.mean_precision):
            pd.testing.assert_frame_equal(summarise(shared), summarise(whole))
        pd.testing.assert_frame_equal(ggm.predict(shared, rows, "a"), ggm.predict(whole, rows, "a"))
        return
    pd.testing.assert_frame_equal(ggm.edge_probabilities(shared), ggm.edge_probabilities(whole))
    with pytest.raises(ValueError, match="needs the fitted rows"):
        ggm.predict(shared, rows, "a")
    if kind in ("copula", "lags"):
        with pytest.warns(ggm.DataWarning, match="Bayes factors alone"):
            ggm.edge_summary(shared)


def test_a_network_between_subjects_is_described_as_one():
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        methods = ggm.summary(ggm.between(fitted("means"), progressbar=False, **RUN)).methods
    assert "the latent means of 12 subjects" in methods
    assert "12 rows" not in methods and "Gaussian rows" not in methods


@pytest.mark.quick
def test_summaries_and_plots_know_neither_the_kinds_of_row_nor_the_layout():
    allowed = {"pymc_ggm.rows.new_rows", "pymc_ggm.rows.protocol", "pymc_ggm.rows.distribution"}
    # These serve any draws and any container, whatever the model.
    allowed |= {f"pymc_ggm.{each}" for each in ("inference.mixing", "inference.workers")}
    allowed |= {"pymc_ggm.results.container"}
    forbidden = ("pymc_ggm.rows", "pymc_ggm.inference", "pymc_ggm.results", "pymc_ggm.samplers")
    root = Path(ggm.__file__).parent
    paths = [*root.glob("summaries/*.py"), *root.glob("plots/*.py")]
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                if {each.name for each in node.names} - {"PAIR", "SAMPLE", "read_settings"}:
                    assert node.module in allowed or not node.module.startswith(forbidden), path
            elif isinstance(node, ast.Attribute):
                assert node.attr not in ("table", "design", "family"), path
                # Only add_log_likelihood writes to a result, which may be one group's own.
                assert node.attr != "result" or path.name == "predict.py", path
