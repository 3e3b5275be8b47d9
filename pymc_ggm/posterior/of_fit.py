"""The posterior of one network of a result of `fit`."""

import json
import pickle
from collections.abc import Callable, Hashable
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from pymc_ggm.data.checks.finding import NOT_TESTED, VIOLATED, Finding
from pymc_ggm.data.messages import PROGRAM, Cure, argument, warn_about_data, worded
from pymc_ggm.gaussian.normal import Entries, Gaussian, MatrixDistribution
from pymc_ggm.inference.chain import Chain
from pymc_ggm.inference.mixing import edge_errors
from pymc_ggm.inference.pilot import prior_edge_probabilities
from pymc_ggm.inference.run import Goal, Run
from pymc_ggm.posterior import base
from pymc_ggm.posterior.base import Curves, Description, GraphConditional, Posterior, Rerun
from pymc_ggm.posterior.description import describe_fit
from pymc_ggm.posterior.draws import FINEST, CollapsedMatrices, Gaussians, GraphDraws, Indicators
from pymc_ggm.results import data, groups, layout
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.rows.distribution import Autoregression
from pymc_ggm.rows.kinds import row_distribution, row_variables
from pymc_ggm.rows.lags import largest_roots
from pymc_ggm.rows.protocol import RowModel
from pymc_ggm.samplers.decomposable.prior import DecomposablePrior
from pymc_ggm.samplers.protocol import at_medians
from pymc_ggm.samplers.related import FIXED_ODDS, RelatedGroups, edge_chance
from pymc_ggm.samplers.trace import DIAGONAL, ON_EDGES

_RERUN_DRAWS, _RERUN_CHAINS, _BATCHES, _BISECTIONS = 1000, 4, 48, 30
_NEEDS_ROWS = "This needs the fitted rows, which result lacks. Use the whole result."
# These need only the draws and the table's sums.
_OF_SUMS = {"table", "draws", "design", "subjects", "n_rows", "scale", "units", "output_scale"}
_OF_SUMS |= {"innovation", "correlations", "family", "references", "describe", "describe_rows"}
_OF_SUMS |= {"normal_residuals", "persons"}


def read_fits(result: Result) -> list["FitReader"]:
    """Read all the networks of a fit."""
    labels = tuple(groups.group_labels(result))
    readers = list(map(FitReader, groups.read_members(result) or [result]))
    for reader in readers:
        reader.networks, reader.labels = readers, labels
    return readers


