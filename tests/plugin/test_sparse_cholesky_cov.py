"""SparseCholeskyCov: its likeness to LKJCholeskyCov, and its posterior however it is written."""

import logging

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from enumerated import correlated_rows, grid_mean, sample
from pymc.initial_point import make_initial_point_fn
from scipy import stats
from weighted import UPPER, assert_weighted, prior_precisions

import pymc_ggm as ggm
from pymc_ggm.plugin.model_reader import cholesky_of
from pymc_ggm.plugin.steps.precision_gibbs import PrecisionGibbs

FEW, NOISE = correlated_rows(8, 3, seed=4), 0.5
KINDS = ["decomposable", "all"]
UNCOMPILED = {"mode": "FAST_COMPILE"}


def exact_correlations(kind):
    """Draw from the default prior at r = 0.4."""
    covariances = np.linalg.inv(prior_precisions(kind, tau=4 / 3, delta=2.0))
    roots = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    return covariances / roots[:, None] / roots[..., None]


def described(corr, stds=None):
    is_edge = np.abs(np.linalg.inv(corr)[..., *UPPER]) > 1e-9
    return np.concatenate([is_edge, corr[..., *UPPER], *([] if stds is None else [stds])], axis=-1)


def log_likelihoods(covariances, rows):
    squares = np.einsum("dij,ij->d", np.linalg.inv(covariances), rows.T @ rows)
    return -(len(rows) * np.linalg.slogdet(covariances)[1] + squares) / 2


@pytest.mark.parametrize("options", [{}, {"store_in_trace": False}, {"compute_corr": False}])
def test_it_gives_and_stores_what_lkj_does(options):
    found = []
    for law in (lambda name, **x: pm.LKJCholeskyCov(name, eta=2, **x), ggm.SparseCholeskyCov):
        with pm.Model() as model:
            given = law("cov", n=3, sd_dist=pm.Exponential.dist(1.0, size=3), **options)
        tensors = given if isinstance(given, tuple) else [given]
        shapes = [each.shape for each in pm.draw(list(tensors), **UNCOMPILED)]
        found.append((shapes, {"cov", "cov_corr", "cov_stds"}.intersection(model.named_vars)))
    assert found[0] == found[1]
    assert cholesky_of(model, model["cov_precision"]) == "cov"


