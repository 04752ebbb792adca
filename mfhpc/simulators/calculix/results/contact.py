"""Works out which force and which pair a contact result is for, which its header leaves open."""

from collections import Counter
from dataclasses import replace

from mfhpc.simulators.calculix.deck.cards import Card
from mfhpc.simulators.calculix.deck.steps import AnalysisStep
from mfhpc.simulators.calculix.quantities import CONTACT_FORCES, TABLES
from mfhpc.simulators.calculix.results.tables import ResultTable, StepResult
from mfhpc.simulators.files.outputs import no_value

_UNKNOWN = "surface force that the deck does not explain"


def name_forces(results: list[StepResult], steps: list[AnalysisStep]) -> list[StepResult]:
    """Return the results with each contact force named for the key that printed it.

    CF, CFN and CFS all print as the total force, in the order of the deck's requests.
    """
    orders: dict[int | None, tuple[str, ...]] = {step.number: step.contact_forces for step in steps}
    different = set(orders.values()) - {()}
    # A result whose step is in doubt can be named only if all steps agree on the order.
    orders[None] = different.pop() if len(different) == 1 else ()
    seen: Counter[int | None] = Counter()
    named, key = [], None
    for result in results:
        table = result.table
        if table.master and table.quantity.startswith("total"):
            order = orders[result.step]
            key = order[seen[result.step] % len(order)] if order else None
            seen[result.step] += 1
            result = replace(result, table=replace(table, quantity=TABLES.get(key or "", _UNKNOWN)))
        # The statistics below a part of the force are of that part, under the same captions.
        if not table.master or table.quantity.startswith("total") or key == CONTACT_FORCES[0]:
            named.append(result)
    return named


def check_one_pair(tables: list[ResultTable], name: str) -> None:
    """Raise if the tables of the surface `name` belong to several contact pairs."""
    pairs = sorted({f'"{table.set}, {table.master}"' for table in tables if table.master})
    if len(pairs) > 1:
        advice = f"Give `set` as {' or '.join(pairs)}."
        raise no_value(f"{name} is the slave of several contact pairs", advice)


def check_all_pairs(cards: list[Card], quantity: str, name: str) -> None:
    """Raise unless every contact pair has the surface `name`.

    Only then is a table for all contact elements also the table of that surface.
    """
    pairs = [row[:2] for card in cards if card.keyword == "CONTACTPAIR" for row in card.rows()]
    if not pairs or not all(name in (*pair, ",".join(pair)) for pair in pairs):
        problem = f"the {quantity} is that of all contact pairs, and not of {name} alone"
        raise no_value(problem, "Leave out `set`, or print CF for the force on one pair.")
