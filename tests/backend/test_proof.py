"""Native code on a platform where the tests have not run: this one, with its trust withdrawn."""

import sys
from pathlib import Path

import pytest

import scanner
from scanner.backend.llvm import machine, proof

pytestmark = pytest.mark.skipif(machine.this_processor() is None, reason="no native code here")

LINE = {"model": "logistic", "axes": {"r": [2.5, 3.2, 3.5]}, "device": "cpu"}
# Makes the child's native code add where it should subtract, and keeps that out of the cache.
MISCOMPILING = """
from scanner.backend.llvm import executable, printing
printing._ON_FLOATS["sub"] = "fadd"
executable.cached_for = lambda program, identity, build: build()
executable.cached = lambda identity, build: build()
from scanner.run.native_trial import main
main()
"""


@pytest.fixture
def untried(monkeypatch, tmp_path):
    """Returns a function that replaces the trial's program, and counts its runs in a file."""
    kept = {}
    monkeypatch.setattr(proof, "TRUSTED_PLATFORMS", set())
    monkeypatch.setattr(proof, "keep", kept.__setitem__)
    monkeypatch.setattr(proof, "recall", kept.__getitem__)
    monkeypatch.setattr(proof, "_verdict", proof._verdict.__wrapped__)  # as in a new process

    def use(script):
        counted = f"open('runs', 'a').write('x')\n{script}"
        monkeypatch.setattr(proof, "_COMMAND", [sys.executable, "-c", counted])

    return use


@pytest.mark.slow
def test_native_code_is_used_once_it_has_passed(untried):
    assert scanner.scan(**LINE).info()["backend"] == "native"
    untried("raise SystemExit(1)")
    assert scanner.scan(**LINE).info()["backend"] == "native" and not Path("runs").exists()


@pytest.mark.parametrize(
    ("script", "reason"),
    [("import os; os.abort()", "it ended with status"), (MISCOMPILING, "disagrees with XLA in")],
    ids=["a crash", "wrong numbers"],
)
def test_xla_takes_over_with_the_reason_and_the_verdict_is_kept(untried, caplog, script, reason):
    untried(script)
    for _ in range(2):
        caplog.clear()
        result = scanner.scan(**LINE)
        assert result.info()["backend"] == "xla" and result["period"].tolist() == [1, 2, 4]
        assert reason in caplog.text
    with pytest.raises(scanner.InputError, match=reason):
        scanner.scan(**LINE, backend="native")
    assert Path("runs").read_text() == "x"


@pytest.mark.skipif(sys.platform == "win32", reason="there are no signals")
def test_a_trial_that_was_killed_is_made_again(untried):
    untried("import os; os.kill(os.getpid(), 9)")
    assert proof.native_obstacle() and proof.native_obstacle()
    assert Path("runs").read_text() == "xx"
