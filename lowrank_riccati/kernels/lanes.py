"""A vector register as a number type for Numba: eight real numbers, or four complex ones.

A *block* is a C-contiguous array with one such vector in each row. `load(block, i)` reads a row, arithmetic
acts lane by lane, and `store` writes a row. On a one-dimensional array they read and write plain numbers, so
one kernel serves both. LLVM picks the instructions: one for each operation with AVX-512, two with AVX2.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from .terms import LANES

_INDEX = ir.IntType(32)
#: Lets a product and a sum become one fused instruction.
_FUSED = ("contract",)
#: Turns a function that generates code into one that a kernel can call, without its first argument.
intrinsic: Callable[[Callable], Any] = extending.intrinsic


class Lanes(types.Type):
    """Complex numbers lie as in NumPy, with real and imaginary parts in turn."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.is_complex = isinstance(dtype, types.Complex)
        self.part = dtype.underlying_float if self.is_complex else dtype
        self.llvm = ir.VectorType(ir.DoubleType() if self.part.bitwidth == 64 else ir.FloatType(), LANES)
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def _shuffled(builder: Any, vector: Any, pair: tuple[int, int], step: int = 2) -> Any:
    """Take the parts `pair` of each complex number, or with `step` = 0 those of the first."""
    places = [step * (i // 2) + pair[i % 2] for i in range(LANES)]
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), places))


