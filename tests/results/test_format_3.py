"""Files that were saved in format 3 must open, whole, in every later release."""

from pathlib import Path

import numpy as np
import pytest
from saved_sums import sums

import pymc_ggm as ggm
from pymc_ggm.results.container import FORMAT_KEY

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc_ggm.DataWarning", "ignore::pymc_ggm.ConvergenceWarning"
)
# The sums of each file's edge probabilities and of its mean precision, when it was saved.
SAVED = {
    "subjects": (0.9583436, 0.04848500),
    "factors": (5.7849822, 0.06073326),
    "groups": (5.5361974, 0.01184579),
    "model": (5.9, 1.52833126),
}
CHOSEN = {"groups": {"group": "odd"}}


def opened(name):
    return ggm.load(Path(__file__).with_name(f"format_3_{name}.nc"))


@pytest.mark.quick
@pytest.mark.parametrize("name", SAVED)
def test_a_file_gives_the_summaries_that_it_gave(name):
    result = opened(name)
    assert result["posterior"].attrs[FORMAT_KEY] == 3
    assert sums(result, name) == pytest.approx(SAVED[name], rel=1e-5)
    assert "pymc-ggm" in ggm.summary(result).methods


@pytest.mark.parametrize("name", ["subjects", "factors", "groups"])
def test_a_saved_fit_predicts_and_is_resumed(name):
    result = opened(name)
    assert np.isfinite(ggm.posterior_predictive(result, **CHOSEN.get(name, {}))).all()
    longer = ggm.resume(result, draws=10, progressbar=False)
    assert longer["posterior"].sizes["draw"] == result["posterior"].sizes["draw"] + 10


def test_subjects_and_factors_are_read_back():
    assert set(ggm.subject_summary(opened("subjects"))["subject"]) == set(range(4))
    assert (ggm.factor_summary(opened("factors"))["loading"].abs() > 0.3).sum() == 5
