"""A vector of eight floats for numba, which does not vectorise loops as short as a blob is wide.

LLVM maps the vectors to whatever the processor has. `+`, `-`, `*` and `/` work between vectors and
with scalars. Loads and stores take a flat index into a C-ordered array and check no bounds.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as typed_intrinsic
from numba.extending import models, overload, register_model

intrinsic: Any = typed_intrinsic  # numba's own annotation counts the typing context as an argument
LANES = 8
_INT = ir.IntType(32)
_FLAGS = ("contract", "reassoc", "nsz")


class Vector(types.Type):
    """The numba type of `LANES` floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _constant(kind: Any, values: Any) -> Any:
    return ir.Constant(kind, values if isinstance(values, list) else [values] * LANES)


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, _constant(ir.VectorType(_INT, LANES), order))


def _widen(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    if isinstance(source, Vector):
        return value
    empty = ir.Constant(context.get_value_type(target), ir.Undefined)
    scalar = context.cast(builder, value, source, target.dtype)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT(0)), [0] * LANES)


def _address(context: Any, builder: Any, array: Any, args: Any) -> Any:
    data = context.make_array(array)(context, builder, args[0]).data
    kind = context.get_value_type(Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [args[1]]), kind.as_pointer())


def _call(builder: Any, name: str, value: Any) -> Any:
    bits = 32 if isinstance(value.type.element, ir.FloatType) else 64
    kind = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f{bits}")
    return builder.call(function, [value])


@intrinsic
def load(typing: Any, source: Any, index: Any) -> Any:
    """The vector that starts at a flat index."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], args), align=4)

    return Vector(source.dtype)(source, types.intp), build


@intrinsic
def store(typing: Any, target: Any, index: Any, value: Any) -> Any:
    """Write a vector at a flat index."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature.args[0], args), align=4)

    return types.none(target, types.intp, Vector(target.dtype)), build


@intrinsic
def gather(typing: Any, source: Any, indices: Any) -> Any:
    """The elements of `source` at the first of the unsigned `indices`. Single loads beat the instruction for it."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, places = (
            context.make_array(t)(context, builder, a).data for t, a in zip(signature.args, args, strict=True)
        )
        result = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for i in map(_INT, range(LANES)):
            place = builder.zext(builder.load(builder.gep(places, [i])), ir.IntType(64))
            result = builder.insert_element(result, builder.load(builder.gep(values, [place])), i)
        return result

    return Vector(source.dtype)(source, indices), build


@intrinsic
def prefetch(typing: Any, source: Any, index: Any) -> Any:
    """Ask for the cache line at a flat index, without waiting for it."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, byte = context.make_array(signature.args[0])(context, builder, args[0]).data, ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(builder.gep(data, [args[1]]), byte), _INT(0), _INT(3), _INT(1)])

    return types.none(source, types.intp), build


@intrinsic
def ramp(typing: Any, like: Any) -> Any:
    """0, 1, 2, ... in the element type of the array `like`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _constant(context.get_value_type(signature.return_type), [float(i) for i in range(LANES)])

    return Vector(like.dtype)(like), build


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """Zeros in the element type of the array `like`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _constant(context.get_value_type(signature.return_type), 0.0)

    return Vector(like.dtype)(like), build


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    """One element."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return vector.dtype(vector, types.intp), build


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the elements."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for stride in (4, 2, 1):
            value = builder.fadd(value, _shuffle(builder, value, [i ^ stride for i in range(LANES)]))
        return builder.extract_element(value, _INT(0))

    return vector.dtype(vector), build


@intrinsic
def bits_within(typing: Any, vector: Any, low: Any, high: Any) -> Any:
    """A number whose bit i says whether element i is at least `low` and below `high`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, a, b = (_widen(context, builder, v, t, vector) for v, t in zip(args, signature.args, strict=True))
        inside = builder.and_(builder.fcmp_ordered(">=", x, a), builder.fcmp_ordered("<", x, b))
        return builder.zext(builder.bitcast(inside, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(vector, low, high), build


@intrinsic
def permute(typing: Any, vector: Any, order: Any) -> Any:
    """The elements at the indices in the integer vector `order`. LLVM makes one instruction of it where it can."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = args[0]
        for i in map(_INT, range(LANES)):
            element = builder.extract_element(args[0], builder.extract_element(args[1], i))
            result = builder.insert_element(result, element, i)
        return result

    return vector(vector, order), build


@intrinsic
def transpose(typing: Any, source: Any, index: Any, target: Any, place: Any) -> Any:
    """Write the eight vectors from a flat `index` of `source`, transposed, to a flat `place` of `target`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, end = (_address(context, builder, signature.args[i], args[i : i + 2]) for i in (0, 2))
        rows = [builder.load(builder.gep(start, [_INT(i)]), align=4) for i in range(LANES)]
        for bit in (1, 2, 4):  # swap this bit between the row's number and the lane's
            orders = ([i & ~bit | side | (LANES if i & bit else 0) for i in range(LANES)] for side in (0, bit))
            masks = [_constant(ir.VectorType(_INT, LANES), order) for order in orders]
            rows = [builder.shuffle_vector(rows[i & ~bit], rows[i | bit], masks[i & bit > 0]) for i in range(LANES)]
        for i, row in enumerate(rows):
            builder.store(row, builder.gep(end, [_INT(i)]), align=4)

    return types.none(source, types.intp, target, types.intp), build


@intrinsic
def where_less(typing: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    """`yes` where the vector `left` is below `right`, else `no`; NaN is below nothing."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (_widen(context, builder, v, t, left) for v, t in zip(args, signature.args, strict=True))
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return left(left, right, yes, no), build


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    """Square roots."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "sqrt", args[0])

    return vector(vector), build


@intrinsic
def round_down(typing: Any, vector: Any) -> Any:
    """The whole numbers at or below the elements."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "floor", args[0])

    return vector(vector), build


@intrinsic
def floor(typing: Any, number: Any) -> Any:
    """The integer at or below a scalar. `math.floor` calls the C library, which spills every vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = builder.module.declare_intrinsic("llvm.floor", [args[0].type])
        return builder.fptosi(builder.call(function, args), context.get_value_type(types.intp))

    return types.intp(number), build


@intrinsic
def decay(typing: Any, vector: Any) -> Any:
    """exp(-x) for x >= 0. In float32 it is good to 3e-6, and stops at exp(-30) to avoid denormals."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, kind = args[0], args[0].type
        if vector.dtype == types.float64:
            return _call(builder, "exp", builder.fneg(x))
        limit = _constant(kind, 30.0)
        x = builder.select(builder.fcmp_ordered("<", x, limit), x, limit)
        power = builder.fmul(x, _constant(kind, -1 / math.log(2)))
        whole = _call(builder, "rint", power)
        rest = builder.fsub(power, whole)
        series = _constant(kind, 0.0)
        for order in range(6, -1, -1):
            term = _constant(kind, math.log(2) ** order / math.factorial(order))
            series = builder.fadd(builder.fmul(series, rest, flags=["contract"]), term, flags=["contract"])
        integers = ir.VectorType(_INT, LANES)
        exponent = builder.shl(builder.fptosi(whole, integers), _constant(integers, 23))
        return builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), kind)

    return vector(vector), build


def _arithmetic(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Vector) else right

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b = (_widen(context, builder, v, t, result) for v, t in zip(args, signature.args, strict=True))
            return getattr(builder, instruction)(a, b, flags=_FLAGS)

        return result(left, right), build

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants the lambda's exact signature
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None

    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(choose)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)
