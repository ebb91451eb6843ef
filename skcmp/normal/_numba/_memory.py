"""Moving vectors of lanes to and from memory."""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .._points import SPACING
from ._lanes import DOUBLES, QUAD, WIDTH, broadcast, lanes, pick

intrinsic: Any = extending.intrinsic  # its type hints count the typing context as an argument

ALIGNMENT = 64  # bytes in a cache line


class TableType(types.Type):
    """Scratch memory that is indexed like the arrays of the shared formulas.

    ``table[i]`` and ``table[i, j]`` are vectors of lanes, and ``table[i, j, lane]`` is a float;
    a table with one index is its own row 0. Nothing is checked, and no references are counted.
    """


@register_model(TableType)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: TableType) -> None:
        members = [("data", types.CPointer(types.float64)), ("columns", types.intp)]
        super().__init__(manager, numba_type, members)


table_type = TableType("skcmp_table")


@intrinsic
def table(typing_context: Any, workspace: Any, index: Any, columns: Any) -> Any:
    """View row `index` of a 2-D workspace as a table; aligning it uses up to one entry."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _element(context, builder, workspace, values[0], [values[1], cgutils.intp_t(0)])
        address = builder.ptrtoint(start, cgutils.intp_t)
        address = builder.add(address, address.type(ALIGNMENT - 1))
        address = builder.and_(address, address.type(-ALIGNMENT))
        return cgutils.make_anonymous_struct(
            builder, [builder.inttoptr(address, start.type), values[2]]
        )

    return table_type(workspace, types.intp, types.intp), emit


@intrinsic
def read(typing_context: Any, array: Any, index: Any) -> Any:
    """Read lanes along the last axis, from `index` on; past its end, the last value repeats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _load(context, builder, array, values[0], cgutils.unpack_tuple(builder, values[1]))

    return lanes(array, types.UniTuple(types.intp, array.ndim)), emit


