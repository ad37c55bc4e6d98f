"""Job files as editors, word processors and PDFs leave them."""

import codecs
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scanner import InputError
from scanner.common import limits
from scanner.common.text import parse_toml
from scanner.job.reading import read_job

CLEAN = """# Hénon-like
[model.equations]
x = "mu - theta*x^2 + y"
y = "b*x*exp(-x)"
[axes]
theta = { from = -1, to = 2, points = 4 }
[parameters]
mu = 1
b = -0.3
[start]
x = 0.1
y = 0.1
"""
GREEK = CLEAN.replace("theta", "θ").replace("mu", "μ").replace("é", "e")
SAVED = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "end-of-file mark": CLEAN.encode() + b"\x1a",
    "western code page": CLEAN.replace("mu", "µ").replace("^2", "²").encode("cp1252"),
    "greek code page": GREEK.encode("cp1253"),
    "greek keys": GREEK.encode(),
    "minus signs": CLEAN.replace("-", "−").encode(),
    "curly quotes": CLEAN.replace('= "', "= “").replace('"', "”").encode(),
    "hard spaces": CLEAN.replace(" ", "\u00a0").encode(),
    "from a pdf": CLEAN.replace("mu - theta*x^2", "𝜇\u200b − 𝜃·𝑥²").encode(),
}


def fingerprint(data):
    Path("job.toml").write_bytes(data)
    return read_job("job.toml", {}).fingerprint


@pytest.mark.parametrize("name", SAVED)
def test_every_saved_form_is_the_same_job(name):
    assert fingerprint(SAVED[name]) == fingerprint(CLEAN.encode())


def test_a_guessed_code_page_is_announced_only_if_it_could_matter(caplog):
    fingerprint(CLEAN.encode("cp1252"))
    assert not caplog.text
    fingerprint(SAVED["greek code page"])
    assert "windows-1253" in caplog.text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"#" * (limits.FILE_BYTES + 1), "limit of 4 MiB"),
        (b"a = " + b"[" * 5000, "limit of 32"),
        (b"a" + b".a" * 5000 + b" = 1", "limit of 32"),
        (b"a = " + b"9" * 5000, "thousands of digits"),
        (b"\x89HDF\r\n", "HDF5"),
        (b"PK\x03\x04\x00\x01 a zipped document", "not a text file"),
        (b"[parameters]\nb = 0,3\n", "line 2.*decimals with a point"),
        (b"[parameters]\nb = .3\n", "digit on both sides"),
        (b"model = henon\n", "in quotes"),
        (b'model = "C:\\maps\\mine.toml"\n', "forward slashes"),
        (b"a = 1\na = 2\n", "once"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_gets_its_cause_and_remedy(data, message):
    with pytest.raises(InputError, match=message):
        fingerprint(data)


def test_strings_are_left_as_written():
    assert parse_toml('a = "“x” − θ # [[" # it’s', "") == {"a": "“x” − θ # [["}


@given(st.text("ab1=.\"'[]{}#\n θ−“”\\,", max_size=30))
def test_any_text_is_a_table_or_an_input_error(text):
    try:
        assert isinstance(parse_toml(text, "job"), dict)
    except InputError as error:
        assert str(error).startswith("job")
