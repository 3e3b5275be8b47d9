"""How many rows a network needs: fits to tables that are drawn from a known truth."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

import pymc_ggm as ggm
from pymc_ggm.api.simulate import read_truth, rows_of_precision
from pymc_ggm.data.arguments import Seed, count, make_rng, positive, probability
from pymc_ggm.data.covariance import MIN_ROWS
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.diagnostics import convergence_of
from pymc_ggm.summaries.edges import weigh_edges
from pymc_ggm.summaries.pair_likelihood import unit_columns, unit_diagonal
from pymc_ggm.summaries.verdicts import checked_evidence

_FEWEST_TABLES, _MOST_TABLES, _AIMED_ERROR, _MOST_UNSETTLED = 10, 100, 0.015, 0.25


def power(
    truth: Any,
    n: int | Iterable[int],
    *,
    graphs: str | None = None,
    tau: float | None = None,
    r: Any = None,
    evidence: float = 10.0,
    smallest: float | None = None,
    tables: int | None = None,
    max_effort: float = 5.0,
    cores: int | None = None,
    random_seed: Seed = 0,
    var_name: str | None = None,
    group: Hashable = None,
) -> pd.DataFrame:
    """Forecast what a fit finds with each number of complete, independent Gaussian rows.

    Parameters
    ----------
    truth : result, array, data frame or networkx graph
        Partial correlations, which are 0 where there is no edge; or a pilot's result. Each table
        then has its own truth from the pilot's posterior, with the weak edges that it cannot see.
    n : int or list of int
        The numbers of rows.
    graphs : {"decomposable", "all"}, optional
        As in `fit`. By default the pilot's kind, and otherwise "all".
    tau, r, max_effort, cores
        As in `fit`, for each table.
    evidence, smallest
        As in `edge_summary`.
    tables : int, optional
        The tables to draw for each ``n``. By default 10 to 100, until ``error`` is below 0.015.
    random_seed : int, Generator or None
        It is fixed, so each call gives one table.
    var_name, group : optional
        The network to take, if the pilot has several.

    Returns
    -------
    DataFrame
        One row for each ``n``, with averages over the tables:

        - ``sensitivity``: the share of true edges with the verdict "present", and its Monte Carlo
          ``error``.
        - ``false_discovery_rate``: the share of those verdicts that are false.
        - ``specificity``: the share of pairs without an edge that have the verdict "absent".
        - ``undecided``: the share of all pairs without a verdict.
        - ``sensitivity_above_half``, ``false_discovery_rate_above_half``: the first two for the
          edges with a probability above 0.5.
        - ``correlation``: between the true and the estimated partial correlations.
        - ``tables``: how many were drawn.

    Examples
    --------
    >>> ggm.power(ggm.fit(pilot, graphs="all"), n=[200, 500, 1000])
    """
    sizes = [count("n", each, minimum=MIN_ROWS) for each in (n if isinstance(n, Iterable) else [n])]
    if not sizes:
        raise ValueError("n is empty. Give the numbers of rows to try.")
    most = _MOST_TABLES if tables is None else count("tables", tables, minimum=2)
    evidence = checked_evidence(evidence)
    smallest = None if smallest is None else probability("smallest", smallest)
    pilot: Any = None
    known: Any = None
    if hasattr(truth, "posterior") or group is not None:
        pilot = read_posterior(truth, group, var_name).gaussians()
    elif (known := read_truth("truth", truth)) is None:
        raise ValueError("truth must be a result, or a matrix of partial correlations not all 0.")
    graphs = graphs or ("decomposable" if pilot and pilot.graphs.is_decomposable else "all")
    names = list(pilot.graphs.names if pilot else known)
    # Rates are averages over many pairs and tables, so each fit may be rougher than a reported one.
    options: dict[str, Any] = {"chains": 2, "draws": 200, "target_error": 0.03, "cores": cores}
    options |= {"graphs": graphs, "tau": tau, "r": r, "progressbar": False}
    options |= {"family": "gaussian", "lags": 0, "varying": False, "relative": False}
    options["max_effort"] = positive("max_effort", max_effort)

    def scored_fit(n_rows: int, rng: np.random.Generator) -> dict[str, float]:
        precision = np.asarray(known)
        if pilot is not None:
            at = rng.integers(pilot.graphs.n_chains), rng.choice(pilot.available)
            precision = pilot.matrix_at(*map(int, at)).draw(rng).precision()
        partials = -unit_diagonal(precision)[np.triu_indices(len(precision), 1)]
        rows = pd.DataFrame(rows_of_precision(precision, rng)(n_rows), columns=names)
        # The rows are Gaussian by design, and what a single table draws is no news to the user.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = ggm.fit(ggm.Covariance(rows.cov(), n_rows), random_seed=rng, **options)
        if result["posterior"].attrs.get("interrupted"):
            raise KeyboardInterrupt
        pairs, sizes = weigh_edges(posterior := read_posterior(result), None, 50)
        scores = _scores(
            pairs.verdicts(evidence, smallest), pairs.probability, sizes.mean, partials
        )
        return scores | {"settled": convergence_of(posterior, warn=False)["converged"]}

    found = {}
    for n_rows, rng in zip(sizes, make_rng(random_seed).spawn(len(sizes)), strict=True):
        scores: list[dict[str, Any]] = []
        while len(scores) < most:
            scores.append(scored_fit(n_rows, rng.spawn(1)[0]))
            error = pd.DataFrame(scores)["sensitivity"].sem()
            if not tables and len(scores) >= _FEWEST_TABLES and error <= _AIMED_ERROR:
                break
        found[n_rows] = {**pd.DataFrame(scores).mean(), "error": error, "tables": len(scores)}
    table = pd.DataFrame.from_dict(found, orient="index").rename_axis("n")
    if (unsettled := 1 - table.pop("settled").min()) > _MOST_UNSETTLED:
        warn_at_call(
            f"Up to {unsettled:.0%} of the fits did not converge, so the forecast may be off. "
            "Allow a larger max_effort.",
            ggm.ConvergenceWarning,
        )
    table.attrs["graphs"] = graphs
    return table


def _scores(verdict: Any, chances: np.ndarray, sizes: np.ndarray, partials: np.ndarray) -> dict:
    is_true, scores = partials != 0, {}
    selections = {"": verdict == "present", "_above_half": chances > 0.5}
    with np.errstate(invalid="ignore", divide="ignore"):
        for suffix, is_found in selections.items():
            n_false = is_found[~is_true].sum()
            scores[f"sensitivity{suffix}"] = is_found[is_true].sum() / is_true.sum()
            scores[f"false_discovery_rate{suffix}"] = n_false / max(is_found.sum(), 1)
        scores["specificity"] = (verdict[~is_true] == "absent").sum() / (~is_true).sum()
        scores["correlation"] = (unit_columns(partials) @ unit_columns(sizes)) or np.nan
    return scores | {"undecided": (verdict == "undecided").mean()}
