"""Going on with the chains of a fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_ggm.api.fit import carry_out, result_of, reviewed
from pymc_ggm.api.model import stores_dense
from pymc_ggm.data.arguments import count
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.chain import Chain, Network
from pymc_ggm.inference.run import Goal, Run
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.results.container import Result
from pymc_ggm.results.groups import Networks, read_networks
from pymc_ggm.results.layout import Fit
from pymc_ggm.summaries.check import check


def resume(
    result: Result,
    *,
    draws: int | None = None,
    target_error: float | None = None,
    max_effort: float | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    executor: Any = None,
) -> Result:
    """Continue the chains of a `fit`, fresh or reloaded, and return a new result.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `fit`, `resume` or `load` returned. It is not changed.
    draws : int, optional
        The draws to add to each chain. With no arguments, as many again as it has.
    target_error, max_effort : float, optional
        Run on as `fit` does, thinning the draws so that their number stays. ``max_effort`` counts
        the new work alone. Chains that are stuck get more tempering, and then new draws replace
        the old. A run that was interrupted gets the draws that it had planned.
    cores, progressbar, executor
        As in `fit`.

    Examples
    --------
    >>> result = ggm.fit(ggm.datasets.marks(), random_seed=1)
    >>> ggm.resume(result, draws=500).posterior.sizes["draw"]
    1500
    """
    fits, odds = read_networks(result)
    old = next(iter(fits.values()))
    settings, n_chains, n_old = old.settings, len(old.traces), len(old.traces[0])
    runs_on = target_error is not None or max_effort is not None
    # Where a run that was cut short is to be finished, its tuning draws do not count.
    finishes = runs_on and settings.get("interrupted")
    n_kept = 0 if finishes and settings.get("tuning") else n_old
    planned = max(settings.get("planned_draws", 0) - n_kept, 0) if finishes else 0
    n_new = count("draws", draws) if draws is not None else planned if runs_on else n_old
    moves = None if runs_on else settings["moves"]
    averages = old.traces[0].batches is not None
    goal = Goal(n_kept + n_new, n_chains, target_error, max_effort, moves, None, averages)
    dense = old.dense and stores_dense(old.table.n_nodes, goal, True, len(fits))
    networks = Networks({label: replace(fit, dense=dense) for label, fit in fits.items()}, odds)
    if settings.get("rough_prior"):
        warn_at_call(
            "This fit was stopped while it estimated its prior, and the rough estimates that it "
            "had then are kept. For settled ones, fit again.",
            ConvergenceWarning,
        )
    old.prior.load_kernels()
    chains = [Chain([_restored(fit, k) for fit in fits.values()], odds) for k in range(n_chains)]
    traces = [fit.traces for fit in fits.values()]
    with open_workers(cores, executor, progressbar) as workers:
        run = Run(chains, goal, workers)
        run.kept, run.pilot = (traces, []) if n_kept else ([], traces)
        run.effort_per_draw = settings["effort_per_draw"]
        work = partial(run.resume, n_old, n_new, runs_on) if n_kept else run.sample
        longer = carry_out(work, partial(result_of, networks, run), workers)
    return reviewed(longer, partial(check, warn=True))


def _restored(fit: Fit, chain: int) -> Network:
    state = fit.sampler_state or {}
    if len(state.get("seed", ())) != len(fit.traces):
        raise ValueError(
            "result lacks its sampler group or some of its chains, so it cannot go on."
        )
    rng = np.random.default_rng(state["seed"][chain])
    network = Network.start(fit.table, fit.prior, rng, chain)
    network.restore(state, chain)
    return network
