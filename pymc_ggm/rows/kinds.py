"""The kinds of row."""

from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.complete import CompleteRows
from pymc_ggm.rows.missing import MissingCells
from pymc_ggm.rows.protocol import RowModel


def row_model(table: Table) -> RowModel:
    """Give a new model of a table's rows, for one chain."""
    if (design := table.design) is not None:
        if design.family != "gaussian" or design.lags or table.n_missing:
            raise NotImplementedError("This kind of row has no sampler yet.")
        return CompleteRows(Scatter(table.scatter, table.n_free))
    if table.rows is not None and table.n_missing:
        return MissingCells(table.rows)
    return CompleteRows(Scatter(table.scatter, table.n))