@intrinsic
def write(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write lanes along the last axis of a contiguous array, from `index` up to its end."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices = cgutils.unpack_tuple(builder, values[1])
        start = _element(context, builder, array, values[0], indices)
        length = _last(context, builder, array, values[0], "shape")
        remaining = builder.sub(length, indices[-1])
        with builder.if_else(_fills_vector(builder, remaining), likely=True) as (whole, part):
            with whole:
                builder.store(values[2], builder.bitcast(start, DOUBLES.as_pointer()), align=8)
            with part, cgutils.for_range(builder, remaining) as loop:
                value = builder.extract_element(values[2], loop.index)
                builder.store(value, builder.gep(start, [loop.index]))
        return context.get_dummy_value()

    return types.none(array, types.UniTuple(types.intp, array.ndim), lanes), emit


@intrinsic
def transpose(typing_context: Any, tiles: Any, source: Any, target: Any) -> Any:
    """Write the `WIDTH` entries of a table from `source` on, transposed, from `target` on."""
    index = types.UniTuple(types.intp, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old, new = (_entry(context, builder, signature, (values[0], at)) for at in values[1:])
        for i in range(0, WIDTH, QUAD):
            for j in range(0, i + QUAD, QUAD):
                # Mirror images are both read before either is written, since `new` may be `old`.
                blocks = {(b, a): _load_transposed(builder, old, a, b) for a, b in ((i, j), (j, i))}
                for (top, left), lines in blocks.items():
                    for row, line in enumerate(lines, top):
                        builder.store(line, _quad(builder, new, row, left), align=8)
        return context.get_dummy_value()

    return types.none(table_type, index, index), emit


@intrinsic
def read_uniforms(
    typing_context: Any, base: Any, mirror: Any, digital: Any, index: Any, shift: Any
) -> Any:
    """Randomise the points from ``base[index]`` on, as `_points.uniforms` does."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices = cgutils.unpack_tuple(builder, values[3])
        bits = _load(context, builder, base, values[0], indices)
        shifts = broadcast(builder, values[4])
        turned = builder.add(bits, shifts)
        folded = builder.xor(builder.add(turned, turned), builder.ashr(turned, bits.type(31)))
        bits = builder.select(values[2], builder.xor(bits, shifts), folded)
        bits = builder.xor(bits, _load(context, builder, mirror, values[1], indices[1:]))
        centred = builder.fadd(builder.uitofp(bits, DOUBLES), DOUBLES(0.5))
        return builder.fmul(centred, DOUBLES(SPACING))

    return lanes(base, mirror, types.boolean, types.UniTuple(types.intp, 2), types.uint32), emit


@intrinsic
def repeat(typing_context: Any, value: Any) -> Any:
    """Return `value` in every lane."""
    return lanes(types.float64), lambda context, builder, _, values: broadcast(builder, values[0])


@intrinsic
def lane_numbers(typing_context: Any) -> Any:
    """Return 0, 1, 2 and so on."""
    return lanes(), lambda *_: DOUBLES([float(lane) for lane in range(WIDTH)])


def _element(context: Any, builder: Any, array_type: Any, array: Any, indices: Any) -> Any:
    """Emit the address of an array's element."""
    fields = context.make_array(array_type)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, array_type, fields, indices)


def _last(context: Any, builder: Any, array_type: Any, array: Any, field: str) -> Any:
    """Emit the last entry of an array's shape or strides."""
    fields = context.make_array(array_type)(context, builder, array)
    return builder.extract_value(getattr(fields, field), array_type.ndim - 1)


def _fills_vector(builder: Any, count: Any) -> Any:
    return builder.icmp_signed(">=", count, count.type(WIDTH))


def _load(context: Any, builder: Any, array_type: Any, array: Any, indices: Any) -> Any:
    """Emit one vector load where the values are adjacent, and a loop over the lanes if not."""
    start = _element(context, builder, array_type, array, indices)
    scalar_type = context.get_data_type(array_type.dtype)
    vector_type = ir.VectorType(scalar_type, WIDTH)
    stride = _last(context, builder, array_type, array, "strides")
    remaining = builder.sub(_last(context, builder, array_type, array, "shape"), indices[-1])
    adjacent = builder.icmp_signed("==", stride, stride.type(array_type.dtype.bitwidth // 8))
    direct = builder.and_(adjacent, _fills_vector(builder, remaining))
    buffer = cgutils.alloca_once(builder, scalar_type, size=WIDTH)
    with builder.if_then(builder.not_(direct), likely=False):
        last = builder.sub(remaining, remaining.type(1))
        with cgutils.for_range(builder, remaining.type(WIDTH)) as loop:
            step = builder.select(builder.icmp_signed("<", loop.index, last), loop.index, last)
            value = builder.load(cgutils.pointer_add(builder, start, builder.mul(step, stride)))
            builder.store(value, builder.gep(buffer, [loop.index]))
    source = builder.bitcast(builder.select(direct, start, buffer), vector_type.as_pointer())
    return builder.load(source, align=1)


def _quad(builder: Any, vectors: Any, row: int, lane: int) -> Any:
    """Emit the address of `QUAD` lanes of one of some adjacent vectors."""
    quads = builder.bitcast(vectors, ir.VectorType(ir.DoubleType(), QUAD).as_pointer())
    return builder.gep(quads, [cgutils.intp_t((row * WIDTH + lane) // QUAD)])


def _load_transposed(builder: Any, vectors: Any, top: int, left: int) -> list[Any]:
    """Emit the columns of a block of four by four, by two rounds of swaps."""
    a, b, c, d = (builder.load(_quad(builder, vectors, top + k, left), align=8) for k in range(4))
    ab, cd = (
        [pick(builder, x, y, [k, 4 + k, 2 + k, 6 + k]) for k in (0, 1)] for x, y in ((a, b), (c, d))
    )
    return [pick(builder, ab[k], cd[k], [h, h + 1, h + 4, h + 5]) for h in (0, 2) for k in (0, 1)]


def _entry_type(container: Any, index: Any) -> Any:
    if container != table_type:
        return None
    return types.float64 if isinstance(index, types.BaseTuple) and len(index) == 3 else lanes


def _entry(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the address of a table's entry."""
    data, columns = cgutils.unpack_tuple(builder, values[0], 2)
    if isinstance(signature.args[1], types.Integer):
        position, lane = values[1], []
    else:
        row, column, *lane = cgutils.unpack_tuple(builder, values[1])
        position = builder.add(builder.mul(row, columns), column)
    start = builder.gep(data, [builder.mul(position, position.type(WIDTH))])
    return builder.gep(start, lane) if lane else builder.bitcast(start, DOUBLES.as_pointer())


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda container, index: _entry_type(container, index)


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    return lambda container, index, value: (
        types.none if value == _entry_type(container, index) else None
    )


@lower_builtin(operator.getitem, TableType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_entry(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, TableType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _entry(context, builder, signature, values), align=8)
    return context.get_dummy_value()
