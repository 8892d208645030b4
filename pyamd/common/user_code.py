"""Takes a function from the user's own Python file."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from pyamd.common.errors import InputError


def load(reference: str) -> Any:
    """FILE.py:NAME. The file may import the modules beside it."""
    path, _, name = reference.rpartition(":")
    if (folder := str(Path(path).absolute().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        return runpy.run_path(path)[name]
    except (Exception, SystemExit) as error:
        raise InputError(
            f"cannot load '{name}' from '{path}': {type(error).__name__}: {error}"
        ) from None


def raised(error: BaseException) -> str:
    """In one line, with its place, as no traceback is shown."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    message = " ".join(str(error).split())[:1200]
    return f"raised {type(error).__name__}: {message} ({Path(last.filename).name}:{last.lineno})"
