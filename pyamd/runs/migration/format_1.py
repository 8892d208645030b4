"""Format 1 names each object's class, and keeps TAD's and the audit's state in the catalogue."""

from pyamd.runs.migration.trees import Node, nodes_of, take

BIAS_NAMES = {"BondBias": "bond", "LocalBias": "local", "HessianBias": "hessian"}


def migrated(tree: Node) -> Node:
    classes = {id(node): (node.pop("class"), node) for node in nodes_of(tree) if "class" in node}
    for name, node in classes.values():
        if name in BIAS_NAMES:
            node["variant"] = BIAS_NAMES[name]
        elif name == "Learned":
            node["atoms"] = node.pop("pairs")
        elif "tally" in node:
            node["history"] = node.pop("tally")
    match classes[id(tree)][0]:
        case "Start":
            tree["settings"] = list(tree["settings"].items())
        case "Journey":
            tree = _hyper(tree)
        case "Replicated":
            tree["trajectory"] = _hyper(tree.pop("journey"))["trajectory"]
        case "Exploration" | "Patchwork":
            tree["timeline"] = _timeline(tree, classes)
    for name, node in classes.values():
        if name == "Kind":
            take(node, "cold_time pending waits learned first_visit survey")
        elif name == "Path":
            take(node, "synthetic family")
    return tree


def _hyper(journey: Node) -> Node:
    kinds = journey["history"]["catalogue"]["kinds"]
    audit = take(journey, "bias retunings")
    audit["kinds"] = [[kind["number"], _under_bias(kind)] for kind in kinds]
    journey["audit"] = audit if kinds else None  # a run with no bias has no catalogue
    progress = take(journey, "temperature_sum temperature_samples")
    progress["thermalising"] = journey.pop("lead_in", 0)
    progress["settled_frame"] = journey.pop("lead_in_from", None)
    return progress | {"trajectory": journey}


def _under_bias(kind: Node) -> Node:
    samples = {"samples": kind["survey"]} if "survey" in kind else {}
    return take(kind, "first_visit waits learned") | samples


def _timeline(progress: Node, classes: dict[int, tuple[str, Node]]) -> Node:
    kinds = progress["history"]["catalogue"]["kinds"]
    paths = [node for name, node in classes.values() if name == "Path"]
    lines = [{"time": kind["cold_time"], "pending": kind["pending"]} for kind in kinds]
    return {
        "lines": [[kind["number"], line] for kind, line in zip(kinds, lines, strict=True)],
        "families": [[path["number"], path["family"]] for path in paths if path.get("family")],
        "synthetic": [path["number"] for path in paths if path["synthetic"]],
        "draws": progress.pop("draws"),
    }
