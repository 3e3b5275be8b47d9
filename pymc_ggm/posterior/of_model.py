"""The posterior of one graph of a result of `pm.sample`."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logit, logsumexp, softmax, xlog1py, xlogy

from pymc_ggm import __version__
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.counts import log_counts
from pymc_ggm.chordal.enumeration import MAX_ENUMERATED_NODES, enumerate_graphs
from pymc_ggm.chordal.ordering import to_edge_lists
from pymc_ggm.data.design import Design
from pymc_ggm.data.messages import counted, joined, shown, warn_at_call
from pymc_ggm.gaussian import slab_constant
from pymc_ggm.gaussian.normal import Gaussian
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import log_marginal_likelihood
from pymc_ggm.plugin.record_format import ATTRIBUTE, EDGE_MEANS, checksum, may_stick, prior_at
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
from pymc_ggm.posterior.draws import CollapsedMatrices, Gaussians, GraphDraws
from pymc_ggm.results.container import Result, from_datasets, read_dataset
from pymc_ggm.results.layout import SAMPLE, by_chain_and_draw
from pymc_ggm.results.model_record import DataSet, Records
from pymc_ggm.rows.cells import IncompleteRows
from pymc_ggm.rows.distribution import Draw, RowDistribution
from pymc_ggm.rows.following import Deviations
from pymc_ggm.rows.kinds import CompleteRows
from pymc_ggm.rows.protocol import RowModel
from pymc_ggm.samplers.decomposable.prior import edge_prior, edge_shares
from pymc_ggm.samplers.spike_slab.prior import UNRECORDED_ETA
from pymc_ggm.samplers.trace import Batches

# An average and its draw differ by noise with a standard deviation of at most one half.
_MOST_NOISE = 6 * 0.5
# For a random matrix of r, every graph is weighed under every draw: at most this many products.
_MOST_WEIGHTS = 50_000_000
_SAMPLES_FOR_A_MEAN, _MOST_REWEIGHTED, _MOST_NARROWINGS, _BATCHES = 200, 2000, 6, 16
# Weights are trusted while they leave this share of the draws effective.
_LEAST_EFFICIENCY = 0.2
_ADVICE_ON_MODES = "Sample the graph with ggm.GraphMetropolis, the default step, and let it tune."


def averaged_edges(stats: xr.Dataset, draws: xr.DataArray) -> np.ndarray | None:
    """Give (chain, batch, pair) probabilities, if a step's averages belong to these matrices.

    They do not once a user has reordered the nodes, relabelled a mixture, or thinned the draws.
    """
    # A Zarr trace puts the step's number before each name.
    pattern = r"(sampler_\d+__)?" + re.escape(f"{draws.name}{EDGE_MEANS}")
    keys = [key for key in stats if re.fullmatch(pattern, str(key))]
    if len(keys) != 1:
        return None
    means, n_draws = by_chain_and_draw(stats[keys[0]]), draws.sizes["draw"]
    shares = (draws.values != 0).mean(axis=1)[:, *np.triu_indices(draws.shape[2], 1)]
    is_theirs = (
        all(np.array_equal(means[dim], draws[dim]) for dim in SAMPLE)
        and means.shape[2:] == shares.shape[1:]
        and (np.abs(means.values.mean(axis=1) - shares) <= _MOST_NOISE / n_draws**0.5).all()
    )
    size = min(n_draws, Batches.wanted(shares.shape[1]))
    batches = (Batches(own, np.ones(n_draws)).evened(size) for own in means.values)
    return np.stack(list(batches)) if is_theirs else None


@dataclass(frozen=True, eq=False)
class MixedPrior(GraphPrior):
    """The prior with a random r integrated out, which leaves a weight for each edge count."""

    by_count: np.ndarray

    def log_weight_by_count(self, n_edges: np.ndarray) -> np.ndarray:
        return self.by_count[n_edges]


def mixed_edge_prior(constraints: Constraints, r: np.ndarray, normalized: bool) -> np.ndarray:
    """Give the edge probabilities of decomposable graphs, from draws of a number or a matrix r."""
    # A draw may have been rounded to 0 or 1.
    r, (first, second) = np.clip(r, 1e-15, 1 - 1e-15), np.triu_indices(constraints.n_nodes, 1)
    total = np.array(-np.inf)
    if r.ndim == 1:
        n_edges, counts = np.arange(len(first) + 1), log_counts(constraints) if normalized else 0
        for value in r:
            weights = xlogy(n_edges, value) + xlog1py(n_edges[::-1], -value)
            weights -= normalized * np.logaddexp.reduce(weights + counts)
            total = np.logaddexp(total, weights)
        return edge_prior(MixedPrior(constraints, None, total), np.random.default_rng(0))
    edges = enumerate_graphs(constraints).edges
    is_joined = edges.astype(float)
    for values in r[:: -(-len(r) * len(edges) // _MOST_WEIGHTS), first, second]:
        weights = is_joined @ logit(values) + np.log1p(-values).sum()
        total = np.logaddexp(total, weights - normalized * logsumexp(weights))
    return edge_shares(edges, total)


class ModelRows(RowDistribution):
    """A model's rows. Its record gives their scale, and their mean at each draw."""

    def __init__(self, data: DataSet, graphs: GraphDraws) -> None:
        rows, record = None if data.rows is None else data.rows / data.scale, data.record
        super().__init__(graphs.names, rows, data.n_rows)
        self._data, self._graphs, self.scale = data, graphs, data.scale
        if rows is not None and (np.count_nonzero(~np.isnan(rows), axis=0) > 1).all():
            self.spread = np.nanstd(rows, axis=0, ddof=1)
        elif record.get("is_summary"):
            squares = data.scatter(record, (0, 0)).matrix.diagonal()
            self.spread = np.sqrt(squares / (self.n_rows - 1))
        elif "scatter" in record and self.n_rows > 1:
            squares = data.records.value(record["scatter"]).diagonal()
            self.spread = np.sqrt(squares / (self.n_rows - 1)) / self.scale

    def mean(self, design: Design | None, draw: Draw) -> np.ndarray:
        record = self._data.record
        if "weight" in record or ("rows" not in record and record.get("further_uses")):
            raise ValueError(
                "The model multiplies the matrix by a factor or changes it otherwise, so the "
                "matrix alone does not give the rows' distribution. "
                "Use pm.sample_posterior_predictive and pm.compute_log_likelihood."
            )
        return self._data.mean(*draw) / self.scale

    def normal_residuals(self) -> np.ndarray | None:
        draws = self._graphs.spaced(np.arange(self._graphs.n_draws), None, _SAMPLES_FOR_A_MEAN)
        # The mean may be unknown, or need a variable that was not kept.
        with suppress(ValueError):
            if self.rows is not None:
                return self.rows - sum(self.mean(None, (0, k)) for k in draws.tolist()) / len(draws)
        return None

    def model(self) -> RowModel | None:
        record = self._data.record
        if (rows := self.normal_residuals()) is not None:
            scatter = Scatter(rows.T @ rows, len(rows))
            return IncompleteRows(rows) if np.isnan(rows).any() else CompleteRows(scatter)
        with suppress(ValueError):
            if "scatter" in record and not record.get("is_summary"):
                return CompleteRows(self._data.scatter(record, (0, -1)))
        return None


