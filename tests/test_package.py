import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import scanner


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(tmp_path):
    shutil.copytree(
        ROOT / "scanner", "source/scanner", ignore=shutil.ignore_patterns("__pycache__")
    )
    shutil.copytree(ROOT / "jobs", "source/jobs")
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", "source"]
    subprocess.run(build, check=True, capture_output=True)
    shutil.unpack_archive(next(Path("dist").glob("parameter_plane_scanner-*.whl")), "site", "zip")

    script = (
        "import scanner; print(scanner.__file__, len(scanner.list_models()));"
        "scanner.figures('out', papers='elsayed-din', numbers=5, quick=True)"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert (
        printed.strip() == f"{tmp_path / 'site/scanner/__init__.py'} {len(scanner.list_models())}"
    )
    assert Path("out/elsayed-din/fig-05.png").exists()
    assert len(list(Path("site").rglob("fig-*.toml"))) == 36
    assert len(list(Path("site").rglob("computed.py"))) == 4
    assert Path("site/scanner/py.typed").exists() and any(Path("site").rglob("page.html"))
    (about,) = Path("site").glob(f"*-{scanner.__version__}.dist-info")
    assert "License-Expression: MIT" in (about / "METADATA").read_text("utf-8")
    assert (about / "licenses" / "LICENSE").exists()


def test_the_release_files_name_this_version():
    version = scanner.__version__
    for name, text in (
        ("CITATION.cff", f"\nversion: {version}\n"),
        ("CHANGELOG.md", f"\n## {version}\n"),
        ("docs/tutorial.md", f"scanner-{version}-py3-none-any.whl"),
    ):
        assert text in (ROOT / name).read_text("utf-8")


def test_every_public_name_loads():
    assert all(getattr(scanner, name) for name in scanner.__all__)
    assert not hasattr(scanner, "no_such_name")
