"""Fits in which subjects differ: what they recover, and all that reads them."""

import copy
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import stated
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.api.between import table_of_means
from pymc_ggm.data.checks.dependence import alike_subjects
from pymc_ggm.data.checks.review import review
from pymc_ggm.data.checks.sample import Sample
from pymc_ggm.data.table import prepare
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.rows.kinds import row_model

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning"),
    pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning"),
]

P = 5
PATH = np.eye(P, k=1) + np.eye(P, k=-1)
EFFECTS = 0.3 * np.eye(P)
EFFECTS[0, 3] = 0.3
QUICK = {"chains": 2, "draws": 200, "cores": 1, "random_seed": 1, "max_effort": 1.5}
SERIES = {"lags": 1, "subject": "subject"}
FIXED = {"max_effort": None, "moves": 300, "tune": 30}


def simulated(n_subjects=40, n_rows=100, varying=0.15, seed=1, **options):
    options = {"lags": EFFECTS, "subject": n_subjects, "varying": varying} | options
    return ggm.simulate(PATH, n_subjects * n_rows, delta=12, random_seed=seed, **options)


@cache
def fitted():
    return stated.fit(simulated().data, varying=True, graphs="all", **SERIES, **QUICK | FIXED)


def partials(precision):
    roots = np.sqrt(np.einsum("...ii->...i", precision))
    return -precision / roots[..., None] / roots[..., None, :]


def test_effects_that_are_zero_on_average_draw_a_warning_and_then_no_verdict():
    with pytest.warns(ggm.DataWarning, match="Subjects differ.*varying=True"):
        pooled = stated.fit(simulated().data, graphs="all", **SERIES, **QUICK)
    false = "verdict == 'present' and source != target and (source != 0 or target != 3)"
    assert len(ggm.temporal_summary(pooled).query(false)) > 0
    summary = ggm.temporal_summary(fitted())
    assert summary.query(false).empty and (summary["verdict"] == "present").sum() == P + 1
    assert (ggm.check(fitted())["verdict"] != "violated").all()
    for edge in ggm.edge_summary(fitted()).query("verdict == 'present'").itertuples():
        assert PATH[edge.node, edge.node_bis]


def test_each_subjects_effects_are_covered_and_the_spreads_are_found():
    truth, table = simulated().parameters, ggm.subject_summary(fitted())
    assert list(table) == ["subject", "source", "target", "lag", "effect", "lower", "upper"]
    both = np.concatenate(
        [partials(truth["subject_precision"])[:, None], truth["subject_lagged"]], 1
    )
    table["true"] = both[table["subject"], table["lag"], table["source"], table["target"]]
    for lag, own in table.groupby("lag"):
        assert len(own) == 40 * (25 if lag else 10)
        # Exact intervals from each subject's true innovations cover 93.5% of this sample's pairs.
        assert 0.9 < own["true"].between(own["lower"], own["upper"]).mean() < 0.98
        assert (own["effect"] - own["true"]).std() < 0.095
    spreads = fitted().posterior.mean(["chain", "draw"])
    # The Wishart varies the scales too, which leaves their own spread less well determined.
    for name, error in {"lagged": 0.025, "partial": 0.025, "scale": 0.06}.items():
        assert float(spreads[f"{name}_spread"].mean()) == pytest.approx(0.15, abs=error)


def test_new_rows_are_scored_by_their_own_subjects_law():
    result, rows = fitted(), simulated().data.iloc[[700, 701, 1500, 1501]]
    found = ggm.log_predictive_density(result, rows, draws=200).to_numpy()
    for at, subject in ((1, 7), (3, 15)):
        own = result.latent.sel(subject=subject)
        mean, lagged, partial, scale = (
            np.concatenate(own[f"subject_{name}"].values).astype(float)
            for name in ("mean", "lagged", "partial", "scale")
        )
        before, now = (rows.iloc[row, :P].to_numpy() - mean for row in (at - 1, at))
        errors = (now - np.einsum("di,dij->dj", before, lagged[:, 0])) / scale
        laws = (stats.multivariate_normal(cov=np.linalg.inv(2 * np.eye(P) - r)) for r in partial)
        densities = [law.pdf(error) for law, error in zip(laws, errors, strict=True)]
        assert found[at] == pytest.approx(np.log(np.mean(densities / scale.prod(axis=1))), abs=1e-4)
    with pytest.raises(ValueError, match="every new row needs its 'subject'"):
        ggm.predict(result, rows.drop(columns="subject"), 0, mu=np.zeros(P))