def _with_signs(builder: Any, vector: Any, signs: list[float]) -> Any:
    return builder.fmul(vector, ir.Constant(vector.type, signs * (LANES // 2)))


def _converted(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Change the precision of a vector, or copy a number into all places."""
    if isinstance(source, Lanes):
        if source.part == target.part:
            return value
        convert = builder.fpext if target.part.bitwidth == 64 else builder.fptrunc
        return convert(value, target.llvm)
    if isinstance(source, types.Complex):
        number = context.make_complex(
            builder, target.dtype, context.cast(builder, value, source, target.dtype)
        )
        parts = [number.real, number.imag]
    else:
        parts = [context.cast(builder, value, source, target.part)]
    vector = ir.Constant(target.llvm, None)
    for place, part in enumerate(parts):
        vector = builder.insert_element(vector, part, _INDEX(place))
    return _shuffled(builder, vector, (0, len(parts) - 1), step=0)


def _is_complex(operand: Any) -> bool:
    return operand.is_complex if isinstance(operand, Lanes) else isinstance(operand, types.Complex)


def _sum(builder: Any, a: Any, b: Any, are_complex: bool) -> Any:
    return builder.fadd(a, b, flags=_FUSED)


def _difference(builder: Any, a: Any, b: Any, are_complex: bool) -> Any:
    return builder.fsub(a, b, flags=_FUSED)


def _product(builder: Any, a: Any, b: Any, are_complex: bool) -> Any:
    if not are_complex:
        return builder.fmul(a, b, flags=_FUSED)
    # a b = Re(a) b + Im(a) i b
    turned = _with_signs(builder, _shuffled(builder, b, (1, 0)), [-1.0, 1.0])
    first = builder.fmul(_shuffled(builder, a, (0, 0)), b, flags=_FUSED)
    second = builder.fmul(_shuffled(builder, a, (1, 1)), turned, flags=_FUSED)
    return builder.fadd(first, second, flags=_FUSED)


def _define(operation: Callable, emit: Callable) -> None:
    """Define an operator on two vectors, in the higher precision. A factor may be a plain number too."""

    @intrinsic
    def instruction(_: Any, a: Any, b: Any) -> Any:
        result = max((x for x in (a, b) if isinstance(x, Lanes)), key=lambda lanes: lanes.part.bitwidth)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            left = _converted(context, builder, values[0], a, result)
            right = _converted(context, builder, values[1], b, result)
            return emit(builder, left, right, _is_complex(a) and _is_complex(b))

        return result(a, b), generate

    def implementation(a: Any, b: Any) -> Any:
        return instruction(a, b)

    @overload(operation)
    def _(a: Any, b: Any) -> Any:
        applies = isinstance(b, Lanes) and (isinstance(a, Lanes) or emit is _product)
        return implementation if applies else None


_define(operator.add, _sum)
_define(operator.sub, _difference)
_define(operator.mul, _product)
_define(operator.iadd, _sum)
_define(operator.isub, _difference)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, width: int) -> Any:
    """The address of a row of `width` numbers, which under NUMBA_BOUNDSCHECK must lie inside the array."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, builder.sdiv(array.nitems, row.type(width)))
    return builder.gep(array.data, [builder.mul(row, row.type(width))], inbounds=True)


def _row_type(array: Any) -> Any:
    return Lanes(array.dtype) if array.ndim == 2 else array.dtype


def _row_address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    if kind.ndim == 1:
        return _address(context, builder, kind, array, row, 1)
    lanes = Lanes(kind.dtype)
    address = _address(context, builder, kind, array, row, LANES // 2 if lanes.is_complex else LANES)
    return builder.bitcast(address, lanes.llvm.as_pointer())


@intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    """Return block[row]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_address(context, builder, block, *values), align=4)

    return _row_type(block)(block, types.intp), generate


@intrinsic
def store(_: Any, block: Any, row: Any, value: Any) -> Any:
    """Set block[row], in the block's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = values[2]
        if block.ndim == 2:
            stored = _converted(context, builder, stored, value, Lanes(block.dtype))
        builder.store(stored, _row_address(context, builder, block, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.none(block, types.intp, value if block.ndim == 2 else block.dtype), generate


@intrinsic
def filled(_: Any, block: Any, number: Any) -> Any:
    """Return a row like those of `block`, with `number` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if block.ndim == 1:
            return values[1]
        return _converted(context, builder, values[1], block.dtype, Lanes(block.dtype))

    return _row_type(block)(block, block.dtype), generate


@intrinsic
def conjugate(_: Any, vector: Any) -> Any:
    """Return the complex conjugate."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _with_signs(builder, values[0], [1.0, -1.0]) if vector.is_complex else values[0]

    return vector(vector), generate


@intrinsic
def reciprocal(_: Any, kind: Any) -> Any:
    """Return 1/x, of a vector or a number. Numba's own would raise an error for a complex zero."""
    lanes = kind if isinstance(kind, Lanes) else Lanes(kind)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x = _converted(context, builder, values[0], kind, lanes)
        if lanes.is_complex:
            squares = builder.fmul(x, x)
            squared_modulus = builder.fadd(squares, _shuffled(builder, squares, (1, 0)))
            result = builder.fdiv(_with_signs(builder, x, [1.0, -1.0]), squared_modulus)
        else:
            result = builder.fdiv(ir.Constant(x.type, [1.0] * LANES), x)
        if kind is lanes:
            return result
        parts = [builder.extract_element(result, _INDEX(place)) for place in range(2)]
        return cgutils.make_anonymous_struct(builder, parts) if lanes.is_complex else parts[0]

    return kind(kind), generate


@intrinsic
def load_each(_: Any, blocks: Any) -> Any:
    """Return the first row of each block in a tuple, whose length the compiler knows."""
    result = types.UniTuple(Lanes(blocks.dtype.dtype), len(blocks))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = context.get_constant(types.intp, 0)
        arrays = cgutils.unpack_tuple(builder, values[0])
        addresses = [_row_address(context, builder, blocks.dtype, array, first) for array in arrays]
        return context.make_tuple(builder, result, [builder.load(each, align=4) for each in addresses])

    return result(blocks), generate


@intrinsic
def entry(_: Any, entries: Any, place: Any, coefficients: Any) -> Any:
    """Return Σₖ entries[place, k] coefficients[k]: one entry of the matrix, as each lane has it."""
    lanes = coefficients.dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _address(context, builder, entries, values[0], values[1], len(coefficients))
        total = None
        for k, coefficient in enumerate(cgutils.unpack_tuple(builder, values[2])):
            number = builder.load(builder.gep(start, [_INDEX(k)]))
            factor = _converted(context, builder, number, entries.dtype, lanes)
            term = _product(builder, factor, coefficient, _is_complex(entries.dtype))
            total = term if total is None else _sum(builder, total, term, False)
        return total

    return lanes(entries, types.intp, coefficients), generate


@intrinsic
def single(_: Any, vector: Any) -> Any:
    """Round to single precision."""
    result = Lanes(types.complex64 if vector.is_complex else types.float32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _converted(context, builder, values[0], vector, result)

    return result(vector), generate
