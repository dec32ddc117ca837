"""From the patterns of [fields] to the file of each mock and bin."""

import os
import re

from radiowl.errors import InputError

from ...settings.config import Config
from ..tables import split_label

_PLACE = re.compile(r"\{(reali[sz]ation|bin)(?::(0?\d*)d?)?\}")


def _filled(pattern: str, realisation: int, bin_number: int) -> str:
    return _PLACE.sub(lambda x: format(bin_number if x[1] == "bin" else realisation, x[2] or ""), pattern)


def field_paths(config: Config, bins: int) -> dict[str, list[list[str]]]:
    """For each setting that is given, its files over (mock, bin). All of them exist."""
    patterns, mocks = (
        {"fields.shear": config.fields.shear, "fields.ia": config.fields.ia},
        config.monte_carlo.mocks,
    )
    found: dict[str, list[list[str]]] = {}
    for key, pattern in patterns.items():
        if pattern is None:
            continue
        paths = [[_filled(pattern, mock, index + 1) for index in range(bins)] for mock in range(mocks)]
        for mock, own in enumerate(paths):
            for path in (path for path in own if not os.path.exists(split_label(path)[0])):
                raise _missing(key, path, mock, mocks, any(os.path.exists(split_label(x)[0]) for x in own))
        if len(set(paths[0])) < bins:
            raise InputError(
                f"{key} = {pattern} names one map for all {bins} bins. Put {{bin}} in it, or give [theory] "
                "one bin, as with bin_edges = [0, 8]."
            )
        if mocks > 1 and paths[0] == paths[1]:
            raise InputError(
                f"{key} = {pattern} names one sky, and there are {mocks} mocks. Put {{realisation}} in it, "
                "or set monte_carlo.mocks = 1."
            )
        if paths in found.values():
            raise InputError(
                f"fields.shear and fields.ia are both {pattern}. Give the IA its own maps, or remove it."
            )
        found[key] = paths
    return found


def _missing(key: str, path: str, mock: int, mocks: int, has_other_bins: bool) -> InputError:
    if mock:
        cure = (
            f"There are maps for {mock} of the {mocks} mocks. Add the rest, or set monte_carlo.mocks = {mock}"
        )
    elif has_other_bins:
        cure = "Each bin of [theory] needs a map, and {bin} counts from 1"
    else:
        cure = (
            "{realisation} counts from 0 and {bin} from 1, {realisation:03d} pads with zeros, and paths are "
            "relative to the suite's file"
        )
    return InputError(f"{key}: {path} does not exist. {cure}.")
