"""The nodes that new worker jobs keep off. It does no I/O."""

from collections import Counter
from collections.abc import Iterable

_FIRST_SECONDS = 120.0  # each further exclusion of a node is twice as long as the last


class BadNodes:
    """The nodes that are excluded for a while.

    An exclusion lapses, or else transient faults would in time leave no node.
    """

    def __init__(self) -> None:
        self._since: dict[str, float] = {}
        self._until: dict[str, float] = {}
        self._times: Counter[str] = Counter()

    def exclude(self, nodes: Iterable[str], now: float) -> None:
        for node in set(nodes) - self.excluded(now):
            self._since[node] = now
            self._until[node] = now + _FIRST_SECONDS * 2 ** self._times[node]
            self._times[node] += 1

    def found_after(self, node: str, moment: float) -> bool:
        """Return whether the node's latest exclusion began after `moment`."""
        return self._since.get(node, moment) > moment

    def excluded(self, now: float) -> set[str]:
        return {node for node, until in self._until.items() if until > now}
