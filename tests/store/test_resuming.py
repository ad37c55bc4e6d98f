"""Interruptions and conflicts: finished work is never lost, and jobs never mix."""

import errno
import shutil
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import HENON, VERSION_1, assert_identical, run, span

import scanner
from scanner.run import scan as scan_module
from scanner.store import claiming
from scanner.store.tile_folder import TileFolder

OTHER = HENON | {"start": {"x": 0.2}}


@pytest.fixture
def written(monkeypatch):
    """The tiles written; the disk is full from tile `written.full_at` on."""

    class Written(list):
        full_at = None

    tiles, write = Written(), TileFolder.write

    def recording(folder, tile, *arguments):
        if tiles.full_at is not None and tile >= tiles.full_at:
            raise OSError(errno.ENOSPC, "")
        write(folder, tile, *arguments)
        tiles.append(tile)

    monkeypatch.setattr(TileFolder, "write", recording)
    monkeypatch.setattr("scanner.run.local._wait_until", in_order)
    return tiles


def in_order(running, *_):
    for future in running:
        future.result()
    return set()


def interrupt(written, job=HENON, **options):
    written.full_at = 4
    with pytest.raises(scanner.ScannerError, match=r"No space left.*tiles are kept"):
        scanner.scan(job, "out.h5", tile=8, **options)
    written.full_at = None
    written.clear()


def tile_path(tile):
    return TileFolder.open(Path("out.h5.tiles")).tile_path(tile)


@pytest.mark.parametrize("options", [{"tile": 8}, {"tile": 5}, {"overwrite": True}])
def test_resuming_computes_only_what_is_missing(written, options):
    interrupt(written)
    assert_identical(scanner.scan(HENON, "out.h5", **options), scanner.scan(HENON))
    assert written == [4, 5]
    assert [path.name for path in Path().iterdir()] == ["out.h5"]


def with_rule(slope):
    @jax.custom_jvp
    def half(x):
        return x / 2

    half.defjvps(lambda tangent, *_: slope * tangent)
    model = scanner.Model(lambda s, p: half(s[0]) + p["a"], start={"x": 0}, parameters={"a": 1})
    return {"model": model, "axes": {"a": [1, 2]}}


def test_an_edited_derivative_rule_makes_another_job():
    for _ in range(2):
        scanner.scan(with_rule(0.5), "out.h5")
    with pytest.raises(scanner.InputError, match="the map has changed"):
        scanner.scan(with_rule(0.25), "out.h5")


def test_a_scan_from_before_rules_were_recorded_is_still_this_job(monkeypatch, caplog):
    with monkeypatch.context() as earlier:
        earlier.setattr("scanner.job.job._derivative_rules", lambda _: "")
        scanner.scan(with_rule(0.5), "out.h5")
    assert scanner.scan(with_rule(0.5), "out.h5").complete and "derivative rules" in caplog.text


def test_a_scan_of_the_first_release_with_a_step_counter_resumes(caplog):
    """Its finished tile holds the first two cells, and the counter has an exponent there."""
    shutil.copytree(VERSION_1 / "counter.h5.tiles", "out.h5.tiles")
    begun = scanner.open_result("out.h5")
    kept, job = begun["spectrum"][:2].copy(), begun.job
    result = scanner.scan(job, "out.h5")
    assert result.complete and "release 0.1.0" in caplog.text
    np.testing.assert_array_equal(result["spectrum"][:2], kept)
    for stored, new in zip(result["spectrum"][2:], scanner.scan(job)["spectrum"][2:], strict=True):
        assert stored.tolist() == sorted([*new, 0], reverse=True)


def test_a_finished_scan_is_reused_unless_overwritten(written):
    scanner.scan(HENON, "out.h5")
    scanner.scan(HENON, "out.h5", tile=3)
    assert written == [0]
    scanner.scan(HENON, "out.h5", overwrite=True)
    assert written == [0, 0]


def test_an_unfinished_scan_can_be_read_but_not_merged(written):
    interrupt(written)
    partial = scanner.open_result("out.h5")
    assert partial.info()["progress"] == {
        "cells": 240,
        "cells_done": 192,
        "tiles": 6,
        "tiles_done": 4,
    }
    assert partial["period"].mask.sum() == 48
    assert (partial["period"] == scanner.scan(HENON)["period"]).all()
    legend = scanner.plot(partial).get_legend()
    assert legend.get_texts()[-1].get_text() == "not computed"
    merged = run("merge", "out.h5")
    assert merged.exit_code == 1 and "2 of 6 tiles are missing (4-5)" in merged.stderr


