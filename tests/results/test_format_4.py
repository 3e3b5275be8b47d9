"""Files that were saved in format 4 must open, whole, in every later release.

Run as a script, this saves such files in the present format. Those that are kept stand for users'
old files, so never replace them: a new format gets new files, and a test of its own.
"""

from pathlib import Path

import numpy as np
import pytest
from saved_sums import sums

import pymc_ggm as ggm
from pymc_ggm.results.container import FORMAT_KEY, FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc_ggm.DataWarning", "ignore::pymc_ggm.ConvergenceWarning"
)
# The sums of each file's edge probabilities and of its mean precision, when it was saved.
SAVED = {
    "diary": (2.1137958, 9.2521114),
    "no_rows": (2.1137958, 9.2521114),
    "counts": (5.3664746, 245.38771),
    "groups": (5.71117, 0.010199936),
    "model": (5.9, 0.0097022154),
}


def opened(name):
    return ggm.load(Path(__file__).with_name(f"format_4_{name}.nc"))


@pytest.mark.quick
@pytest.mark.parametrize("name", SAVED)
def test_a_file_gives_the_summaries_that_it_gave(name):
    result = opened(name)
    assert result["posterior"].attrs[FORMAT_KEY] == 4
    assert sums(result, name) == pytest.approx(SAVED[name], rel=1e-5)


@pytest.mark.parametrize("name", SAVED)
def test_a_file_is_summarised_and_a_whole_fit_is_resumed(name):
    result = opened(name)
    assert "pymc-ggm" in ggm.summary(result).methods
    if name not in ("model", "no_rows"):
        assert ggm.resume(result, draws=10, progressbar=False)["posterior"].sizes["draw"] == 30


def fresh_results():
    import pymc as pm

    marks, rows = ggm.datasets.marks(), np.arange(88)
    small = {"draws": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    diary = marks.iloc[:, :3].assign(id=rows // 22, day=rows % 22 // 11, beep=rows % 11)
    series = {"subject": "id", "time": ["day", "beep"], "family": "copula", "varying": True}
    yield "diary", (result := ggm.fit(diary, moves=10, **series, **small))
    yield "no_rows", result
    yield "counts", ggm.fit(marks.iloc[:, :4], family="poisson", relative=True, moves=10, **small)
    pairs = {"group": np.where(rows % 2, "odd", "even"), "subject": rows // 2}
    yield "groups", ggm.fit(marks.iloc[:, :3], family="gaussian", moves=10, **pairs, **small)
    with pm.Model():
        chol, _, _ = ggm.SparseCholeskyCov("cov", n=3, eta=2, sd_dist=pm.Exponential.dist(0.1))
        pm.MvNormal("y", pm.Normal("mu", 50, 20, shape=3), chol=chol, observed=marks.iloc[:, :3])
        yield "model", pm.sample(tune=50, compute_convergence_checks=False, **small)


if __name__ == "__main__":
    for name, result in fresh_results():
        path = Path(__file__).with_name(f"format_{FORMAT_VERSION}_{name}.nc")
        found = sums(ggm.load(ggm.save(result, path, rows=name != "no_rows")), name)
        print(f'    "{name}": ({found[0]:.8g}, {found[1]:.8g}),')
