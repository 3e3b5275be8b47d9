"""Tracing a covariance back to one of our matrices, through what changes only a scatter."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, equal_computations
from pytensor.scalar import Mul, Pow, Reciprocal, Sqrt, TrueDiv
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import AllocDiag, ExtractDiag, Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_ggm.plugin.compat import indices_of
from pymc_ggm.plugin.expressions import (
    core_op,
    is_a,
    is_alias,
    is_indexing,
    is_inverse,
    operand,
    origin,
    reads,
)
from pymc_ggm.plugin.variables import SparsePrecisionRV


class Form(NamedTuple):
    """A covariance for each row: the matrix's, times ``outer(spread, spread) / weight``.

    Only the rows that are ``chosen`` lie on this matrix, if there are several to choose from. With
    ``is_correlation``, the matrix's correlations stand in the place of its covariance.
    """

    weight: TensorVariable | None = None
    spread: TensorVariable | None = None
    chosen: TensorVariable | None = None
    is_correlation: bool = False


class _Factor(NamedTuple):
    """A tensor whose last two axes broadcast against a matrix, and its power in the covariance."""

    value: TensorVariable
    power: float


class _UnknownFormError(Exception):
    pass


def form_of(model: pm.Model, covariance: TensorVariable, matrix: TensorVariable) -> Form | None:
    """Give the form of a covariance that is made from the matrix, or None if it has none."""
    try:
        form = _Trace(model, matrix).form(covariance)
    except _UnknownFormError:
        return None
    return None if reads(model, [form.weight, form.spread, form.chosen], [matrix]) else form


def one_matrix(value: TensorVariable) -> TensorVariable | None:
    """Give a value without its leading axes, or None unless they all have the length 1."""
    value = _without_leading_axes(value)
    if value.ndim < 2 or not all(value.broadcastable[:-2]):
        return None
    return value[(0,) * (value.ndim - 2)] if value.ndim > 2 else value


def transposed(matrix: TensorVariable) -> TensorVariable:
    return operand(matrix) if _transposes(matrix) else matrix.T


class _Trace:
    """Walks from a covariance toward the matrix, and gathers the factors on the way."""

    def __init__(self, model: pm.Model, matrix: TensorVariable) -> None:
        self._model, self._matrix = model, matrix
        # The sign is -1 inside an inverse. Inside a root, the covariance is root @ root.T.
        self._sign, self._is_root = 1, False
        self._weights: list[TensorVariable] = []
        self._spreads: list[TensorVariable] = []
        self._lefts: list[_Factor] = []
        self._rights: list[_Factor] = []
        self._indexings: list[Callable[[TensorVariable], TensorVariable]] = []
        self._chosen: TensorVariable | None = None
        self._is_correlation = False

    def form(self, value: TensorVariable) -> Form:
        while True:
            if value is not self._matrix and (inner := self._unscaled(value)) is not None:
                value = inner
                continue
            self._pair_factors(value)
            if value is self._matrix or self._is_correlation:
                break
            value = self._unwrapped(value)
        is_precision = is_a(self._matrix, SparsePrecisionRV)
        if not self._is_correlation and (self._is_root or (self._sign < 0) != is_precision):
            raise _UnknownFormError
        ones = np.ones((1, 1))
        weight = pt.mul(*self._weights, ones)[..., 0, 0] if self._weights else None
        spread = pt.mul(*self._spreads, ones)[..., 0] if self._spreads else None
        return Form(weight, spread, self._chosen, self._is_correlation)

    def _unscaled(self, value: TensorVariable) -> TensorVariable | None:
        """Take off a product with numbers or a diagonal matrix, if the value is one."""
        op = core_op(value)
        if is_alias(value) or _adds_leading_axes(value):
            return operand(value)
        if isinstance(op, Dot):
            left, right = (_without_leading_axes(each) for each in value.owner.inputs)
            if _is_diagonal(left):
                self._take(operand(left)[:, None], 1)
                return value.owner.inputs[1]
            if _is_diagonal(right):
                self._take(operand(right)[None, :], 1)
                return value.owner.inputs[0]
        if not isinstance(op, Mul | TrueDiv):
            return None
        inputs, divides = list(value.owner.inputs), isinstance(op, TrueDiv)
        holds_matrix = [
            self._reads_matrix(each)
            and not all(any(x.value.broadcastable[-2:]) for x in _factors_of(each, 1))
            for each in inputs
        ]
        inner = inputs.pop(0 if divides else int(np.argmax(holds_matrix)))
        for factor in inputs:
            self._take(factor, -1 if divides else 1)
        return inner

    def _take(self, factor: TensorVariable, power: float) -> None:
        for each in _factors_of(factor, power * self._sign):
            is_row, is_column = each.value.broadcastable[-2:]
            if is_row and is_column:
                exponent = -each.power * (2 if self._is_root else 1)
                self._weights.append(self._by_row(_raised(each.value, exponent)))
            elif is_column and self._is_root:
                self._spreads.append(self._by_row(_raised(*each)))
            elif (is_row or is_column) and not self._is_root:
                (self._lefts if is_column else self._rights).append(each)
            else:
                raise _UnknownFormError

    def _pair_factors(self, value: TensorVariable) -> None:
        """Match each factor on the left of a value with the same one on its right."""
        while self._lefts:
            left = self._lefts.pop()
            twins = [k for k, right in enumerate(self._rights) if _is_transpose(left, right)]
            if not twins:
                raise _UnknownFormError
            del self._rights[twins[0]]
            if not self._reads_matrix(left.value):
                self._spreads.append(self._by_row(_raised(*left)))
            elif self._standardises(left, value):
                self._is_correlation = True
            else:
                raise _UnknownFormError
        if self._rights:
            raise _UnknownFormError

    def _standardises(self, factor: _Factor, value: TensorVariable) -> bool:
        """Say whether a value is the matrix's covariance, and the factor divides it by its sds."""
        diagonal = origin(_without_new_axes(factor.value))
        op = core_op(diagonal)
        return (
            not self._is_correlation
            and (factor.power, self._sign) == (-0.5, 1)
            and isinstance(op, ExtractDiag)
            and op.offset == 0
            and all(
                form_of(self._model, x, self._matrix) == Form() for x in (value, operand(diagonal))
            )
        )

    def _unwrapped(self, value: TensorVariable) -> TensorVariable:
        """Undo an operation on whole matrices."""
        op = core_op(value)
        if type(op).__name__ == "Cholesky" and op.lower and self._is_root:
            self._is_root = False
        elif is_indexing(value) and (indices := leading_indices(value)) is not None:
            self._index(operand(value), lambda stack: stack[indices])
        elif _moves_leading_axes(value):
            self._index(operand(value), lambda stack: stack.dimshuffle(op.new_order))
        elif isinstance(op, Join):
            return self._member(value)
        elif self._is_root:
            raise _UnknownFormError
        elif is_inverse(value):
            self._sign = -self._sign
        elif isinstance(op, Dot) and _transposes(value.owner.inputs[1]):
            self._is_root = True
            if operand(value.owner.inputs[1]) is not operand(value):
                raise _UnknownFormError
        elif not _transposes(value):
            raise _UnknownFormError
        return operand(value)

    def _index(
        self, stack: TensorVariable, pick: Callable[[TensorVariable], TensorVariable]
    ) -> None:
        lengths = [length or stack.shape[k] for k, length in enumerate(stack.type.shape[:-2])]
        self._indexings.append(lambda factor: pick(factor * pt.ones((*lengths, 1, 1))))

    def _member(self, stack: TensorVariable) -> TensorVariable:
        members = [each for each in stack.owner.inputs if each.ndim]
        is_ours = np.array([self._reads_matrix(each) for each in members])
        is_stack = stack.ndim == 3 and stack.type.shape[0] == len(members)
        if not (is_stack and is_ours.sum() == 1 and all(x.broadcastable[0] for x in members)):
            raise _UnknownFormError
        self._chosen = self._by_row(pt.constant(is_ours[:, None, None] * 1.0))[..., 0, 0]
        return members[is_ours.argmax()]

    def _by_row(self, factor: TensorVariable) -> TensorVariable:
        """Put a factor through the indexings that lie between it and the rows."""
        for indexing in reversed(self._indexings):
            factor = indexing(factor)
        return factor

    def _reads_matrix(self, value: TensorVariable) -> bool:
        return reads(self._model, [value], [self._matrix])


