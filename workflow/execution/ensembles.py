"""The ensembles of a `MonteCarloPlan`, each with the galaxies and the signal that make it."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from radiowl.draws import Stream
from radiowl.sky.fields import GaussianFields, TrueFields

from ..settings.monte_carlo_plan import iteration_name
from ..stages.twins import OPPOSITE_SKIES, TWIN_SKIES
from ..storage.store import Store
from ..surveys.model_sampler import ModelGalaxies
from ..surveys.observation import Observation
from ..surveys.sampler import PartnerSampler, SomeSampler

#: With self pairs, a catalogue's zero-signal spectra only say how far to smooth its signal. So many will do.
_FOR_SMOOTHING = 16
#: What a plan assumes that an iterated estimator needs.
TYPICAL_ITERATIONS = 2
#: Stands for spectra that are yet to be computed or measured. It costs what they will.
UNKNOWN_SIGNAL = GaussianFields(np.empty((0, 0, 0)))


class Measure(Enum):
    """What an ensemble records as a realisation's `cl`. See docs/science/twins.md."""

    #: The band powers of its maps.
    SPECTRA = auto()
    #: With no signal: each cell's own square, which has the same mean.
    SELF_PAIRS = auto()
    #: The mean of that over every rotation of a catalogue's galaxies.
    EXACT = auto()
    #: The mean band powers of its galaxies as they are and turned by 90°.
    TURNED = auto()
    #: That, less the self pairs of the same galaxies with no signal.
    TWINS = auto()

    @property
    def skies(self) -> tuple[int, ...]:
        """The multiples of the signal under which each galaxy is observed."""
        return {Measure.TURNED: OPPOSITE_SKIES, Measure.TWINS: TWIN_SKIES}.get(self, (1,))


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A set of realisations that are all made in the same way. `name` is its group under /realisations."""

    name: str
    estimators: list[str]
    size: int
    sampler: SomeSampler
    stream: Stream
    #: What the galaxies feel. None: no signal.
    signal: TrueFields | None = None
    #: For each estimator, fields that are added to its maps.
    added: list[TrueFields] = field(default_factory=list)
    #: How many realisations' maps to store, and where.
    keep_maps: int = 0
    store: Store | None = None
    measure: Measure = Measure.SPECTRA
    #: Another measure of the same galaxies, to make in the same pass.
    companion: "Ensemble | None" = None
    #: It makes the maps of any partners. They feel `signal` too, or else the first of `added`.
    partners: PartnerSampler | None = None

    @property
    def members(self) -> list["Ensemble"]:
        """This ensemble and any companion. The last of them has every sky that they need."""
        return [self, self.companion] if self.companion else [self]


class Ensembles:
    """The ensembles that one observation needs."""

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self._plan = observation.survey.plan
        self._settings, self._names = self._plan.settings, list(self._plan.estimators)

    def observed(self, signal: TrueFields | None, store: Store | None) -> Ensemble:
        """The mocks, with any twins as their companion. Or the one sky of a catalogue."""
        observation, settings = self._observation, self._settings
        size = observation.size if settings.realisations else observation.kept_maps
        ensemble = Ensemble(
            self._plan.observed,
            self._names,
            size,
            observation.sampler,
            Stream.MOCKS,
            signal,
            partners=observation.partner_sampler,
        )
        twins = self._twins_of(ensemble, "twins") if settings.twins and settings.realisations else None
        return replace(ensemble, keep_maps=observation.kept_maps, store=store, companion=twins)

    def zero_signal(self) -> list[Ensemble]:
        """The ensembles with no signal."""
        observation, plan, names = self._observation, self._plan, self._names
        noise = self._of_noise("noise", names, observation.noise, Stream.NOISE)

        def giving_noise(name: str, measure: Measure, size: int) -> Ensemble:
            estimators = [x for x in names if plan.noise_of(x, observation.has_exact_noise) == name]
            return replace(noise, name=name, estimators=estimators, measure=measure, size=size)

        self_pairs = giving_noise("self_pairs", Measure.SELF_PAIRS, noise.size)
        if plan.calibrating == "noise":
            return [replace(noise, companion=self_pairs if self_pairs.estimators else None)]
        smoothing = replace(noise, name="smoothing", size=min(noise.size, _FOR_SMOOTHING))
        ensembles = [
            *([smoothing] if plan.calibrating else []),
            self_pairs,
            giving_noise("exact", Measure.EXACT, 1),
        ]
        return [ensemble for ensemble in ensembles if ensemble.estimators]

    def iteration(self, estimator: str, number: int, signal: TrueFields, of_twins: bool = False) -> Ensemble:
        """The noise ensemble of one iteration.

        It has the zero-signal ensemble's random numbers, so that the steps shrink to zero.
        """
        name, sampler = iteration_name(estimator, number, of_twins), self._observation.iteration_noise
        ensemble = replace(self._of_noise(name, [estimator], sampler, Stream.NOISE), signal=signal)
        if of_twins:
            return self._twins_of(ensemble, name)
        if not self._settings.self_pairs:
            return ensemble
        assert isinstance(sampler, ModelGalaxies)
        return replace(ensemble, sampler=sampler.seen_also_as([sampler]), measure=Measure.TURNED)

    def scatter(self, added: list[TrueFields]) -> Ensemble:
        """A catalogue's noise, with the signal that each estimator measured."""
        return replace(
            self._of_noise("scatter", self._names, self._observation.noise, Stream.SCATTER), added=added
        )

    def _of_noise(self, name: str, estimators: list[str], sampler: SomeSampler, stream: Stream) -> Ensemble:
        return Ensemble(
            name,
            estimators,
            self._settings.realisations,
            sampler,
            stream,
            partners=self._observation.partner_noise,
        )

    def expected(self, iterated: list[str] | None = None, after: int = 0) -> list[Ensemble]:
        """A guess at the ensembles that are still to come, for estimates of cost.

        They follow the first ensembles, or iteration `after` of the `iterated` estimators.
        """
        settings, ensembles = self._settings, []
        for number in range(after + 1, min(TYPICAL_ITERATIONS, settings.max_iterations) + 1):
            for name in iterated or self._plan.iterated:
                kinds = (False, True) if settings.twins else (False,)
                ensembles += [self.iteration(name, number, UNKNOWN_SIGNAL, of_twins) for of_twins in kinds]
        if self._plan.needs_scatter:
            ensembles.append(self.scatter([UNKNOWN_SIGNAL] * len(self._names)))
        return ensembles

    def _twins_of(self, ensemble: Ensemble, name: str) -> Ensemble:
        """An ensemble's twins.

        The twin with no signal has the zero-signal ensemble's kind of galaxy, and its mock's draws.
        """
        sampler, empty = ensemble.sampler, self._observation.noise
        assert isinstance(sampler, ModelGalaxies)
        assert isinstance(empty, ModelGalaxies)
        return replace(
            ensemble, name=name, sampler=sampler.seen_also_as([sampler, empty]), measure=Measure.TWINS
        )
