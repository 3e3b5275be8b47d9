"""From a table to the posterior over graphs, by work that may be cut short at any stage."""

import copy
import time
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from typing import Any

import numba
import numpy as np

from pymc_ggm.api.choose import choose
from pymc_ggm.api.model import (
    Options,
    check_effort,
    meant_for,
    require_room_for_subjects,
    stores_dense,
    taking,
)
from pymc_ggm.api.provenance import explicit_call, noting_warnings, say_choices
from pymc_ggm.data.arguments import make_rng
from pymc_ggm.data.checks.review import warn_of_faults
from pymc_ggm.data.covariance import Covariance
from pymc_ggm.data.frames import to_pandas
from pymc_ggm.data.messages import PROGRAM, Cure, warn_at_call, worded
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.chain import Chain, save_chains
from pymc_ggm.inference.pilot import pilot_similarity, similarity_in
from pymc_ggm.inference.run import Goal, Run
from pymc_ggm.inference.saem import Estimation, SaemOptions
from pymc_ggm.inference.workers import Workers, open_workers
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.read import for_each
from pymc_ggm.results.container import Result
from pymc_ggm.results.groups import Networks, build_networks
from pymc_ggm.results.layout import Fit, amend_settings, read_settings
from pymc_ggm.samplers.protocol import at_medians, with_estimates
from pymc_ggm.samplers.related import FIXED_ODDS, RelatedGroups
from pymc_ggm.summaries.check import warn_of_cycles
from pymc_ggm.summaries.diagnostics import convergence_of
from pymc_ggm.summaries.temporal import LaggedEffects, has_lags, warn_if_not_stationary

# While this is set, any run hands it the result so far, about once a minute.
CHECKPOINT: ContextVar[Callable[[Result], None] | None] = ContextVar("checkpoint", default=None)
# Checkpoints that are slow to make come further apart, so as to take only this share of the time.
SECONDS_APART, _MOST_SHARE = 60.0, 0.04
# SAEM's part of max_effort.
_SAEM_SHARE = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions(Options):
    """A call of `fit`."""

    prior: str | None = None
    draws: int = 1000
    chains: int = 4
    target_error: float | None = None
    moves: int | None = None
    tune: int | None = None
    dense: bool | None = None


