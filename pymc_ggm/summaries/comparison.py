"""How the networks of groups differ."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_ggm.data.arguments import Seed, choice, make_rng, probability
from pymc_ggm.data.messages import Cure, listed, shown, warn_at_call, worded
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import pair_position
from pymc_ggm.posterior.read import Result, group_labels, read_groups, read_posterior
from pymc_ggm.summaries import networks
from pymc_ggm.summaries.differences import Contrast, Draws, correlate, difference_table, judged
from pymc_ggm.summaries.networks import MEASURES
from pymc_ggm.summaries.pair_likelihood import Influences, Likelihoods, pair_evidence, unit_columns
from pymc_ggm.summaries.temporal import LaggedEffects, has_lags
from pymc_ggm.summaries.verdicts import checked_evidence

OneOrTwo = str | tuple[str | None, str | None] | None
_POOLED_Z, _GAP_Z, _SURE = 2.5, 3.5, 0.99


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


class Side:
    """One group, in the order of the first. ``nodes`` and ``pairs`` are its places for those."""

    def __init__(self, posterior: Posterior, observed: Any, names: pd.Index, rng: Any) -> None:
        if unshared := set(names) ^ set(posterior.names):
            raise ValueError(
                "first and second must have the same variables, but only one of them has "
                f"{listed(sorted(unshared, key=str))}."
            )
        self.posterior, self.observed = posterior, observed
        self.gaussians = posterior.gaussians(observed)
        self.nodes = posterior.index("node").get_indexer(names)
        ends = self.nodes[np.array(np.triu_indices(len(names), 1))]
        self.pairs = pair_position(ends[0], ends[1], len(names))
        self.probability = posterior.pair_probabilities()[0][self.pairs]
        self.evidence = pair_evidence(self.gaussians, rng, ends)
        self.influences = self.evidence.influences
        if not posterior.group_labels:
            # Two fits may give the same labels to different persons, so only groups are paired.
            self.influences = self.influences._replace(persons=())
        if not self.evidence.scatter.n:
            warn_at_call(
                f"The rows of {self.gaussians.observed_name!r} are not in the result, so "
                "bayes_factor is NaN and every verdict is undecided.",
                UserWarning,
            )

    def contrast(self, other: "Side") -> Contrast:
        """Estimate each pair in both groups, with the pairs that are unclear taken as 0.

        That choice rests on the pooled estimates. Each group's own edges would drop the pairs whose
        gap is small by chance, and the other gaps would then vary more than their variances say.
        """
        # The group with more rows shows more of the edges that both may have.
        chances = np.maximum(self.probability, other.probability)
        correlation = correlate(self.influences, other.influences, np.arange(len(chances)))

        def given(is_edge: np.ndarray) -> Contrast:
            one, two = (each.evidence.likelihoods(is_edge) for each in (self, other))
            return Contrast(one, two, correlation, chances)

        rough = given(chances > 0.5)
        return given((rough.pooled.z > _POOLED_Z) | (rough.gap.z > _GAP_Z) | (chances > _SURE))

    def given_all(self) -> Likelihoods | None:
        """Subjects who vary do so most in overall strength, which these variances would miss."""
        return self.evidence.given_all() if self.influences.inflation is None else None


class LaggedSide:
    """One group's lagged effects, in the order of the first group's."""

    def __init__(self, side: Side, n_lags: int, rng: np.random.Generator) -> None:
        effects, influences = LaggedEffects(side.posterior), Influences()
        at = np.ix_(range(n_lags), side.nodes, side.nodes)
        places = np.ravel_multi_index(at, effects.shape).ravel()
        self.labels = {name: each[places] for name, each in effects.columns().items()}
        self.probability, self.unit = effects.probability[places], effects.to_standardized[places]
        self.likelihoods = Likelihoods(*(each[places] for each in effects.likelihoods()))
        if effects.by_subject is not None:
            # A subject pulls the population as far as it lies from it.
            own = unit_columns(effects.by_subject.reshape(len(effects.by_subject), -1)[:, places])
            influences = Influences(side.influences.persons, lambda which: own[:, which])
        # Shuffled, because two runs with one seed are not independent draw by draw.
        samples = rng.permutation(effects.samples[:, places])
        self.draws = Draws(sparse.csr_array(samples, dtype=float), influences)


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
        or in the strength of all edges at once, and ``verdict`` is that one answer. So many
        alternatives dilute the factor, so one above 1 is enough if the ``p_value`` of equal
        networks is below ``0.25 / evidence``. ``temporal`` is like ``edges``, with one row a lagged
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
    chosen, prob = networks.chosen_measures(measures, communities), probability("prob", prob)
    evidence, weighted = checked_evidence(evidence), choice("weighted", weighted, [True, False])
    rng = make_rng(random_seed)
    labels, sides = read_sides(first, second, groups, var_name, observed, rng)
    posterior, found = sides[0].posterior, {}

    def measured(side: Side, partials: sparse.csr_array) -> tuple[Draws, Draws]:
        """Give the pairs, and then the centralities and the two totals."""
        nodes = networks.centralities(partials, posterior.names, chosen, communities, weighted)
        totals = np.diff(partials.indptr), abs(partials).sum(axis=1)
        pairs = Draws(partials, side.influences)
        return pairs, pairs.derived(np.column_stack([*(nodes[each] for each in chosen), *totals]))

    partials = _partials(sides, second is None or second is first, draws, rng)
    drawn = {side: measured(side, own) for side, own in zip(sides, partials, strict=True)}
    for one, two in combinations(sides, 2):
        contrast, views = one.contrast(two), [(drawn[one], drawn[two])]
        if contrast.is_unequal:
            a, b = (contrast.at_equal_rows(own, rng) for own in (contrast.one, contrast.two))
            views.append((measured(one, a), measured(two, b)))
        sizes = difference_table([(a[0], b[0]) for a, b in views], prob, rng, "partial_correlation")
        nodes = difference_table([(a[1], b[1]) for a, b in views], prob, rng)
        factor, p_value = contrast.any_difference(one.given_all(), two.given_all())
        answer = {"bayes_factor": [factor], "p_value": p_value}
        found[one, two] = (
            _effects(posterior.pair_labels(), (one, two), sizes, contrast, np.tanh, evidence),
            nodes[:-2].set_axis(networks.by_node(chosen, posterior)),
            nodes[-2:].set_axis(pd.Index(["n_edges", "global_strength"], name="measure")),
            pd.DataFrame(answer).assign(verdict=judged(factor, evidence, p_value).item()),
        )
    edges, nodes, totals, answers = (_stacked(x, labels) for x in zip(*found.values(), strict=True))
    # Of several comparisons, any one may be the one that differs.
    factor = float(answers["bayes_factor"].mean())
    p_value = min(len(answers) * float(answers["p_value"].min()), 1.0)
    answers.attrs = {"bayes_factor": factor, "p_value": p_value}
    answers.attrs["verdict"] = totals.attrs["verdict"] = judged(factor, evidence, p_value).item()
    temporal = None
    if all(has_lags(side.posterior) for side in sides):
        n_lags = min(side.posterior.layer_draws["lagged"].shape[2] for side in sides)
        pairs = combinations([LaggedSide(side, n_lags, rng) for side in sides], 2)
        temporal = _stacked([_compare_lagged(*each, prob, evidence, rng) for each in pairs], labels)
    return NetworkComparison(edges, nodes, totals, answers, temporal)


def _partials(sides: list[Side], is_joint: bool, draws: int | None, rng: Any) -> list[Any]:
    gaussians = [side.gaussians for side in sides]
    if is_joint:
        # A group with missing cells may have kept only some of the draws.
        shared = reduce(np.intersect1d, [each.available for each in gaussians])
        gaussians = [replace(each, available=shared) for each in gaussians]
    found = [each.partials(each.select(draws), rng) for each in gaussians]
    if not is_joint:
        # Shuffled, because two runs with one seed are not independent draw by draw.
        found[1] = found[1][rng.permutation(found[1].shape[0])]
    return [own[:, side.pairs] for side, own in zip(sides, found, strict=True)]


def _compare_lagged(
    one: LaggedSide, two: LaggedSide, prob: float, evidence: float, rng: np.random.Generator
) -> pd.DataFrame:
    # Both groups get one standardization, so that unequal variances are no difference in effects.
    unit, chances = (one.unit + two.unit) / 2, (one.probability + two.probability) / 2
    effects = np.arange(len(unit))
    correlation = correlate(one.draws.influences, two.draws.influences, effects)
    first, second = (each.likelihoods.times(unit) for each in (one, two))
    contrast = Contrast(first, second, correlation, chances)
    sizes = difference_table([(one.draws, two.draws)], prob, rng, "effect")
    return _effects(one.labels, (one, two), sizes, contrast, lambda x: x / unit, evidence)


def _effects(
    labels: dict, sides: tuple, sizes: Any, own: Contrast, back: Callable, evidence: float
) -> pd.DataFrame:
    """Give one row an edge or a lagged effect, the largest difference first.

    The posterior's ``sizes`` also hold the prior, so the table shows what a verdict rests on too.
    ``back`` takes those estimates from their common scale to that of the sizes.
    """
    pooled, error, factors = own.pooled.estimate, np.sqrt(own.gap.variance), own.bayes_factors()
    table = pd.DataFrame(labels)
    table["probability_first"], table["probability_second"] = (x.probability for x in sides)
    table = table.join(sizes)
    table["estimate_first"] = back(own.one.estimate)
    table["estimate_second"] = back(own.two.estimate)
    table["standard_error"] = (back(pooled + error) - back(pooled - error)) / 2
    table["bayes_factor"], table["verdict"] = factors, judged(factors, evidence)
    order = np.argsort(-np.abs(table["difference"] / back(1.0)), kind="stable")
    return table.take(order).reset_index(drop=True)


def read_sides(
    first: Result, second: Result, groups: Any, var_name: OneOrTwo, observed: OneOrTwo, rng: Any
) -> tuple[list[Hashable], list[Side]]:
    """Give the groups' labels, if they have any, and each one's side of a comparison."""
    var_names, data_sets = _for_each("var_name", var_name), _for_each("observed", observed)
    labels: Any = group_labels(first, var_names[0]) if groups is None else groups
    has_groups = groups is not None or bool(labels)
    if second is not None and (has_groups or group_labels(second, var_names[1])):
        raise ValueError(
            f"A result of fit with {Cure(group=...)} is compared within itself, and "
            f"{Cure(groups=...)} chooses among its groups. "
            "Give it alone, or give two results that have no groups."
        )
    if has_groups:
        if np.ndim(labels) != 1 or len(labels) < 2 or len(set(map(str, labels))) < len(labels):
            raise ValueError(f"groups must list two or more different groups, got {shown(groups)}.")
        posteriors = read_groups(first, list(labels), var_names[0], "groups")
        data_sets = data_sets[:1] * len(labels)
    elif second is None and len({*var_names}) == len({*data_sets}) == 1:
        others = "a result of fit with group=, or a pair of names as var_name or observed"
        raise ValueError(f"Give a second result, {worded(others, 'or a fit of groups')}.")
    else:
        results = first, first if second is None else second
        posteriors = list(map(read_posterior, results, (None, None), var_names))
    names = posteriors[0].index("node")
    sides = [Side(*each, names, rng) for each in zip(posteriors, data_sets, strict=True)]
    return list(labels), sides


def _for_each(name: str, value: OneOrTwo) -> tuple[str | None, ...]:
    if value is None or isinstance(value, str):
        return value, value
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be one name or a pair of names, got {value!r}.")
    return value


def _stacked(tables: Sequence[pd.DataFrame], labels: list[Hashable]) -> pd.DataFrame:
    """Name the groups of each comparison: in columns or, if there are several, in the index."""
    names, has_index = ["group_first", "group_second"], tables[0].index.names != [None]
    if not labels or (has_index and len(tables) == 1):
        return tables[0]
    stacked = pd.concat(dict(zip(combinations(labels, 2), tables, strict=True)), names=names)
    return stacked if has_index else stacked.reset_index(names).reset_index(drop=True)
