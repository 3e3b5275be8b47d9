"""Between the user's units and those in which the data were modelled."""

from dataclasses import dataclass

import numpy as np

from pymc_ggm.data.table import Table


@dataclass(frozen=True, eq=False)
class Units:
    """Modelled values are ``(x - center) / scale``, with x the data or their normal scores.

    Attributes
    ----------
    spread : ndarray or None
        The data's standard deviations in modelled units; None if nothing was observed.
    knots : list or None
        Under normal scores, each column's distinct values beside their modelled values.
    """

    center: np.ndarray
    scale: np.ndarray
    spread: np.ndarray | None
    knots: list[tuple[np.ndarray, np.ndarray]] | None = None

    @classmethod
    def of_table(cls, table: Table) -> "Units":
        """Describe what `fit` did to the data."""
        seen = table.n if table.rows is None else np.count_nonzero(~np.isnan(table.rows), axis=0)
        spread = np.sqrt(table.scatter.diagonal() / (seen - 1))
        if table.transform is None or table.raw is None or table.rows is None:
            return cls(table.mean, table.scale, spread)
        knots = []
        for raw, modelled in zip(table.raw.T, table.rows.T, strict=True):
            values, first = np.unique(raw, return_index=True)
            known = ~np.isnan(values)
            knots.append((values[known], modelled[first[known]]))
        return cls(table.mean, table.scale, spread, knots)

    @classmethod
    def as_given(cls, n_nodes: int, rows: np.ndarray | None) -> "Units":
        """Describe a PyMC model's data, which are neither centred nor scaled."""
        spread = None
        if rows is not None and (np.count_nonzero(~np.isnan(rows), axis=0) > 1).all():
            spread = np.nanstd(rows, axis=0, ddof=1)
        return cls(np.zeros(n_nodes), np.ones(n_nodes), spread)

    def name(self, standardize: bool = False) -> str:
        """Say what units an answer is in."""
        if standardize:
            return "standardized"
        return "data" if self.knots is None else "normal scores"

    def output_scale(self, standardize: bool) -> np.ndarray:
        """Give the factors from modelled units to the data's, or to standard deviations."""
        if not standardize:
            return self.scale
        if self.spread is None or not self.spread.all():
            raise ValueError(
                "standardize=True needs each variable's standard deviation, but some variable is "
                "constant or was not observed. Partial correlations need no units."
            )
        return 1 / self.spread

    def to_model(self, rows: np.ndarray) -> np.ndarray:
        """Convert (n, p) rows. A value past the data's range takes the extreme normal score."""
        if self.knots is None:
            return (rows - self.center) / self.scale
        columns = zip(rows.T, self.knots, strict=True)
        return np.column_stack([np.interp(column, *knots) for column, knots in columns])

    def to_user(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Convert values back; ``nodes`` says whose they are along the last axis."""
        if self.knots is None:
            return values * self.scale[nodes] + self.center[nodes]
        converted = np.empty_like(values)
        for node in np.unique(nodes):
            raw, modelled = self.knots[node]
            converted[..., nodes == node] = np.interp(values[..., nodes == node], modelled, raw)
        return converted
