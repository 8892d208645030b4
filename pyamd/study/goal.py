"""How many events it takes to know the main result."""

import math

from pyamd.analysis import transport
from pyamd.analysis.results import Results

PRECISION = 0.1  # half of the rate's 95% interval from sampling, and a standard error of each D
FEWEST, MOST = 400, 20_000  # a system that ages never has a steady rate
COMMON = 0.05  # an element's D counts if it is this share of the largest


def events_needed(run: Results) -> int:
    """No more than the run has, once the result is known."""
    summary, events = run.summary, run.summary["events"]
    if events < FEWEST:
        return FEWEST
    count = summary.get("transitions", events)
    clustering = summary["rate_extra_variance"] - summary["rate_model_variance"]
    errors = [1.96 * math.sqrt(max(0.0, 1 / count + clustering))]
    if not transport.why_none(run) and any(summary["system"]["periodic"]):
        table = transport.transport(run)
        table = table[~table["bound"].astype(bool)]
        tracers = table[table["what"] != "net"]
        tracers = tracers[tracers["diffusion"] >= COMMON * tracers["diffusion"].max()]
        errors += tracers["sampling_error"].tolist()
    if max(errors) <= PRECISION:
        return events
    return min(MOST, math.ceil(1.15 * events * (max(errors) / PRECISION) ** 2))
