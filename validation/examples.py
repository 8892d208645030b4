"""Every input script of Debian's lammps-examples, in plain LAMMPS and in pyamd.

    python -m validation.examples [PATTERN...]

The peer is the wheel's lmp on a copy of the example in which each run takes no step. pyamd reads
the original. It must start from the peer's last energy, or refuse and say why.
"""

import collections
import contextlib
import gzip
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

EXAMPLES = Path("/usr/share/lammps/examples")
LMP = Path(sys.executable).parent / "lmp"
TOLERANCE = 1e-6  # of the energy, for each atom
PEER_SECONDS, PYAMD_SECONDS = 20, 120
FAULTS = ("differs", "crashed", "hung")

_SCRIPT = re.compile(r"in\..*|.*\.(in|lmp|lammps)")
_INCLUDED = re.compile(r".*\.(mod|inc)")
_STAGE = re.compile(r"(?m)^[ \t]*(run|hyper|prd|tad|neb|temper|minimize)[ \t](?:.*&[ \t]*\n)*.*")
_CALLS_OUT = re.compile(r"(?m)^\s*(geturl|mdi|fix\s+\S+\s+\S+\s+(ipi|imd|mdi/))")
_COMB_CHARGES = re.compile(r"(?m)^([ \t]*fix\s+\S+\s+\S+\s+qeq/comb)\s+\S+\s+\S+")
_OTHER_CHARGES = re.compile(
    r"(?m)^([ \t]*fix\s+\S+\s+\S+\s+qeq/(?!comb|reax)\S+\s+\S+\s+\S+)\s+\S+\s+\S+"
)
_SILENT = ("wall/reflect",)  # fixes with no energy to print


@dataclass(frozen=True)
class Outcome:
    script: str
    verdict: str  # "not run" by lmp, "agrees", "refused", or one of FAULTS
    detail: str = ""


def scripts() -> list[str]:
    found = (path.relative_to(EXAMPLES) for path in EXAMPLES.rglob("*") if path.is_file())
    names = {str(path).removesuffix(".gz") for path in found}
    return sorted(
        name
        for name in names
        if _SCRIPT.fullmatch(Path(name).name) and not Path(name).name.startswith(("log.", "data."))
    )


def judge(name: str) -> Outcome:
    with tempfile.TemporaryDirectory() as scratch:
        script = _copy(name, Path(scratch) / "original")
        if _CALLS_OUT.search(script.read_text(errors="replace")):
            return Outcome(name, "not run", "needs another program")
        if isinstance(peer := _peer(name, Path(scratch) / "peer", []), str):
            return Outcome(name, "not run", peer)
        code, output = _run(
            [sys.executable, "-P", __file__, "--one", script], script.parent, PYAMD_SECONDS
        )
        if code != 0:
            return Outcome(name, "hung" if code is None else "crashed", output[-300:])
        ours = json.loads(output.splitlines()[-1])
        if "energy" not in ours:
            return Outcome(name, ours["verdict"], ours["detail"].replace(f"{script.parent}/", ""))
        if ours["fixes"] and isinstance(
            peer := _peer(name, Path(scratch) / "fixes", ours["fixes"]), str
        ):
            return Outcome(name, "differs", f"the peer cannot print its fixes: {peer}")
    energy, atoms = peer
    same = atoms == ours["atoms"] and abs(energy - ours["energy"]) <= TOLERANCE * atoms
    if not same:
        return Outcome(name, "differs", f"{ours}, but lmp has {energy} with {atoms} atoms")
    return Outcome(name, ours["verdict"], ours["detail"])


def _copy(name: str, folder: Path) -> Path:
    """With Debian's compression undone, and without the logs."""
    source = (EXAMPLES / name).parent

    def copy(origin: str, target: str) -> None:
        shutil.copyfile(origin, target)
        if origin.endswith(".gz"):
            Path(target[:-3]).write_bytes(gzip.decompress(Path(origin).read_bytes()))

    skipped = shutil.ignore_patterns("log.*")
    with contextlib.suppress(shutil.Error):  # links that lead nowhere
        shutil.copytree(source, folder, ignore=skipped, copy_function=copy)
    return folder / Path(name).name


