"""A kernel's large arrays, each as a rule that gives the entry at any place.

Nothing is computed until some loop asks for an entry. So a chain of elementwise operations becomes
one loop, with no array between its links (the pull arrays of Claessen, Sheeran and Svensson 2012,
doi:10.1145/2103736.2103740). An array gets memory only when its entries would otherwise be computed
twice, or when a loop carries it.
"""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from scanner.backend.ir import unrolled
from scanner.backend.ir.arithmetic import convert
from scanner.backend.ir.form import Builder, Memory, Statement, Store, Value, stored_as
from scanner.backend.ir.unrolled import Values

Shape = tuple[int, ...]
Index = tuple[Value, ...]

CHEAP = 2  # instructions that are sooner repeated than stored and loaded
_MOST_COST = 1000


class _Sweep(NamedTuple):
    """A loop that visits every place of an array."""

    size: int
    turn: list[Statement]  # its innermost block
    around: list[Statement]  # the block that it stands in


class Patch(NamedTuple):
    """An array that differs from `base` only in a window."""

    base: "Entries"
    shape: Shape
    corner: Index
    window: "Large"


@dataclass(eq=False)
class Entries:
    """An array's entries, in C order. Without `operands` the rule takes a place, and with them it
    takes their entries at that place."""

    size: int
    element: str
    varies: bool
    rule: Callable[..., Value]
    operands: tuple["Entries", ...] = ()
    own_cost: int = 0
    # Each memory that it reads, and whether only at the entry's own place.
    sources: dict[Memory, bool] = field(default_factory=dict)
    whole_of: Memory | None = None  # it is just what this holds
    uniform: Value | None = None  # every entry is this
    values: Values = None  # it was made from these
    patch: Patch | None = None
    _kept: tuple[Memory, list[Statement]] | None = None  # a copy, and the block where that holds
    _computed: tuple[_Sweep, Value, Value] | None = None  # a loop, with its place and the entry

    def _copy(self, f: Builder) -> Memory | None:
        return self._kept[0] if self._kept and f.is_open(self._kept[1]) else None

    def cost(self, f: Builder) -> int:
        return 0 if self._copy(f) else self.own_cost

    def reads(self, f: Builder) -> dict[Memory, bool]:
        return {} if self._copy(f) else self.sources

    def at(self, f: Builder, place: Value) -> Value:
        waiting = [self]  # a chain of operations can be longer than Python's stack
        while waiting:
            one = waiting[-1]
            if (one, place) in f.known:
                waiting.pop()
            elif memory := one._copy(f) or one._keep_as_computed(f):  # noqa: SLF001
                f.known[one, place] = convert(f, f.load(memory, place), one.element)
            elif missing := [x for x in one.operands if (x, place) not in f.known]:
                waiting += reversed(missing)
            else:
                one._compute(f, place)  # noqa: SLF001
        return f.known[self, place]

    def _compute(self, f: Builder, place: Value) -> None:
        given = [f.known[x, place] for x in self.operands] or [place]
        value = f.known[self, place] = self.rule(*given)
        sweep = f.known.get(("sweep", place))
        if sweep and sweep.size == self.size and sweep.turn is f.body:
            self._computed = sweep, place, value

    def _keep_as_computed(self, f: Builder) -> Memory | None:
        """If an earlier loop has computed every entry, has that loop store them too."""
        if not self._computed or self.own_cost <= CHEAP or self.element == "bool":
            return None
        sweep, place, value = self._computed
        if f.is_open(sweep.turn) or not f.is_open(sweep.around):
            return None
        memory = work_for(self)
        sweep.turn.append(Store(memory, (place, value)))
        self._kept = memory, sweep.around
        return memory

    def keep(self, f: Builder, shape: Shape) -> None:
        """Gives it memory, unless it is cheap."""
        if self.cost(f) > CHEAP and not self._keep_as_computed(f):
            memory = work_for(self)
            _fill(f, [(memory, Large(shape, self))])
            self._kept = memory, f.body


