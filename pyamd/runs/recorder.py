"""Turns a method's outputs into the files of its run folder. Only rank 0 has one."""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, replace
from importlib import metadata
from typing import Any

from pyamd.common import storage
from pyamd.common.events import EVENT_COLUMNS, Event, Line, Record, Rewind
from pyamd.common.extxyz import frame_text
from pyamd.common.options import Limits, declared
from pyamd.common.stopwatch import Stopwatch
from pyamd.engine import mpi, plugin
from pyamd.methods.base import Method
from pyamd.methods.options import setting_groups
from pyamd.runs import layout
from pyamd.runs.checkpoint import Checkpoint, Start
from pyamd.runs.folder import RunFolder, csv_line, without_nan

Amend = Callable[[dict[str, Any]], dict[str, Any]]  # adds a study's part to a summary


class Recorder:
    def __init__(
        self,
        folder: RunFolder,
        start: Start,
        method: Method,
        limits: Limits,
        amend: Amend | None = None,
    ) -> None:
        self.amend = amend or (lambda summary: summary)
        self.folder = folder
        self.start = start
        self.method = method
        self.limits = limits
        self.cpu_seconds = 0.0
        self.force_calls: dict[str, int] = {}  # by work
        self._stopwatch = Stopwatch()
        self._versions = {"pyamd": metadata.version("pyamd"), **plugin.describe()}
        del self._versions["styles"]

    def begin(self, checkpoint: Checkpoint | None) -> None:
        folder, state = self.folder, self.method.history.state
        if checkpoint:
            folder.cut_back_to(checkpoint.sizes)
        else:
            self._write_checkpoint({})
            folder.replace(layout.START, storage.dump(self.start))
        if not folder.sizes:
            text = frame_text(state.structure, state.x, energy=state.energy, time=0.0)
            folder.replace(layout.INITIAL, text.encode())
            folder.append(layout.EVENTS, csv_line(EVENT_COLUMNS + self.method.columns))
            folder.append(layout.STATES, "")
        self.save("running")

    def take(self, output: Event | Record | Line | Rewind) -> None:
        folder = self.folder
        if isinstance(output, Event):
            row, state = output.row, output.state
            folder.append(layout.EVENTS, csv_line(row.values()))
            if output.line:
                folder.append(layout.MOVES, output.line)
            if state:
                facts = {"event": row["event"], "time": row["time"], "energy": state.energy}
                text = frame_text(state.structure, state.x, output.move, **facts)
                folder.append(layout.STATES, text)
        elif isinstance(output, Line):
            folder.append(output.file, output.text)
        elif isinstance(output, Record):
            header = "" if folder.sizes.get(output.table) else csv_line(output.row)
            folder.append(output.table, header + csv_line(output.row.values()))
        else:
            sizes = folder.sizes_after(output.events, len(self.method.history.state.x))
            self._write_checkpoint(sizes)  # first, so that no checkpoint outlives its events
            folder.cut_back_to(sizes)
            self._summary = self.summary("running")

    def save(self, status: str) -> None:
        self._write_checkpoint(self.folder.sizes)
        for name, content in self.method.documents().items():
            if not isinstance(content, str):
                content = "".join(map(csv_line, [content[0], *(row.values() for row in content)]))
            self.folder.replace(name, content.encode())
        self._write_summary(self.summary(status))

    def fall_back(self, status: str, failure: str | None = None) -> None:
        """To the last checkpoint, after work was interrupted in between."""
        checkpoint = replace(
            self._checkpoint, cpu_seconds=self.cpu_seconds, force_calls=self.force_calls
        )
        self.folder.replace(layout.CHECKPOINT, storage.dump(checkpoint))
        self.folder.cut_back_to(checkpoint.sizes)
        warnings = self._summary["warnings"] + [{"code": "failed", "message": failure}] * bool(
            failure
        )
        self._write_summary(
            self.amend(self._summary | self._costs() | {"status": status, "warnings": warnings})
        )

    def _costs(self) -> dict[str, Any]:
        calls = Counter(self.force_calls)
        by_guide = calls.pop("guide", 0)
        return {
            "cpu_seconds": round(self.cpu_seconds, 3),
            "cpu_shares": self._stopwatch.shares(),
            "force_calls": calls.total(),
            "force_calls_by_work": dict((+calls).most_common()),
        } | ({"guide_calls": by_guide} if self.start.model.guide else {})

    def _write_summary(self, summary: dict[str, Any]) -> None:
        self._summary = summary
        text = json.dumps(without_nan(summary), indent=1, default=lambda value: value.tolist())
        self.folder.replace(layout.SUMMARY, text.encode() + b"\n")

    def summary(self, status: str) -> dict[str, Any]:
        return self.amend(self._own_summary(status))

    def _own_summary(self, status: str) -> dict[str, Any]:
        method, model, settings = self.method, self.start.model, self.start.settings
        history, options = method.history, declared(setting_groups(), self.start.method)
        structure = history.state.structure
        md_time = history.md_steps * method.md.timestep
        return {
            "format": layout.FORMAT,
            "method": self.start.method,
            "status": status,
            "units": model.unit_style,
            "temperature": method.md.temperature or None,
            "events": history.events,
            "time": history.time,
            "md_steps": history.md_steps,
            **self._costs(),
            "ranks": mpi.WORLD.size,
            "boost": history.time / md_time if md_time and history.time else None,
            "held_atoms": history.catalogue.most_held,
            **method.results(),
            **method.guide_results(),
            "warnings": [
                {"code": code, "message": message} for code, message in history.warnings.items()
            ],
            "system": {
                "source": model.source,
                "atoms": len(history.state.x),
                "mobile_atoms": int(structure.mobile.sum()),
                "partly_frozen_atoms": int((structure.mobile & ~structure.free.all(1)).sum()),
                "elements": list(structure.elements),
                "periodic": model.structure.periodic.tolist(),
                "bond_length": model.structure.spacing,
                "pair_style": model.pair_style,
                "pair_style_used": model.faster_style or model.pair_style,
                "single_precision": model.single_precision,
                "costly": model.is_costly,
                "set_aside": model.set_aside,
                "kept_fixes": model.forces,
                "assumed": model.assumed,
            },
            "settings": {each.name: settings.get(each.name, each.default) for each in options},
            "limits": asdict(self.limits),
            "versions": self._versions,
        }

    def _write_checkpoint(self, sizes: dict[str, int]) -> None:
        self.folder.flush(to_disk=True)
        progress = storage.dump(self.method.progress)
        self._checkpoint = Checkpoint(
            layout.FORMAT, progress, dict(sizes), self.limits, self.cpu_seconds, self.force_calls
        )
        self.folder.replace(layout.CHECKPOINT, storage.dump(self._checkpoint))
