"""What the summaries of a fit must do, whatever its kind of row."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import pymc_ggm as ggm


def assert_agrees_with_simulated_rows(result, data, n_tables=8):
    """``data`` is the fitted frame, whose other columns the simulated tables keep."""
    nodes = list(ggm.edge_probabilities(result).columns)
    tables = ggm.posterior_predictive(result, draws=n_tables // 2, random_seed=1).values
    first, spaced = nodes[0], np.arange(len(data)) % 3 == 2
    errors, covered, ratios = [], [], []
    for seed, table in enumerate(tables.reshape(-1, *tables.shape[2:])):
        rows, options = data.copy(), {"draws": 15, "random_seed": seed}
        rows[nodes] = table
        given_others = ggm.predict(result, rows, first, prob=0.8, **options).droplevel("node")
        given_none = ggm.predict(result, rows, nodes, **options).xs(first, level="node")
        errors.append([(rows[first] - each["mean"]) ** 2 for each in (given_others, given_none)])
        covered.append(rows[first].between(given_others["lower"], given_others["upper"]))

        # Over rows simulated from a density, any other density's ratio to it has the mean 1.
        without = rows.copy()
        without.loc[spaced, first] = np.nan
        whole, rest = (ggm.log_predictive_density(result, x, **options) for x in (rows, without))
        other = stats.norm(given_others["mean"], 0.8 * given_others["sd"]).logpdf(rows[first])
        if whole.attrs["units"] == "data":
            ratios.append(np.exp(other - whole + rest)[spaced])

    assert np.mean(covered) == pytest.approx(0.8, abs=0.035)
    assert not ratios or np.mean(ratios) == pytest.approx(1, abs=0.05)
    left, total = np.mean(errors, axis=(0, 2))
    explained = ggm.predictability(result, draws=100)["mean"][first]
    assert explained > 0.15 and explained == pytest.approx(1 - left / total, abs=0.06)


def run_every_summary(result):
    """Check that each has an answer, and give the report."""
    twins = ggm.compare_networks(result, result.copy(), measures="degree", draws=20)
    tables = [
        ggm.edge_summary(result, draws=50)[["probability", "partial_correlation", "rules_out"]],
        ggm.top_graphs(result)["probability"],
        ggm.centrality(result, ["degree", "strength"], draws=50),
        ggm.mean_precision(result),
        ggm.sample_precision(result, draws=5).to_dataarray(),
        ggm.diagnose(result, warn=False)["mean"],
        ggm.edge_draws(result)["n_edges"],
        twins.edges["bayes_factor"],
    ]
    for table in tables:
        assert table.size and np.isfinite(np.asarray(table, float)).all()
    assert (ggm.check(result)["verdict"] == "ok").any()
    assert ggm.plot_graph(result, predictability=True).collections
    plt.close("all")
    with warnings.catch_warnings(action="ignore", category=ggm.DataWarning):
        return ggm.summary(result)
