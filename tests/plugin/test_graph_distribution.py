import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from enumerated import assert_law, assert_mean, chordal_graphs, log_prior, n_edges
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import logsumexp, softmax

import pymc_ggm as ggm
from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.counts import log_counts

GRAPHS = chordal_graphs(4)
CYCLE = np.array([[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]], np.int8)
RATES = np.add.outer([0.05, 0.15, 0.3, 0.5], [0.05, 0.15, 0.3, 0.5]) * 0.9
COORDS = {"node": list("abcd"), "node_bis": list("abcd")}
DIMS = ("node", "node_bis")


def logp(value, **arguments):
    variable = ggm.DecomposableGraph.dist(np.shape(value)[-1], **arguments)
    return pm.logp(variable, value).eval(mode="FAST_COMPILE")


@pytest.fixture(scope="module")
def compiled_logp():
    graph, r = pt.matrix(dtype="int8"), pt.dscalar()
    value = pm.logp(ggm.DecomposableGraph.dist(4, r), graph)
    return pytensor.function([graph, r], [value, pt.grad(value, r)])


def test_logp_and_its_slope_match_enumeration(compiled_logp):
    values, slopes = np.transpose([compiled_logp(graph, 0.3) for graph in GRAPHS])
    np.testing.assert_allclose(values, log_prior(4, 0.3))
    differences = (log_prior(4, 0.3 + 1e-6) - log_prior(4, 0.3 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes, differences, atol=1e-6)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(matrix=arrays(np.int8, (4, 4), elements=st.integers(-1, 2)), tidy=st.booleans())
def test_logp_is_finite_on_chordal_graphs_only(compiled_logp, matrix, tidy):
    if tidy:
        matrix = np.triu(matrix > 0, 1).astype(np.int8)
        matrix = matrix + matrix.T
    is_listed = (matrix == GRAPHS).all(axis=(1, 2)).any()
    assert (compiled_logp(matrix, 0.3)[0] > -np.inf) == is_listed
    assert compiled_logp(CYCLE, 0.3)[0] == -np.inf


def test_unnormalised_weight_is_the_papers():
    k = n_edges(GRAPHS)
    np.testing.assert_allclose(
        np.exp(logp(GRAPHS, r=0.3, normalize=False)), 0.3**k * 0.7 ** (6 - k)
    )


def test_constraints_and_a_matrix_of_r():
    triangles = np.trace(np.linalg.matrix_power(GRAPHS, 3), axis1=1, axis2=2)
    allowed = (GRAPHS[:, 0, 1] == 1) & (GRAPHS[:, 2, 3] == 0) & (triangles == 0)
    weights = np.where(
        allowed, (GRAPHS * np.log(RATES / (1 - RATES))).sum(axis=(1, 2)) / 2, -np.inf
    )
    arguments = {"r": RATES, "required": [(0, 1)], "forbidden": [(3, 2)], "max_clique": 2}
    np.testing.assert_allclose(logp(GRAPHS, **arguments), weights - logsumexp(weights))
    variable = ggm.DecomposableGraph.dist(4, **arguments, size=(2, 1000))
    assert_law(pm.draw(variable, random_seed=1), weights)


def test_draws_past_enumeration_have_the_right_number_of_edges():
    variable = ggm.DecomposableGraph.dist(8, 0.35, size=(2, 120))
    draws = pm.draw(variable, random_seed=1, mode="FAST_COMPILE")
    k = np.arange(29)
    law = softmax(log_counts(Constraints.none(8)) + k * np.log(0.35 / 0.65))
    assert draws.dtype == np.int8
    assert_mean(n_edges(draws), law @ k)


def test_names_come_from_the_dims_and_the_support_point_obeys_them():
    with pm.Model(coords=COORDS) as model:
        cycle = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")]
        ggm.DecomposableGraph("graph", required=cycle, forbidden=[("a", "c")], dims=DIMS)
    expected = CYCLE.copy()
    expected[1, 3] = expected[3, 1] = 1
    np.testing.assert_array_equal(model.initial_point()["graph"], expected)


def test_a_fixed_r_never_needs_the_constant_and_a_random_one_is_refused_without_it():
    assert logp(np.zeros((150, 150), np.int8), r=0.1) == pytest.approx(11175 * np.log(0.9))
    with pm.Model():
        ggm.DecomposableGraph("data", 150, pm.Data("fixed", 0.1), normalize=True)
        r = pm.Beta("r", 1, 1)
        ggm.DecomposableGraph("paper", 150, r, normalize=False)
        with pytest.raises(ValueError, match="normalize=False"):
            ggm.DecomposableGraph("large", 150, r)
        with pytest.raises(ValueError, match=r"random matrix r.*normalize=False"):
            ggm.DecomposableGraph("by_pair", 9, r * np.ones((9, 9)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"r": 1.0}, "r must lie strictly between 0 and 1, got 1.0"),
        ({"r": np.full((3, 3), 0.5)}, r"r must have shape \(4, 4\)"),
        ({"n_nodes": 5}, "n_nodes is 5, but dims have 4"),
        ({"dims": None}, "n_nodes is missing"),
        ({"dims": ("node", "node")}, "two different names"),
        ({"required": [("a", "z")]}, "required names 'z'"),
        ({"required": [("a", "b")], "forbidden": [(1, 0)]}, r"\(a, b\) is both"),
        ({"max_clique": 0}, "max_clique must be"),
        ({"normalize": "yes"}, "normalize must be one of"),
        ({"initval": CYCLE}, "initval is not chordal"),
        ({"observed": CYCLE}, "observed is not chordal"),
        ({"initval": 0 * CYCLE, "required": [(0, 1)]}, r"lacks the required edge \('a', 'b'\)"),
        ({"initval": GRAPHS[-1], "max_clique": 3}, "larger than max_clique=3"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_alone(arguments, message):
    with pm.Model(coords=COORDS) as model, pytest.raises(ValueError, match=message):
        ggm.DecomposableGraph("graph", **{"dims": DIMS} | arguments)
    assert not model.named_vars


def test_the_distribution_alone_registers_its_step():
    code = (
        "import pymc as pm; from pymc_ggm import DecomposableGraph;"
        "print(*(step.name for step in pm.step_methods.STEP_METHODS[-2:]))"
    )
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert set(finished.stdout.split()) == {"graph_metropolis", "precision_gibbs"}
