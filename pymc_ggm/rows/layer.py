"""A layer of rows: one step between a table's cells and the Gaussian that the graph is about.

A layer updates its unknowns, declares its variables, and gives its law for new rows. Storing,
reading, predicting and diagnosing know it by those alone.
"""

from abc import ABC, abstractmethod
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.law import LayerDraws, RowLaw
from pymc_ggm.rows.protocol import Arrays, RowModel
from pymc_ggm.rows.windows import Windows

_BLOCK = 2048


class Variable(NamedTuple):
    """How a result keeps one of a layer's variables.

    Attributes
    ----------
    dims : tuple of str
        Its dimensions after the chain and the draw.
    dataset : str
        ``"posterior"`` for one of `Layer.parameters`, and another for one of `Layer.latent`.
    is_in_law : bool
        Whether `Layer.law` reads it draw by draw. Summaries then use only the draws that have it.
    """

    dims: tuple[str, ...]
    dataset: str = "posterior"
    is_in_law: bool = True


class Layer(ABC):
    """The class describes a kind of layer, and an instance holds one chain's unknowns."""

    # The nominal CPU seconds that it adds to an update of the rows.
    effort = 0.0

    @staticmethod
    @abstractmethod
    def applies(table: Table) -> bool:
        """Say whether a table's rows have this layer."""

    @staticmethod
    @abstractmethod
    def variables(table: Table) -> dict[str, Variable]:
        """Declare all that `parameters` and `latent` give."""

    @staticmethod
    def labels(table: Table) -> Arrays:
        """Label the dimensions that it brings, beyond ``node`` and ``row``."""
        return {}

    @staticmethod
    @abstractmethod
    def law(law: RowLaw, table: Table, draws: LayerDraws) -> RowLaw:
        """Add its part to the law of new rows."""

    def parameters(self) -> Arrays:
        """Give what a result keeps of every draw, in the data's units."""
        return {}

    def latent(self) -> Arrays:
        """Give the unknowns that grow with the table, which a result keeps of some draws."""
        return {}

    def watched(self) -> np.ndarray:
        """Give, from the latest update, any probabilities that a run must make precise."""
        return np.zeros(0)

    @abstractmethod
    def state(self) -> Arrays:
        """Give all that `restore` needs, under names that no other layer uses."""

    @abstractmethod
    def restore(self, state: Arrays) -> None:
        """Go back to a saved `state`."""


class WorkingRows:
    """One chain's rows at each stage, which its `CellLayer` objects share.

    Arrays are (node, row), with the rows in order of subject and time.

    Attributes
    ----------
    values, deviations, innovations : ndarray
        The cells, with the unknown ones drawn; those less their means; and less their past too.
    weights : ndarray of shape (row,)
        The factor on each row's precision. It is 0 for a row that is no innovation.
    places : ndarray
        The place here of each of the table's rows, or -1 if it is not modelled.
    bounds : ndarray
        Where each subject's rows begin, and where the last one's end.
    precision, precisions : ndarray
        During an update, the graph's; and the innovations', one for all or one a subject.
    windows : Windows
        The law of the deviations, during an update.
    latent_variances : ndarray or None
        Where only ranks are seen, the variances to which the columns are held.
    shift : ndarray or float
        What the cells have just lost in each column, and the means must lose too.
    stand_in : ndarray or None
        What the graph sees in the place of the innovations' scatter.
    """

    precision: np.ndarray
    precisions: np.ndarray
    windows: Windows

    def __init__(self, table: Table) -> None:
        assert table.rows is not None and table.design is not None
        order = table.design.order
        self.values = self.deviations = self.innovations = np.ascontiguousarray(table.rows[order].T)
        self.is_innovation = table.design.is_innovation[order]
        self.weights = self.is_innovation.astype(float)
        self.latent_variances: np.ndarray | None = None
        self.shift: np.ndarray | float = 0.0
        self.places = np.full(table.n, -1)
        self.places[order] = np.arange(len(order))
        self.bounds = np.append(0, np.cumsum(np.bincount(table.design.subject[order])))
        self.stand_in: np.ndarray | None = None

    @property
    def spans(self) -> np.ndarray:
        """The bounds of the rows that share each of the ``precisions``."""
        return self.bounds if len(self.precisions) > 1 else self.bounds[[0, -1]]

    def with_precisions(self) -> list[tuple[slice, np.ndarray]]:
        """Split the rows into parts that have one precision."""
        if len(self.precisions) == 1:
            return [(block, self.precisions[0]) for block in self.blocks()]
        return list(zip(starmap(slice, pairwise(self.bounds)), self.precisions, strict=True))

    def blocks(self) -> list[slice]:
        """Split the rows into parts whose products stay in the processor's cache."""
        return [slice(row, row + _BLOCK) for row in range(0, len(self.weights), _BLOCK)]


