"""The kinds of row."""

import numpy as np

from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.adjusted import AdjustedRows
from pymc_ggm.rows.complete import CompleteRows
from pymc_ggm.rows.layered import LayeredRows
from pymc_ggm.rows.missing import MissingCells
from pymc_ggm.rows.protocol import RowModel


def row_model(table: Table) -> RowModel:
    """Give a new model of a table's rows, for one chain."""
    rows, design = table.rows, table.design
    if rows is None or (design is None and not table.n_missing):
        return CompleteRows(Scatter(table.scatter, table.n))
    if design is None:
        return MissingCells(rows)
    values = np.ascontiguousarray(rows[design.order].T)
    if design.family == "gaussian" and not design.lags and not table.n_missing:
        return AdjustedRows(table, design, values)
    return LayeredRows(table, design, values)
