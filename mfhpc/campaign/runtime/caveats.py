"""Warnings about a campaign's runs, whatever its method: errors, accepted changes, reuse."""

from collections.abc import Iterator

from mfhpc.campaign.core.coordinator import Coordinator
from mfhpc.sampling.estimate import Estimate
from mfhpc.store.provenance import Provenance
from mfhpc.wording import format_probability

_ERROR_POLICIES = {
    "fail": "They count as failures, as on_error says.",
    "safe": "They count as safe, as on_error says.",
    "ignore": "They count as missing at random, as on_error says.",
}
_BOUND = "They count as failures in the estimate, and the interval also allows that they are safe."
_IMPRECISE = 0.3  # the CoV above which an estimate counts as imprecise


def describe_errors(coordinator: Coordinator, estimate: Estimate) -> Iterator[str]:
    """Yield a warning for each model with runs that ended in an error."""
    graph = coordinator.graph
    for model, count in coordinator.counts.items():
        if not count.errors:
            continue
        text = f"{count.errors:,} of {count.calls:,} runs of {model} ended in an error."
        if model != "hf" and count.errors == count.calls:
            yield f"{text} So it was of no help. Repair it, or remove it."
            continue
        if model != "hf":
            remedy = (
                "start a new campaign that reuses these runs"
                if graph.steers(model, "")
                else "run again with --redo-errors"
            )
            effect = "If they would do so again at the same points, that costs only precision."
            if estimate.cov > _IMPRECISE and not graph.limit_state(model).errors_safe:
                effect += (
                    f" They count as failures of {model}, and may have drawn the runs their way: "
                    f'if hf is safe there, give {model} on_error = "safe" in a new campaign.'
                )
            yield f"{text} {effect} If they came of an outage, {remedy}."
            continue
        on_error = graph.on_error[model]
        advice = _advice(on_error, graph.method is None or graph.method.gains_from_redo)
        policy = _ERROR_POLICIES.get(on_error, _BOUND)
        yield " ".join([text, policy, *_describe_bounds(estimate), *advice])


def _describe_bounds(estimate: Estimate) -> Iterator[str]:
    """Yield a sentence that gives P with the errors as failures and as safe, if that is known."""
    if by_policy := estimate.diagnostics.get("readings"):
        fail, safe = by_policy["fail"], by_policy["safe"]
        high, low = format_probability(fail), format_probability(safe)
        both = f"P is {high} if they are failures, and {low} if they are safe"
        share = 100 * max(0.0, 1 - safe / fail) if fail else 0.0
        yield f"{both}: {share:.{int(share > 99.5)}f} % of the first rests on errors."


def _advice(on_error: str, redo: bool) -> Iterator[str]:
    """Yield what the user can do about errors of hf."""
    remedy = "run again with --redo-errors" if redo else "start a new campaign"
    yield f"If their cause has been repaired, {remedy}."
    if on_error not in _ERROR_POLICIES:
        yield (
            'Otherwise set on_error to "fail" if they mean collapse, or to "ignore" if they have '
            "nothing to do with failure, and run again: no run is repeated for that."
        )


def describe_provenance(provenance: Provenance) -> Iterator[str]:
    """Yield warnings about changes to the study, and about reused runs that were left out."""
    yield from map(describe_accepted, provenance.accepted)
    yield from provenance.notices
    for part in provenance.reused:
        if left_out := sum(part["left_out"].values()):
            reasons = "; ".join(f"{n:,} {why}" for why, n in part["left_out"].items())
            total = left_out + part["rows"]
            runs = f"{total:,} runs of {part['model']} in {part['source']}"
            advice = "" if part["rows"] else " Check that source's units and columns."
            yield f"{left_out:,} of {runs} were left out: {reasons}.{advice}"


def describe_accepted(change: str) -> str:
    return (
        f"A change was accepted with --accept-changes: {change}. Runs from before and after it "
        "count as one model's, so the answer holds only if it left the outputs as they were."
    )
