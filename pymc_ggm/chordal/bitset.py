"""Sets of vertices as values in compiled code, and graphs as one such set a row.

A set is one long LLVM integer, so it lives in registers and needs no scratch arrays. It
supports ``&``, ``|``, ``^``, ``-``, ``~``, ``in``, ``len``, truth and iteration in rising order.
The number of words is part of a graph's dtype, and numba compiles the kernels once for each width.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, overload, register_model

from pymc_ggm.compiled.jit import ROUTINE_OPTIONS, inlined, kernel

_WORD = ir.IntType(64)

VertexSet = Any
Graph = np.ndarray


@cache
def _row_type(words: int) -> np.dtype:
    # numba knows a record type by its address, and works a new one out slowly at every call.
    return np.dtype([("words", np.uint64, (words,))])


def pack(adjacency: np.ndarray) -> Graph:
    """Turn adjacency matrices, with any leading axes, into rows of bits."""
    n_nodes = adjacency.shape[-1]
    # Widths double, since each is compiled anew.
    words = max(2 ** (n_nodes - 1).bit_length() // 64, 2)
    octets = np.zeros((*adjacency.shape[:-1], 8 * words), np.uint8)
    octets[..., : (n_nodes + 7) // 8] = np.packbits(adjacency != 0, axis=-1, bitorder="little")
    return octets.view(_row_type(words)).reshape(adjacency.shape[:-1])


def unpack(graph: Graph) -> np.ndarray:
    """Turn rows of bits back into int8 adjacency matrices."""
    octets = np.ascontiguousarray(graph)[..., None].view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=graph.shape[-1], bitorder="little").view(np.int8)


class VertexSetType(types.IterableType):
    def __init__(self, words: int) -> None:
        self.words = words
        super().__init__(f"VertexSet({words})")

    @property
    def iterator_type(self) -> "VertexIteratorType":
        return VertexIteratorType(self)


class VertexIteratorType(types.SimpleIteratorType):
    def __init__(self, vertices: VertexSetType) -> None:
        self.vertices = vertices
        super().__init__(f"iter({vertices})", types.int64)


@register_model(VertexSetType)
class _VertexSetModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: VertexSetType) -> None:
        super().__init__(manager, numba_type, ir.IntType(64 * numba_type.words))


@register_model(VertexIteratorType)
class _VertexIteratorModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: VertexIteratorType) -> None:
        remaining = types.EphemeralPointer(numba_type.vertices)
        super().__init__(manager, numba_type, [("remaining", remaining)])


def _set_type(graph: Any) -> VertexSetType:
    return VertexSetType(graph.dtype.size // 8)


def _row_pointer(context: Any, builder: Any, graph_type: Any, graph: Any, vertex: Any) -> Any:
    data = context.make_array(graph_type)(context, builder, graph).data
    row = context.get_value_type(_set_type(graph_type))
    return builder.gep(builder.bitcast(data, row.as_pointer()), [vertex])


def _first(builder: Any, vertices: Any) -> Any:
    return builder.trunc(builder.cttz(vertices, cgutils.true_bit), _WORD)


@intrinsic
def neighbours(typing: Any, graph: Any, vertex: Any) -> Any:
    """Give the set in one row of a graph."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, graph, *args), align=8)

    return _set_type(graph)(graph, types.int64), emit


@intrinsic
def set_neighbours(typing: Any, graph: Any, vertex: Any, vertices: Any) -> Any:
    """Overwrite one row of a graph."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _row_pointer(context, builder, graph, *args[:2]), align=8)

    return types.none(graph, types.int64, vertices), emit


@intrinsic
def only(typing: Any, graph: Any, vertex: Any) -> Any:
    """Give the set of one vertex, as wide as the graph's rows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = context.get_value_type(signature.return_type)
        return builder.shl(row(1), builder.zext(args[1], row))

    return _set_type(graph)(graph, types.int64), emit


@intrinsic
def first(typing: Any, vertices: Any) -> Any:
    """Give the lowest member of a set that is not empty."""
    return types.int64(vertices), lambda context, builder, _, args: _first(builder, args[0])


