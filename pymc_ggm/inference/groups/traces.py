"""Several groups' draws as one trace, so that a run can join, thin and judge them together."""

from collections.abc import Sequence

import numpy as np

from pymc_ggm.samplers.batches import Batches
from pymc_ggm.samplers.trace import DIAGONAL, ON_EDGES, Arrays, Trace

# A run reads this one, so it is the mean over the groups.
_SHARED_STAT = "round_trips"


def side_by_side(traces: Sequence[Trace], n_nodes: int) -> Trace:
    """Raise each group's codes above those of the last, and put its number before its names."""
    edge_lists = [
        np.where(trace.edge_lists < 0, -1, trace.edge_lists + group * n_nodes**2)
        for group, trace in enumerate(traces)
    ]
    stats = _numbered([trace.stats for trace in traces])
    if _SHARED_STAT in traces[0].stats:
        stats[_SHARED_STAT] = np.mean([trace.stats[_SHARED_STAT] for trace in traces], axis=0)
    precision = {}
    if traces[0].precision:
        on_edges = [t.precision[ON_EDGES][:, : t.edge_lists.shape[1]] for t in traces]
        diagonals = [t.precision[DIAGONAL] for t in traces]
        precision = {DIAGONAL: np.hstack(diagonals), ON_EDGES: np.hstack(on_edges)}
    return Trace(
        np.hstack(edge_lists),
        stats,
        precision,
        _numbered([trace.parameters for trace in traces]),
        {draw: _numbered([t.latent.get(draw, {}) for t in traces]) for draw in _kept(traces)},
        _joint_batches([trace.batches for trace in traces if trace.batches is not None]),
    )


def of_group(trace: Trace, group: int, n_nodes: int) -> Trace:
    """Undo `side_by_side` for one group."""
    is_own = trace.edge_lists // n_nodes**2 == group
    slots = np.argsort(~is_own, axis=1, kind="stable")[:, : max(is_own.sum(axis=1).max(), 1)]

    def gathered(values: np.ndarray, padding: int) -> np.ndarray:
        return np.take_along_axis(np.where(is_own, values, padding), slots, axis=1)

    stats, precision, batches = _own(trace.stats, group), {}, trace.batches
    if _SHARED_STAT in stats:
        stats[_SHARED_STAT] = trace.stats[_SHARED_STAT]
    if trace.precision:
        diagonal = trace.precision[DIAGONAL][:, group * n_nodes : (group + 1) * n_nodes]
        precision = {DIAGONAL: diagonal, ON_EDGES: gathered(trace.precision[ON_EDGES], 0)}
    if batches is not None:
        n_pairs = n_nodes * (n_nodes - 1) // 2
        batches = batches._replace(means=batches.means[:, group * n_pairs : (group + 1) * n_pairs])
    latent = {draw: own for draw, values in trace.latent.items() if (own := _own(values, group))}
    edge_lists = gathered(trace.edge_lists - group * n_nodes**2, -1)
    return Trace(edge_lists, stats, precision, _own(trace.parameters, group), latent, batches)


def _numbered(by_group: Sequence[Arrays]) -> Arrays:
    return {
        f"{group}/{name}": values
        for group, arrays in enumerate(by_group)
        for name, values in arrays.items()
    }


def _own(arrays: Arrays, group: int) -> Arrays:
    prefix = f"{group}/"
    return {name.removeprefix(prefix): v for name, v in arrays.items() if name.startswith(prefix)}


def _kept(traces: Sequence[Trace]) -> list[int]:
    return sorted({draw for trace in traces for draw in trace.latent})


def _joint_batches(batches: list[Batches]) -> Batches | None:
    if not batches:
        return None
    size = min(len(each.weights) for each in batches)
    means = np.hstack([each.evened(size) for each in batches])
    return Batches(means, np.full(size, batches[0].weights.sum() / size))
