"""A register of floats as one value, for loops that the compiler does not vectorise by itself.

Inside a kernel, lanes take + - * / with each other and with numbers. LLVM maps them to the
registers that the processor has. Positions count floats from the start of a contiguous float32
array, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

# Lanes that outgrow a register spill. Numba's cache is keyed by these same features of the processor.
LANES = 16 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 8
Lanes = Any
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_QUAD = ir.VectorType(ir.FloatType(), 4)


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_TYPE = _LanesType("lanes")


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _TYPE:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(start, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def zeros(typing: Any) -> Any:
    return _TYPE(), lambda *call: ir.Constant(_VECTOR, None)


@intrinsic
def load(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=4)

    return _TYPE(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _as_vector(context, builder, arguments[2], value)
        builder.store(vector, _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, value), emit


@intrinsic
def turn(typing: Any, source: Any, start: Any, pitch: Any, target: Any, place: Any, new_pitch: Any) -> Any:
    """Copy a square of LANES rows from `start` to `place`, transposed. A pitch is the step between rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(side: int, row: int, column: int) -> Any:
            array, first, step = arguments[side : side + 3]
            position = builder.add(builder.add(first, step.type(column)), builder.mul(step, step.type(row)))
            return _address(context, builder, types.void(signature.args[side]), (array, position))

        def gathered(row: int, column: int) -> Any:
            pointers = (
                builder.bitcast(address(0, i, column), _QUAD.as_pointer()) for i in range(row, LANES, 4)
            )
            parts = [builder.load(pointer, align=4) for pointer in pointers]
            while len(parts) > 1:
                joined = list(range(2 * LANES // len(parts)))
                parts = [_shuffle(builder, a, b, joined) for a, b in zip(parts[::2], parts[1::2])]
            return parts[0]

        # The loads move whole quads, so no shuffle crosses one. Those that do are slow without AVX-512.
        zips = [[j // 4 * 4 + first + j % 4 // 2 + LANES * (j % 2) for j in range(LANES)] for first in (0, 2)]
        for column in range(0, LANES, 4):
            rows = [gathered(row, column) for row in range(4)]
            for _ in range(2):  # Two perfect shuffles transpose each square of four quads.
                rows = [_shuffle(builder, rows[i], rows[i + 2], order) for i in range(2) for order in zips]
            for i, values in enumerate(rows):
                builder.store(values, address(3, column + i, 0), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


def _emitter(instruction: Callable[..., Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = (_as_vector(context, builder, *pair) for pair in zip(arguments, signature.args))
        return instruction(builder, *operands)

    return emit


def _unary(name: str) -> Any:
    def instruction(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), [a])

    return intrinsic(lambda typing, a: (_TYPE(a), _emitter(instruction)))


def _binary(instruction: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a, b: (_TYPE(a, b), _emitter(instruction)))


def _define_operator(function: Any, name: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"]))
    overload(function)(lambda a, b: (lambda a, b: apply(a, b)) if _TYPE in (a, b) else None)


sqrt = _unary("sqrt")
absolute = _unary("fabs")
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
