import os
from pathlib import Path

import numpy as np
import pytest

# Rounding differs between instruction paths, and MD magnifies it. With one path, a seed gives the
# same trajectory on every machine. The tests of the other paths choose them explicitly.
if "avx2" in Path("/proc/cpuinfo").read_text():
    os.environ.setdefault("PYAMD_SIMD", "avx2")

_approx = pytest.approx


def approx(expected, rel=None, abs=None, **more):
    """pytest's own also allows 1e-12, within which any tiny rate or D would pass."""
    if abs is None and np.asarray(expected).dtype.kind == "f" and np.all(expected):
        rel, abs = rel or 1e-6, 0.0
    return _approx(expected, rel, abs, **more)


pytest.approx = approx
