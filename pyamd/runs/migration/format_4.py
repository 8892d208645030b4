"""Format 4's akmc walks on harmonic rates, and a study lays the factor of a cross-check over the
results. Such a run keeps its results, and goes on as one with --harmonic.
"""

from pyamd.runs.migration.trees import Node, nodes_of, take

WALK = "history move_log decorrelation first_hop hops inner_hops staying last_hop"


def migrated(tree: Node) -> Node:
    if tree.get("method") == "akmc":
        tree["settings"] = [*tree["settings"], ("harmonic", True), ("surrogate", False)]
    for node in nodes_of(tree):
        node.pop("anharmonicity", None)
    if "search_work" in tree:
        counts = take(tree.pop("harmonic"), "life shallow_life warmth")
        tree.pop("closed", None)  # it is solved again, for more than the net D
        tree["walk"] = take(tree, WALK) | {"counts": counts}
    return tree


def summary(old: Node) -> Node:
    """`clock_factors` has, for each result, its value over that by the times of events.csv."""
    if old.get("method") != "akmc" or "runs" in old:
        return old
    check = old.get("cross_check", {})
    checks = {"rate": check, "net": check} | check.get("elements", {})
    factors = {name: each["factor"] for name, each in checks.items() if "factor" in each}
    budget = {name: {"rates": checks[name]["variance"]} for name in factors}
    return old | {"harmonic": not factors, "clock_factors": factors, "budget": budget}


def study(tree: Node) -> Node:
    for leg in tree["legs"]:
        take(leg, "check shared_templates")
    return tree
