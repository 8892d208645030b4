"""Gives a script's commands to plain LAMMPS, and keeps LAMMPS as it was at the last run."""

import contextlib
import math
import re
from collections.abc import Callable
from ctypes import byref, c_double, c_int64
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.options import SystemOptions
from pyamd.engine import commands, mpi, plugin
from pyamd.systems import limits, rules, tables
from pyamd.systems.definitions import Definitions
from pyamd.systems.isolation import Report, Worker
from pyamd.systems.preparation import Meter, Preparation, Stage
from pyamd.systems.workspace import Workspace

MOST_SET_UPS = 2000  # of runs that are set aside
_OPENING = "atom_modify map yes"


@dataclass
class Remarks:
    """What the user is told, and what the lines after the last run add."""

    set_aside: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    later_groups: dict[str, ndarray] = field(default_factory=dict)  # the ids of their members


class Playback:
    def __init__(
        self,
        workspace: Workspace,
        options: SystemOptions,
        memory: float,
        report: Report,
        describe: Callable[["Playback", Remarks], Any],
        preparation: Preparation | None,
    ) -> None:
        """`describe` is called once, with LAMMPS as it was at the last run or minimisation. With no
        `preparation`, no dynamics is run.
        """
        self.lmp = plugin.open_lammps(mpi.SELF)
        self.workspace = workspace
        self.options = options
        self.memory = memory
        self.definitions = Definitions()
        self.remarks = Remarks()
        self.skipped_dynamics: str | None = None  # the place of the first run that was set aside
        self.stages: list[Stage] = []
        self.may_run_later: Callable[[], bool] = lambda: True
        self._preparation = preparation
        self._meter = Meter(preparation.steps if preparation else 0, report)
        self._report = report
        self._describe = describe
        self._place = ""
        self._is_at_stage = False  # nothing has changed since a run or a minimisation
        self._last_stage: Worker | None = None  # a copy of this process from then, if it has
        self._later_changes: list[str] = []
        self._later_groups: set[str] = set()
        self._unrun_fixes: set[str] = set()
        self._set_ups = 0
        plugin.command(self.lmp, _OPENING)
        for assignment in options.var:
            name, equals, value = assignment.partition("=")
            if not (equals and re.fullmatch(r"\w+", name, re.ASCII)) or re.search(r'"""|\n', value):
                raise InputError(f"--var takes NAME=VALUE, not '{assignment}'")
            self._run(["variable", name, "index", value])

    @property
    def ends_prepared(self) -> bool:
        """Whether fixes that change the system have their work behind them at the last stage."""
        if self.options.prepare is not None:
            return self.options.prepare
        return any(each.steps for each in self.stages) and not self.stages[-1].steps

    def reach(self, place: str, text: str) -> None:
        self._place = place
        if text.split()[0] not in ("variable", "next", "jump", "label", "if", "print"):
            self._report(f"{place}: {text[:200]}")

    def finish(self, *, at_end: bool = False) -> Any:
        """The description of the last stage; or of the script's end, if that is asked for."""
        lmp, stage = self.lmp, self._last_stage
        if stage is None or (at_end and lmp.get_natoms()):
            return self._describe(self, self.remarks)
        if self._later_changes:
            self.remarks.warnings["after_last_run"] = (
                "The model is that of the script's last run or minimize, so the changes after it "
                f"are left out, from {self._later_changes[0]}. To take them, end the script "
                "with 'run 0'."
            )
        count = lmp.get_natoms()
        for name in self._later_groups if count else ():
            ids, masks = (lmp.numpy.extract_atom(each)[:count] for each in ("id", "mask"))
            self.remarks.later_groups[name] = ids[masks & plugin.group_bit(lmp, name) != 0]
        return stage.ask(self._report, self.remarks)

    def set_aside(self, what: str) -> None:
        if what not in self.remarks.set_aside:
            self.remarks.set_aside.append(what)

    def explained(self, error: Exception) -> str:
        message = self.workspace.in_users_words(str(error))
        if re.search(r"Failed to (re)?allocate|bad_alloc", message):
            return f"this needs more than the {self.memory / 1e9:.2g} GB of memory at hand"
        if self.skipped_dynamics:
            message += (
                f" (the dynamics at {self.skipped_dynamics} was set aside; --prepare runs it)"
            )
        return message

    def expand(self, text: str) -> str:
        try:
            return (self.lmp.expand(text) or "") if "$" in text else text
        except Exception as error:  # the wrapper raises plain Exception
            raise plugin.LammpsError(plugin.plain_message(error)) from None

    def skips(self, text: str) -> bool:
        """Decided before expanding, which may need results that there are none of."""
        name = text.split()[0]
        if name in ("dump", "restart"):
            with contextlib.suppress(plugin.LammpsError):
                words = commands.split(self.expand(text))
                for file in words[5:6] if name == "dump" else words[2:4]:
                    self.workspace.will_not_write(file, name)
        if name in rules.WRITES_FILE or name == "print":
            self._write(text)
        elif name in rules.OF_THE_SCRIPTS_DYNAMICS:
            self._tune(name, text)
        elif name not in rules.NOT_RUN:
            return False
        self.set_aside(name)
        return True

    def perform(self, words: list[str]) -> None:
        if (plain := rules.without_accelerators(words)) != words:
            self.set_aside("the suffixes of accelerated styles")
            words = plain
        match words:
            case [name, *_] if name in rules.REFUSED or words[:3:2] == ["variable", "python"]:
                raise InputError(f"pyamd cannot replay '{name}' commands of this kind")
            case ["variable", name, "world", first, _, *_]:
                if not self.lmp.has_id("variable", name):
                    self.remarks.assumed.append(
                        f"The world variable '{name}' has its first value, {first}: --var sets it."
                    )
                self._run(["variable", name, "index", first])
            case ["variable", _, "file" | "atomfile", name]:
                self._run([*words[:3], self.workspace.require(name)])
            case ["variable" | "next", *_]:
                self._run(words)
            case [name, *_] if name in ("run", "minimize") or name in rules.ACCELERATED:
                self._stage(words)
            case ["shell", "cd", name]:
                self.workspace.change_folder(name)
            case ["shell", "putenv", *_]:
                self._run(words)
            case ["package", "omp", *_]:
                self._change(["package", "omp", "1"])
            case ["shell" | "package" as name, *_]:
                self.set_aside(name)
            case ["unfix" | "fix_modify", name, *_] if name in self._unrun_fixes:
                pass
            case ["fix", name, _, style, *_]:
                self._fix(name, rules.plain_style(style), words)
            case ["plugin", "load", name]:
                self._change(
                    [*words[:2], str(self.workspace.origins[self.workspace.require(name)])]
                )
            case ["clear"]:
                self._change(words)
                plugin.command(self.lmp, _OPENING)
                plugins = [line for line in self.definitions.opening if line.startswith("plugin")]
                self.definitions, self._later_groups = Definitions(plugins), set()
            case [name, *_] if rules.FORCE_FIELD.fullmatch(name):
                self._force_field(words)
            case _:
                self._change(words)

    def _change(self, words: list[str]) -> None:
        name = words[0]
        if self._is_at_stage:
            self._is_at_stage = False
            self._last_stage = Worker(lambda _, remarks: self._describe(self, remarks))
        if name == "group" and len(words) > 2 and not self.lmp.has_id("group", words[1]):
            self._later_groups.add(words[1])
        elif rules.CHANGES_MODEL.fullmatch(name):
            self._later_changes.append(self._place)
        if name.startswith("read_") and len(words) > 1:
            words = [name, self.workspace.require(words[1]), *words[2:]]
        elif name in ("molecule", "create_atoms", "ndx2group", "compute"):
            words = [name, *(self.workspace.find(word) or word for word in words[1:])]
        limits.require_room(self._atoms_after(words), self.memory)
        self._run(words)
        self.definitions.note(self.lmp, words)

    def _force_field(self, words: list[str]) -> None:
        name, before = words[0], self.lmp.extract_global("pair_style") or ""
        eam = rules.EAM_STYLE.fullmatch(before) if name == "pair_coeff" else None
        found = [None, *map(self.workspace.find, words[1:])]
        if eam and len(words) > 3:
            found[3] = self.workspace.require(words[3])
        words = [local or word for local, word in zip(found, words, strict=True)]
        try:
            self._change(words)
        except plugin.LammpsError:
            if eam:
                tables.check_table(eam[1], words, self.lmp)
            raise
        # A pair style that is given again keeps its coefficients.
        afresh = name.endswith("_style") and words[:2] != ["pair_style", before]
        self.definitions.add_to_force_field(words, set(filter(None, found)), afresh)

    def _fix(self, name: str, style: str, words: list[str]) -> None:
        if rules.FIXES_THAT_CALL_OUT.fullmatch(style):
            raise InputError(f"pyamd cannot replay fix {style}, which needs another program")
        self._unrun_fixes.discard(name)
        if rules.FIXES_NOT_RUN.fullmatch(style):
            self._unrun_fixes.add(name)
            return self.set_aside(f"fix {style}")
        is_output = rules.FIXES_OF_OUTPUT.fullmatch(style)
        if rules.FIXES_SET_ASIDE.fullmatch(style) or rules.INTEGRATORS.fullmatch(style):
            self.set_aside(f"fix {style}")
        else:
            self._later_changes.append(self._place)
        for place, word in enumerate(words[4:], start=4):
            is_written = is_output and words[place - 1] in ("file", "append")
            if not is_written and (local := self.workspace.find(word)):
                words[place] = local
            elif is_written or re.fullmatch(r"/\S*|\S*(/\S*\.|\.\./)\S*", word):
                words[place] = self.workspace.for_writing(word)
        try:
            return self._change(words)
        except plugin.LammpsError:
            if not is_output:
                raise
            return self._unrun_fixes.add(name)

    def _tune(self, name: str, text: str) -> None:
        """The model does not need these, so one may name a result or a variable that is missing."""
        kinds = {"f": "fix", "c": "compute", "v": "variable"}
        try:
            words = commands.split(self.expand(text))
            # An error in thermo_style can crash LAMMPS.
            named = re.findall(r"\s([fcv])_(\w+)", " ".join(words) * (name == "thermo_style"))
            if all(self.lmp.has_id(kinds[kind], each) for kind, each in named):
                self._change(words)
        except plugin.LammpsError:
            if self._preparation and not self.skipped_dynamics and not name.startswith("thermo"):
                raise

    def _write(self, text: str) -> None:
        if text.split()[0] == "print" and not re.search(r"\s(file|append)\s", text):
            return
        with contextlib.suppress(plugin.LammpsError, IndexError):
            words = commands.split(self.expand(text))
            places = [k + 1 for k, word in enumerate(words) if k > 1 and word in ("file", "append")]
            for place in places if words[0] == "print" else [rules.WRITES_FILE[words[0]]]:
                words[place] = self.workspace.for_writing(words[place])
            if words[:3:2] not in (["write_dump", "image"], ["write_dump", "movie"]):
                self._run(words)

    def _stage(self, words: list[str]) -> None:
        """Minimisations are run, as later lines build on them. Dynamics is run if it prepares."""
        name, unchanged, steps = words[0], self._is_at_stage, self._steps_of(words)
        if self._last_stage:
            self._last_stage.close()
        self._is_at_stage, self._last_stage = True, None
        self._later_changes, self._later_groups = [], set()
        place, plan = self._place, self._preparation
        runs = name == "minimize" or bool(
            name == "run" and plan and plan.runs(len(self.stages), place, self.may_run_later())
        )
        repeats = unchanged and self.stages[-1].place == place
        self.stages.append(Stage(place, steps, repeats, runs))
        if runs and steps:
            self.remarks.assumed.append(
                "The script's dynamics was run first, as written."
                if self.options.prepare
                else "The script's dynamics before its last run was run first, as written."
            )
            with self._meter.counting(place, steps, lambda: self.lmp.extract_global("ntimestep")):
                return self._run(_without_every(words))
        if runs:
            return self._run(_without_every(words))
        self.set_aside(name)
        if steps:
            self.skipped_dynamics = self.skipped_dynamics or self._place
        if not unchanged:
            self._set_ups += 1
            if self._set_ups > MOST_SET_UPS:
                raise InputError(f"over {MOST_SET_UPS:,} runs: does a loop wait for what they do?")
            # Later lines may read an energy. A fault of the model is named when it is described.
            with contextlib.suppress(plugin.LammpsError):
                plugin.command(self.lmp, commands.SET_UP)
        return plugin.call("skip_steps", self.lmp.lmp, c_int64(steps))

    def _steps_of(self, words: list[str]) -> int:
        if words[0] != "run":
            return 0
        if len(words) < 2 or not re.fullmatch(r"\+?\d{1,18}", words[1]):
            raise InputError("run takes a whole number of steps")
        done = self.lmp.extract_global("ntimestep") if words[2:3] == ["upto"] else 0
        return max(0, int(words[1]) - done)

    def _atoms_after(self, words: list[str]) -> float:
        """Or fewer. LAMMPS would fill the memory before it could be asked."""
        atoms = self.lmp.get_natoms()
        match words:
            case ["replicate", *times] if all(each.isdigit() for each in times[:3]):
                return atoms * math.prod(map(int, times[:3]))
            case ["create_atoms", _, "random", count, *_] if count.isdigit():
                return atoms + int(count)
            case ["create_atoms", _, "box" | "region" as where, *rest] if not (
                {"var", "ratio", "subset"} & {*rest}
            ) and self.lmp.extract_setting("box_exist"):
                region = "".join(rest[:1]) if where == "region" else ""
                plugin.call(
                    "count_sites", self.lmp.lmp, region.encode(), byref(sites := c_double())
                )
                return atoms + 0.9 * sites.value
            case ["read_data", name, *_] if Path(name).is_file():
                with open(name, errors="replace") as file:
                    header = re.search(r"\n\s*(\d+)\s+atoms\b", file.read(20000))
                return atoms + int(header[1] if header else 0)
        return atoms

    def _run(self, words: list[str]) -> None:
        plugin.command(self.lmp, commands.join(words))


def _without_every(words: list[str]) -> list[str]:
    """LAMMPS would run those commands itself, unseen."""
    if "every" not in words:
        return words
    place = words.index("every")
    for name in ("".join(text.split()[:1]) for text in words[place + 2 :]):
        if name not in {"NULL", "print", "shell", *rules.WRITES_FILE, *rules.NOT_RUN}:
            raise InputError(
                f"pyamd cannot run '{name}' from 'run every': use a loop with jump, or --no-prepare"
            )
    return words[:place]
