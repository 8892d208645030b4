"""Brings an older start.zip or checkpoint.zip to the present format. The other files open as is.

Format 1 names each object's class, and keeps the state of TAD and of the audit in the catalogue.
Format 2 has no checksums, and keeps the user's frame and arrays only for a calculator.
This works on the stored trees alone, so that no later change of the code can reach it.
"""

from typing import Any

Node = dict[str, Any]

BIAS_NAMES = {"BondBias": "bond", "LocalBias": "local", "HessianBias": "hessian"}


def migrated(tree: Node, version: int) -> Node:
    """For the tree of a start, of a checkpoint, or of the progress in a checkpoint."""
    for step in (_from_format_1, _from_format_2)[version - 1 :]:
        tree = step(tree)
    return tree


def _from_format_2(tree: Node) -> Node:
    """Such a run has written LAMMPS's frame, and goes on in it. Its calculator sees the user's."""
    if "sizes" in tree:
        tree["files"] = [[name, {"size": size, "crc32": None}] for name, size in tree.pop("sizes")]
    if given := tree.get("model", {}).get("calculator"):
        ids = tree["model"]["structure"]["ids"]
        given["atoms"] = _take(given, "turn info") | {"ids": ids, "arrays": given.pop("per_atom")}
    return tree


def _from_format_1(tree: Node) -> Node:
    classes: dict[int, tuple[str, Node]] = {}
    _take_classes(tree, classes)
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
            _take(node, "cold_time pending waits learned first_visit survey")
        elif name == "Path":
            _take(node, "synthetic family")
    return tree


def _take_classes(node: Any, classes: dict[int, tuple[str, Node]]) -> None:
    if isinstance(node, dict) and id(node) not in classes:
        classes[id(node)] = node.pop("class"), node
        node = list(node.values())
    for each in node if isinstance(node, list) else ():
        _take_classes(each, classes)


def _take(node: Node, names: str) -> Node:
    """Some fields came during the life of format 1, so any may be absent."""
    return {name: node.pop(name) for name in names.split() if name in node}


def _hyper(journey: Node) -> Node:
    kinds = journey["history"]["catalogue"]["kinds"]
    audit = _take(journey, "bias retunings")
    audit["kinds"] = [[kind["number"], _under_bias(kind)] for kind in kinds]
    journey["audit"] = audit if kinds else None  # a run with no bias has no catalogue
    progress = _take(journey, "temperature_sum temperature_samples")
    progress["thermalising"] = journey.pop("lead_in", 0)
    progress["settled_frame"] = journey.pop("lead_in_from", None)
    return progress | {"trajectory": journey}


def _under_bias(kind: Node) -> Node:
    samples = {"samples": kind["survey"]} if "survey" in kind else {}
    return _take(kind, "first_visit waits learned") | samples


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
