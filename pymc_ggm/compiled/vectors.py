"""What loops along rows need in order to run on the processor's vector units."""

import math
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import njit, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from pymc_ggm.compiled.jit import ROUTINE_OPTIONS

# Sums may be reordered, but infinities and NaN keep their meaning.
FAST = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}}
vectorised = njit(forceinline=True, **ROUTINE_OPTIONS | FAST)
# For what is called from several places, and long enough that one copy serves.
shared = njit(**ROUTINE_OPTIONS | FAST)

# The values that are handled at a time, and the bytes in a line of the cache.
LANES, _LINE = 16, 64
_VECTOR = cgutils.ir.VectorType(cgutils.ir.DoubleType(), LANES)

_TAYLOR = tuple(1 / math.factorial(order) for order in range(11, -1, -1))

# By name and not by address, so that code which calls it can be kept on disk.
add_symbol("pymc_ggm_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def padded(size: int) -> int:
    """Give a row length that leaves no values over, and does not map all rows to one cache set."""
    width = -(-size // LANES) * LANES
    return width + LANES * (width % 256 == 0)


def padded_rows(n_rows: int, size: int) -> np.ndarray:
    """Give rows of zeros that leave no values over, and start at a line of the cache."""
    n_values = n_rows * padded(size)
    room = np.zeros(n_values + _LINE // 8)
    start = -room.ctypes.data % _LINE // 8
    return room[start : start + n_values].reshape(n_rows, -1)


@vectorised
def exp(x: float) -> float:
    """Give the exponential to 13 digits, for x within 700 of 0. The C library's is a call."""
    power = np.floor(x * (1 / math.log(2)) + 0.5)
    rest, series = x - power * math.log(2), 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return series * np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)


@vectorised
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Give the inner product over the length of ``left``."""
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


def _lanes(builder: Any, values: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(values, [start]), _VECTOR.as_pointer())


def _plus_multiple(builder: Any, total: Any, factor: Any, lanes: Any) -> Any:
    one = builder.insert_element(_VECTOR(None), factor, cgutils.int32_t(0))
    repeated = builder.shuffle_vector(one, one, cgutils.ir.VectorType(cgutils.int32_t, LANES)(None))
    product = builder.fmul(repeated, builder.load(lanes, align=8), flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])


def _in_lanes(builder: Any, row: Any) -> Any:
    zero, step = cgutils.intp_t(0), cgutils.intp_t(LANES)
    return cgutils.for_range_slice(builder, zero, builder.extract_value(row.shape, 0), step)


# On short rows a plain loop spends most of its time checking for overlap and for values left over.
@intrinsic
def add_multiple(typing: Any, total: Any, factor: Any, row: Any) -> Any:
    """Do ``total += factor * row`` on padded rows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        out, source = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 2)
        )
        with _in_lanes(builder, out) as (start, _):
            lanes, term = _lanes(builder, out.data, start), _lanes(builder, source.data, start)
            so_far = builder.load(lanes, align=8)
            builder.store(_plus_multiple(builder, so_far, args[1], term), lanes, align=8)

    return types.none(total, types.float64, row), emit


@intrinsic
def combine(typing: Any, total: Any, scale: Any, first: Any, factors: Any, rows: Any) -> Any:
    """Do ``total[:] = scale * first + factors @ rows[: len(factors)]`` on padded rows.

    A shorter ``total`` takes only the first values of each row.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        out, head, weights, source = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 2, 3, 4)
        )
        width = builder.extract_value(source.shape, signature.args[4].ndim - 1)
        so_far = cgutils.alloca_once(builder, _VECTOR)
        with _in_lanes(builder, out) as (start, _):
            term = _lanes(builder, head.data, start)
            builder.store(_plus_multiple(builder, _VECTOR(None), args[1], term), so_far)
            with cgutils.for_range(builder, builder.extract_value(weights.shape, 0)) as loop:
                at = cgutils.get_item_pointer(
                    context, builder, signature.args[3], weights, [loop.index]
                )
                offset = builder.add(start, builder.mul(loop.index, width))
                term = _lanes(builder, source.data, offset)
                summed = _plus_multiple(builder, builder.load(so_far), builder.load(at), term)
                builder.store(summed, so_far)
            builder.store(builder.load(so_far), _lanes(builder, out.data, start), align=8)

    return types.none(total, types.float64, first, factors, rows), emit


@vectorised
def set_multiple(out: np.ndarray, factor: float, row: np.ndarray) -> None:
    """Do ``out[:] = factor * row`` on padded rows."""
    combine(out, factor, row, row[:0], row)


@intrinsic
def add_product(typing: Any, total: Any, left: Any, right: Any, first: Any, width: Any) -> Any:
    """Do ``total[:, :width] += left[:, first:][:, :len(total)].T @ right[:, :width]`` by BLAS.

    All three hold C-ordered floats, in rows of one length.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def by_reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        c, a, b = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in range(3)
        )
        # The sizes are stored in 64 bits, the low half first, so a BLAS reads them rightly whether
        # its own integers have 32 bits or 64.
        n_rows, stride = map(by_reference, cgutils.unpack_tuple(builder, c.shape))
        depth = by_reference(builder.extract_value(a.shape, 0))
        one = by_reference(context.get_constant(types.float64, 1.0))
        plain, turned = (by_reference(cgutils.int8_t(ord(flag))) for flag in "NT")
        # BLAS reads by columns, so it is given the transposed product.
        arguments = [plain, turned, by_reference(args[4]), n_rows, depth, one]
        arguments += [b.data, stride, builder.gep(a.data, [args[3]]), stride, one, c.data, stride]
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [each.type for each in arguments])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "pymc_ggm_dgemm"), arguments
        )

    return types.none(total, left, right, types.int64, types.int64), emit
