"""The record that a distribution leaves in its model, so that a result explains itself.

A record is JSON text, kept as bytes in the data variable ``<name>_record``. It gives each
parameter as a formula: a number, the name of a model variable, or a list of an operation's name
and its operands. So a regression's mean is stored once, and not as a table in every draw.

This module does not import PyMC, since reading a result must not wait for it.
"""

import json
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import expit

SUFFIX = "_record"

Formula = float | str | list[Any]


def _rearrange(array: np.ndarray, *axes: int) -> np.ndarray:
    """Reorder axes, insert one at each -1, and drop those that are not listed."""
    kept = [int(axis) for axis in axes if axis >= 0]
    dropped = [axis for axis in range(array.ndim) if axis not in kept]
    shape = [array.shape[int(axis)] if axis >= 0 else 1 for axis in axes]
    return array.transpose(kept + dropped).reshape(shape)


def _merge(is_missing: np.ndarray, seen: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    table = np.empty(is_missing.shape)
    table[is_missing == 0], table[is_missing != 0] = seen, unseen
    return table


OPERATIONS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: sum(terms),
    "Sub": np.subtract,
    "Mul": lambda *factors: np.prod(np.broadcast_arrays(*factors), axis=0),
    "TrueDiv": np.divide,
    "Pow": np.float_power,
    "Neg": np.negative,
    "Exp": np.exp,
    "Log": np.log,
    "Sqrt": np.sqrt,
    "Sqr": np.square,
    "Sigmoid": expit,
    "matmul": np.matmul,
    "rows": lambda array, index: array[index.astype(int)],
    "rearrange": _rearrange,
    "merge": _merge,
}


def evaluate(formula: Formula, value_of: Callable[[str], np.ndarray]) -> np.ndarray:
    """Work a formula out, given the values of the variables that it names."""
    if isinstance(formula, list):
        operands = (evaluate(operand, value_of) for operand in formula[1:])
        return np.asarray(OPERATIONS[formula[0]](*operands))
    return np.asarray(value_of(formula) if isinstance(formula, str) else formula, dtype=float)


def names_in(formula: Formula) -> Iterator[str]:
    """Give the variables that a formula names."""
    if isinstance(formula, str):
        yield formula
    elif isinstance(formula, list):
        for operand in formula[1:]:
            yield from names_in(operand)


def encode(record: dict[str, Any]) -> np.ndarray:
    return np.frombuffer(json.dumps({"pymc_ggm": record}).encode(), np.uint8).copy()


def decode(octets: np.ndarray) -> dict[str, Any] | None:
    """Give the record that an array holds, or None if it holds something else."""
    if octets.dtype.kind not in "iu":
        return None
    text = octets.astype(np.uint8).tobytes()
    return json.loads(text)["pymc_ggm"] if text.startswith(b'{"pymc_ggm"') else None


def checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.asarray(values, dtype=float).tobytes())
