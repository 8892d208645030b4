"""python -m validation [--quick | NAME...] prints one table. Runs are kept in runs/validation."""

import sys

from threadpoolctl import threadpool_limits

from validation import checks, signals

named = {check.__name__: [check] for check in checks.ALL} | {"--quick": checks.QUICK}
if unknown := set(sys.argv[1:]) - set(named):
    sys.exit(f"There is no check {unknown.pop()}, only: {', '.join(named)}")
# As in a run. Otherwise a check that calls pyamd's parts spins on the cores of other jobs.
threadpool_limits(1, "blas")
print("| result | reference | ours | rule | verdict |\n|---|---|---|---|---|")
failures = 0
for check in [each for name in sys.argv[1:] for each in named[name]] or checks.ALL:
    for row in signals.until_caught(check()):
        failures += not row.holds
        print(
            f"| {row.what} | {row.reference} | {row.ours} | {row.rule} | "
            f"{'holds' if row.holds else '**fails**'} |",
            flush=True,
        )
sys.exit(failures > 0)
