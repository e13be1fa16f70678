"""Vector values for jitted code: the only module that speaks LLVM.

A `Vector` has an element for each word of a plane, and is held in registers. A vector of uint64 is a whole
plane. An array with a number for every lane takes a row for each bit of the words. The usual operators work
on vectors, with a vector or a scalar on the right, and `<` takes all integers as signed. All of it is generic
LLVM, which any CPU can run with the same results.

A vector fills half of AVX2's registers. Code that needs several at once takes one *strip* of each at a time.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from cslw_fast.compiler.program import BITS, CODE_BITS, MAX_CODE, WORDS
from cslw_fast.runtime.bounds import is_checked, require, require_below
from cslw_fast.runtime.jit import inline

Vector = Any  # for annotations: vectors exist in jitted code only
_WORD = ir.IntType(64)

STRIP = 8  # elements
STRIPS = WORDS // STRIP


class _VectorType(types.Type):
    def __init__(self, element: Any, width: int = WORDS) -> None:
        self.element, self.width = element, width
        self.real = isinstance(element, types.Float)
        super().__init__(f"Vector({element}, {width})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _as_vector(context: Any, builder: Any, value: Any, source: Any, vector: _VectorType) -> Any:
    """`value` itself if it is a vector, else a copy of it in every element."""
    if isinstance(source, _VectorType):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, source, vector.element), _WORD(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), vector.width), None)
    return builder.shuffle_vector(first, empty, zeros)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    """To a row of the array in the first two arguments, as if its rows had this width."""
    array, vector = signature.args[0], _VectorType(signature.args[0].dtype, width)
    data = context.make_array(array)(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.int64)
    if is_checked():
        rows = builder.udiv(_size(context, builder, array, arguments[0]), _WORD(width))
        require_below(context, builder, row, rows, "row")
    start = builder.gep(data, [builder.mul(row, _WORD(width))])
    return builder.bitcast(start, context.get_value_type(vector).as_pointer())


def _size(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """How many elements a vector access may reach. It knows nothing of strides."""
    if kind.layout != "C":
        require(context, builder, cgutils.false_bit, "vector access to an array that is not contiguous")
    return context.make_array(kind)(context, builder, array).nitems


def _gathered(context: Any, builder: Any, kind: Any, table: Any, places: Iterable[Any]) -> Any:
    """A strip, from single loads. The processors' own gathers are no faster, and on some are much slower."""
    entries = context.make_array(kind)(context, builder, table).data
    strip = ir.Constant(ir.VectorType(entries.type.pointee, STRIP), ir.Undefined)
    for element, place in enumerate(places):
        if is_checked():
            require_below(context, builder, place, _size(context, builder, kind, table), "gathered index")
        strip = builder.insert_element(strip, builder.load(builder.gep(entries, [place])), _WORD(element))
    return strip


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's own functions on planes."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WORDS}i64")
    return builder.call(function, arguments)


def _joined(builder: Any, strips: list[Any]) -> Any:
    if len(strips) == 1:
        return strips[0]
    left, right = _joined(builder, strips[: len(strips) // 2]), _joined(builder, strips[len(strips) // 2 :])
    width = 2 * left.type.count
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), width)(list(range(width))))


def operation(define: Callable[..., Any]) -> Callable[..., Any]:
    """`intrinsic`, for a function whose body maps its arguments' types to a signature and an emitter."""
    return define if TYPE_CHECKING else intrinsic(define)


def _load(array: Any, row: Any, width: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, width)
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

    return _VectorType(array.dtype, width)(array, row), emit


