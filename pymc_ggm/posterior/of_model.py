"""The posterior of one graph of a result of `pm.sample`."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logit, logsumexp, softmax, xlog1py, xlogy

from pymc_ggm import __version__
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.counts import log_counts
from pymc_ggm.chordal.enumeration import (
    MAX_ENUMERATED_NODES,
    enumerate_graphs,
)
from pymc_ggm.chordal.ordering import to_edge_lists
from pymc_ggm.data.design import Design
from pymc_ggm.data.messages import counted, joined, shown, warn_at_call
from pymc_ggm.gaussian.normal import Gaussian, MatrixDistribution
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import log_marginal_likelihood
from pymc_ggm.gaussian.slab_constant import mean_edge_probabilities, pair_weights
from pymc_ggm.plugin.record_format import ATTRIBUTE, EDGE_MEANS, may_stick
from pymc_ggm.posterior.base import (
    Curves,
    Description,
    GraphConditional,
    Posterior,
    choose_graph,
    sample_labels,
    values_around,
)
from pymc_ggm.posterior.description import PYMC, describe_chains, describe_graphs, in_words
from pymc_ggm.posterior.draws import CollapsedMatrices, Gaussians, GraphDraws, pair_position
from pymc_ggm.results.container import Result, from_datasets, read_dataset
from pymc_ggm.results.layout import SAMPLE, by_chain_and_draw
from pymc_ggm.results.model_record import (
    ModelRecord,
    fixed_graphs,
    graph_behind,
    graph_variables,
    is_explicit,
    observed_variables,
    read_record,
    tables_on_graph,
)
from pymc_ggm.rows.cells import IncompleteRows
from pymc_ggm.rows.distribution import Draw, RowDistribution
from pymc_ggm.rows.following import Deviations
from pymc_ggm.rows.kinds import CompleteRows
from pymc_ggm.rows.protocol import RowModel
from pymc_ggm.samplers.decomposable.prior import edge_prior, edge_shares
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior
from pymc_ggm.samplers.trace import Batches

# An average and its draw differ by noise with a standard deviation of at most one half.
_MOST_NOISE = 6 * 0.5
# For a random matrix of r, every graph is weighed under every draw: at most this many products.
_MOST_WEIGHTS = 50_000_000
_SAMPLES_FOR_A_MEAN, _MOST_REWEIGHTED, _MOST_NARROWINGS = 200, 2000, 6
# Weights are trusted while they leave this share of the draws effective.
_LEAST_EFFICIENCY = 0.2
_ADVICE_ON_MODES = "Sample the graph with ggm.GraphMetropolis, the default step, and let it tune."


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
        return SpikeSlabPrior(tau, r, constraints, variances, record.eta).edge_probabilities(rng)
    # Earlier releases recorded draws of r, and not the probabilities.
    draws = () if record.r_prior_draws is None else record.r_prior_draws
    pairs = ((pair_weights(r, constraints), tau) for r in draws)
    return mean_edge_probabilities(pairs, record.eta, record.normalized)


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


class ModelRows(RowDistribution):
    """A model's rows. Its record gives their scale, and their mean at each draw."""

    def __init__(self, record: ModelRecord, graphs: GraphDraws) -> None:
        rows = None if record.rows is None else record.rows / record.scale
        super().__init__(graphs.names, rows, record.n_rows)
        self._record, self._graphs, self.scale = record, graphs, record.scale
        if rows is not None and (np.count_nonzero(~np.isnan(rows), axis=0) > 1).all():
            self.spread = np.nanstd(rows, axis=0, ddof=1)
        elif record.is_summary or (record.has_scatter and record.n_rows > 1):
            self.spread = record.spread()

    def mean(self, design: Design | None, draw: Draw) -> np.ndarray:
        if not self._record.has_plain_rows:
            raise ValueError(
                "The model multiplies the matrix by a factor or changes it otherwise, so the "
                "matrix alone does not give the rows' distribution. "
                "Use pm.sample_posterior_predictive and pm.compute_log_likelihood."
            )
        return self._record.mean(*draw) / self.scale

    def normal_residuals(self) -> np.ndarray | None:
        draws = self._graphs.spaced(np.arange(self._graphs.n_draws), None, _SAMPLES_FOR_A_MEAN)
        if self.rows is None:
            return None
        try:
            return self.rows - sum(self.mean(None, (0, k)) for k in draws.tolist()) / len(draws)
        except ValueError:
            # The mean is unknown, or a variable that it needs was not kept.
            return None

    def model(self) -> RowModel | None:
        if (rows := self.normal_residuals()) is None:
            with suppress(ValueError):
                if self._record.has_scatter and not self._record.is_summary:
                    return CompleteRows(self._record.scatter(0, -1))
            return None
        if np.isnan(rows).any():
            return IncompleteRows(rows)
        return CompleteRows(Scatter(rows.T @ rows, len(rows)))


