"""Geweke's (2004) test: the general step and fresh data, taking turns, keep the joint law."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from enumerated import monte_carlo_error
from weighted import UPPER, features, prior_precisions

import pymc_ggm as ggm
from pymc_ggm.plugin.expressions import Twin
from pymc_ggm.plugin.steps import general
from pymc_ggm.plugin.steps.precision_gibbs import PrecisionGibbs
from pymc_ggm.samplers.general import guide

TURNS, NOISE = 2000, 0.7
TABLES = ("plain", "unit", "noisy", "effects")


def build(kind):
    """Give a step on a model with each kind of term, and with latent rows that are not centred."""
    with pm.Model() as model:
        if kind == "all":
            cov = pt.linalg.inv(ggm.SparsePrecision("matrix", 3, 0.4, scale=1.0))
        else:
            graph = ggm.DecomposableGraph("graph", 3, 0.4)
            cov = ggm.HyperInverseWishart("matrix", graph, delta=3.0, tau=3.0)
        data = {name: pm.Data(f"{name}_rows", np.ones((2, 3))) for name in TABLES}
        # The mark is that by which the correlations of a SparseCholeskyCov are known.
        roots = pt.sqrt(pt.diag(cov))
        pm.MvNormal("plain", 0, cov, observed=data["plain"])
        pm.MvNormal(
            "unit", 0, Twin("unit_corr")(cov / pt.outer(roots, roots)), observed=data["unit"]
        )
        pm.MvNormal("noisy", 0, cov + NOISE**2 * np.eye(3), observed=data["noisy"])
        effects = pm.Laplace("z", 0, 1, shape=(2, 3)) @ pt.linalg.cholesky(cov).T
        pm.Normal("effects", effects, NOISE, observed=data["effects"])
        step = (PrecisionGibbs if kind == "all" else ggm.GraphMetropolis)(moves=6)
    assert [len(target.latents) for target in step._sides] == [0, 1]
    return model, step


def draw_rest(precisions, rng):
    """Draw the latent rows and the tables, given precisions along any leading axes."""
    cov = np.linalg.inv(precisions)
    root, shape = np.linalg.cholesky(cov).mT, (*cov.shape[:-2], 2, 3)
    z, roots = rng.laplace(size=shape), np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    plain, noisy = rng.standard_normal((2, *shape)) @ root
    # A row says little about a correlation, so this table has more of them.
    unit = rng.standard_normal((*shape[:-2], 12, 3)) @ root
    errors = NOISE * rng.standard_normal((2, *shape))
    return z, [plain, unit / roots[..., None, :], noisy + errors[0], z @ root + errors[1]]


def statistics(precisions, z, tables):
    """Describe the matrix, and how well it and the latent rows fit each table."""
    cov = np.linalg.inv(precisions)
    roots = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None, :]
    whitener = np.linalg.cholesky(precisions)
    residuals = [
        tables[0] @ whitener,
        tables[1] * roots @ whitener,
        tables[2] @ np.linalg.cholesky(np.linalg.inv(cov + NOISE**2 * np.eye(3))),
        tables[3] - z @ np.linalg.cholesky(cov).mT,
        z,
    ]
    fits = np.stack([np.log((each**2).sum(axis=(-2, -1))) for each in residuals], axis=-1)
    agreement = (cov / roots / roots.mT * (tables[1].mT @ tables[1]))[..., *UPPER].sum(axis=-1)
    return np.concatenate([features(precisions), fits, np.tanh(agreement)[..., None]], axis=-1)


def largest_z(kind, model, step, turns=TURNS):
    rng, point, seen = np.random.default_rng(1), model.initial_point(), []
    as_precision = np.asarray if kind == "all" else np.linalg.inv
    step.set_rng(rng)
    for turn in range(-100, turns):
        step.tune = turn < 0
        z, tables = draw_rest(as_precision(point["matrix"]), rng)
        for name, table in zip(TABLES, tables, strict=True):
            model[f"{name}_rows"].set_value(table)
        point = step.step(point | {"z": z})[0]
        seen.append([as_precision(point["matrix"]), point["z"], *tables])
    precisions, z, *tables = (np.array(each[100:]) for each in zip(*seen, strict=True))
    found, exact = statistics(precisions, z, tables), prior_precisions(kind)
    expected = statistics(exact, *draw_rest(exact, rng))
    error = np.hypot(monte_carlo_error(found[None]), expected.std(axis=0) / len(exact) ** 0.5)
    return (np.abs(found.mean(axis=0) - expected.mean(axis=0)) / error).max()


@pytest.fixture(scope="module", params=["decomposable", "all"])
def case(request):
    return request.param, *build(request.param)


def test_the_joint_law_is_kept(case, monkeypatch):
    # The guide takes part however badly it fits, which only its own correction can make up for.
    monkeypatch.setattr(guide, "_LARGEST_MISFIT", np.inf)
    kind, model, step = case
    assert largest_z(kind, model, step) < 4
    assert all(each.guide.is_useful == (kind == "decomposable") for each in step._sides)


MUTANTS = {
    "the remaining density": lambda law: {"remaining": 0},
    "the scatter": lambda law: {"rates": law.locations, "degrees": law.deltas},
    "the correlations' scatter": lambda law: {
        "unit_scatters": 0 * law.unit_scatters,
        "unit_rows": 0 * law.unit_rows,
    },
    "the odds": lambda law: {"log_odds": 0 * law.log_odds},
}


@pytest.mark.slow
@pytest.mark.parametrize("term", MUTANTS)
def test_it_is_lost_without(case, term, monkeypatch):
    whole = general.Side.at

    def at(*arguments, **options):
        state, law, r = whole(*arguments, **options)
        return state, law._replace(**MUTANTS[term](law)), r

    monkeypatch.setattr(general.Side, "at", at)
    # Odds of 1 in place of 2/3 are the smallest of these changes.
    assert largest_z(*case, turns=2 * TURNS if term == "the odds" else TURNS // 2) > 5


@pytest.mark.slow
def test_it_is_lost_without_the_jacobian_of_interweaving(monkeypatch):
    whole = general._latent_terms
    monkeypatch.setattr(general, "_latent_terms", lambda *given: whole(*given)[:1])
    assert largest_z("decomposable", *build("decomposable"), turns=TURNS // 2) > 5