class FitReader(layout.StoredFit):
    """A fit holds its whole model. This is one of its ``networks``, which have these ``labels``."""

    networks: list["FitReader"]
    labels: tuple[Hashable, ...]

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        tie, self._relation = self.constants.attrs, None
        if "n_groups" in tie:
            self._relation = RelatedGroups(float(tie["similarity"]), int(tie["n_groups"]))
        self._reruns: dict[tuple[str, float], list[FitReader]] = {}

    def posterior(self) -> Posterior:
        column, labels = self.settings.get("group_name", ""), self.labels
        resume = worded("ggm.resume(result)", f"`{PROGRAM} resume`")
        larger = f"a larger {argument('max_effort')}"
        auto, any_graph = Cure(step="auto"), Cure(graphs="all")
        return Posterior.of_draws(
            self.result,
            self.graphs,
            prior_probabilities=lambda: self._simulated_prior(self._relation),
            own_log_factors=self._relation and self._own_log_factors,
            graph_conditional=cache(self._graph_conditional),
            data_sets=["y"],
            read_gaussians=self._gaussians,
            read_rows=lambda: self.rows,
            lagged_indicators=self._lagged_indicators,
            curves=self._curves,
            description=self._description,
            advice_on_mixing=lambda: f"Continue with {resume}, or fit with {larger} or more draws",
            advice_on_modes=lambda: f"Fit again with {auto} and {larger}, or with {any_graph}.",
            group_labels=labels,
            group_name=column,
            title=f"{column or 'group'} = {labels[self.networks.index(self)]}" if labels else "",
        )

    @property
    def _is_alone(self) -> bool:
        """Whether this is a group that was taken out of its fit."""
        return self._relation is not None and not self.labels

    @cached_property
    def graphs(self) -> GraphDraws:
        labels, batches = base.sample_labels(self.result), self.batches("batches")
        means = batches["probability"].values if batches else None
        names = tuple(self.constants["node"].values.tolist())
        is_decomposable = isinstance(self.prior, DecomposablePrior)
        return GraphDraws(names, self.edge_lists(), "graph", *labels, means, is_decomposable)

    @cached_property
    def rows(self) -> Any:
        draws = self.layer_draws()
        for name, variable in row_variables(self.table).items():
            if variable.is_needed and name not in draws:
                raise ValueError(
                    f"result has no draw of {name!r}. Keep its group {variable.dataset!r} whole, "
                    "and some of the draws that it lists."
                )
        rows: Any = row_distribution(self.table, draws)
        rows.model = partial(self._as_sampled, rows.model)
        return Withheld(rows, self.result) if data.lacks_rows(self.result) else rows

    def _as_sampled(self, new_model: Callable[[], RowModel]) -> RowModel:
        """Start where the first chain ended, since latent values may take long to get there."""
        model, state = new_model(), data.read_state(self.result, self.table)
        if (names := model.state().keys()) <= state.keys():
            model.restore({name: state[name][self.graphs.chain_labels[0]].copy() for name in names})
        return model

    def _lagged_indicators(self, labels: Callable) -> Indicators:
        """Take the averages over the whole run, or else count the draws."""
        draws = self.rows.draws["lagged"]
        is_held = draws.reshape(*draws.shape[:2], -1) != 0
        if batches := self.batches("row_batches"):
            means, least = batches["probability"].values, FINEST
        else:
            parts = np.array_split(is_held, min(_BATCHES, is_held.shape[1]), axis=1)
            means = np.stack([part.mean(axis=1) for part in parts], axis=1)
            least = 0.5 / is_held[..., 0].size
        errors = edge_errors(is_held, means)._replace(codes=np.arange(is_held.shape[2]))
        return Indicators(errors, labels, least)

    def _simulated_prior(self, relation: RelatedGroups | None) -> np.ndarray:
        # All groups have the same prior odds, so the first one's prior stands for them.
        return _prior_probabilities(pickle.dumps((self.networks[0].prior, relation))).copy()

    def _own_log_factors(self, probability: np.ndarray) -> np.ndarray:
        """Find the factors that take the odds lent by the other groups to these probabilities."""
        if self._relation is None or self._is_alone:
            return np.full_like(probability, np.nan)
        # The posterior shares of the number of other groups that have each edge.
        counts: Any = sum(each._edges for each in self.networks if each is not self)
        numbers = np.arange(len(self.networks))
        shares = np.array([(counts == k).sum(axis=0) / counts.shape[0] for k in numbers[1:]])
        shares = np.vstack([1 - shares.sum(axis=0), shares])
        n_nodes = self.graphs.n_nodes
        r = np.broadcast_to(np.asarray(self.prior.r), (n_nodes,) * 2)[np.triu_indices(n_nodes, 1)]
        chances = edge_chance(r, self._relation.similarity, numbers[:, None], numbers[-1])
        # Keeping to the allowed graphs costs an edge about what it does in a fit of one table.
        with np.errstate(invalid="ignore"):
            lent = logit(chances) + logit(self._simulated_prior(None)) - logit(r)
            low, high = logit(probability) - lent.max(axis=0), logit(probability) - lent.min(axis=0)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                is_high = (shares * expit(middle + lent)).sum(axis=0) > probability
                low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
        return middle

    @cached_property
    def _edges(self) -> Any:
        return self.graphs.edges(None, 2000)

    def _graph_conditional(self) -> GraphConditional | None:
        if self._is_alone or not isinstance(prior := self.prior, DecomposablePrior):
            return None
        rows, kept = self.rows.model(), read_dataset(self.result, "sampler")
        if rows is None or any(name not in kept for name in rows.state()):
            return None
        if self._relation is not None:
            last = np.array([each.graphs.adjacency(0, -1) for each in self.networks])
            odds = self._relation.given(prior, self.networks.index(self), last)
            prior = prior.at(prior.tau, odds.r)
        return GraphConditional(prior.graph_prior(), [prior.evidence(*rows.scatter())])

    def _gaussians(self, graphs: GraphDraws, observed: str | None) -> Gaussians:
        if observed not in (None, "y"):
            raise ValueError(f"observed={observed!r} is not in this result: a fit's data are 'y'.")
        draws, variables = self.rows.draws, row_variables(self.table)
        needs_latent = any(variables[name].is_needed for name in draws.latent)
        available = draws.kept if needs_latent else np.arange(graphs.n_draws)
        return Gaussians(graphs, "y", available, self._matrices(graphs), self.rows)

    def _matrices(self, graphs: GraphDraws) -> Callable[[int, int], MatrixDistribution]:
        def kept(*draw: int) -> Gaussian:
            codes = graphs.edge_lists[draw]
            first, second = np.divmod(codes[codes >= 0], graphs.n_nodes)
            values = precision[ON_EDGES][draw][: len(first)]
            return Gaussian(Entries(precision[DIAGONAL][draw], first, second, values))

        if precision := self.draws("precision"):
            if graphs is not self.graphs:
                raise ValueError(
                    "graph= needs a precision that was integrated out, and this result's was "
                    "sampled. To hold the graph fixed, fit again with its edges required and the "
                    "rest forbidden."
                )
            return kept
        if self.rows.draws.parameters or not isinstance(self.prior, DecomposablePrior):
            raise ValueError("result has lost its group 'precision', which this summary needs.")
        evidence = self.prior.evidence(self.table.scatter, self.table.n)
        if not self.constants["n_missing"]:
            return CollapsedMatrices(graphs, lambda *draw: evidence)
        scatter = self.rows.scatter_at
        return CollapsedMatrices(graphs, lambda *draw: evidence._replace(scatter=scatter(draw)))

    def _curves(self, parameter: str, values: np.ndarray | None, rerun: Rerun) -> Curves | None:
        """Sample the whole model anew at each value."""
        if not isinstance(used := getattr(self.prior, parameter), float):
            return None
        is_at_boundary = read_dataset(self.result, "saem").attrs.get("r_at_boundary")
        if values is None and parameter == "r" and is_at_boundary:
            # Around such an r nothing changes, so go to one that a user might fix.
            ordinary = 0.5 if used > 0.5 else min(0.5, 2 / (self.graphs.n_nodes - 1))
            values = np.sort([used, *expit(np.linspace(logit(used), logit(ordinary), 5)[1:])])
        values = base.values_around(parameter, used) if values is None else values
        # One run at a value serves all the groups, and the fit itself serves if it held the value.
        reruns, number = self.networks[0]._reruns, self.networks.index(self)
        if parameter not in self.drawn:
            reruns[parameter, used] = self.networks
        for value in values.tolist():
            if (parameter, value) not in reruns:
                reruns[parameter, value] = self._sampled_at(parameter, value, rerun)
        posteriors = [reruns[parameter, value][number].posterior() for value in values]
        return Curves(used, values, posteriors, "new runs")

    def _sampled_at(self, parameter: str, value: float, rerun: Rerun) -> list["FitReader"]:
        """Hold one parameter at a value. The other one is still drawn, if it was."""
        if self._is_alone:
            raise ValueError("result is one of several groups. Pass the whole fit, and its group=.")
        if self.rows.model() is None:
            raise ValueError(_NEEDS_ROWS)
        tables, odds = [each.table for each in self.networks], self._relation or FIXED_ODDS
        held = {"tau": self.prior.tau, "r": self.prior.r, parameter: value}
        drawn: Any = tuple(name in self.drawn and name != parameter for name in held)
        priors = [each.prior.at(*held.values()).drawing(drawn) for each in self.networks]
        streams = enumerate(rerun.rng.spawn(_RERUN_CHAINS))
        chains = [Chain.start(tables, priors, each, k, odds) for k, each in streams]
        goal = Goal(_RERUN_DRAWS, _RERUN_CHAINS, max_effort=rerun.max_effort)
        run = Run(chains, goal, rerun.workers)
        run.sample()
        parts = zip(self.labels or [None], tables, priors, run.kept, strict=True)
        fits = {
            label: layout.Fit(table, at_medians(prior, traces), traces, dense=False)
            for label, table, prior, traces in parts
        }
        return read_fits(groups.build_networks(groups.Networks(fits, odds)))

    def _description(self) -> Description:
        if kept := read_dataset(self.result, "digest").attrs.get("description"):
            return Description(**json.loads(kept))
        tables = dict(zip(self.labels or [None], (x.table for x in self.networks), strict=True))
        found = describe_fit(self, self.graphs, self.rows, tables)
        unknown = "The result has lost its rows, so the data and their model cannot be described."
        return found._replace(data=unknown, model="") if data.lacks_rows(self.result) else found


