"""How many draws a run keeps, and when it stops."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_ggm.data.arguments import count, positive
from pymc_ggm.data.messages import Cure, argument
from pymc_ggm.inference.mixing import edge_errors, errors_of_means, typical_gap
from pymc_ggm.samplers.trace import Trace, stacked_batches, stacked_edge_lists

QUICK_EFFORT, USUAL_EFFORT, LONGEST_EFFORT = 2.0, 90.0, 300.0
# With no target from the user, a run past the quick effort also ends once two runs would typically
# differ by no more than the first of these, in target errors, and no error exceeds the second.
ACCEPTED_GAP, ACCEPTED_ERROR = 2.8, 2.0
# With no cap from the user, a run goes past the usual effort only while its error exceeds this.
TOLERABLE_ERROR = 0.025
# The largest of many estimated errors is about this far above that of independent draws.
NOISE_MARGIN = 1.4

_REQUIRED = ("draws", "chains")
_OPTIONAL: dict[str, Callable[..., float]] = {
    "target_error": positive,
    "max_effort": positive,
    "moves": count,
    "tune": partial(count, minimum=0),
}


@dataclass(frozen=True)
class Goal:
    """The arguments that size a run, checked. ``moves`` fixes the work of a draw instead.

    With ``averages_moves``, edge probabilities also use the work between the draws.
    """

    draws: int
    chains: int
    target_error: float | None = None
    max_effort: float | None = None
    moves: int | None = None
    tune: int | None = None
    averages_moves: bool = False

    def __post_init__(self) -> None:
        checked: dict[str, float] = {name: count(name, getattr(self, name)) for name in _REQUIRED}
        for name, check in _OPTIONAL.items():
            if getattr(self, name) is not None:
                checked[name] = check(name, getattr(self, name))
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.moves is not None and (self.target_error or self.max_effort):
            raise ValueError(
                f"{Cure(moves=self.moves)} fixes the work, so leave out {argument('target_error')} "
                f"and {argument('max_effort')}."
            )
        if self.error < 1.1 * self.least_error:
            needed = round((0.7 / self.error) ** 2 / self.chains)
            raise ValueError(
                f"{Cure(target_error=self.target_error)} cannot be reached with {self.chains} "
                f"chains of {self.draws} draws, however well they mix. Ask for "
                f"{Cure(draws=needed)}."
            )

    @property
    def _error_of_draws(self) -> float:
        """The Monte Carlo error of a probability of one half, from independent draws."""
        return 0.5 / math.sqrt(self.draws * self.chains)

    @property
    def least_error(self) -> float:
        """The error that no amount of work between the draws removes."""
        return 0.0 if self.averages_moves else self._error_of_draws

    @property
    def error(self) -> float:
        return self.target_error or NOISE_MARGIN * self._error_of_draws

    @property
    def spare_variance(self) -> float:
        """The part of the squared error that is left for correlation between draws."""
        return self.error**2 - self.least_error**2

    def cap(self, error: float = 0.0) -> float:
        """Give the effort allowed to a run whose error at the usual effort would be this."""
        if self.max_effort is not None:
            return self.max_effort
        return LONGEST_EFFORT if error > max(TOLERABLE_ERROR, self.error) else USUAL_EFFORT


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
