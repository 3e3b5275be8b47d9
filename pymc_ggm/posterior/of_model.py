"""The posterior of one graph of a result of `pm.sample`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import logsumexp, xlog1py, xlogy

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.counts import log_counts
from pymc_ggm.chordal.enumeration import (
    MAX_ENUMERATED_NODES,
    enumerate_graphs,
)
from pymc_ggm.chordal.ordering import to_edge_lists
from pymc_ggm.data.design import Design
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.gaussian.laws import Entries, Law, SparseGaussian
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.slab_constant import mean_edge_probabilities, pair_weights
from pymc_ggm.plugin.record_format import EDGE_MEANS
from pymc_ggm.posterior.base import Curves, Description, GraphLaw, Posterior, Rerun, describe_model
from pymc_ggm.posterior.draws import (
    CollapsedLaws,
    Gaussians,
    GraphDraws,
    choose_graph,
    sample_labels,
)
from pymc_ggm.posterior.reweighting import by_reweighting
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.layout import SAMPLE, by_chain_and_draw
from pymc_ggm.results.model_record import (
    ModelRecord,
    fixed_graphs,
    graph_behind,
    graph_variables,
    is_explicit,
    observed_variables,
    read_record,
)
from pymc_ggm.rows.cells import IncompleteRows
from pymc_ggm.rows.kinds import CompleteRows
from pymc_ggm.rows.law import Draw, RowLaw
from pymc_ggm.rows.protocol import RowModel
from pymc_ggm.rows.units import Units
from pymc_ggm.samplers.decomposable.prior import edge_prior, edge_shares
from pymc_ggm.samplers.spike_slab.prior import UnrestrictedPrior
from pymc_ggm.samplers.trace import Batches

# An average and its draw differ by noise with a standard deviation of at most one half.
_MOST_NOISE = 6 * 0.5


def averaged_edges(result: Result, name: str, draws: xr.DataArray) -> np.ndarray | None:
    """Give (chain, batch, pair) probabilities, if a step's averages belong to these matrices.

    They do not once a user has reordered the nodes, relabelled a mixture, or thinned the draws.
    """
    stats = read_dataset(result, "sample_stats")
    # A Zarr trace puts the step's number before each name.
    keys = [key for key in stats if re.sub(r"^sampler_\d+__", "", str(key)) == name + EDGE_MEANS]
    if len(keys) != 1:
        return None
    means = by_chain_and_draw(stats[keys[0]])
    if not all(np.array_equal(means[dim], draws[dim]) for dim in SAMPLE):
        return None
    n_draws, values = draws.sizes["draw"], means.values
    shares = (draws.values != 0).mean(axis=1)[:, *np.triu_indices(draws.shape[2], 1)]
    if values.shape[2:] != shares.shape[1:]:
        return None
    if not (np.abs(values.mean(axis=1) - shares) <= _MOST_NOISE / n_draws**0.5).all():
        return None
    size = min(n_draws, Batches.wanted(shares.shape[1]))
    return np.stack([Batches(own, np.ones(n_draws)).evened(size) for own in values])


# For a random matrix of r, every graph is weighed under every draw: at most this many products.
_MOST_WEIGHTS = 50_000_000


@dataclass(frozen=True, eq=False)
class MixedPrior(GraphPrior):
    """The prior with a random r integrated out, which leaves a weight for each edge count."""

    by_count: np.ndarray

    @classmethod
    def from_draws(cls, constraints: Constraints, r: np.ndarray, normalized: bool) -> "MixedPrior":
        """Average the weights over draws from the prior of r."""
        n_edges = np.arange(constraints.n_nodes * (constraints.n_nodes - 1) // 2 + 1)
        counts = log_counts(constraints) if normalized else None
        total = np.full(len(n_edges), -np.inf)
        for value in _inside(r):
            weights = xlogy(n_edges, value) + xlog1py(n_edges[::-1], -value)
            if counts is not None:
                weights -= np.logaddexp.reduce(weights + counts)
            total = np.logaddexp(total, weights)
        return cls(constraints, None, total)

    def log_weight_by_count(self, n_edges: np.ndarray) -> np.ndarray:
        return self.by_count[n_edges]


def prior_probabilities(result: Result, graphs: GraphDraws, rng: np.random.Generator) -> np.ndarray:
    """Give each pair's prior probability of an edge, along the upper triangle by row.

    Where the result does not determine it, warn and give NaN.
    """
    if graphs.var_name in fixed_graphs(result):
        return graphs.adjacency(0, 0)[np.triu_indices(graphs.n_nodes, 1)].astype(float)
    if graphs.var_name not in graph_variables(result):
        return _unknown(graphs, "it is not a DecomposableGraph, or its record was dropped")
    record = read_record(result, graphs.var_name)
    if not graphs.is_decomposable:
        found = _of_sparse_precision(record, rng)
        reason = "its r or tau is random, and has a prior that cannot be drawn from"
        return _unknown(graphs, reason) if found is None else found
    prior, r = record.graph_prior(0, 0), record.r_prior_draws
    is_matrix = isinstance(prior.r, np.ndarray)
    if record.r_is_random and is_matrix and graphs.n_nodes > MAX_ENUMERATED_NODES:
        return _unknown(graphs, f"its r is a random matrix on over {MAX_ENUMERATED_NODES} nodes")
    if record.r_is_random and r is None:
        return _unknown(graphs, "its r is random, and has a prior that cannot be drawn from")
    if r is None or not record.r_is_random:
        return edge_prior(prior, rng)
    if r.ndim == 1:
        return edge_prior(MixedPrior.from_draws(prior.constraints, r, record.normalized), rng)
    return _under_random_matrix(prior.constraints, r, record.normalized)


def _of_sparse_precision(record: ModelRecord, rng: np.random.Generator) -> np.ndarray | None:
    tau, constraints = record.slab_width, record.constraints
    if record.edge_prior is not None or tau is None:
        return record.edge_prior
    if not record.r_is_random:
        r, variances = record.graph_prior(0, 0).r, np.ones(constraints.n_nodes)
        return UnrestrictedPrior(tau, r, constraints, variances).edge_probabilities(rng)
    # Earlier releases recorded draws of r, and not the probabilities.
    draws = () if record.r_prior_draws is None else record.r_prior_draws
    pairs = ((pair_weights(r, constraints), tau) for r in draws)
    return mean_edge_probabilities(pairs, record.normalized)


def _under_random_matrix(constraints: Constraints, r: np.ndarray, normalized: bool) -> np.ndarray:
    edges = enumerate_graphs(constraints).edges
    joined, (first, second) = edges.astype(float), np.triu_indices(constraints.n_nodes, 1)
    total = np.full(len(edges), -np.inf)
    for values in _inside(r[:: -(-len(r) * len(edges) // _MOST_WEIGHTS), first, second]):
        weights = joined @ (np.log(values) - np.log1p(-values)) + np.log1p(-values).sum()
        total = np.logaddexp(total, weights - logsumexp(weights) if normalized else weights)
    return edge_shares(edges, total)


def _inside(r: np.ndarray) -> np.ndarray:
    """Move draws that were rounded to 0 or 1 back inside the interval."""
    return np.clip(r, 1e-15, 1 - 1e-15)


def _unknown(graphs: GraphDraws, reason: str) -> np.ndarray:
    warn_at_call(
        f"The prior odds of the edges of {graphs.var_name!r} are unknown, because {reason}. "
        "bayes_factor is NaN and every verdict is undecided; the probabilities are unaffected.",
        UserWarning,
    )
    return np.full(graphs.n_nodes * (graphs.n_nodes - 1) // 2, np.nan)


_SAMPLES_FOR_A_MEAN = 200


class ModelPosterior(Posterior):
    """A model is known by the records that its distributions left, and may have other terms."""

    def __init__(self, result: Result, var_name: str | None) -> None:
        self.result, self._labels = result, sample_labels(result)
        posterior = read_dataset(result, "posterior")
        # A graph that left no record, such as a Deterministic, is known by its values.
        unrecorded = [str(name) for name in posterior if _holds_graphs(posterior[name])]
        recorded = [name for name in graph_variables(result) if name in posterior]
        fixed, var_name = fixed_graphs(result), graph_behind(result, var_name)
        if var_name not in unrecorded + fixed:
            var_name = choose_graph(recorded or fixed or unrecorded, var_name)
        self._name = str(var_name)

    @cached_property
    def graphs(self) -> GraphDraws:
        name, labels, record = self._name, self._labels, read_record(self.result, self._name)
        if name in fixed_graphs(self.result):
            adjacency, names = record.fixed_graph()
            edges = to_edge_lists(adjacency)
            edge_lists = np.broadcast_to(edges, (*map(len, labels), len(edges)))
            return GraphDraws(names, edge_lists, name, *labels)
        draws = by_chain_and_draw(read_dataset(self.result, "posterior")[name])
        if draws.ndim != 4 or draws.shape[2] != draws.shape[3]:
            raise ValueError(
                f"{name!r} must be one square matrix a draw, but has the shape {draws.shape[2:]}."
            )
        names, edge_lists = tuple(draws[draws.dims[2]].values.tolist()), to_edge_lists(draws.values)
        batches = averaged_edges(self.result, name, draws)
        return GraphDraws(names, edge_lists, name, *labels, batches, record.is_decomposable)

    def prior_probabilities(self) -> np.ndarray:
        return prior_probabilities(self.result, self.graphs, np.random.default_rng(0))

    def graph_law(self) -> GraphLaw | None:
        try:
            record = read_record(self.result, self._name)
            if record.has_further_terms or not self.is_decomposable:
                return None
            records = [read_record(self.result, self._name, each) for each in self.data_sets]
            return GraphLaw(record.graph_prior(0, -1), [each.evidence(0, -1) for each in records])
        except ValueError:
            # The record, or a variable that it needs, was not kept.
            return None

    @property
    def data_sets(self) -> list[str]:
        return observed_variables(self.result, self._name)

    def _gaussians(self, graphs: GraphDraws, observed: str | None) -> Gaussians:
        record = read_record(self.result, self._name, observed)
        units = Units.as_given(graphs.n_nodes, record.rows)
        if record.is_summary:
            scatter, n, _, _ = record.evidence(0, 0)
            units = replace(units, spread=np.sqrt(scatter.diagonal() / (n - 1)))
        law = RowLaw(
            units,
            (lambda design, draw: record.mean(*draw)) if record.has_plain_rows else _refuse_rows,
            nu=(lambda draw: record.nu(*draw)) if record.is_student_t else None,
        )
        return Gaussians(
            graphs=graphs,
            observed_name=record.observed_name,
            available=np.arange(graphs.n_draws),
            matrix_law=self._matrix_laws(record, graphs),
            row_law=law,
            rows=record.rows,
            n_rows=record.n_rows,
        )

    def _matrix_laws(self, record: ModelRecord, graphs: GraphDraws) -> Callable[[int, int], Law]:
        """Read an explicit matrix off its draws, unless those are lost or lie on other graphs."""
        if record.has_drawn_matrix and np.array_equal(self.graphs.edge_lists, graphs.edge_lists):
            return _drawn_laws(record, graphs)
        first = record.evidence(0, 0)
        evidence = (lambda chain, draw: first) if record.evidence_is_constant else record.evidence
        return CollapsedLaws(graphs, evidence)

    def row_model(self, gaussians: Gaussians) -> tuple[RowModel, np.ndarray | None]:
        if gaussians.rows is None:
            raise ValueError(f"The rows of {gaussians.observed_name!r} are not in the result.")
        selection = gaussians.select(None, _SAMPLES_FOR_A_MEAN).tolist()
        mean = sum(gaussians.row_law.means(None, (0, draw)) for draw in selection) / len(selection)
        rows = gaussians.rows - mean
        if np.isnan(rows).any():
            return IncompleteRows(rows), rows
        return CompleteRows(Scatter(rows.T @ rows, len(rows))), rows

    def curves(self, parameter: str, values: np.ndarray | None, rerun: Rerun) -> Curves | None:
        return by_reweighting(self, parameter, values)

    def description(self) -> Description:
        return describe_model(self.result, self._name, len(self.names), self.is_decomposable)

    def advice_on_mixing(self) -> str:
        step = "graph_metropolis" if self.is_decomposable else "precision_gibbs"
        moves = read_dataset(self.result, "sample_stats").get("moves")
        more = "..." if moves is None else 4 * int(moves.max())
        return f"Give pm.sample more draws and tuning, or {step}={{'moves': {more}}}"

    def advice_on_modes(self) -> str:
        return "Sample the graph with ggm.GraphMetropolis, the default step, and let it tune."

    def as_observed(self, tables: xr.DataArray) -> xr.DataArray:
        data = read_dataset(self.result, "observed_data").get(tables.name)
        if data is None or data.shape != tables.shape[2:]:
            return tables
        # Version 0.1 left a GraphicalNormal's data with PyMC's own dims, and replicates with ours.
        if data.dims[0] == f"{data.name}_dim_0" and not is_explicit(self.result, str(data.name)):
            return tables
        labels = {dim: data.indexes[dim] for dim in data.dims if dim in data.indexes}
        renamed = tables.rename(dict(zip(tables.dims[2:], data.dims, strict=True)))
        return renamed.assign_coords(labels)

    def row_dimension(self, observed: str) -> str:
        # Each data set has a dimension of its own, since their lengths may differ.
        return f"{observed}_row"


def _holds_graphs(variable: xr.DataArray) -> bool:
    draws = by_chain_and_draw(variable)
    if draws.ndim != 4 or draws.shape[2] != draws.shape[3]:
        return False
    last = draws[-1, -1].values
    return bool(np.isin(last, (0, 1)).all() and (last == last.T).all() and not last.trace())


def _drawn_laws(record: ModelRecord, graphs: GraphDraws) -> Callable[[int, int], Law]:
    def law(chain: int, draw: int) -> Law:
        precision, codes = record.precision(chain, draw), graphs.edge_lists[chain, draw]
        first, second = np.divmod(codes[codes >= 0], graphs.n_nodes)
        return SparseGaussian(
            Entries(precision.diagonal(), first, second, precision[first, second])
        )

    return law


def _refuse_rows(design: Design | None, draw: Draw) -> np.ndarray:
    raise ValueError(
        "The model multiplies the matrix by a factor or changes it otherwise, so the matrix alone "
        "does not give the rows' law. "
        "Use pm.sample_posterior_predictive and pm.compute_log_likelihood."
    )
