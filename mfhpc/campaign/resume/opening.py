"""Opens the store for a session, and applies what the assessment found."""

import platform
import shutil
import time
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import mfhpc
from mfhpc.budget import Budget
from mfhpc.campaign.core.coordinator import table_columns
from mfhpc.campaign.core.estimation import run_method
from mfhpc.campaign.core.graph import Graph
from mfhpc.campaign.core.past import Past
from mfhpc.campaign.requests import Requests
from mfhpc.campaign.resume.assessment import Assessment, assess
from mfhpc.campaign.reuse.importing import import_runs
from mfhpc.errors import StudyError
from mfhpc.methods import find_method
from mfhpc.simulators.process.folders import RunFolders
from mfhpc.store import layout
from mfhpc.store.provenance import Provenance
from mfhpc.store.replay import Replay
from mfhpc.store.store import Snapshot, Store
from mfhpc.store.tables import Tables
from mfhpc.study.description import describe
from mfhpc.study.study import Study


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


def open_store(
    study: Study, folder: Path, fence: Callable[[], None], runs: RunFolders, requests: Requests
) -> Store:
    """Resume the campaign in the folder, or create one if there is none worth keeping."""
    if (folder / layout.RESULTS).exists():
        store = Store(folder, fence)
        found = assess(study, folder, Snapshot(folder), requests)
        if not found.afresh:
            return _resume(study, folder, store, found, runs, fence)
        runs.clear()  # nothing is lost by starting again
        shutil.rmtree(folder / layout.JOURNAL)
        discarded = (folder / layout.RESULTS).rename(folder / f".{layout.RESULTS}.{time.time_ns()}")
        shutil.rmtree(discarded)
    now = describe(study)
    attributes = {
        "study": now,
        "budgets": [now["budget"]],
        "revision": find_method(study.method).revision,
        "vouched": requests.accept_changes,
        "input_names": study.inputs.names,
        "tables": {model: table_columns(study, model) for model in study.models},
        "software": software(),
        "result": None,
    }
    Tables.create(folder, attributes, lambda tables: import_runs(study, folder, tables))
    return Store(folder, fence)


def software() -> dict[str, str]:
    """Return the versions of mfhpc, Python and the main libraries."""
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "zarr", "distributed")}
    return {"mfhpc": mfhpc.__version__, "python": platform.python_version(), **libraries}


def _resume(
    study: Study,
    folder: Path,
    store: Store,
    found: Assessment,
    runs: RunFolders,
    fence: Callable[[], None],
) -> Store:
    """Apply an assessment to the store, and return the store to go on with."""
    for model in found.repaired:
        runs.clear(model)
        store.tables.renew(model, table_columns(study, model))
    if found.alters_results and "revision" not in found.updates:
        _record_choices(study, store, found)
        store = Store(folder, fence)
    # One write, so a kill leaves the campaign either as it was or wholly amended.
    if any(store.tables.attributes.get(key) != value for key, value in found.updates.items()):
        store.tables.update(**found.updates)
    return store


def _record_choices(study: Study, store: Store, found: Assessment) -> None:
    """Replay the campaign as it was, and keep every choice that the method made on the way.

    A replay with other results could choose otherwise, and leave the stored runs behind. Format 1
    did not record all choices.
    """
    attributes, (past, _) = store.tables.attributes, read_past(study, store)
    past.provenance = replace(
        past.provenance,
        first_on_error=found.updates.get("first_on_error", past.provenance.first_on_error),
    )
    graph = Graph(study, past)
    graph.on_error = {
        name: keys["on_error"] for name, keys in attributes["study"]["models"].items()
    }
    graph.spawn(run_method(graph, list(map(Budget.parse, attributes["budgets"]))))
    graph.scheduler.advance()
    graph.scheduler.close()
    for record in graph.records:
        store.append(record)
    store.fold()


def read_past(study: Study, store: Store) -> tuple[Past, dict[str, Replay]]:
    """Return what the store has on record, and each model's replay of its rows."""
    replays = {model: store.replay(model) for model in study.models}
    provenance = Provenance.of(store.tables.attributes)
    return Past(store.history, lambda model, step: replays[model].take(step), provenance), replays
