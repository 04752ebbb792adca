"""Opens a stored campaign to be read, as `mfhpc.open`."""

import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfhpc.errors import CampaignError
from mfhpc.limit_state import LimitState
from mfhpc.result import Result
from mfhpc.store import layout, status
from mfhpc.store.store import Snapshot
from mfhpc.text import suggest
from mfhpc.wording.summary import as_html, summarise_in_html

if TYPE_CHECKING:
    import xarray


class Campaign:
    """A campaign as it stood when it was opened. Open it again to see later runs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.result: Result = status.read_progress(folder).result
        if not (folder / layout.RESULTS).exists():
            raise CampaignError(f"{folder} is starting, and has no store yet. Try again shortly.")
        self.snapshot = Snapshot(folder)

    @property
    def study(self) -> dict[str, Any]:
        """The study, as the tables of a study file with every default filled in."""
        return self.snapshot.tables.attributes["study"]

    @cached_property
    def evaluations(self) -> Mapping[str, "xarray.Dataset"]:
        """For each model, a dataset with one row for each simulation."""
        return _Evaluations(self)

    @cached_property
    def sample(self) -> "xarray.Dataset | None":
        """The weighted sample of a finished campaign, if its method keeps one."""
        import xarray

        if not (columns := self.snapshot.tables.read_sample()):
            return None
        names = [
            side.output for side in LimitState.from_description(self.study["models"]["hf"]).sides
        ]
        coords = {"input": self.snapshot.tables.attributes["input_names"], "output": names}
        data = xarray.Dataset(columns, coords).isel(output=sorted(map(names.index, set(names))))
        return data.assign(is_run=data["is_run"].astype(bool))

    def __repr__(self) -> str:
        result = self.result
        low, high = result.interval
        answer = f"P = {result.probability:.3g} ({low:.3g} to {high:.3g})"
        return f"<Campaign {self.folder}: {result.status}, {answer}, calls {result.calls}>"

    def _repr_html_(self) -> str:
        result, study = self.result, self.study
        return (
            as_html([f"Campaign {self.folder}: {result.status}, by {study['method']['name']}"])
            + summarise_in_html(result, study["budget"]["total"])
            + as_html(["The runs are in .evaluations[model], as xarray datasets."])
        )


class _Evaluations(Mapping[str, "xarray.Dataset"]):
    """Reads a model's table only when it is asked for."""

    def __init__(self, campaign: Campaign) -> None:
        self._snapshot, self._models = campaign.snapshot, campaign.study["models"]

    def __iter__(self) -> Iterator[str]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        counts = (f"{model}: {self._snapshot.count(model):,} rows" for model in self)
        return f"<Evaluations {', '.join(counts)}>"

    def __getitem__(self, model: str) -> "xarray.Dataset":
        import xarray

        if model not in self._models:
            raise KeyError(f"There is no model '{model}'. {suggest(model, self._models)}")
        snapshot, attributes = self._snapshot, self._snapshot.tables.attributes
        data = xarray.Dataset(
            {
                name: (layout.dimensions(name), snapshot.column(model, name))
                for name, _, _ in attributes["tables"][model]
            },
            coords={"input": attributes["input_names"]},
        )
        if "outputs" in data:
            data = data.assign_coords(output=list(self._models[model]["outputs"]))
        data["status"].attrs["names"] = list(layout.STATUS_NAMES)
        data["step"].attrs["names"] = list(snapshot.history.steps)
        for column, names in snapshot.history.names.items():
            data[column].attrs["names"] = names
        return data


def open_campaign(folder: str | os.PathLike[str]) -> Campaign:
    """Open a stored campaign, running or not. Reading never disturbs it."""
    return Campaign(Path(folder))
