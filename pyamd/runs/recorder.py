"""Turns a method's outputs into the files of its run folder. Only rank 0 has one."""

import json
from collections import Counter
from dataclasses import asdict, replace
from importlib import metadata
from typing import Any

import numpy as np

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
from pyamd.runs.findings import Findings
from pyamd.runs.folder import RunFolder, csv_line, without_nan
from pyamd.runs.integrity import Extent
from pyamd.thermodynamics import conditions

SHIFT = ("dx", "dy", "dz")


class Recorder:
    def __init__(
        self,
        folder: RunFolder,
        start: Start,
        method: Method,
        limits: Limits,
        findings: Findings | None = None,
    ) -> None:
        self.findings = findings
        self.folder = folder
        self.start = start
        self.method = method
        self.limits = limits
        self.cpu_seconds = 0.0
        self.force_calls: dict[str, int] = {}  # by work
        self._user = start.model.user
        self._is_unturned = np.array_equal(self._user.turn, np.eye(3))
        self._summary: dict[str, Any] = {}
        self._tables: dict[str, Extent] = {}
        self._is_over = False
        self._stopwatch = Stopwatch()
        self._versions = {"pyamd": metadata.version("pyamd"), **plugin.describe()}
        del self._versions["styles"]

    def begin(self, checkpoint: Checkpoint | None) -> None:
        folder, state = self.folder, self.method.history.state
        if checkpoint:
            folder.take_over(checkpoint.files)
        else:
            self._write_checkpoint()
            folder.replace(layout.START, storage.dump(self.start))
        if folder.extents:
            self._cut_back(self.summary("running"))
        else:
            text = frame_text(self._user, state.structure, state.x, energy=state.energy, time=0.0)
            folder.append(layout.INITIAL, text)
            folder.append(layout.EVENTS, csv_line(EVENT_COLUMNS + self.method.columns))
            folder.append(layout.STATES, "")
        self.save("running")

    def take(self, output: Event | Record | Line | Rewind) -> None:
        folder = self.folder
        if isinstance(output, Event):
            row, state = output.row, output.state
            for name in self.start.omitted:
                row.pop(name, None)
            folder.append(layout.EVENTS, csv_line(self._in_users_frame(row).values()))
            if output.line:
                folder.append(layout.MOVES, output.line)
            if state:
                facts = {"event": row["event"], "time": row["time"], "energy": state.energy}
                text = frame_text(self._user, state.structure, state.x, output.move, **facts)
                folder.append(layout.STATES, text)
        elif isinstance(output, Line):
            if output.file not in self.start.omitted:
                folder.append(output.file, output.text)
        elif isinstance(output, Record):
            header = "" if output.table in folder.extents else csv_line(output.row)
            folder.append(output.table, header + csv_line(output.row.values()))
        else:
            frames = output.events if output.frames is None else output.frames
            atoms = len(self.method.history.state.x)
            folder.extents = folder.extents_after(output.events, frames, atoms)
            self._write_checkpoint()
            self._cut_back(self.summary("running"))

    def _in_users_frame(self, row: dict[str, Any]) -> dict[str, Any]:
        if self._is_unturned or "dx" not in row:
            return row
        shift = self._user.outward(np.array([row[name] for name in SHIFT])).round(8) + 0.0
        return row | dict(zip(SHIFT, shift.tolist(), strict=True))

    def _cut_back(self, summary: dict[str, Any]) -> None:
        """The summary goes first, so that it never counts events that the files have lost."""
        self._write_summary(summary)
        self.folder.cut_back()

    def save(self, status: str) -> None:
        self._write_checkpoint()
        for name, content in self.method.documents().items():
            if not isinstance(content, str):
                rows = (self._in_users_frame(row).values() for row in content)
                content = "".join(map(csv_line, [content[0], *rows]))
                self._tables[name] = Extent().followed_by(content.encode())
            self.folder.replace(name, content.encode())
        self._is_over = status != "running"
        self._write_summary(self.summary(status))

    def fall_back(self, status: str, failure: str | None = None) -> None:
        """To the last checkpoint, after work was interrupted in between."""
        checkpoint = replace(
            self._checkpoint, cpu_seconds=self.cpu_seconds, force_calls=self.force_calls
        )
        self.folder.replace(layout.CHECKPOINT, storage.dump(checkpoint))
        self.folder.extents, self._is_over = dict(checkpoint.files), True
        warnings = self._summary["warnings"] + [{"code": "failed", "message": failure}] * bool(
            failure
        )
        self._cut_back(self._summary | self._costs() | {"status": status, "warnings": warnings})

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
        # While a run goes on, its tables are replaced a moment before the summary.
        files = self.folder.extents | (self._tables if self._is_over else {})
        self._summary = summary | {"files": {name: asdict(each) for name, each in files.items()}}
        text = json.dumps(
            without_nan(self._summary), indent=1, default=lambda value: value.tolist()
        )
        self.folder.replace(layout.SUMMARY, text.encode() + b"\n")

    def summary(self, status: str) -> dict[str, Any]:
        own = self._own_summary(status)
        return self.findings.added_to(own) if self.findings else own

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
            **conditions.results(model, structure, method.md.temperature),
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
                "periodic": model.user.periodic(model.structure).tolist(),
                "bond_length": model.structure.spacing,
                "pair_style": model.pair_style,
                "pair_style_used": f"{model.pair_style}, tabulated"
                if model.has_pair_table
                else model.faster_style or model.pair_style,
                "single_precision": model.single_precision,
                "costly": model.effort.counts_calls,
                "set_aside": model.set_aside,
                "kept_fixes": model.forces,
                "assumed": model.assumed,
            },
            "settings": {each.name: settings.get(each.name, each.default) for each in options},
            "limits": asdict(self.limits),
            "versions": self._versions,
        }

    def _write_checkpoint(self) -> None:
        self.folder.flush(to_disk=True)
        progress = storage.dump(self.method.progress)
        files = dict(self.folder.extents)
        self._checkpoint = Checkpoint(
            layout.FORMAT, progress, files, self.limits, self.cpu_seconds, self.force_calls
        )
        self.folder.replace(layout.CHECKPOINT, storage.dump(self._checkpoint))
