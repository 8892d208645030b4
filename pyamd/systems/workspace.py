"""The scratch folder in which a script runs. It reads copies, and writes nothing of the user's."""

import glob
import os
import re
from pathlib import Path

from pyamd.common.errors import InputError
from pyamd.engine import plugin
from pyamd.systems import files


class Workspace:
    """Each folder that the script names has a twin in the working directory, which starts empty.

    So a file that the script has written is the one that it reads back.
    """

    def __init__(self, folders: list[Path], tidy: bool) -> None:
        """The script runs in the first of the folders. Files are looked for in all of them."""
        self.folders = list(folders)
        self.tidy = tidy
        self.origins: dict[str, Path] = {}  # of the copies
        self._twins = {folders[0].resolve(): ""}
        self._unwritten: dict[str, str] = {}

    def change_folder(self, name: str) -> None:
        self.folders[0] = self.folders[0] / name

    def find(self, name: str) -> str | None:
        """The name under which LAMMPS can read the file, if there is one."""
        if name.startswith("pyamd-folder-"):
            return name
        try:
            local = self._local(name)
            if os.path.isfile(local):
                return local
        except (OSError, ValueError):  # no file can have such a name
            return None
        places = [folder / name for folder in (*self.folders, *plugin.potential_folders())]
        places += [folder / Path(name).name for folder in plugin.potential_folders()]
        for path in (each for place in places for each in (place, Path(f"{place}.gz"))):
            if os.path.isfile(path):
                Path(local).parent.mkdir(exist_ok=True)
                Path(local).write_bytes(files.clean_copy(path, self.tidy))
                self.origins[local] = path
                return local
        return None

    def require(self, name: str) -> str:
        """The name may stand for a series of restart or dump files."""
        for pattern, command in self._unwritten.items():
            if re.fullmatch(pattern, self._local(name)) and not glob.glob(
                _pattern(self._local(name))
            ):
                raise InputError(
                    f"the file '{name}' comes from the script's own {command}, which pyamd sets "
                    f"aside. Write it with write_{command}"
                )
        found = self.find(name) or (self._series(name) if re.search(r"[*%]", name) else None)
        if found is None:
            raise InputError(
                f"there is no file '{name}' beside the script or among LAMMPS's potentials"
            )
        return found

    def for_writing(self, name: str) -> str:
        local = self._local(name)
        Path(local).parent.mkdir(exist_ok=True)
        for each in glob.glob(_pattern(local)):
            if os.path.islink(each):
                os.unlink(each)
        return local

    def will_not_write(self, name: str, command: str) -> None:
        """So that a file of that name from an earlier run is not taken for this one's."""
        parts = map(re.escape, re.split(r"[*%]", self._local(name)))
        self._unwritten[r"(\d+|[*%])".join(parts) + r"(\.(\d+|\*))?"] = command

    def in_users_words(self, message: str) -> str:
        plain = re.sub(r"pyamd-folder-\d+/", "", message)
        return re.sub(r"=u([0-9a-f]+)=", lambda code: chr(int(code[1], 16)), plain)

    def _local(self, name: str) -> str:
        path = self.folders[0] / name
        twin = self._twins.setdefault(path.parent.resolve(), f"pyamd-folder-{len(self._twins)}/")
        return twin + _in_ascii(re.sub(r"(?i)\.gz$", "", path.name))

    def _series(self, name: str) -> str | None:
        """They may be many and large, so they are linked."""
        local = Path(self._local(name))
        local.parent.mkdir(exist_ok=True)
        for folder in self.folders:
            for each in glob.glob(_pattern(name), root_dir=folder):
                if not os.path.lexists(link := local.with_name(_in_ascii(Path(each).name))):
                    link.symlink_to(folder / each)
            if glob.glob(_pattern(str(local))):
                return str(local)
        return None


def _in_ascii(name: str) -> str:
    """LAMMPS drops other letters from a command."""
    return re.sub(r"[^\0-\x7f]", lambda letter: f"=u{ord(letter[0]):x}=", name)


def _pattern(name: str) -> str:
    return "*".join(map(glob.escape, re.split(r"[*%]", name)))
