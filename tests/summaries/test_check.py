import numpy as np
import pandas as pd
import pytest
import stated

import pymc_ggm as ggm
from benchmarks.checks import faulty_rows

QUICK = {"tau": 1.0, "r": 0.3, "draws": 50, "chains": 2, "cores": 1, "random_seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")


def fit(data, **options):
    return stated.fit(data, progressbar=False, **QUICK | options)


def test_several_findings_make_one_warning_and_a_row_each(tmp_path):
    frame = faulty_rows("AR(1) at 0.9", 0, p=5)
    frame.iloc[::50, 0], frame["x4"] = -99, frame.x4 > 0
    with pytest.warns(ggm.DataWarning) as caught:
        result = ggm.fit(frame, progressbar=False, **stated.PAPER | QUICK)
    (warning,) = [each for each in caught if each.category is ggm.DataWarning]
    message = str(warning.message)
    assert all(cure in message for cure in ["na_values=-99", "lags=1", "family='copula'"])
    findings, call = message.split("In one call")
    assert len(findings) < 650 and "ggm.fit(data" in call and warning.filename == __file__

    table = ggm.check(result)
    violated = table[table.verdict == "violated"]
    assert list(violated.index) == ["missing_codes", "serial_dependence", "distinct_values"]
    assert all(cure in message for cure in violated.cure)
    assert table.loc["missing_codes", "statistic"] == 20
    ggm.save(result, tmp_path / "result.nc")
    pd.testing.assert_frame_equal(ggm.check(ggm.load(tmp_path / "result.nc")), table)


def test_cure_silences_the_warning_and_removes_the_false_edges():
    def n_edges(result):
        return (ggm.edge_probabilities(result).to_numpy() > 0.5).sum() // 2

    frame = faulty_rows("a shared trend", 0, p=6)
    with pytest.warns(ggm.DataWarning, match="trend.*covariates="):
        assert n_edges(fit(frame)) > 8
    cured = fit(frame, covariates=np.arange(1000))
    assert n_edges(cured) == 5 and set(ggm.check(cured).verdict) == {"ok"}


def test_filled_cycle_is_named_and_all_graphs_cure_it():
    precision = np.eye(8) + 0.4 * (np.roll(np.eye(8), 1, 0) + np.roll(np.eye(8), -1, 0))
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(8), np.linalg.inv(precision), 3000)
    with pytest.warns(ggm.DataWarning, match=r"fill cycles.*graphs='all'"):
        table = ggm.check(fit(rows, draws=200))
    # A ring of eight takes five chords.
    assert table.loc["filled_cycles", "statistic"] == pytest.approx(5, abs=1.5)
    cured = ggm.check(fit(rows, graphs="all", tau=None))
    assert cured.loc["filled_cycles", "verdict"] == "not assumed"


def test_each_group_is_checked():
    heavy, clean = faulty_rows("Student-t, 3 degrees", 0, p=4), faulty_rows("log-normal", 0, p=4)
    frame = pd.concat([heavy.assign(site="a"), np.log(clean).assign(site="b")], ignore_index=True)
    with pytest.warns(ggm.DataWarning, match=r"'a'.*Heavy tails"):
        table = ggm.check(fit(frame, group="site"))
    assert list(table.index[table.verdict == "violated"]) == [("a", "tails")]


def test_matrix_has_no_rows_to_test():
    assert ggm.check(fit(ggm.datasets.fowl_bones())).loc["tails", "verdict"] == "not tested"


def test_saem_and_the_exact_posterior_warn_too():
    frame = faulty_rows("cut into 0 and 1", 0, p=3)
    with pytest.warns(ggm.DataWarning, match="family='copula'"):
        ggm.saem(frame, r=0.5, random_seed=1, cores=1, progressbar=False)
    with pytest.warns(ggm.DataWarning, match="family='copula'.*ggm.fit takes"):
        ggm.exact_posterior(frame, tau=1.0, r=0.5)
