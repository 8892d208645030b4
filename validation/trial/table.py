"""Counts the verdicts for each method."""

from collections import Counter

from validation.trial.runs import METHODS

VERDICTS = "covered", "missed", "wrong", "warned", "hidden path", "no event"


def holds(outcomes):
    counts = Counter(each.verdict for each in outcomes)
    unwarned = counts["covered"] + counts["missed"] + counts["wrong"]
    return (
        counts["covered"] >= 0.9 * unwarned > 0
        and not counts["wrong"]
        and counts["warned"] <= 0.15 * len(outcomes)
    )


def lines(outcomes):
    yield "| method | runs | " + " | ".join(VERDICTS) + " | median interval |"
    yield "|---" * (3 + len(VERDICTS)) + "|"
    for method in (*METHODS, "all"):
        own = [each for each in outcomes if method in (each.method, "all")]
        counts = Counter(each.verdict for each in own)
        widths = sorted((each.high / each.low) ** 0.5 for each in own if each.low > 0)
        width = f"×{widths[len(widths) // 2]:.2f}" if widths else ""
        yield (
            f"| {method} | {len(own)} | "
            + " | ".join(str(counts[v]) for v in VERDICTS)
            + f" | {width} |"
        )
