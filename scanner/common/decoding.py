"""Turning a file's bytes into text, whichever editor saved it."""

import codecs
import logging
import re
from pathlib import Path

from scanner.common import limits
from scanner.common.errors import InputError, suggest

log = logging.getLogger(__name__)

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def missing_file(path: Path) -> InputError:
    try:
        siblings = [entry.name for entry in path.parent.iterdir() if entry.suffix == path.suffix]
    except OSError:
        siblings = []
    return InputError(f"{path} does not exist. {suggest(path.name, sorted(siblings))}".rstrip())


def read_text(path: Path) -> str:
    """The file's text, with plain line feeds and no byte-order mark."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise missing_file(path) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Give a text file.") from None
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file. Give a TOML job or model file here.")
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"{path} is over the limit of {limits.FILE_BYTES // 2**20} MiB for a job or model "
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
