import json
from contextlib import nullcontext
from pathlib import Path

from helpers import run

import scanner
from scanner.apps.bench import timing
from scanner.backend.choosing.inventory import Entry

JOB = 'model = "logistic"\n[axes]\nr = [2.5, 3.2]\nx = [0.2, 0.4]\n'


def test_bench_and_combining():
    Path("job.toml").write_text(JOB)
    done = run(
        "bench",
        "--job",
        "job.toml",
        "--sizes",
        "8,16",
        "-o",
        "a",
        "--label",
        "node $1",
        "--backend",
        "native",
    )
    assert done.exit_code == 0 and done.stdout == Path("a/bench.txt").read_text()
    found = json.loads(Path("a/bench.json").read_text())
    double, single = (r for r in found["runs"] if r["kind"] == "cpu")
    assert (double["precision"], single["precision"]) == ("float64", "float32")
    assert [timing["cells"] for timing in double["timings"]] == [64, 256]
    assert double["agreement"]["period"] == 1 and single["agreement"]["period"] > 0.95
    assert 0 < single["agreement"]["cycle_exponent"] < 1e-5

    counts = double["timings"][-1]
    assert double["backend"] == "native" and "launches a tile" in done.stdout
    assert counts["launches"] > 3 and counts["bytes_moved"] == 0 and 0 < counts["host_share"] < 1

    # As an earlier release wrote it, with no back end and no counts.
    del double["backend"]
    double["timings"] = [{key: t[key] for key in ("cells", "seconds")} for t in double["timings"]]
    double |= {"label": "elsewhere", "kind": "gpu", "device": "a mock"}
    double["answers"]["period"][:1024] = [0] * 1024
    Path("b.json").write_text(json.dumps(found | {"runs": [double]}))
    both = run("bench", "--combine", "b.json", "a/bench.json", "-o", "c")
    assert "75.00%" in both.stdout.splitlines()[1] and "with node $1" in both.stdout
    assert Path("c/bench.png").read_bytes().startswith(b"\x89PNG")

    Path("b.json").write_text(json.dumps(found | {"job": {}}))
    assert "another job" in run("bench", "--combine", "a/bench.json", "b.json").stderr


def test_every_back_end_is_timed(monkeypatch):
    monkeypatch.setattr(Entry.__new__, "__defaults__", (("float64",),))  # its precisions
    monkeypatch.setattr(timing, "cache_in", lambda _: nullcontext())  # to spare the compiles
    Path("job.toml").write_text(JOB)
    timed = scanner.bench(job="job.toml", sizes=[16])["runs"]
    runs = {found["backend"]: found for found in timed if found["kind"].startswith("cpu")}
    assert [found["kind"] for found in runs.values()] == ["cpu", "cpu opencl", "cpu xla"]
    assert list(runs) == ["native", "opencl", "xla"]
    assert all(found["agreement"]["period"] == 1 for found in runs.values())
    assert runs["opencl"]["timings"][0]["bytes_moved"] >= 16**2 * 43  # a cell's fields


def test_bad_requests():
    Path("junk.json").write_text('{"format": 1, "runs": 3}')
    for arguments, message in (
        (["--combine", "junk.json"], "not a bench.json"),
        (["junk.json"], "--combine"),
        (["--backend", "cuda"], "opencl"),
        (["--sizes", "big"], "whole number"),
    ):
        done = run("bench", *arguments)
        assert done.exit_code == 2 and message in done.stderr