@taking(FitOptions)
def fit(options: FitOptions) -> Result:
    """Sample the posterior over graphs, under a model that suits the table.

    Whichever of ``graphs``, ``family``, ``relative``, ``lags`` and ``varying`` is not stated is
    chosen from the data, before sampling and whatever the seed. One line, logged to ``"pymc_ggm"``
    at the level INFO, says what was chosen and why. What is stated is obeyed, with a warning if the
    data contradict it. No column's role is guessed.

    The run sizes itself: it makes more moves between its draws until every edge probability has a
    Monte Carlo error below ``target_error``, or ``max_effort`` is spent. Ctrl-C returns the work so
    far.

    Parameters
    ----------
    data : array, data frame or Covariance
        Rows by variables.
    graphs : {"all", "decomposable"}, optional
        Any graph, with a point mass and a slab on each entry of the precision; or the paper's
        model, in which every long cycle has a chord. The default is all, but the paper's arguments
        (``tau``, ``delta``, ``step``, ``prior``, ``max_clique``, ``schedule``, ``normalize``)
        select its model, and so do collinear columns.
    family : {"gaussian", "student_t", "copula", "poisson"}, optional
        Gaussian rows; rows with heavy tails, each with a weight of its own; a latent Gaussian of
        which only each column's ranks are seen, for ratings, counts and skewed columns in any mix;
        or counts whose log rates are Gaussian.
    weights : column name, or one number a row, optional
        A survey's sampling weights.
    exposure : column name, or one number a row, optional
        What each row's Poisson rates are multiplied by, such as its depth or its time at risk.
    relative : bool, optional
        Whether each row has an unknown level, so that only differences within it count: for the
        logs of shares, or with ``family="poisson"`` for reads at unequal depths.
    covariates : column names, or a table with the same rows, optional
        Numbers or categories to adjust for. They are not nodes.
    categorical : column names, optional
        The covariates whose numbers are labels, such as a site coded 1 to 4.
    lags : int, optional
        The earlier rows on which a row depends. The graph is then that of the innovations. An
        empty row, or a jump in an index of times, is a gap that no lag crosses.
    subject : column names, or one label a row, optional
        Gives each subject a mean and a series of its own, and so the network within subjects.
        With several columns, such as ``["id", "day"]``, each of their combinations has a mean.
    time : column names, optional
        When each row was measured, such as ``"timestamp"`` or ``["day", "beep"]``. Rows may then be
        in any order, and no lag crosses a night, a missed occasion, or a change in any column
        but the last.
    varying : bool, optional
        Whether each subject has networks of its own. It needs ``subject``.
    factors : int
        The most hidden common causes to allow for.
    group : column name, or one label a row, optional
        Fits a network for each group. They share tau and r, and an edge in one makes it likelier
        in the others. Summaries then take ``group=``, and `compare_networks` the result.
    similarity : float, optional
        The prior correlation between two groups' edges, from 0 to below 1. Estimated if not given.
    tau : float, optional
        The scale of the prior on the covariance; with all graphs, the width of the slab, on the
        scale of a partial correlation.
    r : float or matrix, optional
        The prior's weight on an edge, or on each pair's. If r or tau is not given, it is integrated
        out on all graphs, with its draws in ``posterior``, and estimated by SAEM on decomposable
        ones.
    eta : float, optional
        With all graphs, the power ``det**(eta - 1)``, as in LKJ's prior on a pair. The default is
        1, and a larger one shrinks strong correlations.
    delta : float, optional
        The degrees of freedom of the paper's prior, 1 by default.
    standardize : bool
        Whether columns are scaled to unit variance. They are always centred.
    step : {"auto", "add_delete", "data_driven", "alternate"}
        The default sampler, one of the paper's two, or those two in turn.
    draws, chains : int
        The draws to keep from each chain, and the number of chains.
    cores : int, optional
        The threads to use; all cores by default. The result does not depend on it.
    random_seed : int or Generator, optional
        Reproduces the result.
    progressbar : bool
        Whether to show progress in a terminal or notebook.
    prior : {"empirical_bayes", "jones", "carvalho_scott"}, optional
        The first is the paper's default. The last two fix tau, r and delta as their authors do.
    required, forbidden : pairs of names or positions, or a mask, optional
        Edges that every graph has, or lacks.
    max_clique : int, optional
        The most nodes in a clique.
    missing : {"impute", "impute_nodes", "drop", "raise"}
        Missing cells are unknowns of the model, or their rows are dropped, or they are an error.
        ``"impute_nodes"`` drops only the rows that lack a covariate, a label or a time.
    transform : {"normal_scores"}, optional
        Replaces each column by the normal scores of its ranks.
    schedule, normalize
        As in `saem`.
    target_error : float, optional
        The largest Monte Carlo error to accept. By default a run aims at
        ``0.7 / sqrt(draws * chains)``, which is 0.011, and a slow one accepts up to twice that once
        two runs would typically agree within 0.035 on every edge.
    max_effort : float, optional
        A cap on the work of all chains and SAEM together, in nominal CPU seconds. By default it
        is 50, or 300 while the error exceeds 0.025. A model that cannot stay near it gets a warning
        first, and is refused if it would take over 10 hours.
    moves, tune : int, optional
        Fix the proposals for each draw, and the draws to discard first (as many as ``draws`` by
        default), so that the run does not size itself.
    dense : bool, optional
        Whether draws are stored as adjacency matrices in ``graph``, or as an ``edge_list``. The
        default is matrices up to 500 MB.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the chains. The result does not depend on it.

    Returns
    -------
    InferenceData or DataTree
        Whichever `pm.sample` returns in the installed PyMC. The attributes of its ``posterior``
        keep the ``choices`` with their reasons, the ``warnings``, and the ``call`` that repeats the
        fit. In that call the data, and any argument that is a table, stand as variables.

    Warns
    -----
    ConvergenceWarning
        If another seed could give noticeably different edge probabilities, tau or r.

    Examples
    --------
    >>> result = ggm.fit(ggm.datasets.marks(), random_seed=1)
    >>> ggm.edge_probabilities(result).shape
    (5, 5)
    """
    given: list[str] = []
    with noting_warnings(given):
        networks, odds, goal = _planned(options, given)
    return Fitting(networks, odds, goal).run(options.cores, options.executor, options.progressbar)


