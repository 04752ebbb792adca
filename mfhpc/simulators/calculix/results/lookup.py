"""Finds the results for a quantity and a set: in the .dat file, or else in the .frd file."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mfhpc.simulators.base import SimulationError
from mfhpc.simulators.calculix.deck.cards import plain
from mfhpc.simulators.calculix.quantities import CONTACT_COLUMNS, NODAL, is_eigenvalue, spellings
from mfhpc.simulators.calculix.results import contact
from mfhpc.simulators.calculix.results.job import Job
from mfhpc.simulators.calculix.results.tables import ResultTable, Rows, StepResult
from mfhpc.simulators.files.outputs import no_value
from mfhpc.text import suggest

_PRINT_IT = "Print them with *NODE PRINT or *EL PRINT, or leave out `set` for the whole model."


@dataclass
class Source:
    """The results that were found in one file, and the function that reads their rows."""

    results: list[StepResult]  # in the order in which they were written, and never none
    rows: Callable[[ResultTable], Rows]


def look_up(
    job: Job, quantity: str, set_name: str | None, fits: Callable[[StepResult], bool]
) -> Source:
    """Return the results for a quantity and a set, or raise if there are none.

    The .frd file has fewer digits, so it is used only if no printed result `fits`.
    """
    names, name = spellings(quantity), plain(set_name or "")
    printed = []
    tables = [table for section in job.dat.sections for table in section.tables]
    # The tables that the .dat file calls a total force may turn out to be of another kind.
    if any((table.quantity in names or table.master) and _is_for(table, name) for table in tables):
        printed = [r for r in job.printed if r.table.quantity in names and _is_for(r.table, name)]
        contact.check_one_pair([result.table for result in printed], name)
    if not is_eigenvalue(quantity) and not any(map(fits, printed)):
        filed = [result for result in job.filed if result.table.quantity in names]
        if any(map(fits, filed)) or (filed and not printed):
            return Source(filed, _frd_rows(job, name, filed[0].table))
    if not printed:
        raise _not_found(job, tables, quantity, name)
    if name and not printed[0].table.set and not is_eigenvalue(quantity):
        contact.check_all_pairs(job.cards, printed[0].table.quantity, name)
    return Source(printed, job.dat.rows)


def _is_for(table: ResultTable, name: str) -> bool:
    return not table.set or name in (table.set, f"{table.set},{table.master}")


def _frd_rows(job: Job, name: str, table: ResultTable) -> Callable[[ResultTable], Rows]:
    """Return a function that reads a table's rows from the .frd file, for the set `name`."""
    if not name:
        return job.frd.rows
    nodes = job.sets.nodes_of(name, table.quantity in NODAL)
    if nodes is None and table.quantity in CONTACT_COLUMNS:
        contact.check_all_pairs(job.cards, table.quantity, name)
        return job.frd.rows
    if nodes is None:
        choices = suggest(name, job.sets.nodes | job.sets.elements)
        raise no_value(
            f"the deck defines no node or element set '{name}'", f"{choices} {_PRINT_IT}"
        )
    return partial(_rows_of_set, job, name, list(nodes), list(nodes & job.sets.in_use))


def _rows_of_set(
    job: Job, name: str, nodes: list[int], needed: list[int], table: ResultTable
) -> Rows:
    """Return the rows of `nodes`. Raise if there are none, or if one of `needed` is missing."""
    rows = job.frd.rows(table)
    inside = np.isin(rows.labels, nodes)
    if not (inside.any() and np.isin(needed, rows.labels).all()):
        problem = f"{job.frd.name} lacks the {table.quantity} of nodes of set {name}"
        causes = "Shells and beams get new nodes there, and a file card may name a smaller set."
        raise no_value(problem, f"{causes} {_PRINT_IT}")
    return Rows(rows.components, rows.labels[inside], rows.values[inside])


def _not_found(job: Job, tables: list[ResultTable], quantity: str, name: str) -> SimulationError:
    """Return an error that says whether the quantity or the set is missing, with suggestions."""
    dat = job.dat.name
    if any(table.master for table in tables):
        tables = [result.table for result in job.printed]
    if is_eigenvalue(quantity):
        return no_value(f"{dat} has no {quantity}", "Add a *FREQUENCY or a *BUCKLE step.")
    if not tables and not job.filed:
        return no_value(f"CalculiX exited with status 0, but {dat} has no results")
    sets = {table.set: None for table in tables if table.set}
    having = {t.set: None for t in tables if t.quantity in spellings(quantity)}
    if not name and having:
        return no_value(f"the {quantity} in {dat} need a `set`", suggest("", having))
    if name and name not in sets and (having or not job.filed) and sets:
        return no_value(f"{dat} has no results for set '{name}'", suggest(name, sets))
    available = [table for table in tables if not name or _is_for(table, name)]
    available += [result.table for result in job.filed]
    reason = f"{dat} has no '{quantity}'" + (f" for set {name}" if name else "")
    reason += f", nor has {job.frd.name}" if job.filed else ""
    return no_value(reason, suggest(quantity, {table.quantity: None for table in available}))
