"""Empirical Bayes estimates of tau and r, from a table or from the user's own model."""

import math
import sys
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, cast

import numpy as np

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.counts import log_counts
from pymc_ggm.inference.approximation import BLOCK, Maximizer, Path
from pymc_ggm.inference.priors import PriorChoice, resolve_prior
from pymc_ggm.inference.schedule import SaemResult, conclude, follow_schedule
from pymc_ggm.inference.simulation_step import TableSimulation
from pymc_ggm.inference.workers import Workers, open_workers
from pymc_ggm.input.arguments import choice, count, positive, probability
from pymc_ggm.input.options import Seed, make_rng
from pymc_ggm.input.table import Table, prepare
from pymc_ggm.kernels.engine import METHODS
from pymc_ggm.kernels.sampler import warm_kernels

PAPER_START = (0.001, 0.5)
_USUAL_ITERATIONS = 120


@dataclass(frozen=True)
class SaemOptions:
    """The arguments of `saem` that shape a run, checked."""

    schedule: str = "auto"
    step: str = "auto"
    trace: str | None = None
    normalize: bool | None = None
    tau_start: float | None = None
    r_start: float | None = None
    starts: int | None = None
    max_effort: float | None = None

    def __post_init__(self) -> None:
        choice("schedule", self.schedule, ("auto", "paper"))
        choice("step", self.step, METHODS)
        choice("trace", self.trace, (None, "mean", "draw"))
        checks = {
            "tau_start": positive,
            "r_start": probability,
            "starts": count,
            "max_effort": positive,
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))


