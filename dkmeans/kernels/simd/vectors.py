"""A small vocabulary for writing SIMD code as generic LLVM vectors.

LLVM lowers these to AVX-512, AVX2, SSE or NEON, so the wheel stays pure Python.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dkmeans.kernels.compiling.targets import target

F32, F64, I32, I64 = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)
Value = Any


def _register_shape() -> tuple[int, int]:
    """The float32 lanes in a register, and the registers that one line of a tile takes.

    The second is limited by the screen's inner loop, which keeps all its running sums in registers.
    """
    enabled = target().features
    if "avx512f" in enabled:
        return 16, 4
    if "avx" in enabled:
        return 8, 2
    return (4, 4) if "neon" in enabled else (4, 2)


LANES, VECTORS = _register_shape()


class Array:
    """A C-contiguous array argument, addressed by flat offset."""

    def __init__(self, code: "Code", data: Value, shape: Value) -> None:
        self.code, self.data, self.element = code, data, data.type.pointee
        self.shape = cgutils.unpack_tuple(code.ir, shape)

    def address(self, offset: Value) -> Value:
        return self.code.ir.gep(self.data, [self.code.index(offset)], inbounds=True)

    def get(self, offset: Value) -> Value:
        return self.code.ir.load(self.address(offset))

    def set(self, offset: Value, value: Value) -> None:
        self.code.ir.store(value, self.address(offset))

    def load(self, offset: Value, lanes: int, mask: Value = None) -> Value:
        """Lanes outside `mask` read as zero and touch no memory."""
        kind = ir.VectorType(self.element, lanes)
        pointer = self.code.ir.bitcast(self.address(offset), kind.as_pointer())
        if mask is None:
            return self.code.ir.load(pointer, align=1)
        arguments = [pointer, I32(1), mask, ir.Constant(kind, None)]
        return self.code.call(f"llvm.masked.load.{_suffix(kind)}.p0", kind, arguments)

    def store(self, offset: Value, vector: Value) -> None:
        pointer = self.code.ir.bitcast(self.address(offset), vector.type.as_pointer())
        self.code.ir.store(vector, pointer, align=1)

    def prefetch_row(self, row: Value) -> None:
        """Prefetch a row into the CPU's cache. A row beyond the end does no harm."""
        code, width = self.code, self.shape[1]
        with code.loop(0, width, 16 if self.element == F32 else 8) as column:
            code.prefetch(self.location(code.at(row, width, column)))

    def location(self, offset: Value) -> Value:
        """An address as an integer. It may lie outside the array."""
        return self.code.ir.ptrtoint(self.code.ir.gep(self.data, [self.code.index(offset)]), I64)


class Variable:
    """A value that changes in a loop. LLVM keeps it in a register."""

    def __init__(self, code: "Code", initial: Value) -> None:
        self.builder = code.ir
        self.slot = cgutils.alloca_once(code.ir, initial.type)
        self.set(initial)

    def get(self) -> Value:
        return self.builder.load(self.slot)

    def set(self, value: Value) -> None:
        self.builder.store(value, self.slot)


