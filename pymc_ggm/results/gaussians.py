"""The Gaussian behind the data, draw by draw: the one reader that the summaries use.

A result either kept its precisions, or integrated them out. Then, given one draw of everything
else, the precision is hyper-inverse-Wishart, so it can be restored exactly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.chordal.edge_lists import to_edge_lists
from pymc_ggm.chordal.ordering import is_chordal
from pymc_ggm.data.arguments import adjacency_matrix, edge_mask
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.hiw import chordal_families
from pymc_ggm.gaussian.laws import Entries, Gaussian, HyperInverseWishartLaw, Law, SparseGaussian
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.results.graph_draws import USUAL_SAMPLES, GraphDraws, read_graphs
from pymc_ggm.results.groups import Result, group
from pymc_ggm.results.layout import (
    by_chain_and_draw,
    is_fit,
    read_precision,
    read_prepared,
    read_prior,
)
from pymc_ggm.results.model_record import observed_variables, read_record
from pymc_ggm.results.units import Units
from pymc_ggm.rows.missing import MissingCells
from pymc_ggm.samplers.decomposable.prior import DecomposablePrior
from pymc_ggm.samplers.protocol import Prior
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
    """

    graphs: GraphDraws
    observed_name: str
    available: np.ndarray
    law: Callable[[int, int], Law]
    means: RowMeans
    rows: np.ndarray | None
    n_rows: int
    units: Units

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


class _CollapsedLaws:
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


def _kept_laws(graphs: GraphDraws, precision: Arrays) -> Callable[[int, int], Law]:
    def law(chain: int, draw: int) -> Law:
        codes = graphs.edge_lists[chain, draw]
        first, second = np.divmod(codes[codes >= 0], graphs.n_nodes)
        values = precision[ON_EDGES][chain, draw, : len(first)]
        return SparseGaussian(Entries(precision[DIAGONAL][chain, draw], first, second, values))

    return law


def data_sets(result: Result, var_name: str) -> list[str]:
    """Name the Gaussian data sets that lie on a graph."""
    return ["y"] if is_fit(result) else observed_variables(result, var_name)


def read_gaussians(
    result: Result, var_name: str | None = None, observed: str | None = None, graph: Any = None
) -> GaussianPosterior:
    """Read one data set's posterior, on the sampled graphs or on the fixed ``graph``."""
    graphs = read_graphs(result, var_name)
    if graph is not None:
        if group(result, "precision"):
            raise ValueError(
                "graph= needs a precision that was integrated out, and this result's was sampled. "
                "To hold the graph fixed, fit again with its edges required and the rest forbidden."
            )
        edges = to_edge_lists(_fixed_graph(graph, graphs))
        shape = (graphs.n_chains, graphs.n_draws, len(edges))
        graphs = replace(graphs, edge_lists=np.broadcast_to(edges, shape), batches=None)
    return (_from_fit if is_fit(result) else _from_model)(result, graphs, observed)


def _fixed_graph(graph: Any, graphs: GraphDraws) -> np.ndarray:
    is_pairs = isinstance(graph, list | tuple | set) or "node_bis" in getattr(graph, "columns", ())
    read = edge_mask if is_pairs else adjacency_matrix
    adjacency = np.ascontiguousarray(read("graph", graph, graphs.names), dtype=np.int8)
    if not is_chordal(adjacency):
        raise ValueError(
            "graph is not chordal: it has a cycle of four or more nodes without a chord. Add "
            "chords (networkx.complete_to_chordal_graph), or take a graph from top_graphs."
        )
    return adjacency


def _from_fit(result: Result, graphs: GraphDraws, observed: str | None) -> GaussianPosterior:
    if observed not in (None, "y"):
        raise ValueError(f"observed={observed!r} is not in this result: a fit's data are 'y'.")
    table = read_prepared(result)
    available, scatter, mean = _completed_rows(result, graphs, table)
    if precision := read_precision(result):
        law = _kept_laws(graphs, precision)
    else:
        law = _CollapsedLaws(graphs, _evidence(read_prior(result), table, scatter))
    return GaussianPosterior(
        graphs=graphs,
        observed_name="y",
        available=available,
        law=law,
        means=RowMeans(mean, 1 / table.n),
        rows=table.rows,
        n_rows=table.n,
        units=Units.of_table(table),
    )


def _evidence(prior: Prior, table: Table, scatter: ByDraw | None) -> Callable[[int, int], Evidence]:
    if not isinstance(prior, DecomposablePrior):
        raise ValueError("result has lost its group 'precision', which this summary needs.")
    evidence = prior.evidence(table.scatter, table.n)
    if scatter is None:
        return lambda chain, draw: evidence
    return lambda chain, draw: evidence._replace(scatter=scatter(chain, draw))


def _completed_rows(
    result: Result, graphs: GraphDraws, table: Table
) -> tuple[np.ndarray, ByDraw | None, ByDraw]:
    """Give the draws whose cells are all known, with their scatter if it varies, and their mean."""
    if table.rows is None or not table.n_missing:
        return np.arange(graphs.n_draws), None, lambda chain, draw: np.zeros(table.n_nodes)
    imputed = group(result, "imputed")
    kept = imputed["kept_draw"].values if imputed else np.array([])
    available = np.flatnonzero(np.isin(graphs.draw_labels, kept))
    if not len(available):
        raise ValueError(
            "The data have missing cells, but result has no draw with their values. Keep the "
            "group 'imputed', and some of the draws that it lists as kept_draw."
        )
    cells = by_chain_and_draw(imputed["value"].rename(kept_draw="draw"))
    values = cells.sel(chain=graphs.chain_labels, draw=graphs.draw_labels[available]).values
    rows = MissingCells(table.rows)

    def completed(chain: int, draw: int) -> MissingCells:
        rows.values = values[chain, np.searchsorted(available, draw)]
        return rows

    return (
        available,
        lambda chain, draw: completed(chain, draw).scatter().matrix,
        lambda chain, draw: completed(chain, draw).mean(),
    )


def _from_model(result: Result, graphs: GraphDraws, observed: str | None) -> GaussianPosterior:
    record = read_record(result, graphs.var_name, observed)
    first = record.evidence(0, 0)
    last = record.evidence(graphs.n_chains - 1, graphs.n_draws - 1)
    units = Units.as_given(graphs.n_nodes, record.rows)
    if record.rows is None and np.array_equal(first.scatter, last.scatter):  # A Covariance.
        units = replace(units, spread=np.sqrt(first.scatter.diagonal() / (first.n - 1)))
    evidence = (lambda chain, draw: first) if record.evidence_is_constant else record.evidence
    return GaussianPosterior(
        graphs=graphs,
        observed_name=record.observed_name,
        available=np.arange(graphs.n_draws),
        law=_CollapsedLaws(graphs, evidence),
        means=RowMeans(record.mean),
        rows=record.rows,
        n_rows=int(first.n),
        units=units,
    )
