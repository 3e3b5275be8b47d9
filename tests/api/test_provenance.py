"""A result says what `fit` chose, what it warned of, and how to repeat it."""

import logging

import numpy as np
import pytest

import pymc_ggm as ggm
from pymc_ggm.results.layout import read_settings

MARKS = ggm.datasets.marks()
RUN = {"draws": 30, "chains": 2, "moves": 10, "cores": 1}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.quick
def test_the_choice_is_one_line_of_the_log_and_a_stated_model_has_none(caplog):
    result = ggm.fit(MARKS, **RUN)
    (record,) = caplog.records
    assert (record.name, record.levelno) == ("pymc_ggm", logging.INFO)
    assert "graphs='all' (" in record.message and "\n" not in record.message
    assert set(read_settings(result)["choices"]) == {"graphs", "family"}
    caplog.clear()
    ggm.fit(MARKS, graphs="all", family="gaussian", **RUN)
    assert not caplog.records


@pytest.mark.parametrize("stated", [{"delta": 1}, {"prior": "empirical_bayes"}, {"tau": 1}])
def test_an_argument_of_the_paper_selects_its_model_at_any_value(stated):
    assert ggm.fit(MARKS, **stated, **RUN).constant_data.attrs["graphs"] == "decomposable"


@pytest.mark.parametrize("seed", [None, 3, np.random.default_rng(1)])
def test_the_call_repeats_the_fit_and_holds_no_row(seed):
    data, subject = MARKS.assign(age=np.arange(88) % 7), [f"Ann{k // 4}" for k in range(88)]
    roles = {"subject": subject, "covariates": ["age"], "required": [("algebra", "vectors")]}
    result = ggm.resume(ggm.fit(data, r=np.float64(0.4), random_seed=seed, **roles, **RUN), draws=5)
    call = result.posterior.attrs["call"]
    assert "Ann" not in call and "covariates=['age']" in call and "family='gaussian'" in call
    again = eval(call, {"ggm": ggm, "data": data, "subject": subject})
    assert again.posterior.equals(result.posterior) and not read_settings(again)["choices"]


def test_warnings_outlast_a_file_and_those_of_the_draws_are_renewed(tmp_path):
    with pytest.warns(UserWarning) as given:
        result = ggm.fit(MARKS.mask(np.eye(88, 5, dtype=bool)), **RUN | {"draws": 8})
    kept = read_settings(result)["warnings"]
    assert kept == [str(each.message) for each in given]
    assert "missing cells" in kept[0] and "20 draws" in kept[-1]
    loaded = ggm.load(ggm.save(result, tmp_path / "result.nc"))
    assert loaded.posterior.attrs["warnings"] == kept
    longer = read_settings(ggm.resume(loaded, draws=40))
    assert longer["warnings"][0] == kept[0] and kept[-1] not in longer["warnings"]
    assert longer["choices"] == read_settings(result)["choices"]