def saem(
    data: Any = None,
    *,
    model: Any = None,
    tau: Any = None,
    r: Any = None,
    delta: float = 1.0,
    standardize: bool = True,
    schedule: str = "auto",
    step: str = "auto",
    trace: str | None = None,
    normalize: bool | None = None,
    tau_start: float | None = None,
    r_start: float | None = None,
    starts: int | None = None,
    max_effort: float | None = None,
    required: Any = None,
    forbidden: Any = None,
    max_clique: int | None = None,
    missing: str = "impute",
    transform: str | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> SaemResult:
    """Estimate tau and r by maximum marginal likelihood (Donnet and Marin's Algorithm 1).

    Parameters
    ----------
    data : array, data frame or Covariance, optional
        Rows by variables. Without it, ``model`` or the model in context is used.
    model : pymc.Model, optional
        A model whose tau and r are ``pm.Data``. Its other variables are sampled along the way,
        and it is left at the estimates.
    tau, r : float, optional
        A number holds the parameter fixed. With a model, a ``pm.Data`` or its name says which
        one to estimate.
    schedule : {"auto", "paper"}
        ``"auto"`` scales the work with the graph, runs until the path stops drifting, and checks
        itself from several starts. ``"paper"`` makes 300 iterations of 10 moves from one start.
    step : {"auto", "add_delete", "data_driven", "alternate"}
        The moves. Under the paper's schedule, ``"auto"`` means ``"alternate"``.
    trace : {"mean", "draw"}, optional
        Whether the precision's trace is its closed-form mean, or that of a draw as in the paper.
        The default follows the schedule.
    normalize : bool, optional
        Whether the prior on graphs is divided by its sum, which depends on r. The default is the
        paper's M-step, which ignores the sum; a model's default is its graph's own setting.
    tau_start, r_start : float, optional
        Where every start begins. By default they are spread out.
    starts : int, optional
        The number of starts, 4 by default.
    max_effort : float, optional
        A cap on the work, in nominal CPU seconds.
    delta, standardize, required, forbidden, max_clique, missing, transform
        As in `fit`. A model states these itself.
    cores, executor, random_seed, progressbar
        As in `fit`.

    Returns
    -------
    SaemResult
        With ``tau``, ``r``, ``settled``, ``r_at_boundary`` and the ``trajectory``.

    Warns
    -----
    ConvergenceWarning
        If the estimates have not settled.
    UserWarning
        If an estimate lies at the boundary of its range.

    Examples
    --------
    >>> round(ggm.saem(ggm.datasets.fowl_bones(), random_seed=1).r, 1)
    0.8
    """
    options = SaemOptions(schedule, step, trace, normalize, tau_start, r_start, starts, max_effort)
    rng = make_rng(random_seed)
    if data is not None and model is not None:
        raise ValueError("Pass data or model, not both: a model holds its own data.")
    if data is None or ("pymc" in sys.modules and isinstance(data, sys.modules["pymc"].Model)):
        for_tables = {
            "delta": delta != 1.0,
            "standardize": not standardize,
            "step": step != "auto",
            "trace": trace == "draw",
            "starts": starts not in (None, 1),
            "max_effort": max_effort is not None,
            "required": required is not None,
            "forbidden": forbidden is not None,
            "max_clique": max_clique is not None,
            "missing": missing != "impute",
            "transform": transform is not None,
            "executor": executor is not None,
        }
        if given := [name for name, is_given in for_tables.items() if is_given]:
            raise ValueError(f"{given[0]} applies to saem on data, not on a model. Leave it out.")
        with open_workers(1, None, progressbar) as workers:
            return _estimate_on_model(
                model if data is None else data, tau, r, options, rng, workers
            )

    table = prepare(data, standardize=standardize, missing=missing, transform=transform)
    prior = resolve_prior(
        table,
        tau=tau,
        r=r,
        delta=delta,
        required=required,
        forbidden=forbidden,
        max_clique=max_clique,
    )
    if not (prior.estimates_tau or prior.estimates_r):
        raise ValueError(
            f"tau={tau!r} and r are both fixed, which leaves saem nothing to estimate."
        )
    warm_kernels(table.n_nodes)
    with open_workers(cores, executor, progressbar) as workers:
        return estimate(table, prior, options, rng, workers)[0]


def _usual_effort(n_nodes: int) -> float:
    """Give the nominal CPU seconds that SAEM may take unless told otherwise."""
    return 35 * max(1.0, n_nodes / 100) ** 0.5


def estimate(
    table: Table,
    prior: PriorChoice,
    options: SaemOptions,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[SaemResult, float]:
    """Run SAEM on a prepared table, and give the effort that it took too."""
    is_paper, n_nodes = options.schedule == "paper", table.n_nodes
    n_starts = options.starts or (1 if is_paper else 4)
    budget = options.max_effort or _usual_effort(n_nodes)
    variance = float(np.diag(table.scatter).min()) / table.n
    estimates = (prior.estimates_tau, prior.estimates_r)
    maximize = _maximizer(prior.constraints, estimates, 1e-8 * variance, bool(options.normalize))
    taus = variance * np.geomspace(0.2, 5, n_starts)
    rs = np.minimum(np.geomspace(1, 4, n_starts)[::-1] / n_nodes, 0.8)
    paths = []
    for tau, r, stream in zip(taus, rs, rng.spawn(n_starts), strict=True):
        if is_paper:
            tau, r = PAPER_START
        chosen = prior.with_estimates(options.tau_start or tau, options.r_start or r)
        start = (float(np.asarray(chosen.tau)), float(np.mean(np.asarray(chosen.r))))
        simulation = TableSimulation(
            table,
            prior,
            start,
            stream,
            method="alternate" if is_paper and options.step == "auto" else options.step,
            draws_precision=options.trace == "draw" or (options.trace is None and is_paper),
            effort=None if is_paper else budget / n_starts / _USUAL_ITERATIONS,
        )
        paths.append(Path(simulation, maximize, start, is_paper))

    def spent() -> float:
        return sum(cast(TableSimulation, path.simulation).chain.effort for path in paths)

    def advance(average: bool) -> float:
        workers.advance(Path.iterate, paths, repeat(BLOCK), repeat(average))
        return spent() / budget

    result = conclude(paths, follow_schedule(paths, advance, workers))
    return result if prior.estimates_r else replace(result, r=prior.r), spent()


def _estimate_on_model(
    model: Any, tau: Any, r: Any, options: SaemOptions, rng: np.random.Generator, workers: Workers
) -> SaemResult:
    from pymc_ggm.inference.saem_model import ModelSimulation

    simulation = ModelSimulation(model, tau, r, rng)
    normalize = simulation.normalize if options.normalize is None else options.normalize
    maximize = _maximizer(simulation.constraints, simulation.estimates, 1e-12, normalize)
    given = zip(
        (options.tau_start, options.r_start), simulation.start, simulation.estimates, strict=True
    )
    tau, r = (wish if wish and estimated else value for wish, value, estimated in given)
    path = Path(simulation, maximize, (tau, r), options.schedule == "paper")

    def advance(average: bool) -> float:
        path.iterate(BLOCK, average)
        return 0.0

    try:
        stopped_drifting = follow_schedule([path], advance, workers)
    finally:
        simulation.finish(*(path.steps[-1][:2] if path.steps else path.now))
    return conclude([path], stopped_drifting)


def _maximizer(
    constraints: Constraints, estimates: tuple[bool, bool], least_tau: float, normalize: bool
) -> Maximizer:
    counts = log_counts(constraints) if normalize and estimates[1] else None
    return Maximizer(math.comb(constraints.n_nodes, 2), estimates, least_tau, counts)
