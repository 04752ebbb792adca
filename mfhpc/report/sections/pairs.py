"""Compares each LF model with hf, at the points where both have run."""

from dataclasses import dataclass

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.campaign.stored import Campaign
from mfhpc.limit_state import Limit
from mfhpc.report.chunks import reused, take, trusted
from mfhpc.store.store import Snapshot


@dataclass(frozen=True)
class ModelResponses:
    """One model's responses at the shared points, with its limit."""

    model: str
    quantity: str
    values: Floats
    limit: float
    failed: Bools


@dataclass(frozen=True)
class PairedRuns:
    """The runs of hf and of one LF model at the points that they share."""

    hf: ModelResponses
    lf: ModelResponses
    reused: int  # of the runs of hf

    def classes(self) -> dict[str, Bools]:
        """Return which points have each of the four outcomes, by the outcome's label."""
        hf, lf = self.hf.failed, self.lf.failed
        return {
            "neither fails": ~hf & ~lf,
            "both fail": hf & lf,
            f"only {self.lf.model} fails": ~hf & lf,
            "only hf fails": hf & ~lf,
        }

    @property
    def caught(self) -> float | None:
        """The share of hf's failures at which the LF model fails too, unweighted."""
        return float(self.lf.failed[self.hf.failed].mean()) if self.hf.failed.any() else None


def find_pairs(campaign: Campaign) -> list[PairedRuns]:
    snapshot, found = campaign.snapshot, []
    lf_models = [
        model for model in campaign.study["models"] if model != "hf" and snapshot.count(model)
    ]
    if not (lf_models and snapshot.count("hf")):
        return []
    hf_rows, hf_keys = _keys(snapshot, "hf")
    for model in lf_models:
        rows, keys = _keys(snapshot, model)
        _, in_hf, in_lf = np.intersect1d(hf_keys, keys, return_indices=True)
        if len(in_hf):
            hf, lf = (
                _responses(campaign, "hf", hf_rows[in_hf]),
                _responses(campaign, model, rows[in_lf]),
            )
            found.append(PairedRuns(hf, lf, int(reused(snapshot, "hf")[hf_rows[in_hf]].sum())))
    return found


def _keys(snapshot: Snapshot, model: str) -> tuple[Ints, Ints]:
    """Return the trusted rows that have a result, and a 64-bit hash of each one's point."""
    keys = []
    for start, stop in snapshot.slices(model):
        bits = np.ascontiguousarray(snapshot.column(model, "u", start, stop)).view(np.uint64)
        odd = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) | 1
        keys.append((bits ^ (bits >> 32)) @ odd)  # without the shift, two signs would cancel
    rows = np.flatnonzero((snapshot.column(model, "status") == 0) & trusted(snapshot, model))
    return rows, np.concatenate(keys)[rows]


def _responses(campaign: Campaign, model: str, rows: Ints) -> ModelResponses:
    """Read a model's response at these rows, or its g if it has several outputs or limits."""
    outputs = campaign.study["models"][model]["outputs"]
    g = take(campaign.snapshot, model, "g", rows)
    name, keys = next(iter(outputs.items()))
    limit = Limit.parse({key: keys[key] for key in Limit.model_fields})
    if len(outputs) > 1 or limit.two_sided:
        return ModelResponses(model, "margin g", g, 0.0, g <= 0)
    return ModelResponses(
        model, name, take(campaign.snapshot, model, "response", rows), limit.value, g <= 0
    )
