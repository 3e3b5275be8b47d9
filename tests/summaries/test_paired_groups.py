"""Groups of subjects: the same persons twice, and lagged effects."""

import numpy as np
import pandas as pd
import pytest
import stated
from scipy import sparse, stats

import pymc_ggm as ggm
from pymc_ggm.summaries.differences import Contrast, Draws, correlate
from pymc_ggm.summaries.pair_likelihood import Influences, Likelihoods, unit_columns

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning"),
    pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning"),
]

PATH = np.eye(4, k=1) + np.eye(4, k=-1)
QUICK = {"graphs": "all", "chains": 2, "draws": 300, "cores": 1, "random_seed": 1, "max_effort": 2}


def waves(n, rng, change=0.0):
    """Whitened rows have the correlation 0.9 between the waves."""
    noise = rng.standard_normal((2, n, 4))
    noise[1] = 0.9 * noise[0] + 0.19**0.5 * noise[1]
    precisions = np.array([np.eye(4) - 0.4 * PATH] * 2)
    precisions[1, [0, 1], [1, 0]] += change
    return noise @ np.linalg.inv(np.linalg.cholesky(precisions))


def compared(rows, is_paired, **prior):
    n = rows.shape[1]
    frame = pd.DataFrame(np.concatenate(rows)).assign(wave=np.repeat([1, 2], n))
    if is_paired:
        frame = frame.assign(id=np.tile(range(n), 2)).sample(frac=1, random_state=0)
    result = stated.fit(frame, group="wave", subject="id" if is_paired else None, **QUICK | prior)
    return ggm.compare_networks(result, measures="strength")


def test_paired_intervals_are_as_wide_as_the_differences_between_samples():
    rng, estimates = np.random.default_rng(0), []
    for _ in range(1000):
        precisions = np.linalg.inv([np.cov(each.T) for each in waves(400, rng)])
        roots = np.sqrt(np.einsum("wii->wi", precisions))
        estimates.append(-precisions[:, [0, 1, 2], [1, 2, 3]] / roots[:, :-1] / roots[:, 1:])
    gaps = np.subtract(*np.swapaxes(estimates, 0, 1))
    # The gaps are those of the three true edges, so the prior must keep the other pairs out.
    found = compared(waves(400, rng), True, r=0.02)
    edges = found.edges.query("node_bis == node + 1")
    widths = [(each["upper"] - each["lower"]) / 3.92 for each in (edges, found.overall)]
    assert widths[0].mean() == pytest.approx(gaps.std(), rel=0.25)
    assert widths[1]["global_strength"] == pytest.approx(gaps.sum(axis=1).std(), rel=0.35)
    assert found.verdict != "differs" and found.temporal is None


def test_pairs_show_a_change_that_two_samples_would_not():
    rows = waves(400, np.random.default_rng(1), change=0.11)
    for is_paired, differing in ((True, [[0, 1]]), (False, [])):
        edges = compared(rows, is_paired).edges.query("verdict == 'differs'")
        assert edges[["node", "node_bis"]].values.tolist() == differing


def test_correlated_likelihoods_factor_their_joint_density():
    one, two = (Likelihoods(*np.array(each)) for each in ([0.3, 0.04], [0.1, 0.01]))
    both = Contrast(one, two, 0.6, np.array(0.5))
    joint = stats.multivariate_normal(cov=[[0.04, 0.012], [0.012, 0.01]]).logpdf([0.3, 0.1])
    for parts in ((both.gap, both.pooled), (two, both.alone(one, two))):
        logs = [stats.norm.logpdf(each.estimate, scale=each.variance**0.5) for each in parts]
        assert sum(logs) == pytest.approx(joint)


def test_matching_keeps_each_groups_draws_and_counts_only_shared_persons():
    rng = np.random.default_rng(0)
    pulls = rng.standard_normal((3000, 3))
    one = Influences(tuple(range(2000)), lambda which: unit_columns(pulls[:2000, which]))
    two = Influences(tuple(range(2999, 999, -1)), lambda which: unit_columns(pulls[:999:-1, which]))
    np.testing.assert_allclose(correlate(one, two, np.arange(3)), 0.5, atol=0.04)
    a, b = rng.standard_normal((2, 4000, 3)) * (rng.random((2, 4000, 3)) < [1, 0.5, 0])
    matched = (
        Draws(sparse.csr_array(b), two).matched(Draws(sparse.csr_array(a), one), rng).toarray()
    )
    np.testing.assert_array_equal(np.sort(matched, axis=0), np.sort(b, axis=0))
    assert np.corrcoef(a[:, 0], matched[:, 0])[0, 1] == pytest.approx(0.5, abs=0.06)


def diary(effect, seed, varying):
    effects = 0.3 * np.eye(4)
    effects[0, 2] = effect
    rows = ggm.simulate(
        PATH, 2000, delta=5000, lags=effects, subject=12, varying=varying, random_seed=seed
    )
    return rows.data.assign(subject=rows.data["subject"] + 100 * seed, arm=seed)


def test_only_a_lagged_effect_that_differs_on_average_is_said_to():
    data = pd.concat([diary(0.35, 1, 0.15), diary(0.0, 2, 0.15)], ignore_index=True)
    data[[0, 1]] *= 10
    options = {"lags": 1, "subject": "subject", "group": "arm"} | QUICK
    pooled = ggm.compare_networks(stated.fit(data, **options), measures="strength")
    assert (pooled.temporal["verdict"] == "differs").sum() > 1
    result = stated.fit(data, varying=True, **options)
    found = ggm.compare_networks(result, measures="strength")
    [row] = found.temporal.query("verdict == 'differs'").itertuples()
    assert (row.source, row.target, row.group_first) == (0, 2, 1) and row.lower < 0.035 < row.upper
    assert (found.edges["verdict"] != "differs").all()

    strengths = ggm.centrality(result, ["out_strength", "degree", "in_strength"], group=1)["mean"]
    assert strengths["out_strength"].idxmax() == 0 and strengths["in_strength"].idxmax() == 2
    assert strengths["out_strength"][0] == pytest.approx(0.33, abs=0.1)


def test_two_fits_are_lined_up_by_name():
    data = diary(0.35, 1, False).drop(columns="arm").rename(columns=str)
    one, two = (
        stated.fit(each, lags=1, subject="subject", **QUICK) for each in (data, data.iloc[:, ::-1])
    )
    table = ggm.compare_networks(one, two, measures="strength").temporal
    assert len(table) == 16 and table["difference"].abs().max() < 0.01
    assert (table["verdict"] == "same").all()
