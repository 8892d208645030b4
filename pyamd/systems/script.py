"""Reads a user's script line by line, keeping the model and setting the dynamics aside.

The result is a flat recipe with no variables to expand, no loops and no paths, which any later
instance can replay beside the clean copies of its files.
"""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyamd.common.errors import InputError
from pyamd.engine import commands, plugin
from pyamd.engine.commands import OPENING, SET_UP, Line
from pyamd.systems import files, rules

DEEPEST_INCLUDE = 16
MOST_COMMANDS = 200_000
MOST_ATOMS = 5_000_000
EAM_STYLE = re.compile(r"(eam(?:/alloy|/fs)?)(?:/opt|/omp|/fast)?")


@dataclass
class Findings:
    recipe: list[str] = field(default_factory=lambda: [OPENING])
    files: dict[str, bytes] = field(default_factory=dict)
    set_aside: list[str] = field(default_factory=list)
    forces: dict[str, list[str]] = field(default_factory=dict)  # kept fixes, by id
    integrated: dict[str, str] = field(default_factory=dict)  # groups, by fix id
    last_integrated: list[str] = field(default_factory=list)
    held: dict[str, str] = field(default_factory=dict)  # groups under setforce 0 0 0, by fix id
    cell_was_free: bool = False


class _Quit(Exception):
    pass


