"""What does not divide among ranks, and so how many of them a method can use."""

import contextlib
import time
from unittest import mock

import pyamd
from benchmarks import tools
from pyamd.engine import mpi
from pyamd.engine.pool import Pool
from pyamd.methods.splice import mapper, scheduler, worker, workers
from pyamd.runs import runner

AG = tools.INPUTS / "ag100.lmp"


@contextlib.contextmanager
def clocked(owner, name, after=None):
    """Gives a list of the CPU seconds of each call."""
    real, spent = getattr(owner, name), []

    def timed(*arguments):
        began = time.process_time()
        result = real(*arguments)
        spent.append(time.process_time() - began)
        if after:
            after(arguments, result)
        return result

    with mock.patch.object(owner, name, timed):
        yield spent


def beyond_start(method, *arguments, **options):
    """The summary, with the CPU time since the run was first shown."""
    first = []
    run = method(*arguments, progress=lambda now: first.append(now["cpu_seconds"]), **options)
    return run.summary | {"cpu_seconds": run.summary["cpu_seconds"] - first[0]}


def splice_ranks():
    given = (AG, "-T", 700, "--timestep", "5fs", "--wall-time", 40)
    plain = tools.side_by_side(([], ["md", *given]), ([], ["md", *given]))
    ours = tools.alone("splice", *given, ranks=2)["time"]
    yield (
        "splice on two ranks: physical time over that of two md runs",
        ours / sum(each["time"] for each in plain),
        "≥ 0.9",
    )


def splice_scheduler():
    def through_mpi(arguments, report):
        """Rank 0 pays for one end of each message. Here it pays for both."""
        for message in (arguments[1], workers.Message(report, 0.0, 0.0)):
            request = mpi.SELF.isend(message, 0)
            mpi.SELF.recv()
            request.wait()

    def cost(temperature, **options):
        # Checkpoints and the display take a fixed share of the time, whatever the ranks.
        quiet = mock.patch.multiple(runner, SHOW_EVERY=1e9, SAVE_EVERY=1e9, SAVE_SOONEST=1e9)
        # Each way out of a kind is matched once, which a long run does not notice.
        once = clocked(mapper.StateMapper, "locate")
        with quiet, once as matching, clocked(worker.Worker, "run", through_mpi) as spent:
            given = {"timestep": "5fs", "replicas": 1000, "seed": 1} | options
            summary = beyond_start(pyamd.splice, AG, temperature, tools.scratch(), **given)
        return summary["cpu_seconds"] - sum(spent + matching[1:]), sum(spent), summary

    own, _, summary = cost(300, steps=1_200_000, check_every=200, t_corr=0.5)
    segment = own / summary["segments"]
    yield "splice, 1,000 workers: rank 0's ms for a segment", 1e3 * segment, ""
    own, work, summary = cost(700, steps=3_000_000, replicas=4, check_every=20_000)
    event = (own - segment * summary["segments"]) / summary["events"]
    yield "splice: its ms for an event", 1e3 * event, ""
    step = work / summary["md_steps"]
    longest = scheduler.MOST_ATOM_STEPS // summary["system"]["atoms"]
    for temperature, rate in ((700, 7.5e9), (600, 1.84e9), (500, 2.7e8)):
        load = segment / longest + event * rate * 5e-15
        yield (
            f"the ranks that one scheduler feeds on ag100 at {temperature} K",
            step / load,
            "≥ 1,000",
        )


def serial_shares():
    """All ranks repeat what is not shared out."""
    system = tools.INPUTS / "cuni_vacancy.lmp"
    with clocked(Pool, "map") as shared:
        summary = beyond_start(pyamd.saddle, system, None, tools.scratch())
    own = (summary["cpu_seconds"] - sum(shared)) / summary["saddle_searches"]
    yield "a search in CuNi: ms that every rank spends", 1e3 * own, ""
    yield "the same: ms that one rank spends", 1e3 * sum(shared) / summary["saddle_searches"], ""
    with clocked(Pool, "map") as shared:
        options = {"events": 200, "surrogate": False, "seed": 1}
        summary = beyond_start(pyamd.akmc, system, 800, tools.scratch(), **options)
    yield (
        "akmc in CuNi: its whole time over what all ranks repeat",
        1 / (1 - sum(shared) / summary["cpu_seconds"]),
        "",
    )
    with clocked(Pool, "map") as shared:
        given = {"t_high": 650, "events": 20, "seed": 1, "neb": "serial", "timestep": "5fs"}
        large = tools.INPUTS / "ag100_large.lmp"
        summary = beyond_start(pyamd.partad, large, 350, tools.scratch(), **given)
    yield (
        "partad on ag100_large: the same",
        1 / (1 - sum(shared) / summary["cpu_seconds"]),
        "",
    )
