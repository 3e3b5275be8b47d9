"""The list of checks, in the order in which faults are best mended, and how it is run."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtri

from pymc_ggm.data.checks import columns, dependence, shape
from pymc_ggm.data.checks.finding import NOT_TESTED, OK, VIOLATED, Finding, warn_of_violations
from pymc_ggm.data.checks.sample import Sample
from pymc_ggm.data.covariance import MIN_ROWS
from pymc_ggm.data.design import Design
from pymc_ggm.data.messages import Cure, argument, joined, listed, shown, worded
from pymc_ggm.data.roles import clashes
from pymc_ggm.data.table import Table


def _never_together(table: Table) -> tuple[np.ndarray, list[tuple[int, str]]]:
    """Mask the pairs that fewer than three rows show, and list the levels that a column lacks."""
    if table.raw is None or not table.n_missing:
        return np.zeros((table.n_nodes, table.n_nodes), bool), []
    seen, design = np.float32(1) - np.isnan(table.raw), table.design or Design.plain(table.n)
    values, levels = design.covariates[design.order], dict[str, np.ndarray]()
    for name in design.covariate_names:
        own = [place for place, term in enumerate(design.terms) if term.covariate == name]
        if known := design.categories.get(name):
            levels |= {design.terms[place].name: values[:, place] == 1 for place in own}
            if len(own) == len(known) - 1:
                levels[f"{name}[{known[0]}]"] = ~values[:, own].any(axis=1)
        elif len(ends := np.unique(values[:, own])) == 2:
            levels |= {f"{name}[{end:g}]": values[:, own[0]] == end for end in ends}
    lacking = {level: ~seen[design.order[rows]].any(axis=0) for level, rows in levels.items()}
    unseen = [(k, level) for level in lacking for k in np.flatnonzero(lacking[level]).tolist()]
    return seen.T @ seen < MIN_ROWS, unseen


def unobserved_pairs(table: Table) -> np.ndarray:
    """Give the symmetric (node, node) mask of the pairs that may have no verdict.

    They are the pairs that fewer than three rows show together, and all those of a column that was
    never observed at some level of a covariate.
    """
    pairs, unseen = _never_together(table)
    for column, _ in unseen:
        pairs[column] = pairs[:, column] = True
    return pairs & ~np.eye(len(pairs), dtype=bool)


def _overlap(sample: Sample) -> Finding:
    """Name what was never observed together."""
    (pairs, unseen), names = _never_together(sample.table), sample.table.names
    found = [f"{shown(names[i])} and {shown(names[j])}" for i, j in np.argwhere(np.triu(pairs, 1))]
    if not (found := found + [f"{shown(names[column])} and {level}" for column, level in unseen]):
        return Finding(OK, 0)
    text = f"These are never, or hardly ever, observed together: {joined(found, '; ')}"
    words = (
        "no run, however long, can judge their edges, so they get no verdict, and the edges to and "
        "among their neighbours rest on the prior too. Drop one of each"
    )
    return Finding(VIOLATED, len(found), text, words + ", or the rows of that level" * bool(unseen))


def _enough_rows(sample: Sample) -> Finding:
    n, p = sample.table.n, sample.table.n_nodes
    n_pairs = p * (p - 1) // 2
    if n >= 20 or p < max(n, 10):
        return Finding(OK, n_pairs / n)
    z = -ndtri(0.35 / n_pairs)
    text = (
        f"With {n} rows, chance alone gives some of the {n_pairs} pairs a correlation of about "
        f"{np.tanh(z / np.sqrt(max(n - 2, 1))):.1f}, which passes for an edge"
    )
    words = "no argument cures that. Take the edges as leads to test on new rows"
    return Finding(VIOLATED, n_pairs / n, text, words)


_FACTOR, _SHARE = "factor on the variance of a correlation", "largest share of a column's variance"
# Each assumption's test, and what the test's statistic measures.
CHECKS: dict[str, tuple[Callable[[Sample], Finding], str]] = {
    "overlap": (_overlap, "pairs never observed together"),
    "enough_rows": (_enough_rows, "pairs of columns for each row"),
    "missing_codes": (columns.missing_codes, "cells that hold a code"),
    "id_columns": (columns.identifiers, "columns of IDs, weights or dummies"),
    "copied_rows": (columns.copies, _FACTOR),
    "time_columns": (columns.time_columns, "columns of times"),
    "piled_rows": (shape.piled_rows, "surplus share of the rows in a pile"),
    "shared_depth": (shape.shared_depth, "typical correlation of the log counts"),
    "linear_covariates": (dependence.linear_covariates, _SHARE),
    "trend": (dependence.trend, _SHARE),
    "serial_dependence": (dependence.serial_dependence, _FACTOR),
    "alike_subjects": (dependence.alike_subjects, "factor on the variance of an effect"),
    "distinct_values": (shape.distinct_values, f"{_SHARE} that is not Gaussian"),
    "skew": (shape.skew, f"{_SHARE} that is not Gaussian"),
    "tails": (shape.tails, _FACTOR),
    "clusters": (shape.clusters, "z of a valley between two peaks"),
    "selected_rows": (shape.selected_rows, "share of rows that are lacking"),
    "curved_dependence": (shape.curved_dependence, _SHARE),
}
MEASURES = {name: measure for name, (_, measure) in CHECKS.items()}
# The choice of a model and the warning of its faults read one review of each table.
_REVIEWS: WeakKeyDictionary[Table, dict[str, Finding]] = WeakKeyDictionary()


def review(table: Table) -> dict[str, Finding]:
    """Run the checks. A fault that mimics the others is set aside, or ends the review."""
    found = dict.fromkeys(MEASURES, Finding(NOT_TESTED))
    if table.rows is None:
        return found
    sample = Sample.of(table)
    for name, (test, _) in CHECKS.items():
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
    held = {
        n: argument(n) for n in ("lags", "varying", "factors", "relative") if getattr(design, n)
    }
    held |= {"weights": argument("weights")} if design.weights is not None else {}
    held |= {} if "family" in cure else {design.family: str(Cure(family=design.family))}
    added = {cure.get("family"), *(name for name in cure if cure[name])} - {"weights"}
    for own in (held[name] for pair in clashes({*added, *held}) for name in pair if name in held):
        words = f"{cure} would allow for that, but we have no model for it together with {own}"
        return found._replace(words=words, arguments=Cure())
    return found


def review_groups(tables: Mapping[Hashable, Table]) -> dict[str, Finding]:
    """Give one finding a check for all the tables, which are by group, or under None."""
    _REVIEWS.update({table: review(table) for table in tables.values() if table not in _REVIEWS})
    reviews = {label: _REVIEWS[table] for label, table in tables.items()}
    found = next(iter(reviews.values())).copy()
    for name in CHECKS:
        if own := {label: each[name] for label, each in reviews.items() if each[name].text}:
            first, cure = next(iter(own.values())), reduce(or_, (f.arguments for f in own.values()))
            where = "" if None in own else f"In group{'s' * (len(own) > 1)} {listed(own)}: "
            found[name] = first._replace(text=where + first.text, arguments=cure)
    return found


def warn_of_faults(tables: Mapping[Hashable, Table], passed: Mapping[str, Any]) -> None:
    """Give one warning of all that the rows show, which ends in a call that cures what it can.

    `passed` holds the arguments that the user gave, without those that `fit` chose.
    """
    details = worded("ggm.check(result) has", "With --out, checks.csv has")
    warn_of_violations(review_groups(tables), f"{details} the details.", passed)
