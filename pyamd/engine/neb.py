"""LAMMPS's own `neb`, on the ranks at hand or on ranks that are started for it.

Run as a module, this is the program of the started ranks.
"""

import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray

from pyamd.common import deadline, machine, stopwatch, storage
from pyamd.common.errors import Interrupted, PyamdError
from pyamd.common.structure import Structure
from pyamd.engine import mpi
from pyamd.engine.instance import FROZEN, Instance
from pyamd.engine.model import Model

STARTED_IMAGES = 5
MOST_IMAGES = 17


@dataclass(frozen=True)
class Job:
    structure: Structure
    band: ndarray
    tolerance: float
    cpu_seconds: float = 0.0
    force_calls: int = 0


class _Image:
    """This rank's image of the band."""

    def __init__(self, model: Model, comm: mpi.Comm) -> None:
        self.comm = comm
        options = f"-partition {comm.size}x1 -in none -pscreen none -plog none".split()
        self.instance = Instance(model, comm, (0.6, 0.4, 0.6), *options)
        spacing, units = model.structure.spacing, model.units
        spring = 8 * units.typical_energy / spacing**2
        lightest = model.structure.masses[model.structure.mobile].min()
        self.instance.run(
            f"fix pyamd_still {FROZEN} setforce 0 0 0",
            f"fix pyamd_neb all neb {spring}",
            "min_style fire",
            f"min_modify dmax {0.04 * spacing}",
            f"timestep {0.05 * np.sqrt(lightest * units.mvv2e / spring)}",
        )

    def relax(self, job: Job) -> ndarray:
        instance, x = self.instance, job.band[self.comm.rank]
        instance.use(job.structure, x)
        instance.place(x)
        instance.run(f"neb 0 {job.tolerance} 100 0 10 none")
        order = np.argsort(instance.lmp.numpy.extract_atom("id")[: len(x)])
        relaxed = np.array(instance.lmp.numpy.extract_atom("x")[: len(x)])[order]
        band = np.array(self.comm.allgather(x + job.structure.shortest(relaxed - x)))
        band[[0, -1]] = job.band[[0, -1]]
        return band


class LammpsNeb:
    """With three ranks or more, `relax` is collective. A lone rank starts its own helpers."""

    def __init__(self, model: Model, comm: mpi.Comm) -> None:
        self.model = model
        self.comm = comm
        self.images = STARTED_IMAGES if comm.size == 1 else min(comm.size, MOST_IMAGES)
        self.cpu_seconds = 0.0  # of the started ranks
        self._image: _Image | None = None
        self._process: subprocess.Popen[bytes] | None = None
        if comm.size > 1:
            self._band_comm = comm.Split(int(comm.rank >= self.images))

    def relax(self, structure: Structure, band: ndarray, tolerance: float) -> ndarray:
        job = Job(structure, band, tolerance)
        if self.comm.size == 1:
            return self._delegate(job)
        mpi.WORLD.roll_call()
        if self.comm.rank < self.images:
            self._image = self._image or _Image(self.model, self._band_comm)
            band = self._image.relax(job)
        return self.comm.bcast(band)

    def close(self) -> None:
        if self._image:
            self._image.instance.close()
        process, self._process = self._process, None
        if process:
            try:
                process.communicate(timeout=10)  # the end of its input tells it to leave
            except (subprocess.TimeoutExpired, OSError):
                os.killpg(process.pid, signal.SIGTERM)
            self._folder.cleanup()

    def _delegate(self, job: Job) -> ndarray:
        try:
            process = self._process or self._start()
            assert process.stdin and process.stdout
            exchange = Path(self._folder.name) / "job"
            exchange.write_bytes(storage.dump(job))
            process.stdin.write(b"\n")
            patience = time.monotonic() + 120 + 0.1 * len(job.structure)
            while not select.select([process.stdout], [], [], 0.1)[0]:
                if deadline.passed():
                    os.killpg(process.pid, signal.SIGTERM)
                    raise Interrupted
                if time.monotonic() > patience:
                    raise OSError("its ranks gave no answer")
            if (answer := process.stdout.readline().strip()) != b"done":
                raise OSError(answer.decode(errors="replace") or "its ranks ended")
            done = storage.load(Job, exchange.read_bytes())
        except OSError as error:
            self.close()
            raise PyamdError(str(error)) from None
        self.cpu_seconds = done.cpu_seconds
        stopwatch.call_totals[0] += done.force_calls
        return done.band

    def _start(self) -> "subprocess.Popen[bytes]":
        if (launcher := machine.launcher()) is None:
            raise OSError("there is no mpiexec")
        self._folder = tempfile.TemporaryDirectory(prefix="pyamd-")
        (Path(self._folder.name) / "model").write_bytes(storage.dump(self.model))
        program = [sys.executable, "-P", "-m", __spec__.name, self._folder.name]
        self._process = subprocess.Popen(
            [launcher, "-n", str(self.images), *program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=mpi.environment_of_new_job(),
            start_new_session=True,
        )
        return self._process


def _serve(folder: Path) -> None:
    world = mpi.WORLD
    image = _Image(storage.load(Model, (folder / "model").read_bytes()), world)
    while True:
        more = np.array([world.rank == 0 and sys.stdin.readline() != ""])
        mpi.wait_quietly(world.Ibcast(more))
        if not more[0]:
            image.instance.close()
            return
        job = storage.load(Job, (folder / "job").read_bytes())
        before, band = stopwatch.call_totals[0], image.relax(job)
        spent = time.process_time(), stopwatch.call_totals[0] - before
        done = Job(job.structure, band, job.tolerance, *map(world.allreduce, spent))
        if world.rank == 0:
            (folder / "job").write_bytes(storage.dump(done))
            print("done", flush=True)


if __name__ == "__main__":
    try:
        _serve(Path(sys.argv[1]))
    except Exception as error:
        print(error, flush=True)
        mpi.WORLD.Abort(1)
