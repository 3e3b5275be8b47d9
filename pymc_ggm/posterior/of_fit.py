"""The posterior of one network of a result of `fit`."""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh
from scipy.special import logit

from pymc_ggm.chordal.ordering import to_adjacency
from pymc_ggm.data.design import Design
from pymc_ggm.data.messages import (
    PROGRAM,
    Cure,
    argument,
    columns_named,
    joined,
    warn_about_data,
    warn_at_call,
    worded,
)
from pymc_ggm.data.table import Table, prepare
from pymc_ggm.exceptions import ConvergenceWarning, DataWarning
from pymc_ggm.gaussian.normal import MatrixDistribution
from pymc_ggm.inference.chain import Chain
from pymc_ggm.inference.mixing import seed_gap
from pymc_ggm.inference.pilot import prior_edge_probabilities
from pymc_ggm.inference.run import Goal, Run
from pymc_ggm.posterior.base import (
    SEED_GAP_LIMIT,
    CollapsedMatrices,
    ConditionalOdds,
    Curves,
    Description,
    Gaussians,
    GraphConditional,
    GraphDraws,
    Posterior,
    Rerun,
    kept_matrices,
    sample_labels,
    values_around,
    values_inwards,
)
from pymc_ggm.posterior.description import describe_fit
from pymc_ggm.posterior.withheld import Withheld, kept_description, refuse, withheld
from pymc_ggm.results import layout
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.data import lacks_rows, read_state
from pymc_ggm.results.groups import (
    Networks,
    build_networks,
    group_labels,
    read_member,
    read_relation,
)
from pymc_ggm.rows.distribution import FittedRows
from pymc_ggm.rows.draws import shrunk_correlations
from pymc_ggm.rows.kinds import row_distribution, row_variables
from pymc_ggm.samplers.decomposable.prior import DecomposablePrior
from pymc_ggm.samplers.protocol import at_medians
from pymc_ggm.samplers.related import FIXED_ODDS, RelatedGroups, edge_chance

_RERUN_DRAWS, _RERUN_CHAINS = 1000, 4
_MOST_INDICATORS = 20_000_000
_FEWEST_SUBJECTS, _FEWEST_DRAWS = 4, 20
# Means that vary by less than this share of their errors' variance were made equal by centring.
_CENTRED = 0.1
# Under a prior, a subject's rows are taken to leave at most this share of its variance.
_MOST_VARIANCE_LEFT = 0.95


class Groups:
    """The networks of a fit of groups, each of which is read once."""

    def __init__(self, result: Result) -> None:
        self._result, self.labels = result, tuple(group_labels(result))
        self._read: dict[int, FitReader] = {}
        self.reruns: dict[tuple[str, float], list[FitReader]] = {}

    def __getitem__(self, number: int) -> "FitReader":
        if number not in self._read:
            member = read_member(self._result, self.labels[number])
            self._read[number] = FitReader(member, self, number)
        return self._read[number]

    def all(self) -> list["FitReader"]:
        return [self[number] for number in range(len(self.labels))]


