"""Arithmetic on a study's inputs, such as `pi * d ** 2 / 4`.

Python only parses the text. What is evaluated is built from the tables below, in floats, so an
expression can run no other code, and its time and memory are bounded by its length.
"""

import ast
import re
import warnings
from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.text import find_name, suggest

MAX_LENGTH = 2000
MAX_DEPTH = 100

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")  # not the e of 1e5 or 1.e5
_STRAY = re.compile(r"[^\w\s.,+\-*/%()\[\]<>=!]")
KEYWORDS = ("if", "else", "and", "or", "not")
CONSTANTS = {"pi": np.pi, "e": np.e}

_TRUE: Floats = np.ones(1)


def _where(condition: Floats, yes: Floats | float, no: Floats | float) -> Floats:
    """Choose `yes` or `no` by the condition, and give NaN where the condition is NaN."""
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _both(*conditions: Floats) -> Floats:
    return reduce(lambda a, b: _where(a, _where(b, 1, 0), 0), conditions, _TRUE)


def _either(*conditions: Floats) -> Floats:
    return reduce(lambda a, b: _where(a, 1, _where(b, 1, 0)), conditions, 0 * _TRUE)


def _compare(tests: list[np.ufunc], *values: Floats) -> Floats:
    """Evaluate a chain like a < b <= c to 1 or 0. NaN stays NaN, or it would pass for "false"."""
    pairs = zip(tests, values, values[1:], strict=False)
    return _both(*(np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b)) for test, a, b in pairs))


_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: lambda a: _where(a, 0, 1),
    ast.And: _both,
    ast.Or: _either,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_AS_IN_NUMPY = "abs sign floor ceil sqrt cbrt exp expm1 log log1p log2 log10 hypot degrees radians"
_TRIGONOMETRY = "sin cos tan sinh cosh tanh asin acos atan atan2 asinh acosh atanh"
_FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in f"{_AS_IN_NUMPY} {_TRIGONOMETRY} pow".split()},
    "ln": np.log,
    "round": np.rint,
}
_OVER_A_VECTOR: dict[str, Any] = {"sum": np.sum, "mean": np.mean, "min": np.min, "max": np.max}
_OVER_ARGUMENTS = {"min": np.minimum, "max": np.maximum}
_GIVE_WHOLE = ("sign", "floor", "ceil", "round")
_KEEP_WHOLE = ("abs", "sum", "min", "max", "where")


class _Term(NamedTuple):
    """A compiled part of an expression."""

    evaluate: Callable[[Mapping[str, Floats]], Floats]  # a row for each point, a column an entry
    size: int | None = None  # of a vector
    whole: bool = False  # whether Python would make it an integer


class Expression:
    """A compiled formula in a study's inputs, which is evaluated at many points at once.

    `inputs` has the names that `text` may use: name -> size, or None for a scalar.

    `names` are those that it does use, and `size` is that of its own value. It is `whole` if it
    is rounded, or made without division of integers and of the inputs that are `whole`.
    """

    def __init__(
        self, text: str, inputs: Mapping[str, int | None], whole: Container[str] = ()
    ) -> None:
        self.text = text
        try:
            compiler = _Compiler(text, inputs, whole)
        except StudyError as error:
            raise StudyError(f"{text!r:.80} {error.problem}") from None
        self._evaluate, self.size, self.whole = compiler.term
        self.canonical = compiler.canonical  # the same, however it is spaced
        self._inputs, self._whole = compiler.used, [n for n in compiler.used if n in whole]
        self.names = tuple(compiler.used)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self._inputs, self._whole)

    def __call__(self, values: Mapping[str, Floats]) -> Floats:
        """Evaluate the expression, and raise `StudyError` if any row has no finite value.

        Shapes are (n,) for a scalar and (n, size) for a vector, in `values` and the result.
        """
        result = self.unchecked(values)
        if (bad := np.argwhere(~np.isfinite(result))).size:
            point = describe_point({name: values[name] for name in self.names}, bad[0, 0])
            raise StudyError(
                f"{self.text!r:.80} is undefined or too large{point and ' at '}{point}. "
                "Bound its inputs, or guard it with where(condition, a, b)."
            )
        return result

    def unchecked(self, values: Mapping[str, Floats]) -> Floats:
        """Evaluate the expression, with NaN or infinity where a call would raise an error."""
        rows = len(next(iter(values.values()))) if values else 1
        columns = {
            name: np.asarray(values[name], float).reshape(rows, size or 1)
            for name, size in self._inputs.items()
        }
        with np.errstate(all="ignore"):  # the branch that `where` drops may be undefined
            result = np.broadcast_to(self._evaluate(columns), (rows, self.size or 1)).copy()
        return result if self.size else result[:, 0]