class Code:
    """LLVM's builder, with the vector operations that it lacks."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.ir = builder

    def index(self, value: Value) -> Value:
        if isinstance(value, int):
            return I64(value)
        return value if value.type == I64 else self.ir.sext(value, I64)

    def at(self, row: Value, width: Value, column: Value = 0) -> Value:
        """row * width + column"""
        return self.ir.add(self.ir.mul(self.index(row), self.index(width)), self.index(column))

    @contextmanager
    def loop(
        self, start: Value, stop: Value, step: int = 1, may_be_empty: bool = True
    ) -> Iterator[Value]:
        """A loop that LLVM leaves rolled: unrolling takes long to compile, and spills registers."""
        b, start, stop = self.ir, self.index(start), self.index(stop)
        counter, body, end = Variable(self, start), b.append_basic_block(), b.append_basic_block()
        b.cbranch(b.icmp_signed("<", start, stop), body, end) if may_be_empty else b.branch(body)
        b.position_at_end(body)
        yield (index := counter.get())
        counter.set(following := b.add(index, I64(step), flags=["nsw"]))
        rolled = b.module.add_metadata(["llvm.loop.unroll.disable"])
        name = b.module.add_metadata([rolled])
        name.operands = name, rolled  # LLVM requires a loop's metadata to refer to itself.
        b.cbranch(b.icmp_signed("<", following, stop), body, end).set_metadata("llvm.loop", name)
        b.position_at_end(end)

    def over_columns(self, width: Value, lanes: int, body: Callable[[Value, Value], None]) -> None:
        """Emit `body(column, mask)` for each whole vector of columns, and once for the rest."""
        whole = self.ir.and_(width, I64(-lanes))
        with self.loop(0, whole, lanes) as column:
            body(column, None)
        with self.ir.if_then(self.ir.icmp_signed("<", whole, width)):
            rest = self.splat(self.ir.trunc(self.ir.sub(width, whole), I32), lanes)
            body(whole, self.ir.icmp_signed("<", self.constant(I32, range(lanes)), rest))

    def call(self, name: str, result: Any, arguments: Sequence[Value]) -> Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, kind, name), arguments)

    def prefetch(self, location: Value) -> None:
        pointer = self.ir.inttoptr(location, ir.IntType(8).as_pointer())
        self.call("llvm.prefetch.p0", ir.VoidType(), [pointer, I32(0), I32(3), I32(1)])

    def math(self, name: str, *vectors: Value) -> Value:
        return self.call(f"llvm.{name}.{_suffix(vectors[0].type)}", vectors[0].type, vectors)

    def constant(self, element: Any, values: Sequence[float]) -> Value:
        return ir.Constant(ir.VectorType(element, len(values)), list(values))

    def splat(self, scalar: Value, lanes: int) -> Value:
        empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
        return self.shuffle(self.ir.insert_element(empty, scalar, I32(0)), empty, [0] * lanes)

    def shuffle(self, first: Value, second: Value, order: Sequence[int]) -> Value:
        return self.ir.shuffle_vector(first, second, self.constant(I32, order))

    def convert(self, vector: Value, element: Any) -> Value:
        if vector.type.element == element:
            return vector
        cast = self.ir.fpext if element == F64 else self.ir.fptrunc
        return cast(vector, ir.VectorType(element, vector.type.count))

    def pack(self, values: Sequence[Value]) -> Value:
        """A tuple of numbers of one type."""
        return cgutils.pack_array(self.ir, values)

    def join(self, vectors: Sequence[Value]) -> Value:
        """One long vector, which LLVM keeps in the same registers."""
        if len(vectors) == 1:
            return vectors[0]
        half = len(vectors) // 2
        first, second = self.join(vectors[:half]), self.join(vectors[half:])
        return self.shuffle(first, second, range(2 * first.type.count))

    def fold(self, vector: Value, combine: Callable[[Value, Value], Value], lanes: int) -> Value:
        """Combine a vector's halves until `lanes` are left."""
        while (count := vector.type.count) > lanes:
            halves = range(count // 2), range(count // 2, count)
            vector = combine(*(self.shuffle(vector, vector, half) for half in halves))
        return vector

    def total(self, vector: Value, combine: Callable[[Value, Value], Value] | None = None) -> Value:
        """The sum of the lanes, or what else `combine` makes of them."""
        return self.ir.extract_element(self.fold(vector, combine or self.ir.fadd, 1), I32(0))

    def bits(self, mask: Value) -> Value:
        """A bit for each lane."""
        return self.ir.zext(self.ir.bitcast(mask, ir.IntType(mask.type.count)), I64)

    def minimum(self, first: Value, second: Value) -> Value:
        """`second` where either is NaN."""
        return self.ir.select(self.ir.fcmp_ordered("<", first, second), first, second)

    def maximum(self, first: Value, second: Value) -> Value:
        """`second` where either is NaN."""
        return self.ir.select(self.ir.fcmp_ordered(">", first, second), first, second)

    def transpose(self, vectors: list[Value]) -> list[Value]:
        """Rows of len(vectors) values, laid end to end, as one vector for each column."""
        lanes = vectors[0].type.count
        # Each round separates the even positions from the odd ones.
        for _ in range((len(vectors) - 1).bit_length()):
            pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
            vectors = [
                self.shuffle(*two, range(odd, 2 * lanes, 2)) for odd in (0, 1) for two in pairs
            ]
        return vectors


class _Fields:
    """A named tuple's fields, each unpacked where it is used. Unused ones would slow compiling."""

    def __init__(self, unpack: Callable[[str], Any]) -> None:
        self._unpack = unpack

    def __getattr__(self, name: str) -> Any:
        return self._unpack(name)


def _suffix(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def vectorized(result: Any = types.void) -> Callable[[Callable[..., Value]], Callable[..., Any]]:
    """Turn `emit(code, *arguments)` into a function that kernels call with `*arguments`."""

    def decorate(emit: Callable[..., Value]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
            code = Code(builder)

            def wrap(kind: Any, value: Value) -> Any:
                if isinstance(kind, types.Array):
                    field = partial(context.data_model_manager[kind].get, builder, value)
                    return Array(code, field("data"), field("shape"))
                if hasattr(kind, "fields"):
                    return _Fields(partial(field_of, kind, value))
                return None if kind is types.none else value

            def field_of(kind: Any, value: Value, name: str) -> Any:
                place = kind.fields.index(name)
                return wrap(kind.types[place], builder.extract_value(value, place))

            returned = emit(code, *map(wrap, signature.args, values))
            return context.get_dummy_value() if returned is None else returned

        def typer(_context: Any, *kinds: Any) -> Any:
            if all(getattr(kind, "layout", "C") == "C" for kind in kinds):
                return result(*kinds), generate
            return None

        # Numba expects its typing context as the first parameter, which is where `emit` has `code`.
        typer.__signature__ = inspect.signature(emit)  # type: ignore[attr-defined]
        typer.__name__ = emit.__name__
        return intrinsic(typer)

    return decorate


AHEAD = 12
"""How many rows ahead a row-by-row loop prefetches; without that it waits on memory."""


@vectorized()
def prefetch_row(code: Code, rows: Array, row: Value) -> None:
    rows.prefetch_row(row)


@vectorized()
def prefetch(code: Code, values: Array, first: Value, count: Value) -> None:
    with code.loop(values.location(first), values.location(code.at(first, 1, count)), 64) as at:
        code.prefetch(at)


@vectorized(types.int64)
def lowest_bit(code: Code, bits: Value) -> Value:
    return code.ir.cttz(bits, ir.IntType(1)(0))