class ScriptReader:
    """Needs the working directory to be an empty scratch folder."""

    def __init__(self, lmp: Any, folders: list[Path], check_tables: bool) -> None:
        self.lmp = lmp
        self.folders = folders
        self.check_tables = check_tables
        self.found = Findings()
        self.copies: dict[Path, str] = {}
        self.skipped_fixes: set[str] = set()
        self.cell_relaxers: dict[str, str] = {}
        self.commands_run = 0
        self.skip_jump = False
        plugin.command(lmp, OPENING)

    def define(self, assignment: str) -> None:
        name, equals, value = assignment.partition("=")
        if not equals or not re.fullmatch(r"\w+", name, re.ASCII) or re.search(r'"""|\n', value):
            raise InputError(f"--var takes NAME=VALUE, not '{assignment}'")
        self._keep(["variable", name, "index", value])

    def read(self, text: str, name: str) -> Findings:
        try:
            self._read_file(text, name, depth=0)
        except _Quit:
            self._note("everything after quit")
        return self.found

    def _read_file(self, text: str, name: str, depth: int) -> None:
        lines = commands.logical_lines(text)
        position = 0
        while position < len(lines):
            line = lines[position]
            position += 1
            try:
                jump = self._perform(line.text, depth)
                if jump is not None:
                    if jump[0] != "SELF" and Path(jump[0]).name != Path(name).name:
                        name = str(self._find(jump[0]))
                        lines = commands.logical_lines(files.read_text(Path(name)))
                    position = _label(lines, jump[1]) if len(jump) > 1 else 0
            except (plugin.LammpsError, InputError) as error:
                if getattr(error, "placed", False):
                    raise
                message = str(error)
                for path, copy in self.copies.items():
                    message = message.replace(copy, path.name)
                placed = InputError(f"{name}, line {line.number}: {message}\n    {line.text[:200]}")
                placed.placed = True  # type: ignore[attr-defined]
                raise placed from None

    def _perform(self, text: str, depth: int) -> list[str] | None:
        """Gives the arguments of a jump, if the command makes one."""
        self.commands_run += 1
        if self.commands_run > MOST_COMMANDS:
            raise InputError(
                f"the script is over the limit of {MOST_COMMANDS:,} commands: does a loop not end?"
            )
        # Before expanding, which may need what was set aside.
        if text.split()[0] in rules.SET_ASIDE:
            self._note(text.split()[0])
            return None
        words = commands.split(self._expand(text))
        match words:
            case [] | ["label", *_]:
                pass
            case ["quit", *_]:
                raise _Quit
            case ["include", name]:
                if depth >= DEEPEST_INCLUDE:
                    raise InputError(
                        f"includes are nested over the limit of {DEEPEST_INCLUDE} deep"
                    )
                path = self._find(name)
                self.folders.append(path.parent)
                self._read_file(files.read_text(path), str(path), depth + 1)
            case ["jump", _, *_]:
                skip, self.skip_jump = self.skip_jump, False
                return None if skip else words[1:]
            case ["next", name, *_]:
                self._keep(words)
                self.skip_jump = not self.lmp.has_id("variable", name)
            case ["if", _, "then", *_]:
                for branch in self._chosen_branch(words):
                    if branch.strip() and (jump := self._perform(branch, depth)):
                        return jump
            case _:
                self._model_command(words)
        return None

    def _model_command(self, words: list[str]) -> None:
        match words:
            case [name, *_] if name in rules.REFUSED or (
                name == "variable" and words[2:3] == ["python"]
            ):
                raise InputError(f"pyamd cannot replay '{name}' commands of this kind")
            case ["fix", name, group, style, *_]:
                self._fix(name, group, style, words)
            case ["unfix", name]:
                self._unfix(name, words)
            case ["fix_modify", name, *_] if (
                name in self.skipped_fixes or name in self.found.forces
            ):
                self._note("fix_modify")
            case ["compute", _, _, "event/displace", *_] | ["atom_modify", "map" | "sort", *_]:
                pass
            case ["minimize", *_] if self.cell_relaxers:
                self._relax_cell(words)
            case ["run" | "minimize", *_]:
                self._note(words[0])
                self.found.last_integrated = (
                    list(self.found.integrated.values()) or self.found.last_integrated
                )
                self._keep(SET_UP.split())  # later lines may read an energy
            case ["clear"]:
                self.found = Findings(self.found.recipe, self.found.files, self.found.set_aside)
                self._keep(words)
                self._keep(OPENING.split())
            case ["variable", _, "file" | "atomfile", name]:
                self._keep([*words[:3], self._copy(self._find(name))])
            case ["plugin", "load", name]:
                self._keep(["plugin", "load", str(self._find(name))])
            case [name, *_] if name in rules.READS_FILES:
                self._file_command(words)
            case _:
                self._check_size(words)
                self._keep(words)

    def _fix(self, name: str, group: str, style: str, words: list[str]) -> None:
        style = re.sub(r"/(omp|opt|kk|gpu|intel)$", "", style)
        if not self.lmp.has_id("group", group):
            raise InputError(f"there is no group '{group}'")
        if style == "property/atom":
            return self._keep(words)
        if rules.FIXES_KEPT.fullmatch(style):
            if any(word.startswith("v_") for word in words[4:]):
                raise InputError(
                    f"fix {style} depends on a variable, but pyamd needs forces that do not "
                    "change with time"
                )
            plugin.command(self.lmp, commands.join(words))
            self.found.forces[name] = words
            return None
        if style == "setforce":
            if (
                not all(re.fullmatch(r"[+-]?0*\.?0*", word) for word in words[4:])
                or len(words) != 7
            ):
                raise InputError("pyamd takes fix setforce only as 0 0 0, which freezes the group")
            self.found.held[name] = group
        elif rules.INTEGRATORS.fullmatch(style):
            self.found.integrated[name] = group
        elif style == "box/relax":
            self.cell_relaxers[name] = commands.join(words)
        elif not rules.FIXES_SET_ASIDE.fullmatch(style):
            raise InputError(f"pyamd cannot give correct rates with fix {style}: remove it")
        self.found.cell_was_free |= bool(rules.CHANGES_CELL.fullmatch(style))
        self.skipped_fixes.add(name)
        return self._note(f"fix {style}")

    def _unfix(self, name: str, words: list[str]) -> None:
        if name in self.skipped_fixes:
            self.skipped_fixes.remove(name)
            for table in (self.found.integrated, self.found.held, self.cell_relaxers):
                table.pop(name, None)
        elif self.found.forces.pop(name, None):
            plugin.command(self.lmp, commands.join(words))
        else:
            self._keep(words)

    def _relax_cell(self, words: list[str]) -> None:
        """The cell is part of the model, so this one minimisation is run."""
        for text in (*self.cell_relaxers.values(), commands.join(words)):
            plugin.command(self.lmp, text)
        for name in self.cell_relaxers:
            plugin.command(self.lmp, f"unfix {name}")

    def _file_command(self, words: list[str]) -> None:
        style = EAM_STYLE.fullmatch(self.lmp.extract_global("pair_style") or "")
        is_table = words[0] == "pair_coeff" and style is not None and len(words) > 3
        for place, word in enumerate(words[1:], start=1):
            needed = (place == 1 and words[0].startswith("read_")) or (place == 3 and is_table)
            path = self._find(word) if needed else self._look_for(word, place, words[0])
            if path:
                words[place] = self._copy(path)
        if style and is_table and self.check_tables:
            commands.check_table(style[1], words, self.lmp)
        self._keep(words)

    def _look_for(self, word: str, place: int, command: str) -> Path | None:
        # A bare word is an element, a style or a number, even if a file happens to have its name.
        if not re.search(r"[./].*[A-Za-z]|[A-Za-z].*[./_]", word) or re.fullmatch(
            r"[-+.\deE]+", word
        ):
            return None
        if place == 1 and command in ("pair_style", "molecule"):
            return None
        try:
            return self._find(word)
        except InputError:
            return None

    def _find(self, name: str) -> Path:
        for folder in (*self.folders, *plugin.potential_folders()):
            for path in (folder / name, folder / (name + ".gz")):
                if os.path.isfile(path):
                    return path
        raise InputError(
            f"there is no file '{name}' beside the script or among LAMMPS's potentials"
        )

    def _copy(self, path: Path) -> str:
        if path not in self.copies:
            name = self.copies[path] = f"{len(self.copies) + 1}-{files.plain_name(path)}"
            self.found.files[name] = files.clean_copy(path)
            Path(name).write_bytes(self.found.files[name])
        return self.copies[path]

    def _check_size(self, words: list[str]) -> None:
        """Refuses before LAMMPS has filled the memory."""
        atoms = 0.0
        if words[0] == "replicate" and all(word.isdigit() for word in words[1:4]):
            atoms = self.lmp.get_natoms()
            for word in words[1:4]:
                atoms *= int(word)
        elif (
            words[0] == "create_atoms"
            and words[2:3] == ["box"]
            and self.lmp.extract_setting("box_exist")
        ):
            volume = self.lmp.get_thermo("vol")
            atoms = volume / (self.lmp.eval("xlat*ylat*zlat") or volume)
        if atoms > MOST_ATOMS:
            raise InputError(
                f"this makes {atoms:.3g} atoms or more, over the limit of {MOST_ATOMS:,}"
            )

    def _chosen_branch(self, words: list[str]) -> list[str]:
        branches: list[list[str]] = [[]]
        for word in words[1:2] + words[3:]:
            if word in ("elif", "else"):
                branches.append(["1"] if word == "else" else [])
            else:
                branches[-1].append(word)
        for branch in filter(None, branches):
            if commands.is_true(self.lmp, branch[0]):
                return branch[1:]
        return []

    def _expand(self, text: str) -> str:
        if "$" not in text:
            return text
        try:
            return self.lmp.expand(text)
        except Exception as error:  # the wrapper raises plain Exception
            raise plugin.LammpsError(plugin.plain_message(error)) from None

    def _keep(self, words: list[str]) -> None:
        text = commands.join(words)
        plugin.command(self.lmp, text)
        self.found.recipe.append(text)

    def _note(self, what: str) -> None:
        if what not in self.found.set_aside:
            self.found.set_aside.append(what)


def _label(lines: list[Line], label: str) -> int:
    for position, line in enumerate(lines):
        if line.text.split() == ["label", label]:
            return position
    raise InputError(f"there is no label '{label}'")
