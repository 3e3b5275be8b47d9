"""The one-call job: from a table to the posterior over graphs."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_ggm.data.arguments import count, positive
from pymc_ggm.data.options import Seed, make_rng
from pymc_ggm.data.table import prepare
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.chain import Chain, Trace
from pymc_ggm.inference.checkpoint import restore_chain, save_chains
from pymc_ggm.inference.priors import resolve_prior
from pymc_ggm.inference.run import Goal, Run, stacked_edge_lists
from pymc_ggm.inference.saem.estimate import estimate
from pymc_ggm.inference.saem.options import SaemOptions
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.memory import require_memory
from pymc_ggm.results.groups import Result
from pymc_ggm.results.layout import FitParts, build_result, read_fit
from pymc_ggm.samplers.decomposable.sampler import warm_kernels
from pymc_ggm.summaries.diagnostics import diagnose

_MOST_DENSE_BYTES = 500_000_000
_SAEM_SHARE = 0.3


def fit(
    data: Any,
    *,
    tau: float | None = None,
    r: Any = None,
    delta: float = 1.0,
    standardize: bool = True,
    step: str = "auto",
    draws: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    prior: str = "empirical_bayes",
    required: Any = None,
    forbidden: Any = None,
    max_clique: int | None = None,
    missing: str = "impute",
    transform: str | None = None,
    schedule: str = "auto",
    normalize: bool = False,
    target_error: float | None = None,
    max_effort: float | None = None,
    moves: int | None = None,
    tune: int | None = None,
    dense: bool | None = None,
    executor: Any = None,
) -> Result:
    """Estimate tau and r, then sample the posterior over decomposable graphs.

    The run sizes itself: it makes more moves between its draws until every edge probability has a
    Monte Carlo error below ``target_error``, or ``max_effort`` is spent. Ctrl-C returns the draws
    so far.

    Parameters
    ----------
    data : array, data frame or Covariance
        Rows by variables.
    tau : float, optional
        The scale of the prior on the covariance. Estimated if not given.
    r : float or matrix, optional
        The prior's weight on an edge, or on each pair's. Estimated if not given.
    delta : float
        The prior's degrees of freedom.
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
    prior : {"empirical_bayes", "jones", "carvalho_scott"}
        The last two fix tau, r and delta as their authors do.
    required, forbidden : pairs of names or positions, or a mask, optional
        Edges that every graph has, or lacks.
    max_clique : int, optional
        The most nodes in a clique.
    missing : {"impute", "drop", "raise"}
        Missing cells are unknowns of the model, or their rows are dropped, or they are an error.
    transform : {"normal_scores"}, optional
        Replaces each column by the normal scores of its ranks.
    schedule, normalize
        As in `saem`.
    target_error : float, optional
        The largest Monte Carlo error to accept. The default, ``0.7 / sqrt(draws * chains)``, is
        0.011 for the default draws.
    max_effort : float, optional
        A cap on the work of all chains and SAEM together, in nominal CPU seconds. By default it
        is about 2 minutes, or 9 while the error exceeds 0.025.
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
        Whichever `pm.sample` returns in the installed PyMC.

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
    table = prepare(data, standardize=standardize, missing=missing, transform=transform)
    choice = resolve_prior(
        table,
        prior=prior,
        tau=tau,
        r=r,
        delta=delta,
        required=required,
        forbidden=forbidden,
        max_clique=max_clique,
    )
    goal = _goal(draws, chains, target_error, max_effort, moves, tune)
    saem_effort = None if goal.max_effort is None else _SAEM_SHARE * goal.max_effort
    options = SaemOptions(schedule, step, normalize=normalize, max_effort=saem_effort)
    dense = _stores_dense(table.n_nodes, goal, dense)
    saem_rng, *chain_rngs = make_rng(random_seed).spawn(1 + goal.chains)

    with open_workers(cores, executor, progressbar) as workers:
        warm_kernels(table.n_nodes)
        trajectory, spent = None, 0.0
        if choice.estimates_tau or choice.estimates_r:
            estimates, spent = estimate(table, choice, options, saem_rng, workers)
            choice = choice.with_estimates(estimates.tau, estimates.r)
            trajectory = estimates.trajectory
        graph_prior, evidence = choice.graph_prior(), choice.evidence(table.scatter, table.n)
        run = Run(
            [Chain(table, graph_prior, evidence, rng, step) for rng in chain_rngs],
            goal,
            workers,
            spent,
        )
        interrupted = _until_interrupted(run, run.sample)
    return _result(
        run,
        interrupted,
        step,
        table=table,
        graph_prior=graph_prior,
        evidence=evidence,
        prior_name=prior,
        saem=trajectory,
        dense=dense,
    )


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
        the old.
    cores, progressbar, executor
        As in `fit`.

    Examples
    --------
    >>> result = ggm.fit(ggm.datasets.marks(), random_seed=1)
    >>> ggm.resume(result, draws=500).posterior.sizes["draw"]
    1500
    """
    parts = read_fit(result)
    state, settings, table = parts["sampler_state"], parts["attrs"], parts["table"]
    n_chains, n_old, _ = parts["edge_lists"].shape
    if state is None or len(state["seed"]) != n_chains:
        raise ValueError(
            "result lacks its sampler group or some of its chains, so it cannot go on."
        )
    runs_on = target_error is not None or max_effort is not None
    n_new = (0 if runs_on else n_old) if draws is None else count("draws", draws)
    moves = None if runs_on else settings["moves"]
    goal = _goal(n_old + n_new, n_chains, target_error, max_effort, moves, None)
    dense = parts["dense"] and _stores_dense(table.n_nodes, goal, True)

    with open_workers(cores, executor, progressbar) as workers:
        warm_kernels(table.n_nodes)
        chains = []
        for index, seed in enumerate(state["seed"]):
            rng = np.random.default_rng(seed)
            chains.append(
                Chain(table, parts["graph_prior"], parts["evidence"], rng, settings["step"])
            )
            restore_chain(chains[-1], state, index)
        run = Run(chains, goal, workers)
        run.traces, run.effort_per_draw = _traces(parts), settings["effort_per_draw"]
        interrupted = _until_interrupted(run, lambda: run.resume(n_old, n_new, runs_on))
    kept = ("table", "graph_prior", "evidence", "prior_name", "saem")
    same = {name: value for name, value in parts.items() if name in kept}
    return _result(run, interrupted, settings["step"], settings["effort"], dense=dense, **same)


def _goal(
    draws: int,
    chains: int,
    target_error: float | None,
    max_effort: float | None,
    moves: int | None,
    tune: int | None,
) -> Goal:
    goal = Goal(
        count("draws", draws),
        count("chains", chains),
        None if target_error is None else positive("target_error", target_error),
        None if max_effort is None else positive("max_effort", max_effort),
        None if moves is None else count("moves", moves),
        None if tune is None else count("tune", tune, minimum=0),
    )
    if moves is not None and (target_error is not None or max_effort is not None):
        raise ValueError(f"moves={moves} fixes the work, so leave out target_error and max_effort.")
    if goal.error < 1.1 * goal.least_error:
        needed = round((0.7 / goal.error) ** 2 / goal.chains)
        raise ValueError(
            f"target_error={target_error} cannot be reached with {chains} chains of {draws} draws, "
            f"however well they mix. Ask for draws={needed}."
        )
    return goal


def _stores_dense(n_nodes: int, goal: Goal, dense: bool | None) -> bool:
    n_graphs = goal.draws * goal.chains
    what = f"{goal.chains} chains of {goal.draws} draws on {n_nodes} variables"
    if dense is None:
        dense = n_graphs * n_nodes**2 <= _MOST_DENSE_BYTES
    if dense:
        require_memory(n_graphs * n_nodes**2, what, "Pass dense=False, or ask for fewer draws.")
    require_memory(
        n_graphs * (24 * n_nodes + 100) + goal.chains * 200 * n_nodes**2,
        what,
        "Ask for fewer draws or chains: the run makes more moves between draws as it needs them.",
    )
    return dense


def _until_interrupted(run: Run, work: Callable[[], None]) -> bool:
    """Do the work, and say whether Ctrl-C cut it short. With no draws yet, Ctrl-C is raised."""
    try:
        work()
    except KeyboardInterrupt:
        if not (run.traces or run.pilot):
            raise
        kept = (
            f"the {len(run.traces[0].edge_lists)} draws of each chain so far"
            if run.traces
            else "the last tuning draws"
        )
        warnings.warn(
            f"The run was interrupted; the result holds {kept}. ggm.resume continues it.",
            ConvergenceWarning,
            stacklevel=3,
        )
        return True
    return False


def _traces(parts: FitParts) -> list[Trace]:
    traces = []
    for index, edge_lists in enumerate(parts["edge_lists"]):
        stats = {name: values[index] for name, values in parts["stats"].items()}
        imputed = parts["imputed"]
        cells = (
            {}
            if imputed is None
            else dict(zip(imputed[0].tolist(), imputed[1][index], strict=True))
        )
        traces.append(Trace(edge_lists, stats, cells))
    return traces


def _result(
    run: Run, interrupted: bool, step: str, earlier_effort: float = 0.0, **parts: Any
) -> Result:
    traces = run.traces or run.pilot
    with_cells = sorted(traces[0].cells)
    cells = np.array([[trace.cells[draw] for draw in with_cells] for trace in traces])
    result = build_result(
        edge_lists=stacked_edge_lists(traces),
        stats={name: np.stack([trace.stats[name] for trace in traces]) for name in traces[0].stats},
        imputed=(np.array(with_cells), cells) if with_cells else None,
        sampler_state=save_chains(run.chains),
        attrs={
            "step": step,
            "moves": run.goal.moves,
            "target_error": run.goal.error,
            "effort": earlier_effort + run.spent,
            "effort_per_draw": run.effort_per_draw,
            "interrupted": interrupted,
        },
        **parts,
    )
    diagnose(result)
    return result
