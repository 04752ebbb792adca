"""Repeats one or two earlier runs, where they are not known to be of today's model."""

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.campaign.core.graph import Graph, Step
from mfhpc.campaign.core.past import outputs_of
from mfhpc.errors import StudyError
from mfhpc.store.provenance import Reused


def check_cost(graph: Graph) -> float:
    """Return the cost of the repeats that check the reused runs."""
    parts = graph.past.provenance.reused
    return sum(len(part["check"]) * graph.costs[part["model"]] for part in parts)


async def check_earlier_runs(graph: Graph) -> None:
    """Check the reused runs by repeating some, and put those that pass into `graph.reused`.

    The repeats are new runs, and are charged.
    """
    started = []
    for part in graph.past.provenance.reused:
        if not part["check"]:
            graph.reused.append(part)
            continue
        graph.report("checking earlier runs")
        rows = np.concatenate(
            [r[np.isin(r["sample"], part["check"])] for r in graph.past.rows(part["step"])]
        )
        step = graph.add_step(part["step"].replace("reused/", "check/"), part["model"], rows["u"])
        started.append((part, step, outputs_of(rows, len(part["tolerance"]))))
    for part, step, expected in started:
        await step.future
        if (fault := _disagreement(graph, part, step, expected)) is None:
            graph.reused.append(part)
        elif graph.past.provenance.vouched:
            graph.reused.append(part)
            graph.notes.append(f"{fault} They are used all the same, as --accept-changes said.")
        elif part["model"] != "hf":
            graph.notes.append(f"{fault} They were left out.")
        else:
            raise StudyError(
                f"{fault} Check the units and the columns, or take that source out. If the "
                "difference is small and known, --accept-changes uses them as a guide.",
                "reuse",
                graph.study.path,
            )


def _disagreement(graph: Graph, part: Reused, step: Step, expected: Floats) -> str | None:
    """Describe how the repeats differ from the earlier runs, or return None if they agree.

    A repeat that ends in an error says nothing, unless all do.
    """
    off = np.abs(step.outputs - expected) > np.array(part["tolerance"])
    start = f"The runs of {part['model']} in {part['source']} do not agree with this study's model"
    if np.isnan(step.outputs).any(axis=1).all():
        return f"{start}, which ended in an error where they have values ({part['why_check']})."
    if not off.any():
        return None
    row, column = np.argwhere(off)[0]
    name = list(graph.study.models[part["model"]].outputs)[column]
    was, now = expected[row, column], step.outputs[row, column]
    return f"{start} ({part['why_check']}): where {name} was {was:.7g}, it is now {now:.7g}."