class StudentModelRows(ModelRows):
    def deviations(self, innovation: Gaussian, draw: Draw) -> Deviations:
        if np.ptp(nu := self._data.records.value(self._data.record["nu"], draw)):
            raise ValueError(
                f"The rows of {self._data.name!r} differ in nu. Use PyMC's own "
                "sample_posterior_predictive and compute_log_likelihood."
            )
        return super().deviations(innovation, draw)._replace(nu=float(nu.flat[0]))


class ModelReader:
    """A model is known by the records that its distributions left, and may have other terms.

    ``record`` is the graph's own. It is empty if there is none, as for a `pm.Deterministic`.
    """

    def __init__(self, result: Result, var_name: str | None, matrix: str | None = None) -> None:
        self.result = result = _prior_as_posterior(result)
        self._labels, self._matrix = sample_labels(result), matrix
        self.records = records = Records(result)
        for own in map(records.__getitem__, records.having("cholesky")):
            if var_name in (own["cholesky"], f"{own['cholesky']}_corr"):
                var_name = own["graph"]
        unrecorded = [str(name) for name, x in records.posterior.items() if _holds_graphs(x)]
        recorded = [name for name in records.having("r") if name in records.posterior]
        if var_name not in unrecorded + records.having("fixed"):
            var_name = choose_graph(recorded or records.having("fixed") or unrecorded, var_name)
        self.name, self.record = str(var_name), records.get(str(var_name), {})
        self._stats = read_dataset(result, "sample_stats")
        if "r" in self.record:
            records.require_own_step(self.name)

    @cached_property
    def graphs(self) -> GraphDraws:
        name, labels, record = self.name, self._labels, self.record
        if "fixed" in record:
            edges = to_edge_lists(graph := self.records.value(record["fixed"]).astype(np.int8))
            lists = np.broadcast_to(edges, (*map(len, labels), len(edges)))
            return GraphDraws(tuple(record["nodes"] or range(len(graph))), lists, name, *labels)
        draws = by_chain_and_draw(self.records.posterior[name])
        if draws.ndim != 4 or draws.shape[2] != draws.shape[3]:
            raise ValueError(
                f"{name!r} must be one square matrix a draw, but has the shape {draws.shape[2:]}."
            )
        names, lists = tuple(draws[draws.dims[2]].values.tolist()), to_edge_lists(draws.values)
        batches = averaged_edges(self._stats, draws)
        return GraphDraws(names, lists, name, *labels, batches, "tau" not in record)

    @cached_property
    def constraints(self) -> Constraints:
        if "r" not in self.record:
            raise ValueError(
                f"result has no record of the prior of {self.name!r}: it is not a "
                "DecomposableGraph or SparsePrecision, or the posterior's attributes were dropped."
            )
        rules = self.records.value(self.record["rules"]) * np.ones([self.record["n_nodes"]] * 2)
        return Constraints(rules > 0, rules < 0, self.record["max_clique"])

    def graph_prior(self, *place: int) -> GraphPrior:
        return prior_at(self.constraints, self.records.value(self.record["r"], place).squeeze())

    def data_set(self, observed: str | None = None) -> DataSet:
        return DataSet(self.records, self.name, self.graphs.n_nodes, observed or self._matrix)

    def _data_sets(self) -> list[DataSet]:
        return [self.data_set(name) for name in self.records.data_sets(self.name).values()]

    def posterior(self, **group: Any) -> Posterior:
        record, names = self.record, list(self.records.data_sets(self.name).values())
        step = "graph_metropolis" if self.graphs.is_decomposable else "precision_gibbs"
        moves = 4 * int(self._stats["moves"].max()) if "moves" in self._stats else "..."
        advice = f"Give pm.sample more draws and tuning, or {step}={{'moves': {moves}}}"
        sticks = may_stick(self.constraints) if "r" in record else "fixed" not in record
        posterior: Posterior = Posterior.of_draws(
            self.result,
            self.graphs,
            prior_probabilities=self._prior_probabilities,
            graph_conditional=self.graph_conditional,
            data_sets=[self._matrix] if self._matrix else names,
            read_gaussians=self._gaussians,
            curves=lambda parameter, values, rerun: self._curves(posterior, parameter, values),
            description=self._description,
            advice_on_mixing=lambda: advice,
            advice_on_modes=lambda: _ADVICE_ON_MODES,
            as_observed=self._as_observed,
            may_stick=lambda: sticks,
            **group,
        )
        return posterior

    def _prior_probabilities(self) -> np.ndarray:
        """Where the result does not determine them, warn and give NaN."""
        record, records, graphs = self.record, self.records, self.graphs
        if "fixed" in record:
            return graphs.adjacency(0, 0)[np.triu_indices(graphs.n_nodes, 1)].astype(float)
        if record.get("edge_prior") is not None:
            return records.value(record["edge_prior"])
        draws = self._r_draws()
        found, reason = None, "its r or tau is random, and has a prior that cannot be drawn from"
        if "r" not in record:
            reason = "it is not a DecomposableGraph, or its record was dropped"
        elif records.varies(record.get("tau", 0)):
            pass
        elif not records.varies(record["r"]):
            found = self._edge_prior(self.graph_prior(0, 0).r)
        elif not graphs.is_decomposable:
            # Earlier releases recorded draws of r, and not the probabilities.
            tau, eta = records.value(record["tau"]).item(), record.get("eta", UNRECORDED_ETA)
            pairs = ((slab_constant.pair_weights(r, self.constraints), tau) for r in draws)
            found = slab_constant.mean_edge_probabilities(pairs, eta, record["normalized"])
        elif graphs.n_nodes > MAX_ENUMERATED_NODES and records.value(record["r"]).size > 1:
            reason = f"its r is a random matrix on over {MAX_ENUMERATED_NODES} nodes"
        elif len(draws):
            found = mixed_edge_prior(self.constraints, draws, bool(record["normalized"]))
        if found is not None:
            return found
        warn_at_call(
            f"The prior odds of the edges of {self.name!r} are unknown, because {reason}. "
            "bayes_factor is NaN and every verdict is undecided; the probabilities are unaffected.",
            UserWarning,
        )
        return np.full(graphs.n_nodes * (graphs.n_nodes - 1) // 2, np.nan)

    def _r_draws(self) -> np.ndarray:
        """Give draws from the prior of r: none if they are unknown, or their data have changed."""
        records, draws = self.records, self.record.get("r_prior_draws")
        is_current = all(
            records.is_known(name) and checksum(records.value(name)) == expected
            for name, expected in self.record.get("r_prior_data", {}).items()
        )
        return records.value(draws) if draws is not None and is_current else np.zeros(0)

    def _edge_prior(self, r: Any) -> np.ndarray:
        """Give the prior probabilities at a fixed r. They are NaN under a slab of random width."""
        if self.graphs.is_decomposable:
            return edge_prior(GraphPrior(self.constraints, r), np.random.default_rng(0))
        weights, tau = slab_constant.pair_weights(r, self.constraints), self.record["tau"]
        if self.records.varies(tau):
            return weights * np.nan
        eta = self.record.get("eta", UNRECORDED_ETA)
        return slab_constant.edge_probabilities(weights, self.records.value(tau).item(), eta)

    def graph_conditional(self) -> GraphConditional | None:
        # A variable that it needs may not have been kept.
        with suppress(ValueError):
            if self.graphs.is_decomposable and not self.record.get("further_terms", True):
                evidence = [data.evidence(0, -1) for data in self._data_sets()]
                return GraphConditional(self.graph_prior(0, -1), evidence)
        return None

    def _gaussians(self, graphs: GraphDraws, observed: str | None) -> Gaussians:
        """Read an explicit matrix off its draws, unless those are lost or lie on other graphs."""
        data = self.data_set(observed)
        rows = (StudentModelRows if "nu" in data.record else ModelRows)(data, graphs)
        is_drawn = "cholesky" in data.record or data.record.get("matrix") in self.records.posterior
        if is_drawn and np.array_equal(self.graphs.edge_lists, graphs.edge_lists):
            if data.record.get("has_own_step") and "cholesky" not in data.record:
                self.records.require_own_step(data.record["matrix"])
            matrices: Callable[..., Any] = partial(self._drawn_matrix, data)
        else:
            first = data.evidence(0, 0)
            evidence = (lambda *place: first) if data.is_constant else data.evidence
            matrices = CollapsedMatrices(graphs, evidence)
        return Gaussians(graphs, data.name, np.arange(graphs.n_draws), matrices, rows)

    def _drawn_matrix(self, data: DataSet, *place: int) -> Gaussian:
        matrix = self.records.value(data.record.get("cholesky", data.record["matrix"]), place)
        if is_packed := "cholesky" in data.record:
            factor = np.zeros((data.n_nodes, data.n_nodes))
            factor[np.tril_indices(data.n_nodes)] = matrix
            matrix = factor @ factor.T
        precision = np.linalg.inv(matrix) if is_packed or self.graphs.is_decomposable else matrix
        return Gaussian.of(precision * (self.graphs.adjacency(*place) + np.eye(data.n_nodes)))

    def _description(self) -> Description:
        """Describe a graph of a model whose other parts only its author knows."""
        graphs, record, records = self.graphs, self.record, self.records
        names = [self._matrix] if self._matrix else records.on_graph(self.name)
        tables = [self.data_set(name) for name in names]
        sizes = [
            f"{counted(own.n_rows, 'row')} of {shown(own.name)}"
            for own in tables
            if own.rows is not None or "scatter" in own.record
        ]
        data = f"The data were {in_words(sizes)}, on" if sizes else "The network was on"
        prior, references = describe_graphs(graphs.is_decomposable)
        given: Any = {key: record[key] for key in ("r", "tau", "eta") if key in record}
        if tables and "phi" in tables[0].record:
            given |= {"tau": tables[0].record["phi"], "delta": tables[0].record["delta"]}
        if phrases := [f"{key} {self._in_words(formula)}" for key, formula in given.items()]:
            prior += f" The hyperparameter {in_words(phrases)}."
        settings = records.posterior.attrs
        library = {settings.get("inference_library"): settings.get("inference_library_version")}
        pymc = record.get("pymc") or library.get("pymc") or "of an unknown version"
        others = [f"{name} {x}" for name, x in library.items() if name not in ("pymc", None)]
        return Description(
            f"{data} {graphs.n_nodes} variables.",
            f"The network was the graph {shown(self.name)} of a PyMC model.",
            prior,
            f"{describe_chains(graphs)}\n{self._steps()}".strip(),
            in_words([f"PyMC {pymc}", *others, f"pymc-ggm {__version__}"]),
            (*references, PYMC),
        )

    def _in_words(self, formula: Any) -> str:
        if self.records.varies(formula):
            return "had a prior in the model"
        value = self.records.value(formula)
        return f"was {value.item():.3g}" if value.size == 1 else "was a given matrix"

    def _steps(self) -> str:
        if "r" not in self.record or (general := self._stats.get("general_step")) is None:
            return ""
        moves = "Metropolis-Hastings moves" if self.graphs.is_decomposable else "Gibbs steps"
        if general.sel({x: self.name for x in general.dims[2:] if self.name in general[x]}).any():
            moves = "reversible jumps under the model's own density"
        rest = "NUTS" if "tree_depth" in self._stats else "PyMC's own steps"
        return f"The graph was sampled by {moves}, and any other variable by {rest}."

    def _as_observed(self, tables: xr.DataArray) -> xr.DataArray:
        data = read_dataset(self.result, "observed_data").get(tables.name)
        if data is None or data.shape != tables.shape[2:]:
            return tables
        labels = {dim: data.indexes[dim] for dim in data.dims if dim in data.indexes}
        renamed = tables.rename(dict(zip(tables.dims[2:], data.dims, strict=True)))
        return renamed.assign_coords(labels)

    def _curves(self, source: Posterior, parameter: str, values: Any) -> Curves | None:
        """Follow the edges as "tau" or "r" changes. None if the model has no such single number.

        A model may have terms that its result does not record, so it cannot be sampled anew. Its
        draws are reweighted, which honours those terms but reaches only as far as the draws do.
        """
        graphs, data = self.graphs, self._data_sets()
        stride = -(-graphs.n_draws * graphs.n_chains // _MOST_REWEIGHTED)
        places = list(product(range(graphs.n_chains), range(0, graphs.n_draws, stride)))
        if parameter == "r":
            found: Any = [[self.graph_prior(*place).r] for place in places]
        elif all(each.is_conjugate for each in data):
            found = [[each.evidence(*place).phi for each in data] for place in places]
        else:
            return None
        if any(any(map(np.ndim, own)) or len(set(own)) != 1 for own in found):
            return None
        drawn, upper = np.array(found, dtype=float)[:, 0], np.triu_indices(graphs.n_nodes, 1)
        edges, used = np.array([graphs.adjacency(*x)[upper] for x in places]), np.median(drawn)

        def score(k: int, value: float) -> float:
            """Give the log density of a draw's graph, as far as it changes with the value."""
            if parameter == "r":
                return logit(value) * (edges[k].sum() - typical_count)
            evidence = (each.evidence(*places[k])._replace(phi=value) for each in data)
            return sum(log_marginal_likelihood(graphs.adjacency(*places[k]), x) for x in evidence)

        # Any function of the drawn value may be added to the log weights, without changing the
        # graph's distribution. That freedom centres them on a typical draw.
        typical_count, typical = edges.sum(axis=1).mean(), int(np.argsort(drawn)[len(drawn) // 2])
        as_drawn = np.array([score(k, value) for k, value in enumerate(drawn)])
        if parameter == "tau" and np.ptp(drawn) > 0:
            as_drawn -= [score(typical, value) for value in drawn]

        @cache
        def posterior_at(value: float) -> Posterior | None:
            """None if too few draws count. The edges' sizes stay those of the draws."""
            weights = softmax([score(k, value) for k in range(len(places))] - as_drawn)
            if not 1 / (weights @ weights) >= _LEAST_EFFICIENCY * len(weights):
                return None
            chances = cache(partial(_weighted, edges, weights))
            own = replace(source, pair_probabilities=chances, graph_conditional=lambda: None)
            prior = partial(self._edge_prior, value)
            return replace(own, prior_probabilities=prior) if parameter == "r" else own

        if values is None:
            grids = [values_around(parameter, used, 0.5**step) for step in range(_MOST_NARROWINGS)]
            values = next((x for x in grids if all(map(posterior_at, x[[0, -1]]))), grids[-1])
        trusted = {value: own for value in values if (own := posterior_at(value))}
        if beyond := [f"{value:.3g}" for value in values if value not in trusted]:
            warn_at_call(
                f"{parameter} = {joined(beyond)} is left out: too few draws are plausible there. "
                f"To see it, sample the model with {parameter} fixed at that value.",
                UserWarning,
            )
        return Curves(float(used), np.array([*trusted]), [*trusted.values()], "reweighted draws")


def _weighted(edges: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average (draw, pair) edges, with errors from the spread between consecutive batches."""
    batches = np.array_split(np.arange(len(weights)), min(_BATCHES, len(weights)))
    sums = np.array([weights[own] @ edges[own] for own in batches])
    probability = sums.sum(axis=0)
    sums -= np.outer([weights[own].sum() for own in batches], probability)
    return probability, np.sqrt((sums**2).sum(axis=0) * len(sums) / max(len(sums) - 1, 1))


def _prior_as_posterior(result: Result) -> Result:
    """Let the graphs of `pm.sample_prior_predictive` be counted as any others."""
    prior = read_dataset(result, "prior")
    if read_dataset(result, "posterior") or ATTRIBUTE not in prior.attrs:
        return result
    graphs = {name: prior[name] for name in json.loads(prior.attrs[ATTRIBUTE])}
    edges = {name: (x != 0) & ~np.eye(x.shape[-1], dtype=bool) for name, x in graphs.items()}
    return from_datasets({"posterior": xr.Dataset(edges)})


def _holds_graphs(variable: xr.DataArray) -> bool:
    draws = by_chain_and_draw(variable)
    if draws.ndim != 4 or draws.shape[2] != draws.shape[3]:
        return False
    last = draws[-1, -1].values
    return bool(np.isin(last, (0, 1)).all() and (last == last.T).all() and not last.trace())
