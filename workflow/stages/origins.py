"""Which suite a Dataset came from.

Its `suite` attribute says so. But `xr.concat` keeps only the first Dataset's attributes, so a part of the
result may carry the attribute of another suite. A lazy Dataset's graph still knows each block's own, and
`simulate`'s has a variable that `xr.concat` keeps for each part.
"""

import json
import warnings
import zlib
from typing import Any

import numpy as np
import xarray as xr
from dask.core import flatten, get_deps

from radiowl.errors import InputError, RadiowlWarning

from ..settings.config import Config
from ..surveys.partner_cells import BIN_DIMS
from ..surveys.preparation import prepare
from ..surveys.survey import Survey
from .graphs import SURVEY_NODE
from .labels import SuiteTag

_OWN_COORDINATES = {
    "realisation",
    "bin",
    "cell",
    "pixel",
    "ra",
    "dec",
    "estimator",
    "unstable",
    *BIN_DIMS.values(),
}
#: Every `suite_id` that this process has given out. Any other value comes from a user's arithmetic.
_ISSUED: set[int] = set()


def with_suite_id(sky: xr.Dataset, config: Config) -> xr.Dataset:
    _ISSUED.add(number := _suite_id(config))
    return sky.assign(suite_id=np.int64(number))


def survey_of(dataset: xr.Dataset) -> Survey:
    tagged = _tagged(dataset)
    variable = dataset.variables.get("e", dataset.variables.get("gamma1"))
    if variable is None:
        return tagged
    if variable.chunks:
        return _of_blocks(variable, tagged)
    if "suite_id" in dataset:
        if _ISSUED & set(np.unique(dataset["suite_id"]).tolist()) - {_suite_id(tagged.config)}:
            raise InputError(
                "This Dataset holds the galaxies of one suite and the settings of another, since xr.concat "
                "keeps only the first Dataset's attributes. Select one suite's part, and give it its own "
                "settings with .assign_attrs(own.attrs). Or concatenate the spectra instead."
            )
    elif labels := [str(x) for x in dataset.coords if x not in _OWN_COORDINATES and not dataset[x].dims]:
        warnings.warn(
            f"This Dataset was selected along {labels[0]}. If it came from xr.concat, it carries the "
            "settings of the first Dataset, which are wrong for any other. Give it its own with "
            f'.assign_attrs(own.attrs).drop_vars("{labels[0]}"), or concatenate the spectra instead.',
            RadiowlWarning,
            stacklevel=3,
        )
    return tagged


def _tagged(dataset: xr.Dataset) -> Survey:
    tag = getattr(dataset, "attrs", {}).get("suite")
    if not isinstance(dataset, xr.Dataset) or tag is None:
        raise InputError(
            "Expected a Dataset from simulate or estimate, with its `suite` attribute. "
            "If arithmetic has dropped that, restore it with .assign_attrs(sky.attrs)."
        )
    if isinstance(tag, SuiteTag):
        return tag.survey
    described = json.loads(tag)
    survey = prepare(Config.model_validate(described["config"])).survey
    for key, digests in described["inputs"].items():
        if survey.input_digests.get(key) != digests:
            raise InputError(f"The file of {key} has changed since these maps were made. Restore it.")
    return survey


def _of_blocks(variable: xr.Variable, tagged: Survey) -> Survey:
    """The survey that a lazy variable's blocks were made from.

    That is the tagged survey, unless some blocks come from another and not from it.
    """
    graph, own = variable.data.__dask_graph__(), SURVEY_NODE + tagged.token
    names = [name for name in graph.layers if name.startswith(SURVEY_NODE)]
    if own not in names or len(names) == 1:
        return tagged
    blocks, dependents = set(flatten(variable.data.__dask_keys__())), get_deps(dict(graph))[1]

    def made_from(name: str) -> set[object]:
        reached, newest = set[Any](), set[Any]([name])
        while newest:
            reached |= newest
            newest = set().union(*(dependents[key] for key in newest)) - reached
        return reached & blocks

    foreign = blocks - made_from(own)
    others: list[Survey] = [graph[name].value for name in names if made_from(name) & foreign]
    surveys = others if foreign == blocks and others else [tagged, *others]
    if not all(_suite_id(x.config) == _suite_id(surveys[0].config) for x in surveys):
        raise InputError(
            "This Dataset joins the maps of suites that differ in their galaxies, sky or bands, and each "
            "needs its own settings. Call estimate and spectra on each suite, and concatenate the results."
        )
    return surveys[0]


def _suite_id(config: Config) -> int:
    """A checksum of the settings that `estimate` and `spectra` use. The seed draws any Poisson counts."""
    keys = {"sky", "galaxies", "radio", "faraday", "derotation", "assumed", "catalogue", "spectra"}
    keys |= {partner.section for partner in config.partners}
    galaxies, systematic = config.galaxies.model_dump_json(), config.systematic
    keys |= {key for key, word in (("seed", "poisson"), ("theory", "theory")) if f'"{word}"' in galaxies}
    described = config.model_dump_json(include=keys) + (systematic.fingerprint if systematic else "")
    return zlib.crc32(described.encode())
