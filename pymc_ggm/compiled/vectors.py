"""What loops along rows need in order to run on the processor's vector units."""

import math
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import njit, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from pymc_ggm.compiled.jit import KERNEL_OPTIONS

# Sums may be reordered, but infinities and NaN keep their meaning.
FAST = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}}
vectorised = njit(no_cpython_wrapper=True, forceinline=True, **KERNEL_OPTIONS, **FAST)

# The compiler handles this many values at a time, and any that are left over one by one.
LANES = 16

_TAYLOR = tuple(1 / math.factorial(order) for order in range(11, -1, -1))

# By name and not by address, so that code which calls it can be kept on disk.
add_symbol("pymc_ggm_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def padded(size: int) -> int:
    """Give a row length that leaves no values over."""
    return -(-size // LANES) * LANES


@vectorised
def exp(x: float) -> float:
    """Give the exponential to 13 digits, for x within 700 of 0. The C library's is a call."""
    power = np.floor(x * (1 / math.log(2)) + 0.5)
    rest, series = x - power * math.log(2), 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return series * np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)


@intrinsic
def add_product(typing: Any, total: Any, left: Any, right: Any, depth: Any) -> Any:
    """Do ``total += left[:depth, :len(total)].T @ right[:depth]`` by BLAS, on C-ordered floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def by_reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def integer(value: Any) -> Any:
            return by_reference(builder.trunc(value, cgutils.int32_t))

        c, a, b = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in range(3)
        )
        n_rows, width = map(integer, cgutils.unpack_tuple(builder, c.shape))
        stride = integer(cgutils.unpack_tuple(builder, a.shape)[1])
        one = by_reference(context.get_constant(types.float64, 1.0))
        plain, turned = (by_reference(cgutils.int8_t(ord(flag))) for flag in "NT")
        # BLAS reads by columns, so it is given the transposed product.
        arguments = [plain, turned, width, n_rows, integer(args[3]), one]
        arguments += [b.data, width, a.data, stride, one, c.data, width]
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [each.type for each in arguments])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "pymc_ggm_dgemm"), arguments
        )

    return types.none(total, left, right, types.int64), emit
