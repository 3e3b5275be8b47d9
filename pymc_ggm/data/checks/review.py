"""Run every test on a table, in the order in which faults are best mended."""

from collections.abc import Hashable, Iterator, Mapping
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from pymc_ggm.data.checks import margins
from pymc_ggm.data.checks.columns import identifiers, long_format, missing_codes, time_columns
from pymc_ggm.data.checks.curves import covariate_shapes, curved_dependence
from pymc_ggm.data.checks.finding import (
    NOT_TESTED,
    OK,
    VIOLATED,
    Finding,
    upper_quantile,
    warn_of_violations,
)
from pymc_ggm.data.checks.margins import piled_rows, shared_depth, tails
from pymc_ggm.data.checks.order import copies, trend_and_dependence
from pymc_ggm.data.checks.sample import Sample
from pymc_ggm.data.checks.subjects import alike_subjects
from pymc_ggm.data.covariance import MIN_ROWS
from pymc_ggm.data.design import Term
from pymc_ggm.data.messages import Cure, joined, listed, shown, worded
from pymc_ggm.data.table import Table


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


def overlap(table: Table) -> Finding:
    """Name what was never observed together."""
    apart, names = np.argwhere(np.triu(_apart(table), 1)), table.names
    levels = list(_unseen_levels(table))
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
    if table.n_missing:
        assert table.raw is not None
        seen = ~np.isnan(table.raw)
        n_seen = seen.sum(axis=0)
        sparse = np.flatnonzero(n_seen + n_seen.min() < len(seen) + MIN_ROWS)
        counted = seen[:, sparse].astype(np.float32)
        apart[np.ix_(sparse, sparse)] = counted.T @ counted < MIN_ROWS
    return apart


def _unseen_levels(table: Table) -> Iterator[tuple[int, Term]]:
    """Give each column with a level at which it has no value. Two numbers are two levels."""
    design = table.design
    if design is None or not table.n_missing or not design.terms:
        return
    assert table.raw is not None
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


__all__ = ["MEASURES", "review", "warn_of_faults", "warn_of_violations"]

# Each assumption, and what its statistic is.
MEASURES = {
    "missing_codes": "cells that hold a code",
    "id_columns": "columns of IDs",
    "time_columns": "columns of times",
    "copied_rows": "factor on the variance of a correlation",
    "overlap": "pairs never observed together",
    "enough_rows": "pairs of columns for each row",
    "linear_covariates": "largest share of a column's variance",
    "trend": "largest share of a column's variance",
    "serial_dependence": "factor on the variance of a correlation",
    "alike_subjects": "factor on the variance of an effect",
    "shared_depth": "typical correlation of the log counts",
    "distinct_values": "largest share of a column's variance that is not Gaussian",
    "skew": "largest share of a column's variance that is not Gaussian",
    "tails": "factor on the variance of a correlation",
    "piled_rows": "surplus share of rows at one end of every rating",
    "curved_dependence": "largest share of a column's variance",
}
_FEW_ROWS, _MANY_COLUMNS = 20, 10


def warn_of_faults(tables: Mapping[Hashable, Table], passed: Mapping[str, Any]) -> None:
    """Give one warning of all that the rows show, which ends in a call that cures what it can.

    `tables` are by group, or under None. `passed` holds the arguments that the user gave.
    """
    reviews = {label: review(table) for label, table in tables.items()}
    found = {}
    for name in MEASURES:
        own = {label: each[name] for label, each in reviews.items() if each[name].text}
        if own:
            first, *_ = own.values()
            cure = reduce(or_, (each.arguments for each in own.values()))
            where = "" if None in own else f"In group{'s' * (len(own) > 1)} {listed(own)}: "
            found[name] = first._replace(text=where + first.text, arguments=cure)
    details = worded("ggm.check(result) has", "With --out, checks.csv has")
    warn_of_violations(found, f"{details} the details.", passed)


def review(table: Table) -> dict[str, Finding]:
    """Test each assumption. A fault that mimics the others is set aside, or ends the tests."""
    found = dict.fromkeys(MEASURES, Finding(NOT_TESTED))
    if table.rows is None:
        return found
    found["overlap"], found["enough_rows"] = overlap(table), _enough_rows(table)
    found["missing_codes"], whole = missing_codes(Sample.of(table))
    found["id_columns"], sample = identifiers(whole)
    if len(sample.columns) < 2:
        return found
    # A subject or a lag would hide copies, and a pivot changes every column.
    found["copied_rows"] = copies(sample)
    subject, name = sample.subject, table.design and table.design.subject_name
    if lacks_subject := "subject" in found["id_columns"].arguments:
        name = found["id_columns"].arguments["subject"]
        subject = np.unique(whole.raw[:, table.names.index(name)], return_inverse=True)[1]
    if subject.any() and (pivot := long_format(sample, subject, name)):
        return found | {"id_columns": pivot}
    if found["copied_rows"].text:
        # The copies of an extreme value pass for a code.
        doubtful = ["missing_codes", *["id_columns"] * lacks_subject]
        return found | dict.fromkeys(doubtful, Finding(NOT_TESTED))
    found["time_columns"], sample = time_columns(sample, subject)
    # Until each subject has its own mean, every other test would see only the subjects.
    if lacks_subject or len(sample.columns) < 2:
        return found

    found["linear_covariates"], sample = covariate_shapes(sample)
    # Lags that cross nights, or run backwards, leave a dependence that more lags would not cure.
    if not (sample.lags and "time" in found["time_columns"].arguments):
        found["trend"], found["serial_dependence"] = trend_and_dependence(sample)
    inflation = max(1.0, found["serial_dependence"].statistic)
    found["alike_subjects"] = alike_subjects(table, inflation)
    shapes = margins.shapes(sample, inflation)
    found["shared_depth"] = shared_depth(sample)
    found["distinct_values"] = coarse = margins.distinct_values(sample, shapes)
    found["skew"] = margins.skew(sample, shapes)
    found["tails"] = tails(sample, shapes, inflation)
    found["piled_rows"] = piled_rows(sample, shapes.is_coarse)
    if not (found["trend"].text or found["piled_rows"].text):
        found["curved_dependence"] = curved_dependence(sample, inflation)
    if found["skew"].text and (coarse.text or found["shared_depth"].arguments):
        found["skew"] = found["skew"]._replace(arguments=Cure(family="copula"))
    return found


def _enough_rows(table: Table) -> Finding:
    n, n_pairs = table.n, table.n_nodes * (table.n_nodes - 1) // 2
    if n >= _FEW_ROWS or table.n_nodes < max(n, _MANY_COLUMNS):
        return Finding(OK, n_pairs / n)
    z = upper_quantile(0.35 / n_pairs)
    text = (
        f"With {n} rows, chance alone gives some of the {n_pairs} pairs a correlation of about "
        f"{np.tanh(z / np.sqrt(max(n - 2, 1))):.1f}, which passes for an edge"
    )
    words = "no argument cures that. Take the edges as leads to test on new rows"
    return Finding(VIOLATED, n_pairs / n, text, words)
