"""A small, deterministic scheduler for a method's coroutines.

It is not asyncio, so it works inside a notebook's running event loop and has no clock.
"""

from collections import deque
from collections.abc import Coroutine, Generator
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Branch:
    """One coroutine of a method, with the future of its result and its place in the task graph."""

    def __init__(self, coroutine: Coroutine[Any, Any, Any], future: "Future[Any]") -> None:
        self.coroutine, self.future = coroutine, future
        self.after: set[int] = set()  # the steps that its next step depends on
        self.added_step = False  # since `after` last grew; the next await then starts it anew


class Future(Generic[T]):
    """A value that branches can await, with the steps that it depends on."""

    __slots__ = ("_scheduler", "_waiting", "done", "steps", "value")

    def __init__(self, scheduler: "Scheduler", steps: set[int]) -> None:
        self._scheduler, self.steps = scheduler, steps
        self._waiting: list[Branch] = []
        self.done = False

    def resolve(self, value: T) -> None:
        self.value, self.done = value, True
        self._scheduler.ready.extend(self._waiting)
        self._waiting.clear()

    def __await__(self) -> Generator[None, None, T]:
        branch = self._scheduler.current
        if not self.done:
            self._waiting.append(branch)
            yield
        branch.after = self.steps if branch.added_step else branch.after | self.steps
        branch.added_step = False
        return self.value


class Scheduler:
    """Runs branches one at a time, in the order in which they become ready."""

    current: Branch

    def __init__(self) -> None:
        self.ready: deque[Branch] = deque()
        self.live: set[Branch] = set()

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        branch = Branch(coroutine, Future(self, set()))
        if self.live:
            branch.after, branch.added_step = self.current.after, True
        self.live.add(branch)
        self.ready.append(branch)
        return branch.future

    def advance(self) -> None:
        """Run every branch until it waits for something that is not there yet."""
        while self.ready:
            branch = self.current = self.ready.popleft()
            try:
                branch.coroutine.send(None)
            except StopIteration as end:
                self.live.remove(branch)
                branch.future.steps = branch.after
                branch.future.resolve(end.value)

    def close(self) -> None:
        while self.live:
            self.live.pop().coroutine.close()