def _peer(name: str, folder: Path, fixes: list[str]) -> tuple[float, int] | str:
    """The energy and the number of atoms at the last stage, or why there are none."""
    script = _copy(name, folder)
    texts = {
        path: path.read_text(errors="replace")
        for path in folder.rglob("*")
        if path.is_file() and (_SCRIPT.fullmatch(path.name) or _INCLUDED.fullmatch(path.name))
    }
    report = ['print "PEER $(c_thermo_pe:%.15g) $(atoms)"']
    for fix in fixes:  # pyamd counts their energy, and LAMMPS only if it is told to
        if not re.search(rf"(?m)^\s*fix_modify\s+{fix}\s.*energy\s+yes", texts[script]):
            ask = f"'$(is_defined(fix,{fix}))' then \"print 'FIX $(f_{fix}:%.15g)'\""
            report.append(f"if {ask}")

    # pyamd converges the charges, whatever the script's tolerance.
    texts[script] = _OTHER_CHARGES.sub(r"\1 1e-7 2000", texts[script])
    texts[script], has_comb = _COMB_CHARGES.subn(r"\1 1 1e-4", texts[script])
    if has_comb:  # that fix acts after the energy is computed
        report.insert(0, "run 0")

    def shortened(found: re.Match) -> str:
        return "\n".join([found[0] if found[1] == "minimize" else "run 0", *report])

    for path, text in texts.items():
        is_bare = path == script and not _STAGE.search(text) and "include" not in text
        path.write_text(_STAGE.sub(shortened, text + "\nrun 0\n" * is_bare))
    code, output = _run([LMP, "-in", script.name, "-log", "none"], folder, PEER_SECONDS)
    if code != 0 or "\nPEER " not in output:
        errors = re.findall(r"ERROR.*", output)
        return "too slow" if code is None else errors[0] if errors else "it has no stage"
    last = output.rpartition("\nPEER ")[2]
    energy, atoms = last.split()[:2]
    return float(energy) + sum(map(float, re.findall(r"(?m)^FIX (\S+)", last))), int(atoms)


def _run(words: list, folder: Path, seconds: float) -> tuple[int | None, str]:
    with subprocess.Popen(
        words,
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        start_new_session=True,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    ) as process:
        try:
            output = process.communicate(timeout=seconds)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            return None, ""
    return process.returncode, output


def _in_pyamd(script: Path) -> dict:
    """The model's energy, and how a short run ends."""
    import pyamd
    from pyamd.common.errors import Stopped
    from pyamd.common.options import SystemOptions
    from pyamd.engine import mpi
    from pyamd.engine.comparison import Differs
    from pyamd.engine.surface import Surface
    from pyamd.systems.reading import read_model

    found: dict = {"verdict": "agrees", "detail": ""}
    try:
        model = read_model(script, SystemOptions(prepare=False))
        surface = Surface(model, mpi.SELF)
        surface.compare_with_lammps()
        fixes = [line.split()[1] for line in model.forces if line.split()[3] not in _SILENT]
        found |= {"energy": surface.evaluate(model.x)[0], "atoms": len(model.x), "fixes": fixes}
        cold = 0.01 if model.unit_style == "lj" else 10
        pyamd.md(
            script, cold, script.parent / "pyamd-run", steps=10, seed=1, wall_time=2, prepare=False
        )
    except Stopped:
        found["detail"] = "stopped by --wall-time"
    except pyamd.PyamdError as error:
        found["detail"] = " ".join(str(error).split())
        if isinstance(error, Differs) or "LAMMPS crashed" in str(error):
            found["verdict"] = "differs" if isinstance(error, Differs) else "crashed"
        elif "energy" not in found:
            found["verdict"] = "refused"
    return found


def main(patterns: list[str]) -> int:
    chosen = [name for name in scripts() if re.search("|".join(patterns), name)]
    counts: collections.Counter[str] = collections.Counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for outcome in pool.map(judge, chosen):
            counts[outcome.verdict] += 1
            print(
                outcome.verdict,
                outcome.script,
                " ".join(outcome.detail.split()),
                sep="\t",
                flush=True,
            )
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))
    return any(counts[fault] for fault in FAULTS)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print("\n" + json.dumps(_in_pyamd(Path(sys.argv[2]))))
    else:
        sys.exit(main(sys.argv[1:]))
