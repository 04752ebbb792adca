"""A study: everything that decides the answer, and nothing about where it runs."""

import numbers
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mfhpc import methods
from mfhpc.budget import Budget
from mfhpc.errors import Faults, StudyError, within
from mfhpc.options import fold_keys, to_builtin
from mfhpc.simulators import Simulator
from mfhpc.study.inputs.joint import Inputs
from mfhpc.study.inputs.sweep import Sweep
from mfhpc.study.model import Model, ModelTable
from mfhpc.study.questions import QuestionKeys, parse_questions, read_questions

MAX_MODELS = 100


class Study:
    """Inputs, models, method, budget and seed. Each takes the form of its study-file table.

    The paths of `data` and `reuse` are relative to `directory`, by default the working directory.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        models: Mapping[str, Model],
        method: str | Mapping[str, Any] = methods.DEFAULT,
        budget: float | Mapping[str, Any] | None = None,
        seed: int = 0,
        correlation: Any = None,
        reuse: Any = (),
        questions: Any = None,
        *,
        title: str = "",
        directory: str | os.PathLike[str] = ".",
    ) -> None:
        self.path: Path | None = None  # the study file, if it came from one
        self.directory, self.title = Path(directory).absolute(), title
        faults, estimator = Faults(), None
        if not isinstance(title, str):
            faults.add(StudyError(f"must be text in quotes (got {title!r:.80}).", "title"))
        self.inputs = Inputs(inputs, correlation, self.directory, faults)
        self.models: dict[str, Model] = {}
        self.simulators: dict[str, Simulator] = {}
        names: list[str] = []  # also of the models that cannot be read
        with faults.within("models"):
            self._read_models(models, names)
        with faults.within("method"):
            table = fold_keys({"name": method} if isinstance(method, str) else method)
            self.method = methods.canonical(table.pop("name", methods.DEFAULT))
            estimator = methods.find_method(self.method)
            self.options = estimator.Keys.parse(table)
            if "hf" in names:
                estimator.check_models(self.options, names)
        with faults.within("budget"):
            if budget is None:
                raise StudyError("is missing. Add `total = ...`, in the unit of the costs.")
            self.budget = Budget.parse(budget if isinstance(budget, Mapping) else {"total": budget})
            for key in self.budget.fixed:
                if estimator and key not in estimator.can_fix:
                    raise StudyError(f"does not apply to method {self.method}. Remove it.", key)
        with faults.within():
            self.seed = check_seed(to_builtin(seed))
        with faults.within("reuse"):
            self.reuse = _read_paths(reuse)  # as typed: they are relative to `directory`
            if self.reuse and estimator and not estimator.reuses:
                raise StudyError(
                    f"method {self.method} cannot use earlier runs, since it must know how each "
                    "was drawn. Remove this, or choose auto or kde-ais."
                )
        with faults.within("questions"):
            asked = parse_questions(questions)
            if "hf" in self.models and not any(
                fault.key.startswith(("inputs", "correlation")) for fault in faults.found
            ):
                self._read_questions(asked, aimed=bool(estimator and estimator.aims))
        faults.raise_any()

    def _read_questions(self, asked: QuestionKeys, aimed: bool) -> None:
        self.sides = self.models["hf"].limit_state.sides
        self.space: Inputs | Sweep = self.inputs  # in which the method samples
        self.questions = read_questions(asked, self.inputs, self.sides)
        if (sweep := self.questions.sweep) and aimed:
            with within("sweep"):
                self.space = Sweep(self.inputs, sweep.input, sweep.values)

    def _read_models(self, models: Any, names: list[str]) -> None:
        """Read the models, and add to `names` each valid name, even if its model is faulty."""
        if not isinstance(models, Mapping):
            raise StudyError("must be a table with one entry for each model.")
        if len(models) > MAX_MODELS:
            raise StudyError(f"a study can have at most {MAX_MODELS} models. Use fewer.")
        faults = Faults()
        for given, model in models.items():
            with faults.within(str(given)):
                name = str(given).lower() if str(given).lower() in ("hf", "lf") else str(given)
                if not re.fullmatch(r"[^\W_][\w.-]{0,63}", name):  # it names folders
                    raise StudyError("name a model with letters, digits, '_', '-' and '.' only.")
                if name.lower() in map(str.lower, names):
                    raise StudyError("is given twice, in different letter case. Rename one.")
                names.append(name)
                if isinstance(model, ModelTable):
                    model = model.read()
                if not isinstance(model, Model):
                    raise StudyError(f"must be an mfhpc.Model (got {model!r}). Wrap it in one.")
                self.models[name] = model
                self.simulators[name] = model.simulator(self.inputs.sizes, self.inputs.whole)
        if "hf" not in names:
            faults.add(StudyError("none is named hf. Call the reference model `hf`."))
        faults.raise_any()

    def __repr__(self) -> str:
        return (
            f"<Study: {len(self.inputs.names)} inputs, models {', '.join(self.models)}, "
            f"method {self.method}, budget {self.budget.total:g}, seed {self.seed}>"
        )


def _read_paths(given: Any) -> list[str]:
    paths = [given] if isinstance(given, str | os.PathLike) else given or []
    if not isinstance(paths, list | tuple) or not all(
        isinstance(p, str | os.PathLike) and p for p in paths
    ):
        raise StudyError(f'must be a list like ["first-campaign", "doe.csv"] (got {given!r}).')
    return list(dict.fromkeys(map(os.fspath, paths)))


def check_seed(seed: Any) -> int:
    """Return the seed as an int. Raise `StudyError` unless it is a whole number, 0 or more."""
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise StudyError(f"must be a whole number, 0 or more (got {seed!r}).", "seed")
    return int(seed)