def describe_point(values: Mapping[str, Floats], row: int) -> str:
    """Write one row of `values` as "a = 1.0, b = 2.0", for a message."""
    parts = (f"{name} = {np.asarray(v, float)[row].squeeze()}" for name, v in values.items())
    return f"{', '.join(parts):.200}"


class _Compiler:
    """Turns the text of an expression into a `_Term`, and notes the inputs that it uses."""

    def __init__(self, text: str, inputs: Mapping[str, int | None], whole: Container[str]) -> None:
        self.used: dict[str, int | None] = {}
        self._inputs, self._whole = inputs, whole
        self._words: dict[str, str] = {}  # by alias
        self._spellings: dict[str, str] = {}  # by input
        tree = self._parse(text)
        self.term = self._build(tree, MAX_DEPTH)
        self.canonical = NAME.sub(lambda m: self._words.get(m[0], m[0]), ast.unparse(tree))

    def _parse(self, text: str) -> ast.expr:
        if not isinstance(text, str):
            raise StudyError("is not text. Put it in quotes.")
        if len(text) > MAX_LENGTH:
            raise StudyError(f"is longer than {MAX_LENGTH} characters. Split it up.")
        if stray := _STRAY.search(text):
            fix = "Write ** for a power." if stray[0] == "^" else "Remove it."
            raise StudyError(f"cannot hold {stray[0]!r}. {fix}")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(" ".join(NAME.sub(self._alias, text).split()), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise StudyError("is not arithmetic. Check its operators and brackets.") from None

    def _alias(self, word: re.Match[str]) -> str:
        """Replace a name with one that Python's parser is sure to accept.

        Python would refuse an input named `lambda` or `yield`, and respell one named µ.
        """
        if word[0] in KEYWORDS:
            return word[0]
        alias = f"_{len(self._words)}"
        self._words[alias] = word[0]
        return alias

    def _build(self, node: ast.expr, room: int) -> _Term:
        """Compile a node of the syntax tree. `room` is how many more levels it may have."""
        if not room:
            raise StudyError(f"is more than {MAX_DEPTH} operations deep. Split it up.")

        def terms(*nodes: ast.expr) -> list[_Term]:
            return [self._build(child, room - 1) for child in nodes]

        match node:
            case ast.Constant(int() | float() as number):
                return _constant(number)
            case ast.Name(alias) if alias in self._words:
                return self._name(self._words[alias])
            case ast.Subscript(ast.Name() as vector, index):
                return _entry(terms(vector)[0], index)
            case ast.Call(ast.Name(alias), arguments, []) if alias in self._words:
                term = _call(self._words[alias], terms(*arguments))
                name = self._words[alias].lower()
                whole = name in _GIVE_WHOLE or (term.whole and name in _KEEP_WHOLE)
                return term._replace(whole=whole)
        return _operation(node, terms)

    def _name(self, word: str) -> _Term:
        """Compile a word that names an input or a mathematical constant."""
        name = word if word in self._inputs else find_name(word, self._inputs)
        if word in CONSTANTS and name != word:
            if name:
                problem = f"may mean the constant {word} or the input {name}."
                raise StudyError(f"{problem} Write {name}, or the constant's value.")
            return _constant(CONSTANTS[word])
        if name is None:
            raise StudyError(f"uses '{word}', which is not an input. {suggest(word, self._inputs)}")
        if (other := self._spellings.setdefault(name, word)) != word:  # as in D ** 2 - d ** 2
            raise StudyError(
                f"uses both {other} and {word}, but there is only the input {name}. "
                "Add the other, or spell them alike."
            )
        self.used[name] = self._inputs[name]
        return _Term(lambda values: values[name], self.used[name], name in self._whole)


def _operation(node: ast.expr, terms: Callable[..., list[_Term]]) -> _Term:
    """Compile an operator, with `terms` to compile its operands. Refuse any other node."""
    match node:
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            term = _apply(_OPERATORS[type(op)], terms(operand))
            return term._replace(whole=term.whole or isinstance(op, ast.Not))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            term = _apply(_OPERATORS[type(op)], terms(left, right))
            inverts = isinstance(op, ast.Pow) and not isinstance(right, ast.Constant)
            return term._replace(whole=False) if inverts or isinstance(op, ast.Div) else term
        case ast.BoolOp(op, operands):
            return _apply(_OPERATORS[type(op)], terms(*operands))._replace(whole=True)
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            tests = [_OPERATORS[type(op)] for op in ops]
            return _apply(partial(_compare, tests), terms(left, *others))._replace(whole=True)
        case ast.IfExp(condition, yes, no):
            return _apply(_where, terms(condition, yes, no))
    raise StudyError("is not arithmetic. Use only numbers, inputs, operators and functions.")


def _constant(number: float) -> _Term:
    if number > float(np.finfo(float).max):
        raise StudyError("holds a number that is too large. Correct it.")
    value = np.full((1, 1), float(number))
    return _Term(lambda _: value, whole=isinstance(number, int))


def _entry(vector: _Term, index: ast.expr) -> _Term:
    """Compile `vector[index]`, whose index must be a literal number."""
    if vector.size is None:
        raise StudyError("takes an entry of a scalar. Remove the square brackets.")
    match index:
        case ast.Constant(int(i)) if i < vector.size:
            return _Term(lambda values: vector.evaluate(values)[:, i : i + 1], None, vector.whole)
    raise StudyError(f"asks for no entry of its vector. Give one from 0 to {vector.size - 1}.")


def _apply(function: Callable[..., Floats], terms: Sequence[_Term]) -> _Term:
    """Apply a function to the terms, entry by entry where there are vectors."""
    sizes = {term.size for term in terms if term.size}
    if len(sizes) > 1:
        raise StudyError(f"mixes vectors of sizes {sorted(sizes)}. Use their entries or sums.")
    size = sizes.pop() if sizes else None
    whole = all(term.whole for term in terms)
    return _Term(lambda values: function(*(term.evaluate(values) for term in terms)), size, whole)


def _call(word: str, terms: list[_Term]) -> _Term:
    """Compile a call of the function named `word`, and check its arguments."""
    name = word.lower()
    if name in _OVER_ARGUMENTS and len(terms) > 1:
        return _apply(lambda *values: reduce(_OVER_ARGUMENTS[name], values), terms)
    if name in _OVER_A_VECTOR:
        if len(terms) != 1 or terms[0].size is None:
            several = " or several numbers" if name in _OVER_ARGUMENTS else ""
            raise StudyError(f"misuses {name}. Give it one vector{several}.")
        over = partial(_OVER_A_VECTOR[name], axis=1, keepdims=True)
        return _apply(over, terms)._replace(size=None)
    if name != "where" and name not in _FUNCTIONS:
        choices = suggest(name, sorted([*_FUNCTIONS, *_OVER_A_VECTOR, "where"]), most=50)
        raise StudyError(f"uses '{word}', which is not a function. {choices}")
    count = 3 if name == "where" else _FUNCTIONS[name].nin
    if len(terms) != count:
        raise StudyError(f"gives {name} {len(terms)} arguments. Give it {count}.")
    return _apply(_FUNCTIONS.get(name, _where), terms)
