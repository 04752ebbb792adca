"""Opens a campaign folder for a study: anew, to resume, or to extend."""

import platform
import shutil
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import mfhpc
from mfhpc.campaign.core.coordinator import table_columns
from mfhpc.errors import StudyError
from mfhpc.simulators.process.folders import RunFolders
from mfhpc.store import layout
from mfhpc.store.store import Store
from mfhpc.store.tables import Tables
from mfhpc.study.description import describe
from mfhpc.study.study import Study

# Keys that say how a model is run, not what it computes.
_FREE_KEYS = ("timeout", "retries", "give_up_after", "keep")


def check_folder(folder: Path) -> None:
    """Refuse a folder in which a new campaign would overwrite something."""
    if folder.exists() and not folder.is_dir():
        raise StudyError("is a file. Give a folder for the campaign.", file=folder)
    if (folder / layout.RESULTS).exists():
        layout.read_attributes(folder)
    elif not (folder / layout.LOCK).is_dir():
        for name in layout.OWN_NAMES:
            if name != "logs" and (folder / name).exists():
                problem = f"holds '{name}' but no campaign. Give a new or an empty folder."
                raise StudyError(problem, file=folder)


def open_store(study: Study, folder: Path, fence: Callable[[], None], runs: RunFolders) -> Store:
    now = describe(study)
    if (folder / layout.RESULTS).exists():
        store = Store(folder, fence)
        unchanged = store.tables.attributes["study"] == now
        if unchanged or _has_results(store):
            _reconcile(study, now, store, runs)
            return store
        runs.clear()  # nothing is lost by starting again
        shutil.rmtree(folder / layout.JOURNAL)
        discarded = (folder / layout.RESULTS).rename(folder / f".{layout.RESULTS}.{time.time_ns()}")
        shutil.rmtree(discarded)
    attributes = {
        "study": now,
        "budgets": [now["budget"]],
        "input_names": study.inputs.names,
        "tables": {model: table_columns(study, model) for model in study.models},
        "software": software(),
        "result": None,
    }
    Tables.create(folder, attributes)
    return Store(folder, fence)


def _has_results(store: Store) -> bool:
    """Runs that only measured a cost do not count: the budget may then have proved too small."""
    steps = store.history.steps
    timing = sum(step["size"] for name, step in steps.items() if name.startswith("timing/"))
    rows = sum(store.tables.committed["rows"].values())
    return rows > 0 and (rows > timing or any(not name.startswith("timing/") for name in steps))


def software() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "zarr", "distributed")}
    return {"mfhpc": mfhpc.__version__, "python": platform.python_version(), **libraries}


def _reconcile(study: Study, now: dict[str, Any], store: Store, runs: RunFolders) -> None:
    tables = store.tables
    before, budgets = tables.attributes["study"], tables.attributes["budgets"]
    unused = [model for model, count in tables.committed["rows"].items() if count == 0]
    changes = [*_changes(before, now, unused), *_budget_cuts(budgets[-1], now["budget"], store)]
    if changes:
        raise StudyError(
            f"is not the study that {tables.path.parent} was started with: {'; '.join(changes)}. "
            "Undo that to resume, or give another --out for a new campaign.",
            file=study.path,
        )
    for model in unused:
        if before["models"][model] != now["models"][model]:
            runs.clear(model)
            tables.renew(model, table_columns(study, model))
    for model in now["models"].keys() - unused:  # files that the runs themselves have made
        now["models"][model]["files"] = before["models"][model]["files"]
    if now["budget"] != budgets[-1]:
        tables.update(study=now, budgets=[*budgets, now["budget"]], result=None)
    elif now != before:
        tables.update(study=now)


def _changes(before: dict[str, Any], now: dict[str, Any], unused: list[str]) -> Iterator[str]:
    for key in ("seed", "inputs", "correlation"):
        yield from _differences(before[key], now[key], key)
    if before["inputs"] == now["inputs"] and before["input_order"] != now["input_order"]:
        yield "the order of the inputs has changed"
    if before["method"]["name"] != now["method"]["name"]:
        yield from _differences(before["method"]["name"], now["method"]["name"], "method.name")
    else:  # an option that is not on record came with a later release
        yield from _differences(before["method"], _like(now["method"], before["method"]), "method")
    for name in sorted(before["models"].keys() ^ now["models"].keys()):
        yield f"models.{name} was {'added' if name in now['models'] else 'removed'}"
    for name in sorted(before["models"].keys() & now["models"].keys()):
        old, new = dict(before["models"][name]), now["models"][name]
        for file, digest in old.pop("files").items():
            if new["files"].get(file) != digest and name not in unused:
                yield f"models.{name}: the file {file} has changed"
        for key in (*_FREE_KEYS, *(["on_error"] if old["on_error"] == "stop" else [])):
            old.pop(key, None)
        if name in unused:  # it may be repaired, but the plan was made for its cost
            old = {"cost": old["cost"]}
        yield from _differences(old, _like(new, old), f"models.{name}")


def _like(table: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    return {key: table.get(key) for key in other}


def _differences(before: Any, now: Any, key: str) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before | now:
            # A lone output's keys are written straight into the model's table.
            inner = key.removesuffix(".outputs") if name == "response" else f"{key}.{name}"
            yield from _differences(before.get(name), now.get(name), inner)
    elif before != now:
        if before is None or now is None:
            yield f"{key} was {'added' if before is None else 'removed'}"
        else:
            yield f"{key} was {before!r} and is now {now!r}"


def _budget_cuts(before: dict[str, Any], now: dict[str, Any], store: Store) -> Iterator[str]:
    """What was planned under an earlier budget is carried out, so a budget can only grow."""
    for key in ("total", "n_e", "n_q"):
        if before[key] and now[key] and now[key] < before[key]:
            yield f"budget.{key} was {before[key]:g} and can only be raised"
    looser = (now["target_cov"] or 0) > (before["target_cov"] or 0)
    if looser and now["total"] == before["total"] and not store.tables.attributes["result"]:
        yield "budget.target_cov cannot be loosened before the campaign has finished"
