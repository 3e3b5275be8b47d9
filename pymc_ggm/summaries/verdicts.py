"""Verdicts on edges, and whether they would stand in another run."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from pymc_ggm.data import arguments
from pymc_ggm.data.checks.finding import EDGE_Z
from pymc_ggm.data.messages import argument
from pymc_ggm.summaries.pair_likelihood import Likelihoods

VERDICTS = pd.Index(["undecided", "present", "absent"])
# A verdict is fragile if it changes within this many Monte Carlo errors.
_ERRORS = 2.0


def checked_evidence(evidence: float) -> float:
    """Check the Bayes factor that a verdict is to take."""
    if arguments.positive("evidence", evidence) < 1:
        raise ValueError(
            f"{argument('evidence')} is a Bayes factor and must be at least 1, got {evidence}."
        )
    return evidence


class Verdicts(NamedTuple):
    """By pair: places in `VERDICTS`, and the size of partial correlation that the rows exclude."""

    codes: np.ndarray
    is_fragile: np.ndarray
    rules_out: np.ndarray


def judge(
    probability: np.ndarray,
    mcse: np.ndarray,
    factor: np.ndarray,
    rows: Likelihoods,
    evidence: float,
    smallest: float | None,
    prob: float,
) -> Verdicts:
    """Judge each pair by its Bayes factor or, with ``smallest``, its absence by its size."""
    size, error = np.abs(rows.estimate), np.sqrt(rows.variance)
    rules_out = np.tanh(size + ndtri((1 + prob) / 2) * error)
    # A decomposable graph may lack an edge only because it would open a cycle. The pair's own
    # estimate, which needs no such rule, then contradicts the Bayes factor.
    is_contradicted = size > EDGE_Z * error

    def codes_at(shifted: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            change = np.where(shifted == probability, 0.0, logit(shifted) - logit(probability))
            moved = factor * np.exp(change)
        if smallest is None:
            is_absent = (moved <= 1 / evidence) & (shifted < 0.5) & ~is_contradicted
        else:
            is_absent = rules_out < smallest
        return np.where(is_absent, 2, (moved >= evidence) & (shifted > 0.5))

    codes = codes_at(probability)
    ends = (np.clip(probability + side * _ERRORS * mcse, 0, 1) for side in (-1, 1))
    return Verdicts(codes, np.any([codes_at(end) != codes for end in ends], axis=0), rules_out)
