"""Checks of arguments. Each returns the value in its working form, or names what is wrong."""

import math
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymc_ggm.data.frames import label_text
from pymc_ggm.data.messages import argument, listed, shown

Option = TypeVar("Option")
Names = Sequence[Hashable]
Seed = int | np.random.Generator | None


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    number = _number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{_named(name)} must be positive and finite, got {shown(value)}.")
    return number


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    number = _number(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{_named(name)} must lie strictly between 0 and 1, got {shown(value)}.")
    return number


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    number = _number(name, value)
    if not number.is_integer() or number < minimum:
        rule = f"be a whole number of at least {minimum}"
        raise ValueError(f"{_named(name)} must {rule}, got {shown(value)}.")
    return int(value)


def choice(name: str, value: Any, options: Iterable[Option]) -> Option:
    """One of `options`."""
    options = list(options)
    if isinstance(value, Hashable) and value in options:
        return options[options.index(value)]
    allowed = ", ".join(map(repr, options))
    raise ValueError(f"{_named(name)} must be one of {allowed}, got {shown(value)}.")


def make_rng(random_seed: Seed) -> np.random.Generator:
    """Give a generator for a seed, or the generator itself."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        expected = "a whole number of at least 0, a NumPy Generator or None"
        raise ValueError(f"random_seed must be {expected}, got {shown(random_seed)}.") from None


def choices(name: str, values: str | Iterable[str], options: Sequence[str]) -> list[str]:
    """Give one or more of ``options``, each once."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    chosen = [choice(name, value, options) for value in (values if several else [values])]
    if not chosen:
        raise ValueError(f"{name} is empty. Choose from {', '.join(map(repr, options))}.")
    return list(dict.fromkeys(chosen))


def symmetric(name: str, matrix: Any, names: Names | None = None) -> np.ndarray:
    """A finite square matrix that is symmetric up to rounding, made exactly so."""
    values = _square(name, matrix, None if names is None else len(names))
    _require(name, "be finite", np.isfinite(values), values, names)
    spread = np.sqrt(np.abs(np.diag(values)))
    size = np.maximum(np.outer(spread, spread), np.abs(values))
    # The tolerance is wide enough for a matrix that was computed in single precision.
    if (lopsided := np.abs(values - values.T) > 1e-6 * size).any():
        i, j = np.argwhere(lopsided)[0]
        entries = f"{_entry(values, i, j, names)} and {_entry(values, j, i, names)}"
        raise ValueError(f"{name} must be symmetric, but {entries}.")
    return values / 2 + values.T / 2


def positive_definite(name: str, matrix: Any, n_nodes: int | None = None) -> np.ndarray:
    """A symmetric matrix whose eigenvalues are all above zero."""
    values = symmetric(name, _square(name, matrix, n_nodes))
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
    values = _square(name, _aligned(name, r, names), len(names))
    np.fill_diagonal(values, 0.5)
    rule = "lie strictly between 0 and 1 (`required` and `forbidden` fix an edge)"
    _require(name, rule, (values > 0) & (values < 1), values, names)
    return symmetric(name, values, names)


def adjacency_matrix(name: str, graph: Any, names: Names | None = None) -> np.ndarray:
    """An undirected graph without loops, from an array, a labelled frame or a networkx graph."""
    if _is_networkx(graph):
        return _from_networkx(name, graph, names).astype(np.int8)
    values = _square(name, _aligned(name, graph, names), None if names is None else len(names))
    _require(name, "hold only 0 and 1", (values == 0) | (values == 1), values, names)
    loops = np.diag(np.diag(values) != 0)
    _require(name, "have a zero diagonal", ~loops, values, names)
    return symmetric(name, values, names).astype(np.int8)


def edge_mask(name: str, edges: Any, names: Names) -> np.ndarray:
    """A symmetric boolean matrix, from None, pairs of names or of positions, or a mask."""
    if edges is None:
        return np.zeros((len(names), len(names)), dtype=bool)
    if _is_networkx(edges):
        return _from_pairs(name, edges.edges(), names)
    if isinstance(edges, str) or not isinstance(edges, Iterable):
        raise TypeError(f"{name} must be a list of pairs or a square mask, got {shown(edges)}.")
    if isinstance(edges, pd.DataFrame) and {"node", "node_bis"} <= set(edges.columns):
        edges = edges[["node", "node_bis"]]
    if not hasattr(edges, "shape"):
        edges = list(edges)
    cells = np.array(edges, dtype=object)
    if _is_mask(cells, len(names)):
        return _from_mask(name, edges, names)
    is_one_pair = cells.shape == (2,) and all(np.isscalar(cell) for cell in cells)
    return _from_pairs(name, [cells.tolist()] if is_one_pair else cells.tolist(), names)


def node_position(name: str, node: Any, names: Names) -> int:
    """Where a node is. An integer is a position, unless the names are integers themselves."""
    is_text = isinstance(names[0], str)
    if isinstance(node, Hashable) and not isinstance(node, bool) and node in names:
        return names.index(node)
    if is_text and isinstance(node, Integral) and 0 <= int(node) < len(names):
        return int(node)
    if is_text and label_text(node) in names:
        return names.index(label_text(node))
    among = f"the {len(names)} variables ({listed(names)})"
    raise ValueError(f"{name} names {shown(node)}, which is not among {among}.")


def _named(name: str) -> str:
    """An argument as its user knows it. A phrase, or a flag, stays as it is."""
    return argument(name) if name.isidentifier() else name


def _number(name: str, value: Any) -> float:
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {shown(value)}.")
    return float(value)


def _square(name: str, matrix: Any, n_nodes: int | None) -> np.ndarray:
    try:
        values = np.array(matrix, dtype=float, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a matrix of numbers, got {shown(matrix)}.") from None
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        raise ValueError(f"{name} must be a square matrix, got shape {values.shape}.")
    if n_nodes is not None and len(values) != n_nodes:
        raise ValueError(
            f"{name} must have shape {(n_nodes, n_nodes)}, a row and a column for each variable, "
            f"got shape {values.shape}."
        )
    return values


def _entry(values: np.ndarray, i: int, j: int, names: Names | None) -> str:
    row, column = (i, j) if names is None else (names[i], names[j])
    return f"entry ({shown(row)}, {shown(column)}) is {values[i, j]:.8g}"


def _require(name: str, rule: str, holds: Any, values: np.ndarray, names: Names | None) -> None:
    if not holds.all():
        i, j = np.argwhere(~holds)[0]
        raise ValueError(f"{name} must {rule}, but {_entry(values, i, j, names)}.")


def _aligned(name: str, matrix: Any, names: Names | None) -> Any:
    """A labelled square matrix in the order of `names`; anything else as it is."""
    if hasattr(matrix, "coords") and matrix.ndim == 2:
        matrix = matrix.to_pandas()
    if not isinstance(matrix, pd.DataFrame) or matrix.shape[0] != matrix.shape[1]:
        return matrix
    positions = list(range(len(matrix)))
    columns = list(matrix.columns)
    if names is None or (list(names) == positions and set(columns) != set(positions)):
        names = columns
    if len(names) != len(matrix) or columns == list(matrix.index) == positions:
        return matrix
    rows = columns if list(matrix.index) == positions else list(matrix.index)
    return matrix.iloc[_order(name, rows, names), _order(name, columns, names)]


def _order(name: str, labels: Names, names: Names) -> np.ndarray:
    """The indices that put `labels` in the order of `names`."""
    positions = [node_position(name, label, names) for label in labels]
    if absent := sorted(set(range(len(names))) - set(positions)):
        raise ValueError(f"{name} lacks the variables {listed(names[i] for i in absent)}.")
    return np.argsort(positions)


def _is_networkx(graph: Any) -> bool:
    return hasattr(graph, "is_directed") and hasattr(graph, "edges")


def _from_networkx(name: str, graph: Any, names: Names | None) -> np.ndarray:
    if graph.is_directed():
        raise ValueError(f"{name} must be undirected, got a {type(graph).__name__}.")
    nodes = list(graph.nodes)
    positions = list(range(len(nodes)))
    are_integers = all(isinstance(node, Integral) for node in nodes)
    if names is None or (list(names) == positions and not are_integers):
        names = positions if set(nodes) == set(positions) else nodes
    for node in nodes:
        node_position(name, node, names)
    return _from_pairs(name, graph.edges(), names)


def _is_mask(cells: np.ndarray, n_nodes: int) -> bool:
    if cells.ndim != 2:
        return False
    if cells.shape[1] != 2 or all(isinstance(cell, bool | np.bool_) for cell in cells.flat):
        return cells.size > 0 and cells.shape[0] == cells.shape[1]
    # With two variables, two pairs have the shape of a mask. A list of pairs has no loop.
    return cells.shape == (n_nodes, n_nodes) and any(i == j and i in (0, 1) for i, j in cells)


def _from_mask(name: str, mask: Any, names: Names) -> np.ndarray:
    values = _square(name, _aligned(name, mask, names), len(names))
    np.fill_diagonal(values, 0)
    _require(name, "hold only 0 and 1", (values == 0) | (values == 1), values, names)
    if not (np.triu(values).any() and np.tril(values).any()):
        values = values + values.T
    return symmetric(name, values, names).astype(bool)


def _from_pairs(name: str, pairs: Iterable[Any], names: Names) -> np.ndarray:
    mask = np.zeros((len(names), len(names)), dtype=bool)
    names = list(names)
    for pair in pairs:
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            expected = f"a list of pairs or a mask of shape {mask.shape}"
            raise ValueError(f"{name} must be {expected}, but holds {shown(pair)}.")
        i, j = (node_position(name, node, names) for node in pair)
        if i == j:
            raise ValueError(f"{name} joins {shown(names[i])} to itself.")
        mask[i, j] = mask[j, i] = True
    return mask
