"""Naming a stated mean or scale that an observed table grossly contradicts.

Either would change the graph silently: a wrong mean acts as a common factor, and a wrong scale
makes the prior outweigh the rows.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from pymc_ggm.data.messages import shown, warn_about_data
from pymc_ggm.plugin.expressions import is_a, origin, reads
from pymc_ggm.plugin.forms import Form
from pymc_ggm.plugin.model_reader import (
    Block,
    MatrixTable,
    TableVariables,
    graph_under,
    hyperparameters_of,
    uses_of,
)
from pymc_ggm.plugin.steps.base import Point, PointFunction
from pymc_ggm.plugin.variables import GraphicalNormalRV, labels_of, parameters_of

_FEWEST_ROWS = 8
# In standard deviations. A mean or a spread must also be wrong beyond a chance of this much.
_WRONG_MEAN, _CHANCE = 0.5, 1e-5
# The ratios of the data's standard deviation to the stated one that do little harm. A Wishart's
# location weighs as much as one row, so it may be far too small before that matters.
_OF_CORRELATIONS, _OF_A_SLAB, _OF_A_WISHART = (1 / 2, 2), (1 / 5, 5), (1 / 5, 30)


def warn_of_units(model: pm.Model, block: Block, point: Point | None) -> None:
    """Check each observed table of a block, as far as the model fixes its mean and its scale."""

    def is_stated(*parts: Any) -> bool:
        return not reads(model, parts, model.free_RVs)

    for table, prior in _tables(model, block):
        cells, mean, _, form = table
        if cells.variables[0] not in model.observed_RVs or not is_stated(form.chosen):
            continue
        scale = prior.get("phi", prior.get("scale"))
        read = PointFunction(model, [table.rows(), prior], {"mode": "FAST_COMPILE"})
        (rows, _, chosen), values = read(point := point or model.initial_point())
        rows = np.ma.array(rows, mask=False if cells.is_missing is None else cells.is_missing)
        rows = rows[np.broadcast_to(True if chosen is None else chosen != 0, rows.shape[:-1])]
        if (counts := rows.count(axis=0)).min() < _FEWEST_ROWS or not rows.std(axis=0).all():
            continue
        names = labels_of(model, cells.name) or labels_of(model, block.name) or range(len(counts))
        spreads = np.asarray(rows.std(axis=0, ddof=1))
        offsets = np.abs(np.asarray(rows.mean(axis=0))) / spreads
        is_wrong = offsets > np.fmax(_WRONG_MEAN, stats.t.isf(_CHANCE, counts - 1) / counts**0.5)
        if is_wrong.any() and is_stated(mean):
            worst = int(np.argmax(offsets * is_wrong))
            warn_about_data(
                f"The column {shown(names[worst])} of {cells.name!r} lies {offsets[worst]:.2g} "
                "standard deviations from the mean mu that the model states, which can make "
                "false edges. Centre the table, or give mu a prior."
            )

        stated, (low, high), cure = _stated_spread(form, values)
        ratios = spreads / stated
        least, most = np.sqrt(stats.chi2.ppf([[_CHANCE], [1 - _CHANCE]], counts - 1) / (counts - 1))
        low, high = np.fmin(low, least), np.fmax(high, most)
        # A mean that differs by row may explain most of a spread, and heavy tails inflate it.
        is_wider = table.nu is None and (is_stated(mean) or all(mean.broadcastable[:-1]))
        is_wrong = ((ratios < low) | (ratios > high) & is_wider) & ~np.isclose(spreads, 1, 0.2)
        is_known = is_stated(form.weight, form.spread, None if form.is_correlation else scale)
        if is_wrong.any() and is_known and values.get("reach", 1) == 1:
            worst = int(np.argmax(np.abs(np.log(ratios)) * is_wrong))
            warn_about_data(
                f"The standard deviation of the column {shown(names[worst])} of {cells.name!r} is "
                f"{ratios[worst]:.2g} times the one that the model states, which can change the "
                f"graph. Standardise the table, or {cure}."
            )


def _stated_spread(form: Form, prior: dict[str, Any]) -> tuple[Any, tuple[float, float], str]:
    if form.is_correlation:
        return 1.0, _OF_CORRELATIONS, "give SparseCholeskyCov an sd_dist on the data's scale"
    if "phi" not in prior:
        return prior["scale"], _OF_A_SLAB, "leave scale out, so that it is learned"
    location = np.diag(prior["phi"]) if prior["phi"].ndim else prior["phi"]
    cure = "state its scale: by phi=np.diag(variances), or for a GraphicalNormal by tau alone"
    return np.sqrt(location / prior["delta"]), _OF_A_WISHART, cure


def _tables(model: pm.Model, block: Block) -> Iterator[tuple[MatrixTable, dict[str, Any]]]:
    for matrix, tables in zip(block.matrices, uses_of(model, block).tables, strict=True):
        yield from ((table, hyperparameters_of(matrix)) for table in tables)
    for cells in map(TableVariables.of, model.observed_RVs):
        drawn = cells.distribution
        if is_a(drawn, GraphicalNormalRV) and not drawn.owner.op.is_summary:
            given = parameters_of(drawn)
            if graph_under(drawn) is origin(block.leader) and drawn.ndim == 2:
                table = MatrixTable(cells, given.mu, None, Form(spread=given.scale))
                yield table, hyperparameters_of(drawn)
