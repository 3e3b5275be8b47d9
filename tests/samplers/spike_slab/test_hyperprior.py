"""Tau and r drawn in the chain, against exact draws of the whole prior that need no constant."""

import numpy as np
import pytest
from scipy import stats
from slab_prior import exact_draws

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.gaussian import slab_constant
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.chain import Chain, Network
from pymc_ggm.rows.kinds import CompleteRows
from pymc_ggm.samplers.related import RelatedGroups
from pymc_ggm.samplers.spike_slab import hyperprior
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior

TAUS = np.geomspace(0.03, 2.5, 2000)
OFFSETS = np.log(TAUS / 0.3)
TAU_WEIGHTS = stats.norm.pdf(OFFSETS / np.where(OFFSETS < 0, 0.2, 0.7))
TAU_WEIGHTS /= TAU_WEIGHTS.sum()


def open_prior(n_nodes, eta=1.0, constraints=None, tau=None, r=None):
    prior = SpikeSlabPrior(tau, r, constraints or Constraints.none(n_nodes), np.ones(n_nodes), eta)
    return prior.drawing(prior.estimates)


def forest_cost(tau, eta):
    residuals = stats.chi2(2 * eta).ppf((np.arange(500) + 0.5) / 500)
    return ((1 + (2 * eta * np.asarray(tau)[..., None]) ** 2 / residuals) ** -0.5).mean(axis=-1)


