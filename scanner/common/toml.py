"""TOML, forgiving what word processors and PDFs do to it."""

import re
import tomllib
from pathlib import Path

from scanner.common import limits
from scanner.common.decoding import read_text
from scanner.common.errors import InputError
from scanner.common.names import MINUS_SIGNS, is_invisible
from scanner.common.types import Table

_PIECES = re.compile(
    r'''(?P<verbatim>"""(?:[^\\]|\\.)*?"{3,5}|\'\'\'.*?\'{3,5}
        |"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#[^\n]*)
    |[“„”"](?P<curly>[^“”"\n]*)[“”"]|[‘’](?P<single>[^‘’\n]*)[‘’]
    |(?P<word>[\w∆-]+)
    |(?P<other>[^\n ])''',
    re.VERBOSE | re.DOTALL,
)
_ERROR_PLACE = re.compile(r" \(at line (\d+), column (\d+)\)")
_HINTS = (
    (r"=\s*[-+]?\d+,\d+\s*($|#|[,}])", "Write decimals with a point, as in 0.5."),
    (r"[=\[,]\s*[-+]?\.\d|\d\.\s*($|[#,}\]])", "Put a digit on both sides of a point, as in 0.5."),
    (r'"[^"]*\\', "Write paths with forward slashes, or in single quotes."),
    (r"""^[^=]+=\s*[^\s"'\[{]""", 'Put names and expressions in quotes, as in q = "1 - p".'),
)


def read_toml(path: Path) -> Table:
    return parse_toml(read_text(path), str(path))


def parse_toml(text: str, origin: str) -> Table:
    repaired = _repair(text, origin)
    try:
        return tomllib.loads(repaired)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), repaired, origin)) from None
    except ValueError:
        raise InputError(f"{origin} holds a number with thousands of digits. Shorten it.") from None


def _repair(text: str, origin: str) -> str:
    """Straighten quotes, signs and spaces outside strings, and quote keys such as θ."""
    brackets = dots = 0

    def repair_piece(match: re.Match[str]) -> str:
        nonlocal brackets, dots
        piece, kind = match[0], match.lastgroup
        if kind in ("curly", "single"):
            return f'"{match[kind]}"'
        if kind == "word":
            return piece if piece.isascii() else f'"{piece}"'
        if kind == "other":
            brackets += (piece in "[{") - (piece in "]}")
            dots = dots + 1 if piece == "." else 0 if piece in "=,[]{}" else dots
            if max(brackets, dots) > limits.TABLE_NESTING:
                raise InputError(
                    f"{origin} nests tables or lists past the limit of {limits.TABLE_NESTING} "
                    "levels. A job needs four at most; look for unclosed brackets."
                )
            if piece in MINUS_SIGNS:
                return "-"
            return " " if piece.isspace() else "" if is_invisible(piece) else piece
        return piece

    return _PIECES.sub(repair_piece, text)


def _explain(message: str, text: str, origin: str) -> str:
    place = _ERROR_PLACE.search(message)
    lines = text.rstrip("\n").split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1]
    column = int(place[2]) - 1 if place else len(line)
    reason = _ERROR_PLACE.sub("", message)[:200]
    if "overwrite" in reason or "twice" in reason or "Duplicate" in reason:
        hint = "Give each key and table once."
    else:
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line[:500])), "")
    heading = f"{origin}, line {number}, is not valid TOML: {reason}. {hint}".rstrip()
    return f"{heading}\n{point_at(line, column)}"


def point_at(text: str, position: int, reach: int = 50) -> str:
    """Two lines: the text around a position, and a caret under it."""
    first = max(0, position - reach)
    excerpt = "".join(c if c.isprintable() else " " for c in text[first : position + reach])
    return f"    {excerpt}\n    {' ' * (position - first)}^"