def test_another_job_never_replaces_stored_work_unasked(written):
    interrupt(written)
    with pytest.raises(scanner.InputError, match=r"unfinished.*start.x is 0.1 there and 0.2 here"):
        scanner.scan(OTHER, "out.h5")
    scanner.scan(HENON, "out.h5")
    before = Path("out.h5").read_bytes()
    with pytest.raises(scanner.InputError, match="--overwrite"):
        scanner.scan(OTHER, "out.h5")
    assert Path("out.h5").read_bytes() == before


def test_overwriting_discards_another_jobs_tiles(written):
    interrupt(written)
    assert_identical(scanner.scan(OTHER, "out.h5", tile=8, overwrite=True), scanner.scan(OTHER))
    assert written == list(range(6))


def test_an_old_result_stays_until_its_replacement_is_whole(written):
    scanner.scan(HENON, "out.h5")
    interrupt(written, OTHER, overwrite=True)
    assert_identical(scanner.open_result("out.h5"), scanner.scan(HENON))
    assert_identical(scanner.scan(OTHER, "out.h5"), scanner.scan(OTHER))


def test_foreign_files_are_left_alone():
    Path("notes.h5").write_text("precious")
    Path("out.h5.tiles").mkdir()
    Path("out.h5.tiles/notes").write_text("precious")
    for output, overwrite in (
        ("notes.h5", False),
        ("out.h5", True),
        ("job.toml", True),
        (".", True),
    ):
        with pytest.raises(scanner.InputError):
            scanner.scan(HENON, output, overwrite=overwrite)
    assert Path("notes.h5").read_text() == Path("out.h5.tiles/notes").read_text() == "precious"


def test_damaged_and_misplaced_tiles_are_computed_again(written):
    interrupt(written)
    tile_path(0).write_bytes(tile_path(0).read_bytes()[:999])
    shutil.copy(tile_path(3), tile_path(1))
    chunk = TileFolder.open(Path("out.h5.tiles")).read(2, ["lyapunov"]).chunks["lyapunov"].tobytes()
    flipped = chunk[:50] + bytes([chunk[50] ^ 1]) + chunk[51:]
    tile_path(2).write_bytes(tile_path(2).read_bytes().replace(chunk, flipped))
    assert_identical(scanner.scan(HENON, "out.h5"), scanner.scan(HENON))
    assert sorted(written) == [0, 1, 2, 4, 5]


def test_a_failed_merge_keeps_the_tiles(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("scanner.store.merging.free_bytes", lambda _: 0)
        with pytest.raises(scanner.ScannerError, match="tiles are safe"):
            scanner.scan(HENON, "out.h5")
    assert not Path("out.h5").exists()
    assert_identical(scanner.merge("out.h5"), scanner.scan(HENON))


def test_too_little_disk_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(claiming, "free_bytes", lambda _: 10**6)
    with pytest.raises(scanner.InputError, match=r"needs up to 13\d MB.*1 MB free"):
        scanner.scan(output="out.h5", model="henon", axes={name: span(0, 1, 1000) for name in "ab"})
    assert not list(Path().iterdir())


def test_a_scan_that_runs_through_reads_no_tile_back(monkeypatch):
    monkeypatch.setattr(TileFolder, "read", None)
    assert_identical(scanner.scan(HENON, "out.h5", tile=7), scanner.scan(HENON))
    assert [path.name for path in Path().iterdir()] == ["out.h5"]


def test_a_draft_that_is_lost_costs_only_a_merge(monkeypatch):
    """Another scan of the same output clears it away, taking it for a killed scan's."""
    write = TileFolder.write

    def clearing(folder, tile, *arguments):
        write(folder, tile, *arguments)
        if tile == 3:
            shutil.rmtree("out.h5.tiles/draft")

    monkeypatch.setattr(TileFolder, "write", clearing)
    assert_identical(scanner.scan(HENON, "out.h5", tile=7), scanner.scan(HENON))


def test_an_interrupted_scan_leaves_no_draft(written):
    interrupt(written)
    assert not Path("out.h5").exists() and not list(Path().rglob("*.part"))


def test_a_draft_that_lacks_another_processs_tiles_is_dropped(monkeypatch):
    merging = scan_module.merging_meanwhile

    @contextmanager
    def with_company(*arguments):
        with merging(*arguments) as save:
            scanner.scan(HENON, "out.h5", tile=7, shard="0/2")
            yield save

    monkeypatch.setattr(scan_module, "merging_meanwhile", with_company)
    assert_identical(scanner.scan(HENON, "out.h5", tile=7), scanner.scan(HENON))
