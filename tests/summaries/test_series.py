"""R-hat and ESS against ArviZ."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from pymc_ggm.results.container import import_arviz
from pymc_ggm.summaries.diagnostics import bulk_ess, rank_r_hat


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    shape=st.tuples(st.integers(2, 5), st.sampled_from([8, 11, 20, 101, 1000])),
    memory=st.sampled_from([-0.6, 0.0, 0.5, 0.99]),
    offset=st.sampled_from([0.0, 5.0]),
    decimals=st.sampled_from([0, 8]),
    seed=st.integers(0, 1000),
)
def test_r_hat_and_ess_equal_those_of_arviz(shape, memory, offset, decimals, seed):
    series = lfilter([3], [1, -memory], np.random.default_rng(seed).normal(size=shape))
    series[0] += offset
    series, az = series.round(decimals), import_arviz()
    assert rank_r_hat(series) == pytest.approx(float(az.rhat(series)))
    assert bulk_ess(series) == pytest.approx(float(az.ess(series)))


def test_a_fit_loads_arviz_only_where_its_container_is_needed():
    code = (
        "import sys, xarray, pymc_ggm as ggm;"
        "result = ggm.fit(ggm.datasets.marks(), tau=1, r=0.5, random_seed=1);"
        "print(('arviz' in sys.modules) != isinstance(result, xarray.DataTree))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split()[-1] == "True"
