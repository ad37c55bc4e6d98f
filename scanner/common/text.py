"""Reading a TOML file as people really save it.

The bytes are decoded whichever editor wrote them. Then the curly quotes, long dashes and odd spaces
that come from word processors and PDFs are straightened, and `tomllib` does the rest.
"""

import codecs
import logging
import re
import tomllib
from pathlib import Path

from scanner.common import limits
from scanner.common.errors import InputError, suggest
from scanner.common.tables import GREEK, MINUS_SIGNS, Table, is_invisible

log = logging.getLogger(__name__)

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECES = re.compile(
    r'''(?P<left>(?<![^\n])[ \t]*\w+(?:['′’]|\[[\w +-]+\]|\([\w ,+-]+\)|\{[\w +-]+\})(?=[ \t]*=))
    |(?P<verbatim>"""(?:[^\\]|\\.)*?"{3,5}|\'\'\'.*?\'{3,5}
        |"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#[^\n]*)
    |[“„”"](?P<curly>[^“”"\n]*)[“”"]|[‘’](?P<single>[^‘’\n]*)[‘’]
    |(?P<word>[\w∆-]+)
    |(?P<other>[^\n ])''',
    re.VERBOSE | re.DOTALL,
)
_FENCED = re.compile(r"^[ \t]*(```|~~~)[^\n]*\n(.*?)^[ \t]*\1", re.MULTILINE | re.DOTALL)
# In double quotes TOML would refuse these, or read \b, \f, \n, \r and \t as control characters.
_LATEX = re.compile(
    rf"(?<!\\)\\(?:{'|'.join(GREEK)}|d?frac|left|right|begin|text|times|cdot|[bp]mod|sqrt|sin|cos|exp|tanh?)(?![A-Za-z])"
)
_ERROR_PLACE = re.compile(r" \(at line (\d+), column (\d+)\)")
_HINTS = (
    (r"=\s*[-+]?\d+,\d+\s*($|#|[,}])", "Write decimals with a point, as in 0.5."),
    (r"[=\[,]\s*[-+]?\.\d|\d\.\s*($|[#,}\]])", "Put a digit on both sides of a point, as in 0.5."),
    (r'"[^"]*\\', "Put LaTeX in single quotes, and write a path with forward slashes."),
    (r"""^[^=]+=\s*[^\s"'\[{]""", 'Put names and expressions in quotes, as in q = "1 - p".'),
)


def missing_file(path: Path) -> InputError:
    try:
        siblings = [entry.name for entry in path.parent.iterdir() if entry.suffix == path.suffix]
    except OSError:
        siblings = []
    return InputError(f"{path} does not exist. {suggest(path.name, sorted(siblings))}".rstrip())


def read_text(path: Path, most_bytes: int = limits.FILE_BYTES) -> str:
    """The file's text, with plain line feeds and no byte-order mark."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except FileNotFoundError:
        raise missing_file(path) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Give a text file.") from None
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file. Give a TOML job or model file here.")
    if len(data) > most_bytes:
        raise InputError(
            f"{path} is over the limit of {most_bytes // 2**20} MiB for such a "
            "file. Check the path, and give long axes as from, to and points."
        )
    try:
        text = _decode(data, path)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _decode(data: bytes, path: Path) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) // 4:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return _decode_code_page(data, path)


def _decode_code_page(data: bytes, path: Path) -> str:
    """Windows code pages carry no mark, so any guess that could matter is announced.

    Accented letters sit inside Latin words; Greek symbols in equations stand alone.
    """
    content = re.sub(rb"#[^\r\n]*", b"", data)
    letter = rb"[\xc0-\xd6\xd8-\xf6\xf8-\xff]"
    alone = re.findall(rb"(?<![A-Za-z])" + letter + rb"(?![A-Za-z])", content)
    is_greek = 2 * len(alone) > len(re.findall(letter, content))
    encoding = "windows-1253" if is_greek else "windows-1252"
    if not content.isascii():
        log.warning(
            "%s is not UTF-8 and was read as %s. If names or labels look wrong, save it as UTF-8.",
            path,
            encoding,
        )
    return data.decode(encoding, errors="replace")


def read_toml(path: Path) -> Table:
    return parse_toml(read_text(path), str(path))


def parse_toml(text: str, origin: str) -> Table:
    repaired = _repair(_without_fence(text), origin)
    try:
        return tomllib.loads(repaired)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), repaired, origin)) from None
    except ValueError:
        raise InputError(f"{origin} holds a number with thousands of digits. Shorten it.") from None


def _without_fence(text: str) -> str:
    """Of Markdown. Lines keep their numbers, and a fence inside a string is left alone."""
    first = re.search("```|~~~", text)
    if not first or re.search("\"\"\"|'''", text[: first.start()]):
        return text
    fenced = _FENCED.match(text, text.rfind("\n", 0, first.start()) + 1)
    return "\n" * text.count("\n", 0, fenced.start(2)) + fenced[2] if fenced else text


def _repair(text: str, origin: str) -> str:
    """Straighten quotes, signs and spaces outside strings, quote keys such as θ and
    x[n+1], and keep the backslashes of LaTeX."""
    brackets = dots = 0

    def repair_piece(match: re.Match[str]) -> str:
        nonlocal brackets, dots
        piece, kind = match[0], match.lastgroup
        if kind in ("curly", "single"):
            return f'"{match[kind]}"'
        if kind == "left":
            return f'"{piece.strip()}"'
        if kind == "verbatim" and piece[0] == '"' and _LATEX.search(piece):
            return piece.replace("\\", "\\\\")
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
