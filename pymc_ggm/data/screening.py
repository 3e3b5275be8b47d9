"""Which rows of a table the model can use, and their `Design`."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.covariance import MIN_ROWS, refuse_matrix
from pymc_ggm.data.design import Clock, Design, plain_label
from pymc_ggm.data.frames import Coded, Names
from pymc_ggm.data.messages import (
    Cure,
    argument,
    columns_named,
    counted,
    listed,
    warn_about_data,
    worded,
)
from pymc_ggm.data.roles import Roles, TableOptions, coded_terms, label_codes, occurring
from pymc_ggm.data.times import stretch_lengths, timed

# Every sweep factors a square matrix with a row for each lag of each variable.
MOST_LAGGED_COLUMNS = 4000
# What is left of a term's norm, as a share, when the terms before it account for it.
_COLLINEAR = 1e-7
_FEWEST_VARYING = 3


def usable_rows(
    nodes: Coded, roles: Roles, options: TableOptions, clock: Clock | None
) -> tuple[np.ndarray, Design | None]:
    """Give the mask of the rows that are kept, and their design unless they are plain."""
    raw, is_plain = nodes.values, not options.about_rows()
    refuse_matrix(raw)
    _refuse_shape(len(raw), len(nodes.names), options.lags)
    gaps = np.isnan(raw)
    if is_plain and not gaps.any() and not roles.subject.isna().any(axis=None):
        return np.ones(len(raw), bool), None
    is_empty = gaps.all(axis=1)
    kept = ~rows_without(pd.concat(roles[1:], axis=1), is_empty, options.missing, roles.nodes.attrs)
    # In a series an empty row marks a gap in time, and has no cells to impute.
    with_cells = kept & ~is_empty if options.lags and not is_empty.all() else kept.copy()
    if gaps[with_cells].any():
        kept[with_cells] = _rows_to_keep(gaps[with_cells], nodes.names, options.missing)
    design = None if is_plain else _describe(roles, options, is_empty | ~kept, clock).at_rows(kept)
    return kept, design


def _refuse_shape(n: int, p: int, lags: int) -> None:
    if p < 2:
        raise ValueError(
            f"data has {counted(p, 'column')} (shape {n, p}), but a graph needs at least 2 "
            "variables."
        )
    if n < MIN_ROWS:
        raise ValueError(
            f"data has {counted(n, 'row')} (shape {n, p}), but at least {MIN_ROWS} rows are needed."
        )
    if lags * p > MOST_LAGGED_COLUMNS:
        raise ValueError(
            f"{Cure(lags=lags)} on {p} variables gives each {lags * p:,} earlier values to depend "
            f"on, past the limit of {MOST_LAGGED_COLUMNS:,}. Pass a few lags, and take a season "
            f"out with {Cure(covariates=...)}, such as the hour and the weekday as categories."
        )


def rows_without(
    beside: pd.DataFrame, is_empty: np.ndarray, missing: str, attrs: Mapping[Hashable, Any]
) -> np.ndarray:
    """Give the rows to drop for want of a value that is not a node's, if the user allows it.

    `attrs` are those of the data, where `read_table` notes the words that it took for gaps.
    """
    gaps = beside.isna().to_numpy(bool) & ~is_empty[:, None]
    unknown = gaps.any(axis=1)
    if unknown.any():
        lacking = beside.loc[:, gaps.any(axis=0)]
        what = "value" if all(kind.kind in "fMm" for kind in lacking.dtypes) else "label"
        found = (
            f"data has no {what} for {counted(unknown.sum(), 'row')} in "
            f"{columns_named(dict.fromkeys(lacking))}"
        )
        words = attrs.get("read_as_missing", {})
        if words := {name: [words[name]] for name in lacking if name in words}:
            found += (
                f". The file's {listed(word for (word,) in words.values())} was read as missing; "
                f"if it is a name, pass {Cure(levels=words)}{worded(' to read_table', '')}"
            )
        if missing not in ("drop", "impute_nodes"):
            raise ValueError(
                f"{found}. Covariates, subjects, groups and times are not imputed: fill them in, "
                f"or pass {Cure(missing='impute_nodes')} to drop just those rows."
            )
        warn_about_data(f"{found}. Those rows were dropped.")
    return unknown


def _rows_to_keep(gaps: np.ndarray, names: Names, missing: str) -> np.ndarray:
    if (empty := np.flatnonzero(gaps.all(axis=0))).size:
        raise ValueError(
            f"data has only missing values (NaN) in {columns_named(names[i] for i in empty)}. "
            "Drop what was never observed."
        )
    incomplete, drop = gaps.any(axis=1), Cure(missing="drop")
    found = (
        f"data has {counted(gaps.sum(), 'missing cell')} (NaN) in {incomplete.sum()} of its "
        f"{len(gaps)} rows, in {columns_named(names[i] for i in np.flatnonzero(gaps.any(axis=0)))}"
    )
    if missing == "raise":
        raise ValueError(
            f"{found}. {Cure(missing='impute')} treats them as unknowns; {drop} drops their rows."
        )
    usable = ~incomplete if missing == "drop" else ~gaps.all(axis=1)
    if usable.sum() < MIN_ROWS:
        raise ValueError(
            f"{found}. With {Cure(missing=missing)} that leaves "
            f"{counted(usable.sum(), 'usable row')}, but at least {MIN_ROWS} rows are needed."
        )
    if missing == "drop":
        warn_about_data(f"{found}. Those rows were dropped, which leaves {usable.sum()}.")
        return usable
    warn_about_data(
        f"{found}. They are treated as unknowns, missing at random; {drop} would drop their rows."
    )
    return np.ones(len(gaps), bool)


def _describe(
    roles: Roles, options: TableOptions, is_empty: np.ndarray, clock: Clock | None
) -> Design:
    """Give the design of a table to be fitted, without the rows that are empty."""
    subject = np.zeros(len(is_empty), int)
    has_subjects = options.subject is not None and roles.subject.shape[1] > 0
    if has_subjects:
        labels = occurring(roles.subject.iloc[:, 0])
        subject = label_codes(roles.subject.iloc[:, 0], labels, "subject")
    design = timed(roles.nodes.index, subject, is_empty, options.lags, False, roles.time, clock)
    design = _without_short_stretches(design)
    design = replace(
        design, family=options.family, varying=options.varying, factors=options.factors
    )
    if has_subjects:
        kept = np.unique(subject[design.order])
        design = replace(
            design,
            subject=np.where(design.depth < 0, 0, np.searchsorted(kept, subject)),
            subject_name=plain_label(roles.subject.columns[0]),
            subjects=tuple(labels[code] for code in kept),
        )
    _refuse_few(design, options)
    design = _with_terms(design, roles.covariates.infer_objects())
    _refuse_few(design, options)
    return design


def _without_short_stretches(design: Design) -> Design:
    order, depth = design.order, design.depth.copy()
    is_short = stretch_lengths(depth[order]) < design.lags
    if is_short.any() and not is_short.all():
        warn_about_data(
            f"data has {counted(is_short.sum(), 'row')} in stretches of time shorter than "
            f"{Cure(lags=design.lags)}, which the model leaves out."
        )
    depth[order[is_short]] = -1
    return replace(design, order=order[~is_short], depth=depth)


def _refuse_few(design: Design, options: TableOptions) -> None:
    if design.varying and len(design.subjects) < _FEWEST_VARYING:
        raise ValueError(
            f"{Cure(varying=True)} learns how subjects differ from at least {_FEWEST_VARYING} of "
            f"them, got {len(design.subjects)}. Fit a network for each with {Cure(group=...)}."
        )
    if design.n_free < MIN_ROWS:
        given = " and ".join(map(argument, options.about_rows()))
        raise ValueError(
            f"data has too few rows for {given}: of its {len(design.depth)} rows, "
            f"{design.is_innovation.sum()} can be used, and {counted(design.n_means, 'mean')} and "
            f"{counted(len(design.terms), 'effect')} of covariates leave fewer than {MIN_ROWS} for "
            f"the graph.{_what_can_be_fitted(design)}"
        )


def _what_can_be_fitted(design: Design) -> str:
    """Advise a user whose subjects or stretches of time are too short."""
    longest = np.bincount(design.subject[design.depth >= 0]).max(initial=0)
    if design.subjects and longest == 1:
        return f" No subject has a second row, so leave {argument('subject')} out."
    if design.subjects and longest == 2 and design.lags:
        return (
            " With two waves, a lagged effect cannot be told from a subject's own mean. Leave "
            f"{argument('lags')} out for the network of the changes within subjects, and add the "
            f"wave as {Cure(group=...)} to compare the two as pairs. For effects across the waves, "
            f"give each subject one row, and pass the first wave's columns as "
            f"{Cure(covariates=...)}."
        )
    if design.lags and design.n_broken_pairs > design.n_lagged_pairs:
        return (
            f" Gaps in time part {design.n_broken_pairs} pairs of successive rows. No lag crosses "
            f"a change in any column of {argument('time')} but the last, so list the finest last."
        )
    return ""


def _with_terms(design: Design, covariates: pd.DataFrame) -> Design:
    """Code the covariates, and leave out the terms that add nothing to those before them."""
    covariates = covariates.rename(columns=plain_label)
    terms, categories, used = coded_terms(covariates.iloc[design.order])
    values = np.zeros((len(covariates), len(terms)))
    values[design.order] = used
    is_new = _adds_something(design, values)
    kept = tuple(term for term, new in zip(terms, is_new, strict=True) if new)
    design = replace(design, covariates=values[:, is_new], terms=kept, categories=categories)
    idle = [term.name for term in terms if term not in kept]
    if idle := idle + [str(name) for name, levels in categories.items() if len(levels) < 2]:
        means = "the subjects' means" if design.subjects else "the mean"
        warn_about_data(
            f"The covariates {listed(idle)} add nothing to {means} and the covariates before "
            "them. The graph is adjusted for them all the same, but they get no effect."
        )
    return replace(design, absorbed=tuple(n for n in covariates if n not in design.covariate_names))


def _adds_something(design: Design, values: np.ndarray) -> np.ndarray:
    is_new = np.zeros(values.shape[1], bool)
    if not len(is_new):
        return is_new
    values = values - values[design.order[0]]
    sizes = np.linalg.norm(values[design.order], axis=0)
    within = design.within(values)[design.order]
    # A triangular root has the columns' lengths and angles, in no more rows than terms.
    root = np.linalg.qr(within, mode="r").T.copy()
    for position, term in enumerate(root):
        basis = root[:position]
        term -= (basis @ term) @ basis
        norm = np.linalg.norm(term)
        is_new[position] = norm > _COLLINEAR * sizes[position]
        term *= 1 / norm if is_new[position] else 0
    return is_new
