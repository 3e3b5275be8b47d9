"""Tracing a covariance back to one of our matrices, through what changes only a scatter."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, equal_computations
from pytensor.scalar import Mul, TrueDiv
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import AllocDiag, Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_ggm.plugin.expressions import (
    Twin,
    aliases,
    core_op,
    indices_of,
    is_a,
    is_alias,
    is_indexing,
    is_inverse,
    operand,
    reads,
)
from pymc_ggm.plugin.variables import SparsePrecisionRV


class Form(NamedTuple):
    """A covariance for each row: the matrix's, times ``outer(spread, spread) / weight``.

    Only the rows that are ``chosen`` lie on this matrix, if there are several to choose from. With
    ``is_correlation``, the correlations of its `SparseCholeskyCov` stand in the place of its
    covariance, and with ``is_whole`` the spread is the standard deviations that go with them.
    """

    weight: TensorVariable | None = None
    spread: TensorVariable | None = None
    chosen: TensorVariable | None = None
    is_correlation: bool = False
    is_whole: bool = False


class _Factor(NamedTuple):
    """A tensor whose last two axes broadcast against a matrix, and its power in the covariance."""

    value: TensorVariable
    power: int


class _UnknownFormError(Exception):
    """The covariance is made in some other way."""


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
        self._reads_matrix = lambda value: reads(model, [value], [matrix])
        self._matrix = matrix
        # The sign is -1 inside an inverse. Inside a root, the covariance is root @ root.T.
        self._sign, self._is_root = 1, False
        self._weights: list[TensorVariable] = []
        self._spreads: dict[TensorVariable, _Factor] = {}
        self._lefts: list[_Factor] = []
        self._rights: list[_Factor] = []
        self._indexings: list[Callable[[TensorVariable], TensorVariable]] = []
        self._chosen: TensorVariable | None = None

    def form(self, value: TensorVariable) -> Form:
        while not (value is self._matrix or self._is_correlation(value)):
            if (inner := self._unscaled(value)) is None:
                self._pair_factors()
            value = self._unwrapped(value) if inner is None else inner
        self._pair_factors()
        is_precision = value is self._matrix and is_a(value, SparsePrecisionRV)
        if self._is_root or (self._sign < 0) != is_precision:
            raise _UnknownFormError
        ones, factors = np.ones((1, 1)), list(self._spreads.values())
        weight = pt.mul(*self._weights, ones)[..., 0, 0] if self._weights else None
        spread = pt.mul(*self._spreads, ones)[..., 0] if factors else None
        if value is self._matrix:
            return Form(weight, spread, self._chosen)
        stds = Twin(core_op(value).key.removesuffix("_corr") + "_stds")
        marks = [core_op(view) for x in factors for view in aliases(_without_new_axes(x.value))]
        is_whole = [x.power for x in factors] == [1] and stds in marks
        return Form(weight, spread, self._chosen, True, is_whole)

    def _is_correlation(self, value: TensorVariable) -> bool:
        is_marked = isinstance(op := core_op(value), Twin) and op.key.endswith("_corr")
        return is_marked and value.ndim == 2 and self._reads_matrix(value)

    def _unscaled(self, value: TensorVariable) -> TensorVariable | None:
        """Take off a product with numbers or a diagonal matrix, if the value is one."""
        op = core_op(value)
        if is_alias(value) or _adds_leading_axes(value):
            return operand(value)
        if isinstance(op, Dot):
            for side, factor in enumerate(map(_without_leading_axes, value.owner.inputs)):
                is_diagonal = isinstance(own := core_op(factor), AllocDiag) and not own.offset
                if is_diagonal and factor.ndim == 2:
                    self._take(pt.expand_dims(operand(factor), 1 - side), 1)
                    return value.owner.inputs[1 - side]
        if not isinstance(op, Mul | TrueDiv):
            return None
        inputs, divides = list(value.owner.inputs), isinstance(op, TrueDiv)
        inner = inputs.pop(0 if divides else int(np.argmax([*map(self._reads_matrix, inputs)])))
        for factor in inputs:
            self._take(factor, -1 if divides else 1)
        return inner

    def _take(self, factor: TensorVariable, power: int) -> None:
        for each in _factors_of(factor, power * self._sign):
            is_row, is_column = each.value.broadcastable[-2:]
            if is_row and is_column:
                self._weights.append(self._by_row(each.value, -each.power * (1 + self._is_root)))
            elif is_column and self._is_root:
                self._spreads[self._by_row(*each)] = each
            elif (is_row or is_column) and not self._is_root:
                (self._lefts if is_column else self._rights).append(each)
            else:
                raise _UnknownFormError

    def _pair_factors(self) -> None:
        """Match each factor on the left with the same one on the right."""
        for left in self._lefts:
            twins = [k for k, right in enumerate(self._rights) if _is_transpose(left, right)]
            if not twins:
                raise _UnknownFormError
            del self._rights[twins[0]]
            self._spreads[self._by_row(*left)] = left
        self._lefts.clear()
        if self._rights:
            raise _UnknownFormError

    def _unwrapped(self, value: TensorVariable) -> TensorVariable:
        """Undo an operation on whole matrices."""
        op = core_op(value)
        if type(op).__name__ == "Cholesky" and op.lower and self._is_root:
            self._is_root = False
        elif is_indexing(value) and (indices := leading_indices(value)) is not None:
            self._index(operand(value), lambda stack: stack[indices])
        elif _last_axes(value) == (-2, -1):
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

    def _index(self, stack: TensorVariable, pick: Callable[..., TensorVariable]) -> None:
        lengths = [length or stack.shape[k] for k, length in enumerate(stack.type.shape[:-2])]
        self._indexings.append(lambda factor: pick(factor * pt.ones((*lengths, 1, 1))))

    def _member(self, stack: TensorVariable) -> TensorVariable:
        members = [each for each in stack.owner.inputs if each.ndim]
        is_ours = np.array([self._reads_matrix(each) for each in members])
        is_stack = stack.ndim == 3 and stack.type.shape[0] == len(members)
        if not (is_stack and is_ours.sum() == 1 and all(x.broadcastable[0] for x in members)):
            raise _UnknownFormError
        self._chosen = self._by_row(pt.constant(is_ours[:, None, None] * 1.0), 1)[..., 0, 0]
        return members[is_ours.argmax()]

    def _by_row(self, factor: TensorVariable, power: int) -> TensorVariable:
        """Raise a factor, and put it through the indexings that lie between it and the rows."""
        factor = factor.astype("float64") ** power
        for indexing in reversed(self._indexings):
            factor = indexing(factor)
        return factor


def _factors_of(value: TensorVariable, power: int) -> Iterator[_Factor]:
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
    elif is_alias(value) or (_adds_leading_axes(value) and operand(value).ndim >= 2):
        yield from _factors_of(operand(value), power)
    elif isinstance(value, Constant) and value.ndim == 2 and _is_outer_square(value.data):
        root = value.data[0] / np.sqrt(value.data[0, 0])
        yield from (_Factor(pt.constant(each), power) for each in (root[:, None], root[None]))
    else:
        yield _Factor(value, power)


def _is_outer_square(matrix: np.ndarray) -> bool:
    if matrix.shape[0] != matrix.shape[1] or not matrix[0, 0] > 0 or not matrix.all():
        return False
    return np.allclose(np.outer(matrix[0], matrix[0]) / matrix[0, 0], matrix, rtol=1e-12, atol=0)


def _is_transpose(column: _Factor, row: _Factor) -> bool:
    leading = [each.value.broadcastable[-3::-1] for each in (column, row)]
    axes = [np.flatnonzero(np.logical_not(each)).tolist() for each in leading]
    if column.power != row.power or axes[0] != axes[1]:
        return False
    one, other = (_without_new_axes(each.value) for each in (column, row))
    if isinstance(one, Constant) and isinstance(other, Constant):
        return np.array_equal(one.data.squeeze(), other.data.squeeze())
    return equal_computations([one], [other])


def _adds_leading_axes(value: TensorVariable) -> bool:
    return getattr(core_op(value), "is_left_expand_dims", False)


def _without_leading_axes(value: TensorVariable) -> TensorVariable:
    return _without_leading_axes(operand(value)) if _adds_leading_axes(value) else value


def _without_new_axes(value: TensorVariable) -> TensorVariable:
    adds_axes = getattr(core_op(value), "is_expand_dims", False)
    return _without_new_axes(operand(value)) if adds_axes else value


def _last_axes(value: TensorVariable) -> tuple | None:
    """Give the axes of its operand, counted from the end, that a shuffle puts last."""
    if not isinstance(op := core_op(value), DimShuffle):
        return None
    return tuple(axis if axis == "x" else axis - operand(value).ndim for axis in op.new_order[-2:])


def _transposes(value: TensorVariable) -> bool:
    is_last = _last_axes(value) == (-1, -2)
    return is_last and core_op(value).new_order[:-2] == tuple(range(operand(value).ndim - 2))


def leading_indices(value: TensorVariable) -> tuple | None:
    """Give the indices with which a value picks whole matrices, if that is all that it does."""
    indices = indices_of(value.owner)
    while indices and isinstance(indices[-1], slice) and indices[-1] == slice(None):
        indices.pop()
    is_plain = all(isinstance(x, slice) or "int" in getattr(x, "dtype", "") for x in indices)
    return tuple(indices) if is_plain and len(indices) <= operand(value).ndim - 2 else None
