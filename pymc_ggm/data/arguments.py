"""Checks of arguments. Each returns the value in its working form, or names what is wrong."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymc_ggm.data.frames import label_text
from pymc_ggm.data.messages import argument, listed, shown

Option = TypeVar("Option")
Names = Sequence[Hashable]
Seed = int | np.random.Generator | None


def _number(name: str, value: Any, rule: str, holds: Callable[[float], bool]) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {shown(value)}.")
    if not holds(float(value)):
        raise ValueError(f"{argument(name)} must {rule}, got {shown(value)}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    return _number(name, value, "be positive and finite", lambda x: 0 < x < math.inf)


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    return _number(name, value, "lie strictly between 0 and 1", lambda x: 0 < x < 1)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    rule = f"be a whole number of at least {minimum}"
    return int(_number(name, value, rule, lambda x: x.is_integer() and x >= minimum))


def choice(name: str, value: Any, options: Iterable[Option]) -> Option:
    """One of `options`."""
    options = list(options)
    if isinstance(value, Hashable) and value in options:
        return options[options.index(value)]
    allowed = ", ".join(map(repr, options))
    raise ValueError(f"{argument(name)} must be one of {allowed}, got {shown(value)}.")


def choices(name: str, values: str | Iterable[str], options: Sequence[str]) -> list[str]:
    """Give one or more of ``options``, each once."""
    if not (chosen := [choice(name, value, options) for value in as_list(values)]):
        raise ValueError(f"{name} is empty. Choose from {', '.join(map(repr, options))}.")
    return list(dict.fromkeys(chosen))


def as_list(values: Any) -> list[Any]:
    """An argument that takes None, one value or several."""
    return list(values) if pd.api.types.is_list_like(values) else [values] * (values is not None)


def make_rng(random_seed: Seed) -> np.random.Generator:
    """Give a generator for a seed, or the generator itself."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        expected = "a whole number of at least 0, a NumPy Generator or None"
        raise ValueError(f"random_seed must be {expected}, got {shown(random_seed)}.") from None


def node_position(name: str, node: Any, names: Names) -> int:
    """Where a node is. An integer is a position, unless the names are integers themselves."""
    is_text = isinstance(names[0], str)
    if is_text and isinstance(node, Integral) and 0 <= int(node) < len(names):
        return int(node)
    label = label_text(node) if is_text else node
    if isinstance(label, Hashable) and not isinstance(label, bool) and label in names:
        return names.index(label)
    among = f"the {len(names)} variables ({listed(names)})"
    raise ValueError(f"{name} names {shown(node)}, which is not among {among}.")


def symmetric(name: str, matrix: Any, names: Names | None = None) -> np.ndarray:
    """A finite square matrix that is symmetric up to rounding, made exactly so."""
    values = _square(name, matrix, names)
    _require(name, "be finite", np.isfinite(values), values, names)
    spread = np.sqrt(np.abs(np.diag(values)))
    size = np.maximum(np.outer(spread, spread), np.abs(values))
    # The tolerance is wide enough for a matrix that was computed in single precision.
    _require(name, "be symmetric", np.abs(values - values.T) <= 1e-6 * size, values, names)
    return values / 2 + values.T / 2


def positive_definite(name: str, matrix: Any, n_nodes: int | None = None) -> np.ndarray:
    """A symmetric matrix whose eigenvalues are all above zero."""
    values = symmetric(name, matrix, None if n_nodes is None else range(n_nodes))
    try:
        np.linalg.cholesky(values)
    except np.linalg.LinAlgError:
        least = f"its smallest eigenvalue is {np.linalg.eigvalsh(values)[0]:.3g}"
        raise ValueError(f"{name} must be positive definite, but {least}.") from None
    return values


def edge_probability(name: str, r: Any, names: Names) -> float | np.ndarray:
    """One probability, or a symmetric matrix of them whose unused diagonal becomes 0.5."""
    if not isinstance(r, list | tuple) and np.ndim(r) == 0:
        return probability(name, r)
    values = _square(name, _aligned(name, r, names), names)
    np.fill_diagonal(values, 0.5)
    rule = "lie strictly between 0 and 1 (`required` and `forbidden` fix an edge)"
    _require(name, rule, (values > 0) & (values < 1), values, names)
    return symmetric(name, values, names)


