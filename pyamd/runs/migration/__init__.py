"""Brings an older start, checkpoint, summary or study to the present format. The tables open as is.

Each step works on the stored trees alone, so that no later change of the code can reach it.
"""

from pyamd.runs.migration import format_1, format_2, format_3, format_4
from pyamd.runs.migration.trees import Node


def migrated(tree: Node, version: int, known: Node) -> Node:
    """For the tree of a start, of a checkpoint, or of the progress in a checkpoint. For a progress
    the run's `t_corr`, `turn` and mobile `types` are `known`, and for the others an `array` reader.
    """
    for step in (format_1, format_2)[version - 1 :]:
        tree = step.migrated(tree)
    tree = format_3.migrated(tree, known) if version <= 3 else tree
    return format_4.migrated(tree) if version <= 4 else tree


def migrated_summary(summary: Node) -> Node:
    return format_4.summary(summary) if summary["format"] <= 4 else summary


def migrated_study(tree: Node) -> Node:
    return format_4.study(tree) if tree["format"] <= 4 else tree