class FitReader:
    """A fit holds its whole model. In a fit of ``groups``, this is the network of that number."""

    def __init__(self, result: Result, groups: Groups | None = None, number: int = 0) -> None:
        self.result, self._groups, self._number = result, groups, number
        self.prior, self._relation = layout.read_prior(result), read_relation(result)
        self._labels, self._reruns = ((), {}) if groups is None else (groups.labels, groups.reruns)

    @cached_property
    def posterior(self) -> Posterior:
        column = read_dataset(self.result, "posterior").attrs.get("group_name", "")
        return Posterior.of_draws(
            self.result,
            self.graphs,
            prior_probabilities=lambda: self._simulated_prior(self._relation),
            conditional_odds=self._conditional_odds,
            graph_conditional=cache(self._graph_conditional),
            data_sets=["y"],
            read_gaussians=self._gaussians,
            read_rows=lambda: self.rows,
            curves=self._curves,
            description=self._description,
            advice_on_mixing=_advice_on_mixing,
            advice_on_modes=_advice_on_modes,
            group_labels=self._labels,
            group_name=column,
            title=f"{column or 'group'} = {self._labels[self._number]}" if self._labels else "",
        )

    def _networks(self) -> list["FitReader"] | None:
        """Give all the networks of the fit; None for a group that was taken out of its fit."""
        if self._groups is None:
            return [self] if self._relation is None else None
        return self._groups.all()

    @cached_property
    def graphs(self) -> GraphDraws:
        labels, batches = sample_labels(self.result), layout.read_batches(self.result)
        return GraphDraws(
            layout.read_names(self.result),
            layout.read_edge_lists(self.result),
            "graph",
            *labels,
            None if batches is None else batches["probability"].values,
            isinstance(self.prior, DecomposablePrior),
        )

    @cached_property
    def table(self) -> Table:
        return layout.read_prepared(self.result)

    @cached_property
    def rows(self) -> FittedRows:
        draws = layout.read_layer_draws(self.result, self.table)
        for name, variable in row_variables(self.table).items():
            if variable.is_needed and name not in draws:
                raise ValueError(
                    f"result has no draw of {name!r}. Keep its group {variable.dataset!r} whole, "
                    "and some of the draws that it lists."
                )
        rows = row_distribution(self.table, draws)
        return withheld(rows, self.result) if lacks_rows(self.result) else rows

    def _simulated_prior(self, relation: RelatedGroups | None) -> np.ndarray:
        # All groups have the same prior odds, so the first one's prior stands for them.
        first = self if self._groups is None else self._groups[0]
        return _prior_probabilities(
            pickle.dumps((layout.read_prior(first.result), relation))
        ).copy()

    def _conditional_odds(self) -> ConditionalOdds | None:
        if self._relation is None:
            return None
        pairs, n_others = np.triu_indices(self.graphs.n_nodes, 1), self._relation.n_groups - 1
        if (networks := self._networks()) is None:
            return ConditionalOdds(*np.full((2, 1, len(pairs[0])), np.nan))
        counts = sum(each._edge_indicators for each in networks) - self._edge_indicators
        shares = np.array([(counts == k).mean(axis=0) for k in range(n_others + 1)])
        r = np.broadcast_to(np.asarray(self.prior.r), (self.graphs.n_nodes,) * 2)[pairs]
        chances = edge_chance(
            r, self._relation.similarity, np.arange(n_others + 1)[:, None], n_others
        )
        # Keeping to the allowed graphs costs an edge about what it does in a fit of one table.
        with np.errstate(invalid="ignore"):
            cost = logit(self._simulated_prior(None)) - logit(r)
        return ConditionalOdds(logit(chances) + np.where(np.isfinite(cost), cost, np.nan), shares)

    @cached_property
    def _edge_indicators(self) -> np.ndarray:
        """Give evenly spaced draws as (sample, pair), and fewer of them for a large graph."""
        graphs = self.graphs
        n_samples = int(np.clip(_MOST_INDICATORS / graphs.n_nodes**2, 100, 2000))
        lists = graphs.edge_lists[:, graphs.spaced(np.arange(graphs.n_draws), None, n_samples)]
        adjacency = to_adjacency(np.concatenate(lists), graphs.n_nodes)
        return adjacency[:, *np.triu_indices(graphs.n_nodes, 1)]

    def _graph_conditional(self) -> GraphConditional | None:
        if not isinstance(prior := self.prior, DecomposablePrior):
            return None
        rows, chain = self.rows.model(), self.graphs.chain_labels[0]
        if rows is None:
            return None
        if not rows.is_fixed:
            state = read_state(self.result, self.table)
            if any(name not in state for name in rows.state()):
                return None
            rows.restore({name: state[name][chain] for name in rows.state()})
        if self._relation is not None:
            if (networks := self._networks()) is None:
                return None
            last = np.array([each.graphs.adjacency(0, -1) for each in networks])
            prior = prior.at(prior.tau, self._relation.given(prior, self._number, last).r)
        return GraphConditional(prior.graph_prior(), [prior.evidence(*rows.scatter())])

    def _gaussians(self, graphs: GraphDraws, observed: str | None) -> Gaussians:
        if observed not in (None, "y"):
            raise ValueError(f"observed={observed!r} is not in this result: a fit's data are 'y'.")
        draws, variables = self.rows.draws, row_variables(self.table)
        needs_latent = any(variables[name].is_needed for name in draws.latent)
        available = draws.kept if needs_latent else np.arange(graphs.n_draws)
        return Gaussians(graphs, "y", available, self._matrices(graphs), self.rows)

    def _matrices(self, graphs: GraphDraws) -> Callable[[int, int], MatrixDistribution]:
        if precision := layout.read_precision(self.result):
            if graphs is not self.graphs:
                raise ValueError(
                    "graph= needs a precision that was integrated out, and this result's was "
                    "sampled. To hold the graph fixed, fit again with its edges required and the "
                    "rest forbidden."
                )
            return kept_matrices(graphs, precision)
        if self.rows.draws.parameters or not isinstance(self.prior, DecomposablePrior):
            raise ValueError("result has lost its group 'precision', which this summary needs.")
        if isinstance(self.rows, Withheld) and not self.rows.is_plain:
            refuse()
        evidence = self.prior.evidence(self.table.scatter, self.table.n)
        if not self.table.n_missing:
            return CollapsedMatrices(graphs, lambda *draw: evidence)
        scatter = self.rows.scatter_at
        return CollapsedMatrices(graphs, lambda c, d: evidence._replace(scatter=scatter((c, d))))

    def _curves(self, parameter: str, values: np.ndarray | None, rerun: Rerun) -> Curves | None:
        """Sample the whole model anew at each value."""
        prior = self.prior
        used = prior.r if parameter == "r" else prior.tau
        if not isinstance(used, float):
            return None

        is_at_boundary = read_dataset(self.result, "saem").attrs.get("r_at_boundary")
        if values is None and parameter == "r" and is_at_boundary:
            values = values_inwards(used, self.graphs.n_nodes)
        values = values_around(parameter, used) if values is None else values
        # One run at a value serves all the groups.
        reruns, drawn = self._reruns, layout.read_hyperparameters(self.result)
        # A parameter that was drawn is held at each value, and the other one is still drawn.
        own = None if parameter in drawn else used
        still = "tau" in drawn and parameter == "r", "r" in drawn and parameter == "tau"
        for value in values[values != own].tolist():
            if (parameter, value) not in reruns:
                tau, r = (prior.tau, value) if parameter == "r" else (value, prior.r)
                reruns[parameter, value] = self._sampled_at(tau, r, still, rerun)
        readers = (self if x == own else reruns[parameter, x][self._number] for x in values)
        posteriors = [each.posterior for each in readers]
        curves = Curves(used, values, posteriors, "new runs")
        unsettled = values[[seed_gap(errors) > SEED_GAP_LIMIT for errors in curves.mcse]]
        if unsettled.size:
            warn_at_call(
                f"The edge probabilities at {parameter} = {joined(f'{x:.3g}' for x in unsettled)} "
                "may depend on the seed. Mind the error bars, or give these runs more max_effort.",
                ConvergenceWarning,
            )
        return curves

    def _sampled_at(
        self, tau: float | None, r: Any, drawn: tuple[bool, bool], rerun: Rerun
    ) -> list["FitReader"]:
        if (networks := self._networks()) is None:
            raise ValueError("result is one of several groups. Pass the whole fit, and its group=.")
        if any(each.rows.model() is None for each in networks):
            refuse()
        tables, odds = [each.table for each in networks], self._relation or FIXED_ODDS
        priors = [each.prior.at(tau, r).drawing(drawn) for each in networks]
        streams = enumerate(rerun.rng.spawn(_RERUN_CHAINS))
        chains = [Chain.start(tables, priors, each, k, odds) for k, each in streams]
        run = Run(
            chains,
            Goal(_RERUN_DRAWS, _RERUN_CHAINS, max_effort=rerun.max_effort),
            rerun.workers,
        )
        run.sample()
        parts = zip(self._labels or [None], tables, priors, run.kept, strict=True)
        fits = {
            label: layout.Fit(table, at_medians(prior, traces), traces, dense=False)
            for label, table, prior, traces in parts
        }
        result = build_networks(Networks(fits, odds))
        return Groups(result).all() if self._labels else [FitReader(result)]

    def _description(self) -> Description:
        labels, networks = self._labels or [None], self._networks() or [self]
        tables = {label: each.table for label, each in zip(labels, networks, strict=True)}
        found = describe_fit(self.result, self.graphs, self.rows, tables)
        return kept_description(self.result, found) if lacks_rows(self.result) else found


