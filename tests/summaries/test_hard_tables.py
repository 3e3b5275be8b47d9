"""Verdicts, intervals and pictures on dense, weak networks and on few rows."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import stated
from known_results import by_pair, result_of, upper
from scipy import stats
from sklearn.datasets import load_diabetes, load_wine

import pymc_ggm as ggm
from benchmarks.coverage import partial_correlations, real_shaped, weighted
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.differences import Contrast, judged
from pymc_ggm.summaries.edges import follow_prior
from pymc_ggm.summaries.pair_likelihood import Likelihoods, PairEvidence
from pymc_ggm.summaries.verdicts import discoveries

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHORT = {"graphs": "all", "chains": 2, "draws": 200, "max_effort": 0.3, "cores": 1}
WINE = real_shaped(load_wine(as_frame=True).data, 0.08)
SMALL_WORLD = weighted(nx.watts_strogatz_graph(12, 4, 0.2, seed=1), 0.1, 0.3)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def rows_of(precision, n_rows, seed):
    noise = np.random.default_rng([seed, n_rows]).normal(size=(n_rows, len(precision)))
    return pd.DataFrame(noise @ np.linalg.cholesky(np.linalg.inv(precision)).T)


def fit(rows, seed=0, **options):
    return stated.fit(rows, random_seed=seed, progressbar=False, **SHORT | options)


def beside_truth(result, precision):
    table = ggm.edge_summary(result, draws=100)
    return table.assign(true=partial_correlations(precision)[table["node"], table["node_bis"]])


def tables(precision, sizes, n_tables, **options):
    return pd.concat(
        beside_truth(fit(rows_of(precision, n_rows, seed), seed, **options), precision)
        for n_rows in sizes
        for seed in range(n_tables)
    )


def covered(table):
    return table.query("true != 0").eval("lower <= true <= upper").mean()


@pytest.mark.quick
def test_own_estimates_against_scipy():
    rng = np.random.default_rng(0)
    sizes, errors = np.abs(rng.normal(0, 0.2, 50)), rng.uniform(0.05, 0.1, 50)
    own = Likelihoods(sizes, errors**2)
    slab, null = (stats.norm.logpdf(sizes, 0, np.hypot(errors, sd)) for sd in (0.3, 0))
    np.testing.assert_allclose(own.log_factor(0.3), slab - null)
    expected = stats.false_discovery_control(2 * stats.norm.sf(sizes / errors)) <= 0.03
    found = discoveries(own.p_value, np.ones(50, bool), 0.03)
    assert 5 < expected.sum() < 45 and (found == expected).all()


@pytest.mark.parametrize(("graphs", "n_tables"), [("all", 4), ("decomposable", 2)])
def test_verdicts_on_a_real_shaped_truth_are_seldom_false(graphs, n_tables):
    table = tables(WINE, (50, 200, 1000), n_tables, graphs=graphs)
    present, absent = (table["true"][table["verdict"] == each] for each in ("present", "absent"))
    assert len(present) > 40 * n_tables and (present == 0).mean() <= 0.04
    assert (absent != 0).sum() <= 0.1 * len(absent)


def test_the_chords_of_a_ring_are_not_present():
    rings = [weighted(nx.cycle_graph(size), 0.35, 0.35) for size in (6, 7)]
    table = pd.concat(tables(each, (400, 1000), 2, graphs="decomposable") for each in rings)
    present = table.query("verdict == 'present'")
    assert len(present) >= 50 and (present["true"] == 0).mean() <= 0.04


def test_a_chord_of_no_strength_is_undecided_whatever_its_bayes_factor():
    ring = weighted(nx.cycle_graph(4), 0.35, 0.35)
    graph = (ring != 0) - np.eye(4, dtype=np.int8)
    graph[0, 2] = graph[2, 0] = 1
    result = result_of(np.tile(graph, (1, 200, 1, 1)), ggm.Covariance(np.linalg.inv(ring), 2000))
    chord = ggm.edge_summary(result).set_index(["node", "node_bis"]).loc[0, 2]
    assert chord["bayes_factor"] > 100 and chord["verdict"] == "undecided" and chord["fills_cycle"]
    assert ggm.check(result).loc["filled_cycles", "verdict"] == "violated"
    assert not ggm.to_networkx(result).has_edge(0, 2) and ggm.to_networkx(result, 0.5).has_edge(
        0, 2
    )


def test_noise_seldom_has_an_edge():
    found = [tables(np.eye(15), [n_rows], 1) for n_rows in range(50, 1000, 40)]
    n_with_edges = sum((each["verdict"] == "present").any() for each in found)
    assert n_with_edges <= stats.binom.ppf(0.99, len(found), 0.03)


def test_a_strong_sparse_truth_gets_absent_verdicts():
    table = tables(weighted(nx.path_graph(12), 0.4, 0.4), [5000], 1)
    assert (table.query("true == 0")["verdict"] == "absent").mean() > 0.6
    assert (table.query("true != 0")["verdict"] == "present").all()


def test_the_marks_keep_their_butterfly_and_no_factor_is_claimed():
    result = stated.fit(ggm.datasets.marks(), graphs="all", cores=1, random_seed=1)
    butterfly = nx.complete_graph(["mechanics", "vectors", "algebra"])
    butterfly.update(nx.complete_graph(["algebra", "analysis", "statistics"]))
    assert nx.utils.edges_equal(ggm.to_networkx(result).edges, butterfly.edges)
    assert ggm.check(result).loc["hidden_factors", "verdict"] == "ok"


def test_few_rows_cover_weak_edges_and_strengths():
    results = [fit(rows_of(SMALL_WORLD, 50, seed), seed) for seed in range(6)]
    table = pd.concat(beside_truth(each, SMALL_WORLD) for each in results)
    assert covered(table) >= 0.8 and table.query("true != 0 and lower == upper").empty
    true = np.abs(partial_correlations(SMALL_WORLD)).sum(axis=0)
    nodes = [ggm.centrality(each, "strength", draws=100) for each in results]
    assert np.mean([(each["lower"] <= true) & (true <= each["upper"]) for each in nodes]) >= 0.85


def test_edges_between_fifty_subjects_are_covered():
    truth, found = weighted(nx.path_graph(5), 0.35, 0.35), []
    for seed in range(4):
        rows = rows_of(truth, 50, seed).loc[np.repeat(range(50), 10)].reset_index(names="id")
        rows[list(range(5))] += rows_of(np.eye(5), 500, seed)
        between = ggm.between(
            fit(rows, seed, subject="id"), random_seed=seed, cores=1, max_effort=0.5
        )
        found.append(beside_truth(between, truth))
    table = pd.concat(found)
    assert covered(table) >= 0.75 and table.query("true != 0")["probability"].mean() > 0.5


def test_a_strong_correlation_is_not_shrunk():
    covariance = np.eye(4)
    covariance[0, 1] = covariance[1, 0] = 0.95
    results = (fit(rows_of(np.linalg.inv(covariance), 50, seed), seed) for seed in range(20))
    drawn = [ggm.sample_precision(each, kind="covariance", random_seed=0) for each in results]
    (a, b), (_, c) = np.array([each["covariance"][..., :2, :2] for each in drawn]).T
    correlations = b / np.sqrt(a * c)
    lower, high = np.quantile(correlations, [0.025, 0.975], axis=(0, 1))
    assert correlations.mean() >= 0.93 and np.mean((lower < 0.95) & (high > 0.95)) >= 0.85


def test_loadings_do_not_rule_out_an_edge():
    # Four close neighbours are as well described by one factor.
    truth = np.eye(8)
    truth[:4, :4] += 0.28 * (np.eye(4) - 1)
    table = beside_truth(result := fit(rows_of(truth, 1000, 0), factors=2, max_effort=1.0), truth)
    assert (table.query("true != 0")["verdict"] != "present").any()
    assert (table["rules_out"] < table["true"].abs()).mean() <= 0.05
    assert table.query("verdict == 'absent' and true != 0").empty
    assert "A fit without factors would hold" in " ".join(ggm.summary(result).sections["Checks"])


def test_power_from_a_pilot_allows_for_the_edges_that_it_cannot_see():
    actual = ggm.power(partial_correlations(WINE), 400, tables=6, cores=1)["sensitivity"].item()
    forecast = ggm.power(fit(rows_of(WINE, 100, 0)), 400, tables=6, cores=1)["sensitivity"].item()
    assert actual < 0.85 and forecast == pytest.approx(actual, abs=0.2)


def test_the_factor_for_a_common_scale_has_a_mean_of_one_between_equal_networks():
    def likelihoods(seed):
        partials = partial_correlations(np.linalg.inv(rows_of(WINE, 2000, seed).cov()))
        return Likelihoods(np.arctanh(upper(partials)), np.full(78, 1 / 1986))

    # With a wide alternative the log factor is a constant plus half of a chi-squared.
    is_edge = upper(WINE) != 0
    pairs = (Contrast(likelihoods(k), likelihoods(k + 500), 0, is_edge) for k in range(300))
    logs = [each.scaling(is_edge).log_factor(0.2) for each in pairs]
    assert np.mean(logs - np.quantile(logs, 0.05)) == pytest.approx(0.5, abs=0.13)


@pytest.mark.parametrize(("scale", "fewest", "most"), [(1.0, 0, 1), (0.85, 5, 5)])
def test_networks_differ_if_all_edges_are_weaker(scale, fewest, most):
    weaker, verdicts = np.eye(13) - scale * partial_correlations(WINE), []
    for seed in range(5):
        rows = pd.concat([rows_of(WINE, 300, seed), rows_of(weaker, 300, seed + 50)])
        result = fit(rows, seed, group=np.arange(600) // 300, similarity=0.5)
        verdicts.append(ggm.compare_networks(result, measures="degree", draws=20).verdict)
    assert fewest <= verdicts.count("differs") <= most


@pytest.mark.parametrize(("change", "fewest", "most"), [(0.0, 0, 0.05), (0.2, 0.35, 1)])
def test_one_edge_makes_networks_differ_and_equal_ones_seldom_do(change, fewest, most):
    second, scale = WINE.copy(), np.sqrt(WINE[5, 5] * WINE[6, 6])
    second[5, 6] = second[6, 5] = WINE[5, 6] + change * scale
    ends, at = np.array(np.triu_indices(13, 1)), np.zeros((13, 13))

    def likelihoods(precision, seed):
        scatter = Scatter(np.cov(rows_of(precision, 300, seed).to_numpy().T), 300)
        own = PairEvidence(scatter, at, at + 1, 1.0, ends)
        return own.likelihoods(upper(WINE) != 0), own.given_all()

    verdicts = []
    for seed in range(200):
        local, given_all = zip(
            likelihoods(WINE, seed), likelihoods(second, seed + 500), strict=True
        )
        factor, p_value = Contrast(*local, 0, upper(WINE) != 0).any_difference(*given_all)
        verdicts.append(judged(factor, 10, p_value) == "differs")
    assert fewest <= np.mean(verdicts) <= most


def test_a_comparison_shows_what_its_verdicts_rest_on():
    first, second = (weighted(nx.path_graph(4), size, size) for size in (0.4, 0.15))
    edges = ggm.compare_networks(fit(rows_of(first, 2000, 0)), fit(rows_of(second, 2000, 1))).edges
    for side, truth in (("first", first), ("second", second)):
        found = by_pair(edges, f"estimate_{side}", range(4))
        np.testing.assert_allclose(found, upper(partial_correlations(truth)), atol=0.07)
    z = edges.eval("abs(estimate_first - estimate_second) / standard_error")
    assert z[edges["verdict"] == "differs"].min() > 3 > z[edges["verdict"] == "same"].max()


def test_rare_binary_items_give_few_false_edges():
    truth = weighted(nx.gnm_random_graph(9, 18, seed=1), 0.15, 0.3)
    found = []
    for seed in range(8):
        rows = rows_of(truth, 500, seed)
        items = (rows.rank(pct=True) > np.linspace(0.51, 0.96, 9)).astype(int)
        found.append(beside_truth(fit(items, seed, family="copula", max_effort=1.0), truth))
    present = pd.concat(found).query("verdict == 'present'")
    assert len(present) >= 4 and (present["true"] != 0).all()


def test_a_strong_edge_is_present_where_latent_values_lie_far_from_their_normal_scores():
    # The columns agree closely in their upper halves alone, which the copula must stretch.
    rows = np.random.default_rng(0).normal(size=(3000, 2))
    rows[:1500] = 10 + 50 * np.abs(rows[:1500, :1]) + rows[:1500]
    result = fit(rows, family="copula", chains=1, draws=50, tune=300, moves=20, max_effort=None)
    [edge] = ggm.edge_summary(result).itertuples()
    assert edge.verdict == "present" and edge.rules_out == pytest.approx(edge.upper, abs=0.01)


def test_no_edge_is_drawn_for_its_prior_alone():
    data = load_diabetes(as_frame=True, scaled=False).frame
    result = fit(data[["age", "bmi", "bp", "s3", "s5", "s6", "target"]], graphs="decomposable")
    network, table = ggm.to_networkx(result), ggm.edge_summary(result)
    assert (table["probability"] > 0.5).sum() >= 18 and 8 <= network.number_of_edges() <= 14
    assert min(abs(size) for *_, size in network.edges(data="partial_correlation")) > 0.08
    is_solid = [x is None for _, x in ggm.plot_graph(result).collections[0].get_linestyles()]
    assert len(is_solid) == network.number_of_edges()
    assert sum(is_solid) == (table["verdict"] == "present").sum()


def test_solid_arrows_are_the_present_effects():
    lagged = 0.3 * np.eye(5) + np.random.default_rng(0).normal(0, 0.1, (5, 5))
    result = fit(ggm.simulate(5, 400, lags=lagged, random_seed=0).data, lags=1)
    n_present = (ggm.temporal_summary(result)["verdict"] == "present").sum()
    for threshold in (0.3, None):
        ax = ggm.plot_temporal(result, threshold=threshold)
        assert sum(line.get_linestyle() == "-" for line in ax.lines) == n_present > 4
    assert ax.get_title().startswith(f"{n_present} lagged effects present")


def test_a_lagged_effect_that_only_the_prior_holds_is_undecided():
    lagged = np.diag([0.5, 0.5, 0.5])
    result = fit(ggm.simulate(np.zeros((3, 3)), 300, lags=lagged, random_seed=0).data, lags=1)
    # As if every draw, and every move between them, held the effect of node 0 on node 1.
    result["row_batches"]["probability"].values[..., 1] = 1
    table = ggm.temporal_summary(result).set_index(["source", "target"])
    assert table.loc[(0, 1), "bayes_factor"] > 100 and table.loc[(0, 1), "verdict"] == "undecided"
    assert table.query("verdict == 'present'").index.sort_values().tolist() == [
        (0, 0),
        (1, 1),
        (2, 2),
    ]


def test_a_models_rows_are_checked_less_their_mean():
    rng = np.random.default_rng(0)
    trend, noise = np.linspace(-5, 5, 300)[:, None] * np.ones(3), rng.normal(size=(2, 300, 3))
    with pm.Model():
        graph = ggm.DecomposableGraph("graph", n_nodes=3, r=0.5)
        given = {"graph": graph, "tau": 1.0, "mu": trend}
        ggm.GraphicalNormal("clean", observed=trend + noise[0], **given)
        ggm.GraphicalNormal("drifts", observed=trend + noise[1].cumsum(axis=0), **given)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        result = pm.sample(30, tune=10, chains=1, random_seed=1, **quiet)
    table = ggm.check(result)
    assert table.loc["serial_dependence", "verdict"] == "violated"
    assert not table["finding"].str.contains("'clean'").any()


def test_sensitivity_to_r_leaves_tau_drawn():
    rows, run = rows_of(weighted(nx.path_graph(5), 0.45, 0.45), 40, 0), {"max_effort": 1.0}
    table = ggm.prior_sensitivity(fit(rows), tau=[], r=[0.9], cores=1, **run)
    direct = ggm.edge_summary(fit(rows, r=0.9, draws=2000, **run))
    found, expected = (by_pair(each, "probability", range(5)) for each in (table, direct))
    np.testing.assert_allclose(found, expected, atol=0.015)
    (varied,) = follow_prior(read_posterior(fit(rows)), [], 0.9, 0.3, 1, 0, False)["r"].posteriors
    assert varied.result["posterior"]["tau"].std() > 0.02 and "r" not in varied.result["posterior"]


def test_a_clique_that_the_graphs_missed_is_not_absent():
    # Pairs are all but uncorrelated, yet each has a partial correlation of -0.9.
    clique = ggm.Covariance(np.linalg.inv(0.1 * np.eye(30) + 0.9), 600)
    table = ggm.edge_summary(result_of(np.zeros((1, 200, 30, 30), np.int8), clique), draws=5)
    assert set(table["verdict"]) == {"undecided"} and (table["rules_out"] > 0.9).all()