def calibration_ranks(n_nodes, n_rows, n_tables):
    """Rank each true tau, r, edge count and entry among 19 draws (Talts et al. 2018)."""
    rng, prior, ranks = np.random.default_rng(0), open_prior(n_nodes), []
    for _ in range(n_tables):
        shapes = (12, 12 + n_nodes) if rng.random() < 0.98 else (1, n_nodes**2 / 8)
        tau, chance = rng.choice(TAUS, p=TAU_WEIGHTS), rng.beta(*shapes)
        r = chance / (chance + (1 - chance) * forest_cost(tau, 1.0))
        while not len(kept := exact_draws(100, n_nodes, r, tau, 1.0, rng)[0]):
            pass
        rows = rng.multivariate_normal(np.zeros(n_nodes), np.linalg.inv(kept[0]), n_rows)
        sampler = prior.sampler(Scatter(rows.T @ rows, n_rows), rng, 0)
        trace = sampler.sample(21, 25 * n_nodes).select(np.arange(2, 21))
        drawn = [*trace.parameters.values(), (trace.edge_lists >= 0).sum(axis=1)]
        drawn.append(trace.precision["diagonal"][:, 0])
        true = [tau, r, np.count_nonzero(np.triu(kept[0], 1)), kept[0][0, 0]]
        ranks.append(
            [
                (each < value).sum() + rng.integers(1 + (each == value).sum())
                for each, value in zip(drawn, true, strict=True)
            ]
        )
    return stats.chisquare(
        [np.bincount(each // 4, minlength=5) for each in np.array(ranks).T], axis=1
    )


def test_simulation_based_calibration_passes_with_tau_and_r_drawn():
    assert calibration_ranks(6, 15, 600).pvalue.min() > 0.001


def test_the_calibration_fails_without_the_constant(monkeypatch):
    def unnormalised(tau, r, eta, constraints, *groups):
        grid = tabulate(tau, r, eta, constraints, *groups)
        rs, taus = 1 / (1 + np.exp(-grid.log_odds)), np.exp(grid.log_taus)
        logs = [
            [slab_constant.log_constant(np.full(15, r), t, eta).value for t in taus] for r in rs
        ]
        return grid._replace(log_weight=grid.log_weight + logs)

    tabulate = hyperprior.tabulate
    monkeypatch.setattr(hyperprior, "tabulate", unnormalised)
    assert calibration_ranks(6, 15, 600).pvalue.min() < 1e-6


def assert_keeps_the_hyperprior(parameters, n_nodes, eta):
    expected = {}
    if "tau" in parameters:
        expected["tau"] = np.log(parameters["tau"]), TAU_WEIGHTS @ np.log(TAUS)
    if "r" in parameters:
        r, cost = parameters["r"], forest_cost(parameters.get("tau", 0.6), eta)
        mean = 0.98 * 12 / (24 + n_nodes) + 0.02 / (1 + n_nodes**2 / 8)
        expected["r"] = r * cost / (1 - r + r * cost), mean
    assert expected
    for name, (draws, mean) in expected.items():
        batches = draws.reshape(25, -1).mean(axis=1)
        assert abs(batches.mean() - mean) < 4 * stats.sem(batches) < 0.2 * draws.std(), name


def blocks(n_nodes):
    """Require a clique of five, and forbid every edge between the first and the last third."""
    third = np.arange(n_nodes) * 3 // n_nodes
    required = np.outer(*[np.arange(n_nodes) < 5] * 2) & ~np.eye(n_nodes, dtype=bool)
    return Constraints(required, np.abs(third[:, None] - third) == 2, n_nodes)


@pytest.mark.parametrize(
    ("n_nodes", "eta", "options"),
    [
        pytest.param(10, 1.0, {}, marks=pytest.mark.quick),
        (25, 1.0, {}),
        (10, 5.0, {}),
        (8, 0.5, {}),
        (12, 1.0, {"tau": 0.6}),
        (12, 1.0, {"constraints": blocks(12)}),
        (12, 2.0, {"r": np.add.outer(*[np.linspace(0.05, 0.48, 12)] * 2)}),
    ],
)
def test_without_rows_the_chain_keeps_the_hyperprior(n_nodes, eta, options):
    sampler = open_prior(n_nodes, eta, **options).without_data(np.random.default_rng(0))
    sampler.warm_up()
    assert_keeps_the_hyperprior(sampler.sample(5000, 12 * n_nodes).parameters, n_nodes, eta)


@pytest.mark.parametrize("eta", [pytest.param(1.0, marks=pytest.mark.quick), 4.0])
def test_scales_that_move_with_tau_keep_their_own_prior(eta):
    sampler, scales = open_prior(5, eta).without_data(np.random.default_rng(0)), []
    for _ in range(10_000):
        # A sweep ends with the joint move.
        sampler.advance(10)
        scales.append(sampler.scales)
    ranks = stats.invgamma(1 + eta / 5, scale=1 / (2 * eta)).cdf(scales)
    batches = ranks.reshape(40, -1).mean(axis=1)
    assert abs(batches.mean() - 0.5) < 4 * stats.sem(batches) < 0.015


@pytest.mark.parametrize("similarity", [0.0, 0.5])
def test_groups_without_rows_keep_the_hyperprior_that_they_share(similarity):
    prior, nothing = open_prior(6), Scatter(np.zeros((6, 6)), 0)
    networks = [
        Network(prior, CompleteRows(nothing), prior.sampler(nothing, rng, 0), rng)
        for rng in np.random.default_rng(0).spawn(3)
    ]
    traces = Chain(networks, RelatedGroups(similarity, 3)).sample(12_000, 24)
    assert_keeps_the_hyperprior(traces[0].parameters, 6, 1.0)
    np.testing.assert_array_equal(traces[0].parameters["r"], traces[2].parameters["r"])


def test_the_table_of_a_large_graph_follows_the_sampler():
    """At one r and tau, the constant's slope in logit r is the mean number of edges."""
    n_nodes, tau = 400, 0.3
    grid = open_prior(n_nodes, tau=tau).grid()
    at = np.searchsorted(grid.log_odds, np.log(0.025))
    log_odds = grid.log_odds[at - 1 : at + 2]
    own = hyperprior.log_hyperprior(log_odds + np.log(forest_cost(tau, 1.0)), 0.0, n_nodes)[0]
    expected = np.gradient(own - grid.log_weight[at - 1 : at + 2, 0], log_odds)[1]
    sampler = open_prior(n_nodes, tau=tau, r=1 / (1 + np.exp(-log_odds[1]))).without_data(
        np.random.default_rng(0)
    )
    sampler.advance(20 * n_nodes)
    counts = np.array([sampler.advance(2 * n_nodes).n_edges for _ in range(60)])
    # An error of this size would move r by a quarter of its standard deviation given the graph.
    assert abs(counts.mean() - expected) < 4 * stats.sem(counts) + counts.std() / 4


def test_with_a_wide_slab_a_lone_pair_has_the_lkj_density():
    everything = ~np.eye(2, dtype=bool)
    for eta in (1.0, 3.0):
        constraints = Constraints(everything, ~everything & False, 2)
        prior = SpikeSlabPrior(100.0, 0.5, constraints, np.ones(2), eta)
        kept = prior.without_data(np.random.default_rng(0)).sample(3000, 40).precision
        correlations = -kept["on_edges"][:, 0] / np.sqrt(kept["diagonal"].prod(axis=1))
        assert stats.kstest((correlations + 1) / 2, stats.beta(eta, eta).cdf).pvalue > 0.001
