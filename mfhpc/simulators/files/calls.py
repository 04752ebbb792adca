"""Finds the files and programs that the calls in Python source name."""

import ast
import re
from collections.abc import Iterator, Mapping

_READERS = re.compile(r"load\w*|read\w*|genfromtxt|fromfile|open")
_WRITING = re.compile(r"[rbt]*[wax+][bt+]*")  # a mode of `open`
_STARTERS = re.compile(r"run|call|check_call|check_output|[pP]open|system")
_RUNNERS = re.compile(rf"{_STARTERS.pattern}|run_path|spec_from_file_location|exec")
# These work on a file's name, and leave the file alone.
_NAMERS = re.compile(r"Path|str|join\w*|with_name|resolve|abspath|exists|is_?file|print|format")

_Variables = Mapping[str, list[str]]
_MOST_TEXTS = 20  # of one variable


def called(node: ast.AST) -> str:
    """Return the name of the function or method that a node calls, or "" if it is no call."""
    function = getattr(node, "func", None)
    return str(getattr(function, "attr", "") or getattr(function, "id", ""))


def texts(node: ast.AST, variables: _Variables | None = None) -> list[str]:
    """Return the short strings in a node in order, with those that its variables stand for."""
    found, waiting = [], [node]
    while waiting:
        part = waiting.pop()
        if isinstance(part, ast.Constant) and isinstance(part.value, str):
            found.append(part.value)
        elif isinstance(part, ast.Name) and variables:
            found += variables.get(part.id, [])
        waiting += reversed(list(ast.iter_child_nodes(part)))
    return [text for text in found if re.fullmatch(r"[^\0\n]{1,200}", text)]


def programs_started(tree: ast.Module) -> str:
    """Return the command lines of the programs that the source starts, as far as it spells them."""
    variables = _variables(tree)
    calls = (node for node in ast.walk(tree) if _RUNNERS.fullmatch(called(node)))
    return "\n".join(" ".join(["", *texts(call, variables)]) for call in calls)


def files_read(tree: ast.Module) -> list[str]:
    """Return the possible names of the files that the source only reads.

    A file that it hands to any other call may be a log or a result.
    """
    variables, calls = _variables(tree), [n for n in ast.walk(tree) if isinstance(n, ast.Call)]
    reads = [call for call in calls if _reads(call)]
    others = [c for c in calls if not (_reads(c) or _NAMERS.fullmatch(called(c)))]
    touched = {text for call in others for text in _operands(call, variables)}
    if any(_STARTERS.fullmatch(called(call)) for call in others):
        # A function that starts a program reads what that wrote.
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        inside = {node for function in functions for node in ast.walk(function)}
        reads = [call for call in reads if call not in inside]
    names = []
    for parts in (list(_operands(call, variables)) for call in reads):
        for end, last in enumerate(parts, 1):
            if last not in touched:
                names += ["/".join(parts[start:end]) for start in range(max(0, end - 4), end)]
    return [name for name in names if len(name) <= 200]


def _reads(call: ast.Call) -> bool:
    writes = called(call) == "open" and any(map(_WRITING.fullmatch, texts(call)))
    return bool(_READERS.fullmatch(called(call))) and not writes


def _is_path(node: ast.AST) -> bool:
    """Return whether an expression may be built from names, and not from what a file holds."""
    calls = (part for part in ast.walk(node) if isinstance(part, ast.Call))
    return all(_NAMERS.fullmatch(called(call)) or called(call) == "dirname" for call in calls)


def _operands(call: ast.Call, variables: _Variables) -> Iterator[str]:
    """Yield the strings in those parts of a call that may be paths."""
    for operand in (call.func, *call.args, *call.keywords):
        if _is_path(operand):
            yield from texts(operand, variables)


def _variables(tree: ast.Module) -> _Variables:
    """Return the variables that may hold a file's name or a command line, with their strings."""
    found: dict[str, list[str]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value and _is_path(node.value):
            held = texts(node.value, found)
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                if isinstance(target, ast.Name):
                    found[target.id] = [*found.get(target.id, []), *held][-_MOST_TEXTS:]
    return found
