"""The rows of a fit whose result no longer holds them."""

import json
from typing import Any, NoReturn, cast

import numpy as np
import xarray as xr

from pymc_ggm.data.checks.finding import NOT_TESTED, VIOLATED, Finding
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.exceptions import DataWarning
from pymc_ggm.posterior.base import Description
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.rows.distribution import Autoregression, FittedRows
from pymc_ggm.rows.lags import LaggedRows, largest_roots


def refuse(*_: Any, **__: Any) -> NoReturn:
    raise ValueError("This needs the fitted rows, which result lacks. Use the whole result.")


class Withheld(FittedRows):
    """Answers from the ``digest`` that ``save(rows=False)`` left, if there is one.

    With ``is_plain``, the rows were complete and Gaussian with one mean, so their sums say all.
    """

    is_plain: bool
    constants: xr.Dataset
    checks: dict[str, tuple[str, float]]

    def model(self) -> Any:
        if not (self.is_plain or self.digest):
            warn_at_call(
                "result has lost its rows, so verdicts rest on Bayes factors alone. To share a "
                "result without its rows, use save(result, path, rows=False).",
                DataWarning,
            )
        return super().model() if self.is_plain else None

    def read(self, *arguments: Any, **named: Any) -> Any:
        return (super().read if self.is_plain else refuse)(*arguments, **named)

    def blank(self, *arguments: Any) -> Any:
        return (super().blank if self.is_plain else refuse)(*arguments)

    observed = refuse
    # Normal scores are read off the fitted rows.
    _knots = property(refuse)

    def review(self) -> dict[str, Finding]:
        """Give the verdicts without their words, which may quote a cell."""
        found = super().review()
        for name in found.keys() & self.checks.keys():
            verdict, statistic = self.checks[name]
            text = f"The rows failed the check of {name}" * (verdict == VIOLATED)
            found[name] = Finding(verdict, statistic, text, text and "see the result that has them")
        return found

    def hidden_factors(self) -> Finding | None:
        is_untested = "hidden_factors" in self.checks
        return super().hidden_factors() or (Finding(NOT_TESTED) if is_untested else None)

    def unobserved_pairs(self) -> np.ndarray:
        return self.digest.get("unobserved", super().unobserved_pairs())

    def autoregression(self) -> Autoregression:
        def likelihoods(*_: Any) -> tuple[np.ndarray, np.ndarray]:
            kept = self.digest or refuse()
            return kept["lag_estimates"], kept["lag_variances"]

        odds = cast(LaggedRows, self)._prior_odds
        return Autoregression(self.constants["within_sd"].values, odds, likelihoods, largest_roots)


def withheld(rows: FittedRows, result: Result) -> Withheld:
    """Give the same distribution, which refuses whatever would need the rows."""
    own = type("WithheldRows", (Withheld, type(rows)), {})(rows.table, rows.draws, rows.model)
    own.constants = constants = read_dataset(result, "constant_data")
    own.is_plain = not (constants.attrs["has_design"] or constants["n_missing"])
    own.digest = {str(name): each.values for name, each in read_dataset(result, "digest").items()}
    own.checks = json.loads(read_dataset(result, "digest").attrs.get("checks", "{}"))
    own.spread = own.digest.get("spread", own.spread)
    return own


def kept_description(result: Result, rest: Description) -> Description:
    """Give the description that was made with the rows, or say that there is none."""
    if kept := read_dataset(result, "digest").attrs.get("description"):
        return Description(**json.loads(kept))
    unknown = "The result has lost its rows, so the data and their model cannot be described."
    return rest._replace(data=unknown, model="")
