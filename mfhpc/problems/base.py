"""The class of reference problems, and helpers that build one from functions or from a kit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from mfhpc.arrays import Floats
from mfhpc.shipped import shipped
from mfhpc.simulators.python.functions import find_function
from mfhpc.study.model import Model
from mfhpc.study.reader import read_toml
from mfhpc.study.study import Study


@dataclass(frozen=True)
class Problem:
    """Inputs and models whose probability of failure is known. Costs are in HF runs."""

    name: str
    inputs: Mapping[str, Any]
    models: Mapping[str, Model]
    probability: float  # of HF failure, found independently of mfhpc's estimators

    def study(self, method: Any, budget: Any, seed: int = 0) -> Study:
        return Study(self.inputs, self.models, method, budget, seed)

    def without_lf(self) -> Self:
        return replace(self, models={"hf": self.models["hf"]})

    def with_lf(self, *names: str) -> Self:
        """Return the problem with only these of its LF models."""
        return replace(self, models={name: self.models[name] for name in ("hf", *names)})


def vectorised(function: Callable[..., Floats], cost: float = 1.0, **keys: Any) -> Model:
    return Model(function, cost=cost, vectorized=True, **keys)


def standard_normals(n: int) -> dict[str, Any]:
    return {"x": {"distribution": "normal", "mean": 0, "std": 1, "size": n}}


def kit_function(kit: str, spec: str) -> Any:
    """Find the function that `spec`, such as "models.py:high", names in a kit's folder."""
    return find_function(spec, shipped("adapters") / kit)


def from_kit(kit: str, probability: float, **changes: Mapping[str, Any]) -> Problem:
    """Build a problem from a kit's inputs and models. `changes` has keys to replace, by model."""
    folder = shipped("adapters") / kit
    tables = read_toml(folder / "study.toml")
    models = {
        name: Model(directory=folder, **{**keys, **changes.get(name, {})})
        for name, keys in tables["models"].items()
    }
    return Problem(kit, tables["inputs"], models, probability)
