"""Reads the nodes of each set from the deck, since the .frd file knows nothing of sets."""

import re
from collections.abc import Iterator

from mfhpc.simulators.calculix.deck.cards import Card
from mfhpc.simulators.files.outputs import no_value

_NODE_COUNT = re.compile(r"(?:\w*[23]D|CP[SE]|CAX|S)(\d+)")  # C3D20R, T3D2, CPS8, S4R, ...
_REFERENCES = ("REFNODE", "ROTNODE")


class Sets:
    """The node sets and element sets of a deck, by name."""

    def __init__(self, cards: list[Card]) -> None:
        self.nodes: dict[str, set[int]] = {}
        self.elements: dict[str, set[int]] = {}
        self.in_use: set[int] = set()  # the nodes of elements, and those that steer rigid bodies
        self._connectivity: dict[int, list[int]] = {}
        self._highest = {"NSET": 0, "ELSET": 0}
        # CalculiX too reads the nodes and elements first, wherever they stand.
        for card in sorted(cards, key=lambda card: card.keyword not in ("NODE", "ELEMENT")):
            try:
                self._read(card)
            except (ValueError, KeyError) as error:
                problem = f"a *{card.keyword} card of the deck cannot be read at {error!s:.80}"
                raise no_value(problem, "Print the result with *NODE PRINT or *EL PRINT.") from None

    def nodes_of(self, name: str, nodal: bool) -> set[int] | None:
        """Return the nodes of a node set or an element set, or None if there is no such set.

        Where both kinds share the name, `nodal` chooses the node set.
        """
        if name in self.nodes and (nodal or name not in self.elements):
            return self.nodes[name]
        if name not in self.elements:
            return None
        return {node for e in self.elements[name] for node in self._connectivity.get(e, ())}

    def _read(self, card: Card) -> None:
        if card.keyword == "NODE":
            self._define(self.nodes, card, "NSET", {int(row[0]) for row in card.rows()})
        elif card.keyword == "ELEMENT":
            elements = dict(_elements(card))
            self._connectivity |= elements
            self.in_use.update(*elements.values())
            self._define(self.elements, card, "ELSET", set(elements))
        elif card.keyword in ("NSET", "ELSET"):
            sets = self.nodes if card.keyword == "NSET" else self.elements
            members = self._members(card, sets)
            sets.setdefault(card.parameters[card.keyword], set()).update(members)
        else:
            self.in_use.update(int(card.parameters[p]) for p in _REFERENCES if p in card.parameters)

    def _define(self, sets: dict[str, set[int]], card: Card, kind: str, members: set[int]) -> None:
        self._highest[kind] = max(self._highest[kind], max(members, default=0))
        if kind in card.parameters:
            sets.setdefault(card.parameters[kind], set()).update(members)

    def _members(self, card: Card, sets: dict[str, set[int]]) -> set[int]:
        members: set[int] = set()
        for row in card.rows():
            if "GENERATE" in card.parameters:
                first, last, stride = map(int, [*row, "1"][:3])
                members.update(range(first, min(last, self._highest[card.keyword]) + 1, stride))
            else:
                for entry in filter(None, row):
                    members.update([int(entry)] if entry.lstrip("+").isdigit() else sets[entry])
        return members


def _elements(card: Card) -> Iterator[tuple[int, list[int]]]:
    """Yield the number and the nodes of each element of an *ELEMENT card.

    An element's nodes run on over several lines until its type has enough.
    """
    typed = _NODE_COUNT.match(card.parameters.get("TYPE", ""))
    count = int(typed[1]) if typed else 0
    numbers: list[int] = []
    for row in card.rows():
        numbers += map(int, row)
        if len(numbers) > count:
            yield numbers[0], numbers[1 : count + 1 if count else None]
            numbers = []