def adjacency_matrix(name: str, graph: Any, names: Names | None = None) -> np.ndarray:
    """An undirected graph without loops, from an array, a labelled frame or a networkx graph."""
    if hasattr(graph, "is_directed"):
        if graph.is_directed():
            raise ValueError(f"{name} must be undirected, got a {type(graph).__name__}.")
        nodes, positions = list(graph), list(range(len(graph)))
        are_integers = all(isinstance(node, Integral) for node in nodes)
        if names is None or (list(names) == positions and not are_integers):
            names = positions if set(nodes) == set(positions) else nodes
        for node in nodes:
            node_position(name, node, names)
        return edge_mask(name, graph, names).astype(np.int8)
    values = _square(name, _aligned(name, graph, names), names)
    _require(name, "hold only 0 and 1", (values == 0) | (values == 1), values, names)
    _require(name, "have a zero diagonal", np.diag(np.diag(values)) == 0, values, names)
    return symmetric(name, values, names).astype(np.int8)


def edge_mask(name: str, edges: Any, names: Names) -> np.ndarray:
    """A symmetric boolean matrix, from None, pairs of names or of positions, or a mask."""
    mask, names = np.zeros((len(names), len(names)), dtype=bool), list(names)
    expected = f"{name} must be a list of pairs or a mask of shape {mask.shape}"
    if edges is not None and not pd.api.types.is_list_like(edges):
        raise TypeError(f"{expected}, got {shown(edges)}.")
    if isinstance(edges, pd.DataFrame) and {"node", "node_bis"} <= set(edges.columns):
        edges = edges[["node", "node_bis"]]
    elif not hasattr(edges, "shape"):
        edges = as_list(edges.edges() if hasattr(edges, "is_directed") else edges)
    if _is_mask(cells := np.array(edges, dtype=object), len(names)):
        values = _square(name, _aligned(name, edges, names), names)
        np.fill_diagonal(values, 0)
        is_half = not (np.triu(values).any() and np.tril(values).any())
        return adjacency_matrix(name, values + is_half * values.T, names).astype(bool)
    is_one_pair = cells.shape == (2,) and all(map(np.isscalar, cells))
    for pair in [cells.tolist()] if is_one_pair else cells.tolist():
        if len(as_list(pair)) != 2:
            raise ValueError(f"{expected}, but holds {shown(pair)}.")
        i, j = (node_position(name, node, names) for node in pair)
        if i == j:
            raise ValueError(f"{name} joins {shown(names[i])} to itself.")
        mask[i, j] = mask[j, i] = True
    return mask


def _is_mask(cells: np.ndarray, n_nodes: int) -> bool:
    is_square = cells.size > 0 and cells.shape == (len(cells), len(cells))
    if cells.shape != (2, 2) or all(isinstance(cell, bool | np.bool_) for cell in cells.flat):
        return is_square
    # With two variables, two pairs have the shape of a mask. A list of pairs has no loop.
    return n_nodes == 2 and any(i == j and i in (0, 1) for i, j in cells)


def _square(name: str, matrix: Any, names: Names | None) -> np.ndarray:
    try:
        values = np.array(matrix, dtype=float, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a matrix of numbers, got {shown(matrix)}.") from None
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        raise ValueError(f"{name} must be a square matrix, got shape {values.shape}.")
    if names is not None and len(values) != len(names):
        shape = f"{len(names), len(names)}, a row and a column for each variable"
        raise ValueError(f"{name} must have shape {shape}, got shape {values.shape}.")
    return values


def _require(name: str, rule: str, holds: Any, values: np.ndarray, names: Names | None) -> None:
    if not holds.all():
        (i, j), names = np.argwhere(~holds)[0], range(len(values)) if names is None else names
        entry = f"entry ({listed([names[i], names[j]])}) is {values[i, j]:.8g}"
        mirror = f" and its mirror image {values[j, i]:.8g}" * (rule == "be symmetric")
        raise ValueError(f"{name} must {rule}, but {entry}{mirror}.")


def _aligned(name: str, matrix: Any, names: Names | None) -> Any:
    """A labelled square matrix in the order of `names`; anything else as it is."""
    if hasattr(matrix, "coords") and matrix.ndim == 2:
        matrix = matrix.to_pandas()
    if not isinstance(matrix, pd.DataFrame) or matrix.shape[0] != matrix.shape[1]:
        return matrix
    positions, (rows, columns) = list(range(len(matrix))), map(list, matrix.axes)
    if names is None or (list(names) == positions and set(columns) != set(positions)):
        names = columns
    if len(names) != len(matrix) or columns == rows == positions:
        return matrix
    for axis, labels in enumerate([columns if rows == positions else rows, columns]):
        found = [node_position(name, label, names) for label in labels]
        if absent := sorted(set(positions) - set(found)):
            raise ValueError(f"{name} lacks the variables {listed(names[i] for i in absent)}.")
        matrix = matrix.take(np.argsort(found), axis)
    return matrix
