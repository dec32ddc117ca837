"""What is known of a galaxy model by drawing from it, where no quadrature gives it.

The draws have a stream of their own and a fixed seed, so they share no galaxy with any suite.
"""

from functools import lru_cache, partial
from itertools import product

import numpy as np

from ...arrays import Complex, Real
from ...draws import Key, Purpose, Stream
from ...faraday.moved_power import Turned
from ...galaxies.kernel import simulate_sums
from ...galaxies.kernel_steps import TURN_MEANS
from ...galaxies.model import GalaxyModel
from ...galaxies.moments import Profile, profile_of
from ...galaxies.one_at_a_time import draw_one_by_one
from ...galaxies.sample import GalaxySample
from ..learning import LARGEST_TRAINING_SET
from ..sums import SUMS, Finish, kernel_rows, sums_named, with_finish
from ..weights import Weights

_TO_TRAIN, _TO_MEASURE = Key(0, Stream.MODEL, 0), Key(0, Stream.MODEL, 1)
#: These measure a noise power to about 0.3%.
_GALAXIES, _IN_CELL = 2_000_000, 8
#: Of the shear and the IA. It is about their real size, since round galaxies do not respond linearly.
#: The same galaxies serve every step. Two directions cancel what goes as the signal's conjugate.
_STEPS = 0.005 * np.array([1, -1, 1j, -1j])
#: A turn of the proxy angles, in radians. Its slope comes from this share of the galaxies, to about 1%.
_TURN_STEP, _FOR_TURN = 0.05, 8


def _affordable(galaxies: int, model: GalaxyModel, with_angle: bool) -> int:
    """How many galaxies to draw.

    A rare kind of source is slow to draw, so it gets fewer. Each of those tells more, or they count for
    little.
    """
    if not (model.radio and model.radio.cut):
        return galaxies
    passes = model.radio.share_above_cut(model.shapes)
    chance = passes if with_angle else 1 - passes * model.radio.share_with_stokes
    return int(galaxies * min(chance**0.5, 20 * chance))


@lru_cache(maxsize=2)
def model_sample(model: GalaxyModel) -> GalaxySample:
    """A training set that is drawn from the model: galaxies with an angle, and no signal."""
    return draw_one_by_one(model, _affordable(LARGEST_TRAINING_SET, model, True), _TO_TRAIN)


def model_profile(model: GalaxyModel) -> Profile:
    if model.has_quadrature:
        return model.profile
    sample = model_sample(model)
    return profile_of(sample.e * sample.p.conj(), sample.weight)


class DrawnMoments:
    """One galaxy's moments, over the kernel's `rows`, as measured on drawn galaxies.

    With no weights, they are those of galaxies without an angle.
    """

    def __init__(self, model: GalaxyModel, weights: Weights | None) -> None:
        self._model, self._weights = model, weights
        sums = ["e"] if weights is None else [*with_finish(Finish.NOTHING, SUMS), *weights.sums]
        self.rows = list(dict.fromkeys(kernel_rows(sums_named(sums))))
        self._cells = max(_affordable(_GALAXIES, model, weights is not None) // _IN_CELL, 1)
        plain = self._sums(model, self._cells, self.rows, 0j, 0j).astype(complex)
        mean = plain.mean(axis=1)
        plain -= mean[:, None]
        #: With no signal. Only those of the responses are not 0.
        self.mean: Real = mean.real
        #: Of one component: (row, row).
        self.covariance: Real = (plain @ plain.conj().T).real * (_IN_CELL / (2 * self._cells))
        self._response: Real | None = None
        self._turned: Turned | None = None

    @property
    def response(self) -> Real:
        """The slopes with the shear and with the IA: (row, 2). They take eight more draws."""
        if self._response is None:  # Before Python 3.12, cached_property would let one bin work at a time.
            self._response = np.transpose([self._slope(1, 0), self._slope(0, 1)])
        return self._response

    @property
    def turned(self) -> Turned:
        """How these sums feel a turn of the proxy angles, and share in its measurement. Each is (row, 2)."""
        if self._turned is None:
            cells, rows = max(self._cells // _FOR_TURN, 1), [*self.rows, TURN_MEANS[0]]
            slopes = np.zeros((2, 3, len(self.rows), 2), complex)
            for (k, turn), column, step in product(enumerate((_TURN_STEP, -_TURN_STEP)), (0, 1), _STEPS[::2]):
                model, signal = self._model.with_more_turning(0, turn), step * np.eye(2)[column]
                one, other = (self._sums(model, cells, rows, *(sign * signal)) for sign in (1, -1))
                odd, even = (one - other).astype(complex) / 2, (one + other).astype(complex) / 2
                even -= even.mean(axis=1, keepdims=True)
                weights = np.ones(cells), _IN_CELL * even[-1].imag, _IN_CELL * odd[-1].imag
                means = [sums[:-1] @ x / cells for sums, x in zip((odd, odd, even), weights, strict=True)]
                slopes[k, ..., column] += np.array(means) / (2 * step)
            response, *shared = slopes.mean(axis=0)
            self._turned = Turned(response, (slopes[0, 0] - slopes[1, 0]) / (2 * _TURN_STEP), *shared)
        return self._turned

    def _sums(self, model: GalaxyModel, cells: int, rows: list[str], shear: complex, ia: complex) -> Complex:
        weights = self._weights
        fields = np.broadcast_to(np.array([shear.real, shear.imag, ia.real, ia.imag])[:, None], (4, cells))
        purpose, count = Purpose.POLARISED if weights else Purpose.UNPOLARISED, np.full(cells, _IN_CELL)
        for_kernel = weights.for_kernel if weights else None
        return simulate_sums(
            fields,
            count,
            np.arange(cells),
            model,
            _TO_MEASURE,
            0,
            purpose,
            weights=for_kernel,
            rows=rows,
        )

    def _slope(self, shear: complex, ia: complex) -> Real:
        """The slope of the sums with one signal."""
        draw = partial(self._sums, self._model, self._cells, self.rows)
        means = [draw(shear * step, ia * step).mean(axis=1, dtype=complex) / step for step in _STEPS]
        return np.asarray(np.mean(means, axis=0).real)


@lru_cache(maxsize=128)
def drawn_moments(model: GalaxyModel, weights: Weights | None) -> DrawnMoments:
    return DrawnMoments(model, weights)