@intrinsic
def fingerprint(typing: Any, vertices: Any, seed: Any) -> Any:
    """Hash a set and a seed to 64 bits, by folded 128-bit products."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)

        def fold(word: Any) -> Any:
            product = builder.mul(builder.zext(word, wide), wide(0x9E3779B97F4A7C15))
            return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), word.type)

        state = fold(args[1])
        for shift in range(0, args[0].type.width, 64):
            word = builder.trunc(builder.lshr(args[0], args[0].type(shift)), _WORD)
            state = fold(builder.xor(state, word))
        return state

    return types.int64(vertices, types.int64), emit


def _define(function: Callable, result: Any, emit: Callable) -> None:
    """Give a Python operator on sets its code; a result of None stands for another set."""

    def signature_and_code(*operands: Any) -> Any:
        signature = (operands[0] if result is None else result)(*operands)
        return signature, lambda context, builder, _, args: emit(builder, *args)

    unary = intrinsic(lambda typing, a: signature_and_code(a))
    binary = intrinsic(lambda typing, a, b: signature_and_code(a, b))
    register = overload(function, jit_options=ROUTINE_OPTIONS | {"forceinline": True})
    if function in (len, bool, operator.invert):
        register(lambda a: (lambda a: unary(a)) if isinstance(a, VertexSetType) else None)
    else:
        register(lambda a, b: (lambda a, b: binary(a, b)) if isinstance(a, VertexSetType) else None)


def _contains(builder: Any, vertices: Any, vertex: Any) -> Any:
    shifted = builder.lshr(vertices, builder.zext(vertex, vertices.type))
    return builder.trunc(shifted, cgutils.bool_t)


for _functions, _emit in {
    (operator.and_, operator.iand): ir.IRBuilder.and_,
    (operator.or_, operator.ior): ir.IRBuilder.or_,
    (operator.xor, operator.ixor): ir.IRBuilder.xor,
    (operator.sub, operator.isub): lambda builder, a, b: builder.and_(a, builder.not_(b)),
}.items():
    for _function in _functions:
        _define(_function, None, _emit)
_define(operator.invert, None, ir.IRBuilder.not_)
_define(len, types.int64, lambda builder, bits: builder.trunc(builder.ctpop(bits), _WORD))
_define(bool, types.boolean, cgutils.is_not_null)
_define(operator.contains, types.boolean, _contains)


@lower_builtin("getiter", VertexSetType)
def _start_iteration(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    iterator = context.make_helper(builder, signature.return_type)
    iterator.remaining = cgutils.alloca_once_value(builder, args[0])
    return iterator._getvalue()


@lower_builtin("iternext", VertexIteratorType)
@iternext_impl(RefType.UNTRACKED)
def _next_member(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    pointer = context.make_helper(builder, signature.args[0], args[0]).remaining
    remaining = builder.load(pointer)
    result.set_valid(cgutils.is_not_null(builder, remaining))
    with builder.if_then(result.is_valid()):
        builder.store(builder.and_(remaining, builder.sub(remaining, remaining.type(1))), pointer)
        result.yield_(_first(builder, remaining))


@inlined
def nothing(graph: Graph) -> VertexSet:
    """Give the empty set, as wide as the graph's rows."""
    return only(graph, 0) - only(graph, 0)


@inlined
def toggle(graph: Graph, i: int, j: int) -> None:
    """Add the edge ij if it is absent, and delete it if it is there."""
    set_neighbours(graph, i, neighbours(graph, i) ^ only(graph, j))
    set_neighbours(graph, j, neighbours(graph, j) ^ only(graph, i))


@inlined
def copy_graph(source: Graph, copy: Graph) -> None:
    for vertex in range(len(source)):
        set_neighbours(copy, vertex, neighbours(source, vertex))


@inlined
def member_at(vertices: VertexSet, rank: int) -> int:
    """Give the member that has ``rank`` members below it."""
    for vertex in vertices:
        if rank == 0:
            return vertex
        rank -= 1
    return -1


@inlined
def pair_index(n_nodes: int, i: int, j: int) -> int:
    """Give a pair's place in the upper triangle, read by rows."""
    i, j = min(i, j), max(i, j)
    return i * (2 * n_nodes - i - 3) // 2 + j - 1


@kernel
def _list_edges(graphs: Graph, codes: np.ndarray) -> None:
    for index in range(len(graphs)):
        graph, found = graphs[index], 0
        for i in range(len(graph)):
            for j in neighbours(graph, i):
                if i < j:
                    codes[index, found] = i * len(graph) + j
                    found += 1


def edge_lists(graphs: Graph) -> np.ndarray:
    """Give the codes ``i * p + j`` by graph, padded with -1."""
    most = np.bitwise_count(graphs["words"]).sum(axis=(1, 2)).max() // 2
    _list_edges(graphs, codes := np.full((len(graphs), max(most, 1)), -1, np.int32))
    return codes


@inlined
def most_attached(graph: Graph, candidates: VertexSet, placed: VertexSet) -> int:
    """Give the first of the candidates that have the most placed neighbours."""
    best, most = -1, -1
    for vertex in candidates:
        attached = len(neighbours(graph, vertex) & placed)
        if attached > most:
            best, most = vertex, attached
    return best