class Large(NamedTuple):
    shape: Shape
    entries: Entries

    @property
    def size(self) -> int:
        return self.entries.size

    def at(self, f: Builder, index: Sequence[Value]) -> Value:
        return self.entries.at(f, place_of(f, index, self.shape))


Array = Any  # `Values`, or a `Large`


def varies(x: Array, which: Callable[[Iterable[bool]], bool] = any) -> bool:
    return x.entries.varies if isinstance(x, Large) else which(value.varies for value in x.flat)


def reshaped(x: Array, shape: Shape) -> Array:
    return x._replace(shape=shape) if isinstance(x, Large) else x.reshape(shape)


def place_of(f: Builder, index: Sequence[Value], shape: Shape) -> Value:
    place = f.constant(0, "int32")
    pairs = [(i, length) for i, length in zip(index, shape, strict=True) if length > 1]
    for i, length in pairs:
        place = f.apply("add", f.apply("mul", place, length), i)
    f.known.setdefault((place, *(length for _, length in pairs)), [i for i, _ in pairs])
    return place


def index_of(f: Builder, place: Value, shape: Shape) -> Index:
    """Undoes `place_of`. It divides only if the place was not made for this shape."""
    lengths = [length for length in shape if length > 1]
    if place.is_constant:
        return tuple(f.constant(int(i), "int32") for i in np.unravel_index(place.detail, shape))
    if (digits := f.known.get((place, *lengths))) is None:
        digits = [place]
        for length in reversed(lengths[1:]):
            digits[:1] = f.apply("div", digits[0], length), f.apply("rem", digits[0], length)
    each = iter(digits)
    return tuple(next(each) if length > 1 else f.constant(0, "int32") for length in shape)


def sweep(
    f: Builder,
    shape: Shape,
    turn: Callable[[Index, list[Value]], list[Value]],
    first: Sequence[Value] = (),
    varies: bool = True,
) -> list[Value]:
    """Loops over every index of a shape. Returns what `turn` has carried through them."""
    around = f.body

    def from_axis(index: Index, carried: list[Value]) -> list[Value]:
        if len(index) == len(shape):
            if f.body is not around:
                here = _Sweep(math.prod(shape), f.body, around)
                f.known["sweep", place_of(f, index, shape)] = here
            return turn(index, carried)
        if (length := shape[len(index)]) == 1:
            return from_axis((*index, f.constant(0, "int32")), carried)
        return f.counted(length, lambda i, now: from_axis((*index, i), now), carried, varies)

    return from_axis((), list(first))


def work_for(entries: Entries) -> Memory:
    return Memory("work", stored_as(entries.element), entries.size, entries.varies)


def in_memory(f: Builder, memory: Memory, shape: Shape, element: str, first: int = 0) -> Large:
    size = math.prod(shape)

    def load(place: Value) -> Value:
        return convert(f, f.load(memory, f.apply("add", place, first)), element)

    whole = memory if size == memory.length else None
    found = Entries(size, element, memory.varies, load, whole_of=whole)
    found.sources = {memory: size == memory.length}
    return Large(shape, found)


def uniform(value: Value, shape: Shape) -> Large:
    given = (math.prod(shape), value.element, value.varies)
    return Large(shape, Entries(*given, lambda _: value, uniform=value))


def table(f: Builder, numbers: Any) -> Large:
    flat, element = np.ravel(numbers), numbers.dtype.name
    if flat.tobytes() == flat[:1].tobytes() * flat.size:
        return uniform(f.constant(flat[0], element), numbers.shape)
    memory = Memory("table", stored_as(element), flat.size, False)
    memory.data = flat.astype(memory.element)
    return in_memory(f, memory, numbers.shape, element)