class CellLayer(Layer):
    """A layer that works on the rows themselves, as one step of their Gibbs sampler."""

    # The nominal CPU seconds of `draw_stand_in`.
    stand_in_effort = 0.0

    @abstractmethod
    def __init__(self, table: Table, rows: WorkingRows) -> None:
        """Start from the rows as the layers before it leave them."""

    def prepare(self, rng: np.random.Generator) -> None:
        """Change the rows' ``windows``, before the layers that lie nearer the cells use them."""
        return

    def update(self, rng: np.random.Generator) -> None:
        """Move its unknowns by a step that keeps their law given all else."""
        return

    def settle(self) -> None:
        """Work the next stage of the rows out from the one before it."""
        return

    def draw_stand_in(self, rng: np.random.Generator) -> None:
        """Draw the rows' ``stand_in`` given the graph's precision, if it makes one."""
        return

    def subject_scatters(self) -> Scatter | None:
        """Give what its stand-in is worth, as a stack with one matrix a subject.

        Their sum has the slope and the curvature of the likelihood without the stand-in.
        """
        return None

    def scatter(self, scatter: Scatter) -> Scatter:
        """Add any term of its own to the likelihood of the precision."""
        return scatter


class ScatterLayer(Layer):
    """A layer next to the graph, which needs only the scatter of what the others leave.

    So it combines with every other layer, and with a `Covariance`, and does not grow with the rows.
    """

    @abstractmethod
    def __init__(self, table: Table, scatter: Scatter) -> None: ...

    def start(self, scatter: Scatter, chain: int) -> None:
        """Go to where the chain of this number starts, if chains should start apart."""
        return

    def prepare(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        """Draw whatever `inner_scatter` integrates out, before the other methods use it."""
        return

    def move_with(
        self, sampler: object, scatter: Scatter, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Move together with the graph's sampler, if that can, and give its new precision."""
        return None

    @abstractmethod
    def outer_precision(self, precision: np.ndarray) -> np.ndarray:
        """Give the precision of the rows that it is handed, from the graph's."""

    @abstractmethod
    def update(self, precision: np.ndarray, scatter: Scatter, rng: np.random.Generator) -> None:
        """Move its unknowns, given the graph's precision and the scatter that it is handed."""

    @abstractmethod
    def inner_scatter(self, scatter: Scatter) -> Scatter:
        """Give the likelihood of the graph's precision, from the scatter that it is handed."""


class WrappedRows:
    """Any model of rows, with a `ScatterLayer` between it and the graph."""

    is_fixed, has_parameters = False, True

    def __init__(self, table: Table, outer: RowModel, kind: type[ScatterLayer], chain: int) -> None:
        self.outer, self._handed = outer, outer.scatter()
        self.layer = kind(table, self._handed)
        self.layer.start(self._handed, chain)
        self.effort = outer.effort + self.layer.effort

    def scatter(self) -> Scatter:
        return self.layer.inner_scatter(self._handed)

    def update(
        self, precision: np.ndarray, rng: np.random.Generator, sampler: object = None
    ) -> None:
        """Move the unknowns. The ``sampler`` that holds this precision may be moved too."""
        self.layer.prepare(precision, rng)
        if not self.outer.is_fixed:
            self.outer.update(self.layer.outer_precision(precision), rng)
            self._handed = self.outer.scatter()
        moved = self.layer.move_with(sampler, self._handed, rng)
        self.layer.update(precision if moved is None else moved, self._handed, rng)

    def parameters(self, precision: np.ndarray, rng: np.random.Generator) -> Arrays:
        self.layer.prepare(precision, rng)
        if not self.outer.has_parameters:
            return self.layer.parameters()
        outer = self.outer.parameters(self.layer.outer_precision(precision), rng)
        return outer | self.layer.parameters()

    def latent(self) -> Arrays:
        return self.outer.latent() | self.layer.latent()

    def watched(self) -> np.ndarray:
        return np.concatenate([self.outer.watched(), self.layer.watched()])

    def state(self) -> Arrays:
        return self.outer.state() | {name: each.copy() for name, each in self.layer.state().items()}

    def restore(self, state: Arrays) -> None:
        self.outer.restore(state)
        self._handed = self.outer.scatter()
        self.layer.restore(state)
