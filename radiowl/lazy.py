"""Import a package's public names on first use, so that the command line starts at once."""

from collections.abc import Mapping
from importlib import import_module


def import_name(package: str, name: str, homes: Mapping[str, str]) -> object:
    """Import a public name when it is first used.

    `homes` gives each name's module, relative to the package. A module is its own home.
    """
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    module = import_module(f".{homes[name]}", package)
    return module if homes[name] == name else getattr(module, name)