def test_replicates_have_each_subjects_variance():
    data = simulated().data
    tables = ggm.posterior_predictive(fitted(), draws=10, random_seed=1).values
    replicated = tables.reshape(20, 40, 100, P).std(axis=2).mean(axis=0)
    spreads = [
        np.log(each / each.mean(axis=0))
        for each in (replicated, data.groupby("subject").std().values)
    ]
    assert np.corrcoef(*map(np.ravel, spreads))[0, 1] > 0.9


def test_a_saved_fit_reads_and_goes_on(tmp_path):
    ggm.save(fitted(), tmp_path / "fit.nc")
    loaded = ggm.load(tmp_path / "fit.nc")
    for summary in (ggm.subject_summary, ggm.temporal_summary):
        pd.testing.assert_frame_equal(summary(loaded), summary(fitted()))
    longer = ggm.resume(loaded, draws=30, cores=1)
    spread = longer.posterior["partial_spread"].values
    assert spread.shape == (2, 230) and abs(spread[:, 200:].mean() - spread[:, :200].mean()) < 0.01
    assert longer.row_batches.attrs["n_draws"] == 230


@pytest.mark.parametrize(
    ("options", "graphs"),
    [
        ({"lags": 0, "covariates": 1}, "decomposable"),
        ({"family": "student_t", "lags": 1, "covariates": 1}, "all"),
        ({"family": "copula", "lags": 1}, "decomposable"),
    ],
)
def test_gaps_and_a_subject_who_never_varies_stop_no_kind_of_fit(options, graphs):
    simulation = simulated(12, 50, 0.1, **options)
    data = simulation.data.astype(float)
    data.loc[data["subject"] == 0, 2] = data.loc[0, 2]
    data.loc[data["subject"] == 1, 4] = np.nan
    data.iloc[::7, 1] = np.nan
    named = {"covariates": ["covariate_0"]} if "covariates" in options else {}
    result = stated.fit(
        data, subject="subject", varying=True, graphs=graphs, **options | named, **QUICK
    )
    found = ggm.edge_summary(result)
    true = partials(simulation.precision)[found["node"], found["node_bis"]]
    assert np.abs(found["partial_correlation"] - true).max() < 0.25
    assert np.isfinite(ggm.subject_summary(result)["effect"]).all()
    errors = table_of_means(read_posterior(result)).error_precisions
    assert not errors[1, 4].any() and (errors[2].diagonal() > 0).all()


def test_few_tables_of_alike_subjects_are_said_to_differ():
    kinds = [{}, {"family": "student_t"}, {"family": "copula"}, {"lags": 0}]
    verdicts = []
    for seed in range(60):
        options = {"lags": 1} | kinds[seed % 4]
        data = simulated(*[(8, 60), (60, 9), (25, 30)][seed % 3], False, seed, **options).data
        verdicts.append(
            alike_subjects(Sample.of(prepare(data, subject="subject", **options))).verdict
        )
    assert verdicts.count("ok") >= 59
    sites = simulated(10, 200, 0.1, lags=0).data
    assert alike_subjects(Sample.of(prepare(sites, subject="subject"))).arguments == {
        "varying": True
    }


def test_subjects_own_scales_do_not_pass_for_heavy_tails():
    data = simulated(lags=0, varying=0.5).data
    for varying, verdict in ((False, "violated"), (True, "ok")):
        assert review(prepare(data, subject="subject", varying=varying))["tails"].verdict == verdict


