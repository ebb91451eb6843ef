"""A numba type for a short vector of floats, with arithmetic and comparisons.

Kernels compute on whole vectors, so they use SIMD instructions whatever the compiler makes of
their loops, and a value's result does not depend on the lane that it happens to be in.
"""

import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16  # several registers, so that independent instructions hide each other's latency
QUAD = 4  # the lanes in one register of most processors

DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
FLAGS = ir.VectorType(ir.IntType(1), WIDTH)


class VectorType(types.Type):
    """The numba type of an LLVM vector."""

    def __init__(self, name: str, is_mask: bool) -> None:
        super().__init__(name)
        self.is_mask = is_mask


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: VectorType) -> None:
        super().__init__(manager, numba_type, FLAGS if numba_type.is_mask else DOUBLES)


lanes = VectorType("skcmp_lanes", is_mask=False)
mask = VectorType("skcmp_mask", is_mask=True)


def broadcast(builder: Any, scalar: Any) -> Any:
    """Emit a vector with `scalar` in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), WIDTH)(None))


def pick(builder: Any, x: Any, y: Any, places: Sequence[int]) -> Any:
    """Emit a vector of the lanes at these places in `x` followed by `y`."""
    return builder.shuffle_vector(x, y, ir.VectorType(ir.IntType(32), len(places))(list(places)))


def call(builder: Any, name: str, *vectors: Any) -> Any:
    """Emit a call of an elementwise LLVM intrinsic."""
    kind = vectors[0].type
    signature, name = ir.FunctionType(kind, [kind] * len(vectors)), f"llvm.{name}.v{kind.count}f64"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, vectors)


def outlined(emit: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Put what ``emit(builder, x)`` emits in a function of its own, and emit calls to that.

    Given one long block, LLVM saves registers by finishing with one part of a vector before it
    starts on the next, and the processor waits on every instruction. Short functions keep the
    parts side by side. They also compile faster.
    """

    def emit_call(builder: Any, x: Any) -> Any:
        signature, name = ir.FunctionType(DOUBLES, [DOUBLES]), f"skcmp{emit.__name__}"
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        if function.is_declaration:
            function.linkage = "linkonce_odr"
            for attribute in ("noinline", "nounwind", "readnone"):
                function.attributes.add(attribute)
            body = ir.IRBuilder(function.append_basic_block())
            body.ret(emit(body, *function.args))
        return builder.call(function, [x])

    return emit_call


def implements(
    function: Any, *arguments: VectorType, returns: Any = lanes
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register ``emit(builder, *vectors)`` as the compiled form of `function`.

    It applies when some argument is a vector; floats stand for lanes that are all equal.
    """

    def result_type(*given: Any) -> Any:
        matches = all(
            actual == wanted or (wanted == lanes and actual == types.float64)
            for actual, wanted in zip(given, arguments, strict=True)
        )
        return returns if matches and any(isinstance(t, VectorType) for t in given) else None

    typer = (
        lambda x: result_type(x),
        lambda x, y: result_type(x, y),
        lambda x, y, z: result_type(x, y, z),
    )[len(arguments) - 1]

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vectors = [
                value if isinstance(value.type, ir.VectorType) else broadcast(builder, value)
                for value in values
            ]
            return emit(builder, *vectors)

        type_callable(function)(lambda context: typer)
        for given in product(*([t, types.float64] if t == lanes else [t] for t in arguments)):
            if result_type(*given) is not None:
                lower_builtin(function, *given)(lower)
        return emit

    return register


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.fcmp_ordered(symbol, x, y)


for _operators, _emit in [
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
]:
    for _operator in _operators:
        implements(_operator, lanes, lanes)(_emit)
implements(operator.lt, lanes, lanes, returns=mask)(_comparison("<"))
implements(operator.gt, lanes, lanes, returns=mask)(_comparison(">"))
implements(operator.and_, mask, mask, returns=mask)(ir.IRBuilder.and_)
implements(operator.neg, lanes)(ir.IRBuilder.fneg)
implements(abs, lanes)(lambda builder, x: call(builder, "fabs", x))
