"""A random r or tau of a `SparsePrecision` keeps the prior that it was given."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from enumerated import assert_mean, sample
from scipy import stats
from scipy.spatial.distance import squareform

import pymc_ggm as ggm
from pymc_ggm.gaussian.slab_constant import edge_probabilities, log_constant
from pymc_ggm.plugin.distributions.sparse import SlabConstant

PLAIN = {"mode": "FAST_COMPILE"}


@pytest.mark.every_version
def test_logp_is_divided_by_the_constant_with_the_constraints_in_it():
    rules, matrix = {"required": [(0, 1)], "forbidden": [(2, 3)]}, 10 * np.eye(4)
    matrix[0, 1] = matrix[1, 0] = 2
    r, tau = pt.dmatrix(), pt.dscalar()

    def logp(normalize):
        with pm.Model() as model:
            ggm.SparsePrecision("K", 4, r, tau, normalize=normalize, **rules)
        op, (*inputs, _) = model["K"].owner.op, model["K"].owner.inputs
        return pm.logp(op.make_node(*inputs, pt.ones(4, "float64")).default_output(), matrix)

    constant = logp(False) - logp(None)
    found = pytensor.function([r, tau], [constant, *pt.grad(constant, [r, tau])], **PLAIN)
    weights = np.linspace(0.2, 0.9, 6)
    value, by_r, by_tau = found(squareform(weights), 0.4)
    expected = log_constant(np.r_[1, weights[1:5], 0], 0.4, 1.0)
    np.testing.assert_allclose([value, by_tau], [expected.value, expected.by_tau])
    np.testing.assert_allclose(squareform(by_r + by_r.T), expected.by_r * [0, 1, 1, 1, 1, 0])


@pytest.mark.every_version
def test_the_constant_and_its_gradient_take_leading_axes():
    r, tau = pt.dmatrix(), pt.dscalar()
    constants, given = (
        SlabConstant().over_leading_axes(r, tau, pt.ones((), "float64")),
        np.array([[0.2] * 6, [0.9] * 6]),
    )
    found = pytensor.function([r, tau], [constants, pt.grad(constants.sum(), tau)], **PLAIN)
    values, _, slopes = zip(*(log_constant(each, 0.4, 1.0) for each in given), strict=True)
    np.testing.assert_allclose(np.hstack(found(given, 0.4)), [*values, sum(slopes)])


@pytest.mark.slow
@pytest.mark.every_version
def test_without_data_r_and_tau_keep_their_priors_and_give_the_prior_odds():
    """Without the constant, both would be pulled far down."""
    with pm.Model() as model:
        tau = pt.exp(pm.Normal("log_tau", -1, 0.5))
        ggm.SparsePrecision("K", 5, pm.Beta("r", 2, 2), tau)
    result = sample(model, 3000, tune=70, chains=1, precision_gibbs={"moves": 15})
    for name, mean, variance in [("r", 0.5, 0.05), ("log_tau", -1, 0.25)]:
        assert_mean(result.posterior[name], mean)
        assert_mean((result.posterior[name] - mean) ** 2, variance)
    table, grid = ggm.edge_summary(result), (np.arange(30) + 0.5) / 30
    points = product(stats.beta.ppf(grid, 2, 2), np.exp(stats.norm.ppf(grid, -1, 0.5)))
    expected = np.mean([edge_probabilities(np.full(10, r), tau, 1.0) for r, tau in points])
    np.testing.assert_allclose(table.prior_probability, expected, atol=0.015)
    assert_mean(result.sample_stats["n_edges"] / 10, expected)
    assert table.bayes_factor.notna().all()


@pytest.mark.slow
def test_a_shared_r_moves_together_with_graphs_of_which_the_rows_say_little():
    """Moved only by its own step, r has an autocorrelation of about 0.9 here."""
    rows = np.random.default_rng(1).standard_normal((12, 6))
    with pm.Model() as model:
        stack = ggm.SparsePrecision("K", 6, r := pm.Beta("r", 1, 1), size=2)
        pm.MvNormal("y", 0, tau=stack[np.arange(12) % 2], observed=rows)
        step = pm.Metropolis([r], compile_kwargs=PLAIN)
    options = {"step": step, "precision_gibbs": {"moves": 6}, "compile_kwargs": PLAIN}
    result = sample(model, 200, tune=90, chains=1, **options)
    [draws] = result.posterior["r"].values
    assert np.corrcoef(draws[1:], draws[:-1])[0, 1] < 0.8
    assert "r" in ggm.diagnose(result, group=0, warn=False).index


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
def test_without_data_latent_communities_keep_their_prior():
    """Without the constant, communities would be as even as can be, to have few edges."""
    with pm.Model() as model:
        community = pm.Bernoulli("community", 0.3, shape=8)
        r = pt.switch(pt.eq(community[:, None], community), 0.7, 0.25)
        ggm.SparsePrecision("K", 8, r, 0.5, required=[(0, 1)])
    result = sample(model, 600, tune=30, precision_gibbs={"moves": 16})
    assert_mean(result.posterior["community"].mean(axis=-1), 0.3)
    table = ggm.edge_summary(result)
    assert table.bayes_factor.isna().sum() == 1
    assert_mean(result.sample_stats["n_edges"], table.prior_probability.sum())


@pytest.mark.parametrize("prior", [ggm.SparsePrecision, ggm.DecomposableGraph])
def test_forward_draws_warn_only_where_the_sampled_prior_is_another(prior):
    def draw(r, **options):
        with pm.Model():
            prior("graph", 3, r(), **options)
            return pm.sample_prior_predictive(1, compile_kwargs=dict(PLAIN))

    draw(lambda: pm.Beta("r", 1, 1))
    draw(lambda: 0.3, normalize=False)
    with pytest.warns(UserWarning, match="'graph' are not from the prior that pm.sample uses"):
        draw(lambda: pm.Beta("r", 1, 1), normalize=False)


def test_past_the_measured_sizes_there_is_a_warning_or_a_way_out():
    with pm.Model():
        r = pm.Beta("r", 1, 9)
        ggm.SparsePrecision("measured", 50, r)
        ggm.SparsePrecision("fixed", 51, 0.1)
        with pytest.warns(UserWarning, match="accurate on up to 50 nodes, not 51"):
            ggm.SparsePrecision("large", 51, r)
        with pytest.raises(ValueError, match="SparsePrecision takes one"):
            ggm.DecomposableGraph("graph", 7, r * np.ones((7, 7)))