def _advice_on_mixing() -> str:
    resume = worded("ggm.resume(result)", f"`{PROGRAM} resume`")
    return f"Continue with {resume}, or fit with a larger {argument('max_effort')} or more draws"


def _advice_on_modes() -> str:
    return (
        f"Fit again with {Cure(step='auto')} and a larger {argument('max_effort')}, or with "
        f"{Cure(graphs='all')}."
    )


@lru_cache(maxsize=4)
def _prior_probabilities(pickled: bytes) -> np.ndarray:
    """Simulate a prior once. It comes pickled, because arrays cannot be the keys of a cache."""
    prior, relation = pickle.loads(pickled)
    rng = np.random.default_rng(0)
    if relation is None:
        return prior.edge_probabilities(rng)
    return prior_edge_probabilities(prior, relation, rng)


def table_of_means(posterior: Posterior) -> Table:
    """Give one row a subject: a normal likelihood of its mean, from the draws of that mean."""
    draws, table = _draws(posterior), posterior.rows.table
    assert table.rows is not None and table.design is not None
    design, n_subjects = table.design, draws.shape[1]
    is_seen = design.by_subject(1.0 * ~np.isnan(table.rows)) > 0
    prior = None
    if design.family == "copula":
        # These means were drawn under a normal population, which must not count twice.
        draws = draws - draws.mean(axis=1, keepdims=True)
        prior = shrunk_correlations(np.cov(draws.reshape(-1, table.n_nodes).T), n_subjects)
    estimates = np.full(is_seen.shape, np.nan)
    precisions, errors = np.zeros((*is_seen.shape, table.n_nodes)), estimates.copy()
    for subject, seen in enumerate(is_seen):
        own, block = draws[:, subject, seen], np.ix_(seen, seen)
        mean, covariance = own.mean(axis=0), np.atleast_2d(np.cov(own.T))
        covariance = shrunk_correlations(covariance, len(own))
        if prior is not None:
            mean, covariance = _without_prior(mean, covariance, prior[block])
        estimates[subject, seen], errors[subject, seen] = mean, covariance.diagonal()
        precisions[subject][block] = np.linalg.inv(covariance)
    _check_spread(np.nanvar(estimates, axis=0, ddof=1) / np.nanmedian(errors, axis=0), table)
    # A mean that no row bears on has no precision, so its value does not matter.
    drawn = draws.mean(axis=0)
    drawn = np.where(is_seen, drawn, drawn.mean(axis=0, where=is_seen))
    estimates = np.where(is_seen, estimates, drawn)
    # The columns are scaled by the draws' means, since an estimate of little precision can be wild.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        means = prepare(pd.DataFrame(drawn, columns=list(table.names)))
    rows = np.arange(n_subjects)
    return replace(
        means,
        raw=estimates,
        rows=(estimates - means.mean) / means.scale,
        design=Design(rows, rows, np.zeros_like(rows), np.zeros((n_subjects, 0))),
        error_precisions=precisions * np.outer(means.scale, means.scale),
        persons=design.subjects,
    )


