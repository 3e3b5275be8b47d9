"""What `fit` and `resume` share: from work that may be cut short to a result and its warnings."""

import copy
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numba
import numpy as np

from pymc_ggm.data.arguments import Seed
from pymc_ggm.data.grouping import in_group
from pymc_ggm.data.messages import PROGRAM, Cure, warn_at_call, worded
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.chain import Chain, save_chains
from pymc_ggm.inference.goal import Goal
from pymc_ggm.inference.pilot import pilot_similarity, similarity_in
from pymc_ggm.inference.run import Run
from pymc_ggm.inference.saem import Estimation, SaemOptions
from pymc_ggm.inference.workers import Workers
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.groups import Networks, build_networks, group_labels
from pymc_ggm.results.layout import Fit
from pymc_ggm.samplers.protocol import with_estimates
from pymc_ggm.samplers.related import FIXED_ODDS, EdgeOdds, RelatedGroups
from pymc_ggm.summaries.diagnostics import diagnose
from pymc_ggm.summaries.temporal import LaggedEffects, has_lags, warn_if_not_stationary

Writer = Callable[[Result], None]

SECONDS_APART = 60.0
# Checkpoints that are slow to make come further apart, so as to take no more of the time than this.
_MOST_SHARE = 0.04

_WRITER: ContextVar[Writer | None] = ContextVar("checkpoint_writer", default=None)


@contextmanager
def checkpoints_to(write: Writer | None) -> Iterator[None]:
    """Hand ``write`` the result so far of any run that is made meanwhile, about once a minute."""
    token = _WRITER.set(write)
    try:
        yield
    finally:
        _WRITER.reset(token)


class Checkpoints:
    """Writes what ``so_far`` gives. That must not change the run, whose draws heed no clock."""

    def __init__(self, so_far: Callable[[], Result | None]) -> None:
        self._so_far, self._write = so_far, _WRITER.get()
        self._due = time.monotonic() + SECONDS_APART

    def write_if_due(self) -> None:
        if self._write is None or (start := time.monotonic()) < self._due:
            return
        try:
            with warnings.catch_warnings(action="ignore"):
                if (result := self._so_far()) is None:
                    return
                self._write(result)
        except (OSError, MemoryError, ValueError) as error:
            warn_at_call(f"A checkpoint was not written, and the run goes on: {error}", UserWarning)
        now = time.monotonic()
        self._due = now + max(SECONDS_APART, (now - start) / _MOST_SHARE)


def provenance(random_seed: Seed, rng: np.random.Generator, group: Any) -> dict[str, Any]:
    """Give what a report needs of the call. Without a seed, the one that was drawn serves."""
    found = {"versions": f"NumPy {np.__version__}, Numba {numba.__version__}"}
    if not isinstance(random_seed, np.random.Generator):
        found["random_seed"] = str(getattr(rng.bit_generator.seed_seq, "entropy", random_seed))
    if isinstance(name := getattr(group, "name", group), str):
        found["group_name"] = name
    return found


def carry_out(
    work: Callable[[], None], so_far: Callable[[bool], Result | None], workers: Workers
) -> Result:
    """Do the work, and give its result. Ctrl-C is raised only where there is nothing to keep.

    ``so_far(interrupted)`` gives the result of the work that is done, also for checkpoints.
    """
    workers.before_tasks = Checkpoints(lambda: so_far(True)).write_if_due
    try:
        work()
        return so_far(False)
    except KeyboardInterrupt:
        if (result := so_far(True)) is None:
            raise
        warn_at_call(_interrupted(result), ConvergenceWarning)
        return result


def reviewed(result: Result, check_model: Callable[[Result], object]) -> Result:
    """Warn of what is wrong with a result, which Ctrl-C meanwhile does not lose."""
    try:
        check_model(result)
        diagnose(result)
        for label in group_labels(result) or [None]:
            if has_lags(posterior := read_posterior(result, label)):
                with nullcontext() if label is None else in_group(label):
                    warn_if_not_stationary(LaggedEffects(posterior))
    except KeyboardInterrupt:
        how = worded("ggm.check and ggm.diagnose make them", "Mind the column mcse")
        warn_at_call(f"The checks of the result were interrupted. {how}.", ConvergenceWarning)
    return result


def _interrupted(result: Result) -> str:
    posterior = read_dataset(result, "posterior")
    kept = f"the {posterior.sizes['draw']} draws of each chain so far"
    goal = Cure(target_error=float(f"{posterior.attrs['target_error']:.2g}"))
    return (
        "The run was interrupted; the result holds "
        f"{'only tuning draws' if posterior.attrs['tuning'] else kept}. "
        f"{worded('ggm.resume', f'`{PROGRAM} resume`')} continues it, and with {goal} finishes it."
    )


