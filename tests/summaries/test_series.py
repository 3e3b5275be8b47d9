"""R-hat and ESS against ArviZ."""

import subprocess
import sys

import numpy as np
import pytest
import stated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import pymc_ggm as ggm
from pymc_ggm.results.container import import_arviz
from pymc_ggm.summaries.diagnostics import _series_row, rank_r_hat


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    shape=st.tuples(st.integers(2, 5), st.sampled_from([8, 11, 20, 101, 1000])),
    memory=st.sampled_from([-0.6, 0.0, 0.5, 0.99]),
    offset=st.sampled_from([0.0, 5.0]),
    decimals=st.sampled_from([0, 8]),
    seed=st.integers(0, 1000),
)
def test_r_hat_equals_that_of_arviz(shape, memory, offset, decimals, seed):
    series = lfilter([3], [1, -memory], np.random.default_rng(seed).normal(size=shape))
    series[0] += offset
    series, az = series.round(decimals), import_arviz()
    assert rank_r_hat(series) == pytest.approx(float(az.rhat(series)))


@pytest.mark.quick
@pytest.mark.parametrize("n_chains", [1, 4])
def test_the_errors_of_a_skewed_series_are_those_of_arviz(n_chains):
    noise = np.random.default_rng(0).normal(size=(n_chains, 1000))
    series, az = np.exp(lfilter([1], [1, -0.8], noise)).round(5), import_arviz()
    _, mcse, _, r_hat, ess = _series_row(series)
    assert mcse == pytest.approx(np.asarray(az.mcse(series)).item())
    assert ess == pytest.approx(float(az.ess(series)))
    # Two copies of a chain have the halves that it has alone.
    assert r_hat == pytest.approx(float(az.rhat(np.resize(series, (max(n_chains, 2), 1000)))), 2e-3)


@pytest.mark.parametrize("draws", [8, 10, 11])
def test_a_very_short_chain_has_no_diagnostics(draws):
    run = {"chains": 1, "moves": 5, "tune": 5, "tau": 1, "r": 0.5, "random_seed": 1}
    with pytest.warns(ggm.ConvergenceWarning, match="needs 20 draws"):
        result = stated.fit(ggm.datasets.marks(), draws=draws, **run)
    assert (
        ggm.diagnose(result, warn=False).loc["log_posterior", ["mcse", "r_hat", "ess"]].isna().all()
    )


def test_a_fit_loads_arviz_only_where_its_container_is_needed():
    code = (
        "import sys, xarray, pymc_ggm as ggm;"
        "result = ggm.fit(ggm.datasets.marks(), tau=1, r=0.5, random_seed=1);"
        "print(('arviz' in sys.modules) != isinstance(result, xarray.DataTree))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split()[-1] == "True"
