"""A module's name says which module it is. `make lint` checks what imports what."""

from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = [path for top in ("radiowl", "workflow") for path in (ROOT / top).rglob("[a-z]*.py")]


def test_no_two_modules_have_one_name_or_differ_only_by_a_plural():
    uses = Counter(path.stem.removesuffix("s") for path in MODULES)
    assert [name for name, count in uses.items() if count > 1] == []
