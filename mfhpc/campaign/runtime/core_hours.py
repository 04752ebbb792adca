"""Measured core-hours, and the ceiling on them. It does no I/O."""

import math

from mfhpc.campaign.core.coordinator import Coordinator
from mfhpc.campaign.runtime.pause import PauseControl
from mfhpc.simulators.process.clock import RunningClock


class CoreHours:
    """Measures the core-hours that the models use, and enforces their ceiling.

    It only pauses the campaign, so the answer does not depend on the ceiling.
    """

    def __init__(
        self,
        coordinator: Coordinator,
        ceiling: float | None = None,
        clock: RunningClock | None = None,
    ) -> None:
        self._coordinator, self._ceiling = coordinator, ceiling
        self._clock, self._discounted = clock, 0.0

    def _discount_suspension(self) -> None:
        """Keep the time for which this process was suspended out of the runs in flight."""
        if self._clock is not None:
            self._clock.now()
            stopped, self._discounted = self._clock.stopped - self._discounted, self._clock.stopped
            for flight in list(self._coordinator.dispatcher.flights.values()) if stopped else ():
                flight.since += stopped

    def in_flight(self, now: float) -> dict[str, float]:
        """Return the seconds that unfinished runs have taken, by model."""
        seconds = dict.fromkeys(self._coordinator.counts, 0.0)
        for flight in list(self._coordinator.dispatcher.flights.values()):
            seconds[flight.task.model] += max(0.0, now - flight.since)
        return seconds

    def used(self, now: float) -> float:
        """Return the core-hours of finished, lost, retried and unfinished runs."""
        coordinator, unfinished = self._coordinator, self.in_flight(now)
        return math.fsum(
            (count.seconds + count.wasted + unfinished[model]) * self._cores(model) / 3600
            for model, count in coordinator.counts.items()
        )

    def _cores(self, model: str) -> int:
        return self._coordinator.study.simulators[model].cores

    def enforce(self, control: PauseControl, now: float) -> None:
        """Start no run that is likely to be cut off, and cut off whatever reaches the ceiling."""
        self._discount_suspension()
        if self._ceiling is None:
            return
        dispatcher, used = self._coordinator.dispatcher, self.used(now)
        promised = sum(
            max(0.0, flight.since + (flight.task.seconds or 0) - now) * flight.cores
            for flight in list(dispatcher.flights.values())
        )
        waiting = [model for model, runs in dispatcher.waiting.items() if runs]
        one_more = max(
            ((dispatcher.run_times[m].seconds or 0) * self._cores(m) for m in waiting), default=0
        )
        if used >= self._ceiling or (
            waiting and used + (promised + one_more) / 3600 > self._ceiling
        ):
            reason = f"it reached its ceiling of {self._ceiling:g} core-hours; raise that to go on"
            control.pause(reason, drain=used < self._ceiling)
