"""Writes the task graph in the languages of Graphviz and Mermaid."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from mfhpc.store.store import Snapshot

_COUNTER = re.compile(r"(?<![^/-])\d+(?![^/-])")  # the 3 of "round/3/lf2", but not the 2


@dataclass
class DiagramNode:
    """A box of the diagram: one step, or all the steps of a stage."""

    name: str
    model: str | None  # None for a computation
    steps: int = 0
    runs: int = 0
    done: int = 0

    def lines(self) -> list[str]:
        """Return the lines of the box's label."""
        count = f"{self.runs:,}" if self.done == self.runs else f"{self.done:,} of {self.runs:,}"
        work = f"{count} run{'s' * (self.runs != 1)} of {self.model}"
        repeats = [f"{self.steps:,} steps"] if self.steps > 1 else []
        return [self.name, *repeats, work if self.model else "computation"]


Edges = list[tuple[int, int]]


def read_graph(snapshot: Snapshot, fold: bool) -> tuple[list[DiagramNode], Edges]:
    """Return the nodes and edges of a campaign's task graph.

    With `fold`, steps whose names differ only in their counters become one node.
    """
    done: Counter[int] = Counter()
    for model in snapshot.tables.attributes["tables"]:
        ids, counts = np.unique(snapshot.column(model, "step"), return_counts=True)
        done.update(dict(zip(ids.tolist(), counts.tolist(), strict=True)))
    nodes: list[DiagramNode] = []
    numbers: dict[tuple[str, str | None], int] = {}
    place = {}
    for name, step in snapshot.history.steps.items():
        key = _COUNTER.sub("*", name) if fold else name, step["model"]
        place[step["id"]] = numbers.setdefault(key, len(nodes))
        if len(numbers) > len(nodes):
            nodes.append(DiagramNode(name, step["model"]))
        node = nodes[numbers[key]]
        node.name = key[0] if node.steps else name
        node.steps += 1
        node.runs += step["size"]
        node.done += done[step["id"]]
    steps = snapshot.history.steps.values()
    return nodes, sorted({(place[a], place[step["id"]]) for step in steps for a in step["after"]})


def to_dot(nodes: list[DiagramNode], edges: Edges) -> str:
    lines = ["digraph campaign {", '  node [shape=box, fontname="sans-serif"];']
    for number, node in enumerate(nodes):
        label = "\\n".join(map(_dot_text, node.lines()))
        style = {"hf": ", style=bold", None: ", style=rounded"}.get(node.model, "")
        lines.append(f'  n{number} [label="{label}"{style}];')
    return "\n".join([*lines, *(f"  n{a} -> n{b};" for a, b in edges), "}"])


def to_mermaid(nodes: list[DiagramNode], edges: Edges) -> str:
    lines = ["flowchart TD"]
    for number, node in enumerate(nodes):
        label = "<br/>".join(map(_mermaid_text, node.lines()))
        lines.append(f'  n{number}["{label}"]' if node.model else f'  n{number}("{label}")')
    return "\n".join([*lines, *(f"  n{a} --> n{b}" for a, b in edges)])


def _dot_text(text: str) -> str:
    return re.sub(r'(["\\])', r"\\\1", " ".join(text.split())).replace("&", "&amp;")


def _mermaid_text(text: str) -> str:
    """Escape all but plain characters, since Mermaid takes labels for Markdown and HTML."""
    return re.sub(r"[^\w ,./-]|_", lambda match: f"#{ord(match[0])};", text)
