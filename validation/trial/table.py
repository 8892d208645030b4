"""Counts the verdicts for each method."""

from collections import Counter

from scipy.stats import binom

from validation.trial.runs import METHODS

VERDICTS = "covered", "missed", "wrong", "warned", "trap not reached", "no event"


def holds(outcomes):
    return all(_row_holds(method, own) for method, own in _rows(outcomes))


def _rows(outcomes):
    for method in (*METHODS, "all"):
        if own := [each for each in outcomes if method in (each.method, "all")]:
            yield method, own


def _row_holds(method, outcomes):
    counts = Counter(each.verdict for each in outcomes)
    unwarned = counts["covered"] + counts["missed"] + counts["wrong"]
    if counts["wrong"] or binom.sf(counts["missed"] - 1, unwarned, 0.05) < 0.01:
        return False
    if method == "run":  # as it can turn to another method
        return counts["warned"] < max(1, 0.1 * len(outcomes))
    return method != "all" or (
        counts["covered"] >= 0.9 * unwarned > 0 and counts["warned"] <= 0.15 * len(outcomes)
    )


def lines(outcomes):
    more = "covered, within ×2", "missed, over ×2", "verdict"
    yield "| " + " | ".join(("method", "runs", *VERDICTS, *more)) + " |"
    yield "|---" * (5 + len(VERDICTS)) + "|"
    for method, own in _rows(outcomes):
        counts = Counter(each.verdict for each in own)
        sharp = sum(each.verdict == "covered" and each.high < 4 * each.low for each in own)
        far = sum(
            each.verdict == "missed" and not 0.5 < each.rate / each.reference < 2 for each in own
        )
        cells = method, len(own), *(counts[verdict] for verdict in VERDICTS), sharp, far
        result = "holds" if _row_holds(method, own) else "**fails**"
        yield "| " + " | ".join(map(str, (*cells, result))) + " |"
