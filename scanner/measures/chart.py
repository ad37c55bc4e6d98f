"""How a measure describes its charts. Nothing here draws: `graphics` does, from these records."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from dataclasses import field as with_default
from enum import IntEnum
from itertools import cycle
from typing import NamedTuple, Protocol

import numpy as np

from scanner.common.arrays import Masked, Values
from scanner.common.palette import PERIOD_COLOURS, Swatch
from scanner.common.tables import Table
from scanner.common.wording import plain
from scanner.measures.base import Field

DIVERGENT, UNDEFINED = Swatch("#000000", "divergent"), Swatch("#e8e8e8", "undefined")


class Shown(Protocol):
    """The line, plane or solid of a result that is being drawn."""

    job: Table
    variables: tuple[str, ...]
    cells_done: int
    entries: dict[str, list[Table]]  # of each catalogue, by its group
    names: list[str]  # of the drawn axes
    as_lines: bool  # numbers are drawn as heights: along one axis, or because that was asked for

    def __contains__(self, field: str) -> bool: ...

    def field(self, name: str) -> Field: ...

    def read(self, field: str) -> Masked: ...


class Classified(NamedTuple):
    places: Values  # each cell's, among the swatches
    swatches: list[Swatch]


class PointSet(NamedTuple):
    """States to draw over a plane of starts."""

    key: str  # identifies its artists
    label: str
    points: Mapping[str, Values]  # by variable
    colour: str | None  # None for a cloud of many


class Zeros(NamedTuple):
    """The places where a field changes sign."""

    field: str
    label: str


class Fractions(NamedTuple):
    """Two fields that label regions as p/q. Where q is 0 there is none."""

    p: str
    q: str


@dataclass(frozen=True)
class Chart:
    field: str  # NAME_2 is the second value of a field that has several in a cell
    label: str = ""  # ready for Matplotlib. By default, the field's long name.
    bifurcations: tuple[str, ...] = ()  # the kinds that are drawn on top unasked


@dataclass(frozen=True)
class Classes(Chart):
    """A colour for each class: the field's own, or else those that `classify` makes of it."""

    swatches: Mapping[str, Swatch] = with_default(default_factory=dict)  # in the legend's order
    classify: Callable[[Shown], Classified] | None = None
    fractions: Fractions | None = None
    point_sets: Callable[[Shown], list[PointSet]] | None = None
    curve: Zeros | None = None


@dataclass(frozen=True)
class Numbers(Chart):
    """A colour scale over a plane, or heights along a line."""

    gaps: Swatch | Callable[[Shown], Swatch] = UNDEFINED  # what NaN means
    split_at: float | None = None  # where the scale turns from blue to red
    splits_always: bool = True  # or only if the numbers lie on both sides
    is_log: bool = False
    has_zero_line: bool = False
    fractions: Fractions | None = None
    parts: tuple[str, ...] = ()  # a line's label for each of a cell's several values
    is_stable: Callable[[Shown], Masked] | None = None  # elsewhere lines are dashed
    turning: Zeros | None = None  # of the lines' slope


@dataclass(frozen=True, kw_only=True)
class Staircase(Chart):
    """A number of turns along a line, whose plateaus are labelled."""

    fractions: Fractions
    climbs: bool  # on past a whole turn, where the stored number starts again at 0


@dataclass(frozen=True, kw_only=True)
class Density(Chart):
    """Where a cell's many values lie, along a line."""

    variable: str
    period: str  # the field that says how many of them make a cycle, or 0
    mean: str | None


class Panels(NamedTuple):
    charts: list[Chart]
    is_stacked: bool = False  # on one shared axis, or else in a grid


Charts = Mapping[str, Chart | Panels]


class Interest(IntEnum):
    """Of the default charts that a result's measures offer, the most particular is drawn."""

    EQUILIBRIUM = 1
    ORBIT = 2
    CLASS = 3  # of either
    TURNING = 4
    COEXISTENCE = 5
    BASINS = 6
    RESPONSE = 7
    DIAGRAM = 8


class Choice(NamedTuple):
    interest: Interest
    name: str


def by_name(shown: Shown, field: str, swatches: Mapping[str, Swatch]) -> Classified:
    """A field's own classes, with the swatches of those names."""
    places = np.array([list(swatches).index(name) for name in shown.field(field).classes])
    return Classified(places[shown.read(field).data], list(swatches.values()))


def own_classes(shown: Shown, field: str) -> Classified:
    """A field's own classes, or the combinations of its bits that occur, in the usual colours."""
    described, places = shown.field(field), shown.read(field).data
    names = list(described.classes)
    if described.bits:
        present, places = np.unique(places, return_inverse=True)
        names = [bit_names(value, described.bits) for value in present.tolist()]
    return Classified(places, [Swatch(c, plain(n)) for n, c in zip(names, cycle(PERIOD_COLOURS))])


def bit_names(value: int, bits: tuple[str, ...]) -> str:
    return "+".join(name for bit, name in enumerate(bits) if value >> bit & 1) or "none"
