"""Names the code that makes a result, so that no other code's results are reused."""

import functools
import hashlib
from pathlib import Path

ROOT = Path(__file__).parent.parent


@functools.cache
def fingerprint(*more):
    """Of the package, the plugin, the inputs, and any more folders."""
    digest = hashlib.sha1()
    for folder in ("pyamd", "lammps_plugin", "inputs", *more):
        for file in sorted((ROOT / folder).rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                digest.update(file.read_bytes())
    for file in sorted((ROOT / "validation").glob("*.lmp")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]
