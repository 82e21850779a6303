"""Short vectors for Numba kernels, so that one instruction serves several fields.

Numba's own vectoriser does not transpose or keep a tile in registers. These intrinsics emit LLVM's
portable vector types, which it lowers to whatever the processor has. A width is passed as a tuple
of that length, since a tuple's length is part of its type. Offsets count the elements of a
C-contiguous array and are not checked.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from rfem_dolfinx.kernels.compile import kernel as kernel

Width = tuple[int, ...]
ONE: Width = (0,)
TWO: Width = (0,) * 2
FOUR: Width = (0,) * 4
EIGHT: Width = (0,) * 8
SIXTEEN: Width = (0,) * 16
# Neighbouring cells add to different copies of a total, so as not to wait for one another.
COPIES = 4


def bare_kernel(function: Callable[..., Any]) -> Any:
    """Make a `kernel` that allocates nothing, and so need not count references to its arrays.

    The counts are atomic: threads that share an array would wait for each other at every call.
    """
    dispatcher = kernel(function)
    dispatcher.targetoptions.update(_nrt=False)
    return dispatcher


def register_width(dtype: type = np.float64) -> Width:
    """Return the lanes of the processor that Numba compiles for, in at least 32 bytes."""
    return (0,) * (_register_bytes() // np.dtype(dtype).itemsize)


@cache
def _register_bytes() -> int:
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return 64 if "+avx512f" in features else 32


def aligned(rows: int, lanes: int, dtype: type = np.float64) -> np.ndarray:
    """Return zeros of shape ``(rows, lanes)`` whose rows do not straddle cache lines."""
    buffer: np.ndarray = np.zeros(rows * lanes + 32, dtype=dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + rows * lanes].reshape(rows, lanes)


def clear(array: np.ndarray) -> None:
    """Zero a C-contiguous array. NumPy does that by ``memset`` only for bytes."""
    array.view(np.uint8).fill(0)


class Lanes(types.Type):
    """The Numba type of ``width`` numbers in one register."""

    def __init__(self, dtype: Any, width: int) -> None:
        """Name the type."""
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}x{width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        scalar = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(scalar, lanes.width))


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(left, right, mask)


def _pack(context: Any, builder: Any, lanes: Lanes, scalars: list[Any]) -> Any:
    vector = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


def _as_lanes(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Broadcast a scalar, or change a vector's precision."""
    if not isinstance(source, Lanes):
        first = _pack(
            context, builder, target, [context.cast(builder, value, source, target.dtype)]
        )
        return _shuffle(builder, first, first, [0] * target.width)
    if source.dtype == target.dtype:
        return value
    if isinstance(source.dtype, types.Integer):
        return builder.sitofp(value, context.get_value_type(target))
    convert = builder.fpext if target.dtype == types.float64 else builder.fptrunc
    return convert(value, context.get_value_type(target))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Point at ``array[offset]``, the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(array.data, [offset])


def _contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, offset: Any, width: Any) -> Any:
    """Read consecutive elements."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, vector.as_pointer()), align=2)

    return (
        (Lanes(array.dtype, len(width))(array, offset, width), emit) if _contiguous(array) else None
    )


@intrinsic
def gather(_: Any, array: Any, offset: Any, stride: Any, width: Any) -> Any:
    """Read elements that are ``stride`` apart."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, scalars = _address(context, builder, signature, arguments), []
        for _lane in width:
            scalars.append(builder.load(address))
            address = builder.gep(address, [arguments[2]])
        return _pack(context, builder, signature.return_type, scalars)

    result = Lanes(array.dtype, len(width))
    return (result(array, offset, types.intp, width), emit) if _contiguous(array) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write consecutive elements, in the array's precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _as_lanes(context, builder, arguments[2], value, Lanes(array.dtype, value.width))
        address = _address(context, builder, signature, arguments)
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=2)
        return context.get_dummy_value()

    return (types.none(array, offset, value), emit) if _contiguous(array) else None


def _prefetcher(locality: int) -> Any:
    """Make an intrinsic that starts to fetch an element. An offset past the end is harmless."""

    @intrinsic
    def fetch(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments)
            address, integer = builder.bitcast(address, cgutils.voidptr_t), ir.IntType(32)
            prototype = ir.FunctionType(ir.VoidType(), [address.type, integer, integer, integer])
            function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
            builder.call(function, [address, integer(0), integer(locality), integer(1)])
            return context.get_dummy_value()

        return types.none(array, offset), emit

    return fetch


# Into the first-level cache, and into the second, which can wait for more lines at a time.
prefetch, prefetch_far = _prefetcher(3), _prefetcher(2)


