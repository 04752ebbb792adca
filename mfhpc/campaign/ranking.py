"""`mfhpc rank`: a campaign that runs all models at the same points, and the order it shows."""

import copy
from collections.abc import Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

from mfhpc.budget import Budget
from mfhpc.campaign.stored import open_campaign
from mfhpc.errors import StudyError
from mfhpc.methods.base.ranking import LEAST_SAMPLES
from mfhpc.options import Options, fold_keys
from mfhpc.result import Result
from mfhpc.sampling.similarity import DEPENDENCE, DISTANCE
from mfhpc.store import layout
from mfhpc.study.model import ModelTable
from mfhpc.study.reader import load, read_toml
from mfhpc.study.study import Study

MEASURES = DEPENDENCE + DISTANCE
_METHOD = "base.ranking"
_TIE = 1e-9


def load_models(path: Path) -> Study:
    """Read a study, even if its method lacks the choice of an LF model that a ranking is for."""
    try:
        return load(path)
    except StudyError as error:
        if error.key != "method.model" or error.others or error.file is None:
            raise
        file = error.file
    tables = fold_keys(read_toml(file))
    tables["models"] = {name: ModelTable(t, file.parent) for name, t in tables["models"].items()}
    tables["method"] = fold_keys(tables["method"])
    tables["method"]["model"] = next(name for name in tables["models"] if name.lower() != "hf")
    study = Study(**tables, directory=file.parent)
    study.path = file
    return study


def ranking_study(study: Study, samples: int | None) -> Study:
    """Return a study with the same inputs, models, seed and total, whose method is the ranking."""
    if len(study.models) == 1:
        raise StudyError("has no LF model to rank. Add one beside hf.", "models", study.path)
    if samples is not None and samples < LEAST_SAMPLES:
        raise StudyError(f"is too few to rank by. Give {LEAST_SAMPLES} or more.", "--samples")
    ranking = copy.copy(study)
    ranking.method, ranking.options = _METHOD, Options()
    ranking.reuse = []
    ranking.budget = Budget.parse({"total": study.budget.total, "n_q": samples})
    return ranking


def check_folder(folder: Path, samples: int | None) -> None:
    """Raise `StudyError` if the folder holds another campaign, or a ranking with more samples.

    A campaign would refuse these too, but in the terms of a study, and not in those of `rank`.
    """
    if not (folder / layout.RESULTS).exists():
        return
    stored = open_campaign(folder).study
    if stored["method"]["name"] != _METHOD:
        raise StudyError(f"{folder} holds a campaign, not a ranking. Give another.", "--out")
    if (before := stored["budget"].get("n_q")) and (samples or 0) < before:
        raise StudyError(
            f"was {before} in {folder}. Give that or more, or another --out.", "--samples"
        )


def _ahead(first: Mapping[str, float], second: Mapping[str, float]) -> list[str]:
    """Return the measures by which the first model is the better."""
    return [m for m in MEASURES if (first[m] - second[m]) * (1 if m in DEPENDENCE else -1) > _TIE]


def rank(result: Result) -> dict[str, Any]:
    """Order the LF models from the result of a finished ranking campaign.

    A model's place is by its mean place over the measures.
    """
    found = result.diagnostics
    models = {name: {**row, "cost": found["costs"][name]} for name, row in found["models"].items()}
    values = {name: row["measures"] for name, row in models.items() if row["measures"]}
    wins = {a: sum(len(_ahead(values[a], values[b])) for b in values) for a in values}
    order = sorted(values, key=lambda name: (-wins[name], models[name]["cost"], name))
    disagreements = [
        {a: _ahead(values[a], values[b]), b: _ahead(values[b], values[a])}
        for a, b in combinations(order, 2)
    ]
    warnings = [
        f"{name} is not ranked: it and hf both gave a response at only {row['points']} points."
        if name not in values
        else f"{name} is measured on the {row['points']:,} points where no run ended in an error."
        for name, row in models.items()
        if row["points"] < found["samples"]
    ]
    if found["failures"] < 10:
        warnings.append(
            f"hf failed at {found['failures']} of the points, so the measures describe the bulk of "
            "the responses. The order may be another near failure."
        )
    return {
        "status": result.status,
        "order": order,
        "models": models,
        "disagreements": [pair for pair in disagreements if all(pair.values())],
        "samples": found["samples"],
        "hf_failures": found["failures"],
        "spent": result.spent,
        "warnings": warnings,
    }
