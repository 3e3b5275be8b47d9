"""The rows on which a fit's assumptions are to be tested."""

from typing import NamedTuple

import numpy as np

from pymc_ggm.data.adjustment import rough_fit
from pymc_ggm.data.table import Table
from pymc_ggm.results.groups import Result
from pymc_ggm.results.layout import read_prepared


class Residuals(NamedTuple):
    """A fit's table, and what its means and lags leave of each row.

    ``rows`` is (n, p), in the table's order and in modelled units, or None for a `Covariance`.
    It is NaN in missing cells, and in rows that have too few before them. Under the copula it
    starts from normal scores; Student-t rows are not weighted.
    """

    table: Table
    rows: np.ndarray | None


def residual_rows(result: Result) -> Residuals:
    """Take covariates, subjects' means and lags out of a fit's rows."""
    table = read_prepared(result)
    if table.design is None or table.rows is None:
        return Residuals(table, table.rows)
    return Residuals(table, rough_fit(table.rows, table.design).innovations)