def _draws(posterior: Posterior) -> np.ndarray:
    """Give the means by (sample, subject, node)."""
    if "subject_mean" not in posterior.layer_draws:
        raise ValueError(
            f"result has no subjects' means. Fit several rows a subject with {Cure(subject=...)}."
        )
    draws = np.concatenate(posterior.layer_draws["subject_mean"])
    if draws.shape[1] < _FEWEST_SUBJECTS or len(draws) < _FEWEST_DRAWS:
        raise ValueError(
            f"A network between subjects needs {_FEWEST_SUBJECTS} of them and {_FEWEST_DRAWS} "
            f"draws of their means, and result has {draws.shape[1]} and {len(draws)}."
        )
    return draws


def _without_prior(
    mean: np.ndarray, covariance: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Divide a normal posterior by a normal prior about 0."""
    left, axes = eigh(covariance, prior)
    left, back = np.minimum(left, _MOST_VARIANCE_LEFT), prior @ axes
    return back @ (mean @ axes / (1 - left)), back * (left / (1 - left)) @ back.T


def _check_spread(ratios: np.ndarray, table: Table) -> None:
    """``ratios`` are the variances of the estimated means over those of their errors."""
    names = np.array(table.names, object)
    if (is_centred := ratios < _CENTRED).any():
        raise ValueError(
            f"All subjects have the same mean in {columns_named(names[is_centred])}, as after "
            "centring each subject. A network between them needs a fit of the values as measured."
        )
    if (is_noise := ratios < 1.5).any():
        warn_about_data(
            f"The subjects' means in {columns_named(names[is_noise])} differ by little more than "
            "their errors, so the rows say little of those edges between subjects."
        )
