"""What is known of a galaxy model by drawing from it, where no quadrature gives it.

The draws have a stream of their own and a fixed seed, so they share no galaxy with any suite.
"""

from functools import lru_cache

import numpy as np

from ...arrays import Complex, Real
from ...draws import Key, Purpose, Stream
from ...galaxies.kernel import simulate_sums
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
_STEP = 0.005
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
        plain = self._sums(model, self._cells, 0j, 0j).astype(complex)
        mean = plain.mean(axis=1)
        plain -= mean[:, None]
        #: With no signal. Only those of the responses are not 0.
        self.mean: Real = mean.real
        #: Of one component: (row, row).
        self.covariance: Real = (plain @ plain.conj().T).real * (_IN_CELL / (2 * self._cells))
        self._response: Real | None = None
        self._turned: Complex | None = None

    @property
    def response(self) -> Real:
        """The slopes with the shear and with the IA: (row, 2). They take eight more draws."""
        if self._response is None:  # Before Python 3.12, cached_property would let one bin work at a time.
            self._response = self._slopes(self._model, self._cells).real
        return self._response

    @property
    def turned(self) -> Complex:
        """The complex `response`, and its slope with a turn of the proxy angles: (2, row, 2)."""
        if self._turned is None:
            models = (self._model.with_more_turning(0, x) for x in (_TURN_STEP, -_TURN_STEP))
            after, before = (self._slopes(model, max(self._cells // _FOR_TURN, 1)) for model in models)
            self._turned = np.array([(after + before) / 2, (after - before) / (2 * _TURN_STEP)])
        return self._turned

    def _sums(self, model: GalaxyModel, cells: int, shear: complex, ia: complex) -> Complex:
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
            rows=self.rows,
        )

    def _slopes(self, model: GalaxyModel, cells: int) -> Complex:
        """The slopes of the sums with the shear and with the IA: (row, 2).

        The same galaxies serve every step. Two directions cancel what goes as the signal's conjugate.
        """

        def slope(shear: complex, ia: complex) -> Complex:
            steps = _STEP * np.array([1, -1, 1j, -1j])
            means = [
                self._sums(model, cells, shear * x, ia * x).mean(axis=1, dtype=complex) / x for x in steps
            ]
            return np.asarray(np.mean(means, axis=0))

        return np.transpose([slope(1, 0), slope(0, 1)])


@lru_cache(maxsize=128)
def drawn_moments(model: GalaxyModel, weights: Weights | None) -> DrawnMoments:
    return DrawnMoments(model, weights)
