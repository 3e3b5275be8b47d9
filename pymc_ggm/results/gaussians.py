"""The Gaussian behind the data, draw by draw, in one form whoever drew it.

A result either kept its precisions, or integrated them out. Then, given one draw of everything
else, the precision is hyper-inverse-Wishart, so it can be restored exactly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ggm.gaussian.hiw import chordal_families
from pymc_ggm.gaussian.laws import Entries, Gaussian, HyperInverseWishartLaw, Law, SparseGaussian
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.results.graph_draws import USUAL_SAMPLES, GraphDraws
from pymc_ggm.results.row_draws import RowDraws
from pymc_ggm.results.units import Units
from pymc_ggm.samplers.trace import DIAGONAL, ON_EDGES, Arrays

ByDraw = Callable[[int, int], np.ndarray]


class RowMeans(NamedTuple):
    """The mean of some rows, in modelled units.

    ``at(chain, draw)`` is (p,) or one a row. The true mean differs from it by a normal error with
    ``uncertainty`` times the rows' own covariance: 1 / n after centring, and 0 in a model.
    """

    at: ByDraw
    uncertainty: float = 0.0


@dataclass(frozen=True, eq=False)
class GaussianPosterior:
    """One data set's Gaussian, in the units in which it was modelled.

    Attributes
    ----------
    available : ndarray
        The positions, within a chain, of the draws whose scatter is known. With missing cells
        `fit` may keep their values for some draws only.
    law : callable
        Gives the law of the Gaussian at (chain, draw).
    means : RowMeans
        The mean of the modelled rows.
    rows : ndarray or None
        The observed rows, with NaN for missing cells.
    nu : callable or None
        For Student-t rows, their degrees of freedom at (chain, draw). The Gaussian is then that of
        a row whose weight is 1.
    row_draws : RowDraws or None
        For a fit with a design, the draws of its means and lags.
    """

    graphs: GraphDraws
    observed_name: str
    available: np.ndarray
    law: Callable[[int, int], Law]
    means: RowMeans
    rows: np.ndarray | None
    n_rows: int
    units: Units
    nu: Callable[[int, int], float] | None = None
    row_draws: RowDraws | None = None

    @property
    def is_gaussian(self) -> bool:
        """Whether rows, given their means, are independent draws of the Gaussian itself."""
        has_lags = self.row_draws is not None and self.row_draws.design.lags
        return self.nu is None and self.units.margins is None and not has_lags

    def select(self, draws: int | None, samples: int = USUAL_SAMPLES) -> np.ndarray:
        """Choose among the available draws, as `GraphDraws.spaced` does."""
        return self.graphs.spaced(self.available, draws, samples)

    def coords(self, selection: np.ndarray) -> dict[str, np.ndarray]:
        """Label selected draws as the result does, unless some are used twice."""
        labels = self.graphs.draw_labels[selection]
        repeated = len(selection) > len(self.available)
        return {
            "chain": self.graphs.chain_labels,
            "draw": np.arange(len(selection)) if repeated else labels,
        }

    def laws(self, selection: np.ndarray) -> Iterator[tuple[int, int, Law]]:
        """Give the chain, the draw and the covariance's law there, one chain after another."""
        for chain in range(self.graphs.n_chains):
            for draw in selection.tolist():
                yield chain, draw, self.law(chain, draw)

    def draw(
        self, selection: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[int, int, Gaussian]]:
        """Give the chain, the draw and a Gaussian drawn there."""
        for chain, draw, law in self.laws(selection):
            yield chain, draw, law.draw(rng)


class CollapsedLaws:
    """Hyper-inverse-Wishart laws by (chain, draw). What did not change is not worked out again."""

    def __init__(self, graphs: GraphDraws, evidence: Callable[[int, int], Evidence]) -> None:
        self._graphs, self._evidence = graphs, evidence
        self._last_edges: np.ndarray | None = None
        self._last_evidence: Evidence | None = None

    def __call__(self, chain: int, draw: int) -> Law:
        edges, evidence = self._graphs.edge_lists[chain, draw], self._evidence(chain, draw)
        if self._last_edges is None or not np.array_equal(edges, self._last_edges):
            self._families = chordal_families(self._graphs.adjacency(chain, draw))
        if evidence is not self._last_evidence:
            self._location = evidence.posterior_location
        self._last_edges, self._last_evidence = edges, evidence
        df = float(evidence.delta + evidence.n)
        return HyperInverseWishartLaw(self._families, df, self._location)


def kept_laws(graphs: GraphDraws, precision: Arrays) -> Callable[[int, int], Law]:
    """Give the laws, by (chain, draw), of precisions that were sampled and kept."""

    def law(chain: int, draw: int) -> Law:
        codes = graphs.edge_lists[chain, draw]
        first, second = np.divmod(codes[codes >= 0], graphs.n_nodes)
        values = precision[ON_EDGES][chain, draw, : len(first)]
        return SparseGaussian(Entries(precision[DIAGONAL][chain, draw], first, second, values))

    return law
