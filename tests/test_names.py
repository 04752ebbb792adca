"""Rules on names that keep the package easy to search."""

import ast
from collections import Counter
from pathlib import Path

import mfhpc

PACKAGE = Path(mfhpc.__file__).parent
TREES = {file: ast.parse(file.read_text()) for file in PACKAGE.rglob("*.py")}


def test_each_class_name_has_one_meaning():
    nodes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_limit_state_branches_on_fails_when():
    def asks_which(node):
        text = ast.unparse(node) if isinstance(node, ast.Compare) else ""
        return "fails_when" in text and ("'any'" in text or "'all'" in text)

    files = [file.name for file, tree in TREES.items() if any(map(asks_which, ast.walk(tree)))]
    assert files == ["limit_state.py"]
