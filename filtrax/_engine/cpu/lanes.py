"""Moving numbers between a vector's lanes and places that lie apart in memory.

A vector holds one entry of many paths, but a result holds many entries of one path side
by side. Scattering each entry by itself is slow. So a run of vectors is transposed in
registers, and each path's run is written whole.
"""

from collections.abc import Sequence

import numpy as np

from ..llvm.values import (
    BYTE,
    DOUBLE,
    I32,
    VOID,
    FunctionBuilder,
    Type,
    Value,
    type_of,
    whole,
)

_RUN = 64  # Bytes of one path's row that are written together: a cache line.
_AHEAD = 256  # Bytes. There are more streams than the processor would follow by itself.
_FEW_RUNS = 4  # More are transposed in a loop, as LLVM is very slow over long shuffles.


def _every_lane(dtype: np.dtype, lanes: int) -> tuple[Value, Value]:
    """The alignment and the mask that a gather or a scatter takes."""
    return whole(dtype.itemsize, I32), whole(1, Type("i1", lanes))


def gather(code: FunctionBuilder, dtype: np.dtype, addresses: Value) -> Value:
    kind = type_of(dtype, addresses.type.lanes)
    name = f"llvm.masked.gather.{kind.suffix}.{addresses.type.suffix}"
    return code.call(
        name, kind, addresses, *_every_lane(dtype, kind.lanes), Value(kind, "poison")
    )


def scatter(
    code: FunctionBuilder, dtype: np.dtype, value: Value, addresses: Value
) -> None:
    name = f"llvm.masked.scatter.{value.type.suffix}.{addresses.type.suffix}"
    code.call(name, VOID, value, addresses, *_every_lane(dtype, value.type.lanes))


def total(code: FunctionBuilder, terms: Value) -> Value:
    """The sum of the lanes, as a double."""
    one = Type(terms.type.entry)
    name = f"llvm.vector.reduce.fadd.{terms.type.suffix}"
    value = code.call(name, one, Value(one, "-0.0"), terms, flags="reassoc")
    return value if one == DOUBLE else code.cast("fpext", value, DOUBLE)


def _interleaved(code: FunctionBuilder, values: Sequence[Value]) -> Value:
    """One long vector: the first lane of each value, then the second, and so on."""
    if len(values) == 1:
        return values[0]
    even = _interleaved(code, values[::2])
    odd = _interleaved(code, values[1::2])
    size = even.type.lanes
    return code.shuffle(even, odd, [k // 2 + size * (k % 2) for k in range(2 * size)])


def _transposed(
    code: FunctionBuilder, values: Sequence[Value], dtype: np.dtype, size: int
) -> list[Value]:
    """Where each run of `size` values waits on the stack, with its lanes interleaved."""
    kind = values[0].type
    count = len(values) // size
    length = size * kind.lanes * dtype.itemsize  # In bytes.
    alignment = min(_RUN, kind.lanes * dtype.itemsize)
    start = code.on_stack(count * length)
    places = [code.address(BYTE, start, k * length) for k in range(count)]
    if count <= _FEW_RUNS:
        for k, place in enumerate(places):
            run = _interleaved(code, values[k * size : (k + 1) * size])
            code.store(run, place, min(_RUN, length))
        return places
    for k, value in enumerate(values):
        code.store(value, code.address(kind, start, k), alignment)
    with code.counting(whole(0), whole(count)) as k:
        place = code.address(BYTE, start, code.binary("mul", k, length))
        run = [
            code.load(kind, code.address(kind, place, i), alignment) for i in range(size)
        ]
        code.store(_interleaved(code, run), place, min(_RUN, length))
    return places


def write_rows(
    code: FunctionBuilder,
    values: Sequence[Value],
    dtype: np.dtype,
    start: Value,
    stride: Value | int,
    count: Value,
) -> None:
    """Write the first `count` lanes, each as consecutive entries, `stride` entries apart.

    The values are transposed in registers, a run of entries at a time, and wait on the stack.
    """
    entry = type_of(dtype)
    lanes = values[0].type.lanes
    # Runs are powers of two in length, the longest first, since interleaving halves them.
    runs = []
    done = 0
    while done < len(values):
        most = min(len(values) - done, _RUN // dtype.itemsize if lanes > 1 else 1)
        size = 2 ** (most.bit_length() - 1)
        past = len(values) - (len(values) - done) % size
        parts = values[done:past]
        for run in _transposed(code, parts, dtype, size) if lanes > 1 else parts:
            runs.append((done, type_of(dtype, size), run))
            done += size
    with code.counting(whole(0), count) as lane:
        row = code.address(entry, start, code.binary("mul", lane, stride))
        for k in range(0, len(values) * dtype.itemsize * (lanes > 1), _RUN):
            hints = (whole(x, I32) for x in (1, 3, 1))  # For writing, soon, data.
            code.call(
                "llvm.prefetch.p0", VOID, code.address(BYTE, row, k + _AHEAD), *hints
            )
        for first, kind, run in runs:
            if lanes > 1:
                run = code.load(kind, code.address(kind, run, lane), dtype.itemsize)
            code.store(run, code.address(entry, row, first), dtype.itemsize)
