import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.utils.estimator_checks import check_estimator

import pymc_ggm as ggm

MARKS = ggm.datasets.marks()
QUICK = {"tau": 0.3, "r": 0.5, "draws": 50, "chains": 2, "random_state": 1}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learn_accepts_it():
    outcomes = check_estimator(ggm.GraphicalCovariance(**QUICK), on_skip=None)
    assert sum(each["status"] == "passed" for each in outcomes) > 30


@pytest.mark.parametrize("graphs", ["all", "decomposable"])
def test_attributes_are_those_of_the_fit(graphs):
    rows = MARKS * [1e-6, 1, 1, 1, 1e6]
    model = ggm.GraphicalCovariance(graphs=graphs, **QUICK | {"draws": 400}).fit(rows)
    np.testing.assert_allclose(model.edge_probabilities_, ggm.edge_probabilities(model.result_))
    np.testing.assert_allclose(model.location_, rows.mean())
    np.testing.assert_allclose(model.covariance_.diagonal(), rows.var(), rtol=0.15)
    spread = rows.std().to_numpy()
    units = np.outer(spread, spread)
    correlation = model.covariance_ / units
    np.testing.assert_allclose(correlation @ (model.precision_ * units), np.eye(5), atol=1e-9)
    densities = multivariate_normal(cov=correlation).logpdf((rows - rows.mean()) / spread)
    assert model.score(rows) == pytest.approx(densities.mean() - np.log(spread).sum())
    assert list(ggm.edge_probabilities(model.result_)) == list(MARKS)


def test_the_covariance_is_the_posterior_mean():
    model = ggm.GraphicalCovariance(**QUICK | {"draws": 500}).fit(MARKS[:12])
    draws = ggm.sample_precision(model.result_, kind="covariance")["covariance"]
    np.testing.assert_allclose(
        model.covariance_.diagonal(), np.diag(draws.mean(["chain", "draw"])), rtol=1e-6
    )


def test_without_a_random_state_it_follows_numpys():
    found = []
    for seed in (0, 0, 1):
        np.random.seed(seed)  # noqa: NPY002
        found.append(
            ggm.GraphicalCovariance(**QUICK | {"random_state": None}).fit(MARKS).precision_
        )
    assert np.array_equal(found[0], found[1]) and not np.array_equal(found[0], found[2])


def test_a_known_mean_is_not_estimated():
    rows = np.random.default_rng(0).normal(size=(500, 3)) + np.array([2, 0, 0])
    model = ggm.GraphicalCovariance(assume_centered=True, **QUICK | {"draws": 400}).fit(rows)
    assert not model.location_.any()
    np.testing.assert_allclose(model.covariance_.diagonal(), (rows**2).mean(axis=0), rtol=0.04)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_it_serves_nilearn():
    connectome = pytest.importorskip("nilearn.connectome")
    estimator = ggm.GraphicalCovariance(**QUICK | {"draws": 400})
    measure = connectome.ConnectivityMeasure(estimator, kind="partial correlation")
    partials = measure.fit_transform([MARKS.to_numpy(float), MARKS.to_numpy(float)[:, ::-1]])
    np.testing.assert_allclose(partials[0], partials[1][::-1, ::-1], atol=0.04)
    assert partials[0, 2, 3] > 0.3 and abs(partials[0, 0, 4]) < 0.05


def test_without_scikit_learn_only_its_use_fails():
    script = (
        "import sys; sys.modules['sklearn'] = None\n"
        "from pymc_ggm import GraphicalCovariance\nprint('imported')\nGraphicalCovariance()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "imported\n"
    assert "ImportError: GraphicalCovariance needs scikit-learn" in done.stderr
