import os
from pathlib import Path

# Rounding differs between instruction paths, and MD magnifies it. With one path, a seed gives the
# same trajectory on every machine. The tests of the other paths choose them explicitly.
if "avx2" in Path("/proc/cpuinfo").read_text():
    os.environ.setdefault("PYAMD_SIMD", "avx2")
