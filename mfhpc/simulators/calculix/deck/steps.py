"""The steps of a deck: what each solves, and what it is asked to print."""

import contextlib
import itertools
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from mfhpc.simulators.calculix.deck.cards import Card
from mfhpc.simulators.calculix.deck.fields import WIDTH
from mfhpc.simulators.calculix.quantities import CONTACT_FORCES, KEYS
from mfhpc.text import parse_number

# Each print card, and the parameter that names its set.
PRINT_CARDS = {
    "NODEPRINT": "NSET",
    "ELPRINT": "ELSET",
    "SECTIONPRINT": "SURFACE",
    "FACEPRINT": "SURFACE",
    "CONTACTPRINT": "SLAVE",
}
FILE_CARDS = {"NODEFILE", "ELFILE", "CONTACTFILE", "NODEOUTPUT", "ELEMENTOUTPUT", "CONTACTOUTPUT"}


class Procedure(Enum):
    """The kind of analysis in a step, as far as it changes what the results mean."""

    RESPONSE = auto()  # static or transient, of any physics
    FREQUENCY = auto()
    BUCKLING = auto()
    HARMONIC = auto()


class PrintRequest(NamedTuple):
    """One key of a print card, such as U or S, and the set that it is printed for."""

    set: str
    key: str


@dataclass
class AnalysisStep:
    """One *STEP of a deck: its procedure, and the output that it asks for."""

    number: int  # in this deck, from 1
    procedure: Procedure = Procedure.RESPONSE
    period: float | None = None  # of a dynamic step; the top frequency of a harmonic one
    diameters: int = 1  # the nodal diameters that a cyclic frequency step solves for
    requests: dict[str, list[PrintRequest]] = field(default_factory=dict)  # by kind of print card
    writes_frd: bool = False
    restarted: bool = False  # then it may have requests that the deck does not show

    def successor(self) -> "AnalysisStep":
        """Return a new step that inherits this one's requests for output."""
        step = AnalysisStep(self.number, requests=dict(self.requests))
        step.writes_frd, step.restarted = self.writes_frd, self.restarted
        return step

    @property
    def prints(self) -> bool:
        return any(self.requests.values())

    @property
    def contact_forces(self) -> tuple[str, ...]:
        """The keys CF, CFN and CFS that the step prints, in the deck's order."""
        return tuple(
            r.key for r in self.requests.get("CONTACTPRINT", ()) if r.key in CONTACT_FORCES
        )

    @cached_property
    def _keys(self) -> dict[str, list[str]]:
        keys: dict[str, list[str]] = {}
        for request in itertools.chain(*self.requests.values()):
            keys.setdefault(request.set, []).append(request.key)
        return keys

    def copies(self, quantity: str, set_name: str) -> int:
        """Return how many tables of this quantity and set the step may print at one time."""
        keys = self._keys.get(set_name, [])
        count = sum(key in KEYS[quantity] for key in keys) if quantity in KEYS else len(keys)
        return count or int(self.restarted)


def read_steps(cards: list[Card]) -> list[AnalysisStep]:
    steps, step = [], AnalysisStep(0)
    renewed: set[str] = set()
    for card in cards:
        if card.keyword == "STEP":  # CalculiX counts these, but solves at each *END STEP
            step.number += 1
        elif card.keyword.startswith("ENDSTEP"):
            steps.append(step)
            step, renewed = step.successor(), set()
        elif card.keyword in PRINT_CARDS:
            if card.keyword not in renewed:  # the first of its kind replaces what was inherited
                step.requests[card.keyword] = []
                renewed.add(card.keyword)
            step.requests[card.keyword] += _requests(card)
        elif card.keyword in FILE_CARDS:
            step.writes_frd = True
        elif is_restart(card):
            step.restarted = True
        else:
            _take_procedure(step, card)
    return steps


def is_restart(card: Card) -> bool:
    return card.keyword == "RESTART" and "READ" in card.parameters


def _requests(card: Card) -> list[PrintRequest]:
    if card.parameters.get("FREQUENCY") == "0":
        return []
    name = card.parameters.get(PRINT_CARDS[card.keyword], "")
    keys = [key for row in card.rows() for key in row]
    # All but the forces are printed for all contact pairs together.
    if card.keyword == "CONTACTPRINT":
        return [PrintRequest(name if key in CONTACT_FORCES else "", key) for key in keys]
    return [PrintRequest(name, key) for key in keys]


def _take_procedure(step: AnalysisStep, card: Card) -> None:
    """Set the step's procedure, period or nodal diameters, if the card gives any."""
    keyword, parameters = card.keyword, card.parameters
    thermal = keyword == "HEATTRANSFER"
    if keyword in ("FREQUENCY", "COMPLEXFREQUENCY", "GREEN") or (
        thermal and "FREQUENCY" in parameters
    ):
        step.procedure, step.diameters = Procedure.FREQUENCY, int(keyword != "GREEN")
    elif keyword == "BUCKLE":
        step.procedure = Procedure.BUCKLING
    elif keyword == "STEADYSTATEDYNAMICS" and parameters.get("HARMONIC") != "NO":
        step.procedure, step.period = Procedure.HARMONIC, _second_field(card)
    elif keyword in ("MODALDYNAMIC", "DYNAMIC") or (thermal and "MODALDYNAMIC" in parameters):
        step.period = None if "STEADYSTATE" in parameters else _second_field(card)
    elif keyword == "SELECTCYCLICSYMMETRYMODES":
        with contextlib.suppress(ValueError):  # CalculiX will have refused it
            step.diameters = int(parameters.get("NMAX", 0)) - int(parameters.get("NMIN", 0)) + 1


def _second_field(card: Card) -> float | None:
    with contextlib.suppress(ValueError, IndexError):
        return parse_number(next(card.rows(), [])[1][:WIDTH])
    return None
