"""Work in a process of its own, which can be ended at any moment and may crash alone.

LAMMPS answers no signal while it reads a script, and does not survive every input.
"""

import os
import signal
import subprocess
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any

from pyamd.common import deadline
from pyamd.common.errors import PyamdError
from pyamd.engine import mpi

Report = Callable[[Any], None]  # is told what the work is busy with


class Crash(Exception):
    """Its text says how the process ended."""


class Worker:
    """Waits until it is asked for `work(report, *arguments)`, which it does once."""

    def __init__(self, work: Callable[..., Any], *, copy: bool = True) -> None:
        """A `copy` keeps this process as it is now. Ranks of an MPI job must not be copied."""
        self._pipe, theirs = Pipe()
        self._started: subprocess.Popen[bytes] | None = None
        if copy:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._pid = os.fork()
            if self._pid == 0:
                self._pipe.close()
                _serve(theirs, work)
        else:
            program = f"import {__name__} as module; module.serve_started()"
            self._started = subprocess.Popen(
                [sys.executable, "-P", "-c", program, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                env=mpi.environment_of_new_job(),
            )
            self._pid = self._started.pid
            self._pipe.send(work)
        theirs.close()

    def ask(self, report: Report, *arguments: Any) -> Any:
        try:
            self._pipe.send(arguments)
            while True:
                deadline.check()
                if not self._pipe.poll(0.05):
                    continue
                kind, content = self._pipe.recv()
                if kind == "result":
                    return content
                if kind == "error":
                    raise content
                report(content)
        except (EOFError, ConnectionError):
            code = self.close()
            raise Crash(signal.strsignal(-code) if code < 0 else f"exit code {code}") from None
        finally:
            self.close()

    def close(self) -> int:
        """Gives the exit code."""
        if self._pipe.closed:
            return 0
        os.kill(self._pid, signal.SIGKILL)
        self._pipe.close()
        if self._started:
            return self._started.wait()
        return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])


def _serve(pipe: Connection, work: Callable[..., Any]) -> None:
    def end_with_parent() -> None:
        pipe.poll(None)
        os._exit(1)

    try:
        deadline.clear()
        for number in deadline.SIGNALS:  # the parent decides
            signal.signal(number, signal.SIG_IGN)
        for stream in range(3):
            os.dup2(os.open(os.devnull, os.O_RDWR), stream)
        arguments = pipe.recv()
        threading.Thread(target=end_with_parent, daemon=True).start()
        try:
            pipe.send(("result", work(lambda text: pipe.send(("busy", text)), *arguments)))
        except (PyamdError, Crash, MemoryError, OSError) as error:
            pipe.send(("error", error))
        except Exception:
            pipe.send(("error", RuntimeError(traceback.format_exc())))
    finally:
        os._exit(0)  # closing LAMMPS after some errors frees memory twice


def serve_started() -> None:
    pipe = Connection(int(sys.argv[1]))
    _serve(pipe, pipe.recv())
