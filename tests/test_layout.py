"""How the source is laid out. `make lint` checks what imports what."""

import ast
from collections import Counter
from pathlib import Path

from radiowl.estimators.formulas import ESTIMATORS

ROOT = Path(__file__).parents[1]
MODULES = [path for top in ("radiowl", "workflow") for path in (ROOT / top).rglob("[a-z]*.py")]


def test_no_two_modules_have_one_name_or_differ_only_by_a_plural():
    uses = Counter(path.stem.removesuffix("s") for path in MODULES)
    assert [name for name, count in uses.items() if count > 1] == []


def test_only_the_estimators_own_modules_test_an_estimators_name():
    tests = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in MODULES
        if "estimators" not in path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Compare)
        and any(isinstance(x, ast.Constant) and x.value in ESTIMATORS for x in _operands(node))
    ]
    assert tests == []


def _operands(comparison):
    """What is compared, or is listed in what is compared."""
    return [item for x in (comparison.left, *comparison.comparators) for item in getattr(x, "elts", [x])]
