"""python -m validation.trial.harder [SEED [SYSTEMS [PROCESSES]]] judges the D's of pyamd run."""

import hashlib
import json
import math
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pyamd
from validation.fingerprint import ROOT
from validation.trial import mixtures, reference

SECONDS = 45  # of each run, with its report
MINOR = 0.1  # of the mean D: a smaller component of the tensor is not judged
ROUGH = 0.2  # relative error of a reference that can judge nothing


@dataclass
class Outcome:
    what: str
    ratio: float  # to the reference
    width: float  # half of the 95% interval's logarithm
    doubt: float  # the same, of the reference
    is_component: bool

    @property
    def covers(self):
        return abs(math.log(self.ratio)) < math.hypot(self.width, self.doubt)


def case(seed, number):
    """References take long, so they are kept."""
    sources = Path(mixtures.__file__).read_bytes() + reference.SOURCE.read_bytes()
    file = (
        ROOT / "runs" / "trial" / hashlib.sha1(sources).hexdigest()[:12] / f"{seed}-{number}.json"
    )
    if not file.exists():
        mixture, kt, found = mixtures.generate(seed, number)
        tensors = {f"type {k + 1}": [e.tolist() for e in each] for k, each in found.items()}
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps([mixture.name, mixture.script(), kt, tensors]))
    return json.loads(file.read_text())


def outcomes(run, tensors):
    """Each element's D, and the diagonal of its tensor where that is not the same all round."""
    table = run.transport().set_index("what")
    for what, (values, errors) in tensors.items():
        row, axes = table.loc[what], len(values) - 1
        width = math.log(row["diffusion_high"] / row["diffusion"])
        found = [(what, row["diffusion"], math.inf if row["bound"] else width, -1)]
        if axes == 3 and not row["bound"]:
            errors_of_one = math.hypot(math.sqrt(3) * row["sampling_error"], row["model_error"])
            found += [
                (f"{what} {e}", row[e], 2.1 * errors_of_one, k) for k, e in ((0, "xx"), (2, "zz"))
            ]
        for name, value, own, place in found:
            if values[place] > max(MINOR * values[-1], errors[place] / ROUGH):
                doubt = 2.1 * errors[place] / values[place]
                yield Outcome(name, max(value, 1e-99) / values[place], own, doubt, place >= 0)


def judge(seed, number):
    name, script, kt, tensors = case(seed, number)
    with tempfile.TemporaryDirectory() as folder:
        (system := Path(folder) / "in.mixture").write_text(script)
        run = pyamd.run(
            system, kt, Path(folder) / "run", wall_time=SECONDS, timestep=0.01, seed=number
        )
        codes = [each["code"] for each in run.summary["warnings"]]
        found = list(outcomes(run, tensors))
    words = (
        f"{e.what} {e.ratio:.2f} ±{e.width:.2f} ±{e.doubt:.2f}{' MISSED' * (not e.covers)}"
        for e in found
    )
    seconds = f"{run.summary['cpu_seconds']:.0f} s"
    print(
        f"{seed}-{number} {name}, {run.method}, {seconds}:",
        *codes,
        "; ".join(words),
        file=sys.stderr,
    )
    return found, bool(codes)


def main(seed=1, systems=40, processes=2):
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        runs = list(pool.map(judge, [seed] * systems, range(systems)))
    judged = [each for found, has_warned in runs if not has_warned for each in found]
    means = [each for each in judged if not each.is_component]
    rows = [
        ("intervals that cover", [each.covers for each in judged], 0.93, 1),
        ("D's off by a factor of 2", [not 0.5 < each.ratio < 2 for each in judged], 0, 0),
        ("intervals within ±30%", [each.width < math.log(1.3) for each in means], 0.9, 1),
        ("runs that warn", [has_warned for _, has_warned in runs], 0, 0.05),
    ]
    verdicts = [low <= sum(each) / len(each) <= high for _, each, low, high in rows]
    print("| measure | count | target | verdict |\n|---|---|---|---|")
    for (what, each, low, high), holds in zip(rows, verdicts, strict=True):
        target, verdict = (
            f"≥ {low:.0%}" if low else f"≤ {high:.0%}",
            "holds" if holds else "**fails**",
        )
        print(f"| {what} | {sum(each)} of {len(each)} | {target} | {verdict} |")
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
