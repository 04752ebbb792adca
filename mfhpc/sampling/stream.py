"""Independent samples, run many at a time but consumed in order."""

from collections import deque
from collections.abc import Awaitable, Callable

from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.gaussians import Gaussians
from mfhpc.sampling.weighted import Collector, WeightedSample

_BLOCK_VALUES = 2**19


class Stream:
    """Runs one model at a sequence of independent samples.

    Sample i is the same point however the samples are asked for, and for every model.

    They are drawn in blocks that grow with their number, so that the estimate is updated
    often at first and the task graph stays small later. They follow `density`, by default
    that of the inputs.
    """

    def __init__(
        self, context: Context, name: str, model: str, density: Gaussians | None = None
    ) -> None:
        self._context, self._name, self._model = context, name, model
        self._rng, self.density = context.rng(name), density or Gaussians.nominal(context.dim)
        self._pending: deque[Awaitable[Runs]] = deque()
        self._largest = max(16, _BLOCK_VALUES // context.dim)
        self._collector = Collector(context, name)
        self.asked = self.seen = 0

    @property
    def window(self) -> int:
        """The most samples that may be out at once without straining memory."""
        return 2 * self._largest

    @property
    def waiting(self) -> bool:
        return bool(self._pending)

    def ask(self, upto: int, ahead: int) -> None:
        """Start blocks until `ahead` samples are out, or there are `upto` in all."""
        while self.asked < upto and self.asked - self.seen < ahead:
            size = min(max(16, self.asked // 16), self._largest, upto - self.asked)
            u = self.density.draw(self._rng, size)
            name = f"{self._name}/{self._model}/{self.asked}"
            self._pending.append(self._context.evaluate(name, self._model, u))
            self.asked += size

    async def next(self) -> Runs:
        """Wait for the oldest block that is out, and return its runs."""
        runs = await self._pending.popleft()
        self.seen += len(runs)
        if self._model == "hf":
            self._collector.add_independent(runs, self.density.weights(runs.u))
        return runs

    def sample(self) -> WeightedSample:
        """Return the weighted sample of the HF runs that have been consumed."""
        return self._collector.sample().times(1 / self.seen)

    async def extend(self, upto: int, consume: Callable[[Runs], object]) -> None:
        """Start all samples up to `upto`, consuming only as many as make room for the rest."""
        self.ask(upto, self.window)
        while self.asked < upto:
            consume(await self.next())
            self.ask(upto, self.window)

    async def drain(self, upto: int, consume: Callable[[Runs], object]) -> None:
        """Consume the samples up to `upto`, starting those that have not been."""
        await self.extend(upto, consume)
        while self.seen < upto:
            consume(await self.next())
