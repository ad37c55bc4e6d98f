"""What Linux hides: Windows renames no open file, and has its own pipes and paths."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from helpers import COMMAND, assert_identical, run, tile_files

import scanner
from scanner.common import files
from scanner.common.wording import as_command

JOB = Path(__file__).with_name("plane.toml")
SMALL = {"axes": {"r": [1.1, 1.5, 1.9], "b": [0.003, 0.009]}, "tile": 2, "device": "cpu"}
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows refuses this")


def test_a_file_is_replaced_once_its_reader_lets_go():
    files.write_text(path := Path("a.txt"), "old")
    with path.open() as reader:
        threading.Timer(0.3, reader.close).start()
        files.write_text(path, "new")
    assert path.read_text() == "new"


def test_an_open_result_of_our_own_does_not_block_a_new_one():
    old = scanner.scan(JOB, "out.h5", **SMALL)
    assert old["period"].shape == (3, 2)
    new = scanner.scan(JOB, "out.h5", overwrite=True, **SMALL | {"axes": {"b": [0.003]}})
    assert new["period"].shape == (64, 1)


@on_windows
def test_a_result_that_another_program_holds_is_named_and_nothing_is_lost(monkeypatch):
    monkeypatch.setattr(files, "_PATIENCE", 0.1)
    wanted = scanner.scan(JOB, **SMALL)
    scanner.scan(JOB, "out.h5", **SMALL | {"axes": {"b": [0.003]}})
    with (
        Path("out.h5").open("rb"),
        pytest.raises(scanner.ScannerError, match=r"open in another program.*tiles are safe"),
    ):
        scanner.scan(JOB, "out.h5", overwrite=True, **SMALL)
    assert_identical(scanner.merge("out.h5"), wanted)
    Path("chart.png").touch()
    with Path("chart.png").open("rb"):
        done = run("plot", "out.h5", "-o", "chart.png")
    assert done.exit_code and "chart.png: it is open in another program" in done.stderr


def test_a_folder_that_cannot_be_removed_does_not_fail_the_scan(monkeypatch, caplog):
    """As on Windows, while some program has one of its tiles open."""
    for shard in range(2):
        scanner.scan(JOB, "out.h5", shard=(shard, 2), **SMALL)
    replace = Path.replace

    def refusing(source, target):
        if source.name == "out.h5.tiles":
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refusing)
        assert_identical(scanner.merge("out.h5"), scanner.scan(JOB, **SMALL))
    assert "is left behind" in caplog.text and tile_files()
    assert scanner.scan(JOB, "out.h5", **SMALL).complete and not tile_files()


@on_windows
def test_a_path_that_is_too_long_is_explained():
    assert "longer than Windows" in files.describe_os_error(FileNotFoundError(2, "", "a" * 260))


def test_greek_letters_in_paths_files_and_pipes():
    folder = Path("Ψ and ω").absolute()
    folder.mkdir()
    model = "import scanner\n\nθ = scanner.Model(lambda s, p: p['a'] * s[0], start={'x': 1}, "
    (folder / "mine.py").write_text(
        f"{model}parameters={{'a': 0.5}}, name='μ')\n", encoding="utf-8"
    )
    environment = {
        k: v for k, v in os.environ.items() if k not in ("PYTHONIOENCODING", "PYTHONUTF8")
    }
    info = [*COMMAND, "info", folder / "λ.h5"]
    done = subprocess.run(info, capture_output=True, env=environment)
    assert done.returncode == 2 and str(folder / "λ.h5") in done.stderr.decode()
    job = {"model": f"{folder / 'mine.py'}:θ", "axes": {"a": [0.5]}, "measure": "trajectory"}
    scanner.scan(job, folder / "λ.h5", device="cpu")
    done = subprocess.run(info, capture_output=True, env=environment)
    assert done.returncode == 0 and "μ" in done.stdout.decode()


def test_a_suggested_command_can_be_pasted_into_the_shell():
    name = str(Path("my results", "a&b.h5"))
    Path("echo.py").write_text("import sys; print(sys.argv[1:])")
    line = as_command(sys.executable, "echo.py", name)
    assert subprocess.check_output(line, shell=True, text=True).strip() == str([name])
