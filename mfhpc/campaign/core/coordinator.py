"""Turns backend events into tasks and records, without doing any I/O."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfhpc.arrays import Bools, Rows
from mfhpc.backends.messages import Capacity, Lost, Outcome, run_name
from mfhpc.budget import Budget
from mfhpc.campaign.core.dispatch import ISOLATION_DEATHS, Dispatcher, Flight, Piece, Placement
from mfhpc.campaign.core.estimation import run_method
from mfhpc.campaign.core.graph import Graph, Step
from mfhpc.campaign.core.triage import ModelStatus, PendingError, Triage
from mfhpc.errors import CampaignError, Paused
from mfhpc.result import plain
from mfhpc.sampling.estimate import Estimate
from mfhpc.simulators import SimulationError, Solver, Status
from mfhpc.store.records import Record, columns, row_type
from mfhpc.study.study import Study

# A sample is an error once this many workers have died under it. Deaths are not retries.
FATAL_DEATHS = 5
_MOST_REASONS = 1000
_MOST_REFUSALS = 100
_ALL_TRIES = 10**9
_NAN = SimulationError("the response is NaN", status=Status.NO_VALUE)
_FATAL = SimulationError("its process was killed on every attempt", status=Status.KILLED)


class BrokenModel(CampaignError):
    """The error for a model whose first runs have all failed."""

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


def table_columns(study: Study, model: str) -> list[list[Any]]:
    inputs, simulator = study.inputs, study.simulators[model]
    outputs = len(simulator.setting.outputs)
    return columns(len(inputs.names), study.space.dim, outputs, simulator.has_gradient)


class Coordinator:
    """Turns the backend's events into results for the method, and its steps into tasks.

    Call `finished` or `lost` for each event, then `advance` and `review`. Take the records to store
    from `graph.records`.
    """

    def __init__(self, graph: Graph, budgets: Sequence[Budget], batch_seconds: float) -> None:
        self.graph, self.study = graph, graph.study
        self.dispatcher = Dispatcher(self.study.simulators, batch_seconds)
        self.answer = graph.spawn(run_method(graph, budgets))
        self.counts = {model: RunCounts() for model in self.study.models}
        self.triage = {name: Triage(model.keys) for name, model in self.study.models.items()}
        self.set_aside: dict[str, str] = {}  # workers that are at fault, each with its error
        self.set_aside_before: dict[str, str] = {}  # the same, in earlier sessions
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
        """Record the latest estimate, for the report.

        Each 2 % of spending gives a point, so there are a few hundred.
        """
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
        """Handle a task that was lost with its worker, unless it was already given up."""
        if (flight := self.dispatcher.remove(event.task)) and not flight.given_up:
            self._died(flight, flight.piece, event.deaths, max(0.0, now - flight.since))

    def review(self, capacity: Callable[[str], Capacity], now: float) -> bool:
        """Act on the pending errors. Return whether that has given the method results."""
        settled, dispatcher = False, self.dispatcher
        for model, triage in self.triage.items():
            if triage.is_quiet and not dispatcher.placements[model].healthy:
                dispatcher.placements[model] = Placement()
                continue
            room = capacity(model)
            status = ModelStatus(
                room.workers,
                room.growing,
                dispatcher.waiting[model],
                dispatcher.running[model],
                self.graph.ledger.calls[model],
                model in self.graph.controls,
                dispatcher.run_times[model].longest,
            )
            decision = triage.decide(status, now)
            dispatcher.placements[model] = decision.placement
            for pending in reversed(decision.repeat):
                self.write_off(model, 0, float(pending.rows["seconds"].sum()))
                dispatcher.again(pending.piece)
            if decision.control:
                dispatcher.again(Piece(self.graph.control(model), np.zeros(1, int), role="control"))
            for pending in decision.blame:
                settled = True
                self._blame(pending)
            if decision.broken:
                raise BrokenModel(
                    model,
                    min(status.asked, self.study.models[model].keys.give_up_after),
                    decision.broken,
                )
            if decision.outage:
                raise Paused(
                    f"model {model} has ceased to work, even at a point where it did before: "
                    f"{decision.outage}\nNo sample was blamed for that. Repair it and run again"
                )
            self._note_set_aside()
        return settled

    def _note_set_aside(self) -> None:
        """Record the workers that are set aside, if they have changed."""
        now = {w: why for t in self.triage.values() for w, why in t.health.set_aside().items()}
        if now.keys() != self.set_aside.keys():
            self.set_aside = now
            note = {"kind": "set aside", "workers": self.set_aside_before | now}
            self.graph.records.append(Record(note))

    def write_off(self, model: str, runs: int, seconds: float) -> None:
        """Count and record work that left no row."""
        self.counts[model].lost += runs
        self.counts[model].wasted += seconds
        note = {"kind": "lost", "model": model, "runs": runs, "seconds": seconds}
        self.graph.records.append(Record(note))

    def _died(self, flight: Flight, piece: Piece, deaths: int, seconds: float) -> None:
        """Resend samples whose worker died. One that keeps killing workers becomes an error."""
        step, samples, triage = piece.step, piece.samples, self.triage[piece.step.model]
        self.write_off(step.model, len(samples), seconds)
        if piece.role == "control":
            triage.control_lost()
            return
        alone = len(samples) == 1 and piece.deaths >= ISOLATION_DEATHS
        if not (alone and deaths and piece.deaths + deaths >= FATAL_DEATHS):
            self.dispatcher.again(replace(piece, deaths=piece.deaths + deaths))
            return
        rows = self._blank_rows(step, samples)
        for name in rows.dtype.names or ():
            if rows.dtype[name].base.kind == "f" and name not in ("x", "u"):
                rows[name] = np.nan
        rows["seconds"], rows["worker"] = 0.0, -1
        # The attempts that killed workers stand in for its repeats, so it gets no more.
        spent = replace(piece, tries=_ALL_TRIES, early_repeats=_ALL_TRIES)
        triage.pending_errors.append(PendingError(spent, rows, [_FATAL], flight.task.id))

    def finished(self, outcome: Outcome, now: float = 0.0) -> None:
        """Accept a task's good rows, pass its errors to triage, and resend what was not run."""
        flight = self.dispatcher.remove(outcome.task)
        if flight is None:
            return
        piece, n = flight.piece, len(outcome.seconds)
        if n < len(piece.samples) and not flight.given_up:
            self._send_again(piece.part(slice(n, None)), refused=n == 0)
        if n == 0:
            return
        step, seconds, rows = piece.step, float(outcome.seconds.sum()), self._rows(flight, outcome)
        self.needs_sync |= seconds > 1
        good, todo = ~np.isnan(rows["g"]), step.todo[rows["sample"]]
        if good.any():  # A faulty machine fails fast, which would distort the run time.
            self.dispatcher.run_times[step.model].observe(n, seconds)
        failed = np.flatnonzero(~good & todo & (not flight.given_up)).tolist()
        errors = {row: outcome.errors.get(row, _NAN) for row in failed}
        if killed := [row for row in failed if errors[row].status == Status.KILLED]:
            self._died(flight, piece.part(killed), 1, float(rows["seconds"][killed].sum()))
        plain_nan = self._beside_good_rows(flight, outcome, good)
        held = {r: e for r, e in errors.items() if e.status != Status.KILLED and not plain_nan[r]}
        self._release(step, rows["sample"][list(held)])
        if piece.role == "control":
            self._release(step, rows["sample"][good])
            self.write_off(step.model, 0, seconds)
        else:
            self._accept(step, rows if good.all() and todo.all() else rows[good & todo])
        has_control = step.model in self.graph.controls
        self.triage[step.model].observe(
            flight, outcome.worker, rows, good | plain_nan, held, now, has_control
        )
        if own := [row for row in failed if plain_nan[row]]:
            self._blame(PendingError(piece.part(own), rows[own], [_NAN] * len(own), flight.task.id))

    def _send_again(self, piece: Piece, refused: bool) -> None:
        """Queue samples that a worker has not run.

        A repeat that has been refused too often, for lack of a healthy worker, may go to any
        worker.
        """
        if refused and piece.role == "repeat" and piece.refusals > _MOST_REFUSALS:
            piece = replace(piece, role="first")
        self.dispatcher.again(replace(piece, refusals=piece.refusals + refused))

    def _beside_good_rows(self, flight: Flight, outcome: Outcome, good: Bools) -> Bools:
        """Return the rows for which a vectorised call gave NaN among numbers.

        That call has shown that it works, so the NaN is the sample's own.
        """
        model = flight.task.model
        batch, keys = self.study.simulators[model].batch, self.study.models[model].keys
        if not batch or keys.retries or good.all():
            return np.zeros(len(good), bool)
        calls = flight.piece.samples[: len(good)] // batch
        beside = np.isin(calls, calls[good]) & ~good
        beside[list(outcome.errors)] = False
        return beside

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

    def _blame(self, pending: PendingError) -> None:
        """Record pending errors as final results of their samples.

        If `on_error` is "stop", record nothing and raise `Paused`.
        """
        step, rows = pending.piece.step, pending.rows
        if self.study.models[step.model].keys.on_error == "stop":
            raise Paused(
                f"run {run_name(step.model, step.name, rows['sample'][0])} failed, and on_error "
                f'is "stop": {pending.errors[0]}\nRunning again repeats it. To go past it, set '
                f"another on_error in [models.{step.model}]"
            )
        rows["status"] = [error.status for error in pending.errors]
        rows["reason"] = [self._number("reason", error.reason[:200]) for error in pending.errors]
        self._accept(step, rows[step.todo[rows["sample"]]])

    def _accept(self, step: Step, rows: Rows) -> None:
        """Count and record finished rows, and deliver them to their step."""
        if not len(rows):
            return
        count = self.counts[step.model]
        if step.replaces:
            self._replace(step, rows, [step.replaces[sample] for sample in rows["sample"].tolist()])
            return
        count.calls += len(rows)
        count.errors += int(np.count_nonzero(rows["status"]))
        count.seconds += float(rows["seconds"].sum())
        note = {"kind": "rows", "model": step.model}
        self.graph.records.append(Record(note, rows.view(np.uint8).data))
        self._release(step, rows["sample"])
        self.graph.deliver(step, rows)

    def _replace(self, step: Step, rows: Rows, places: list[int]) -> None:
        """Accept redone rows, which take the given places in the model's table."""
        count = self.counts[step.model]
        count.errors -= int(np.count_nonzero(rows["status"] == 0))
        count.seconds += float(rows["seconds"].sum())
        note = {"kind": "redone", "model": step.model, "rows": places}
        self.graph.records.append(Record(note, rows.view(np.uint8).data))
        self._release(step, rows["sample"])
        self.graph.deliver(step, rows)

    def _release(self, step: Step, samples: Any) -> None:
        """Note that the receipts of these solver runs are no longer needed."""
        if isinstance(self.study.simulators[step.model], Solver):
            self.receipts += [run_name(step.model, step.name, sample) for sample in samples]

    def _number(self, kind: str, text: str) -> int:
        """Return the number by which rows refer to a worker or a reason, recording a new one."""
        names = self._names[kind]
        if text not in names and kind == "reason" and len(names) >= _MOST_REASONS:
            text = "another reason"
        if text not in names:
            names[text] = len(names)
            self.graph.records.append(Record({"kind": "name", "of": kind, "text": text}))
        return names[text]
