import sys
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import scanner
from scanner.cli import main

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "scanner"]


def span(first, last, points):
    return {"from": first, "to": last, "points": points}


HENON = {"model": "henon", "axes": {"a": span(0, 2, 20), "b": span(-0.3, 0.3, 12)}}
HENON_OPTIONS = ["--model", "henon", "--axis", "a=0:2:20", "--axis", "b=-0.3:0.3:12"]


def regimes(result):
    return np.array(result.classes("regime"))[result["regime"]].tolist()


def scan_map(equations, axes, start, **tables):
    return scanner.scan(model={"equations": equations}, axes=axes, start=start, **tables)


def assert_identical(one, other):
    assert one.fields == other.fields
    for field in one.fields:
        np.testing.assert_array_equal(one[field], other[field], err_msg=field, strict=True)


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
