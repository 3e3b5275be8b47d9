"""Files that were saved in format 2 must open, whole, in every later release."""

from pathlib import Path

import numpy as np
import pytest

import pymc_ggm as ggm
from pymc_ggm.results.container import FORMAT_KEY

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc_ggm.DataWarning", "ignore::pymc_ggm.ConvergenceWarning"
)
# Each file's probability of the edge between mechanics and algebra, when it was saved.
SAVED = {"rows": 0.9997571, "copula": 1.0, "groups": 0.9791227}


def opened(name):
    return ggm.load(Path(__file__).with_name(f"format_2_{name}.nc"))


def chosen(name):
    return {"group": "odd"} if name == "groups" else {}


@pytest.mark.quick
@pytest.mark.parametrize("name", SAVED)
def test_a_file_gives_the_probability_that_it_gave(name):
    result = opened(name)
    assert result["posterior"].attrs[FORMAT_KEY] == 2
    found = ggm.edge_probabilities(result, **chosen(name)).loc["mechanics", "algebra"]
    assert found == pytest.approx(SAVED[name], abs=1e-6)


@pytest.mark.parametrize("name", SAVED)
def test_a_file_is_summarised_and_resumed(name):
    result = opened(name)
    table = ggm.edge_summary(result, **chosen(name)).set_index(["node", "node_bis"])
    assert table.loc[("algebra", "analysis"), "partial_correlation"] > 0.2
    assert np.isfinite(ggm.posterior_predictive(result, **chosen(name))).all()
    longer = ggm.resume(result, draws=10, progressbar=False)
    assert longer["posterior"].sizes["draw"] == result["posterior"].sizes["draw"] + 10


@pytest.mark.quick
def test_a_sample_of_a_model_is_summarised():
    """Its records lie in constant_data. It has a SparsePrecision with r = 0.3."""
    result = ggm.load(Path(__file__).with_name("format_2_model.nc"))
    strongest = ggm.edge_summary(result).iloc[0]
    assert strongest.probability == 0.8
    assert strongest.bayes_factor == pytest.approx(12.24, rel=0.05)
    assert ggm.mean_precision(result).iloc[0, 1] == pytest.approx(-0.2862811778)
    assert float(ggm.add_log_likelihood(result)["log_likelihood"]["y"].sum()) == pytest.approx(
        -4877.721095
    )