def test_new_rows_are_read_by_the_fits_clock():
    data = simulated(4, 60, False).data.assign(day=np.arange(240) // 5, beep=np.arange(240) % 5)
    result = stated.fit(
        data, time=["day", "beep"], graphs="all", **SERIES, **QUICK | {"max_effort": 0.3}
    )

    def density(rows):
        return ggm.log_predictive_density(result, rows, draws=5).sort_index()

    found = density(data.iloc[[5, 3, 4]])
    assert found[4] == pytest.approx(density(data.iloc[3:5])[4])
    assert found[5] == pytest.approx(density(data.iloc[5:6])[5])
    assert found[4] != pytest.approx(density(data.iloc[[2, 4]])[4])
    with pytest.raises(ValueError, match="depends on 'beep'"):
        density(data.iloc[:2].drop(columns="beep"))


@pytest.mark.slow
def test_lagged_effects_mix_where_a_mood_is_mostly_at_its_floor():
    data = simulated(20, 60, False, lags=np.minimum(EFFECTS, 0.15 + np.eye(P))).data
    for node in range(P):
        cuts = [0.88, 0.94, 0.98] if node == 3 else [0.15, 0.4, 0.6, 0.85]
        data[node] = np.digitize(data[node], data[node].quantile(cuts))
    options = {"family": "copula", "graphs": "all", "cores": 1, "target_error": 0.03, "draws": 200}
    with warnings.catch_warnings(action="error", category=ggm.ConvergenceWarning):
        table = ggm.temporal_summary(stated.fit(data, random_seed=1, **SERIES, **options))
    assert table["mcse"].max() < 0.04 and table["probability"].between(0.1, 0.9).any()


def short_series():
    """Means with one edge, under rows whose own strong edge shows in their averages."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(400), 3)
    within, between = np.eye(4), np.eye(4)
    within[0, 1] = within[1, 0] = 0.9
    between[2, 3] = between[3, 2] = 0.6
    means = rng.multivariate_normal(np.zeros(4), between, 400)
    return means[subject] + 1.5 * rng.multivariate_normal(np.zeros(4), within, 1200), subject


@pytest.mark.parametrize("family", ["gaussian", "copula"])
def test_the_network_between_subjects_has_none_of_the_edges_within(family):
    rows, subject = short_series()
    of_averages = stated.fit(rows.reshape(400, 3, 4).mean(axis=1), graphs="all", **QUICK)
    assert ggm.edge_probabilities(of_averages).loc[0, 1] > 0.99
    result = stated.fit(rows, subject=subject, family=family, graphs="all", **QUICK)
    edges = ggm.edge_summary(ggm.between(result, **QUICK)).set_index(["node", "node_bis"])
    assert list(edges.query("verdict == 'present'").index) == [(2, 3)]
    # The analysis of variance gives 0.14 for the pair with the edge within, by chance.
    assert edges.loc[(0, 1), "partial_correlation"] < 0.14
    # This sample's own estimate, by the analysis of variance, is 0.71; that of its averages 0.37.
    assert edges.loc[(2, 3), "partial_correlation"] == pytest.approx(0.71, abs=0.15)


def test_between_says_what_it_lacks():
    rows, subject = short_series()
    with pytest.raises(ValueError, match="no subjects' means"):
        ggm.between(stated.fit(rows, **QUICK))
    centred = rows - rows.reshape(400, 3, 4).mean(axis=1)[subject]
    with pytest.raises(ValueError, match="same mean"):
        ggm.between(stated.fit(centred, subject=subject, **QUICK))


@pytest.mark.parametrize("factor", [1.0, 0.5])
def test_measured_rows_keep_the_joint_law_unless_their_errors_are_wrong(factor):
    table, rng = table_of_means(read_posterior(fitted())), np.random.default_rng(0)
    errors = table.error_precisions
    errors /= errors[0, 0, 0] * rng.uniform(0.3, 3, (40, 1, 1))
    model, changes = row_model(table), []
    (measured, means), rows = model.layers, model.rows
    roots = np.linalg.cholesky(np.linalg.inv(errors))
    for _ in range(300):
        precision = stats.wishart.rvs(P + 4, np.eye(P) / 8, random_state=rng)
        true = rng.multivariate_normal(np.zeros(P), np.linalg.inv(precision), 40)
        seen = true + np.einsum("tij,tj->ti", roots, rng.standard_normal((40, P)))
        measured.pulls = factor * np.einsum("tij,tj->ti", errors, seen)
        model.restore({"true_values": true.T, "levels": 0 * means.levels})

        def measure(precision, seen=seen):
            left = rows.values.T - seen
            distance = np.einsum("ti,tij,tj", left, errors, left)
            return [
                distance,
                np.linalg.slogdet(precision)[1],
                np.vdot(precision, model.scatter()[0]),
            ]

        before = measure(precision)
        for _ in range(2):
            model.update(precision, rng)
            matrix, n = model.scatter()
            scale = np.linalg.inv(8 * np.eye(P) + matrix)
            precision = stats.wishart.rvs(P + 3 + n, scale, random_state=rng)
        changes.append(np.subtract(measure(precision), before))
    assert (np.abs(stats.ttest_1samp(changes, 0).statistic).max() < 3.5) == (factor == 1)


def test_a_run_watches_its_lagged_effects_and_diagnose_blames_them():
    assert "0 -> 3" in ggm.diagnose(fitted()).index
    stuck = copy.deepcopy(fitted())
    stuck.row_batches["probability"].values[:, :, 1] = [[0], [1]]
    with pytest.warns(ggm.ConvergenceWarning, match="0 -> 1 has a Monte Carlo error"):
        assert not ggm.diagnose(stuck).attrs["converged"]


def test_a_random_walk_is_said_not_to_be_stationary():
    walks = np.random.default_rng(0).standard_normal((300, 3)).cumsum(axis=0)
    with pytest.warns(ggm.DataWarning, match="may not be stationary"):
        stated.fit(walks, lags=1, graphs="all", **QUICK)
    with warnings.catch_warnings(action="error", category=ggm.DataWarning):
        assert 0.25 < ggm.temporal_summary(fitted()).attrs["largest_root"] < 0.45
