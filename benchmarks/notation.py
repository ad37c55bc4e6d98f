"""Whether the parser ever gives another value than the one that was printed.

    python benchmarks/notation.py [--count N] [--seed N]

Random expressions are printed by SymPy as LaTeX, MATLAB, Mathematica and Python, and read back. The
judge is mpmath, on the expression itself. A refusal is allowed, and a different value never is.
"""

import argparse
import math
import operator
import random
import sys
from collections import Counter
from functools import partial

import mpmath
import sympy as sp

from scanner import InputError
from scanner.model.expression import as_expression
from scanner.model.names import Scope

NAMES = ("x", "y", "r", "K", "alpha", "theta_1", "x_bar")
SYMBOLS = [sp.Symbol(name.replace("_bar", "bar"), real=True) for name in NAMES]
PRINTERS = {
    "LaTeX": sp.latex,
    "LaTeX, folded": partial(
        sp.latex,
        fold_frac_powers=True,
        fold_short_frac=True,
        inv_trig_style="power",
        ln_notation=True,
        mul_symbol="dot",
    ),
    "MATLAB": sp.octave_code,
    "Mathematica": sp.mathematica_code,
    "Python": partial(sp.pycode, strict=True),
}
_ONE_ARGUMENT = "sin cos tan cot sinh cosh tanh asin acos atan asinh exp log sqrt Abs sign floor"
FUNCTIONS = [getattr(sp, name) for name in _ONE_ARGUMENT.split()]
FUNCTIONS += [sp.ceiling, sp.erf, sp.gamma, sp.Heaviside, sp.frac, sp.sech, sp.cbrt]
OF_TWO = [sp.Add, sp.Mul, lambda a, b: a - b, lambda a, b: a / b] * 4
OF_TWO += [sp.Pow, sp.Mod, sp.Max, sp.Min, sp.atan2]
MEANINGS = {
    "Add": lambda *terms: mpmath.fsum(terms),
    "Mul": lambda *factors: mpmath.fprod(factors),
    "Pow": mpmath.power,
    "Mod": lambda a, b: a - b * mpmath.floor(a / b),
    "Heaviside": lambda a, at_zero: at_zero if a == 0 else mpmath.mpf(a > 0),
    "And": lambda *tests: all(tests),
    "Or": lambda *tests: any(tests),
    **{"Abs": abs, "Max": max, "Min": min, "ceiling": mpmath.ceil, "Not": operator.not_},
    **{"StrictLessThan": operator.lt, "LessThan": operator.le, "Equality": operator.eq},
    **{"StrictGreaterThan": operator.gt, "GreaterThan": operator.ge, "Unequality": operator.ne},
}
SAME = 1e-8  # far above rounding, since the points are well conditioned, and below any misreading


def random_leaf(draw):
    numbers = [
        sp.Integer(draw.randint(-3, 12)),
        sp.Rational(draw.randint(-5, 7), draw.randint(2, 5)),
    ]
    numbers += [sp.Float(round(draw.uniform(-3, 3), 2)), sp.Float(2.5e-7), sp.pi, sp.E]
    return draw.choice(SYMBOLS if draw.random() < 0.7 else numbers)


def random_condition(draw, depth):
    if draw.random() < 0.7:
        compare = draw.choice([sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Ne])
        return compare(draw.choice(SYMBOLS), random_expression(draw, depth))
    both = draw.choice([sp.And, sp.Or])(*(random_condition(draw, 0) for _ in range(2)))
    return both if draw.random() < 0.7 else sp.Not(both)


def random_expression(draw, depth):
    chance, part = draw.random(), partial(random_expression, draw, depth - 1)
    if not depth or chance < 0.08:
        return random_leaf(draw)
    if chance < 0.6:
        return draw.choice(OF_TWO)(part(), part())
    if chance < 0.75:
        return part() ** sp.Rational(
            draw.choice([-3, -2, -1, 1, 2, 3]), draw.choice([1, 1, 2, 3, 5])
        )
    if chance < 0.96:
        return draw.choice([*FUNCTIONS, lambda a: -a])(part())
    return sp.Piecewise((part(), random_condition(draw, depth - 1)), (part(), True))


def evaluated(expression, values):
    """Walks the tree in mpmath. Every part must be real, and of moderate size."""
    name, parts = type(expression).__name__, expression.args
    if not parts:
        found = values[expression.name] if expression.is_Symbol else expression
        return bool(found) if name.startswith("Boolean") else mpmath.mpf(sp.N(found, 30))
    if name == "Piecewise":
        pairs = [[evaluated(x, values) for x in pair] for pair in parts]
        return next(value for value, holds in pairs if holds)
    found = (MEANINGS.get(name) or getattr(mpmath, name))(*(evaluated(x, values) for x in parts))
    if isinstance(found, mpmath.mpc) or not abs(found) < 1e6:
        raise ArithmeticError
    return found


def true_value(expression, values):
    """Returns None where rounding could matter."""
    with mpmath.workdps(30):
        value = evaluated(expression, values)
        for way in (1e-12, -1e-12):
            moved = {n: x * (1 + way * i) for i, (n, x) in enumerate(values.items(), 1)}
            if not is_same(evaluated(expression, moved), value):
                return None
    with mpmath.workdps(12):
        return float(value) if is_same(evaluated(expression, values), value) else None


def is_same(found, value):
    return abs(found - value) <= SAME * max(abs(value), 1e-3)


def cases(seed):
    """Yields an expression, the values of its names, and its own value there, without end."""
    draw = random.Random(seed)
    while True:
        values = {s.name: draw.uniform(0.1, 2.5) * draw.choice([1, 1, -1]) for s in SYMBOLS}
        try:
            expression = random_expression(draw, draw.randint(2, 4))
            is_usable = expression.free_symbols and not expression.has(sp.I, sp.zoo, sp.nan)
            value = true_value(expression, values) if is_usable else None
        except (ArithmeticError, TypeError, ValueError, AttributeError, NotImplementedError):
            continue  # SymPy cannot form it, or it is undefined at that point
        if value is not None:
            yield expression, values, value


def read_back(text, values):
    """Returns None if the text is refused."""
    try:
        expression = as_expression(text, "the expression", Scope(values, ("x", "y")))
        expression.require_names(values, "")
    except InputError:
        return None
    return expression.evaluate(values)


def python_agrees(text, values, value):
    """SymPy leaves out some brackets round a remainder, and its text then means something else."""
    try:
        return is_same(eval(text, {"math": math}, values), value)
    except (ArithmeticError, TypeError, ValueError):
        return False


def trial(count, seed):
    """Returns how each language's texts fared, and those that were misread."""
    tally, misread = Counter(), []
    for _, (expression, values, value) in zip(range(count), cases(seed), strict=False):
        for language, printer in PRINTERS.items():
            try:
                text = printer(expression)
            except (NotImplementedError, TypeError, ValueError):
                continue  # the language has no form for it
            if language == "Python" and not python_agrees(text, values, value):
                continue
            found = read_back(text, values)
            fate = "refused" if found is None else "same" if is_same(found, value) else "different"
            tally[language, fate] += 1
            if fate == "different":
                misread.append(f"{expression} as {text!r} gave {found}, not {value}")
    return tally, misread


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    tally, misread = trial(options.count, options.seed)
    print(*misread, f"{'Language':16}    same  refused  different", sep="\n")
    for language in PRINTERS:
        same, refused, different = (tally[language, x] for x in ("same", "refused", "different"))
        print(f"{language:16}{same:8}{refused:9}{different:11}")
    return int(bool(misread))


if __name__ == "__main__":
    sys.exit(main())
