"""Sets of vertices as values in compiled code, and graphs as one such set a row.

A set is an LLVM vector of 64-bit words, so it lives in registers and needs no scratch arrays. It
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

from pymc_ggm.compiled.jit import ROUTINE_OPTIONS, inlined, kernel, routine

_WORD = ir.IntType(64)
# Up to this many words, a set is quicker to scan as one long integer.
_NARROW = 4

VertexSet = Any
Graph = np.ndarray


def row_words(n_nodes: int) -> int:
    """Give the words in a row: 2, 16, 64, 256 and so on, since each width is compiled anew."""
    words = 2 if n_nodes <= 128 else 16
    while 64 * words < n_nodes:
        words *= 4
    return words


@cache
def _row_type(words: int) -> np.dtype:
    # numba knows a record type by its address, and works a new one out slowly at every call.
    return np.dtype([("words", np.uint64, (words,))])


def pack(adjacency: np.ndarray) -> Graph:
    """Turn adjacency matrices, with any leading axes, into rows of bits."""
    n_nodes = adjacency.shape[-1]
    words = row_words(n_nodes)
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
        super().__init__(manager, numba_type, ir.VectorType(_WORD, numba_type.words))


@register_model(VertexIteratorType)
class _VertexIteratorModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: VertexIteratorType) -> None:
        remaining = types.EphemeralPointer(numba_type.vertices)
        super().__init__(manager, numba_type, [("remaining", remaining)])


def _set_type(graph: Any) -> VertexSetType:
    return VertexSetType(graph.dtype.size // 8)


def _row_pointer(context: Any, builder: Any, graph_type: Any, graph: Any, vertex: Any) -> Any:
    data = context.make_array(graph_type)(context, builder, graph).data
    vector = context.get_value_type(_set_type(graph_type))
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [vertex])


def _occupied_words(builder: Any, vertices: Any) -> Any:
    occupied = builder.icmp_unsigned("!=", vertices, vertices.type(None))
    return builder.bitcast(occupied, ir.IntType(vertices.type.count))


def _any(builder: Any, vertices: Any) -> Any:
    if vertices.type.count <= _NARROW:
        return cgutils.is_not_null(builder, _as_integer(builder, vertices))
    return cgutils.is_not_null(builder, _occupied_words(builder, vertices))


def _words(builder: Any, vertices: Any) -> list[Any]:
    return [builder.extract_element(vertices, _WORD(k)) for k in range(vertices.type.count)]


def _word_index(builder: Any, vector: Any, vertex: Any) -> Any:
    return builder.and_(builder.lshr(vertex, _WORD(6)), _WORD(vector.count - 1))


def _bit(builder: Any, vertex: Any) -> Any:
    return builder.shl(_WORD(1), builder.and_(vertex, _WORD(63)))


def _single(builder: Any, vector: Any, vertex: Any) -> Any:
    def repeat(word: Any) -> Any:
        head = builder.insert_element(vector(None), word, _WORD(0))
        return builder.shuffle_vector(head, head, ir.VectorType(ir.IntType(32), vector.count)(None))

    positions = vector([_WORD(k) for k in range(vector.count)])
    holds = builder.icmp_unsigned("==", positions, repeat(_word_index(builder, vector, vertex)))
    return builder.select(holds, repeat(_bit(builder, vertex)), vector(None))


def _as_integer(builder: Any, vertices: Any) -> Any:
    return builder.bitcast(vertices, ir.IntType(64 * vertices.type.count))


def _without_first(builder: Any, vertices: Any, member: Any) -> Any:
    if vertices.type.count > _NARROW:
        return builder.xor(vertices, _single(builder, vertices.type, member))
    bits = _as_integer(builder, vertices)
    return builder.bitcast(builder.and_(bits, builder.sub(bits, bits.type(1))), vertices.type)


def _first(builder: Any, vertices: Any) -> Any:
    if vertices.type.count <= _NARROW:
        return builder.trunc(builder.cttz(_as_integer(builder, vertices), cgutils.true_bit), _WORD)
    index = builder.zext(builder.cttz(_occupied_words(builder, vertices), cgutils.true_bit), _WORD)
    within = builder.cttz(builder.extract_element(vertices, index), cgutils.true_bit)
    return builder.add(builder.shl(index, _WORD(6)), within)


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
        return _single(builder, context.get_value_type(signature.return_type), args[1])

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
        for word in _words(builder, args[0]):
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


def _size(builder: Any, vertices: Any) -> Any:
    total = _WORD(0)
    for word in _words(builder, vertices):
        total = builder.add(total, builder.ctpop(word))
    return total


def _contains(builder: Any, vertices: Any, vertex: Any) -> Any:
    word = builder.extract_element(vertices, _word_index(builder, vertices.type, vertex))
    return cgutils.is_not_null(builder, builder.and_(word, _bit(builder, vertex)))


def _difference(builder: Any, left: Any, right: Any) -> Any:
    return builder.xor(left, builder.and_(left, right))


for _functions, _emit in {
    (operator.and_, operator.iand): ir.IRBuilder.and_,
    (operator.or_, operator.ior): ir.IRBuilder.or_,
    (operator.xor, operator.ixor): ir.IRBuilder.xor,
    (operator.sub, operator.isub): _difference,
}.items():
    for _function in _functions:
        _define(_function, None, _emit)
_define(operator.invert, None, ir.IRBuilder.not_)
_define(len, types.int64, _size)
_define(bool, types.boolean, _any)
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
    found = _any(builder, remaining)
    result.set_valid(found)
    with builder.if_then(found):
        member = _first(builder, remaining)
        builder.store(_without_first(builder, remaining, member), pointer)
        result.yield_(member)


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
def list_edges(graphs: Graph, codes: np.ndarray) -> int:
    """Write each graph's edges as ``i * p + j`` while they fit; give the most that one has."""
    most = 0
    for index in range(len(graphs)):
        graph, found = graphs[index], 0
        for i in range(len(graph)):
            for j in neighbours(graph, i):
                if i < j and found < codes.shape[1]:
                    codes[index, found] = i * len(graph) + j
                found += i < j
        most = max(most, found)
    return most


@inlined
def most_attached(graph: Graph, candidates: VertexSet, placed: VertexSet) -> int:
    """Give the first of the candidates that have the most placed neighbours."""
    best, most = -1, -1
    for vertex in candidates:
        attached = len(neighbours(graph, vertex) & placed)
        if attached > most:
            best, most = vertex, attached
    return best


@routine
def search_order(graph: Graph, order: np.ndarray) -> None:
    """Fill in an order in which, if the graph is chordal, earlier neighbours are complete."""
    placed, waiting, position = nothing(graph), nothing(graph), 0
    for root in range(len(graph)):
        waiting |= only(graph, root) - placed
        while waiting:
            vertex = order[position] = most_attached(graph, waiting, placed)
            position += 1
            placed |= only(graph, vertex)
            waiting = (waiting | neighbours(graph, vertex)) - placed
