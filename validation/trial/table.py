"""Counts the verdicts for each method."""

from collections import Counter

from validation.trial.runs import METHODS

VERDICTS = "covered", "missed", "wrong", "warned", "trap not reached", "no event"


def holds(outcomes):
    counts = Counter(each.verdict for each in outcomes)
    unwarned = counts["covered"] + counts["missed"] + counts["wrong"]
    chosen = [each.verdict for each in outcomes if each.method == "run"]
    return (
        counts["covered"] >= 0.9 * unwarned > 0
        and not counts["wrong"]
        and counts["warned"] <= 0.15 * len(outcomes)
        and chosen.count("warned") < max(1, 0.1 * len(chosen))  # as it can turn to another method
    )


def lines(outcomes):
    yield "| method | runs | " + " | ".join(VERDICTS) + " | covered, within ×2 | missed, over ×2 |"
    yield "|---" * (4 + len(VERDICTS)) + "|"
    for method in (*METHODS, "all"):
        own = [each for each in outcomes if method in (each.method, "all")]
        if not own:
            continue
        counts = Counter(each.verdict for each in own)
        sharp = sum(each.verdict == "covered" and each.high < 4 * each.low for each in own)
        far = sum(
            each.verdict == "missed" and not 0.5 < each.rate / each.reference < 2 for each in own
        )
        cells = method, len(own), *(counts[verdict] for verdict in VERDICTS), sharp, far
        yield "| " + " | ".join(map(str, cells)) + " |"
