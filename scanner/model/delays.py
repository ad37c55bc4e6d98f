"""A delay equation's history as more variables of an ordinary flow.

The past of a variable is carried along at constant speed, from the present to the age of the delay.
That stretch is cut into sections. Each holds a polynomial by its values at Radau's nodes, and takes
the end of the one before as its inflow. This is the pseudospectral method of Breda, Diekmann,
Gyllenberg, Scarabel and Vermiglio (2016, doi:10.1137/15M1040931), in pieces. A section passes a
wave on as the (7, 8) Padé approximant of a delay does, so the error falls with the 15th power of
the number of sections.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from math import comb, perm
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from scanner.common import limits
from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.common.tables import as_integer
from scanner.model.expression import Expression
from scanner.model.map import Map
from scanner.model.memory import left_out
from scanner.model.printing import Instruction
from scanner.model.sites import with_sites

NODES = 8  # of a section
_USUAL_POINTS = 32


class Lag(NamedTuple):
    variable: str
    delay: Expression  # of parameters


def delay_of(line: str) -> str:
    """Names the parameter that holds the length of a history."""
    return f"[delay of {line}]"


def of_parameters(
    delay: Expression, terms: Mapping[str, Expression], variables: Mapping[str, Any]
) -> Expression:
    """Writes out the `terms` that a delay uses, so that a job can work it out."""
    program: list[Instruction] = []
    for step in delay.program:
        if step.kind == "call":
            raise left_out(f"{step.text} within a delay", "Write that function out.")
        if step.kind == "name" and step.text.partition("(")[0] in variables:
            raise left_out(f"a state-dependent delay, such as {delay.text}")
        if step.kind == "name" and step.text in terms:
            inner = of_parameters(terms[step.text], terms, variables).program
            program += (x._replace(position=step.position) for x in inner)
        else:
            program.append(step)
        if len(program) > limits.MODEL_OPERATIONS:
            raise InputError(f"the delay {delay.text} is too long. Make it a parameter.")
    return replace(delay, program=tuple(program))


@cache
def _section() -> tuple[Values, Values]:
    """Both act on a section's values less its inflow, oldest first. One gives their slopes, and
    the other the miss at the inflow of the polynomial through them alone."""
    nodes = np.sort(legendre.legroots([0] * (NODES - 1) + [-1, 1]))[::-1]
    basis = np.linalg.inv(legendre.legvander(np.append(nodes, -1), NODES))[:, :-1]
    slopes = 2 * legendre.legvander(nodes, NODES - 1) @ legendre.legder(basis)
    miss = legendre.legvander(-1, NODES - 1) @ np.linalg.inv(legendre.legvander(nodes, NODES - 1))
    return slopes, miss[0]


def _offsets(line: Any, present: Any, xp: Any) -> list[Any]:
    inflow = xp.concatenate([line[1:, 0], xp.asarray(present)[None]])
    return [line[:, node] - inflow for node in range(NODES)]


def line_rates(line: Any, present: Any, delay: Any, xp: Any) -> Any:
    """A line has the shape (section, node). Its first entry is the delayed value."""
    offsets = [x * (-len(line) / delay) for x in _offsets(line, present, xp)]
    rates = [_combined(row, offsets) for row in _section()[0]]
    return xp.stack(rates, axis=1)


def misfits(line: Any, present: Any, xp: Any) -> Any:
    """Says for each section how badly its polynomial joins the next, in units of the variable."""
    return xp.abs(_combined(_section()[1], _offsets(line, present, xp)))


def line_error(exponents: Values, sections: int) -> Values:
    """Returns the relative error with which a line delays a wave, given its growth rate times the
    time across one section."""
    below = [comb(NODES, k) / perm(2 * NODES - 1, k) for k in range(NODES + 1)]
    above = [comb(NODES - 1, k) / perm(2 * NODES - 1, k) for k in range(NODES)]
    with np.errstate(all="ignore"):
        passed = polynomial.polyval(-exponents, above) / polynomial.polyval(exponents, below)
        return np.nan_to_num(np.abs((passed * np.exp(exponents)) ** sections - 1), nan=np.inf)


def _combined(weights: Values, terms: list[Any]) -> Any:
    first, *others = (x * weight for x, weight in zip(terms, weights.tolist(), strict=True))
    return sum(others, first)


def with_history(model: Map, given: object) -> tuple[Map, int]:
    """Gives each line the points that [flow] history asks for, and returns their number too."""
    wanted = _USUAL_POINTS if given is None else given
    most = limits.DIMENSION // len(model.lines) // 2
    sections = -(-as_integer(wanted, "[flow] history", 2 * NODES, most) // NODES)
    return with_sites(model, dict.fromkeys(model.lines, (sections, NODES))), sections * NODES
