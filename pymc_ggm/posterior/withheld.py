"""The rows of a fit whose result no longer holds them."""

import json
from typing import Any

import numpy as np

from pymc_ggm.data.checks.finding import NOT_TESTED, VIOLATED, Finding
from pymc_ggm.data.messages import warn_about_data
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.rows.distribution import Autoregression
from pymc_ggm.rows.lags import largest_roots

NEEDS_ROWS = "This needs the fitted rows, which result lacks. Use the whole result."
# These need only the draws and the table's sums.
_OF_SUMS = {"table", "draws", "design", "subjects", "n_rows", "scale", "units", "output_scale"}
_OF_SUMS |= {"innovation", "correlations", "family", "references", "describe", "describe_rows"}
_OF_SUMS |= {"normal_residuals", "persons"}


class Withheld:
    """Stands in for ``rows``. It answers from the ``digest`` that ``save(rows=False)`` left.

    With ``is_plain``, the rows were complete and Gaussian with one mean, so their sums say all.
    """

    def __init__(self, rows: Any, result: Result) -> None:
        self._rows, self._constants = rows, read_dataset(result, "constant_data")
        digest = read_dataset(result, "digest")
        self.digest = {str(name): each.values for name, each in digest.items()}
        self._checks = json.loads(digest.attrs.get("checks", "{}"))
        self.is_plain = not (self._constants.attrs["has_design"] or self._constants["n_missing"])
        rows.spread = self.digest.get("spread", rows.spread)

    def __getattr__(self, name: str) -> Any:
        """Pass on what needs no rows, and refuse all else. Normal scores are read off the rows."""
        if name in _OF_SUMS or (self.is_plain and name != "observed" and not self.table.transform):
            return getattr(self._rows, name)
        raise ValueError(NEEDS_ROWS)

    def model(self) -> Any:
        if not (self.is_plain or self.digest):
            warn_about_data(
                "result has lost its rows, so verdicts rest on Bayes factors alone. To share a "
                "result without its rows, use save(result, path, rows=False)."
            )
        return self._rows.model() if self.is_plain else None

    def review(self) -> dict[str, Finding]:
        """Give the verdicts without their words, which may quote a cell."""
        found = self._rows.review()
        for name in found.keys() & self._checks.keys():
            verdict, statistic = self._checks[name]
            text = f"The rows failed the check of {name}" * (verdict == VIOLATED)
            found[name] = Finding(verdict, statistic, text, text and "see the result that has them")
        return found

    def hidden_factors(self) -> Finding | None:
        is_untested = "hidden_factors" in self._checks
        return self._rows.hidden_factors() or (Finding(NOT_TESTED) if is_untested else None)

    def unobserved_pairs(self) -> np.ndarray:
        return self.digest.get("unobserved", self._rows.unobserved_pairs())

    def autoregression(self) -> Autoregression:
        unknown = np.full(self.draws["lagged"][0, 0].size, np.nan)
        own: Any = [self.digest.get(name, unknown) for name in ("lag_estimates", "lag_variances")]
        spreads = self._constants["within_sd"].values
        return Autoregression(spreads, self._rows._prior_odds, lambda *_: own, largest_roots)