@pytest.mark.parametrize("kind", KINDS)
def test_the_parts_agree_and_have_the_graphs_zeros(kind):
    with pm.Model(coords=dict.fromkeys("ij", tuple("abcd"))) as model:
        edges = {"required": [("a", "b")], "forbidden": [("a", "d"), ("b", "c")]}
        spread = pm.LogNormal.dist(np.log([1, 10, 100, 1000]), 0.01)
        parts = ggm.SparseCholeskyCov("cov", sd_dist=spread, graphs=kind, dims=("i", "j"), **edges)
    chol, corr, stds, packed = pm.draw([*parts, model["cov"]], random_seed=1, **UNCOMPILED)
    np.testing.assert_allclose(chol @ chol.T, corr * np.outer(stds, stds), atol=1e-9)
    np.testing.assert_allclose(corr.diagonal(), 1)
    np.testing.assert_allclose(stds, [1, 10, 100, 1000], rtol=0.05)
    np.testing.assert_array_equal(packed, chol[np.tril_indices(4)])
    assert (np.abs(np.linalg.inv(corr)[[0, 0, 1], [1, 3, 2]]) > 1e-9).tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": None}, "n is missing"),
        ({"n": 1}, "n must be"),
        ({"graphs": "trees"}, "graphs"),
        ({"r": 2}, "r must lie"),
        ({"max_clique": 2}, "max_clique has no meaning"),
        ({"graphs": "decomposable", "tau": 1.0}, "tau has no meaning"),
        ({"graphs": "decomposable", "delta": -1}, "delta must be positive"),
        ({"sd_dist": 1.0}, "sd_dist must be"),
        ({"sd_dist": pm.Exponential.dist(1.0, size=2)}, r"shape \(2,\), but n is 3"),
        ({"eta": 0.1}, "eta must lie"),
        ({"eta": pt.scalar()}, "eta must be a fixed number"),
        ({"eta": 2, "delta": 4, "graphs": "decomposable"}, "only one"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_alone(arguments, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        ggm.SparseCholeskyCov("cov", **{"n": 3} | arguments)
    assert not model.named_vars


@pytest.mark.parametrize("kind", KINDS)
def test_a_bare_correlation_matches_importance_sampling(kind):
    with pm.Model() as model:
        _, corr, _ = ggm.SparseCholeskyCov("cov", n=3, r=0.4, graphs=kind)
        pm.MvNormal("y", 0, corr, observed=FEW)
    result, exact = (
        sample(model, 1500, tune=50, compile_kwargs=UNCOMPILED),
        exact_correlations(kind),
    )
    found = described(result.posterior["cov_corr"].values)
    assert_weighted(found, described(exact), log_likelihoods(exact, FEW))
    edges = ggm.edge_probabilities(result).to_numpy()[UPPER]
    np.testing.assert_allclose(edges, found[..., :3].mean(axis=(0, 1)))


@pytest.mark.parametrize("spread", [0.5, 0.05])
def test_whole_columns_with_their_sds_match_importance_sampling(spread):
    """The tight prior refuses most columns, so there the single moves take part too."""
    with pm.Model() as model:
        sd_dist = pm.LogNormal.dist(np.log([1, 2, 0.5]), spread)
        chol, _, _ = ggm.SparseCholeskyCov("cov", 1, 3, sd_dist, r=0.4)
        pm.MvNormal("y", 0, chol=chol, observed=FEW)
        step, point, seen = PrecisionGibbs(moves=9), model.initial_point(), []
    step.set_rng(rng := np.random.default_rng(1))
    for draw in range(-100, 6000):
        step.tune = draw < 0
        point = step.step(point)[0]
        cov = np.linalg.inv(point["cov_precision"])
        corr = cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
        seen.append(described(corr, np.exp(point["cov_sd_log__"])))
    assert (step._acceptance > 0.5) == (spread == 0.5)
    corr = exact_correlations("all")
    stds = rng.lognormal(np.log([1, 2, 0.5]), spread, (len(corr), 3))
    weights = log_likelihoods(corr * stds[:, None] * stds[..., None], FEW)
    assert_weighted(np.array([seen[100:]]), described(corr, stds), weights)


@pytest.mark.parametrize(("n_rows", "eta"), [(15, None), (15, 2), (50, None)])
def test_a_strong_correlation_is_shrunk_no_more_than_by_lkj(n_rows, eta, caplog):
    rows = np.random.default_rng(1).multivariate_normal([0, 0], [[1, -0.95], [-0.95, 1]], n_rows)
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc"):
        chol, _, _ = ggm.SparseCholeskyCov("cov", eta, 2, pm.LogNormal.dist(0, 1))
        pm.MvNormal("y", 0, chol=chol, observed=rows)
        step, point, seen = PrecisionGibbs(moves=20, rng=1), model.initial_point(), []
    step.stop_tuning()
    for _ in range(500):
        point, [report] = step.step(point)
        seen.append(-point["cov_precision"][0, 1] / point["cov_precision"].diagonal().prod() ** 0.5)
    assert not report["general_step"] and "general step" not in caplog.text
    # LKJ's posterior, by quadrature over the correlation and the log sds.
    rho, a, b = np.ix_(np.linspace(-0.998, 0, 300), *[np.linspace(-1.5, 1.5, 61)] * 2)
    (xx, xy), (_, yy) = rows.T @ rows
    squares = xx * np.exp(-2 * a) - 2 * rho * xy * np.exp(-a - b) + yy * np.exp(-2 * b)
    logs = ((eta or 1) - 1 - n_rows / 2) * np.log1p(-(rho**2)) - squares / (1 - rho**2) / 2
    expected = grid_mean(rho, logs - n_rows * (a + b) - (a**2 + b**2) / 2)
    assert np.mean(seen[20:]) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "use",
    [
        lambda chol, stds: pm.MvNormal("y", stds, chol=chol, observed=FEW),
        lambda chol, stds: pm.MvNormal("y", 0, chol=stds[:, None] * chol, observed=FEW),
        lambda chol, stds: pm.MvNormal("y", 0, chol=stds[0] * chol, observed=FEW),
        lambda chol, stds: pm.Normal("y", stds, observed=FEW),
    ],
)
def test_sds_that_have_another_use_are_left_to_nuts(use):
    with pm.Model():
        chol, _, stds = ggm.SparseCholeskyCov("cov", 1, 3, pm.Exponential.dist(1.0))
        use(chol, stds)
        pm.MvNormal("plain", 0, chol=chol, observed=FEW)
        assert PrecisionGibbs(compile_kwargs=UNCOMPILED)._sides[0].sds is None


LOWER = np.array([[2.0, 0, 0], [-1, 3, 0], [0, 0, 5]])
PACKED, SQUARE = LOWER[np.tril_indices(3)], LOWER @ LOWER.T
SDS = np.sqrt(SQUARE.diagonal())


@pytest.mark.every_version
def test_all_follows_a_packed_factor_that_is_fixed():
    with pm.Model() as model:
        chol, _, _ = ggm.SparseCholeskyCov("cov", 2, 3, pm.Exponential.dist(1.0))
        pm.Deterministic("chol", chol)
    fixed = pm.do(model, {"cov": PACKED})
    chol, corr, stds = pm.draw([fixed[x] for x in ("chol", "cov_corr", "cov_stds")], **UNCOMPILED)
    np.testing.assert_allclose([chol, corr * np.outer(stds, stds)], [LOWER, SQUARE])
    assert (corr.diagonal() == 1).all()


@pytest.mark.every_version
@pytest.mark.parametrize("kind", KINDS)
def test_an_initial_value_is_used(kind):
    with pm.Model() as model:
        ggm.SparseCholeskyCov("one", 2, 3, pm.Exponential.dist(1.0), graphs=kind, initval=PACKED)
        ggm.SparseCholeskyCov("two", 2, 3, pm.Cauchy.dist(0, 1), graphs=kind)
    assert all(np.isfinite(each).all() for each in model.initial_point().values())
    point = make_initial_point_fn(model=model, overrides={"two": PACKED})(1)
    for name in ("one", "two"):
        np.testing.assert_allclose(np.exp(point[f"{name}_sd_log__"]), SDS)
        corr = point.get(f"{name}_covariance")
        corr = np.linalg.inv(point[f"{name}_precision"]) if corr is None else corr
        np.testing.assert_allclose(corr * np.outer(SDS, SDS), SQUARE, atol=1e-12)


@pytest.mark.every_version
def test_batches_and_forward_draws_have_the_shapes_of_lkj():
    sd_dist, coords = (
        pm.Exponential.dist(1.0),
        {"site": "ab", "i": "xyz", "j": "xyz", "k": "abcdef"},
    )
    for options in (
        {"size": 2},
        {"shape": (2, 6)},
        {"dims": ("site", "k")},
        {"dims": ("site", "i", "j")},
    ):
        with pm.Model(coords={key: list(each) for key, each in coords.items()}) as model:
            parts = ggm.SparseCholeskyCov("cov", 2, 3, sd_dist, **options)
        shapes = [each.type.shape for each in (*parts, model["cov"])]
        assert shapes == [(2, 3, 3), (2, 3, 3), (2, 3), (2, 6)]
    chol, corr, stds = pm.draw(ggm.SparseCholeskyCov.dist(2, 3, sd_dist), **UNCOMPILED)
    np.testing.assert_allclose(chol @ chol.T, corr * np.outer(stds, stds), atol=1e-12)


WRITINGS = {
    "rows": lambda chol: pm.Normal("z", shape=(8, 3)) @ chol.T,
    "columns": lambda chol: pt.dot(chol, pm.Normal("z", shape=(3, 8))).T,
    "indexed": lambda chol: pm.Normal("z", shape=(8, 3))[np.arange(8)[::-1]] @ chol.T,
    "named": lambda chol: (
        pmd.math.dot(
            pmd.Normal("z", dims=("row", "b")), pmd.as_xtensor(chol, dims=("a", "b")), dim="b"
        ).values
    ),
    "centred": lambda chol: pm.MvNormal("z", 0, chol=chol, shape=(8, 3)),
}


@pytest.mark.parametrize("writing", WRITINGS)
def test_each_usual_writing_is_interwoven_and_needs_the_density_on_one_side_only(writing):
    with pm.Model(coords={"row": range(8), "b": range(3)}) as model:
        chol, _, _ = ggm.SparseCholeskyCov("cov", 1, 3, pm.Exponential.dist(1.0))
        pm.Normal("y", pm.Deterministic("effects", WRITINGS[writing](chol)), NOISE, observed=FEW)
        step = PrecisionGibbs(initial_point=model.initial_point(), compile_kwargs=UNCOMPILED)
    is_centred = writing == "centred"
    assert [not side.has_terms for side in step._sides] == [is_centred, not is_centred]
    assert step._sides[not is_centred].sds is not None


@pytest.mark.slow
def test_centred_and_non_centred_effects_together_match_importance_sampling():
    kind = "decomposable"
    with pm.Model() as model:
        spread = pm.LogNormal.dist(0, 0.3)
        chol, _, _ = ggm.SparseCholeskyCov("cov", 1, 3, spread, r=0.4, graphs=kind)
        pm.Normal("y", pt.dot(chol, pm.Normal("z", shape=(3, 5))).T, NOISE, observed=FEW[:5])
        centred = pm.MvNormal("effects", 1.0, chol=chol, shape=(3, 3))
        pm.Normal("w", centred - 1, NOISE, observed=FEW[5:])
    posterior, corr = sample(model, 1000, tune=150).posterior, exact_correlations(kind)
    stds = np.random.default_rng(1).lognormal(0, 0.3, (len(corr), 3))
    weights = log_likelihoods(corr * stds[:, None] * stds[..., None] + NOISE**2 * np.eye(3), FEW)
    found = described(posterior["cov_corr"].values, posterior["cov_stds"].values)
    assert_weighted(found, described(corr, stds), weights)


@pytest.mark.slow
def test_the_non_centred_model_is_calibrated():
    """Over truths from the prior, their ranks among the draws are uniform (Talts et al. 2018)."""
    n_fits, n_kept, thinning, rng = 150, 9, 4, np.random.default_rng(1)
    with pm.Model() as model:
        chol, _, _ = ggm.SparseCholeskyCov("cov", 1, 3, pm.LogNormal.dist(0, 0.3), r=0.4)
        pm.Normal("y", WRITINGS["rows"](chol), NOISE, observed=pm.Data("rows", FEW))
        ours, nuts = PrecisionGibbs(moves=3), pm.NUTS([model["z"], model["cov_sd"]], rng=1)
    ours.set_rng(rng)
    point, ranks = model.initial_point(), []

    def quantities(corr, stds, z, rows):
        effects = z @ (stds[:, None] * np.linalg.cholesky(corr)).T
        fits = [((rows - effects) ** 2).sum(), (z**2).sum(), *log_likelihoods(corr[None], rows)]
        return np.array([*described(corr, stds).round(9), *fits, effects[0, 2]])

    # The first fits only tune the steps. Each chain starts at the last one's end, not at its truth.
    for fit, corr in enumerate(rng.choice(exact_correlations("all"), n_fits + 10)):
        stds, z = rng.lognormal(0, 0.3, 3), rng.standard_normal((8, 3))
        rows = rng.normal(z @ (stds[:, None] * np.linalg.cholesky(corr)).T, NOISE)
        model["rows"].set_value(rows)
        ours.tune = nuts.tune = fit < 10
        draws = []
        for turn in range(-3 * thinning, n_kept * thinning):
            point = ours.step(nuts.step(point)[0])[0]
            if turn >= 0 and turn % thinning == 0:
                cov = np.linalg.inv(point["cov_precision"])
                drawn = cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
                draws.append(quantities(drawn, np.exp(point["cov_sd_log__"]), point["z"], rows))
        truth = quantities(corr, stds, z, rows)
        below, ties = (np.array(draws) < truth).sum(axis=0), (np.array(draws) == truth).sum(axis=0)
        ranks.append(below + rng.integers(ties + 1))
    for own in np.transpose(ranks[10:]):
        assert stats.chisquare(np.bincount(own // 2, minlength=5)).pvalue > 0.001


def test_noise_that_is_still_zero_does_not_collapse_the_matrix():
    with pm.Model() as model:
        chol, _, _ = ggm.SparseCholeskyCov("cov", n=3)
        pm.Normal("y", pm.Normal("z", shape=(200, 3)) @ chol.T, observed=np.zeros((200, 3)))
        point = model.initial_point()
        step = PrecisionGibbs(moves=60, initial_point=point, compile_kwargs=UNCOMPILED, rng=1)
    step.stop_tuning()
    assert np.linalg.cond(step.step(point)[0]["cov_precision"]) < 1e4