def _factors_of(value: TensorVariable, power: float) -> Iterator[_Factor]:
    """Split a product into as many factors as it shows. One number a matrix is left whole."""
    op = core_op(value)
    if all(value.broadcastable[-2:]):
        yield _Factor(value, power)
    elif isinstance(op, Mul) or (isinstance(op, Dot) and operand(value).broadcastable[-1]):
        for each in value.owner.inputs:
            yield from _factors_of(each, power)
    elif isinstance(op, TrueDiv):
        yield from _factors_of(value.owner.inputs[0], power)
        yield from _factors_of(value.owner.inputs[1], -power)
    elif (exponent := _exponent(value, power)) is not None:
        yield from _factors_of(operand(value), power * exponent)
    elif is_alias(value) or (_adds_leading_axes(value) and operand(value).ndim >= 2):
        yield from _factors_of(operand(value), power)
    elif _adds_axes(value) and (
        isinstance(core_op(operand(value)), TrueDiv) or _exponent(operand(value), power) is not None
    ):
        # The new axes go to the operands, so that the operation can be looked through.
        inner = operand(value).owner
        moved = inner.op(*(each.dimshuffle(op.new_order) for each in inner.inputs))
        yield from _factors_of(moved, power)
    elif isinstance(value, Constant) and value.ndim == 2 and _is_outer_square(value.data):
        root = value.data[0] / np.sqrt(value.data[0, 0])
        yield from (_Factor(pt.constant(each), power) for each in (root[:, None], root[None]))
    else:
        yield _Factor(value, power)


