"""Names as a journal sets them. A user's text never reaches Matplotlib's markup unescaped."""

import re

from scanner.common.names import GREEK
from scanner.common.types import Table


def plain(text: str) -> str:
    """Text that Matplotlib will show as it is."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    return shown.replace("$", r"\$")


def symbol(name: str, job: Table, *, initial: bool = False) -> str:
    """theta1 becomes θ₁ and T_h gets its subscript. `initial` marks a start, as in x₀."""
    text = job["model"].get("symbols", {}).get(name, name)
    if text.endswith("*") and text != name:
        return symbol(text[:-1], {"model": {}}) + "$^*$"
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


def rich(text: str) -> str:
    """Plain text, but for names in backticks, which are set as symbols."""
    pieces = re.split(r"`(\w+\*?)`", text)
    return "".join(
        symbol("", {"model": {"symbols": {"": piece}}}) if index % 2 else plain(piece)
        for index, piece in enumerate(pieces)
    )


def axis_label(name: str, job: Table) -> str:
    model = job["model"]
    return symbol(name, job, initial=name in model.get("equations", model.get("variables", ())))
