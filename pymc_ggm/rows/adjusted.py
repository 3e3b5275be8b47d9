"""Complete Gaussian rows with covariates or subjects, whose effects integrate out."""

import copy

import numpy as np
from scipy.linalg import solve_triangular

from pymc_ggm.data.design import Design
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.means import Means
from pymc_ggm.rows.protocol import Arrays


class AdjustedRows:
    """The graph sees residuals, and fewer rows. Effects are drawn only for the result."""

    is_fixed, has_parameters, effort = True, True, 0.0

    def __init__(self, table: Table, design: Design, values: np.ndarray) -> None:
        self._scatter, self._units = Scatter(table.scatter, table.n_free), (table.mean, table.scale)
        self._drawn = self._fitted = Means(design, values)

    def scatter(self) -> Scatter:
        return self._scatter

    def update(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        pass

    def parameters(self, precision: np.ndarray, rng: np.random.Generator) -> Arrays:
        fitted, self._drawn = self._fitted, copy.copy(self._fitted)
        n_means = len(fitted.levels)
        noise = rng.standard_normal((len(precision), n_means + len(fitted.slopes)))
        errors = solve_triangular(np.linalg.cholesky(precision).T, noise, check_finite=False).T
        self._drawn.levels = fitted.levels + errors[:n_means] / np.sqrt(fitted.counts)[:, None]
        self._drawn.slopes = fitted.slopes + errors[n_means:]
        return self._drawn.parameters(*self._units)

    def latent(self) -> Arrays:
        """Give the subjects' means that were drawn with the last `parameters`."""
        return self._drawn.latent(*self._units)

    def state(self) -> Arrays:
        return {}

    def restore(self, state: Arrays) -> None:
        pass
