"""The list of checks, in the order in which faults are best mended, and how it is run."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pymc_ggm.data.checks import columns, dependence, finding, margins, mixtures
from pymc_ggm.data.checks.finding import NOT_TESTED, OK, VIOLATED, Finding, warn_of_violations
from pymc_ggm.data.checks.sample import Sample
from pymc_ggm.data.covariance import MIN_ROWS
from pymc_ggm.data.design import Design, Term
from pymc_ggm.data.messages import Cure, argument, joined, listed, shown, worded
from pymc_ggm.data.roles import REFUSED
from pymc_ggm.data.table import Table


class Check(NamedTuple):
    """An assumption's name, its test, and what the test's statistic measures."""

    name: str
    test: Callable[[Sample], Finding]
    measure: str


def unobserved_pairs(table: Table) -> np.ndarray:
    """Give the symmetric (node, node) mask of the pairs that may have no verdict.

    They are the pairs that fewer than three rows show together, and all those of a column that was
    never observed at some level of a covariate.
    """
    pairs = _apart(table)
    for column, _ in _unseen_levels(table):
        pairs[column] = pairs[:, column] = True
    np.fill_diagonal(pairs, False)
    return pairs


def _overlap(sample: Sample) -> Finding:
    """Name what was never observed together."""
    apart, names = np.argwhere(np.triu(_apart(sample.table), 1)), sample.table.names
    levels = list(_unseen_levels(sample.table))
    if not len(apart) and not levels:
        return Finding(OK, 0)
    found = [f"{shown(names[i])} and {shown(names[j])}" for i, j in apart]
    found += [f"{shown(names[column])} and {term.name}" for column, term in levels]
    text = f"These are never, or hardly ever, observed together: {joined(found, '; ')}"
    words = "no run, however long, can judge their edges, so they get no verdict. Drop one of each"
    words += ", or the rows of that level" * bool(levels)
    return Finding(VIOLATED, len(found), text, words)


def _apart(table: Table) -> np.ndarray:
    apart = np.zeros((table.n_nodes, table.n_nodes), bool)
    if table.n_missing and table.raw is not None:
        seen = ~np.isnan(table.raw)
        n_seen = seen.sum(axis=0)
        sparse = np.flatnonzero(n_seen + n_seen.min() < len(seen) + MIN_ROWS)
        counted = seen[:, sparse].astype(np.float32)
        apart[np.ix_(sparse, sparse)] = counted.T @ counted < MIN_ROWS
    return apart


def _unseen_levels(table: Table) -> Iterator[tuple[int, Term]]:
    """Give each column with a level at which it has no value. Two numbers are two levels."""
    design = table.design
    if design is None or table.raw is None or not table.n_missing or not design.terms:
        return
    seen, values = ~np.isnan(table.raw[design.order]), design.covariates[design.order]
    for name in design.covariate_names:
        own = [place for place, term in enumerate(design.terms) if term.covariate == name]
        levels = {design.terms[place].level: values[:, place] == 1 for place in own}
        if name not in design.categories:
            ends = np.unique(values[:, own])
            levels = {f"{end:g}": values[:, own[0]] == end for end in ends if len(ends) == 2}
        elif len(own) == len(design.categories[name]) - 1:
            levels[design.categories[name][0]] = ~values[:, own].any(axis=1)
        for level, rows in levels.items():
            for column in np.flatnonzero(~seen[rows].any(axis=0)).tolist():
                yield column, Term(name, level)


def _enough_rows(sample: Sample) -> Finding:
    n, p = sample.table.n, sample.table.n_nodes
    n_pairs = p * (p - 1) // 2
    if n >= 20 or p < max(n, 10):
        return Finding(OK, n_pairs / n)
    z = finding.upper_quantile(0.35 / n_pairs)
    text = (
        f"With {n} rows, chance alone gives some of the {n_pairs} pairs a correlation of about "
        f"{np.tanh(z / np.sqrt(max(n - 2, 1))):.1f}, which passes for an edge"
    )
    words = "no argument cures that. Take the edges as leads to test on new rows"
    return Finding(VIOLATED, n_pairs / n, text, words)


def _alike_subjects(sample: Sample) -> Finding:
    return dependence.alike_subjects(sample.table, sample.inflation)


_FACTOR, _SHARE = "factor on the variance of a correlation", "largest share of a column's variance"
CHECKS = [
    Check("overlap", _overlap, "pairs never observed together"),
    Check("enough_rows", _enough_rows, "pairs of columns for each row"),
    Check("missing_codes", columns.missing_codes, "cells that hold a code"),
    Check("id_columns", columns.identifiers, "columns of IDs, weights or dummies"),
    Check("copied_rows", columns.copies, _FACTOR),
    Check("time_columns", columns.time_columns, "columns of times"),
    Check("piled_rows", mixtures.piled_rows, "surplus share of the rows in a pile"),
    Check("shared_depth", margins.shared_depth, "typical correlation of the log counts"),
    Check("linear_covariates", dependence.linear_covariates, _SHARE),
    Check("trend", dependence.trend, _SHARE),
    Check("serial_dependence", dependence.serial_dependence, _FACTOR),
    Check("alike_subjects", _alike_subjects, "factor on the variance of an effect"),
    Check("distinct_values", margins.distinct_values, f"{_SHARE} that is not Gaussian"),
    Check("skew", margins.skew, f"{_SHARE} that is not Gaussian"),
    Check("tails", margins.tails, _FACTOR),
    Check("clusters", mixtures.clusters, "z of a valley between two peaks"),
    Check("selected_rows", mixtures.selected_rows, "share of rows that are lacking"),
    Check("curved_dependence", margins.curved_dependence, _SHARE),
]
MEASURES = {check.name: check.measure for check in CHECKS}
# The choice of a model and the warning of its faults read one review of each table.
_REVIEWS: WeakKeyDictionary[Table, dict[str, Finding]] = WeakKeyDictionary()


def review(table: Table) -> dict[str, Finding]:
    """Run the checks. A fault that mimics the others is set aside, or ends the review."""
    found = dict.fromkeys(MEASURES, Finding(NOT_TESTED))
    if table.rows is None:
        return found
    sample = Sample.of(table)
    for name, test, _ in CHECKS:
        result = _within_reach(test(sample), sample.design)
        found[name] = result._replace(rest=None)
        if result.verdict == VIOLATED:
            faults = {**sample.faults, name: result.arguments}
            sample = replace(result.rest or sample, faults=faults)
        if name == "serial_dependence" and result.statistic > 1:
            sample = replace(sample, inflation=result.statistic)
        # Until each subject has its own mean, the checks of rows would see only the subjects.
        lacks_subject = "subject" in found["id_columns"].arguments
        if len(sample.columns) < 2 or (lacks_subject and name == "time_columns"):
            break
    if "copied_rows" in sample.faults:
        # The copies of an extreme value pass for a code, and those of an ID for a subject.
        doubtful = ["missing_codes", *["id_columns"] * lacks_subject]
        found |= dict.fromkeys(doubtful, Finding(NOT_TESTED))
    return found


def _within_reach(found: Finding, design: Design) -> Finding:
    """Withdraw a cure that cannot be combined with what the model has already."""
    cure = found.arguments
    added = {cure.get("family"), *(name for name in cure if cure[name])} - {"weights"}
    held = {name for name in ("lags", "varying", "factors", "relative") if getattr(design, name)}
    held |= {"weights"} if design.weights is not None else set()
    held |= set() if "family" in cure else {design.family}
    clashes = [(one, other) for one in REFUSED for other in REFUSED[one]]
    for one, other in clashes + [pair[::-1] for pair in clashes]:
        if one in added and other in held:
            own = Cure(family=other) if other == design.family else argument(other)
            words = f"{cure} would allow for that, but we have no model for it together with {own}"
            return found._replace(words=words, arguments=Cure())
    return found


def review_groups(tables: Mapping[Hashable, Table]) -> dict[str, Finding]:
    """Give one finding a check for all the tables, which are by group, or under None."""
    for table in (each for each in tables.values() if each not in _REVIEWS):
        _REVIEWS[table] = review(table)
    reviews = {label: _REVIEWS[table] for label, table in tables.items()}
    found = next(iter(reviews.values())).copy()
    for name in MEASURES:
        own = {label: each[name] for label, each in reviews.items() if each[name].text}
        if own:
            first, *_ = own.values()
            cure = reduce(or_, (each.arguments for each in own.values()))
            where = "" if None in own else f"In group{'s' * (len(own) > 1)} {listed(own)}: "
            found[name] = first._replace(text=where + first.text, arguments=cure)
    return found


def warn_of_faults(tables: Mapping[Hashable, Table], passed: Mapping[str, Any]) -> None:
    """Give one warning of all that the rows show, which ends in a call that cures what it can.

    `passed` holds the arguments that the user gave, without those that `fit` chose.
    """
    details = worded("ggm.check(result) has", "With --out, checks.csv has")
    warn_of_violations(review_groups(tables), f"{details} the details.", passed)
