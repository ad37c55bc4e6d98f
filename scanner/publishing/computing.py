"""A panel's scan and bifurcations, kept by fingerprint so that nothing is computed twice."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scanner.backend.options import Hardware
from scanner.bifurcation.api import along_ranges
from scanner.job.reading import merge_tables, read_job
from scanner.plots.overlays import Found, if_any
from scanner.publishing.reading import Panel
from scanner.run.scan import scan
from scanner.store.files import prepare_output, write_text
from scanner.store.opening import open_result
from scanner.store.result import Result


@dataclass(frozen=True)
class Scans:
    folder: Path
    hardware: Hardware
    progress: bool

    def result(self, panel: Panel) -> Result:
        assert panel.job is not None
        path = self.folder / f"{panel.job.fingerprint[:16]}.h5"
        if path.is_file():
            return open_result(path)
        return scan(panel.tables, path, progress=self.progress, **self.hardware._asdict())

    def bifurcations(self, panel: Panel) -> Found:
        """Of the kinds that the panel asks for, over the axes that it draws."""
        wanted = panel.options.get("overlay", False)
        if not wanted or panel.job is None:
            return []
        held = panel.options.get("at", {})
        ends: dict[str, Any] = {
            axis.name: {"values": axis.values[[0, -1]].tolist(), "scale": axis.table["scale"]}
            for axis in panel.job.axes
            if len(axis) > 1 and axis.name not in held
        }
        tables = merge_tables(
            panel.tables, {"measure": "equilibrium", "axes": ends, "parameters": held}
        )
        path = self.folder / f"{read_job(tables, {}).fingerprint[:16]}-bifurcations.json"
        if not path.is_file():
            found = if_any(lambda: along_ranges(tables, {}))
            write_text(prepare_output(path), json.dumps(found))
        return [
            item
            for item in json.loads(path.read_text())
            if wanted is True or item["kind"] in wanted
        ]