def _store(array: Any, row: Any, value: Any, width: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _as_vector(context, builder, arguments[2], value, _VectorType(array.dtype, width))
        pointer = _pointer(context, builder, signature, arguments, width)
        builder.store(vector, pointer, align=array.dtype.bitwidth // 8)

    return types.none(array, row, value), emit


@operation
def load(_: Any, array: Any, row: Any) -> Any:
    """`load(array, row)`: the vector in that row."""
    return _load(array, row, WORDS)


@operation
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """`store(array, row, value)`: write a vector to the row, or fill it with a scalar."""
    return _store(array, row, value, WORDS)


@operation
def load_strip(_: Any, array: Any, strip: Any) -> Any:
    """`load_strip(array, strip)`, where the strips of all rows are counted from the start of the array."""
    return _load(array, strip, STRIP)


@operation
def store_strip(_: Any, array: Any, strip: Any, value: Any) -> Any:
    """`store_strip(array, strip, value)`, likewise."""
    return _store(array, strip, value, STRIP)


@operation
def gather(_: Any, table: Any, indices: Any, first: Any, stride: Any) -> Any:
    """`gather(table, indices, first, stride)`: `table[indices[first + stride * word]]` for each word."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(indices)(context, builder, arguments[1]).data

        def place(word: int) -> Any:
            position = builder.add(arguments[2], builder.mul(arguments[3], _WORD(word)))
            if is_checked():
                count = _size(context, builder, indices, arguments[1])
                require_below(context, builder, position, count, "position among the indices")
            return context.cast(
                builder, builder.load(builder.gep(data, [position])), indices.dtype, types.int64
            )

        # LLVM would fetch all the indices of a whole vector first, and run out of registers.
        strips = (map(place, range(start, start + STRIP)) for start in range(0, WORDS, STRIP))
        return _joined(builder, [_gathered(context, builder, table, arguments[0], own) for own in strips])

    return _VectorType(table.dtype)(table, indices, types.int64, types.int64), emit


@operation
def gather_quarters(_: Any, planes: Any, strip: Any, table: Any) -> Any:
    """`gather_quarters(planes, strip, table)`: the entries that each quarter of the strip's words selects.

    That is four strips, the lowest quarter's first, for a quarter as many loads of indices as in `gather`.
    """
    found = types.UniTuple(_VectorType(table.dtype, STRIP), BITS // CODE_BITS)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.bitcast(_pointer(context, builder, signature, arguments, STRIP), _WORD.as_pointer())
        words, strips = [builder.load(builder.gep(first, [_WORD(word)])) for word in range(STRIP)], []
        for shift in range(0, BITS, CODE_BITS):
            codes = (builder.and_(builder.lshr(word, _WORD(shift)), _WORD(MAX_CODE)) for word in words)
            strips.append(_gathered(context, builder, table, arguments[2], codes))
        return context.make_tuple(builder, found, strips)

    return found(planes, strip, table), emit


@operation
def select(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """`select(condition, chosen, other)`, element by element. Two scalars make a plane."""
    vectors = [side for side in (chosen, other) if isinstance(side, _VectorType)]
    vector = vectors[0] if vectors else _VectorType(types.uint64)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        sides = zip(arguments[1:], (chosen, other), strict=True)
        return builder.select(arguments[0], *(_as_vector(context, builder, *side, vector) for side in sides))

    return vector(condition, chosen, other), emit


@operation
def widen(_: Any, vector: Any) -> Any:
    """`widen(vector)`: reals or unsigned integers, in 64 bits."""
    wide = _VectorType(types.float64 if vector.real else types.uint64)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return (builder.fpext if vector.real else builder.zext)(arguments[0], context.get_value_type(wide))

    return wide(vector), emit


@operation
def reinterpret(_: Any, vector: Any) -> Any:
    """`reinterpret(vector)`: the bits of reals as integers, or those of integers as reals."""
    other = _VectorType(types.int64 if vector.real else types.float64)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(other))

    return other(vector), emit


@operation
def rotate(_: Any, plane: Any, turns: Any) -> Any:
    """`rotate(plane, turns)`: each word turned left by the same word of `turns`, modulo 64."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _call(builder, "fshl", arguments[0].type, arguments[0], *arguments)

    return plane(plane, turns), emit


@operation
def occupied_words(_: Any, plane: Any) -> Any:
    """`occupied_words(plane)`: a word with a bit for each of the plane's words that has a lane set."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        flags = builder.icmp_unsigned("!=", arguments[0], ir.Constant(arguments[0].type, None))
        return builder.zext(builder.bitcast(flags, ir.IntType(WORDS)), _WORD)

    return types.uint64(plane), emit


@operation
def maximum(_: Any, vector: Any, other: Any) -> Any:
    """`maximum(vector, other)`: the larger in each element, of reals or signed integers."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        left, right = arguments[0], _as_vector(context, builder, arguments[1], other, vector)
        compare = builder.fcmp_ordered if vector.real else builder.icmp_signed
        return builder.select(compare(">", left, right), left, right)

    return vector(vector, other), emit


@operation
def largest(_: Any, vector: Any) -> Any:
    """`largest(vector)`: the largest of signed integers."""
    return types.int64(vector), lambda _, builder, __, values: _call(
        builder, "vector.reduce.smax", _WORD, *values
    )


@operation
def occupied(_: Any, plane: Any) -> Any:
    """`occupied(plane)`: is any lane set?"""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.icmp_unsigned("!=", _call(builder, "vector.reduce.or", _WORD, *arguments), _WORD(0))

    return types.boolean(plane), emit


@operation
def lowest_bit(_: Any, word: Any) -> Any:
    """`lowest_bit(word)`: the position of the lowest set bit of a non-zero word."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.uint64(word), emit


@inline
def item(array: Any, index: int) -> Any:
    """`array[index]`, without the instructions that would let a negative index count from the end."""
    return array[np.uint64(index)]


@inline
def add_lanes(planes: Any, plane: int, lanes: Vector) -> None:
    store(planes, plane, load(planes, plane) | lanes)


@inline
def has_bit(plane: Vector, bit: int) -> Vector:
    """A condition for `select`: which words have the lane at this bit?"""
    return (plane & (1 << bit)) != 0


def _define_operator(function: Callable[..., Any], on_integers: str, on_reals: str = "") -> None:
    @type_callable(function)
    def result_type(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, _VectorType) else None

    @lower_builtin(function, _VectorType, types.Any)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, other = signature.args
        instruction = getattr(builder, on_reals if vector.real else on_integers)
        return instruction(arguments[0], _as_vector(context, builder, arguments[1], other, vector))


for _functions, *_instructions in (
    ((operator.and_, operator.iand), "and_"),
    ((operator.or_, operator.ior), "or_"),
    ((operator.xor, operator.ixor), "xor"),
    ((operator.lshift,), "shl"),
    ((operator.rshift,), "lshr"),
    ((operator.sub,), "sub", "fsub"),
    ((operator.add, operator.iadd), "add", "fadd"),
    ((operator.mul, operator.imul), "mul", "fmul"),
    ((operator.truediv,), "udiv", "fdiv"),
):
    for _function in _functions:
        _define_operator(_function, *_instructions)


def _define_comparison(function: Callable[..., Any], sign: str) -> None:
    @type_callable(function)
    def result_type(_: Any) -> Any:
        return lambda left, right: _VectorType(types.boolean) if isinstance(left, _VectorType) else None

    @lower_builtin(function, _VectorType, types.Any)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, other = signature.args
        compare = builder.fcmp_ordered if vector.real else builder.icmp_signed
        return compare(sign, arguments[0], _as_vector(context, builder, arguments[1], other, vector))


for _function, _sign in (operator.lt, "<"), (operator.gt, ">"), (operator.ge, ">="), (operator.ne, "!="):
    _define_comparison(_function, _sign)


@type_callable(operator.invert)
def _inverse_type(_: Any) -> Any:
    return lambda vector: vector if isinstance(vector, _VectorType) else None


@lower_builtin(operator.invert, _VectorType)
def _invert(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.xor(arguments[0], _as_vector(context, builder, _WORD(-1), types.int64, signature.args[0]))
