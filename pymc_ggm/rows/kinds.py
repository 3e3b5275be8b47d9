"""The kinds of layer, and the model, variables and distribution that a table's layers make."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.cells import IncompleteRows, MissingCells, NormalScoreRows, RankedCells
from pymc_ggm.rows.counts import Counts, RowLevels, ShareRows
from pymc_ggm.rows.distribution import FittedRows, LayerDraws
from pymc_ggm.rows.factors import Factors
from pymc_ggm.rows.lags import Lags
from pymc_ggm.rows.layer import CellLayer, Layer, ScatterLayer, Variable, WorkingRows, WrappedRows
from pymc_ggm.rows.means import Means, MeasuredRows, NestedMeans
from pymc_ggm.rows.protocol import Arrays, RowModel
from pymc_ggm.rows.tails import Tails
from pymc_ggm.rows.varying import VaryingLags, VaryingPrecisions

# An augmented scatter depends on the current precision, so it is drawn in every Gibbs step. Up to
# this many steps lie between two sweeps over expensive rows, and each has this much overhead.
_MOST_STEPS_A_SWEEP, _STEP_EFFORT = 4, 1e-3


class CompleteRows(RowModel):
    """Rows with no unknowns: their scatter says all."""

    is_fixed, has_parameters = True, False

    def __init__(self, scatter: Scatter) -> None:
        self._scatter = scatter

    def __deepcopy__(self, memo: dict[int, object]) -> "CompleteRows":
        # The scatter is never changed, and a subclass replaces its draws whole.
        return copy.copy(self)

    def scatter(self) -> Scatter:
        return self._scatter


class AdjustedRows(CompleteRows):
    """The graph sees residuals, and fewer rows. Effects are drawn only for the result."""

    has_parameters = True

    def __init__(self, table: Table) -> None:
        super().__init__(Scatter(table.scatter, table.n_free))
        self._drawn = self._fitted = Means(table, WorkingRows(table))

    def parameters(self, precision: np.ndarray, rng: np.random.Generator) -> Arrays:
        fitted, self._drawn = self._fitted, copy.copy(self._fitted)
        n_means = len(fitted.levels)
        noise = rng.standard_normal((len(precision), n_means + len(fitted.slopes)))
        errors = solve_triangular(np.linalg.cholesky(precision).T, noise, check_finite=False).T
        self._drawn.levels = fitted.levels + errors[:n_means] / np.sqrt(fitted.worth)[:, None]
        self._drawn.slopes = fitted.slopes + errors[n_means:]
        return self._drawn.parameters()

    def latent(self) -> Arrays:
        """Give the subjects' means that were drawn with the last `parameters`."""
        return self._drawn.latent()