def _planned(
    call: FitOptions, given: list[str]
) -> tuple[dict[Any, Fit], RelatedGroups | None, Goal]:
    """Check a call, and give every warning and refusal that needs no sampling.

    The fits have no draws yet. Their settings hold the list of the warnings that are ``given``.
    """
    rng, seed = make_rng(call.random_seed), call.random_seed
    # A number in the place of any other seed lets the run be repeated.
    seed = int(seed if isinstance(seed, int | np.integer) else rng.integers(2**63))
    goal = Goal(**meant_for(Goal, vars(call)))
    options, by_label, reasons = choose(call)
    tables = list(by_label.values())
    priors = [each.drawing(each.estimates) for each in options.priors(by_label)]
    if any(priors[0].drawn) and (call.normalize or call.schedule == "paper"):
        unused = Cure(normalize=True) if call.normalize else Cure(schedule="paper")
        raise ValueError(f"{unused} has no meaning where tau and r are drawn, and not estimated.")
    odds = call.odds(by_label)
    dense = stores_dense(tables[0].n_nodes, goal, call.dense, len(tables))
    require_room_for_subjects(tables, goal.chains)
    cap = goal.max_effort and _SAEM_SHARE * goal.max_effort
    schedule = SaemOptions(call.schedule, normalize=call.normalize, max_effort=cap)
    settings: dict[str, Any] = {
        "versions": f"NumPy {np.__version__}, Numba {numba.__version__}",
        "random_seed": str(seed),
        "choices": reasons,
        "call": explicit_call(replace(options, random_seed=seed)),
        "warnings": given,
        "similarity_estimated": odds is None,
        "estimation": {"wanted": priors[0].estimates, "schedule": asdict(schedule)},
    }
    if isinstance(name := getattr(call.group, "name", call.group), str):
        settings["group_name"] = name
    if not isinstance(call.data, Covariance) and call.data is not by_label:
        settings["rows_given"] = len(to_pandas(call.data))
    check_effort(tables, priors[0], goal)
    warn_of_faults(by_label, call.stated())
    say_choices(options, reasons)
    parts = zip(by_label, tables, priors, strict=True)
    fits = {key: Fit(table, prior, [], dense, settings=settings) for key, table, prior in parts}
    return fits, odds, goal


class Fitting:
    """A fit under way. ``odds`` is None while the groups' similarity is still to be estimated."""

    def __init__(self, fits: dict[Any, Fit], odds: RelatedGroups | None, goal: Goal) -> None:
        self._fits, self._odds, self._goal, self._pilot_effort = fits, odds, goal, 0.0
        self._tables = [each.table for each in fits.values()]
        self._priors = [each.prior for each in fits.values()]
        self._settings = next(iter(fits.values())).settings
        rng = make_rng(int(self._settings["random_seed"]))
        self._rng, *self._chain_rngs = rng.spawn(1 + goal.chains)
        self._saem: Estimation | None = None
        self._sampling: tuple[Networks, Run] | None = None

    def run(self, cores: int | None, executor: Any, progressbar: bool) -> Result:
        with open_workers(cores, executor, progressbar) as workers:
            result = carry_out(lambda: self.work(workers), self.so_far, workers)
        # The result has its own copy of the draws, so the chains' memory can serve the review.
        self._sampling = None
        return reviewed(result)

    def work(self, workers: Workers) -> None:
        """Estimate tau and r, then the similarity, and then sample."""
        self._workers = workers
        self._priors[0].load_kernels()
        if any(self._priors[0].estimates):
            schedule = SaemOptions(**self._settings["estimation"]["schedule"])
            self._saem = Estimation(self._tables, self._priors, schedule, self._rng)
            self._saem.run(workers)
            if workers.interrupted:
                raise KeyboardInterrupt
            with noting_warnings(self._settings["warnings"]):
                self._saem.result()
        if self._odds is None:
            priors = [each.prior for each in self._estimated(FIXED_ODDS).fits.values()]
            similarity, self._pilot_effort = pilot_similarity(
                self._tables, priors, self._goal.max_effort, self._rng, workers
            )
            self._odds = RelatedGroups(similarity, len(priors))
        networks = self._estimated(self._odds)
        self._sampling = networks, self._start(networks)
        self._sampling[1].sample()

    def _estimated(self, odds: RelatedGroups, **settings: bool) -> Networks:
        """Give the networks at SAEM's present estimates."""
        fits = dict(self._fits)
        if self._saem is not None:
            found = self._saem.result()
            for label, own in fits.items():
                prior, kept = with_estimates(own.prior, found.tau, found.r), own.settings | settings
                fits[label] = replace(own, prior=prior, saem=found.trajectory, settings=kept)
        return Networks(fits, odds)

    def _start(self, networks: Networks) -> Run:
        """Start the chains. The first of them go on from where SAEM's best have stopped."""
        priors = [each.prior for each in networks.fits.values()]
        rngs = enumerate(copy.deepcopy(self._chain_rngs))
        chains = [Chain.start(self._tables, priors, rng, k, networks.odds) for k, rng in rngs]
        spent, best = (self._saem.effort, self._saem.best_chains()) if self._saem else (0.0, [])
        run = Run(chains, self._goal, self._workers, self._pilot_effort + spent)
        states = save_chains(best)
        for number, chain in enumerate(chains[: len(best)]):
            chain.restore(states, number)
        return run

    def so_far(self, interrupted: bool) -> Result | None:
        if self._sampling is not None and (self._sampling[1].kept or self._sampling[1].pilot):
            return result_of(*self._sampling, interrupted)
        if self._saem is None or not self._saem.has_begun:
            return None
        # A few short draws from chains of their own make a result, which holds SAEM's estimates.
        is_rough = self._odds is None or not self._saem.has_ended
        networks = self._estimated(self._odds or FIXED_ODDS, rough_prior=is_rough)
        run = self._start(networks)
        run.effort_per_draw = 5e-4
        drawn = [chain.sample(20, chain.moves_for(run.effort_per_draw)) for chain in run.chains]
        run.pilot = [list(own) for own in zip(*drawn, strict=True)]
        if self._odds is None:
            similarity = similarity_in(run.pilot, run.chains[0].networks[0].prior)
            networks = networks._replace(odds=RelatedGroups(similarity, len(self._fits)))
        return result_of(networks, run, interrupted)


