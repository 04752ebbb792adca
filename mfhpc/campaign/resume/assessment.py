"""Works out what running a study would do with the campaign in a folder. This writes nothing."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mfhpc.arrays import Ints
from mfhpc.campaign.requests import Requests
from mfhpc.campaign.resume import changes
from mfhpc.campaign.reuse.importing import edited_files, stamp
from mfhpc.campaign.runtime.caveats import describe_accepted
from mfhpc.errors import StudyError
from mfhpc.methods import find_method
from mfhpc.store import layout
from mfhpc.store.provenance import Provenance
from mfhpc.store.store import Snapshot
from mfhpc.study.description import describe
from mfhpc.study.study import Study

_PRELIMINARY = ("timing/", "reused/", "check/")  # steps that a campaign can make again


@dataclass
class Assessment:
    """What must be done to a stored campaign before a study can run in its folder."""

    afresh: bool = False
    updates: dict[str, Any] = field(default_factory=dict)  # of the root's attributes
    repaired: list[str] = field(default_factory=list)  # models with no run, which have changed
    alters_results: bool = False  # whether stored runs will now give the method other results
    actions: list[str] = field(default_factory=list)  # in words
    notices: list[str] = field(default_factory=list)


def assess(study: Study, folder: Path, snapshot: Snapshot, requests: Requests) -> Assessment:
    """Compare a study with a stored campaign, and return what running it would do.

    Raise `StudyError` if the campaign cannot go on with this study.
    """
    attributes = snapshot.tables.attributes
    before, like = attributes["study"], changes.describe_like(study, attributes)
    provenance = Provenance.of(attributes)
    found = Assessment()
    if not _has_results(snapshot):
        sources = all(stamp(study, part["source"]) == part["stamp"] for part in provenance.reused)
        # Runs that measured a cost or checked earlier ones serve any budget.
        planned = not all(name.startswith(_PRELIMINARY) for name in snapshot.history.steps)
        if not planned and before["budget"] != like["budget"]:
            before, found.updates["budgets"] = before | {"budget": like["budget"]}, [like["budget"]]
            attributes = attributes | found.updates
        if before != like or not sources:
            return Assessment(afresh=True, actions=["start afresh, since no run is on record"])
    unused = [model for model in before["models"] if snapshot.count(model) == 0]
    edits = _refuse_changes(study, folder, attributes, like, unused, requests)

    now = describe(study)
    updates, result = found.updates, attributes["result"]
    found.repaired = [model for model in unused if before["models"][model] != like["models"][model]]
    if attributes["format_version"] > 1 and not edits:
        for model in now["models"].keys() - unused:
            now["models"][model]["files"] = before["models"][model]["files"]
    found.notices = list(_notices(study, attributes, like, unused))
    _record_changes(attributes, edits, found)
    if requests.accept_changes and study.reuse and not result:
        updates["vouched"] = True
    _amend(study, snapshot, requests, found)
    _extend(attributes, now, found)

    if updates.get("result", result):
        found.actions.append("give the stored result, and run nothing")
    else:
        _revise(study, snapshot, found)
        found.actions += [] if result else ["finish it, with no run repeated"]
    # A finished campaign of an older format stays as it is, unless something is asked of it.
    if (
        updates
        or found.repaired
        or not result
        or (attributes["format_version"] > 1 and now != before)
    ):
        updates |= {"study": now, "format_version": layout.FORMAT_VERSION}
    return found


def _has_results(snapshot: Snapshot) -> bool:
    """Return whether the campaign has runs that starting afresh would lose.

    Runs that measured a cost or checked earlier ones do not count, since they may be what showed
    the study's fault.
    """
    rows = sum(map(snapshot.count, snapshot.tables.attributes["tables"]))
    steps = snapshot.history.steps
    preliminary = [step["size"] for name, step in steps.items() if name.startswith(_PRELIMINARY)]
    return rows > 0 and (rows > sum(preliminary) or len(preliminary) < len(steps))


def _refuse_changes(
    study: Study,
    folder: Path,
    attributes: dict[str, Any],
    now: dict[str, Any],
    unused: list[str],
    requests: Requests,
) -> list[str]:
    """Raise `StudyError` if the study has changed in a way that the campaign cannot follow.

    Otherwise return the edits of models, which the user has vouched for.
    """
    before = attributes["study"]
    others, edits = list(changes.study_changes(study, before, now)), list[str]()
    for name in sorted(before["models"].keys() & now["models"].keys()):
        old, new = before["models"][name], now["models"][name]
        if name in unused:  # it may be repaired, but the plan was made for its cost
            old = new | {"cost": old["cost"]}
        others += changes.meaning_changes(name, old, new)
        edits += changes.model_changes(study, name, old, new)
    cuts = list(_budget_cuts(attributes, now["budget"]))
    if not (others or cuts or (edits and not requests.accept_changes)):
        return edits
    ways = ["Undo that to resume."]
    if edits and not others:
        ways.append("If the model's outputs stay as they were, say so with --accept-changes.")
    if others or edits:
        source = os.path.relpath(folder.resolve(), study.directory.resolve())
        method = "" if find_method(study.method).reuses else ", choose method auto"
        ways.append(
            f'For a new campaign that starts from these runs, set reuse = ["{source}"]{method}, '
            "and give another --out."
        )
    problem = (
        f"is not the study that {folder} was started with: {'; '.join([*others, *edits, *cuts])}."
    )
    raise StudyError(" ".join([problem, *ways]), file=study.path)


def _notices(
    study: Study, attributes: dict[str, Any], now: dict[str, Any], unused: list[str]
) -> Iterator[str]:
    """Yield a warning for each change that may well be harmless, and so is not refused."""
    for source in edited_files(study, Provenance.of(attributes).reused):
        yield (
            f"{source} has changed since its runs were copied in, and this campaign keeps them as "
            "they were. To use it as it is now, give another --out."
        )
    for name, before in attributes["study"]["models"].items():
        new = [file for file in now["models"][name]["files"] if file not in before["files"]]
        # Format 1 recorded fewer of a model's files.
        if new and name not in unused and attributes["format_version"] > 1:
            more = f" and {len(new) - 1:,} more" if len(new) > 1 else ""
            yield (
                f"models.{name} has gained the file {new[0]}{more} since the campaign began. If "
                "that alters its outputs, this answer is not that model's: give another --out."
            )


def _budget_cuts(attributes: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    """Yield each way in which the budget was lowered.

    What was planned under an earlier budget is carried out, so a budget can only grow.
    """
    before = attributes["budgets"][-1]
    for key in ("total", "n_e", "n_q"):
        if before[key] and now[key] and now[key] < before[key]:
            yield f"budget.{key} was {before[key]:g} and can only be raised"
    looser = (now["target_cov"] or 0) > (before["target_cov"] or 0)
    if looser and now["total"] == before["total"] and not attributes["result"]:
        yield "budget.target_cov cannot be loosened before the campaign has finished"


def _record_changes(attributes: dict[str, Any], edits: list[str], found: Assessment) -> None:
    """Add to `found` the updates that put the accepted edits and its notices on record.

    A stored result gets them as warnings too.
    """
    provenance, result = Provenance.of(attributes), attributes["result"]
    if edits:
        found.actions.append(f"accept that {'; '.join(edits)}")
        found.updates["accepted"] = [*provenance.accepted, *edits]
    if found.notices != provenance.notices:
        found.updates["notices"] = found.notices
    if result and (edits or "notices" in found.updates):
        kept = [warning for warning in result["warnings"] if warning not in provenance.notices]
        warnings = [*kept, *map(describe_accepted, edits), *found.notices]
        found.updates["result"] = result | {"warnings": warnings}


def _extend(attributes: dict[str, Any], now: dict[str, Any], found: Assessment) -> None:
    """Add to `found` a further budget, and drop the result, if the campaign has more to do.

    It has if the questions or the budget are new, or if its runs now give other results.
    """
    new_questions = now["questions"] != attributes["study"].get("questions", {})
    new_budget = now["budget"] != attributes["budgets"][-1]
    if new_questions:
        found.actions.append("answer the new questions")
    if new_budget:
        found.actions.append("go on to the new budget")
    if new_questions or new_budget or found.alters_results:
        found.updates |= {"budgets": [*attributes["budgets"], now["budget"]], "result": None}


def _amend(study: Study, snapshot: Snapshot, requests: Requests, found: Assessment) -> None:
    """Add to `found` what follows from another `on_error`, and from --redo-errors."""
    attributes = snapshot.tables.attributes
    first = Provenance.of(attributes).first_on_error
    for name, model in study.models.items():
        old, new = attributes["study"]["models"][name]["on_error"], model.keys.on_error
        if old != new and (name in first or snapshot.column(name, "status").any()):
            first = found.updates["first_on_error"] = {name: old} | first
            if name == "hf":
                found.alters_results = True
                found.actions.append(f'read the errors of hf as on_error = "{new}" says')
    if not requests.redo_errors:
        return
    errors = sum(np.count_nonzero(snapshot.column(model, "status")) for model in study.models)
    runs = sum(len(samples) for samples, _ in errors_to_redo(study, snapshot).values())
    if errors and not runs:
        way = "start a new campaign with method auto and reuse = [...]"
        if snapshot.column("hf", "status").any() and study.models["hf"].keys.on_error != "ignore":
            way += ', or set on_error = "ignore"'
        raise StudyError(
            f"cannot be done: {study.method} chose its later points by the {errors:,} runs that "
            "ended in an error, so other results there would no longer fit those points. Where "
            f"they only guided a search, the estimate does not rest on them. Otherwise, {way}.",
            "--redo-errors",
        )
    if runs:
        found.alters_results = found.updates["redo"] = True
        rest = f" (the other {errors - runs:,} only guided the method)" if errors > runs else ""
        found.actions.append(f"repeat {runs:,} runs that ended in an error{rest}")


def errors_to_redo(study: Study, snapshot: Snapshot) -> dict[str, tuple[Ints, Ints]]:
    """Return the errors that can be run again, since they did not steer the method.

    For each step's name it gives their samples, and their rows in the model's table.
    """
    names = {step["id"]: name for name, step in snapshot.history.steps.items()}
    method, found = find_method(study.method), {}
    for model in study.models:
        rows = np.flatnonzero(snapshot.column(model, "status"))
        steps, samples = (snapshot.column(model, column)[rows] for column in ("step", "sample"))
        for step in np.unique(steps).tolist():
            if not method.steered_by(study.options, model, names[step]):
                found[names[step]] = samples[steps == step], rows[steps == step]
    return found


def _revise(study: Study, snapshot: Snapshot, found: Assessment) -> None:
    """Add to `found` a restart, if the method has a newer revision than the campaign's.

    A newer revision starts from an older one's runs if it can, and else takes its steps.
    """
    attributes, method = snapshot.tables.attributes, find_method(study.method)
    provenance, revision = Provenance.of(attributes), method.revision
    if provenance.revision > revision:
        raise StudyError(
            f"the campaign was begun by a newer {study.method}. Upgrade mfhpc.", file=study.path
        )
    if provenance.revision == revision or not method.reuses:
        if found.alters_results and provenance.restart:
            found.updates["restart"] = provenance.restart | {"estimate": None}
        return
    estimates = [event for event in snapshot.history.events if event["kind"] == "estimate"]
    latest = attributes["result"] or max(estimates, key=lambda event: event["spent"], default=None)
    kept = latest and {key: latest.get(key) for key in ("probability", "cov", "interval")}
    restart = {
        "budgets": len(found.updates.get("budgets", attributes["budgets"])) - 1,
        "steps": len(snapshot.history.steps),
        "calls": {m: snapshot.count(m) - provenance.reused_rows(m) for m in study.models},
        "estimate": None if found.alters_results else kept,
    }
    found.updates |= {"revision": revision, "restart": restart}
    found.actions.append(f"go on with today's {study.method}, which learns from the runs on record")
