"""Names as a journal sets them. A user's text never reaches Matplotlib's markup unescaped."""

import re
from typing import Any

from scanner.text.names import GREEK


def plain(text: str) -> str:
    """Text that Matplotlib will show as it is."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    return shown.replace("$", r"\$")


def symbol(name: str, job: dict[str, Any], *, initial: bool = False) -> str:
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


def axis_label(name: str, job: dict[str, Any]) -> str:
    model = job["model"]
    return symbol(name, job, initial=name in model.get("equations", model.get("variables", ())))


def turning_label(job: dict[str, Any]) -> str:
    dose = symbol(job["paradox"]["dose"], job)
    return dose + ("$^{c}$" if "_" in dose else "$_{c}$")


def field_label(name: str, long_name: str, job: dict[str, Any]) -> str:
    if name in ("sensitivity", "hormesis"):
        of, dose = (symbol(job["paradox"][key], job) for key in ("of", "dose"))
        star = of + "$^*$"
        return f"d{star}/d{dose}" if name == "sensitivity" else f"{star}({dose}) / {star}(0)"
    if name.startswith("spectrum_"):
        return rf"Lyapunov exponent $\lambda_{{{name.removeprefix('spectrum_')}}}$"
    if name == "kaplan_yorke":
        return "Kaplan–Yorke dimension"
    if name.startswith("equilibrium_"):
        return f"Equilibrium {symbol(name.removeprefix('equilibrium_'), job)}$^*$"
    words, _, variable = long_name.rpartition(" of ")
    text = plain(long_name)
    if words and name.endswith(f"_{variable}"):
        text = f"{plain(words)} of {symbol(variable, job)}"
    return text[:1].upper() + text[1:]
