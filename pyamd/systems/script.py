"""Follows a script's includes, branches and loops, and hands each command to its playback.

LAMMPS could do that itself, but would then run the dynamics and overwrite the user's output.
"""

import re
from pathlib import Path
from typing import Any

from pyamd.common.errors import InputError
from pyamd.engine import commands, plugin
from pyamd.engine.commands import Line
from pyamd.systems import files
from pyamd.systems.playback import Playback

DEEPEST_INCLUDE = 16
MOST_COMMANDS = 200_000
_MAY_RUN = re.compile(r"\b(run|minimize|include|jump|hyper|prd|tad|neb|temper)\b")
_VARIABLE = re.compile(r"\$(\w)|(?:\$\{|\bv_|\bnext\s+|\(\s*variable\s*,\s*)(\w+)")
_IS_FILE = re.compile(r"(?<=\bis_file\()[^)$]+")


class ScriptError(InputError):
    """Names its file and line."""


class DataFileError(ScriptError):
    """Of read_data, which may succeed once the file has been tidied."""


class _Quit(Exception):
    pass


class ScriptReader:
    def __init__(self, playback: Playback) -> None:
        self.playback = playback
        self.workspace = playback.workspace
        self._commands_run = 0
        self._skip_jump = False
        self._jumps: set[str] = set()  # since the last `if` or `next`
        self.is_endless = False  # whatever its dynamics does
        self._unread: list[tuple[list[Line], int]] = []  # of each open file, and from where
        self.variables: set[str] = set()  # that its files name
        playback.may_run_later = self._may_run_later

    def read(self, text: str, name: str) -> None:
        try:
            self._read_file(text, name)
        except _Quit as end:
            self.playback.set_aside(f"everything after {end}")

    def _read_file(self, text: str, name: str) -> None:
        lines, position, depth = self._lines_of(text), 0, len(self._unread)
        while position < len(lines):
            line = lines[position]
            position += 1
            self._unread[depth:] = [(lines, position)]
            self.playback.reach(f"{name}, line {line.number}", line.text)
            try:
                if jump := self._perform(line.text):
                    if jump[0] != "SELF" and Path(jump[0]).name != Path(name).name:
                        text, name = self._open(jump[0])
                        lines = self._lines_of(text)
                    position = _label(lines, jump[1]) if len(jump) > 1 else 0
            except ScriptError:
                raise
            except (plugin.LammpsError, InputError) as error:
                self._fail(f"{name}, line {line.number}", line.text, error)
        del self._unread[depth:]

    def _lines_of(self, text: str) -> list[Line]:
        lines = commands.logical_lines(text)
        named = (found for line in lines for found in _VARIABLE.findall(line.text))
        self.variables |= {letter or name for letter, name in named}
        return lines

    def _may_run_later(self) -> bool:
        """An `if` may have more commands to come."""
        return any(
            _MAY_RUN.search(each.text)
            for lines, start in self._unread
            for each in lines[start - (lines[start - 1].text.split()[0] == "if") :]
        )

    def _fail(self, place: str, text: str, error: Exception) -> None:
        """A line that works on results may fail without them, if the model does not need it."""
        if self.playback.skipped_dynamics and isinstance(error, plugin.LammpsError):
            if text.split()[0] == "variable":
                return self.playback.set_aside("variables that need the script's dynamics")
            if not (_MAY_RUN.search(text) or self._may_run_later()):
                raise _Quit(f"{place}, which fails without the script's dynamics")
        kind = DataFileError if text.split()[0] == "read_data" else ScriptError
        raise kind(f"{place}: {self.playback.explained(error)}\n    {text[:200]}") from None

    def _perform(self, text: str) -> list[str] | None:
        """Gives the arguments of a jump, if the command makes one."""
        self._commands_run += 1
        if self._commands_run > MOST_COMMANDS:
            raise InputError(
                f"the script is over the limit of {MOST_COMMANDS:,} commands: does a loop not end?"
            )
        if self.playback.skips(text):
            return None
        words = commands.split(self._with_files(self.playback.expand(self._with_files(text))))
        if words[:1] in (["if"], ["next"]):
            self._jumps.clear()
        match words:
            case [] | ["label", *_]:
                pass
            case ["quit", *_]:
                raise _Quit("quit")
            case ["include", name]:
                if len(self._unread) > DEEPEST_INCLUDE:
                    raise InputError(
                        f"includes are nested over the limit of {DEEPEST_INCLUDE} deep"
                    )
                self._read_file(*self._open(name))
            case ["jump", _, *_]:
                skip, self._skip_jump = self._skip_jump, False
                self.is_endless = text in self._jumps
                self._jumps.add(text)
                return None if skip else words[1:]
            case ["next", name, *_]:
                self.playback.perform(words)
                self._skip_jump = not self.playback.lmp.has_id("variable", name)
            case ["if", _, "then", *_]:
                for branch in self._chosen_branch(words):
                    for line in commands.logical_lines(branch):
                        if jump := self._perform(line.text):
                            return jump
            case _:
                self.playback.perform(words)
        return None

    def _open(self, name: str) -> tuple[str, str]:
        local = self.workspace.require(name)
        if (
            path := self.workspace.origins.get(local)
        ) and path.parent not in self.workspace.folders:
            self.workspace.folders.append(path.parent)
        return files.as_text(Path(local).read_bytes()) or "", str(path or name)

    def _with_files(self, text: str) -> str:
        return _IS_FILE.sub(lambda name: self.workspace.find(name[0].strip()) or name[0], text)

    def _chosen_branch(self, words: list[str]) -> list[str]:
        branches: list[list[str]] = [[]]
        for word in words[1:2] + words[3:]:
            if word in ("elif", "else"):
                branches.append(["1"] if word == "else" else [])
            else:
                branches[-1].append(word)
        for branch in filter(None, branches):
            if _is_true(self.playback.lmp, branch[0]):
                return branch[1:]
        return []


def _label(lines: list[Line], label: str) -> int:
    for position, line in enumerate(lines):
        if line.text.split() == ["label", label]:
            return position
    raise InputError(f"there is no label '{label}'")


def _is_true(lmp: Any, condition: str) -> bool:
    yes, no = "'variable pyamd_if string 1'", "'variable pyamd_if string 0'"
    plugin.command(lmp, f"if {commands.quote(condition)} then {yes} else {no}")
    return lmp.extract_variable("pyamd_if") == "1"
