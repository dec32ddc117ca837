"""The lazy step between a mock's true fields and its sums: its Faraday screen, and its measurement."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.draws import Key, Stream
from radiowl.faraday.measuring import MeasuredTurn, TurnSums

from ..surveys.model_sampler import ModelGalaxies
from ..surveys.sampler import SomeSampler
from ..surveys.source_lists import BinSky
from ..surveys.survey import Survey
from ..surveys.turn_report import turn_variable
from ..variables import GROUPS
from .graphs import Lazy, each_block, sampler_node, survey_node


class LazyTurns(NamedTuple):
    #: `Block.turns`, over (realisation, turn, cell).
    for_galaxies: Lazy
    #: Those of the store's /derotation.
    variables: dict[str, Lazy]


class _Turns(NamedTuple):
    true: Real
    measured: MeasuredTurn | None


def turn_names(sampler: SomeSampler) -> list[str]:
    """The variables of /derotation that each of this sampler's realisations has."""
    if not (isinstance(sampler, ModelGalaxies) and sampler.turns):
        return []
    return list(GROUPS["derotation"].variables) if sampler.turns.are_measured else ["true_turn_deg"]


def lazy_turns(
    survey: Survey, sampler: SomeSampler, stream: Stream, numbers: Lazy, fields: Lazy
) -> LazyTurns | None:
    """`fields` are from `true_fields`. All bins' galaxies measure one turn, so one task takes them all."""
    if not (names := turn_names(sampler)):
        return None
    is_measured = "turn_deg" in names
    nodes = {"survey": survey_node(survey), "sampler": sampler_node(survey, sampler, stream)}
    inputs = {**nodes, "stream": int(stream), "numbers": numbers, "fields": fields if is_measured else None}
    found = each_block(_find_turns, inputs, ["realisation"], object, gather="bin")
    sizes = {"turn": 1 + is_measured, "cell": survey.cells}
    variables = {}
    for name in names:
        dims = GROUPS["derotation"].variables[name].dims.split()
        own = {dim: sizes[dim] for dim in dims[1:]}
        variables[name] = each_block(_turn_variable, {"found": found, "name": name}, dims, "f4", own)
    return LazyTurns(each_block(_stacked, {"found": found}, ("realisation", *sizes), "f4", sizes), variables)


def _find_turns(
    survey: Survey, sampler: ModelGalaxies, stream: int, numbers: Integer, fields: list[Real] | None
) -> list[_Turns]:
    """`fields` are each bin's, if the turn is to be measured."""
    assert sampler.turns
    found = []
    for k, number in enumerate(numbers):
        key = Key(survey.config.seed, stream, int(number))
        true, measured = sampler.turns.screen.draw(survey.geometry, key), None
        if fields is not None:
            skies = (BinSky(of_bin[k, 0], true[None]) for of_bin in fields)
            sums = reduce(TurnSums.plus, (sampler.turn_sums(survey, key, *x) for x in enumerate(skies)))
            sources = survey.populations["angle"].count.sum(dtype=float)
            measured = MeasuredTurn(survey.geometry, sums, sources, sampler.turns.window)
        found.append(_Turns(true, measured))
    return found


def _stacked(found: list[_Turns]) -> Real:
    return np.array([[x.true, x.measured.turn] if x.measured else [x.true] for x in found])


def _turn_variable(found: list[_Turns], name: str) -> Real:
    if name == "true_turn_deg":
        return np.degrees([x.true for x in found])
    return np.array([turn_variable(x.measured, name) for x in found if x.measured])
