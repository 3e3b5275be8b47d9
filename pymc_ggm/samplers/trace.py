"""A chain's draws, and how they are thinned and put end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

MOST_BATCHES, _FEWEST_BATCHES = 48, 8
_VALUES_A_CHAIN = 500_000
# A precision is kept as its diagonal, and its entries in the slots of the draw's list of edges.
DIAGONAL, ON_EDGES = "diagonal", "on_edges"

Arrays = dict[str, np.ndarray]


class Batches(NamedTuple):
    """Successive ``means`` by (batch, pair of the upper triangle), and the moves behind each."""

    means: np.ndarray
    weights: np.ndarray

    @staticmethod
    def wanted(n_pairs: int) -> int:
        """Give the number of batches from which a chain's Monte Carlo errors are estimated."""
        return min(max(_VALUES_A_CHAIN // max(n_pairs, 1), _FEWEST_BATCHES), MOST_BATCHES)

    @classmethod
    def joined(cls, parts: Sequence["Batches"]) -> "Batches":
        """Put batches end to end, and merge neighbours when they are twice too many."""
        means = np.concatenate([part.means for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        wanted = cls.wanted(means.shape[1])
        if len(weights) <= 2 * wanted:
            return cls(means, weights)
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        _, merged = np.unique((middles * 1.5 * wanted).astype(int), return_inverse=True)
        shares = (merged == np.arange(merged[-1] + 1)[:, None]) * weights
        totals = shares.sum(axis=1)
        return cls((shares / totals[:, None]).astype(np.float32) @ means, totals)

    def evened(self, size: int) -> np.ndarray:
        """Give the means over ``size`` stretches of equal weight."""
        ends = np.append(0, np.cumsum(self.weights)) / self.weights.sum() * size
        starts = np.arange(size)[:, None]
        overlaps = np.diff(np.clip(ends, starts, starts + 1), axis=1)
        return np.minimum(overlaps.astype(np.float32) @ self.means, 1)


@dataclass(frozen=True, eq=False)
class Trace:
    """One chain's draws.

    Attributes
    ----------
    edge_lists : ndarray of shape (draw, slot)
    stats : dict of ndarray of shape (draw,)
    precision : dict
        `DIAGONAL` and `ON_EDGES` by draw. Empty where a reader can draw the precision itself.
    parameters : dict
        The parameters of the prior and of the model of rows, by draw.
    latent : dict
        For some positions only, the values that grow with the number of rows.
    batches : Batches or None
        Edge probabilities from all the work between the draws too, where a sampler has them.
    row_batches : Batches or None
        The like for the probabilities that the model of rows watches, such as lagged effects'.
    """

    edge_lists: np.ndarray
    stats: Arrays
    precision: Arrays = field(default_factory=dict)
    parameters: Arrays = field(default_factory=dict)
    latent: dict[int, Arrays] = field(default_factory=dict)
    batches: Batches | None = None
    row_batches: Batches | None = None

    def __len__(self) -> int:
        return len(self.edge_lists)

    def select(self, positions: np.ndarray) -> "Trace":
        """Keep some draws. Round trips at the others count toward the next one kept."""
        stats, precision, parameters = (
            {name: values[positions] for name, values in arrays.items()}
            for arrays in (self.stats, self.precision, self.parameters)
        )
        if "round_trips" in stats:
            so_far = np.cumsum(self.stats["round_trips"])[positions]
            stats["round_trips"] = np.diff(so_far, prepend=0)
        latent = {new: self.latent[old] for new, old in enumerate(positions) if old in self.latent}
        lists = self.edge_lists[positions]
        return Trace(lists, stats, precision, parameters, latent, self.batches, self.row_batches)

    def with_precision(self, precision: np.ndarray) -> "Trace":
        """Attach its precision to a single draw."""
        on_edges = np.where(self.edge_lists < 0, 0.0, precision.ravel()[self.edge_lists])
        diagonal = precision.diagonal()[None].copy()
        return replace(self, precision={DIAGONAL: diagonal, ON_EDGES: on_edges})


def concatenated(lists: Sequence[np.ndarray], padding: int = -1) -> np.ndarray:
    """Put (draw, slot) arrays end to end, padded to one number of slots."""
    shape, start = (sum(map(len, lists)), max(each.shape[1] for each in lists)), 0
    whole = np.full(shape, padding, lists[0].dtype)
    for each in lists:
        whole[start : start + len(each), : each.shape[1]] = each
        start += len(each)
    return whole


def stacked(lists: Sequence[np.ndarray], padding: int = -1) -> np.ndarray:
    """Give several chains' (draw, slot) arrays as one by (chain, draw, slot)."""
    whole = concatenated(lists, padding)
    return whole.reshape(len(lists), len(lists[0]), whole.shape[1])


def _every(traces: Sequence[Trace], field: str) -> list[Batches]:
    """Give every trace's batches or none, since an average of some would pass for one of all."""
    batches = [getattr(trace, field) for trace in traces]
    return [] if any(each is None for each in batches) else batches


def joined(traces: Sequence[Trace]) -> Trace:
    """Put traces end to end."""
    if len(traces) == 1:
        return traces[0]
    starts = np.cumsum([0, *map(len, traces)]).tolist()
    latent = {starts[k] + at: x for k, own in enumerate(traces) for at, x in own.latent.items()}

    def arrays(field: str, join: Any = np.concatenate) -> Arrays:
        parts = [getattr(trace, field) for trace in traces]
        return {name: join([each[name] for each in parts]) for name in parts[0]}

    batches = (_every(traces, name) for name in ("batches", "row_batches"))
    return Trace(
        concatenated([trace.edge_lists for trace in traces]),
        arrays("stats"),
        arrays("precision", lambda parts: concatenated(parts, 0)),
        arrays("parameters"),
        latent,
        *(Batches.joined(parts) if parts else None for parts in batches),
    )


def stacked_batches(traces: Sequence[Trace], field: str = "batches") -> np.ndarray | None:
    """Give several chains' edge probabilities as (chain, batch, pair), if they have them."""
    if not (batches := _every(traces, field)):
        return None
    size = min(Batches.wanted(batches[0].means.shape[1]), *(len(each.weights) for each in batches))
    return np.stack([each.evened(size) for each in batches])
