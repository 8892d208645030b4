"""A stored dataclass is a dict of its fields, and a stored dict a list of pairs."""

from typing import Any

Node = dict[str, Any]


def take(node: Node, names: str) -> Node:
    """Some fields came during the life of a format, so any may be absent."""
    return {name: node.pop(name) for name in names.split() if name in node}


def nodes_of(tree: Node) -> list[Node]:
    """Each once, however many places share it."""
    found: dict[int, Node] = {}
    waiting: list[Any] = [tree]
    while waiting:
        if isinstance(each := waiting.pop(), list | tuple):
            waiting += each
        elif isinstance(each, dict) and id(each) not in found:
            found[id(each)] = each
            waiting += each.values()
    return list(found.values())
