"""Format 2 has no checksums, and keeps the user's frame and arrays only for a calculator."""

from pyamd.runs.migration.trees import Node, take


def migrated(tree: Node) -> Node:
    """Such a run has written LAMMPS's frame, and goes on in it. Its calculator sees the user's."""
    if "sizes" in tree:
        tree["files"] = [[name, {"size": size, "crc32": None}] for name, size in tree.pop("sizes")]
    if given := tree.get("model", {}).get("calculator"):
        ids = tree["model"]["structure"]["ids"]
        given["atoms"] = take(given, "turn info") | {"ids": ids, "arrays": given.pop("per_atom")}
    return tree
