"""The forms of a covariance that a scatter sums up, against PyMC's own log density."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from enumerated import assert_edges, correlated_rows, log_likelihoods, log_prior, sample
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.plugin.expressions import PointFunction
from pymc_ggm.plugin.model_reader import Block, scatter_of
from pymc_ggm.plugin.variables import parameters_of

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

FEW = correlated_rows(6, 3, seed=4)
GAPS, LOST_ROW = FEW.copy(), FEW.copy()
GAPS[1, 2] = LOST_ROW[2] = np.nan
BY_ROW, SD = np.linspace(0.5, 2, 6)[:, None, None], np.array([0.5, -1.0, 3.0])
GROUP, OTHER = np.array([0, 1, 1, 0, 1, 1]), np.eye(3) + 0.2
UNCOMPILED = {"mode": "FAST_COMPILE"}
inv, cholesky = pt.linalg.inv, pt.linalg.cholesky


def covariance():
    return ggm.HyperInverseWishart("matrix", ggm.DecomposableGraph("graph", 3, 0.4), tau=0.8)


def precision():
    return ggm.SparsePrecision("matrix", 3, 0.4, scale=1.0)


def normal(observed=FEW, **arguments):
    return pm.MvNormal("y", observed=observed, **arguments)


def scaled(matrix, how):
    return how(matrix, pm.Normal("sd", shape=3))


def correlation(cov):
    roots = pt.sqrt(pt.diag(cov))
    return cov / roots[:, None] / roots


def with_named_dims(matrix):
    def named(value, *dims):
        return pmd.as_xtensor(value, dims=dims)

    mean, sd = pmd.Normal("mu", dims="a"), pmd.Normal("sd", dims="a")
    cov = named(inv(matrix), "a", "b") * sd * sd.rename(a="b")
    rows = named(FEW, "row", "a")
    pmd.MvNormal("y", mean, cov, core_dims=("a", "b"), observed=rows, dims=("row", "a"))


def model_of(matrix, use):
    with pm.Model(coords={"a": range(3), "b": range(3), "row": range(6)}) as model:
        use(variable := matrix())
    return model, Block(model, model["graph"] if matrix is covariance else variable)


@pytest.mark.parametrize(
    ("matrix", "use"),
    [
        (covariance, lambda m: normal(GAPS, cov=m, mu=pm.Normal("mu", shape=(6, 1)))),
        (covariance, lambda m: normal(LOST_ROW, chol=cholesky(m))),
        (covariance, lambda m: normal(None, tau=inv(m) / 3, shape=(2, 4, 3))),
        (covariance, lambda m: normal(cov=BY_ROW * pm.Deterministic("copy", m))),
        (precision, lambda m: normal(FEW[0], tau=m * pm.HalfNormal("s"))),
        (precision, lambda m: normal(GAPS, cov=inv(m) / BY_ROW)),
        (precision, lambda m: normal(tau=m * BY_ROW)),
        (precision, lambda m: normal(LOST_ROW, tau=m, mu=pm.MvNormal("z", tau=m))),
        (covariance, lambda m: normal(cov=scaled(m, lambda c, s: s[:, None] * c * s))),
        (covariance, lambda m: normal(cov=scaled(m, lambda c, s: pt.diag(s) @ c @ pt.diag(s)))),
        (covariance, lambda m: normal(chol=scaled(m, lambda c, s: 2 * s[:, None] * cholesky(c)))),
        (covariance, lambda m: normal(cov=m * FEW[:, :, None] * FEW[:, None, :])),
        (precision, lambda m: normal(tau=scaled(m, lambda k, s: k / pt.outer(s, s)))),
        (precision, lambda m: normal(GAPS, cov=inv(m) * np.outer(SD, SD))),
        (precision, lambda m: normal(tau=pt.stack([OTHER, m])[GROUP])),
        (precision, lambda m: normal(tau=pt.stack([m, OTHER])[0])),
        (precision, lambda m: normal(cov=inv(pt.stack([OTHER, 2 * m]))[GROUP, :, :] * BY_ROW)),
        (covariance, lambda m: normal(cov=pt.stack([m, OTHER])[pm.Bernoulli("i", 0.5, size=6)])),
        (covariance, lambda m: normal(cov=(pt.stack([OTHER, m]) * BY_ROW[:2])[GROUP])),
        (covariance, lambda m: normal(FEW.reshape(3, 2, 3), cov=pt.stack([m, OTHER]))),
        (
            covariance,
            lambda m: normal(chol=pt.stack([np.eye(3), SD[:, None] ** 2 * cholesky(m)])[GROUP]),
        ),
        (precision, lambda m: normal(FEW.reshape(2, 3, 3), tau=pt.stack([OTHER, m])[:, None])),
        (precision, with_named_dims),
    ],
)
def test_the_scatter_holds_all_that_the_tables_say(matrix, use):
    model, block = model_of(matrix, use)
    assert not block.obstacles()
    rng, point = np.random.default_rng(1), {}
    for value in model.value_vars:
        shape = tuple(length.eval(**UNCOMPILED) for length in model.values_to_rvs[value].shape)
        point[value.name] = rng.standard_normal(shape) if "float" in value.dtype else GROUP
    [(variable, tables)] = block.uses().tables.items()
    scatter, n = PointFunction(model, scatter_of(tables, variable, 3), UNCOMPILED)(point)
    logp = model.logp([each for each in model.basic_RVs if each.name[0] in "yz"])
    inputs = [value for value in model.value_vars if value.name != "graph"]
    logp = model.compile_fn(logp, inputs=inputs, on_unused_input="ignore", **UNCOMPILED)
    point.pop("graph", None)
    gaps = []
    for each in stats.wishart(5, np.eye(3)).rvs(3, rng):
        given = each if matrix is precision else np.linalg.inv(each)
        claimed = (n * np.linalg.slogdet(each)[1] - (each * scatter).sum()) / 2
        gaps.append(logp(point | {"matrix": given}) - claimed)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize(
    ("matrix", "use"),
    [
        (covariance, lambda m: pm.Potential("y", m[0, 1])),
        (covariance, lambda m: normal(tau=m)),
        (covariance, lambda m: normal(mu=m[0], cov=m)),
        (covariance, lambda m: normal(mu=parameters_of(m).graph[0], cov=m)),
        (covariance, lambda m: normal(FEW[:, :2], cov=m[:2, :2])),
        (covariance, lambda m: normal(cov=m[::-1, ::-1])),
        (covariance, lambda m: normal(cov=m * m)),
        (covariance, lambda m: normal(cov=m * m[0, 0])),
        (covariance, lambda m: normal(cov=m @ m.T)),
        (covariance, lambda m: normal(cov=m * SD[:, None] ** 2)),
        (covariance, lambda m: normal(cov=m * SD[:, None] * SD[::-1])),
        (covariance, lambda m: normal(cov=m * pt.outer(m[0], m[0]))),
        (covariance, lambda m: normal(chol=cholesky(m) * SD)),
        (covariance, lambda m: normal(chol=cholesky(m).T)),
        (covariance, lambda m: normal(cov=pt.stack([m, 2 * m])[GROUP])),
        (covariance, lambda m: normal(cov=correlation(m))),
        (
            covariance,
            lambda m: normal(cov=pt.stack([m, OTHER + parameters_of(m).graph / 9])[GROUP]),
        ),
        (covariance, lambda m: pm.Mixture("y", m[0] / m[0].sum(), [pm.MvNormal.dist(0, m)] * 3)),
        (precision, lambda m: normal(cov=m)),
        (precision, lambda m: normal(tau=m + np.eye(3))),
        (precision, lambda m: normal(tau=m * OTHER)),
        (precision, lambda m: normal(chol=inv(cholesky(m)))),
        (precision, lambda m: normal(cov=inv(correlation(m)))),
        (precision, lambda m: pm.Normal("y", parameters_of(m).scales)),
    ],
)
def test_any_other_use_is_left_to_the_log_density(matrix, use):
    model, block = model_of(matrix, use)
    assert block.obstacles() == ["y"]
    assert block.uses()[:2] == ({model["matrix"]: []}, [model["y"]])


@pytest.mark.parametrize("graphs", ["all", "decomposable"])
@pytest.mark.parametrize(
    ("use", "is_whole"),
    [
        (lambda chol, corr, stds: normal(cov=corr), False),
        (lambda chol, corr, stds: normal(cov=scaled(corr, lambda c, s: s[:, None] * c * s)), False),
        (lambda chol, corr, stds: normal(cov=corr / pt.outer(stds, stds)), False),
        (lambda chol, corr, stds: normal(cov=corr * pt.outer(stds, stds)), True),
        (lambda chol, corr, stds: normal(chol=2 * chol), True),
    ],
)
def test_rows_on_the_correlations_keep_their_scatter(graphs, use, is_whole):
    with pm.Model() as model:
        use(*ggm.SparseCholeskyCov("cov", 1, 3, pm.Exponential.dist(1.0), graphs=graphs))
    tables, others, _ = Block(
        model, model["cov_precision" if graphs == "all" else "cov_graph"]
    ).uses()
    [[table]] = tables.values()
    assert table.form.is_correlation and table.form.is_whole == is_whole and not others


def test_scaled_groups_on_one_graph_take_the_fast_path_to_the_exact_law():
    rows, group = correlated_rows(14, 4, seed=1), np.arange(14) % 2
    sd = np.array([1.0, 2.0, 0.5, 3.0])
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 4, 0.4)
        stack = pt.stack([ggm.HyperInverseWishart(name, graph, tau=0.8) for name in "ab"])
        pm.MvNormal("y", 0, stack[group] * np.outer(sd, sd), observed=rows * sd)
    result = sample(model, 1500, tune=20, compile_kwargs=UNCOMPILED)
    assert not result.sample_stats["general_step"].any()
    weights = log_likelihoods(rows[::2], 0.8) + log_likelihoods(rows[1::2], 0.8)
    assert_edges(result.posterior["graph"], log_prior(4, 0.4) + weights)
