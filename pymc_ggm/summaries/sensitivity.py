"""How far the edges' probabilities and verdicts rest on tau and r."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data import arguments
from pymc_ggm.data.arguments import Seed, make_rng
from pymc_ggm.data.messages import joined, warn_at_call
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.mixing import seed_gap
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.posterior.base import Curves, Posterior, Rerun
from pymc_ggm.posterior.draws import SEED_GAP_LIMIT
from pymc_ggm.posterior.read import Result, tabulate
from pymc_ggm.summaries.verdicts import checked_evidence, weigh_first


def prior_sensitivity(
    result: Result,
    *,
    tau: Iterable[float] | None = None,
    r: Iterable[float] | None = None,
    evidence: float = 10.0,
    var_name: str | None = None,
    max_effort: float = 10.0,
    cores: int | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
    group: Hashable = None,
) -> pd.DataFrame:
    """Tabulate each edge at other values of tau and of r, and mark the verdicts that change.

    A result of `fit` is sampled anew at each value, with all its groups. The draws of `pm.sample`
    are reweighted instead, and values that they cannot reach are left out. While one parameter
    changes the other stays as it was: fixed, or averaged over. For one that was drawn, the value
    used is its posterior median.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    tau, r : list of float, optional
        The values to try; an empty list leaves the parameter out. By default tau and the odds of r
        go from a quarter of the value used to four times it, or as far as reweighting reaches.
    evidence, var_name
        As in `edge_summary`.
    max_effort, cores, random_seed, progressbar
        As in `fit`, for each new run.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        One row for each ``parameter``, ``value`` and pair, with the columns of `edge_summary` that
        bear on its ``verdict``. ``verdict_as_fitted`` is the result's own, and ``changes`` marks
        where the two differ.

    Examples
    --------
    >>> ggm.prior_sensitivity(result).query("changes")
    """
    evidence, rng = checked_evidence(evidence), make_rng(random_seed)

    def table_of(posterior: Posterior) -> pd.DataFrame:
        labels, as_fitted = posterior.pair_labels(), weigh_first(posterior).verdicts(evidence)
        found = follow_prior(posterior, tau, r, max_effort, cores, rng, progressbar)
        parts = [
            {"parameter": parameter, "value": value} | labels | weigh_first(own).columns(evidence)
            for parameter, curves in found.items()
            for value, own in zip(curves.values, curves.posteriors, strict=True)
        ]
        if not parts:
            raise ValueError("None of these values is within the reach of the draws.")
        table = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
        table["verdict_as_fitted"] = np.tile(as_fitted, len(parts))
        return table.assign(changes=table["verdict"] != table["verdict_as_fitted"])

    return tabulate(table_of, result, group, var_name)


def follow_prior(
    posterior: Posterior, tau: Any, r: Any, max_effort: float, cores: Any, seed: Seed, shows: bool
) -> dict[str, Curves]:
    """Give the curves of each parameter that the prior has, and the user has not left out."""
    grids, found = {}, {}
    for name, values, check in (("tau", tau, arguments.positive), ("r", r, arguments.probability)):
        given = [] if values is None else values if np.iterable(values) else [values]
        grids[name] = None if values is None else np.unique([check(name, x) for x in given])
    with open_workers(cores, None, shows) as workers:
        rerun = Rerun(arguments.positive("max_effort", max_effort), workers, make_rng(seed))
        for name, values in grids.items():
            if values is not None and not len(values):
                continue
            if (curves := posterior.curves(name, values, rerun)) is not None:
                found[name] = curves
            elif values is not None:
                raise ValueError(f"{name} was given, but result has no single {name}.")
    if not found:
        raise ValueError("There is no single tau or r to vary in result's prior.")
    for name, curves in found.items():
        gaps = np.array([seed_gap(each.pair_probabilities()[1]) for each in curves.posteriors])
        if posterior.read_rows and len(unsettled := curves.values[gaps > SEED_GAP_LIMIT]):
            warn_at_call(
                f"The edge probabilities at {name} = {joined(f'{x:.3g}' for x in unsettled)} may "
                "depend on the seed. Mind the error bars, or give these runs more max_effort.",
                ConvergenceWarning,
            )
    return found
