"""Student-t rows, as Gaussian rows with a gamma weight each (Finegold and Drton 2011).

A row of weight w has the precision w K, with w ~ Gamma(nu / 2, nu / 2) and nu ~ Gamma(2, 0.1).
"""

import math
from collections.abc import Hashable

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.design import damped
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.normal import Gaussian
from pymc_ggm.rows.distribution import Draw, FittedRows
from pymc_ggm.rows.draws import slice_step
from pymc_ggm.rows.following import Deviations
from pymc_ggm.rows.layer import CellLayer, Variable, WorkingRows
from pymc_ggm.rows.protocol import Arrays

# The degrees of freedom are gamma with the shape 2 and this rate, above the least.
PRIOR_RATE, LEAST_DEGREES = 0.1, 1.0
FIRST_DEGREES = 4.0


class StudentRows(FittedRows):
    """The innovation is the Gaussian of a row of weight 1."""

    family = "multivariate Student-t, with unknown degrees of freedom (Finegold and Drton 2011)"
    references = (
        "Finegold, M. and Drton, M. (2011). Robust graphical modeling of gene networks using "
        "classical and alternative t-distributions. The Annals of Applied Statistics 5, 1057-1080.",
    )

    def deviations(self, innovation: Gaussian, draw: Draw) -> Deviations:
        return super().deviations(innovation, draw)._replace(nu=float(self.draws.at("nu", draw)))

    def normal_residuals(self) -> None:
        return None

    def persons(self) -> tuple[tuple[Hashable, ...], np.ndarray] | None:
        found = super().persons()
        return found and (found[0], damped(found[1]))


class Tails(CellLayer):
    """The degrees of freedom ``nu``, and the rows' weights."""

    distribution = StudentRows

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.design.family == "student_t"

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        return {"nu": Variable(()), "weight": Variable(("row",), "latent", is_needed=False)}

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        self._rows, self.nu, (n_nodes, n_rows) = rows, FIRST_DEGREES, rows.values.shape
        scales = np.sqrt(table.scatter.diagonal() / (table.n_free - 1))
        rows.weights *= (self.nu + n_nodes) / (self.nu + scales**-2 @ rows.innovations**2)
        self.effort = 2e-5 + 1e-9 * n_rows * (60 + 0.05 * n_nodes**2)

    def update(self, rng: np.random.Generator) -> None:
        rows, n_nodes = self._rows, len(self._rows.values)
        blocks = ((rows.innovations[:, block], own) for block, own in rows.with_precisions())
        by_block = [np.einsum("jt,jt->t", own @ block, block) for block, own in blocks]
        distances = np.concatenate(by_block)[rows.is_innovation]
        self.nu = draw_degrees(self.nu, distances, n_nodes, rng)
        rows.weights[rows.is_innovation] = draw_weights(self.nu, distances, n_nodes, rng)

    def parameters(self) -> Arrays:
        return {"nu": np.array(self.nu)}

    def latent(self) -> Arrays:
        rows = self._rows
        has_weight = (rows.places >= 0) & rows.is_innovation[rows.places]
        weights = np.where(has_weight, rows.weights[rows.places], np.nan)
        return {"weight": weights.astype(np.float32)}

    def state(self) -> Arrays:
        return {"nu": np.array(self.nu), "weights": self._rows.weights}

    def restore(self, state: Arrays) -> None:
        self.nu, self._rows.weights[:] = float(state["nu"]), state["weights"]


@compiled()
def _log_posterior(log_nu: float, distances: np.ndarray, n_nodes: int) -> float:
    nu = math.exp(log_nu)
    if nu < LEAST_DEGREES:
        return -np.inf
    total = 0.0
    for distance in distances:
        total += math.log(nu + distance)
    each = math.lgamma((nu + n_nodes) / 2) - math.lgamma(nu / 2) + nu / 2 * log_nu
    return 2 * log_nu - PRIOR_RATE * nu + len(distances) * each - (nu + n_nodes) / 2 * total


def draw_degrees(nu: float, distances: np.ndarray, n_nodes: int, rng: np.random.Generator) -> float:
    """Make a slice step with the weights integrated out, given the rows' squared distances."""
    width = min(3.0, 40 / math.sqrt(len(distances)))
    log_nu = slice_step(lambda x: _log_posterior(x, distances, n_nodes), math.log(nu), width, rng)
    return math.exp(log_nu)


def draw_weights(
    nu: float | np.ndarray, distances: np.ndarray, n_nodes: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw the rows' weights, whose prior mean is 1."""
    return 2 * rng.standard_gamma((nu + n_nodes) / 2, len(distances)) / (nu + distances)
