"""How long a run goes on when the user sets no cap."""

import math

import numpy as np
import pytest

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare
from pymc_ggm.inference import run
from pymc_ggm.inference.chain import Chain
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.samplers.kinds import choose_prior
from pymc_ggm.samplers.protocol import PriorOptions

pytestmark = pytest.mark.quick
USUAL, LONGEST = 0.2, 1.0


@pytest.mark.parametrize(
    ("tolerable_at", "least", "most"), [(0.1, 0.18, 0.22), (0.42, 0.42, 0.62), (2.0, 0.9, 1.1)]
)
def test_past_the_usual_effort_a_run_aims_only_for_a_tolerable_error(
    monkeypatch, tolerable_at, least, most
):
    def known_progress(self, traces, effort):
        error = 0.025 * math.sqrt(tolerable_at / effort)
        return run.Progress(effort, np.zeros(10), error, effort * (error / self.goal.error) ** 2)

    monkeypatch.setattr(run, "USUAL_EFFORT", USUAL)
    monkeypatch.setattr(run, "LONGEST_EFFORT", LONGEST)
    monkeypatch.setattr(run.Run, "progress", known_progress)
    table = prepare(ggm.datasets.marks())
    prior = choose_prior(table, PriorOptions(graphs="all", tau=0.3, r=0.5))
    chains = [Chain.start([table], [prior], np.random.default_rng(k), k) for k in range(2)]
    with open_workers(1, None, progressbar=False) as workers:
        sampling = run.Run(chains, run.Goal(200, 2, target_error=0.005), workers)
        sampling.effort_per_draw = 0.05 / 400
        sampling.resume(0, 200, runs_on=True)
    assert least < sampling.spent < most
