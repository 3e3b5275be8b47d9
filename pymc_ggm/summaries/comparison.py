"""How the networks of groups differ."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_ggm.chordal.enumeration import adjacency_from_edges
from pymc_ggm.data.arguments import Seed, choice, make_rng
from pymc_ggm.data.arguments import probability as check_probability
from pymc_ggm.data.messages import Cure, listed, shown, warn_at_call, worded
from pymc_ggm.posterior.base import Gaussians, GraphDraws, Posterior, Result, pair_position
from pymc_ggm.posterior.read import group_labels, read_groups, read_posterior
from pymc_ggm.summaries import differences
from pymc_ggm.summaries.differences import difference_table, judged
from pymc_ggm.summaries.edges import pair_labels
from pymc_ggm.summaries.networks import (
    MEASURES,
    by_node,
    centralities,
    chosen_measures,
    read_communities,
)
from pymc_ggm.summaries.pair_likelihood import (
    Influences,
    Likelihoods,
    PairEvidence,
    Pairing,
    pair_evidence,
)
from pymc_ggm.summaries.partials import draw_partials
from pymc_ggm.summaries.temporal import LaggedEffects, has_lags
from pymc_ggm.summaries.verdicts import checked_evidence

OneOrTwo = str | tuple[str | None, str | None] | None
_SURE = 0.99


@dataclass(frozen=True)
class NetworkComparison:
    """What `compare_networks` gives. Every difference is the first group less the second."""

    edges: pd.DataFrame
    centrality: pd.DataFrame
    overall: pd.DataFrame
    any_difference: pd.DataFrame
    temporal: pd.DataFrame | None

    @property
    def verdict(self) -> str:
        """Whether the networks differ at all: "differs", "same" or "undecided"."""
        return str(self.any_difference.attrs["verdict"])


class Network(NamedTuple):
    """Draws of one network: (sample, pair) partial correlations, and the nodes' centralities."""

    partials: sparse.csr_array
    centralities: np.ndarray

    @property
    def totals(self) -> np.ndarray:
        return np.column_stack([np.diff(self.partials.indptr), abs(self.partials).sum(axis=1)])


class Side(NamedTuple):
    """One group, with the variables in the order of the first group's."""

    draws: Network
    probability: np.ndarray
    evidence: PairEvidence | None

    def influences(self) -> Influences | None:
        return None if self.evidence is None else self.evidence.influences_on_pairs()

    def given_all(self) -> Likelihoods | None:
        """Subjects who vary do so most in overall strength, which these variances would miss."""
        influences = self.influences()
        if self.evidence is None or (influences and influences.inflation is not None):
            return None
        return self.evidence.given_all()

    def likelihoods(self, is_edge: np.ndarray) -> Likelihoods:
        if self.evidence is None:
            return Likelihoods.unknown(len(self.probability))
        return self.evidence.likelihoods(adjacency_from_edges(is_edge, len(self.evidence.at)))


class LaggedSide(NamedTuple):
    """One group's lagged effects. ``places`` finds the first group's effects among its own."""

    effects: LaggedEffects
    likelihoods: Likelihoods
    influences: Influences | None
    places: np.ndarray

    @classmethod
    def read(cls, posterior: Posterior, nodes: Any, n_lags: int, rng: Any) -> "LaggedSide":
        """``nodes`` are the places of the first group's variables."""
        effects, influences = LaggedEffects(posterior), None
        places = np.ravel_multi_index(np.ix_(range(n_lags), nodes, nodes), effects.shape).ravel()
        if (means := effects.by_subject()) is not None:
            # A subject pulls the population as far as it lies from it.
            own = means.reshape(len(means), -1)[:, places]
            influences = Influences(posterior.rows.subjects, lambda which: own[:, which])
        precision = posterior.gaussians().innovation_precision(rng)
        estimate, variance = effects.model.likelihoods(precision, rng)
        return cls(effects, Likelihoods(estimate[places], variance[places]), influences, places)

    def draws(self, samples: np.ndarray) -> sparse.csr_array:
        at = np.ix_(samples % len(self.effects.samples), self.places)
        return sparse.csr_array(self.effects.samples[at], dtype=float)


