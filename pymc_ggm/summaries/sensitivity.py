"""How far the edges' probabilities and verdicts rest on tau and r."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data import arguments
from pymc_ggm.data.arguments import Seed
from pymc_ggm.posterior.base import Curves, Posterior, Rerun, Result, reruns
from pymc_ggm.posterior.read import tabulate
from pymc_ggm.summaries.edges import edge_summary
from pymc_ggm.summaries.partials import in_pair_order

# The verdicts hardly use the draws of the partial correlations.
_DRAWS_A_CHAIN = 100
_KEPT = ["node", "node_bis", "probability", "mcse", "bayes_factor", "verdict", "fragile"]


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

    def judged(posterior: Posterior) -> pd.DataFrame:
        observed = next(iter(posterior.data_sets), None)
        table = edge_summary(posterior, evidence=evidence, draws=_DRAWS_A_CHAIN, observed=observed)
        return in_pair_order(table, posterior.index("node"))[_KEPT].reset_index(drop=True)

    def table_of(posterior: Posterior) -> pd.DataFrame:
        as_fitted = judged(posterior)
        tables = {
            (parameter, value): judged(varied)
            for parameter, curves in follow_prior(posterior, tau, r, rerun).items()
            for value, varied in zip(curves.values, curves.posteriors, strict=True)
        }
        parts = [each.assign(verdict_as_fitted=as_fitted["verdict"]) for each in tables.values()]
        if not parts:
            raise ValueError("None of these values is within the reach of the draws.")
        names = ["parameter", "value"]
        table = pd.concat(parts, keys=list(tables), names=names).reset_index(names)
        changes = table["verdict"] != table["verdict_as_fitted"]
        return table.assign(changes=changes).reset_index(drop=True)

    with reruns(max_effort, cores, progressbar, random_seed) as rerun:
        return tabulate(table_of, result, group, var_name)


def follow_prior(posterior: Posterior, tau: Any, r: Any, rerun: Rerun) -> dict[str, Curves]:
    """Give the curves of each parameter that the prior has, and the user has not left out."""
    grids = {
        "tau": _grid("tau", tau, arguments.positive),
        "r": _grid("r", r, arguments.probability),
    }
    found = {}
    for parameter, values in grids.items():
        if values is not None and not len(values):
            continue
        if (curves := posterior.curves(parameter, values, rerun)) is not None:
            found[parameter] = curves
        elif values is not None:
            raise ValueError(f"{parameter} was given, but result has no single {parameter}.")
    if not found:
        raise ValueError("There is no single tau or r to vary in result's prior.")
    return found


def _grid(name: str, values: Any, check: Any) -> np.ndarray | None:
    if values is None:
        return None
    return np.unique([check(name, each) for each in (values if np.iterable(values) else [values])])
