"""The one-call job: from a table to the posterior over graphs."""

from typing import Any

from pymc_ggm.api.job import Fitting, carry_out, provenance, reviewed
from pymc_ggm.api.model import check_effort, given_odds, passed_to, prepare_networks, stores_dense
from pymc_ggm.data.arguments import Seed, make_rng
from pymc_ggm.data.checks.review import warn_of_faults
from pymc_ggm.inference.goal import Goal
from pymc_ggm.inference.saem import SaemOptions
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.results.container import Result
from pymc_ggm.results.layout import Fit
from pymc_ggm.summaries.check import warn_of_cycles


def fit(
    data: Any,
    *,
    graphs: str = "decomposable",
    family: str = "gaussian",
    covariates: Any = None,
    categorical: Any = None,
    lags: int = 0,
    subject: Any = None,
    time: Any = None,
    varying: bool = False,
    factors: int = 0,
    group: Any = None,
    similarity: float | None = None,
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
    """Estimate tau and r, then sample the posterior over graphs.

    The run sizes itself: it makes more moves between its draws until every edge probability has a
    Monte Carlo error below ``target_error``, or ``max_effort`` is spent. Ctrl-C returns the work so
    far.

    Parameters
    ----------
    data : array, data frame or Covariance
        Rows by variables.
    graphs : {"decomposable", "all"}
        The paper's model, in which every long cycle has a chord; or any graph, with a point mass
        and a slab on each entry of the precision. That has no ``delta``, ``step``, ``prior``,
        ``max_clique``, ``schedule`` or ``normalize``.
    family : {"gaussian", "student_t", "copula"}
        Gaussian rows; rows with heavy tails, each with a weight of its own; or a latent Gaussian of
        which only each column's ranks are seen, for ratings, counts and skewed columns in any mix.
    covariates : column names, or a table with the same rows, optional
        Numbers or categories to adjust for. They are not nodes.
    categorical : column names, optional
        The covariates whose numbers are labels, such as a site coded 1 to 4.
    lags : int
        The earlier rows on which a row depends. The graph is then that of the innovations. An
        empty row, or a jump in an index of times, is a gap that no lag crosses.
    subject : column name, or one label a row, optional
        Gives each subject a mean and a series of its own, and so the network within subjects.
    time : column names, optional
        When each row was measured, such as ``"timestamp"`` or ``["day", "beep"]``. Rows may then be
        in any order, and no lag crosses a night, a missed occasion, or a change in any column
        but the last.
    varying : bool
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
        scale of a partial correlation. Estimated if not given.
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
        is 90, or 300 while the error exceeds 0.025. A model that cannot stay near it gets a warning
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
    arguments = dict(locals())
    tables, priors = prepare_networks(arguments)
    options = SaemOptions(schedule, normalize=normalize)
    goal = Goal(draws, chains, target_error, max_effort, moves, tune, priors[0].averages_moves)
    dense = stores_dense(priors[0].constraints.n_nodes, goal, dense, len(tables))
    odds, rng = given_odds(similarity, tables), make_rng(random_seed)
    settings = provenance(random_seed, rng, group)
    fits = {
        label: Fit(table, own, [], dense, settings=settings)
        for (label, table), own in zip(tables.items(), priors, strict=True)
    }
    warn_of_faults(tables, passed_to(fit, arguments))
    check_effort(list(tables.values()), priors[0], goal)
    with open_workers(cores, executor, progressbar) as workers:
        fitting = Fitting(fits, odds, options, goal, rng, workers)
        result = carry_out(fitting.work, fitting.so_far, workers)
    return reviewed(result, warn_of_cycles)