def _exponent(value: TensorVariable, power: float) -> float | None:
    """Give the power to which a value raises its operand, if it is a fixed one.

    The root of a square is not the number itself, so under a ``power`` like that there is none.
    """
    op = core_op(value)
    if isinstance(op, Pow) and power % 1 == 0:
        exponent = _without_new_axes(value.owner.inputs[1])
        is_fixed = isinstance(exponent, Constant) and exponent.data.size == 1
        return float(exponent.data.item()) if is_fixed else None
    return 0.5 if isinstance(op, Sqrt) else -1.0 if isinstance(op, Reciprocal) else None


def _raised(value: TensorVariable, power: float) -> TensorVariable:
    if abs(power) == 1:
        return value if power == 1 else 1 / value
    # Under a root, the signs of a product's factors have cancelled.
    return (abs(value) if power % 1 else value).astype("float64") ** power


def _is_outer_square(matrix: np.ndarray) -> bool:
    if matrix.shape[0] != matrix.shape[1] or not matrix[0, 0] > 0 or not matrix.all():
        return False
    return np.allclose(np.outer(matrix[0], matrix[0]) / matrix[0, 0], matrix, rtol=1e-12, atol=0)


def _is_diagonal(value: TensorVariable) -> bool:
    return isinstance(op := core_op(value), AllocDiag) and op.offset == 0 and value.ndim == 2


def _is_transpose(column: _Factor, row: _Factor) -> bool:
    leading = [each.value.broadcastable[-3::-1] for each in (column, row)]
    axes = [np.flatnonzero(np.logical_not(each)).tolist() for each in leading]
    if column.power != row.power or axes[0] != axes[1]:
        return False
    one, other = (_without_new_axes(each.value) for each in (column, row))
    if isinstance(one, Constant) and isinstance(other, Constant):
        return np.array_equal(one.data.squeeze(), other.data.squeeze())
    return equal_computations([one], [other])


def _adds_axes(value: TensorVariable) -> bool:
    op = core_op(value)
    kept = [axis for axis in getattr(op, "new_order", ()) if axis != "x"]
    return isinstance(op, DimShuffle) and kept == list(range(operand(value).ndim))


def _adds_leading_axes(value: TensorVariable) -> bool:
    return isinstance(core_op(value), DimShuffle) and core_op(value).is_left_expand_dims


def _without_new_axes(value: TensorVariable) -> TensorVariable:
    return _without_new_axes(operand(value)) if _adds_axes(value) else value


def _without_leading_axes(value: TensorVariable) -> TensorVariable:
    return _without_leading_axes(operand(value)) if _adds_leading_axes(value) else value


def _transposes(value: TensorVariable) -> bool:
    op, last = core_op(value), value.ndim - 1
    order = (*range(last - 1), last, last - 1)
    return isinstance(op, DimShuffle) and operand(value).ndim > last and op.new_order == order


def _moves_leading_axes(value: TensorVariable) -> bool:
    if not isinstance(op := core_op(value), DimShuffle):
        return False
    return op.new_order[-2:] == (operand(value).ndim - 2, operand(value).ndim - 1)


def leading_indices(value: TensorVariable) -> tuple | None:
    """Give the indices with which a value picks whole matrices, if that is all that it does."""
    indices = indices_of(value.owner)
    while indices and isinstance(indices[-1], slice) and indices[-1] == slice(None):
        indices.pop()
    is_plain = all(isinstance(x, slice) or "int" in getattr(x, "dtype", "") for x in indices)
    return tuple(indices) if is_plain and len(indices) <= operand(value).ndim - 2 else None