def result_of(networks: Networks, run: Run, interrupted: bool) -> Result:
    """Put a run's draws in the networks that it samples. The run is not changed."""
    first = next(iter(networks.fits.values()))
    settings = first.settings | {
        "step": first.prior.step,
        "moves": run.goal.moves,
        "target_error": run.goal.error,
        "planned_draws": run.goal.draws,
        "effort": first.settings.get("effort", 0.0) + run.spent,
        "effort_per_draw": run.effort_per_draw,
        "interrupted": interrupted,
        "resumed": first.settings.get("resumed", 0) + bool(first.traces),
        "tuning": not run.kept,
    }
    parts = zip(networks.fits.items(), run.kept or run.pilot, save_chains(run.chains), strict=True)
    fits = {
        label: replace(fit, traces=traces, sampler_state=state, settings=settings)
        for (label, fit), traces, state in parts
    }
    return build_networks(Networks(fits, networks.odds))


_SAEM_SHARE = 0.3
_HASTY_DRAWS, _HASTY_EFFORT = 20, 0.01


class Fitting:
    """A fit under way, which can give the result of its work so far at any stage.

    ``odds`` is None while the similarity of groups is still to be estimated.
    """

    def __init__(
        self,
        fits: dict[Hashable, Fit],
        odds: EdgeOdds | None,
        options: SaemOptions,
        goal: Goal,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self._fits, self._odds, self._goal, self._workers = fits, odds, goal, workers
        self._tables = [fit.table for fit in fits.values()]
        self._priors = [fit.prior for fit in fits.values()]
        if goal.max_effort is not None:
            options = replace(options, max_effort=_SAEM_SHARE * goal.max_effort)
        self._saem_rng, *self._rngs = rng.spawn(1 + goal.chains)
        self._priors[0].load_kernels()
        self._saem = None
        if any(self._priors[0].estimates):
            self._saem = Estimation(self._tables, self._priors, options, self._saem_rng)
        self._pilot_effort = 0.0
        self._sampling: tuple[Networks, Run] | None = None

    def work(self) -> None:
        workers = self._workers
        if self._saem is not None:
            self._saem.run(workers)
            if workers.interrupted:
                raise KeyboardInterrupt
        if self._odds is None:
            priors = [fit.prior for fit in self._estimated().values()]
            similarity, self._pilot_effort = pilot_similarity(
                self._tables, priors, self._goal.max_effort, self._saem_rng, workers
            )
            self._odds = RelatedGroups(similarity, len(priors))
        self._sampling = self._start(self._odds)
        self._sampling[1].sample()

    def _estimated(self) -> dict[Hashable, Fit]:
        """Give the networks at SAEM's present estimates."""
        if self._saem is None:
            return self._fits
        found = self._saem.result()
        return {
            label: replace(
                fit, prior=with_estimates(fit.prior, found.tau, found.r), saem=found.trajectory
            )
            for label, fit in self._fits.items()
        }

    def _start(self, odds: EdgeOdds) -> tuple[Networks, Run]:
        """Start the chains. The first of them go on from where SAEM's best have stopped."""
        fits = self._estimated()
        priors = [fit.prior for fit in fits.values()]
        rngs = copy.deepcopy(self._rngs)
        chains = [Chain.start(self._tables, priors, rng, k, odds) for k, rng in enumerate(rngs)]
        spent = self._pilot_effort + (self._saem.effort if self._saem else 0.0)
        run = Run(chains, self._goal, self._workers, spent)
        best = self._saem.best_chains() if self._saem else []
        states = save_chains(best)
        for number, chain in enumerate(chains[: len(best)]):
            chain.restore(states, number)
        return Networks(fits, odds), run

    def so_far(self, interrupted: bool) -> Result | None:
        if self._sampling is not None and (self._sampling[1].kept or self._sampling[1].pilot):
            return result_of(*self._sampling, interrupted)
        if self._saem is None or not self._saem.has_begun:
            return None
        # A few draws from chains of their own make a result, which holds SAEM's estimates.
        (fits, odds), run = self._start(self._odds or FIXED_ODDS)
        run.effort_per_draw = each = _HASTY_EFFORT / _HASTY_DRAWS
        drawn = [chain.sample(_HASTY_DRAWS, chain.moves_for(each)) for chain in run.chains]
        run.pilot = [list(own) for own in zip(*drawn, strict=True)]
        if self._odds is None:
            odds = RelatedGroups(
                similarity_in(run.pilot, run.chains[0].networks[0].prior), len(fits)
            )
        settings = {"rough_prior": self._odds is None or not self._saem.has_ended}
        fits = {
            label: replace(fit, settings=fit.settings | settings) for label, fit in fits.items()
        }
        return result_of(Networks(fits, odds), run, interrupted)
