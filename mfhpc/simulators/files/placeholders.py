"""Works out what one {{placeholder}} of a template stands for."""

import contextlib
import re

from mfhpc.errors import StudyError
from mfhpc.expressions import NAME, Expression
from mfhpc.simulators.base import Run, Setting, SimulationError
from mfhpc.simulators.files.fields import NumberFormat
from mfhpc.text import find_name, parse_number, suggest

_NOTABLE_ROUNDING = 1e-3
_NUMERIC_START = re.compile(r"[-+(.\d]")
_ARITHMETIC = re.compile(r"[-+*/%^(<>]")
_CALCULATION = re.compile(r"[\d.)] *[-+*/^]+ *[\d.(]")


def looks_calculated(text: str) -> bool:
    """Return whether a text looks like arithmetic, as {{1/3}} does.

    With no name in it, that is no placeholder, since it may be a list of one in C.
    """
    return bool(_CALCULATION.search(text)) and not re.search("[,\"']", text)


def is_placeholder(body: str) -> bool:
    """Return whether the text between double braces is a name, or an expression with one.

    Braces also enclose lists in Tcl, C and JSON: {{1, 2}} and {{"a": 1}} are none.
    """
    if NAME.match(body):
        return True
    listed = "," in body and "(" not in body
    calculated = _NUMERIC_START.match(body) and _ARITHMETIC.search(body) and NAME.search(body)
    return bool(calculated) and not listed and not re.search("[\"'$]", body)


class Numbers:
    """An input, one of its entries or an expression, with its format."""

    def __init__(
        self, label: str, source: slice | Expression, style: NumberFormat, places: dict[str, slice]
    ) -> None:
        self.label, self.format = label, style
        self._source = source
        used = source.names if isinstance(source, Expression) else ()
        self._places = {name: places[name] for name in used}
        spans = [source] if isinstance(source, slice) else self._places.values()
        self.columns = {i for span in spans for i in range(span.start, span.stop)}  # of x

    def values(self, run: Run) -> list[float]:
        if isinstance(self._source, slice):
            return run.x[self._source].tolist()
        try:
            inputs = {name: run.x[None, place] for name, place in self._places.items()}
            return self._source(inputs).ravel().tolist()
        except StudyError as error:
            raise SimulationError(f"{self.label} has no value", error.problem) from None

    def warnings(self, run: Run) -> list[str]:
        """Return a warning if the format rounds a value notably, or if it is shortened to fit."""
        for value in [] if self.format.whole else self.values(run):
            text = self.format.fitted(value).strip()
            with contextlib.suppress(ValueError):  # a format such as 1,000.0 or 5%
                if abs(parse_number(text) - value) > _NOTABLE_ROUNDING * abs(value):
                    return [f"{self.label} writes {value:.8g} as {text}. Give it more digits."]
            if self.format.has_precision and text != self.format.plain(value).strip():
                advice = "If the solver reads free format, leave out the width."
                return [f"{self.label} writes {value:.12g} as {text}, to fit its field. {advice}"]
        return []


class Placeholders:
    """The placeholders that a study offers: its inputs, and names such as `study_dir`."""

    def __init__(self, setting: Setting, ranks: int, free_format: bool) -> None:
        self._inputs, self._free_format = setting.inputs, free_format
        self._whole = setting.whole
        self._fixed = {
            "study_dir": str(setting.directory),
            "ranks": str(ranks),
            "threads": str(setting.threads),
            "run_dir": None,  # known only for a run
        }
        self._places = {name: slice(i, i + 1) for i, name in enumerate(setting.columns)}
        for name, size in setting.inputs.items():
            if size is not None:
                start = self._places[f"{name}[0]"].start
                self._places[name] = slice(start, start + size)

    def find(self, body: str, style: str) -> str | Numbers | None:
        """Return what a placeholder stands for: text, numbers, or None for the run folder.

        A name comes before an expression, since `a-b` may be a name.
        """
        label = f"{{{{{body:.80}{style and ':'}{style:.40}}}}}"
        name = body if body in self._places else find_name(body, [*self._places, *self._fixed])
        if name in self._places:
            whole = name.partition("[")[0] in self._whole
            return self._numbers(label, self._places[name], style, whole)
        if name is not None:
            return self._fixed[name]
        if NAME.fullmatch(body):
            choices = suggest(body[:80], [*self._inputs, *self._fixed])
            raise StudyError(f"{{{{{body:.80}}}}} is not an input. {choices}")
        try:
            expression = Expression(body, self._inputs, self._whole)
        except StudyError as error:
            raise StudyError(f"{label} is not an input, and {error.problem}") from None
        return self._numbers(label, expression, style, expression.whole)

    def _numbers(self, label: str, source: slice | Expression, style: str, whole: bool) -> Numbers:
        return Numbers(label, source, NumberFormat(style, self._free_format, whole), self._places)
