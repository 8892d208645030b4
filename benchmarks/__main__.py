"""python -m benchmarks [all | NAME...] prints one table. Run it on an idle machine.

It exits with 3 if a row misses its target. Rows with none serve the models in
docs/how-to/clusters.md.
"""

import sys

from threadpoolctl import threadpool_limits

from benchmarks import (
    batches,
    calculators,
    choice,
    domains,
    local_events,
    materials,
    methods,
    ranks,
    steps,
    superbasins,
)
from benchmarks.targets import meets
from validation import signals

USUAL = [
    steps.fast_step,
    steps.bias_step,
    steps.hyper_run,
    domains.hyper_local,
    steps.hessian_step,
    steps.stock_scaling,
    steps.scaling,
    methods.saddle_size,
    local_events.akmc_iron,
    local_events.known_saddle,
    calculators.calculator_overhead,
]
LONG = [
    batches.batches,
    materials.conductor,
    materials.film,
    methods.tad,
    methods.parrep,
    methods.tst,
    methods.tst_ranks,
    methods.partad,
    methods.partad_ranks,
    local_events.akmc_alloy,
    local_events.surrogate,
    local_events.akmc_defects,
    superbasins.flickers,
    ranks.splice_ranks,
    ranks.splice_scheduler,
    ranks.serial_shares,
    domains.domain_scaling,
    domains.never_slower,
    choice.choice,
    choice.choice_when_warm,
]
SUITES = {suite.__name__: [suite] for suite in USUAL + LONG} | {"all": USUAL + LONG}

if unknown := set(sys.argv[1:]) - set(SUITES):
    sys.exit(f"There is no benchmark {unknown.pop()}, only: {', '.join(SUITES)}")
# As in a run. Otherwise idle threads spin, and are charged to the suites that call pyamd's parts.
threadpool_limits(1, "blas")
print("| measure | ratio | target | verdict |\n|---|---|---|---|")
misses = 0
for suite in [each for name in sys.argv[1:] for each in SUITES[name]] or USUAL:
    for what, ratio, target in signals.until_caught(suite()):
        misses += (is_missed := bool(target) and not meets(ratio, target))
        verdict = "**missed**" if is_missed else "holds" * bool(target)
        print(f"| {what} | {ratio:.2f} | {target} | {verdict} |", flush=True)
sys.exit(3 if misses else 0)
