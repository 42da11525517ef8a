"""A tile of a matrix product, held in vector registers.

LLVM does not find this blocking by itself, and a call to BLAS costs more than a small face's
product. A tile is 64 bytes wide, and has four real or two complex rows. Complex numbers stay
interleaved: real and imaginary parts of the left factor are summed apart, and joined at the end.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_BITS = 512


def _height(array: Any) -> int:
    return 2 if isinstance(array.dtype, types.Complex) else 4


@intrinsic
def tile_shape(typing: Any, array: Any) -> Any:
    """The rows and columns of a tile of this array, as constants."""
    pair, shape = types.UniTuple(types.intp, 2), (_height(array), _BITS // array.dtype.bitwidth)
    return pair(array), lambda context, builder, *_: context.get_constant_generic(
        builder, pair, shape
    )


@intrinsic
def multiply_tile(typing: Any, arrays: Any, starts: Any, sizes: Any, conjugate: Any) -> Any:
    """Fill one tile of out = a x. Nothing checks the bounds: the calling kernel must.

    `arrays` holds a, x and out, and `starts` the flat index of the tile's corner in each. `sizes`
    holds a's steps to the next row and the next term, the number of terms, the length of the rows
    of x and out, and how many rows follow the tile's first. `conjugate` applies to a.
    """
    kind = arrays[0]
    parts = 4 // _height(kind)
    real = kind.dtype.underlying_float if parts == 2 else kind.dtype
    lanes = _BITS // real.bitwidth

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalar = context.get_value_type(real)
        vector, pattern = ir.VectorType(scalar, lanes), ir.VectorType(ir.IntType(32), lanes)
        held, corners, lengths = (cgutils.unpack_tuple(builder, value) for value in values[:3])
        down, across, terms, length, below = lengths
        a, x, out = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [corner])
            for array, corner in zip(held, corners, strict=True)
        )

        def address(start: Any, count: Any, step: Any, pointee: Any = vector) -> Any:
            place = builder.gep(start, [builder.mul(count, step)])
            return builder.bitcast(place, pointee.as_pointer())

        def add_product(total: Any, left: Any, right: Any) -> Any:
            fused = ("contract",)
            return builder.fadd(total, builder.fmul(left, right, flags=fused), flags=fused)

        # Rows past the end repeat the last one.
        rows = [below.type(row) for row in range(4 // parts)]
        rows = [builder.select(builder.icmp_signed("<", row, below), row, below) for row in rows]
        zero = vector([0.0] * lanes)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(4)]
        with cgutils.for_range(builder, terms) as term:
            line = builder.load(address(x, term.index, length), align=1)
            column = builder.gep(a, [builder.mul(term.index, across)])
            for number, total in enumerate(sums):
                entry = address(column, rows[number // parts], down, scalar)
                factor = builder.load(builder.gep(entry, [below.type(number % parts)]))
                factor = builder.insert_element(zero, factor, ir.IntType(32)(0))
                factor = builder.shuffle_vector(factor, zero, pattern([0] * lanes))
                builder.store(add_product(builder.load(total), factor, line), total)
        for number, row in enumerate(rows):
            total = builder.load(sums[number * parts])
            if parts == 2:
                swap = pattern([lane ^ 1 for lane in range(lanes)])
                turned = builder.shuffle_vector(builder.load(sums[2 * number + 1]), zero, swap)
                signs = [vector([sign, -sign] * (lanes // 2)) for sign in (1.0, -1.0)]
                total = add_product(total, builder.select(values[3], *signs), turned)
            builder.store(total, address(out, row, length), align=1)
        return context.get_dummy_value()

    indices = types.UniTuple(types.intp, 3), types.UniTuple(types.intp, 5)
    return types.void(types.UniTuple(kind, 3), *indices, types.boolean), emit
