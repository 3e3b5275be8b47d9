"""Where the nodes of a network go."""

import math

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

# Kamada and Kawai's layout keeps path lengths best, but takes minutes on a thousand nodes.
_MOST_FOR_PATH_LENGTHS = 250


def place_nodes(affinity: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Positions in the unit square, for nodes whose boxes have the (p, 2) sizes in that square.

    `affinity` is 0 for a pair without an edge, and up to 1 for one that should lie closest.
    Isolated nodes go in rows at the bottom, where they take the least room from the rest.
    """
    linked, positions, floor = affinity.any(axis=0), np.empty((len(affinity), 2)), 0.0
    if not linked.any():
        points, height = _shelves(boxes, 1.0)
        points[:, 1] += (1 - height) / 2
        return points if len(boxes) > 12 else fit_into(circle(len(boxes)), boxes)
    if not linked.all():
        positions[~linked], floor = _shelves(boxes[~linked], 0.5)
    room, among = np.array([1, 1 - floor]), affinity[np.ix_(linked, linked)]
    inner, graph = boxes[linked] / room, nx.from_numpy_array(among)
    start = nx.spring_layout(graph, seed=0)
    if len(graph) > _MOST_FOR_PATH_LENGTHS:
        points = fit_into(np.array(list(start.values())), inner)
    else:
        found = nx.kamada_kawai_layout(graph, dist=_distances(among), pos=start)
        points = np.array(list(found.values()))
        # The long axis lies flat, whatever the start was.
        points = points @ np.linalg.svd(points - points.mean(axis=0))[2].T
        points = _separate(fit_into(points, inner), inner, np.argwhere(np.triu(among)))
    positions[linked] = points * room + [0, floor]
    return positions


def circle(n_nodes: int) -> np.ndarray:
    """Points clockwise from the top of a circle."""
    angles = 2 * np.pi * np.arange(n_nodes) / n_nodes + (np.pi / 2 if n_nodes == 2 else 0)
    return np.column_stack([np.sin(angles), np.cos(angles)])


def fit_into(points: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Move and stretch points until their boxes fill the unit square; a line stays a line."""
    if np.abs(points - 0.5).max() < 0.499 and np.ptp(points, axis=0).max() > 0.5:
        # They fill it already, as those of an earlier plot do.
        return points
    centred = points - (points.max(axis=0) + points.min(axis=0)) / 2
    extent = np.ptp(points, axis=0)
    extent = np.maximum(extent, max(extent.max() / 2, 1e-12))
    return 0.5 + centred / extent * np.maximum(1 - boxes.max(axis=0), 0.3)


def _distances(affinity: np.ndarray) -> dict[int, dict[int, float]]:
    """A node's strongest edge is about 1 long, and weak ones are too long to be short cuts.

    An edge is shorter still if random walks from its ends meet, as they do inside a cluster.
    """
    best = affinity.max(axis=0)
    relative = affinity / np.sqrt(np.outer(best, best))
    steps = relative**2 + np.eye(len(best))
    visits = np.linalg.matrix_power(steps / steps.sum(axis=1, keepdims=True), 3)
    visits /= np.linalg.norm(visits, axis=1, keepdims=True)
    lengths = (1.6 - 1.3 * visits @ visits.T) / np.maximum(relative, 0.15) ** 0.7
    paths = shortest_path(np.where(affinity > 0, lengths / np.median(lengths[relative > 0.7]), 0))
    # Separate components keep a moderate distance, which lets small ones fill the gaps.
    paths[np.isinf(paths)] = max(2.0, 1.2 * paths[np.isfinite(paths)].mean(), len(best) ** 0.5 / 2)
    return {node: dict(enumerate(row)) for node, row in enumerate(paths)}


def _shelves(boxes: np.ndarray, most_height: float) -> tuple[np.ndarray, float]:
    """Centred rows of boxes, and the height that they take."""
    width, height = boxes.max(axis=0) * [1.1, 1.3]
    per_row = max(1, int(1 / width))
    n_rows = math.ceil(len(boxes) / per_row)
    height = min(height, most_height / (n_rows + 1))
    row, column = np.divmod(np.arange(len(boxes)), per_row)
    in_row = np.bincount(row)[row]
    points = [0.5 + (column - (in_row - 1) / 2) * width, (n_rows - row - 0.5) * height]
    return np.column_stack(points), (n_rows + 1) * height


def _separate(points: np.ndarray, boxes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Push boxes off the edges of others, and apart until an edge between them can be seen."""
    # Nodes with the same neighbours can start at one spot.
    points = points + np.random.default_rng(0).normal(scale=1e-4, size=points.shape)
    air = np.clip(math.sqrt(0.3 / boxes.prod(axis=1).sum()), 1, 2.2)
    reach = (boxes[:, None] + boxes) / 2 + (air - 1) * boxes[:, 1].max()
    for step in range(300):
        offset = points[:, None] - points
        distance = np.abs(offset / reach).max(axis=2) + np.eye(len(points))
        push = np.einsum("ij,ijk->ik", np.maximum(1 / distance - 1, 0), offset)
        # In a dense graph no place is free of edges, and in any the boxes have the last word.
        if step < 100 and len(edges) <= max(6 * len(points), 30):
            push += _off_edges(points, boxes, edges)
        if np.abs(push).max() < 2e-4:
            break
        points = np.clip(points + 0.3 * push, boxes / 2, np.maximum(1 - boxes / 2, 0.5))
    return points


def _off_edges(points: np.ndarray, boxes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A line that passes behind a box looks like two edges of that node."""
    start, along = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    length = np.maximum(np.linalg.norm(along, axis=1), 1e-9)
    normal = along[:, ::-1] * [-1, 1] / length[:, None]
    share = (points @ along.T - (start * along).sum(axis=1)) / length**2
    aside = points @ normal.T - (start * normal).sum(axis=1)
    depth = np.maximum(0.6 * boxes @ np.abs(normal).T - np.abs(aside), 0)
    force = np.sign(aside) * depth * ((share > 0.01) & (share < 0.99))
    push = force @ normal
    for end, part in enumerate([1 - share, share]):
        np.subtract.at(push, edges[:, end], (force * part).sum(axis=0)[:, None] * normal)
    return push
