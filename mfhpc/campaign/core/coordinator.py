"""The coordinator's core: events in, tasks and records out. It does no I/O."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfhpc.arrays import Rows
from mfhpc.backends.messages import Lost, Outcome, run_name
from mfhpc.budget import Budget
from mfhpc.campaign.core.dispatch import SUSPECT_DEATHS, Dispatcher, Flight, Piece
from mfhpc.campaign.core.estimation import run_method
from mfhpc.campaign.core.graph import Graph, Step
from mfhpc.errors import CampaignError, Paused
from mfhpc.result import plain
from mfhpc.sampling.estimate import Estimate
from mfhpc.simulators import SimulationError, Solver, Status
from mfhpc.store.records import Record, columns, row_type
from mfhpc.study.study import Study

# A sample is an error once this many workers have died under it. Deaths are not retries.
FATAL_DEATHS = 5
_MOST_REASONS = 1000
_NAN = SimulationError("the response is NaN", status=Status.NO_VALUE)
_FATAL = SimulationError("its process was killed on every attempt", status=Status.KILLED)


class BrokenModel(CampaignError):
    def __init__(self, model: str, runs: int, error: SimulationError) -> None:
        super().__init__(
            f"The first {runs} runs of model {model} all failed: {error}\n"
            "Repair the model and run again. If such errors are to be expected, set "
            f"`give_up_after = 0` in [models.{model}]."
        )
        self.model = model


@dataclass
class RunCounts:
    """One model's finished runs."""

    calls: int = 0
    errors: int = 0
    seconds: float = 0.0
    lost: int = 0
    wasted: float = 0.0  # seconds of attempts that were lost or retried
    # Errors stay out of the journal until a run succeeds, so that a broken model leaves no trace.
    held: list[tuple[Step, Rows]] = field(default_factory=list)
    early_errors: int = 0


def table_columns(study: Study, model: str) -> list[list[Any]]:
    inputs, simulator = study.inputs, study.simulators[model]
    outputs = len(simulator.setting.outputs)
    return columns(len(inputs.names), study.space.dim, outputs, simulator.has_gradient)