def as_large(f: Builder, x: Array) -> Large:
    """Single values are stored at once. If no loop comes to load them, that is dropped again."""
    if isinstance(x, Large):
        return x
    values = x.ravel()
    if not len(values):  # nothing will be read
        return uniform(f.constant(0, "int32"), x.shape)
    if all(value is values[0] for value in values):
        return uniform(values[0], x.shape)
    element, varies = values[0].element, any(value.varies for value in values)
    if all(value.is_constant for value in values):
        return table(f, np.array([value.detail for value in values], element).reshape(x.shape))
    if (key := ("stored", *values)) not in f.known:
        f.known[key] = Memory("work", stored_as(element), x.size, varies)
        store_values(f, f.known[key], values)
    load = in_memory(f, f.known[key], x.shape, element).entries.rule

    def entry(place: Value) -> Value:
        return values[place.detail] if place.is_constant else load(place)

    return Large(x.shape, Entries(x.size, element, varies, entry, values=values))


def as_values(f: Builder, x: Array) -> Values:
    if not isinstance(x, Large):
        return x
    if x.size > 1:
        x.entries.keep(f, x.shape)
    found = np.empty(x.size, object)
    found[:] = [x.entries.at(f, f.constant(place, "int32")) for place in range(x.size)]
    return found.reshape(x.shape)


def _joined(reads: Iterable[dict[Memory, bool]], *, keeps_places: bool) -> dict[Memory, bool]:
    found: dict[Memory, bool] = {}
    for own in reads:
        for memory, is_aligned in own.items():
            found[memory] = found.get(memory, True) and is_aligned and keeps_places
    return found


def derived(
    f: Builder,
    shape: Shape,
    element: str,
    entry: Callable[[Index], Value],
    sources: Sequence[Large],
    cost: int = 0,
    varies: bool = False,
) -> Large:
    """Makes an array whose `entry` may read its sources anywhere. `cost` is beyond theirs."""
    each = [x.entries for x in sources]
    found = Entries(
        math.prod(shape),
        element,
        varies or any(x.varies for x in each),
        lambda place: entry(index_of(f, place, shape)),
        own_cost=min(cost + sum(x.cost(f) for x in each), _MOST_COST),
        sources=_joined((x.reads(f) for x in each), keeps_places=False),
    )
    return Large(shape, found)


def view(f: Builder, x: Large, shape: Shape, source: Callable[[Index], Sequence[Value]]) -> Large:
    """Makes an array each of whose entries is that of `x` at another index."""
    if x.entries.uniform:
        return uniform(x.entries.uniform, shape)
    x.entries.keep(f, x.shape)
    return derived(f, shape, x.entries.element, lambda index: x.at(f, source(index)), [x])


def broadcast(f: Builder, x: Array, shape: Shape) -> Large:
    """`x` has as many axes as the shape, or just one entry."""
    if x.size == 1:
        return uniform(as_values(f, x).item(), shape)
    x = as_large(f, x)
    return x if x.shape == shape else view(f, x, shape, lambda index: index)


def elementwise(
    f: Builder, rule: Callable[..., Value], element: str, operands: Sequence[Array]
) -> Large:
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    each = tuple(broadcast(f, x, shape).entries for x in operands)
    if all(x.uniform for x in each):
        return uniform(rule(*(x.uniform for x in each)), shape)
    cost = min(1 + sum(x.cost(f) for x in each), _MOST_COST)
    sources = _joined((x.reads(f) for x in each), keeps_places=True)
    given = (math.prod(shape), element, any(x.varies for x in each))
    return Large(shape, Entries(*given, rule, each, cost, sources))


def patched(f: Builder, x: Large, corner: Index, window: Large) -> Large:
    """Returns `x` with a window replaced. A loop that carries it writes only that window."""
    window.entries.keep(f, window.shape)

    def entry(index: Index) -> Value:
        is_inside, inner = f.constant(True, "bool"), []
        for i, start, length, whole in zip(index, corner, window.shape, x.shape, strict=True):
            offset = f.apply("sub", i, start) if length < whole else i
            inner.append(unrolled.corner_of(f, [offset], [length - 1])[0] if length < whole else i)
            if length < whole:
                is_inside = f.apply("and", is_inside, f.apply("eq", inner[-1], offset))
        return f.select(is_inside, window.at(f, inner), x.at(f, index))

    varies = any(start.varies for start in corner)
    is_long = bool(x.entries.patch and x.entries.patch.base.patch)
    found = derived(
        f, x.shape, x.entries.element, entry, [x, window], 1 + CHEAP if is_long else 0, varies
    )
    if not varies:
        found.entries.patch = Patch(x.entries, x.shape, corner, window)
    return found


