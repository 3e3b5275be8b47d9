"""The posterior of the Gaussian behind the data, which the samplers integrate out.

Given one draw of everything else it is hyper-inverse-Wishart, so it can be restored exactly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.chordal.edge_lists import to_edge_lists
from pymc_ggm.chordal.ordering import Families, is_chordal
from pymc_ggm.data.arguments import adjacency_matrix, edge_mask
from pymc_ggm.gaussian.hiw import Regressions, chordal_families, draw_regressions
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.results.graph_draws import USUAL_SAMPLES, GraphDraws, read_graphs
from pymc_ggm.results.groups import Result, group
from pymc_ggm.results.layout import by_chain_and_draw, is_fit, read_evidence, read_prepared
from pymc_ggm.results.model_record import observed_variables, read_record
from pymc_ggm.results.units import Units
from pymc_ggm.rows.missing import Imputation


class Law(NamedTuple):
    """A hyper-inverse-Wishart law."""

    families: Families
    df: float
    location: np.ndarray


class RowMeans(NamedTuple):
    """The mean of some rows, in modelled units.

    ``at(chain, draw)`` is (p,) or one a row. The true mean differs from it by a normal error with
    ``uncertainty`` times the rows' own covariance: 1 / n after centring, and 0 in a model.
    """

    at: Callable[[int, int], np.ndarray]
    uncertainty: float = 0.0


@dataclass(frozen=True, eq=False)
class GaussianPosterior:
    """One data set's Gaussian, in the units in which it was modelled.

    Attributes
    ----------
    available : ndarray
        The positions, within a chain, of the draws whose scatter is known. With missing cells
        `fit` may keep their values for some draws only.
    evidence : callable
        Gives the data and prior at (chain, draw); the same object whenever nothing changed.
    means : RowMeans
        The mean of the modelled rows.
    rows : ndarray or None
        The observed rows, with NaN for missing cells.
    """

    graphs: GraphDraws
    observed_name: str
    available: np.ndarray
    evidence: Callable[[int, int], Evidence]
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
        last_edges = last_evidence = None
        for chain in range(self.graphs.n_chains):
            for draw in selection.tolist():
                edges, evidence = self.graphs.edge_lists[chain, draw], self.evidence(chain, draw)
                if last_edges is None or not np.array_equal(edges, last_edges):
                    families = chordal_families(self.graphs.adjacency(chain, draw))
                if evidence is not last_evidence:
                    location = evidence.posterior_location
                last_edges, last_evidence = edges, evidence
                yield chain, draw, Law(families, float(evidence.delta + evidence.n), location)

    def draw(
        self, selection: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[int, int, Regressions]]:
        """Give the chain, the draw and a covariance drawn there."""
        for chain, draw, law in self.laws(selection):
            yield chain, draw, draw_regressions(*law, rng)


def data_sets(result: Result, var_name: str) -> list[str]:
    """Name the Gaussian data sets that lie on a graph."""
    return ["y"] if is_fit(result) else observed_variables(result, var_name)


def read_gaussians(
    result: Result, var_name: str | None = None, observed: str | None = None, graph: Any = None
) -> GaussianPosterior:
    """Read one data set's posterior, on the sampled graphs or on the fixed ``graph``."""
    graphs = read_graphs(result, var_name)
    if graph is not None:
        edges = to_edge_lists(_fixed_graph(graph, graphs))
        shape = (graphs.n_chains, graphs.n_draws, len(edges))
        graphs = replace(graphs, edge_lists=np.broadcast_to(edges, shape))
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
    table, evidence = read_prepared(result), read_evidence(result)
    posterior = GaussianPosterior(
        graphs=graphs,
        observed_name="y",
        available=np.arange(graphs.n_draws),
        evidence=lambda chain, draw: evidence,
        means=RowMeans(lambda chain, draw: np.zeros(table.n_nodes), 1 / table.n),
        rows=table.rows,
        n_rows=table.n,
        units=Units.of_table(table),
    )
    if table.rows is None or not table.n_missing:
        return posterior
    return _with_imputed_cells(posterior, result, table.rows, evidence)


def _with_imputed_cells(
    posterior: GaussianPosterior, result: Result, rows: np.ndarray, evidence: Evidence
) -> GaussianPosterior:
    """Pair each graph with the values that the missing cells had in the same draw."""
    graphs, imputed = posterior.graphs, group(result, "imputed")
    kept = imputed["kept_draw"].values if imputed else np.array([])
    available = np.flatnonzero(np.isin(graphs.draw_labels, kept))
    if not len(available):
        raise ValueError(
            "The data have missing cells, but result has no draw with their values. Keep the "
            "group 'imputed', and some of the draws that it lists as kept_draw."
        )
    cells = by_chain_and_draw(imputed["value"].rename(kept_draw="draw"))
    values = cells.sel(chain=graphs.chain_labels, draw=graphs.draw_labels[available]).values
    imputation = Imputation(rows)

    def completed(chain: int, draw: int) -> Imputation:
        imputation.values = values[chain, np.searchsorted(available, draw)]
        return imputation

    return replace(
        posterior,
        available=available,
        evidence=lambda chain, draw: evidence._replace(scatter=completed(chain, draw).scatter()),
        means=posterior.means._replace(at=lambda chain, draw: completed(chain, draw).mean()),
    )


def _from_model(result: Result, graphs: GraphDraws, observed: str | None) -> GaussianPosterior:
    record = read_record(result, graphs.var_name, observed)
    first = record.evidence(0, 0)
    last = record.evidence(graphs.n_chains - 1, graphs.n_draws - 1)
    units = Units.as_given(graphs.n_nodes, record.rows)
    if record.rows is None and np.array_equal(first.scatter, last.scatter):  # A Covariance.
        units = replace(units, spread=np.sqrt(first.scatter.diagonal() / (first.n - 1)))
    return GaussianPosterior(
        graphs=graphs,
        observed_name=record.observed_name,
        available=np.arange(graphs.n_draws),
        evidence=(lambda chain, draw: first) if record.evidence_is_constant else record.evidence,
        means=RowMeans(record.mean),
        rows=record.rows,
        n_rows=int(first.n),
        units=units,
    )
