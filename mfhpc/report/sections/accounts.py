"""What a campaign has spent, and how its estimate moved meanwhile."""

from dataclasses import dataclass

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.campaign.stored import Campaign
from mfhpc.store.provenance import Provenance


@dataclass(frozen=True)
class Account:
    """The number and the cost of one model's runs."""

    model: str
    runs: int  # without those reused
    reused: int
    cost: float | None  # of one; None until it has been measured
    seconds: float

    @property
    def spent(self) -> float:
        return self.runs * (self.cost or 0.0)


def find_accounts(campaign: Campaign) -> list[Account]:
    snapshot, accounts = campaign.snapshot, []
    for model, keys in campaign.study["models"].items():
        measured = snapshot.history.decided(f"cost/{model}")
        cost = snapshot.history.decision(f"cost/{model}") if measured else keys["cost"]
        seconds = float(np.nansum(snapshot.column(model, "seconds")))
        reused = Provenance.of(snapshot.tables.attributes).reused_rows(model)
        accounts.append(Account(model, snapshot.count(model) - reused, reused, cost, seconds))
    return accounts


def find_history(campaign: Campaign) -> Floats:
    """Return the successive estimates, as rows of spent, probability, low and high.

    A replay repeats some of them, and the last one counts.
    """
    result, events = campaign.result, campaign.snapshot.history.events
    estimates = {
        event["spent"]: (event["probability"], *event["interval"])
        for event in events
        if event["kind"] == "estimate"
    }
    if not np.isnan(result.probability):
        estimates[result.spent] = result.probability, *result.interval
    rows = np.array([(spent, *estimates[spent]) for spent in sorted(estimates)], float)
    rows = rows.reshape(-1, 4)
    return rows[np.isfinite(rows).all(axis=1) & (rows[:, 3] > 0)]