def store_values(f: Builder, memory: Memory, values: Values, first: Value | int = 0) -> None:
    for place, value in enumerate(values.flat):
        where = f.apply("add", f.constant(place, "int32"), first)
        f.store(memory, where, convert(f, value, memory.element))


def store_at(f: Builder, memory: Memory, x: Array, place: Callable[[Index], Value]) -> None:
    """Stores each entry at the place that goes with its index."""
    values = x.entries.values if isinstance(x, Large) else x
    if values is not None:
        for index, value in zip(np.ndindex(x.shape), values.flat, strict=True):
            where = place(tuple(f.constant(i, "int32") for i in index))
            f.store(memory, where, convert(f, value, memory.element))
        return

    def turn(index: Index, _: list[Value]) -> list[Value]:
        f.store(memory, place(index), convert(f, x.at(f, index), memory.element))
        return []

    sweep(f, x.shape, turn)


def store_from(f: Builder, memory: Memory, x: Array, first: Value | int) -> None:
    store_at(f, memory, x, lambda index: f.apply("add", place_of(f, index, x.shape), first))


def _fill(f: Builder, targets: Sequence[tuple[Memory, Large]]) -> None:
    """Arrays of one size share a loop, in which all are computed before any is stored."""
    for size in dict.fromkeys(x.size for _, x in targets):
        group = [(memory, x) for memory, x in targets if x.size == size]

        def turn(index: Index, _: list[Value], group: list[Any] = group) -> list[Value]:
            place = place_of(f, index, group[0][1].shape)
            values = [convert(f, x.entries.at(f, place), memory.element) for memory, x in group]
            for (memory, _), value in zip(group, values, strict=True):
                f.store(memory, place, value)
            return []

        sweep(f, group[0][1].shape, turn)


def _patches_of(f: Builder, memory: Memory, x: Array) -> list[Patch] | None:
    """Lists what must be written for the memory to hold `x`, if it nearly does already."""
    entries, patches = x.entries if isinstance(x, Large) else None, list[Patch]()
    while entries and entries.patch:
        patches.insert(0, entries.patch)
        entries = entries.patch.base
    if entries and (entries.whole_of is memory or entries.uniform is f.unwritten(entries.element)):
        return patches
    return None


def assign(
    f: Builder, targets: Sequence[tuple[Memory, Array]], also: Collection[Memory] = ()
) -> None:
    """Stores each array in its memory, all as if at once. They may `also` overwrite those."""
    patches = {memory: _patches_of(f, memory, x) for memory, x in targets}
    changing = {memory for memory, own in patches.items() if own != []}.union(also)
    copies: list[tuple[Memory, Large]] = []

    def safe(x: Large, *, is_written_with_others: bool) -> Large:
        reads = x.entries.reads(f).items()
        if not any(m in changing and not (own and is_written_with_others) for m, own in reads):
            return x
        copies.append((work_for(x.entries), x))
        return in_memory(f, copies[-1][0], x.shape, x.entries.element)

    whole = [(memory, x) for memory, x in targets if patches[memory] is None]
    large = [(m, safe(x, is_written_with_others=True)) for m, x in whole if isinstance(x, Large)]
    windows = [
        (memory, patch, safe(patch.window, is_written_with_others=False))
        for memory, own in patches.items()
        for patch in own or ()
    ]
    _fill(f, copies)
    _fill(f, large)
    for memory, patch, window in windows:

        def place(index: Index, patch: Patch = patch) -> Value:
            pairs = zip(index, patch.corner, strict=True)
            return place_of(f, [f.apply("add", *pair) for pair in pairs], patch.shape)

        store_at(f, memory, window, place)
    for memory, x in whole:
        if not isinstance(x, Large):
            store_values(f, memory, x)