class StudentModelRows(ModelRows):
    def deviations(self, innovation: Gaussian, draw: Draw) -> Deviations:
        return super().deviations(innovation, draw)._replace(nu=self._record.nu(*draw))


class ModelReader:
    """A model is known by the records that its distributions left, and may have other terms."""

    def __init__(self, result: Result, var_name: str | None, matrix: str | None = None) -> None:
        self.result = result = _prior_as_posterior(result)
        self._labels, self._matrix = sample_labels(result), matrix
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

    def posterior(self, **group: Any) -> Posterior:
        result, graphs = self.result, self.graphs
        posterior: Posterior = Posterior.of_draws(
            result,
            graphs,
            prior_probabilities=lambda: prior_probabilities(
                result, graphs, np.random.default_rng(0)
            ),
            graph_conditional=self._graph_conditional,
            data_sets=[self._matrix] if self._matrix else observed_variables(result, self._name),
            read_gaussians=self._gaussians,
            curves=lambda parameter, values, rerun: by_reweighting(posterior, parameter, values),
            description=self._description,
            advice_on_mixing=self._advice_on_mixing,
            advice_on_modes=lambda: _ADVICE_ON_MODES,
            as_observed=self._as_observed,
            may_stick=self._may_stick,
            **group,
        )
        return posterior

    def _graph_conditional(self) -> GraphConditional | None:
        try:
            record = read_record(self.result, self._name)
            if record.has_further_terms or not self.graphs.is_decomposable:
                return None
            records = _records(self.result, self._name)
            return GraphConditional(
                record.graph_prior(0, -1), [each.evidence(0, -1) for each in records]
            )
        except ValueError:
            # The record, or a variable that it needs, was not kept.
            return None

    def _gaussians(self, graphs: GraphDraws, observed: str | None) -> Gaussians:
        record = read_record(self.result, self._name, observed or self._matrix)
        rows = (StudentModelRows if record.is_student_t else ModelRows)(record, graphs)
        matrices = self._matrices(record, graphs)
        return Gaussians(graphs, record.observed_name, np.arange(graphs.n_draws), matrices, rows)

    def _matrices(
        self, record: ModelRecord, graphs: GraphDraws
    ) -> Callable[[int, int], MatrixDistribution]:
        """Read an explicit matrix off its draws, unless those are lost or lie on other graphs."""
        if record.has_drawn_matrix and np.array_equal(self.graphs.edge_lists, graphs.edge_lists):
            eye = np.eye(graphs.n_nodes)
            return lambda *at: Gaussian.of(record.precision(*at) * (graphs.adjacency(*at) + eye))
        first = record.evidence(0, 0)
        evidence = (lambda chain, draw: first) if record.evidence_is_constant else record.evidence
        return CollapsedMatrices(graphs, evidence)

    def _may_stick(self) -> bool:
        if self._name not in graph_variables(self.result):
            return self._name not in fixed_graphs(self.result)
        return may_stick(read_record(self.result, self._name).constraints)

    def _tables(self) -> dict[str, ModelRecord]:
        names = [self._matrix] if self._matrix else tables_on_graph(self.result, self._name)
        records = [read_record(self.result, self._name, name) for name in names]
        return {record.observed_name: record for record in records}

    def _description(self) -> Description:
        """Describe a graph of a model whose other parts only its author knows."""
        graphs, record = self.graphs, read_record(self.result, self._name)
        sizes = [
            f"{counted(own.n_rows, 'row')} of {shown(name)}"
            for name, own in self._tables().items()
            if own.rows is not None or own.has_scatter
        ]
        data = f"The data were {in_words(sizes)}, on" if sizes else "The network was on"
        prior, references = describe_graphs(graphs.is_decomposable)
        settings = read_dataset(self.result, "posterior").attrs
        library = {settings.get("inference_library"): settings.get("inference_library_version")}
        pymc = record.pymc_version or library.get("pymc") or "of an unknown version"
        others = [
            f"{name} {version}" for name, version in library.items() if name not in ("pymc", None)
        ]
        return Description(
            f"{data} {graphs.n_nodes} variables.",
            f"The network was the graph {shown(self._name)} of a PyMC model.",
            f"{prior} {self._hyperparameters(record)}".strip(),
            f"{describe_chains(graphs)}\n{self._steps()}".strip(),
            in_words([f"PyMC {pymc}", *others, f"pymc-ggm {__version__}"]),
            (*references, PYMC),
        )

    def _hyperparameters(self, record: ModelRecord) -> str:
        phrases = [
            f"{name} {'had a prior in the model' if value is None else f'was {value}'}"
            for own in [*self._tables().values()][:1] or [record]
            for name, value in own.hyperparameters().items()
        ]
        return f"The hyperparameter {in_words(phrases)}." if phrases else ""

    def _steps(self) -> str:
        stats = read_dataset(self.result, "sample_stats")
        if self._name not in graph_variables(self.result) or "general_step" not in stats:
            return ""
        moves = "Metropolis-Hastings moves" if self.graphs.is_decomposable else "Gibbs steps"
        general = stats["general_step"]
        own = general.sel(
            {dim: self._name for dim in general.dims[2:] if self._name in general[dim]}
        )
        moves = "reversible jumps under the model's own density" if own.any() else moves
        rest = "NUTS" if "tree_depth" in stats else "PyMC's own steps"
        return f"The graph was sampled by {moves}, and any other variable by {rest}."

    def _advice_on_mixing(self) -> str:
        step = "graph_metropolis" if self.graphs.is_decomposable else "precision_gibbs"
        moves = read_dataset(self.result, "sample_stats").get("moves")
        more = "..." if moves is None else 4 * int(moves.max())
        return f"Give pm.sample more draws and tuning, or {step}={{'moves': {more}}}"

    def _as_observed(self, tables: xr.DataArray) -> xr.DataArray:
        data = read_dataset(self.result, "observed_data").get(tables.name)
        if data is None or data.shape != tables.shape[2:]:
            return tables
        # Version 0.1 left a GraphicalNormal's data with PyMC's own dims, and replicates with ours.
        is_early = read_record(self.result, self._name).pymc_version is None
        if (
            is_early
            and data.dims[0] == f"{data.name}_dim_0"
            and not is_explicit(self.result, str(data.name))
        ):
            return tables
        labels = {dim: data.indexes[dim] for dim in data.dims if dim in data.indexes}
        renamed = tables.rename(dict(zip(tables.dims[2:], data.dims, strict=True)))
        return renamed.assign_coords(labels)


