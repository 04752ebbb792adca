"""Finds the settings of a study that have no effect."""

import contextlib
from collections.abc import Collection, Iterator

from mfhpc.campaign.core.estimation import make_method
from mfhpc.campaign.core.graph import Graph
from mfhpc.errors import StudyError
from mfhpc.methods import find_method
from mfhpc.methods.base import Method
from mfhpc.study.study import Study


def ignored_settings(study: Study) -> Iterator[str]:
    """Yield a warning for each setting that the study's method will ignore."""
    used, method, asked = _models_used(study), find_method(study.method), study.questions
    unanswered = ["sweep"] * (not method.aims)
    unanswered += ["limits", "probabilities"] * (method.sample is Method.sample)
    for key in unanswered:
        if getattr(asked, key):
            yield f"questions.{key} is ignored: method {study.method} cannot answer it. Use auto."
    if "lookahead" in study.options.model_fields_set and study.budget.target_cov is None:
        yield "method.lookahead is ignored, since the budget has no target_cov."
    takes_gradient = getattr(study.options, "gradient", "none") in ("auto", "model")
    for name, model in study.models.items():
        if name != "hf" and name not in used:
            yield f"models.{name} is ignored: method {study.method} does not run it here."
            continue
        if study.simulators[name].has_gradient and (name == "hf" or not takes_gradient):
            yield f"models.{name}.gradient is ignored: only l-bf-is uses one, of its LF model."
        if "fails_when" in model.as_typed and sum(limit.given for limit in model.limits) == 1:
            yield f"models.{name}.fails_when is ignored, since only one output has a limit."


def _models_used(study: Study) -> Collection[str]:
    """Return the names of the models that the method will run. hf may be left out."""
    if all(model.cost for model in study.models.values()):
        with contextlib.suppress(StudyError):  # a campaign tells of a budget that is too small
            return make_method(Graph(study)).plan().calls
    method, options = find_method(study.method), study.options.model_dump()
    try:  # without costs there is no plan
        method.check_models(study.options, ["hf"])
    except StudyError:
        named = [
            name.lower() for name in [*(options.get("models") or ()), options.get("model")] if name
        ]
        exclusive = options.get("models") or "models" not in options
        return [name for name in study.models if not (named and exclusive) or name.lower() in named]
    return study.models if method.reuses else ()  # the adaptive methods take any that there are
