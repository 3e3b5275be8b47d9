"""A model of rows turns a precision into a scatter, which is all that a graph's sampler sees."""

from abc import ABC, abstractmethod

import numpy as np

from pymc_ggm.gaussian.scatter import Scatter

Arrays = dict[str, np.ndarray]


class Unknowns:
    """What a result keeps of one chain's unknowns. By default there are none."""

    # The nominal CPU seconds of one update.
    effort = 0.0

    def latent(self) -> Arrays:
        """Give the unknowns that grow with the table, which a result keeps of some draws."""
        return {}

    def watched(self) -> np.ndarray:
        """Give, from the latest update, any probabilities that a run must make precise."""
        return np.zeros(0)

    def state(self) -> Arrays:
        """Give all that `restore` needs, under names that no other layer uses."""
        return {}

    def restore(self, state: Arrays) -> None:
        """Go back to a saved `state`."""


class RowModel(Unknowns, ABC):
    """The unknowns that stand between a table and Gaussian rows. Each chain has its own.

    With ``is_fixed`` the scatter never changes. With ``has_parameters``, a result keeps the
    precisions that go with `parameters`.
    """

    is_fixed, has_parameters = False, True

    @abstractmethod
    def scatter(self) -> Scatter:
        """Give the likelihood of the precision, at the present unknowns."""

    def update(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        """Move the unknowns by a step that keeps their distribution given the precision."""

    def parameters(self, precision: np.ndarray, rng: np.random.Generator) -> Arrays:
        """Give what a result keeps of every draw, jointly with this precision."""
        return {}

    def next_scatter(self, precision: np.ndarray, rng: np.random.Generator) -> Scatter:
        """Update, and give the scatter; as a stack by subject, where subjects differ."""
        self.update(precision, rng)
        return self.scatter()