def _converted(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _as_lanes(context, builder, arguments[0], signature.args[0], signature.return_type)


@intrinsic
def splat(_: Any, value: Any, width: Any) -> Any:
    """Repeat a float in every lane."""
    return Lanes(value, len(width))(value, width), _converted


@intrinsic
def double(_: Any, value: Any) -> Any:
    """Convert to float64."""
    return Lanes(types.float64, value.width)(value), _converted


@intrinsic
def single(_: Any, value: Any) -> Any:
    """Convert to float32."""
    return Lanes(types.float32, value.width)(value), _converted


def _of_each_lane(function: str) -> Any:
    """Make an intrinsic of one of LLVM's functions of a float."""

    @intrinsic
    def apply(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            prototype = ir.FunctionType(arguments[0].type, [arguments[0].type])
            name = f"llvm.{function}.v{value.width}f{value.dtype.bitwidth}"
            declared = cgutils.get_or_insert_function(builder.module, prototype, name)
            return builder.call(declared, arguments)

        return value(value), emit

    return apply


sqrt, magnitude = _of_each_lane("sqrt"), _of_each_lane("fabs")


def _reordered(left: Any, right: Any, group: Any, order: np.ndarray) -> Any:
    """Define an intrinsic that deals the lanes of two vectors, in this order, into two others."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second, _ = arguments
        halves = [_shuffle(builder, first, second, half) for half in order.reshape(2, -1).tolist()]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(left, 2)(left, right, group), emit


@intrinsic
def interleave(_: Any, left: Any, right: Any, group: Any) -> Any:
    """Take a group of lanes from each of two vectors in turn. Return the front and the back."""
    order = np.arange(2 * left.width).reshape(2, -1, len(group)).transpose(1, 0, 2)
    return _reordered(left, right, group, order)


@intrinsic
def pair_up(_: Any, left: Any, right: Any, group: Any) -> Any:
    """Put each group of lanes of one vector before the other's. Return the even pairs and the odd.

    Unlike `interleave`, this moves no lane far, and so is several times quicker without AVX-512.
    """
    order = np.arange(2 * left.width).reshape(2, -1, 2, len(group)).transpose(2, 1, 0, 3)
    return _reordered(left, right, group, order)


@intrinsic
def join(_: Any, front: Any, back: Any) -> Any:
    """Make one vector of two."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], arguments[1], list(range(2 * front.width)))

    return Lanes(front.dtype, 2 * front.width)(front, back), emit


@intrinsic
def add_rows(_: Any, totals: Any, labels: Any, factors: Any, first: Any, rows: Any) -> Any:
    """Add each of a tuple of vectors to a row of the totals.

    Vector k, times ``factors[first + k]``, goes to ``COPIES * labels[first + k] + k % COPIES``.
    A loop in Numba could not index the vectors without first moving them out of the registers.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip((totals, labels, factors), arguments)
        total_at, label_at, factor_at = (
            context.make_array(t)(context, builder, a).data for t, a in arrays
        )
        lanes, integer = rows.dtype, arguments[3].type
        for k, part in enumerate(cgutils.unpack_tuple(builder, arguments[4])):
            index = builder.add(arguments[3], integer(k))
            label = builder.zext(builder.load(builder.gep(label_at, [index])), integer)
            row = builder.add(builder.mul(label, integer(COPIES)), integer(k % COPIES))
            address = builder.gep(builder.bitcast(total_at, part.type.as_pointer()), [row])
            factor = builder.load(builder.gep(factor_at, [index]))
            factor = _as_lanes(context, builder, factor, factors.dtype, lanes)
            part = builder.fmul(part, factor, flags=("contract",))
            total = builder.fadd(builder.load(address, align=2), part, flags=("contract",))
            builder.store(total, address, align=2)
        return context.get_dummy_value()

    return types.none(totals, labels, factors, types.intp, rows), emit


def _elementwise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """Make a binary intrinsic. It works in the precision of its first vector operand."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first = _as_lanes(context, builder, arguments[0], left, result)
            second = _as_lanes(context, builder, arguments[1], right, result)
            return instruction(builder, first, second)

        return result(left, right), emit

    return apply


minimum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _define(name: str, *operators: Any) -> None:
    apply = _elementwise(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, Lanes) or isinstance(right, Lanes) else None

    for each in operators:
        overload(each)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view, so that one compiled kernel serves memory maps and arrays alike."""
    view = array.view()
    view.flags.writeable = False
    return view


@intrinsic
def index(_: Any, array: Any, offset: Any) -> Any:
    """Read one integer, without the test for a negative offset that ``array[offset]`` makes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments))
        return context.cast(builder, value, array.dtype, types.intp)

    return (types.intp(array, offset), emit) if _contiguous(array) else None


@intrinsic
def zeros(_: Any, array: Any, width: Any) -> Any:
    """Return zero in every lane, in the precision of an array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Lanes(array.dtype, len(width))(array, width), emit


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Point at ``array[offset + start]`` for each of a tuple of starts, the third argument."""
    address = _address(context, builder, signature, arguments)
    return [builder.gep(address, [start]) for start in cgutils.unpack_tuple(builder, arguments[2])]


@intrinsic
def take(_: Any, array: Any, offset: Any, starts: Any) -> Any:
    """Read the element at one offset from each of a tuple of starts."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalars = [builder.load(at) for at in _addresses(context, builder, signature, arguments)]
        return _pack(context, builder, signature.return_type, scalars)

    result = Lanes(array.dtype, len(starts))
    return (result(array, offset, starts), emit) if _contiguous(array) else None


@intrinsic
def put(_: Any, array: Any, offset: Any, starts: Any, value: Any) -> Any:
    """Write what `take` would read. Of lanes with the same start, the first is kept."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _as_lanes(context, builder, arguments[3], value, Lanes(array.dtype, value.width))
        addresses = _addresses(context, builder, signature, arguments)
        for lane in reversed(range(value.width)):
            builder.store(builder.extract_element(vector, ir.IntType(32)(lane)), addresses[lane])
        return context.get_dummy_value()

    return (types.none(array, offset, starts, value), emit) if _contiguous(array) else None
