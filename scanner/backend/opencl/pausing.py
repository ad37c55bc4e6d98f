"""Planning where a thread can pause, and what it must save to go on in a later launch.

A card that drives a display is reset if a launch lasts about two seconds, and nothing bounds a
kernel's loops: an integrator may need thousands of trials for a step, and a user's step may have
loops of its own. So each thread has a budget of instructions, which it counts down at the end of
every turn of every loop. When the budget is spent, it saves its live variables and returns.
Its work arrays stay where they are. A loop over an array has a known cost, and never pauses.

Live variables are found by the usual backward pass (Aho, Lam, Sethi and Ullman, Compilers, 2nd
edition, section 9.2.5), which needs no iteration here, since loops are nested and each value is
assigned once.
"""

from collections.abc import Sequence
from itertools import count
from typing import TypeGuard

from scanner.backend.ir.form import Invocation, Loop, Statement, Value, used_by, walk

RESERVED_SLOTS = 2  # for the number of the loop where the thread paused, and for its turn
# Roughly, in plain instructions.
_COSTS = {"div": 10, "rem": 10, "sqrt": 10, "library": 60}
_MOST_COST = 2**28  # a budget is counted down in 32 bits


def can_pause(statement: object) -> TypeGuard[Loop]:
    return isinstance(statement, Loop) and not statement.turns


def cost_of(statements: Sequence[Statement]) -> int:
    """Counts the instructions of one pass, apart from those in inner loops that can pause."""
    return min(1 + sum(map(_cost, statements)), _MOST_COST)


def _cost(statement: Statement) -> int:
    if isinstance(statement, Invocation):
        return sum(map(cost_of, statement.subroutine.pieces))
    if isinstance(statement, Loop):
        return statement.turns * cost_of(statement.body) if statement.turns else 1
    return _COSTS.get(statement.operation, 1) if isinstance(statement, Value) else 1


def step_cost_of(statements: Sequence[Statement]) -> int:
    """Counts the instructions of one turn of each loop, in the nest where they are most."""
    blocks = ([*loop.test, *loop.body] for loop in statements if can_pause(loop))
    return max((cost_of(block) + step_cost_of(block) for block in blocks), default=0)


class Pauses:
    """The plan for one kernel.

    Attributes:
        numbers: For each loop, its own number followed by those of the loops within it.
        fixed: The values that follow from shared arguments alone. They are computed again.
        across: For each loop, the values of the block around it that are needed in it or after it.
        slots: The place of each value that is ever saved, in a thread's row of the scratch memory.
    """

    def __init__(self, body: list[Statement]) -> None:
        self.fixed: set[Value] = set()
        for value in (s for s in walk(body) if isinstance(s, Value)):
            is_own = value.loads_from("argument") or value.loads_from("work")
            if not is_own and all(x.is_constant or x in self.fixed for x in value.operands):
                self.fixed.add(value)
        loops = [statement for statement in walk(body) if can_pause(statement)]
        self.numbers = {
            loop: range(number, number + sum(map(can_pause, walk([loop]))))
            for number, loop in enumerate(loops, 1)
        }
        self.across: dict[Loop, list[Value]] = {}
        self._inputs(body, None)
        saved = dict.fromkeys(x for loop in loops for x in (*loop.carried, *self.across[loop]))
        self.slots = dict(zip(saved, count(RESERVED_SLOTS)))

    def _inputs(self, block: list[Statement], owner: Loop | None) -> set[Value]:
        """Fills in `across` for a block's loops, and returns what it needs from outside."""
        own = list(owner.carried) if owner else []
        for statement in block:
            if isinstance(statement, Loop):
                own += statement.carried
            elif isinstance(statement, Value) and statement not in self.fixed:
                own.append(statement)
        live = set(owner.following) if owner else set()
        for place in reversed(range(len(block) + 1)):
            if owner and place == len(owner.test):  # the loop may end here, and give its results
                live |= {owner.goes_on, *owner.carried}
            if place == 0:
                break
            statement = block[place - 1]
            if can_pause(statement):
                live -= set(statement.carried)
                live |= self._inputs([*statement.test, *statement.body], statement)
                self.across[statement] = [value for value in own if value in live]
                live |= set(statement.first)
            else:
                within = list(walk([statement]))
                live.update(value for s in within for value in used_by(s))
                live.difference_update(within, *(s.carried for s in within if isinstance(s, Loop)))
        return live - set(own)
