"""Going on with the chains of a fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_ggm.api.fit import Fitting, carry_out, result_of, reviewed
from pymc_ggm.api.model import require_room_for_subjects, stores_dense
from pymc_ggm.api.provenance import noting_warnings
from pymc_ggm.data.arguments import count
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.chain import Chain, Network
from pymc_ggm.inference.run import Goal, Run
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.results.container import Result
from pymc_ggm.results.groups import Networks, read_networks
from pymc_ggm.results.layout import Fit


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
        The draws to add to each chain. With no arguments, a run that was interrupted finishes its
        plan, and any other gets as many again as it has. Tuning draws are never kept.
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
    n_kept, is_cut_short = 0 if settings.get("tuning") else n_old, settings.get("interrupted")
    planned = max(settings.get("planned_draws", n_old) - n_kept, 0) if is_cut_short else 0
    work: dict[str, Any] = {"target_error": target_error, "max_effort": max_effort}
    runs_on = target_error is not None or max_effort is not None
    if not runs_on:
        work = {"moves": settings["moves"]}
    if is_cut_short and not runs_on and draws is None:
        work, runs_on = work | settings.get("plan", {}), not settings["moves"]
    n_new = count("draws", draws) if draws is not None else n_old
    n_new = planned if draws is None and (runs_on or is_cut_short) else n_new
    goal = Goal(n_kept + n_new, n_chains, averages_moves=old.traces[0].batches is not None, **work)
    dense = old.dense and stores_dense(old.table.n_nodes, goal, True, len(fits))
    require_room_for_subjects([each.table for each in fits.values()], n_chains)
    # What was said of the old draws is said afresh of the new.
    given = settings.get("warnings", [])
    given = given[: len(given) - settings.get("warnings_of_draws", 0)]
    settings = settings | {"warnings": given, "warnings_of_draws": 0}
    asked = {"draws": draws, "target_error": target_error, "max_effort": max_effort}
    if "call" in settings and not is_cut_short:
        stated = "".join(f", {name}={value}" for name, value in asked.items() if value is not None)
        settings["call"] = f"ggm.resume({settings['call']}{stated})"
    fits = {label: replace(fit, dense=dense, settings=settings) for label, fit in fits.items()}
    networks = Networks(fits, odds)
    if settings.get("rough_prior") and "estimation" in settings:
        return _from_the_start(networks, goal).run(cores, executor, progressbar)
    if settings.get("rough_prior"):
        with noting_warnings(given):
            warn_at_call(
                "This fit was stopped while it estimated its prior, and the rough estimates that "
                "it had then are kept. For settled ones, fit again.",
                ConvergenceWarning,
            )
    old.prior.load_kernels()
    chains = [Chain([_restored(fit, k) for fit in fits.values()], odds) for k in range(n_chains)]
    traces = [fit.traces for fit in fits.values()]
    with open_workers(cores, executor, progressbar) as workers:
        run = Run(chains, goal, workers)
        run.kept, run.pilot = (traces, []) if n_kept else ([], traces)
        run.effort_per_draw = settings["effort_per_draw"]
        go_on = partial(run.resume, n_old, n_new, runs_on) if n_kept else run.sample
        longer = carry_out(go_on, partial(result_of, networks, run), workers)
    return reviewed(longer)


def _from_the_start(networks: Networks, goal: Goal) -> Fitting:
    """Give a fit that was stopped while it estimated its prior, with that to estimate again."""
    fits = {}
    for label, fit in networks.fits.items():
        wants_tau, wants_r = fit.settings["estimation"]["wanted"]
        prior = fit.prior.at(None if wants_tau else fit.prior.tau, None if wants_r else fit.prior.r)
        fits[label] = replace(fit, prior=prior, settings=fit.settings | {"rough_prior": False})
    return Fitting(fits, None if fit.settings["similarity_estimated"] else networks.odds, goal)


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
