"""Print, as a CMake list, the wheels' LAMMPS headers, MPI headers and LAMMPS release."""

from importlib import metadata
from pathlib import Path


def folder_of(package: str, name: str) -> Path:
    file = next(file for file in metadata.files(package) or [] if file.name == name)
    return Path(str(file.locate())).resolve().parent


year, month, day = map(int, metadata.version("lammps").split(".")[:3])
print(
    folder_of("lammps", "fix.h"), folder_of("mpich", "mpi.h"), f"{year}{month:02}{day:02}", sep=";"
)