def carry_out(
    work: Callable[[], None], so_far: Callable[[bool], Result | None], workers: Workers
) -> Result:
    """Do the work, and give its result. Ctrl-C is raised only where there is nothing to keep.

    ``so_far(interrupted)`` gives the result of the work that is done, and must not change the run.
    """
    write, due = CHECKPOINT.get(), time.monotonic() + SECONDS_APART

    def checkpoint() -> None:
        nonlocal due
        if write is None or (start := time.monotonic()) < due:
            return
        try:
            with warnings.catch_warnings(action="ignore"):
                if (result := so_far(True)) is None:
                    return
                write(result)
        except (OSError, MemoryError, ValueError) as error:
            warn_at_call(f"A checkpoint was not written, and the run goes on: {error}", UserWarning)
        due = (now := time.monotonic()) + max(SECONDS_APART, (now - start) / _MOST_SHARE)

    workers.before_tasks = checkpoint
    try:
        work()
        return so_far(False)
    except KeyboardInterrupt:
        if (result := so_far(True)) is None:
            raise
    kept = "only tuning draws" if read_settings(result)["tuning"] else "the draws so far"
    resume = worded("ggm.resume", f"`{PROGRAM} resume`")
    warn_at_call(
        f"The run was interrupted; the result holds {kept}. {resume} finishes it.",
        ConvergenceWarning,
    )
    return result


def result_of(networks: Networks, run: Run, interrupted: bool) -> Result:
    """Put a run's draws in the networks that it samples. The run is not changed."""
    first = next(iter(networks.fits.values()))
    settings = first.settings | {
        "step": first.prior.step,
        "moves": run.goal.moves,
        "target_error": run.goal.error,
        "planned_draws": run.goal.draws,
        "plan": {name: getattr(run.goal, name) for name in ("target_error", "max_effort", "tune")},
        "effort": first.settings.get("effort", 0.0) + run.spent,
        "effort_per_draw": run.effort_per_draw,
        "interrupted": interrupted,
        "resumed": first.settings.get("resumed", 0) + bool(first.traces),
        "tuning": not run.kept,
    }
    parts = zip(networks.fits.items(), run.kept or run.pilot, save_chains(run.chains), strict=True)
    fits = {
        label: replace(
            own,
            prior=at_medians(own.prior, draws),
            traces=draws,
            sampler_state=state,
            settings=settings,
        )
        for (label, own), draws, state in parts
    }
    return build_networks(Networks(fits, networks.odds))


def _warn_of_draws(posterior: Posterior) -> None:
    warn_of_cycles(posterior)
    convergence_of(posterior, warn=True)
    if has_lags(posterior):
        warn_if_not_stationary(LaggedEffects(posterior))


def reviewed(result: Result) -> Result:
    """Warn of what is wrong with a result, which Ctrl-C meanwhile does not lose.

    The result keeps these warnings after those of its model, which outlast a `resume`.
    """
    if (settings := read_settings(result))["tuning"]:
        return result
    given = settings.get("warnings", [])
    n_lasting = len(given)
    with noting_warnings(given):
        try:
            for_each(_warn_of_draws, result)
        except KeyboardInterrupt:
            how = worded("ggm.check and ggm.diagnose make them", "Mind the column mcse")
            warn_at_call(f"The checks of the result were interrupted. {how}.", ConvergenceWarning)
    amend_settings(result, warnings=given, warnings_of_draws=len(given) - n_lasting)
    return result
