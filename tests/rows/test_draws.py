import numpy as np
import pytest
from scipy import integrate, stats

from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.draws import Spread, powered_normal, truncated_normal
from pymc_ggm.rows.following import Deviations, follow

COVARIANCE = np.array([[1, 0.6, 0.3], [0.6, 2, -0.5], [0.3, -0.5, 1]])


@pytest.mark.parametrize(
    "bounds",
    [
        (-np.inf, np.inf),
        (-1, 1.2),
        (-0.5, np.inf),
        (0.2, 3),
        (-np.inf, -0.5),
        (1, 3),
        (-9, -8.9),
        (1000, np.inf),
    ],
)
def test_truncated_normals_hold_far_in_the_tails(bounds):
    rng = np.random.default_rng(0)
    draws = [truncated_normal(*map(float, bounds), rng) for _ in range(4000)]
    assert stats.kstest(draws, stats.truncnorm(*bounds).cdf).pvalue > 0.005


@pytest.mark.parametrize("law", [(0, 2.0, -1.0), (1, 4.0, 9.0), (3, 1.0, -2.0), (40, 5.0, 0.0)])
def test_powered_normals_follow_their_density(law):
    (power, curvature, pull), rng, grid = law, np.random.default_rng(0), np.linspace(0, 8, 4001)
    density = grid**power * np.exp(pull * grid - curvature * grid**2 / 2)
    totals = integrate.cumulative_trapezoid(density, initial=0)
    draws = [powered_normal(*law, rng) for _ in range(4000)]
    assert stats.kstest(np.interp(draws, grid, totals / totals[-1]), "uniform").pvalue > 0.005


def test_a_spread_has_a_wishart_precision():
    rng, spread = np.random.default_rng(0), Spread(COVARIANCE, 2)
    draws = np.array([spread.draw_precision(Scatter(np.eye(3), 3), rng) for _ in range(2000)])
    law = stats.wishart(9, np.linalg.inv(2 * COVARIANCE + np.eye(3)))
    assert (np.abs(draws.mean(axis=0) - law.mean()) < 4 * np.sqrt(law.var() / 2000)).all()


def followed(lower, upper, nu=np.inf, n=20_000):
    precisions = np.linalg.inv(COVARIANCE)[None]
    law = Deviations(
        precisions, np.linalg.slogdet(precisions)[1], np.zeros((1, 0, 3, 3)), float(nu)
    )
    bounds, drawn = (
        (np.tile(np.array(each, float), (n, 1)) for each in (lower, upper)),
        np.zeros((n, 3)),
    )
    rng = np.random.default_rng(0)
    return follow(
        law, *bounds, np.arange(n), np.zeros((n, 0), int), np.zeros(n, int), drawn, drawn, rng
    ), drawn


def test_a_rectangle_gets_its_probability():
    lower, upper = [-0.5, 1, -np.inf], [1, np.inf, -0.2]
    weights = np.exp(followed(lower, upper)[0].log_density)
    exact = stats.multivariate_normal(cov=COVARIANCE, seed=0).cdf(upper, lower_limit=lower)
    assert weights.mean() == pytest.approx(exact, abs=4 * stats.sem(weights))
    far = followed([50, -np.inf, -np.inf], [np.inf] * 3, n=1)[0].log_density
    assert far == pytest.approx(stats.norm.logsf(50), abs=1e-3)


def test_an_unknown_cell_of_a_student_t_row_is_student_t():
    done, drawn = followed([-np.inf, 3, -2], [np.inf, 3, -2], nu=3)
    known, block = np.array([3, -2]), COVARIANCE[1:, 1:]
    assert done.log_density[0] == pytest.approx(
        stats.multivariate_t(shape=block, df=3).logpdf(known)
    )
    slopes = np.linalg.solve(block, COVARIANCE[0, 1:])
    variance = (1 - slopes @ COVARIANCE[0, 1:]) * (3 + known @ np.linalg.solve(block, known)) / 5
    assert stats.kstest(drawn[:, 0], stats.t(5, slopes @ known, variance**0.5).cdf).pvalue > 0.005
