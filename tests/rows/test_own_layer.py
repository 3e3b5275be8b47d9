"""A layer that the package does not know works everywhere, once it is in the list of layers."""

import numpy as np
import pandas as pd
import pytest
import stated
from every_summary import assert_agrees_with_simulated_rows, run_every_summary
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows import kinds
from pymc_ggm.rows.distribution import FittedRows
from pymc_ggm.rows.layer import ScatterLayer, Variable

# So firm a prior that the layer's effect on predictions is known.
SHAPE, USUAL = 1e4, 4.0
MARKS = ggm.datasets.marks()
QUICK = {"draws": 200, "chains": 2, "cores": 1, "random_seed": 1, "tau": 0.5, "r": 0.3}


class GainedRows(FittedRows):
    def innovation(self, gaussian, draw):
        return super().innovation(gaussian, draw).widened(1 / self.draws.at("gain", draw))

    def describe(self):
        return ["The rows had an unknown gain.", *super().describe()]


class Gain(ScatterLayer):
    """All rows have the graph's precision times one unknown gain."""

    effort, distribution = 1e-5, GainedRows

    @staticmethod
    def applies(table):
        return True

    @staticmethod
    def variables(table):
        return {"gain": Variable(()), "gain_twice": Variable(("copy",), "latent", is_needed=False)}

    @staticmethod
    def labels(table):
        return {"copy": np.array(["first", "second"])}

    def __init__(self, table, scatter):
        self.gain = USUAL

    def outer_precision(self, precision):
        return self.gain * precision

    def update(self, precision, scatter, rng):
        rate = SHAPE / USUAL + np.vdot(precision, scatter.matrix) / 2
        self.gain = rng.gamma(SHAPE + scatter.n * len(precision) / 2) / rate

    def inner_scatter(self, scatter):
        return Scatter(self.gain * scatter.matrix, scatter.n)

    def parameters(self):
        return {"gain": np.array(self.gain)}

    def latent(self):
        return {"gain_twice": np.full(2, self.gain)}

    def state(self):
        return {"gain": np.array(self.gain)}

    def restore(self, state):
        self.gain = float(state["gain"])


@pytest.fixture
def with_gain(monkeypatch):
    monkeypatch.setattr(kinds, "LAYERS", [*kinds.LAYERS, Gain])


@pytest.mark.filterwarnings("ignore:data has 5 missing cells")
@pytest.mark.parametrize(
    "options", [{}, {"graphs": "all", "family": "student_t"}, {"group": np.arange(88) % 2}], ids=str
)
def test_it_is_sampled_saved_loaded_resumed_and_predicted(with_gain, options, tmp_path):
    data = MARKS.mask(np.eye(88, 5, dtype=bool)) if "family" in options else MARKS
    fitted = stated.fit(data, **options, **QUICK)
    result = ggm.resume(ggm.load(ggm.save(fitted, tmp_path / "fit.nc")), draws=50, cores=1)
    chosen, suffix = ({"group": 0}, "_0") if "group" in options else ({}, "")
    gain, twice = result[f"posterior{suffix}"]["gain"], result[f"latent{suffix}"]["gain_twice"]
    assert gain.shape == (2, 250) and float(gain.mean()) == pytest.approx(USUAL, rel=0.02)
    np.testing.assert_array_equal(gain[:, :200], fitted[f"posterior{suffix}"]["gain"])
    np.testing.assert_array_equal(twice.sel(copy="second"), gain)
    assert "gain" in ggm.diagnose(result, **chosen).index

    # The graph's own Gaussian is twice too wide, so only the layer gives the data's spread.
    graphs_own = ggm.sample_precision(result, kind="covariance", random_seed=1, **chosen)
    spread = np.sqrt(np.diag(graphs_own["covariance"].mean(["chain", "draw"])))
    np.testing.assert_allclose(spread, 2 * MARKS.std(), rtol=0.25)
    nothing = pd.DataFrame(np.nan, [0], MARKS.columns)
    np.testing.assert_allclose(ggm.predict(result, nothing, **chosen)["sd"], MARKS.std(), rtol=0.25)
    replicates = ggm.posterior_predictive(result, draws=20, random_seed=1, **chosen)
    np.testing.assert_allclose(replicates.std(["chain", "draw", "row"]), MARKS.std(), rtol=0.25)
    expected = stats.multivariate_normal(MARKS.mean(), MARKS.cov()).logpdf(MARKS).mean()
    found = ggm.log_predictive_density(result, MARKS, **chosen).mean()
    assert found == pytest.approx(expected, abs=0.4)


def test_it_gets_every_summary(with_gain):
    data = pd.DataFrame(
        np.random.default_rng(1).multivariate_normal(MARKS.mean(), MARKS.cov(), 400)
    )
    result = stated.fit(data, **QUICK)
    assert_agrees_with_simulated_rows(result, data)
    assert "The rows had an unknown gain." in run_every_summary(result).methods


def test_a_result_is_not_read_without_its_layer(with_gain, monkeypatch):
    result = stated.fit(MARKS, **QUICK)
    monkeypatch.undo()
    with pytest.raises(ValueError, match=r"'gain_twice', which no layer here declares"):
        ggm.predict(result, MARKS, columns="algebra")


def test_a_variable_that_is_not_declared_is_refused_before_sampling(with_gain, monkeypatch):
    monkeypatch.setattr(Gain, "variables", staticmethod(lambda table: {"gain": Variable(())}))
    monkeypatch.setattr(Gain, "update", None)
    with pytest.raises(TypeError, match="Gain gives 'gain_twice'"):
        stated.fit(MARKS, **QUICK)