def _prior_as_posterior(result: Result) -> Result:
    """Let the graphs of `pm.sample_prior_predictive` be counted as any others."""
    prior = read_dataset(result, "prior")
    if read_dataset(result, "posterior") or ATTRIBUTE not in prior.attrs:
        return result
    graphs = {name: prior[name] for name in json.loads(prior.attrs[ATTRIBUTE])}
    edges = {name: (x != 0) & ~np.eye(x.shape[-1], dtype=bool) for name, x in graphs.items()}
    return from_datasets({"posterior": xr.Dataset(edges)})


def _records(result: Result, graph: str) -> list[ModelRecord]:
    return [read_record(result, graph, each) for each in observed_variables(result, graph)]


def _holds_graphs(variable: xr.DataArray) -> bool:
    draws = by_chain_and_draw(variable)
    if draws.ndim != 4 or draws.shape[2] != draws.shape[3]:
        return False
    last = draws[-1, -1].values
    return bool(np.isin(last, (0, 1)).all() and (last == last.T).all() and not last.trace())


def by_reweighting(source: Posterior, parameter: str, values: np.ndarray | None) -> Curves | None:
    """Follow a model's edges as "tau" or "r" changes. None if it has no such single number.

    A model may have terms that its result does not record, so it cannot be sampled anew. Its draws
    are reweighted, which honours those terms but reaches only as far as the draws do.
    """
    graphs, records = source.graphs, _records(source.result, source.graphs.var_name)
    stride = -(-graphs.n_draws * graphs.n_chains // _MOST_REWEIGHTED)
    places = list(product(range(graphs.n_chains), range(0, graphs.n_draws, stride)))
    record = read_record(source.result, graphs.var_name)
    if parameter == "r":
        found = [[record.graph_prior(*place).r] for place in places]
    elif all(each.is_conjugate for each in records):
        found = [[each.evidence(*place).phi for each in records] for place in places]
    else:
        return None
    if any(any(x is None or np.ndim(x) for x in own) or len(set(own)) != 1 for own in found):
        return None
    drawn = np.array(found, dtype=float)[:, 0]
    log_weights, used = _log_weights(parameter, records, graphs, places, drawn), np.median(drawn)

    @cache
    def weigh(value: float) -> np.ndarray | None:
        weights = softmax(log_weights(value))
        return weights if 1 / (weights @ weights) >= _LEAST_EFFICIENCY * len(weights) else None

    def prior_at(r: float) -> np.ndarray:
        prior, rng = GraphPrior(record.constraints, r), np.random.default_rng(0)
        if graphs.is_decomposable:
            return edge_prior(prior, rng)
        if (tau := record.slab_width) is None:
            return np.full(prior.n_pairs, np.nan)
        unit = np.ones(graphs.n_nodes)
        return SpikeSlabPrior(tau, r, prior.constraints, unit, record.eta).edge_probabilities(rng)

    def posterior_at(value: float, weights: np.ndarray) -> Posterior:
        """The edges' sizes stay those of the draws."""
        edges = _weighted(places, graphs, weights)
        own = replace(source, pair_probabilities=lambda: edges, graph_conditional=lambda: None)
        return (
            replace(own, prior_probabilities=lambda: prior_at(value)) if parameter == "r" else own
        )

    if values is None:
        grids = [values_around(parameter, used, 0.5**step) for step in range(_MOST_NARROWINGS)]
        reached = (grid for grid in grids if all(weigh(end) is not None for end in grid[[0, -1]]))
        values = next(reached, grids[-1])
    weights = {value: weigh(value) for value in values}
    if beyond := [f"{value:.3g}" for value in values if weights[value] is None]:
        warn_at_call(
            f"{parameter} = {joined(beyond)} is left out: too few draws are plausible there. To "
            f"see it, sample the model with {parameter} fixed at that value.",
            UserWarning,
        )
    trusted = {x: posterior_at(x, each) for x, each in weights.items() if each is not None}
    return Curves(float(used), np.array(list(trusted)), list(trusted.values()), "reweighted draws")


def _log_weights(
    parameter: str, records: list[ModelRecord], graphs: GraphDraws, places: list[Draw], drawn: Any
) -> Callable[[float], np.ndarray]:
    """Give the draws' log weights as a function of the parameter.

    Any function of its ``drawn`` value may be added without changing the graph's distribution.
    That freedom centres the weights.
    """
    if parameter == "r":
        n_edges = np.array([(graphs.edge_lists[place] >= 0).sum() for place in places])
        return lambda r: (logit(r) - logit(drawn)) * (n_edges - n_edges.mean())

    def score(place: Draw, tau: float) -> float:
        adjacency, data = graphs.adjacency(*place), (each.evidence(*place) for each in records)
        return sum(log_marginal_likelihood(adjacency, each._replace(phi=tau)) for each in data)

    as_drawn = np.array([score(place, tau) for place, tau in zip(places, drawn, strict=True)])
    if np.ptp(drawn) > 0:
        typical = places[np.argsort(drawn)[len(drawn) // 2]]
        as_drawn -= [score(typical, tau) for tau in drawn]
    return lambda tau: np.array([score(place, tau) for place in places]) - as_drawn


def _weighted(
    places: list[Draw], graphs: GraphDraws, weights: np.ndarray, batches: int = 16
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted probabilities, with errors from the spread between consecutive batches."""
    n_nodes = graphs.n_nodes
    batches = min(batches, len(weights))
    batch_of = np.arange(len(weights)) * batches // len(weights)
    sums = np.zeros((batches, n_nodes * (n_nodes - 1) // 2))
    for place, batch, weight in zip(places, batch_of, weights, strict=True):
        codes = graphs.edge_lists[place]
        first, second = np.divmod(codes[codes >= 0], n_nodes)
        sums[batch][pair_position(first, second, n_nodes)] += weight
    probability = sums.sum(axis=0)
    sums -= np.outer(np.bincount(batch_of, weights), probability)
    return probability, np.sqrt((sums**2).sum(axis=0) * batches / max(batches - 1, 1))