def compare_networks(
    first: Result,
    second: Result | None = None,
    *,
    groups: Sequence[Hashable] | None = None,
    evidence: float = 10.0,
    measures: str | Sequence[str] = MEASURES,
    communities: Any = None,
    weighted: bool = False,
    prob: float = 0.95,
    draws: int | None = None,
    var_name: OneOrTwo = None,
    observed: OneOrTwo = None,
    random_seed: Seed = 0,
) -> NetworkComparison:
    """Give the posterior of the differences between groups' networks, and the evidence for them.

    Parameters
    ----------
    first, second : InferenceData or DataTree
        One result of ``fit(group=...)``, or two results on the same variables, which are matched
        by name. For two graphs or data sets of one model, give its result once: their draws then
        stay paired.
    groups : list of labels, optional
        The groups to compare, in this order. By default all.
    evidence : float
        The Bayes factor that a verdict takes, for or against.
    measures, communities, weighted, prob, draws, random_seed
        As in `centrality`.
    var_name, observed : str or pair of str, optional
        The graph and the data set to use, for both groups or for each.

    Returns
    -------
    NetworkComparison
        Three data frames, each with the ``difference`` (first less second), its interval
        ``lower`` to ``upper``, and ``probability_greater`` and ``probability_less``, that it is
        above or below 0.

        - ``edges``: one row a pair, the largest difference in partial correlation first. Also each
          group's edge probability; ``probability_differs``, that just one has the edge;
          ``bayes_factor``, for a difference in presence or in strength against none; and
          ``verdict``, which is ``"differs"``, ``"same"`` or ``"undecided"``. The verdict rests
          on ``estimate_first`` and ``estimate_second``, which take no prior, and on the
          ``standard_error`` of their difference. The other columns hold the prior, which draws weak
          edges to 0. For a fit of groups, ``group_first`` and ``group_second`` name them.
        - ``centrality``: by measure and node.
        - ``overall``: ``n_edges``, and ``global_strength``, the sum of absolute partial
          correlations.

        ``any_difference`` has the ``bayes_factor`` and ``verdict`` for a difference in any pair,
        or in the strength of all edges at once,
        and ``verdict`` is that one answer. ``temporal`` is like ``edges``, with one row a lagged
        effect, in the units of `temporal_summary`; it is None without lags.

        The groups of one fit that share subjects are compared as pairs.

        A network from fewer rows looks sparser. So where the groups' rows are unequal, intervals
        and probabilities also cover what the difference would be with equal rows.

        More than two groups are compared two at a time, one below another. The last two tables
        then have ``group_first`` and ``group_second`` in their index.

    Examples
    --------
    >>> ggm.compare_networks(ggm.fit(df, group="sex")).edges.query("verdict == 'differs'")
    >>> ggm.compare_networks(ggm.fit(patients), ggm.fit(controls)).edges.head()
    """
    chosen, prob = chosen_measures(measures, communities), check_probability("prob", prob)
    evidence, weighted = checked_evidence(evidence), choice("weighted", weighted, [True, False])
    labels, posteriors, gaussians = read_compared(first, second, groups, var_name, observed)
    graphs, rng = posteriors[0].graphs, make_rng(random_seed)
    places = [_places(graphs, each.graphs) for each in posteriors]
    codes = None if communities is None else read_communities(communities, graphs.names).codes
    alignments = [pairs_among(graphs, each.graphs) for each in posteriors]
    is_joint = second is None or second is first

    def network(partials: sparse.csr_array) -> Network:
        return Network(partials, centralities(partials, graphs.n_nodes, chosen, codes, weighted))

    sides, drawn = [], _paired_partials(gaussians, draws, is_joint, rng)
    for k, (posterior, own) in enumerate(zip(posteriors, gaussians, strict=True)):
        if (seen := pair_evidence(own, rng, paired=bool(labels))) is None:
            warn_at_call(
                f"The rows of {own.observed_name!r} are not in the result, so bayes_factor is NaN "
                "and every verdict is undecided.",
                UserWarning,
            )
        probability = posterior.pair_probabilities()[0][alignments[k]]
        seen = None if seen is None else seen.reordered(places[k])
        sides.append(Side(network(drawn[k][:, alignments[k]]), probability, seen))

    def compare(one: Side, two: Side) -> tuple[pd.DataFrame, ...]:
        # The group with more rows shows more of the edges that both may have.
        probability = np.maximum(one.probability, two.probability)
        # Two fits may give the same labels to different persons, so only groups are paired.
        influences = one.influences(), two.influences()
        pairing = Pairing(influences[0] if labels else None, influences[1], len(probability), rng)

        def likelihoods(free: np.ndarray) -> list[Likelihoods]:
            return [side.likelihoods(free).correlated(pairing.correlations) for side in (one, two)]

        free = differences.conditioning_pairs(*likelihoods(probability > 0.5)) | (
            probability > _SURE
        )
        (a, b), views = likelihoods(free), [(one.draws, two.draws)]
        if differences.are_unequal(a, b):
            first_equal, second_equal = differences.at_equal_rows(a, b, probability, rng)
            views.append((network(first_equal), network(second_equal)))
        by_view = [_differences(view, influences, pairing, prob) for view in views]
        sizes, nodes, overall = map(_covering, zip(*by_view, strict=True))
        factors = differences.difference_bayes_factors(a, b, probability)
        whole = [x.correlated(pairing.correlations) for s in (one, two) if (x := s.given_all())]
        overall_factor = differences.any_difference_bayes_factor(a, b, probability, whole)
        chances, slope = (
            (one.probability, two.probability),
            np.cosh(a.pooled_with(b).estimate) ** -2,
        )
        own = _estimates(np.tanh(a.estimate), np.tanh(b.estimate), a.less(b).variance * slope**2)
        return (
            _effects_table(
                pair_labels(graphs), chances, sizes, own.join(judged(factors, evidence))
            ),
            nodes.set_axis(by_node(chosen, graphs)),
            overall.set_axis(pd.Index(["n_edges", "global_strength"], name="measure")),
            judged(np.array([overall_factor]), evidence),
        )

    edges, nodes, overall, answers = zip(*starmap(compare, combinations(sides, 2)), strict=True)
    any_difference, temporal = _stacked(answers, labels), None
    if all(map(has_lags, posteriors)):
        n_lags = min(each.layer_draws["lagged"].shape[2] for each in posteriors)
        lagged = [
            LaggedSide.read(*each, n_lags, rng) for each in zip(posteriors, places, strict=True)
        ]
        pairs, paired = combinations(lagged, 2), bool(labels)
        temporal = _stacked(
            [_compare_lagged(x, paired, prob, evidence, rng) for x in pairs], labels
        )
    totals = _stacked(overall, labels)
    # Of several comparisons, any one may be the one that differs.
    answer = judged(np.array([any_difference["bayes_factor"].to_numpy().mean()]), evidence)
    any_difference.attrs["verdict"] = totals.attrs["verdict"] = answer["verdict"][0]
    return NetworkComparison(
        _stacked(edges, labels), _stacked(nodes, labels), totals, any_difference, temporal
    )


