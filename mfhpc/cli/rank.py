"""`mfhpc rank`: orders a study's LF models by usefulness."""

import argparse
import contextlib
import json
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import Any

from mfhpc.backends import choice
from mfhpc.backends.mpi import ranks
from mfhpc.backends.profile import load_profile
from mfhpc.campaign.check import make_plan
from mfhpc.campaign.ranking import MEASURES, check_folder, load_models, rank, ranking_study
from mfhpc.campaign.runtime.pause import PauseControl
from mfhpc.campaign.runtime.session import Session
from mfhpc.cli.display import display
from mfhpc.cli.main import FINISHED, PAUSED
from mfhpc.cli.run import stdout_to_stderr
from mfhpc.errors import StudyError
from mfhpc.study.study import Study
from mfhpc.wording import format_amount

_HEADS = ("Pearson", "Spearman", "Kendall", "Schweizer-Wolff", "KS", "KL")
_NAMES = dict(zip(MEASURES, _HEADS, strict=True))
_SHOWN_PAIRS = 10


def main(arguments: argparse.Namespace) -> int:
    profile, out = load_profile(arguments.profile), arguments.out
    name = choice.implied_name(arguments.backend, arguments.scheduler, profile)
    if out is None and name == "slurm":
        raise StudyError("slurm needs a folder that the nodes share. Give --out.", "backend")
    with stdout_to_stderr(), contextlib.ExitStack() as stack:
        if name == "mpi":
            ranks.join(arguments.study)  # only rank 0 goes on
        study = ranking_study(load_models(arguments.study), arguments.samples)
        folder = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mfhpc-")))
        check_folder(folder, arguments.samples)
        backend = choice.choose(name, folder, arguments.workers, arguments.scheduler, profile)
        print(_describe_cost(study), flush=True)
        stored, ceiling = out is not None, profile.max_core_hours
        with display() as show:
            result = Session(study, folder, backend, PauseControl(), stored, show, ceiling).run()
    if result.status != "finished":
        advice = "Run it again to resume." if out else "With --out it could have been resumed."
        print(*result.warnings[:1], advice, file=sys.stderr)
        if arguments.json:
            print(json.dumps({"status": result.status}))
        return PAUSED
    ranking = rank(result)
    print(_describe(ranking), file=sys.stderr if arguments.json else sys.stdout)
    if arguments.json:
        print(json.dumps(ranking))
    return FINISHED


def _describe_cost(study: Study) -> str:
    costs = {name: model.cost for name, model in study.models.items() if model.cost}
    total = format_amount(study.budget.total)
    if len(costs) < len(study.models):
        return f"The costs will be measured first. It will spend no more than {total}."
    n = make_plan(study, costs).calls["hf"]
    cost = format_amount(n * sum(costs.values()))
    return f"Running all {len(costs)} models at {n:,} points costs {cost} (the budget is {total})."


def _describe(ranking: dict[str, Any]) -> str:
    rows: list[tuple[str, ...]] = [("model", "cost", *_HEADS, "fails", "with hf")]
    for name in ranking["order"]:
        row = ranking["models"][name]
        values = (f"{row['measures'][measure]:.3f}" for measure in MEASURES)
        counts = f"{row['failures']:,}", f"{row['shared_failures']:,}"
        rows.append((name, format_amount(row["cost"]), *values, *counts))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    paragraphs = [
        f"Best first, at {ranking['samples']:,} points, of which hf fails at "
        f"{ranking['hf_failures']:,}. The first four measure dependence, and are 1 at best. "
        "Kolmogorov-Smirnov (KS) and Kullback-Leibler (KL) compare distributions, and are 0 at "
        "best.",
        *_describe_disagreements(ranking),
        *(f"Warning: {warning}" for warning in ranking["warnings"]),
    ]
    return "\n".join([*table, "", *(textwrap.fill(text, 96) for text in paragraphs)])


def _describe_disagreements(ranking: dict[str, Any]) -> list[str]:
    pairs = ranking["disagreements"]
    if not pairs:
        return ["The six measures agree on the order."] if len(ranking["order"]) > 1 else []
    sentences = []
    for pair in pairs[:_SHOWN_PAIRS]:
        sides = [f"{m} is better by {', '.join(map(_NAMES.__getitem__, pair[m]))}" for m in pair]
        sentences.append(f"The measures disagree: {sides[0]}, but {sides[1]}.")
    if len(pairs) > _SHOWN_PAIRS:
        sentences.append(f"They disagree on {len(pairs) - _SHOWN_PAIRS} more pairs; see --json.")
    return [
        *sentences,
        "High dependence makes a model efficient to use. A distance from hf says that its own "
        "probability is off, which moving its limit may repair.",
    ]
