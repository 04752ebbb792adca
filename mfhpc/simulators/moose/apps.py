"""The applications of a MOOSE run: the main one, and those that its MultiApps start."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass

from mfhpc.errors import StudyError
from mfhpc.simulators.moose.deck import MooseDeck
from mfhpc.text import find_name, suggest

POWER_METHODS = ("InversePowerMethod", "NonlinearEigen")
_STEADY = ("Steady", "Eigenvalue", "MFEMSteady", *POWER_METHODS)
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?")
_TOLERANT = ("ignore_solve_not_converge", "tolerate_failure")


@dataclass(frozen=True)
class App:
    """One application of a run: its deck, and its place among the MultiApps."""

    deck: MooseDeck
    parent: "App | None" = None
    multiapp: str = ""  # its block in the parent's [MultiApps]
    number: str = ""  # of one instance, as MOOSE writes it. "" stands for all.

    @property
    def prefix(self) -> str:
        """The start of its parameters' names on the command line, such as "sub0:inner:"."""
        return f"{self.parent.prefix}{self.multiapp}{self.number}:" if self.parent else ""

    @property
    def name(self) -> str:
        return self.prefix.removesuffix(":")

    @property
    def log_name(self) -> str:
        """A pattern for what MOOSE calls its instances in the log, such as sub0_inner0."""
        if self.parent is None:
            return ""
        own = re.escape(self.multiapp) + (self.number or r"\d+")
        return f"{self.parent.log_name}_{own}" if self.parent.parent else own

    @property
    def block(self) -> str:
        return f"MultiApps/{self.multiapp}"

    @property
    def transient(self) -> bool:
        return self.deck.get("Executioner/type") not in _STEADY

    @property
    def follows(self) -> bool:
        """Whether it steps through time with its parent, and so has no end of its own."""
        kind = self.parent.deck.get(f"{self.block}/type") if self.parent else None
        return kind is not None and "FullSolve" not in kind

    @property
    def limits(self) -> dict[str, str]:
        """The `end_time` and `num_steps` of a transient run, unless only MOOSE can tell them."""
        limits = {key: self.deck.get(f"Executioner/{key}") for key in ("end_time", "num_steps")}
        limits = {key: value for key, value in limits.items() if value}
        return limits if all(map(_PLAIN_NUMBER.fullmatch, limits.values())) else {}

    @property
    def repeated(self) -> bool:
        """Whether it is solved anew at each time step of an application above it."""
        if (parent := self.parent) is None:
            return False
        once = parent.deck.execute_on(self.block) in ({"initial"}, {"final"})
        return parent.repeated or (parent.transient and not self.follows and not once)

    @property
    def tolerated(self) -> bool:
        """Whether its parent's deck says to go on when it does not converge."""
        parent = self.parent
        return parent is not None and any(parent.deck.flag(f"{self.block}/{k}") for k in _TOLERANT)

    @property
    def feeds_back(self) -> bool:
        """Whether a transfer may take values from it."""
        if self.parent is None:
            return False
        deck = self.parent.deck
        sources = (key for key in deck.values if re.search("/(from_)?multi_app$", key))
        return any(deck.get(key) == self.multiapp for key in sources)

    def lineage(self) -> list["App"]:
        """Return this application and those above it."""
        return [self, *(self.parent.lineage() if self.parent else [])]

    def family(self) -> Iterator["App"]:
        """Yield this application and all those below it."""
        yield self
        for multiapp in self.deck.objects("MultiApps"):
            for number in self._numbers(multiapp):
                child = self._child(multiapp, number)
                # A deck may start itself, until its `cli_args` say otherwise.
                if child and all(child.deck.values != app.deck.values for app in self.lineage()):
                    yield from child.family()

    def find(self, name: str) -> "App":
        """Return the sub-application called "sub", "sub1" for one instance, or "sub:inner"."""
        part, *rest = re.split(r"[:/]", name.strip(":/ "), maxsplit=1)
        known = self.deck.objects("MultiApps")
        for end in range(len(part), len(part.rstrip("0123456789")) - 1, -1):
            if multiapp := find_name(part[:end], known):
                if child := self._child(multiapp, part[end:]):
                    return child.find(rest[0]) if rest else child
                known = [multiapp + number for number in self._numbers(multiapp)]
                raise StudyError(f"'{part}' is not one input file. {suggest(part, known)}")
        raise StudyError(f"there is no '{part}' in [MultiApps]. {suggest(part, known)}")

    def _numbers(self, multiapp: str) -> list[str]:
        """Return the numbers of a MultiApp's instances, or [""] if they share an input file."""
        last = len(self.deck.paths(f"MultiApps/{multiapp}/input_files")) - 1
        return [str(i).zfill(len(str(last))) for i in range(last + 1)] if last > 0 else [""]

    def _child(self, multiapp: str, number: str) -> "App | None":
        """Return one sub-application with its overrides, or None unless it has one input file."""
        files = self.deck.paths(f"MultiApps/{multiapp}/input_files")
        if len(files) > 1:
            files = files[int(number) :][:1] if number else []
        if not files or not os.path.isfile(files[0]):
            return None
        arguments = self.deck.get(f"MultiApps/{multiapp}/cli_args")
        if number and int(number) < len(each := arguments.split()):
            arguments = each[int(number)]
        overrides = dict(re.findall(r"(?<![^\s;])([^\s;=]+)=([^\s;]*)", arguments))
        for key, value in self.deck.values.items():
            owner, colon, own = key.partition(":")
            if colon and owner in (multiapp, multiapp + number):
                overrides[own] = value
        return App(MooseDeck(files[0], overrides), self, multiapp, number)
