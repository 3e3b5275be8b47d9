import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import stated
from enumerated import sample

import pymc_ggm as ggm
from pymc_ggm.results.container import import_arviz

az = import_arviz()
MARKS = ggm.datasets.marks()


@pytest.fixture(scope="module")
def sampled():
    with pm.Model() as model:
        rows = (MARKS - MARKS.mean()) / MARKS.std()
        ggm.GraphicalNormal("y", ggm.DecomposableGraph("graph", 5), 1.0, observed=rows)
    return sample(model, 200, tune=5, compile_kwargs={"mode": "FAST_COMPILE"})


@pytest.mark.parametrize("graphs", ["decomposable", "all"])
def test_each_uncertain_edge_is_there_once_and_arviz_has_no_complaint(graphs):
    result = stated.fit(
        MARKS, graphs=graphs, tau=0.5, r=0.5, draws=200, random_seed=1, progressbar=False
    )
    edges, matrices = ggm.edge_draws(result), result.posterior["graph"]
    shares = matrices.mean(["chain", "draw"]).values[np.triu_indices(5, 1)]
    assert edges.sizes["pair"] == ((shares >= 0.05) & (shares <= 0.95)).sum() > 2
    for label in edges["pair"].values:
        node, other = label.split(" -- ")
        np.testing.assert_array_equal(
            edges["edge"].sel(pair=label), matrices.sel(node=node, node_bis=other)
        )
    assert (np.diff(abs(edges["edge"].mean(["chain", "draw"]) - 0.5)) >= -1e-12).all()
    table = az.summary(edges)
    assert len(table) == edges.sizes["pair"] + 1
    assert table["r_hat"].astype(float).max() < 1.05
    assert list(ggm.edge_draws(result, n=2)["pair"]) == list(edges["pair"][:2])
    assert ggm.edge_draws(result, margin=0.4999).sizes["pair"] == 0
    with pytest.raises(ValueError, match="margin must be at most"):
        ggm.edge_draws(result, margin=0.9)


@pytest.mark.filterwarnings(
    "ignore::matplotlib.MatplotlibDeprecationWarning", "ignore::FutureWarning"
)
def test_arviz_draws_the_edges_and_the_replicates_of_a_model(sampled):
    edges = ggm.edge_draws(sampled, n=2)
    np.testing.assert_array_equal(edges["n_edges"], sampled.sample_stats["n_edges"])
    az.plot_trace(edges, var_names=["n_edges"])
    sampled["posterior_predictive"] = ggm.posterior_predictive(sampled, draws=5).to_dataset()
    if hasattr(az, "plot_ppc_dist"):
        az.plot_ppc_dist(sampled, num_samples=3)
    else:
        az.plot_ppc(sampled, num_pp_samples=3)
    assert [bool(plt.figure(number).axes) for number in plt.get_fignums()[-2:]] == [True, True]
    plt.close("all")