def _estimates(first: np.ndarray, second: np.ndarray, variance: np.ndarray) -> pd.DataFrame:
    """Show what a verdict rests on, since the posterior's columns also hold the prior."""
    return pd.DataFrame(
        {"estimate_first": first, "estimate_second": second, "standard_error": np.sqrt(variance)}
    )


def _effects_table(
    labels: dict, chances: Sequence, sizes: pd.DataFrame, verdicts: pd.DataFrame, unit: Any = 1.0
) -> pd.DataFrame:
    """Give one row an edge or a lagged effect, the largest difference times ``unit`` first."""
    table = pd.DataFrame(labels).assign(probability_first=chances[0], probability_second=chances[1])
    order = np.argsort(-np.abs(sizes["difference"].to_numpy() * unit), kind="stable")
    return table.join(sizes).join(verdicts).take(order).reset_index(drop=True)


def _compare_lagged(
    sides: Sequence[LaggedSide],
    paired: bool,
    prob: float,
    evidence: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    (one, two), n_samples = sides, max(len(side.effects.samples) for side in sides)
    # Shuffled, because two runs with one seed are not independent draw by draw.
    a, b = (side.draws(rng.permutation(n_samples)) for side in sides)
    pairing = Pairing(one.influences if paired else None, two.influences, len(one.places), rng)
    # Both groups get one standardization, so that unequal variances are no difference in effects.
    unit = np.mean([side.effects.to_standardized[side.places] for side in sides], axis=0)
    first, second = (
        Likelihoods(estimate * unit, variance * unit**2, pairing.correlations)
        for estimate, variance in (one.likelihoods, two.likelihoods)
    )
    chances = [side.effects.probability[side.places] for side in sides]
    verdicts = judged(
        differences.difference_bayes_factors(first, second, np.mean(chances, 0)), evidence
    )
    labels = {name: each[one.places] for name, each in one.effects.columns().items()}
    sizes = difference_table(a, pairing.matched_effects(a, b), prob, "effect")
    variance = first.less(second).variance / unit**2
    own = _estimates(one.likelihoods.estimate, two.likelihoods.estimate, variance)
    return _effects_table(labels, chances, sizes, own.join(verdicts), unit)


def read_compared(
    first: Result, second: Result | None, groups: Any, var_name: OneOrTwo, observed: OneOrTwo
) -> tuple[list[Hashable], list[Posterior], list[Gaussians]]:
    """Give the labels, if the groups have any, with each one's posterior and Gaussians."""
    var_names, data_sets = _for_each("var_name", var_name), _for_each("observed", observed)
    if second is not None and (
        groups is not None
        or group_labels(first, var_names[0])
        or group_labels(second, var_names[1])
    ):
        raise ValueError(
            f"A result of fit with {Cure(group=...)} is compared within itself, and "
            f"{Cure(groups=...)} chooses among its groups. "
            "Give it alone, or give two results that have no groups."
        )
    if groups is not None or group_labels(first, var_names[0]):
        labels: Any = group_labels(first, var_names[0]) if groups is None else groups
        if np.ndim(labels) != 1 or len(labels) < 2 or len(set(map(str, labels))) < len(labels):
            raise ValueError(f"groups must list two or more different groups, got {shown(groups)}.")
        posteriors = read_groups(first, labels, var_names[0], "groups")
        return list(labels), posteriors, [each.gaussians(data_sets[0]) for each in posteriors]
    if second is None and var_names[0] == var_names[1] and data_sets[0] == data_sets[1]:
        raise ValueError(
            "Give a second result, "
            + worded(
                "a result of fit with group=, or a pair of names as var_name or observed.",
                "or a fit of groups.",
            )
        )
    results = [first, first if second is None else second]
    posteriors = list(map(read_posterior, results, (None, None), var_names))
    return [], posteriors, list(map(Posterior.gaussians, posteriors, data_sets))


def _for_each(name: str, value: OneOrTwo) -> tuple[str | None, str | None]:
    if value is None or isinstance(value, str):
        return value, value
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be one name or a pair of names, got {value!r}.")
    return value[0], value[1]


def _places(first: GraphDraws, second: GraphDraws) -> np.ndarray:
    """Give the place among the second group's variables of each of the first group's."""
    if unshared := set(first.names) ^ set(second.names):
        raise ValueError(
            "first and second must have the same variables, but only one of them has "
            f"{listed(sorted(unshared, key=str))}."
        )
    return second.index("node").get_indexer(first.index("node"))


def pairs_among(first: GraphDraws, second: GraphDraws) -> np.ndarray:
    """Give the place among the second group's pairs of each of the first group's."""
    ends = _places(first, second)[np.array(np.triu_indices(first.n_nodes, 1))]
    return pair_position(ends[0], ends[1], first.n_nodes)


def _paired_partials(
    gaussians: list[Gaussians], draws: int | None, is_joint: bool, rng: np.random.Generator
) -> list[sparse.csr_array]:
    if is_joint:
        # A group with missing cells may have kept only some of the draws.
        shared = reduce(np.intersect1d, [each.available for each in gaussians])
        return [draw_partials(replace(each, available=shared), draws, rng) for each in gaussians]
    a, b = (draw_partials(each, draws, rng) for each in gaussians)
    # Shuffled, because two runs with one seed are not independent draw by draw.
    samples = np.arange(max(a.shape[0], b.shape[0]))
    return [a[samples % a.shape[0]], b[rng.permutation(samples) % b.shape[0]]]


def _differences(
    networks: tuple[Network, Network],
    influences: tuple[Influences | None, ...],
    pairing: Pairing,
    prob: float,
) -> list[pd.DataFrame]:
    """Compare the pairs' partial correlations, the centralities and the totals."""
    partials = tuple(network.partials for network in networks)
    matched = pairing.matched_effects(*partials)
    tables = [difference_table(partials[0], matched, prob, "partial_correlation")]
    for measures in zip(*((each.centralities, each.totals) for each in networks), strict=True):
        a, b = (
            drawn if own is None else own.widened(effects, drawn)
            for own, effects, drawn in zip(influences, partials, measures, strict=True)
        )
        tables.append(difference_table(a, pairing.matched_measures(partials, a, b), prob))
    return tables


def _covering(views: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Give the first view of some differences, with no more certainty than any view has."""
    least = {
        name: np.min([view[name] for view in views], axis=0)
        for name in ("lower", "probability_greater", "probability_less")
    }
    return views[0].assign(upper=np.max([view["upper"] for view in views], axis=0), **least)


def _stacked(tables: Sequence[pd.DataFrame], labels: list[Hashable]) -> pd.DataFrame:
    """Name the groups of each comparison: in columns or, if there are several, in the index."""
    names, has_index = ["group_first", "group_second"], tables[0].index.names != [None]
    if not labels or (has_index and len(tables) == 1):
        return tables[0]
    stacked = pd.concat(dict(zip(combinations(labels, 2), tables, strict=True)), names=names)
    return stacked if has_index else stacked.reset_index(names).reset_index(drop=True)
