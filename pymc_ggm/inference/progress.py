"""How precise some draws are, and how much more work a goal needs."""

from typing import NamedTuple

import numpy as np

from pymc_ggm.inference.goal import ACCEPTED_ERROR, ACCEPTED_GAP, NOISE_MARGIN, QUICK_EFFORT, Goal
from pymc_ggm.inference.mixing import edge_errors, errors_of_means, typical_gap
from pymc_ggm.samplers.trace import Trace, stacked_batches, stacked_edge_lists

# Among many noisy errors the top 1% of the large ones may exceed the goal, by a quarter at most.
_RIVAL_SHARE, _RIVAL_QUANTILE, _MOST_EXCESS = 1 / 3, 0.99, 1.25
# An independent graph takes about three round trips, and a mode as heavy as the error needs one
# such graph in every 1 / error to show itself.
_ROUND_TRIPS_A_GRAPH = 3


class Progress(NamedTuple):
    """What some draws cost, their largest error, and the effort that the goal would have needed.

    ``slow_variance`` is the part of the squared error that more moves would remove.
    """

    effort: float
    error: float
    slow_variance: float
    needed: float
    round_trips: float
    errors: np.ndarray


def measure_progress(traces: list[Trace], effort: float, goal: Goal, seeks_modes: bool) -> Progress:
    """Judge draws that cost this effort.

    With ``seeks_modes``, small errors do not show that tempering has had time to find every mode,
    so its round trips must be enough too.
    """
    batches = stacked_batches(traces)
    errors = _errors(traces, batches)
    error = _largest(errors)
    n_draws = len(traces) * len(traces[0])
    noise = 0.0 if goal.averages_moves else NOISE_MARGIN**2 / (4 * n_draws)
    slow_variance = max(error**2 - noise, 0.0)
    needed = effort * slow_variance / goal.spare_variance
    if goal.target_error is None and batches is not None:
        excess = max(typical_gap(batches, errors) / ACCEPTED_GAP, error / ACCEPTED_ERROR)
        needed = min(needed, max(effort * (excess / goal.error) ** 2, QUICK_EFFORT))
    round_trips = sum(int(np.sum(trace.stats.get("round_trips", 0))) for trace in traces)
    if seeks_modes:
        needed = max(needed, effort * _ROUND_TRIPS_A_GRAPH / goal.error / (round_trips + 1))
    return Progress(effort, error, slow_variance, needed, round_trips, errors)


def _errors(traces: list[Trace], batches: np.ndarray | None) -> np.ndarray:
    if batches is None:
        return edge_errors(stacked_edge_lists(traces)).mcse
    return errors_of_means(batches)


def _largest(errors: np.ndarray) -> float:
    largest = errors.max(initial=0.0)
    if largest == 0:
        return 0.0
    rivals = errors[errors > largest * _RIVAL_SHARE]
    return float(max(np.quantile(rivals, _RIVAL_QUANTILE, method="higher"), largest / _MOST_EXCESS))


def largest_error(traces: list[Trace]) -> float:
    """Give the largest Monte Carlo error of an edge, allowing for the noise in many estimates."""
    return _largest(_errors(traces, stacked_batches(traces)))
