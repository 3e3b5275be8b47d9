"""Empirical Bayes estimates of tau and r, from a table or from the user's own model."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from pymc_ggm.api.model import Options, meant_for, require_room_for_subjects, taking
from pymc_ggm.data.arguments import make_rng
from pymc_ggm.data.checks.review import warn_of_faults
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.pilot import pilot_similarity
from pymc_ggm.inference.saem import USUAL_STARTS, Estimation, SaemOptions, SaemResult
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.samplers.protocol import with_estimates

# A model states the rest itself.
_FOR_MODELS = {"model", "tau", "r", "schedule", "normalize", "tau_start", "r_start"}
_FOR_MODELS |= {"cores", "random_seed", "progressbar"}


@dataclass(frozen=True, eq=False)
class SaemCall(Options):
    """A call of `saem`."""

    data: Any = None
    _: KW_ONLY
    model: Any = None
    trace: str | None = None
    normalize: bool | None = None
    tau_start: float | None = None
    r_start: float | None = None
    starts: int | None = None


@taking(SaemCall)
def saem(call: SaemCall) -> SaemResult:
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
    group, similarity : optional
        As in `fit`. The groups share tau and r, which do not depend on their similarity. That is
        estimated after them, unless a number holds it fixed.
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
    graphs, delta, eta, standardize, required, forbidden, max_clique, missing, transform, factors
        As in `fit`. A model states these itself.
    family, weights, exposure, relative, covariates, categorical, lags, subject, time, varying
        Likewise, but nothing is chosen from the data: what is not stated is as in the paper.
    cores, executor, random_seed, progressbar
        As in `fit`.

    Returns
    -------
    SaemResult
        With ``tau``, ``r``, ``settled``, ``r_at_boundary``, the groups' ``similarity`` and the
        ``trajectory``.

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
    options, rng = SaemOptions(**meant_for(SaemOptions, vars(call))), make_rng(call.random_seed)
    if call.data is not None and call.model is not None:
        raise ValueError("Pass data or model, not both: a model holds its own data.")
    if call.data is None or hasattr(type(call.data), "basic_RVs"):
        for name, value in call.stated().items():
            if name not in _FOR_MODELS and (name, value) not in [("trace", "mean"), ("starts", 1)]:
                raise ValueError(f"{name} applies to saem on data, not on a model. Leave it out.")
        from pymc_ggm.plugin.saem_model import estimate_on_model

        model = call.model if call.data is None else call.data
        with open_workers(1, None, call.progressbar) as workers:
            return estimate_on_model(model, call.tau, call.r, options, rng, workers)

    by_label, similarity = call.tables(), call.similarity
    tables, priors, odds = list(by_label.values()), call.priors(by_label), call.odds(by_label)
    if not any(priors[0].estimates):
        fixed = f"tau={call.tau!r} and r are both fixed"
        raise ValueError(f"{fixed}, which leaves saem nothing to estimate.")
    require_room_for_subjects(tables, options.starts or USUAL_STARTS)
    # The advice ends in a call of fit, which has no say in the starts.
    warn_of_faults(by_label, meant_for(Options, call.stated()))
    priors[0].load_kernels()
    with open_workers(call.cores, call.executor, call.progressbar) as workers:
        estimation = Estimation(tables, priors, options, rng)
        estimation.run(workers)
        found = estimation.result()
        if odds is None and not workers.interrupted:
            priors = [with_estimates(each, found.tau, found.r) for each in priors]
            try:
                similarity, _ = pilot_similarity(tables, priors, options.max_effort, rng, workers)
            except KeyboardInterrupt:
                warn_at_call("The estimate of the similarity was interrupted.", ConvergenceWarning)
    return replace(found, similarity=similarity)
