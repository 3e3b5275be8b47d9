"""The records by which a result of `pm.sample` explains itself.

A record is JSON text, kept as the bytes of an array ``<name>_record``, beside the arrays that it
needs. They are packed in one attribute of the posterior, since PyMC may overwrite constant_data,
where format 2 has them. Nothing there grows with the rows: those stay in observed_data, under a
checksum, and other arrays with a value for each row go to the group row_data. So do the rows, if
PyMC overwrites them.

A record gives each parameter as a formula: a number, the name of an array or of a variable in the
posterior, or a list of an operation's name and its operands. A parameter that cannot be had from
the result is null.

- A random graph's record has ``r``, ``rules``, ``max_clique``, ``normalized``, ``r_prior_draws``
  and ``further_terms``. That of a `SparsePrecision` has ``tau`` and ``eta``, and where r or tau is
  random ``edge_prior``, each pair's prior probability.
- A fixed graph's has ``fixed`` and ``nodes``.
- A table's has ``graph``, ``rows``, ``mu``, ``delta`` and ``phi``. On an explicit ``matrix`` it may
  have ``nu`` and ``weight``. A matrix with no table has such a record itself, without rows.
  ``chosen`` marks the rows on the matrix, if some have another. A complete observed table has its
  ``n_rows``, ``centre`` and ``scatter``, and a `GraphicalNormal` its ``scale``.
  That of a `SparseCholeskyCov` names the packed ``cholesky`` factor of its covariance.
- A batch's has its ``dim``, and ``members``: each one's label, graph and matrix.

This module does not import PyMC, since reading a result must not wait for it.
"""

import io
import json
import operator
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import erf, erfc, expit

from pymc_ggm.chordal.constraints import Constraints, GraphPrior

SUFFIX = "_record"
ATTRIBUTE, ROW_DATA, CHECKSUM = "pymc_ggm_records", "row_data", "_record_checksum"
# Under this name each of our steps reports, in every draw, the `mark` of the variable it samples.
STEP_MARK = "variable_mark"
# After a graph's name, the statistic that averages each of its pairs over the moves of a draw.
EDGE_MEANS = "_edge_means"

Arrays = dict[str, np.ndarray]
Formula = float | str | list[Any] | None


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


def _integers(values: Any) -> Any:
    return None if values is None else np.asarray(values).astype(int)[()]


_AS_IN_NUMPY = "Exp Log Sqrt Abs Reciprocal Log1p Expm1 Sin Cos Tanh Clip matmul"
# New records use only "matmul" and "merge". Saved results of formats 1 to 3 may use them all.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name.lower()) for name in _AS_IN_NUMPY.split()},
    "merge": _merge,
    "Add": lambda *terms: sum(terms),
    "Sub": np.subtract,
    "Mul": lambda *factors: np.prod(np.broadcast_arrays(*factors), axis=0),
    "TrueDiv": np.divide,
    "Pow": np.float_power,
    "Neg": np.negative,
    "Sqr": np.square,
    "Sigmoid": expit,
    "Softplus": lambda x: np.logaddexp(0, x),
    "Erf": erf,
    "Erfc": erfc,
    "Switch": np.where,
    **{name: getattr(operator, name.lower()) for name in ("LT", "LE", "GT", "GE", "EQ")},
    "NEQ": np.not_equal,
    "Second": lambda like, values: np.broadcast_arrays(like, values)[1],
    "sum": lambda array, *axes: array.sum(tuple(map(int, axes))),
    "cumsum": lambda array, axis: array.cumsum(int(axis)),
    "join": lambda axis, *arrays: np.concatenate(arrays, int(axis)),
    "vector": lambda *numbers: np.array(numbers),
    "shape": lambda array: np.array(array.shape),
    "reshape": lambda array, shape: array.reshape(_integers(shape)),
    "broadcast": lambda array, *shape: np.broadcast_to(array, _integers(shape)),
    "index": lambda array, *indices: array[indices],
    "integers": _integers,
    "mask": lambda array: array != 0,
    "slice": lambda *ends: slice(*map(_integers, ends)),
    "rows": lambda array, index: array[index.astype(int)],
    "rearrange": _rearrange,
}


def evaluate(formula: Formula, value_of: Callable[[str], np.ndarray]) -> Any:
    """Work a formula out, given the values of the variables that it names."""
    if formula is None:
        return None
    if isinstance(formula, list):
        return OPERATIONS[formula[0]](*(evaluate(operand, value_of) for operand in formula[1:]))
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


def pack(arrays: dict[str, Any]) -> np.ndarray:
    """Give arrays as the bytes of an .npz file, which every format can hold in an attribute."""
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return np.frombuffer(file.getvalue(), np.uint8)


def unpack(octets: Any) -> Mapping[str, np.ndarray]:
    """Undo `pack`. An array is only decompressed when it is asked for."""
    return np.load(io.BytesIO(np.asarray(octets, np.uint8).tobytes()), allow_pickle=False)


def prior_at(constraints: Constraints, r: np.ndarray) -> GraphPrior:
    """Give the prior at a value of r, which rounding may have pushed to 0 or 1."""
    r = np.clip(r, 1e-300, 1 - 1e-16)
    if r.ndim == 0:
        return GraphPrior(constraints, float(r))
    return GraphPrior(constraints, np.triu(r, 1) + np.triu(r, 1).T + np.eye(len(r)) / 2)


def may_stick(constraints: Constraints) -> bool:
    """Say whether a chain that stays at one graph may have missed others. Three pairs hide none."""
    return np.triu(~(constraints.required | constraints.forbidden), 1).sum() > 3


def mark(name: str) -> int:
    return zlib.crc32(name.encode())


def checksum(values: np.ndarray) -> int:
    """Tell data from others that have taken their place."""
    return zlib.crc32(np.asarray(values, dtype=float).tobytes())