class Withheld:
    """Stands in for lost ``rows``, and answers from the ``digest`` of ``save(rows=False)``.

    With ``is_plain``, the rows were complete and Gaussian with one mean, so their sums say all.
    """

    def __init__(self, rows: Any, result: Result) -> None:
        self._rows, self._constants = rows, read_dataset(result, "constant_data")
        digest = read_dataset(result, "digest")
        self.digest = {str(name): each.values for name, each in digest.items()}
        self._checks = json.loads(digest.attrs.get("checks", "{}"))
        self.is_plain = not (self._constants.attrs["has_design"] or self._constants["n_missing"])
        rows.spread = self.digest.get("spread", rows.spread)

    def __getattr__(self, name: str) -> Any:
        """Pass on what needs no rows, and refuse all else. Normal scores are read off the rows."""
        if name in _OF_SUMS or (self.is_plain and name != "observed" and not self.table.transform):
            return getattr(self._rows, name)
        raise ValueError(_NEEDS_ROWS)

    def model(self) -> Any:
        if not (self.is_plain or self.digest):
            warn_about_data(
                "result has lost its rows, so verdicts rest on Bayes factors alone. To share a "
                "result without its rows, use save(result, path, rows=False)."
            )
        return self._rows.model() if self.is_plain else None

    def review(self) -> dict[str, Finding]:
        """Give the verdicts without their words, which may quote a cell."""
        found = self._rows.review()
        for name in found.keys() & self._checks.keys():
            verdict, statistic = self._checks[name]
            text = f"The rows failed the check of {name}" * (verdict == VIOLATED)
            found[name] = Finding(verdict, statistic, text, text and "see the result that has them")
        return found

    def hidden_factors(self) -> Finding | None:
        is_untested = "hidden_factors" in self._checks
        return self._rows.hidden_factors() or (Finding(NOT_TESTED) if is_untested else None)

    def unobserved_pairs(self) -> np.ndarray:
        return self.digest.get("unobserved", self._rows.unobserved_pairs())

    def autoregression(self) -> Autoregression:
        unknown = np.full(self.draws["lagged"][0, 0].size, np.nan)
        own: Any = [self.digest.get(name, unknown) for name in ("lag_estimates", "lag_variances")]
        spreads = self._constants["within_sd"].values
        return Autoregression(spreads, self._rows._prior_odds, lambda *_: own, largest_roots)


@lru_cache(maxsize=4)
def _prior_probabilities(pickled: bytes) -> np.ndarray:
    """Simulate a prior once. It comes pickled, because arrays cannot be the keys of a cache."""
    prior, relation = pickle.loads(pickled)
    rng = np.random.default_rng(0)
    if relation is None:
        return prior.edge_probabilities(rng)
    return prior_edge_probabilities(prior, relation, rng)
