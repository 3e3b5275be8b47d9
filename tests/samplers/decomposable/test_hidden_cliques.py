"""Cliques that no single edge leads to: found, weighed rightly, or reported."""

import numpy as np
import pymc as pm
import pytest
import stated
from enumerated import sample
from known_results import result_of
from scipy.optimize import brentq

import pymc_ggm as ggm
from benchmarks import stress
from pymc_ggm.gaussian.predictors import best_predictors

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc_ggm.DataWarning", "ignore:The estimate of .* is at the boundary"
)
QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}


def items(n_rows, n_items):
    return np.random.default_rng(0).integers(1, 6, (n_rows, n_items)).astype(float)


def with_mean_of_nine():
    rows = items(300, 12)
    return np.column_stack([rows[:, :9].mean(axis=1).round(2), rows])


def least_inside(result, size):
    return ggm.edge_probabilities(result).to_numpy()[np.triu_indices(size, 1)].min()


def test_fit_finds_a_scale_score_among_its_items():
    result = stated.fit(with_mean_of_nine(), **QUIET)
    assert least_inside(result, 10) == 1
    # In the sparse mode, SAEM ends at a tau near 1.
    assert result["saem"]["tau_by_start"].values[:, -1].max() < 0.01


def test_fit_finds_an_exact_total():
    rows = items(300, 6)
    assert least_inside(stated.fit(np.column_stack([rows, rows.sum(axis=1)]), **QUIET), 7) == 1


def test_pm_sample_finds_the_scale_score():
    rows = with_mean_of_nine()
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", n_nodes=13, r=0.2)
        ggm.GraphicalNormal("y", graph=graph, tau=0.1, scale=1, observed=rows)
    assert least_inside(sample(model, 50, tune=20), 10) == 1


def test_a_total_is_found_with_fewer_rows_than_variables():
    rows = np.random.default_rng(0).normal(size=(50, 60))
    rows[:, 0] = rows[:, 1:6].sum(axis=1)
    with pytest.warns(ggm.ConvergenceWarning):
        result = stated.fit(rows, tau=0.01, r=0.3, moves=10, draws=10, chains=2, **QUIET)
    assert least_inside(result, 6) == 1


def test_saem_takes_a_maximum_whose_clique_the_sparse_one_cannot_afford():
    rows = np.random.default_rng(0).normal(size=(110, 20))
    rows[:, 0] = rows[:, 1:10].sum(axis=1) + 0.02 * rows[:, 0]
    found = ggm.saem(rows, **QUIET)
    assert found.trajectory["r_by_start"].values[:, -1].min() < 0.15
    assert found.settled and found.r >= 45 / 190


@pytest.fixture(scope="module")
def balanced():
    """An exact total, and the r at which its clique has half of the posterior."""
    rows = np.random.default_rng(0).normal(size=(40, 6))
    rows[:, 0] = rows[:, 1:].sum(axis=1)

    def exact(r):
        return ggm.exact_posterior(rows, tau=0.01, r=r).edge_probabilities.to_numpy()

    r = np.exp(brentq(lambda log_r: exact(np.exp(log_r))[1, 2] - 0.5, -12, -0.5, xtol=0.05))
    return rows, r, exact(r)


def test_modes_of_like_weight_get_their_shares_also_after_a_reload(balanced, tmp_path):
    rows, r, exact = balanced
    result = stated.fit(rows, tau=0.01, r=r, **QUIET)
    assert np.nanmax(np.abs(ggm.edge_probabilities(result).to_numpy() - exact)) < 0.04
    ggm.save(result, tmp_path / "fit.nc")
    longer = ggm.resume(ggm.load(tmp_path / "fit.nc"), cores=1, progressbar=False)
    by_chain = longer["posterior"]["graph"].values[:, 1000:, 1, 2].mean(axis=1)
    assert np.abs(by_chain - exact[1, 2]).max() < 0.15


def test_chains_that_agree_on_the_low_mode_are_reported():
    star = np.zeros((4, 100, 13, 13), np.int8)
    star[..., 0, 1:10] = star[..., 1:10, 0] = 1
    star[:, ::2, 11, 12] = star[:, ::2, 12, 11] = 1
    with pytest.warns(ggm.ConvergenceWarning, match=r"log posterior is \d{3,} above"):
        ggm.diagnose(result_of(star, with_mean_of_nine(), tau=0.1, r=0.2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_awkward_tables_match_their_exact_posterior(seed):
    run = stress.against_exact(seed)
    assert run["error"] < stress.TOLERANCE and not run["warned"]


@pytest.mark.parametrize("limits", [{}, {"max_clique": 10}, {"forbidden": [(1, 11), (0, 11)]}])
def test_a_clique_is_found_where_it_closes_a_cycle_of_required_edges(limits):
    known = {"required": [(1, 10), (10, 11), (11, 2)], **limits}
    result = stated.fit(with_mean_of_nine(), tau=0.1, r=0.2, draws=100, **known, **QUIET)
    assert least_inside(result, 10) == 1


def test_the_parts_of_a_sum_lead_its_predictors():
    rows = np.random.default_rng(0).normal(size=(80, 100))
    rows[:, 0] = rows[:, 1:11].sum(axis=1)
    correlation = (np.corrcoef(rows.T) + 1e-3 * np.eye(100)) / 1.001
    assert set(best_predictors(correlation, 80)[0, :11]) == set(range(11))