class LayeredRows(RowModel):
    """A Gibbs sampler over layers, in their order from the cells inwards.

    What the last one leaves, times each row's weight, is Gaussian with the graph's precision.
    """

    def __init__(self, table: Table, kinds: Sequence[type[CellLayer]]) -> None:
        self.rows, self.layers = WorkingRows(table), list[CellLayer]()
        for kind in kinds:
            self.layers.append(kind(table, self.rows))
            self.layers[-1].settle()
        n_nodes, n_rows = self.rows.values.shape
        own = 6e-5 + 1e-9 * n_nodes * (n_rows + n_nodes) * (1.5 + 0.03 * n_nodes)
        self.sweep_effort = sweep = float(own + sum(layer.effort for layer in self.layers))
        step, self.sweep_share = sum(layer.augmentation_effort for layer in self.layers), 1.0
        if step:
            self.sweep_share = min(max((step + _STEP_EFFORT) / sweep, 1 / _MOST_STEPS_A_SWEEP), 1)
        self.effort = self.sweep_share * sweep + step

    def scatter(self) -> Scatter:
        rows = self.rows
        if (matrix := rows.augmented_scatter) is None:
            matrix = np.zeros((len(rows.values),) * 2)
            roots = np.sqrt(rows.weights * rows.survey_weights)
            for block in rows.blocks():
                weighted = rows.innovations[:, block] * roots[block]
                matrix += weighted @ weighted.T
        # The paper's prior on the mean is worth a row.
        scatter = Scatter(matrix, round(rows.survey_weights @ rows.is_innovation) + 1)
        for layer in self.layers:
            scatter = layer.scatter(scatter)
        return scatter

    def update(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        self.rows.precision = np.ascontiguousarray(precision)
        if self.sweep_share == 1 or rng.random() < self.sweep_share:
            self.sweep(precision, rng)
        for layer in self.layers:
            layer.draw_augmented_scatter(rng)

    def sweep(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        """Move the layers' unknowns, but not the augmented scatter."""
        rows = self.rows
        rows.precision = np.ascontiguousarray(precision)
        rows.use(rows.precision[None])
        for layer in reversed(self.layers):
            layer.prepare(rng)
        for layer in self.layers:
            layer.update(rng)
            layer.settle()

    def next_scatter(self, precision: np.ndarray, rng: np.random.Generator) -> Scatter:
        self.sweep(precision, rng)
        return self.layers[-1].subject_scatters() or self.scatter()

    def parameters(self, precision: np.ndarray, rng: np.random.Generator) -> Arrays:
        return {name: each for layer in self.layers for name, each in layer.parameters().items()}

    def latent(self) -> Arrays:
        return {name: each for layer in self.layers for name, each in layer.latent().items()}

    def watched(self) -> np.ndarray:
        return np.concatenate([layer.watched() for layer in self.layers])

    def state(self) -> Arrays:
        states = (layer.state().items() for layer in self.layers)
        return {name: each.copy() for own in states for name, each in own if each.size}

    def restore(self, state: Arrays) -> None:
        for layer in self.layers:
            layer.restore(state)
            layer.settle()


# In their order from the table's cells to the graph.
LAYERS: list[type[Layer]] = [
    MeasuredRows,
    MissingCells,
    RankedCells,
    Counts,
    Means,
    NestedMeans,
    RowLevels,
    Lags,
    VaryingLags,
    Tails,
    VaryingPrecisions,
    Factors,
]


def layers_of(table: Table) -> list[type[Layer]]:
    return [kind for kind in LAYERS if kind.applies(table)]


def row_variables(table: Table) -> dict[str, Variable]:
    """Give the variables that a table's layers declare."""
    return {name: each for kind in layers_of(table) for name, each in kind.variables(table).items()}


def row_model(table: Table, chain: int = 0) -> RowModel:
    """Give a new model of a table's rows, for the chain of this number."""
    kinds = layers_of(table)
    model = _on_cells(table, [kind for kind in kinds if issubclass(kind, CellLayer)])
    for kind in kinds:
        if issubclass(kind, ScatterLayer):
            model = WrappedRows(table, model, kind, chain)
            _check_declared(model.layer, table)
    return model


def _on_cells(table: Table, kinds: list[type[CellLayer]]) -> RowModel:
    """Take a closed form where there is one, since it does not visit every row in each update."""
    if table.rows is None or not kinds:
        return CompleteRows(Scatter(table.scatter, table.n))
    if kinds == [MissingCells]:
        return IncompleteRows(table.rows)
    if kinds == [Means]:
        return AdjustedRows(table)
    model = LayeredRows(table, kinds)
    for layer in model.layers:
        _check_declared(layer, table)
    return model


def _check_declared(layer: Layer, table: Table) -> None:
    """Refuse, before any sampling, a layer whose draws a result could not keep."""
    declared = layer.variables(table)
    for is_parameter, given in ((True, layer.parameters()), (False, layer.latent())):
        for name, values in given.items():
            own = declared.get(name)
            is_placed = own is not None and (own.dataset == "posterior") == is_parameter
            if own is None or not is_placed or len(own.dims) != np.ndim(values):
                raise TypeError(
                    f"The layer {type(layer).__name__} gives {name!r}, but its variables do not "
                    "declare that with the right dataset and one name for each dimension."
                )


def row_distribution(table: Table, draws: LayerDraws) -> FittedRows:
    """Give the distribution of a fit's rows, in which each layer subclasses those after it."""
    kinds = [kind.distribution for kind in layers_of(table)]
    if table.transform:
        kinds.insert(0, ShareRows if table.transform == "log" else NormalScoreRows)
    bases = (*(kind for kind in kinds if kind is not FittedRows), FittedRows)
    return type("LayeredDistribution", bases, {})(table, draws, partial(row_model, table))