class Coordinator:
    """Call `finished` or `lost` for each event, then `advance`, and take `graph.records`."""

    def __init__(self, graph: Graph, budgets: Sequence[Budget], batch_seconds: float) -> None:
        self.graph, self.study = graph, graph.study
        self.dispatcher = Dispatcher(self.study.simulators, batch_seconds)
        self.answer = graph.spawn(run_method(graph, budgets))
        self.counts = {model: RunCounts() for model in self.study.models}
        self.receipts: list[str] = []  # solver runs whose own receipt is no longer needed
        self.needs_sync = False  # whether the records hold a run that is worth a sync of its own
        self._noted: Estimate | None = None
        self._noted_at = 0.0
        self._types = {m: row_type(table_columns(self.study, m)) for m in self.counts}
        self._names = {
            kind: {text: number for number, text in enumerate(texts)}
            for kind, texts in graph.history.names.items()
        }

    def advance(self) -> None:
        """Let the method use the results that have come, and queue what it asks for."""
        self.graph.scheduler.advance()
        for step in self.graph.new_steps:
            self.dispatcher.add(step)
        self.graph.new_steps.clear()
        self._note_estimate()

    def _note_estimate(self) -> None:
        """For the report. Each 2 % of spending gives a point, so there are a few hundred."""
        estimate = self.graph.estimate
        if estimate is None or estimate is self._noted:
            return
        self._noted = estimate
        spent = self.graph.ledger.price({m: count.calls for m, count in self.counts.items()})
        if spent > 1.02 * self._noted_at and math.isfinite(estimate.probability):
            self._noted_at = spent
            point = {"probability": estimate.probability, "interval": estimate.interval}
            self.graph.records.append(Record(plain({"kind": "estimate", "spent": spent, **point})))

    def lost(self, event: Lost, now: float = 0.0) -> None:
        if flight := self.dispatcher.remove(event.task):
            self._died(flight.piece, event.deaths, max(0.0, now - flight.since))

    def write_off(self, model: str, runs: int, seconds: float) -> None:
        """Work that left no row."""
        self.counts[model].lost += runs
        self.counts[model].wasted += seconds
        note = {"kind": "lost", "model": model, "runs": runs, "seconds": seconds}
        self.graph.records.append(Record(note))

    def _died(self, piece: Piece, deaths: int, seconds: float) -> None:
        step, samples = piece.step, piece.samples
        self.write_off(step.model, len(samples), seconds)
        alone = len(samples) == 1 and piece.deaths >= SUSPECT_DEATHS
        if not (alone and deaths and piece.deaths + deaths >= FATAL_DEATHS):
            self.dispatcher.again(Piece(step, samples, piece.tries, piece.deaths + deaths))
            return
        rows = self._blank_rows(step, samples)
        for name in rows.dtype.names or ():
            if rows.dtype[name].base.kind == "f" and name not in ("x", "u"):
                rows[name] = np.nan
        rows["seconds"], rows["worker"] = 0.0, -1
        self._settle(step, rows, {0: _FATAL})

    def finished(self, outcome: Outcome) -> None:
        flight = self.dispatcher.remove(outcome.task)
        if flight is None:
            return
        piece, n = flight.piece, len(outcome.seconds)
        step = piece.step
        if n < len(piece.samples):
            self.dispatcher.again(Piece(step, piece.samples[n:], piece.tries, piece.deaths))
        seconds = float(outcome.seconds.sum())
        self.dispatcher.run_times[step.model].observe(n, seconds)
        self.needs_sync |= seconds > 1
        rows = self._rows(flight, outcome)
        errors = outcome.errors
        if (nan := np.isnan(rows["g"])).any():
            errors = dict.fromkeys(np.flatnonzero(nan).tolist(), _NAN) | errors
            rows, errors = self._retry(piece, rows, errors)
        if len(rows):
            self._settle(step, rows, errors)

    def _blank_rows(self, step: Step, samples: Any) -> Rows:
        assert step.x is not None
        rows = np.zeros(len(samples), self._types[step.model])
        rows["step"], rows["sample"], rows["reason"] = step.id, samples, -1
        if samples[-1] - samples[0] + 1 == len(samples):
            samples = slice(samples[0], samples[-1] + 1)
        rows["x"], rows["u"] = step.x[samples], step.u[samples]
        return rows

    def _rows(self, flight: Flight, outcome: Outcome) -> Rows:
        step, model = flight.piece.step, self.study.models[flight.task.model]
        rows = self._blank_rows(step, flight.piece.samples[: len(outcome.seconds)])
        values = outcome.values[:, : len(model.limits)]
        rows["response"], rows["g"] = values[:, 0], model.limit_state(values)
        if len(model.limits) > 1:
            rows["outputs"] = values
        if self.study.simulators[step.model].has_gradient:
            rows["gradient"] = outcome.values[:, 1:] if flight.task.gradient else np.nan
        rows["started"], rows["seconds"] = outcome.started, outcome.seconds
        rows["worker"] = self._number("worker", outcome.worker)
        return rows

    def _retry(
        self, piece: Piece, rows: Rows, errors: dict[int, SimulationError]
    ) -> tuple[Rows, dict[int, SimulationError]]:
        """Send out again the errors that deserve it. Returns the rows that are final."""
        step, final = piece.step, np.ones(len(rows), bool)
        killed = sorted(row for row, error in errors.items() if error.status == Status.KILLED)
        if killed:
            final[killed] = False
            victims = Piece(step, rows["sample"][killed], piece.tries, piece.deaths)
            self._died(victims, 1, float(rows["seconds"][killed].sum()))
        if piece.tries < self.study.models[step.model].keys.retries:
            for row in errors.keys() - set(killed):
                final[row] = False
                samples = rows["sample"][[row]]
                self._release(step, samples)
                self.write_off(step.model, 0, float(rows["seconds"][row]))
                self.dispatcher.again(Piece(step, samples, piece.tries + 1, piece.deaths))
        place = np.cumsum(final) - 1
        return rows[final], {int(place[row]): error for row, error in errors.items() if final[row]}

    def _settle(self, step: Step, rows: Rows, errors: dict[int, SimulationError]) -> None:
        keys, count = self.study.models[step.model].keys, self.counts[step.model]
        for row, error in errors.items():
            rows["status"][row] = error.status
            rows["reason"][row] = self._number("reason", error.reason[:200])
        if errors and keys.on_error == "stop":
            row = min(errors)
            self._release(step, rows["sample"][list(errors)])
            self._accept(step, rows[rows["status"] == 0])
            raise Paused(
                f"run {run_name(step.model, step.name, rows['sample'][row])} failed, and on_error "
                f'is "stop": {errors[row]}\nRunning again repeats it. To go past it, set another '
                f"on_error in [models.{step.model}]"
            )
        self._accept(step, rows)
        if count.held and errors:
            count.early_errors += int((step.first + rows["sample"] < keys.give_up_after).sum())
            if count.early_errors >= min(keys.give_up_after, self.graph.ledger.calls[step.model]):
                raise BrokenModel(step.model, count.early_errors, errors[min(errors)])

    def _accept(self, step: Step, rows: Rows) -> None:
        if not len(rows):
            return
        count = self.counts[step.model]
        if step.replaces:
            self._replace(step, rows, [step.replaces[sample] for sample in rows["sample"].tolist()])
            return
        count.calls += len(rows)
        count.errors += int(np.count_nonzero(rows["status"]))
        count.seconds += float(rows["seconds"].sum())
        count.held.append((step, rows))
        if count.errors < count.calls or not self.study.models[step.model].keys.give_up_after:
            for its_step, its_rows in count.held:
                note = {"kind": "rows", "model": step.model}
                self.graph.records.append(Record(note, its_rows.view(np.uint8).data))
                self._release(its_step, its_rows["sample"])
            count.held.clear()
        self.graph.deliver(step, rows)

    def _replace(self, step: Step, rows: Rows, places: list[int]) -> None:
        count = self.counts[step.model]
        count.errors -= int(np.count_nonzero(rows["status"] == 0))
        count.seconds += float(rows["seconds"].sum())
        note = {"kind": "redone", "model": step.model, "rows": places}
        self.graph.records.append(Record(note, rows.view(np.uint8).data))
        self._release(step, rows["sample"])
        self.graph.deliver(step, rows)

    def _release(self, step: Step, samples: Any) -> None:
        if isinstance(self.study.simulators[step.model], Solver):
            self.receipts += [run_name(step.model, step.name, sample) for sample in samples]

    def _number(self, kind: str, text: str) -> int:
        names = self._names[kind]
        if text not in names and kind == "reason" and len(names) >= _MOST_REASONS:
            text = "another reason"
        if text not in names:
            names[text] = len(names)
            self.graph.records.append(Record({"kind": "name", "of": kind, "text": text}))
        return names[text]
