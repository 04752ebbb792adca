"""Gets a postprocessor's value at the start of a transient run, which a peak over time includes.

MOOSE writes 0 there for whatever it has not yet computed, and by default it computes nothing.
Making the deck's postprocessor run earlier could change the solve, so a copy of it runs instead.
"""

import re
from collections.abc import Iterator

from mfhpc.simulators.moose.deck import MooseDeck

_COPY = "mfhpc_start_{}"
_ARITHMETIC = re.compile(r"(Parsed|Scale|Difference|LinearCombination|FunctionValue)Postprocessor")
_NEEDS_A_STEP = re.compile(r"Time|Change|Residual|Old")
_TIME_KERNEL = re.compile(r"Time|Inertia")
_NOT_NAMES = ("type", "execute_on", "outputs", "block", "boundary", "value_type")
_SYSTEMS = ("Functions", "UserObjects", "VectorPostprocessors", "Postprocessors")


class InitialValues:
    """Finds the postprocessors that hold values at the start, and makes copies where none does."""

    def __init__(self, deck: MooseDeck) -> None:
        self._deck = deck
        self.copies: dict[str, dict[str, str]] = {}  # the postprocessors to add, by name
        self._writers: dict[str, list[str]] = {}  # the objects that set each variable or receiver
        for system in ("AuxKernels", "Transfers"):
            for block in self._blocks(system):
                for key in ("variable", "to_postprocessor"):
                    for name in deck.get(f"{block}/{key}").split():
                        self._writers.setdefault(name, []).append(block)
        self._variables = deck.variables()
        self._objects = {
            _name(block): block for system in _SYSTEMS for block in self._blocks(system)
        }

    def column(self, name: str, seen: frozenset[str] = frozenset()) -> str | None:
        """Return the postprocessor that holds the start of `name`, or None if none can.

        If that is a copy, it is added to `copies`.
        """
        block = f"Postprocessors/{name}"
        if self._ready(block):
            return name
        kind, variable = self._deck.get(f"{block}/type"), self._variable(block)
        if _ARITHMETIC.fullmatch(kind) and name not in seen:
            renamed = {
                word: self.column(word, seen | {name})
                for word in self._words(block)
                if word in self._objects and not self._ready(self._objects[word])
            }
        elif variable and not _NEEDS_A_STEP.search(kind) and self._has_start(variable):
            renamed = {}
        else:
            return None
        if None in renamed.values():
            return None
        keys = {
            key: re.sub(r"(?<![\w{])\w+", lambda word: renamed.get(word[0]) or word[0], value)
            for key, value in self._deck.parameters(block).items()
        }
        self.copies[_COPY.format(name)] = keys | {"type": kind, "execute_on": "initial"}
        return _COPY.format(name)

    def _blocks(self, system: str) -> list[str]:
        return [f"{system}/{name}" for name in self._deck.objects(system)]

    def _variable(self, block: str) -> str:
        return self._deck.get(f"{block}/variable")

    def _words(self, block: str) -> Iterator[str]:
        """Yield the words in an object's parameters that may name other objects."""
        for key in self._deck.parameters(block):
            if key not in _NOT_NAMES:
                words = re.findall(r"\w+", self._deck.get(f"{block}/{key}"))
                yield from (word for word in words if word != _name(block))

    def _ready(self, block: str) -> bool:
        """Return whether an object runs at the start, and all that it is known to read does too."""
        return all(map(self._runs_at_start, self.lineage(block)))

    def lineage(self, block: str) -> Iterator[str]:
        """Yield an object, and all that it is known to be computed from."""
        reached = [block]
        for each in reached:
            yield each
            reached += [source for source in self._sources(each) if source not in reached]

    def _runs_at_start(self, block: str) -> bool:
        deck = self._deck
        if block.startswith("Functions/") or self._receives(block):
            # These have a value as soon as their sources do.
            return True
        when = deck.execute_on(block)
        if block.startswith("Transfers/") and when <= {"same_as_multiapp"}:
            source = deck.get(f"{block}/from_multi_app") or deck.get(f"{block}/multi_app")
            when = deck.execute_on(f"MultiApps/{source}")
        return "initial" in when

    def _receives(self, block: str) -> bool:
        """Return whether an object is a Receiver that another object sets."""
        return self._deck.get(f"{block}/type") == "Receiver" and _name(block) in self._writers

    def _sources(self, block: str) -> list[str]:
        """Return the objects that an object is known to read directly."""
        if block.startswith("Transfers/"):
            return []
        if self._receives(block):
            return self._writers[_name(block)]
        if block.startswith("Postprocessors/") and (variable := self._variable(block)):
            return self._writers.get(variable, [])
        words = list(self._words(block))
        writers = [writer for word in words for writer in self._writers.get(word, [])]
        if block.startswith("AuxKernels/"):  # a variable often has a postprocessor's name
            words = [word for word in words if word not in self._variables]
        return writers + [self._objects[word] for word in words if word in self._objects]

    def _has_start(self, variable: str) -> bool:
        """Return whether a variable has a true value at the start.

        Without an initial condition or a time derivative, its start is only a first guess.
        """
        deck = self._deck
        writers = self._writers.get(variable, [])
        if writers:
            return all(map(self._ready, writers))
        own = deck.parameters(f"Variables/{variable}") | deck.parameters(f"AuxVariables/{variable}")
        kernels = [*self._blocks("Kernels"), *self._blocks("FVKernels")]
        kernels = [block for block in kernels if _TIME_KERNEL.search(deck.get(f"{block}/type"))]
        setters = [*self._blocks("ICs"), *self._blocks("FVICs"), *kernels]
        return (
            any(key.lower().startswith("initial") for key in own)
            or variable in map(self._variable, setters)
            or bool(deck.get("Problem/restart_file_base"))
        )


def _name(block: str) -> str:
    return block.partition("/")[2]
