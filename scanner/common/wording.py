"""Numbers, names and tables as a reader should see them, in a terminal or on a chart.

A user's text never reaches Matplotlib's markup unescaped.
"""

import math
import re
import shlex
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, groupby, islice

from scanner.common.tables import GREEK, Table

_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_ranges(numbers: Iterable[int], separator: str = ", ", most: int | None = None) -> str:
    """Ascending numbers as in "0-3, 7", cut short after the `most` runs."""
    groups = groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in group] for _, group in groups)
    named = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in islice(runs, most)]
    return separator.join(named + (["..."] if next(runs, None) is not None else []))


def describe_axis(table: Table) -> str:
    values = table.get("values")
    if values is None:
        first, last = (describe_value(table[end]) for end in ("from", "to"))
        text = f"{table['points']:,} points from {first} to {last}"
    elif len(values) <= 8:
        text = ", ".join(map(describe_value, values))
    else:
        first, last = (describe_value(end(values)) for end in (min, max))
        text = f"{len(values):,} listed values from {first} to {last}"
    return text + (", log scale" if table["scale"] == "log" else "")


def describe_value(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def in_words(items: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def assignments(values: Table) -> list[str]:
    return [f"{name} = {describe_value(value)}" for name, value in values.items()]


def plain(text: str) -> str:
    """Text that Matplotlib will show as it is."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    return shown.replace("$", r"\$")


def unmarked(label: str) -> str:
    """The reverse of `plain` and `symbol`, for a page that has no Matplotlib."""

    def as_text(formula: re.Match[str]) -> str:
        text = re.sub(r"\\mathrm\{(\w*)\}", r"\1", formula[1])
        text = re.sub(r"\\([A-Za-z]+)", lambda command: GREEK.get(command[1], command[1]), text)
        text = re.sub(r"_\{(\d+)\}", lambda digits: digits[1].translate(_LOWERED), text)
        return re.sub(r"[{}]|\^(?=\*)", "", text)

    return re.sub(r"(?<!\\)\$(.*?)\$", as_text, label).replace(r"\$", "$")


def symbol(name: str, job: Table, *, initial: bool = False) -> str:
    """theta1 becomes θ₁ and T_h gets its subscript. `initial` marks a start, as in x₀."""
    text = job["model"].get("symbols", {}).get(name, name)
    if text.endswith("*") and text != name:
        return symbol(text[:-1], {"model": {}}) + "$^*$"
    if (delayed := re.fullmatch(r"([A-Za-z]+)\[(n-\d+)\]", text)) and len(
        letter := GREEK.get(delayed[1], delayed[1])
    ) == 1:
        return f"${letter}_{{{delayed[2]}}}$"
    if lag := re.fullmatch(r"(\w+)\(t - ([\w.]+)\)", text):
        delay = symbol(lag[2], job) if lag[2].isidentifier() else lag[2]
        return f"{symbol(lag[1], job)}($t$ − {delay})"
    if text[-3:] in ("_re", "_im") and text[:-3] in job["model"].get("complex", ()):
        return f"{text[-2:].title()} {symbol(text[:-3], job, initial=initial)}"
    parts = re.fullmatch(r"([A-Za-zΑ-ω]+)(?:_?([0-9]+)|_([A-Za-z0-9]+))?", text)
    base = GREEK.get(parts[1], parts[1]) if parts else ""
    if not parts or (len(base) > 1 and base.isascii()):
        return plain(f"initial {text}" if initial else text)
    subscript = parts[2] or parts[3] or ""
    subscript = GREEK.get(subscript, subscript)
    if len(subscript) > 1:
        subscript = rf"\mathrm{{{subscript}}}"
    if initial:
        subscript += ",0" if subscript else "0"
    return f"${base}_{{{subscript}}}$" if subscript else f"${base}$"


def rich(text: str, escape: Callable[[str], str] = plain) -> str:
    """Plain text, but for names in backticks, which are set as symbols."""
    pieces = re.split(r"`(\w+\*?)`", text)
    return "".join(
        symbol("", {"model": {"symbols": {"": piece}}}) if index % 2 else escape(piece)
        for index, piece in enumerate(pieces)
    )


def axis_label(name: str, job: Table) -> str:
    return symbol(name, job, initial=name in variables_of(job["model"]))


def variables_of(model: Table) -> tuple[str, ...]:
    """Of a stored model, as its fields name them."""
    keys = model.get("equations") or model.get("variables", ())
    names = dict.fromkeys(map(_variable_of, keys))
    endings = dict.fromkeys(model.get("complex", ()), ("_re", "_im"))
    return tuple(name + ending for name in names for ending in endings.get(name, [""]))


def _variable_of(key: str) -> str:
    return (key[1:-3] if key.endswith("/dt") else key.removeprefix("Delta ")).partition("[")[0]


def first_rows_of(job: Table) -> dict[str, int]:
    """Gives each variable of a stored job its row in the state, which for an array is its first."""
    model = job["model"]
    sizes = {name: math.prod(shape) for name, shape in model.get("shapes", {}).items()}
    counts = {
        i: int(float(job["parameters"].get(n, n))) for i, n in model.get("indices", {}).items()
    }
    for key in model["equations"] if counts else ():
        site = key.partition("[")[2].partition("]")[0].split(",")
        if counts.keys() >= set(site):
            sizes[_variable_of(key)] = math.prod(counts[index] for index in site)
    sizes |= {
        n + part: sizes.get(n, 1) for n in model.get("complex", ()) for part in ("_re", "_im")
    }
    names = variables_of(model)
    return dict(zip(names, accumulate((sizes.get(n, 1) for n in names), initial=0), strict=False))


def is_flow(model: Table) -> bool:
    return model.get("flow", False) or any("/" in key for key in model.get("equations", ()))


def equation_lines(model: Table) -> list[str]:
    """Of a stored model."""
    lines = []
    for key, text in model.get("equations", {}).items():
        length = model.get("wrap", {}).get(variables_of({"equations": [key]})[0])
        left, name = key + "'" * key.isidentifier(), _variable_of(key)
        order = describe_value(model.get("order", {}).get(name, ""))
        if key.startswith("Delta "):
            left = difference_of(name, order)
        elif order:
            left, text = difference_of(name, order), f"({text}) - {name}"
        lines.append(f"{left} = {text}" + (f"  (mod {length:g})" if length else ""))
    return lines + [f"{name} = {text}" for name, text in model.get("let", {}).items()]


def difference_of(name: str, order: str) -> str:
    """Writes the left side of a fractional map's equation."""
    power = order if re.fullmatch(r"[\w.\\]*", order) else f"({order})"
    return f"Delta{'^' * bool(order)}{power} {name}"


def describe_sampling(model: Table) -> str:
    """Of a stored flow."""
    section, period = model.get("section", {}), model.get("forcing_period")
    if "crossing" in section:
        where = f"where {section['crossing']} crosses 0 {section['direction']}wards"
    elif section or period is None:
        where = f"at the maxima of {section.get('maxima') or variables_of(model)[0]}"
    else:
        where = f"once in every period of {describe_value(period)}"
    if model.get("pulse"):
        where += f", after a pulse that takes {_jumps(model['pulse'])}"
    return "; ".join([where, *map(_describe_event, model.get("events", ()))])


def _describe_event(event: Table) -> str:
    if "at" in event:
        time = f"at t = {describe_value(event['at'])} in each period"
    else:
        way = {"up": "upwards", "down": "downwards", "both": "either way"}[event["direction"]]
        time = f"where {event['when']} crosses 0 {way}"
    name = f"the event {event['name']}" if "name" in event else "an event"
    return f"{time}, {name} " + (f"takes {_jumps(event['set'])}" if event["set"] else "is counted")


def _jumps(values: Table) -> str:
    return ", ".join(f"{name} to {describe_value(value)}" for name, value in values.items())


def describe_range(bounds: Iterable[object]) -> str:
    return f"[{', '.join(map(describe_value, bounds))}]"


def defaults_of(tables: Table) -> list[tuple[str, bool, object, str, str]]:
    """For each name of a model file: whether it is a start, its default, range and meaning."""
    ranges, meanings = tables["model"]["ranges"], tables["model"]["meanings"]
    return [
        (
            name,
            part == "start",
            x,
            describe_range(ranges.get(name, ("-inf", "inf"))),
            meanings[name],
        )
        for part in ("start", "parameters")
        for name, x in tables[part].items()
    ]


def as_command(*words: object) -> str:
    """Joins words so that a user can paste them into a shell. Windows' has no single quotes."""
    if sys.platform != "win32":
        return shlex.join(map(str, words))
    return " ".join(w if re.fullmatch(r"[\w.:=/\\-]+", w) else f'"{w}"' for w in map(str, words))


def counted_names(names: Iterable[str]) -> str:
    """Joins names, counting those that repeat, as in "2 x A100 and T4"."""
    return " and ".join(name if n == 1 else f"{n} x {name}" for name, n in Counter(names).items())
