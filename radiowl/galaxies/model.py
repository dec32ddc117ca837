"""What is assumed of one bin's galaxies. The kernel draws from it and the estimators correct for it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal, Self, TypeAlias

import numpy as np

from ..arrays import Real
from ..draws import Stream
from .discs import RadioSources
from .moments import HARMONICS, Moments, Profile, Quadrature, blurring, term
from .own_errors import NO_OWN_ERRORS, OwnErrors
from .shapes import Blur, Shapes, rayleigh_shapes

Lensing: TypeAlias = Literal["exact", "additive"]
AlignmentKind: TypeAlias = Literal["shift", "turn"]
ROUND_SCALE = 0.15
#: So many neighbouring nodes of the own shape errors count as one size of blur.
NODES_PER_BLUR = 4
_blurred, _deblurred = (lru_cache(maxsize=32)(method) for method in (Shapes.blurred, Shapes.deblurred))


def beta(n: int, angle_error: float, outlier_fraction: float = 0.0) -> float:
    """β_n = <cos n δα>, for a Gaussian core in radians beside a uniform share of outliers."""
    return (1 - outlier_fraction) * math.exp(-((n * angle_error) ** 2) / 2)


@dataclass(frozen=True, eq=False)
class GalaxyModel:
    """Intrinsic shapes and measurement errors. Angles are radians, and errors are per component."""

    shapes: Shapes = field(default_factory=rayleigh_shapes)
    angle_error: float = 0.0
    outlier_fraction: float = 0.0
    shape_error: float = 0.0
    observed_angle_error: float = 0.0
    lensing: Lensing = "exact"
    #: The distribution of the observed |e|, where a catalogue has measured it.
    measured_shapes: Shapes | None = None
    #: The angle error of a round galaxy, which falls to `angle_error` over `round_scale` in |x|.
    round_angle_error: float | None = None
    round_scale: float = ROUND_SCALE
    #: The rms of a shear that is independent from one galaxy to the next.
    unresolved_shear: float = 0.0
    own_errors: OwnErrors = NO_OWN_ERRORS
    #: The rms of a further Gaussian error on each proxy angle, from Faraday rotation.
    own_turn: float = 0.0
    #: The kernel draws these four, and the methods below leave them out.
    alignment: AlignmentKind = "shift"
    lumpiness: float = 0.0
    radio: RadioSources | None = None
    #: A turn that all proxy angles share, from north through east.
    mean_turn: float = 0.0

    @property
    def has_quadrature(self) -> bool:
        """Whether these galaxies are of the kind that estimators' models describe."""
        return self.alignment == "shift" and not (
            self.lumpiness or self.radio or self.mean_turn or self.shapes.are_discs
        )

    # What the galaxies do

    def beta_at(self, n: int, modulus: Real) -> Real:
        """β_n for an intrinsic |x|, apart from each galaxy's own error."""
        extra = 0 if self.round_angle_error is None else self.round_angle_error - self.angle_error
        sigma = self.angle_error + extra * np.exp(-modulus / self.round_scale)
        return np.asarray((1 - self.outlier_fraction) * np.exp(-((n * sigma) ** 2) / 2)) * beta(
            n, self.own_turn
        )

    def observed_beta(self, n: int) -> float:
        return beta(n, self.observed_angle_error)

    @property
    def blur(self) -> Blur:
        """The shape errors and lensing, for deconvolution.

        A few sizes of error stand in for the sample's many.
        """
        shares, errors = self.own_errors.share.sum(axis=0), self.own_errors.shape_errors
        group = np.arange(len(shares)) // NODES_PER_BLUR
        total, squares = (np.bincount(group, weights) for weights in (shares, shares * errors**2))
        sizes = np.hypot(self.shape_error, np.sqrt(squares[total > 0] / total[total > 0]))
        return Blur(tuple(sizes), tuple(total[total > 0]), self.unresolved_shear, self.lensing == "exact")

    @cached_property
    def observed_shapes(self) -> Shapes:
        return self.measured_shapes or _blurred(self.shapes, self.blur)

    def with_measured_shapes(self, measured: Shapes, more_lensing: float = 0.0) -> Self:
        """Take the intrinsic shapes from a catalogue's, by undoing the model's blur and this much more."""
        model = replace(self, unresolved_shear=math.hypot(self.unresolved_shear, more_lensing))
        return replace(model, shapes=_deblurred(measured, model.blur), measured_shapes=measured)

    def with_more_lensing(self, rms: float) -> Self:
        """The same galaxies, with some of the resolved shear counted as unresolved."""
        if not rms:
            return self
        if self.measured_shapes:
            return self.with_measured_shapes(self.measured_shapes, rms)
        return replace(self, unresolved_shear=math.hypot(self.unresolved_shear, rms))

    def with_more_turning(self, rms: float, mean: float = 0.0) -> Self:
        """The same galaxies, with a turn that neighbours share counted as each one's own."""
        if not (rms or mean):
            return self
        return replace(self, own_turn=math.hypot(self.own_turn, rms), mean_turn=self.mean_turn + mean)

    @cached_property
    def profile(self) -> Profile:
        """The `Profile` of galaxies that have no errors of their own."""
        return self.quadrature(0.0).profile()

    def quadrature(self, own_shape_error: float) -> Quadrature:
        shape_error = math.hypot(self.shape_error, own_shape_error)
        grid = blurring(self.shapes, shape_error, self.unresolved_shear, self.lensing == "exact")
        return Quadrature(grid, self.beta_at, self.observed_beta(2))

    @cached_property
    def moments_by_shape_node(self) -> dict[int, Moments]:
        """The moments of galaxies with each own shape error that the sample has, and no own angle error."""
        errors = self.own_errors
        return {
            node: self.quadrature(errors.shape_errors[node]).moments() for node in errors.used_shape_nodes
        }

    @cached_property
    def moments(self) -> Moments:
        """One galaxy's moments, averaged over the sample's own errors."""
        weighted_betas = self.own_errors.share.T @ self.own_errors.betas(HARMONICS)
        parts = [x.scattered(weighted_betas[node]) for node, x in self.moments_by_shape_node.items()]
        return Moments(
            np.sum([x.response for x in parts], axis=0), np.sum([x.covariance for x in parts], axis=0)
        )

    # How the paper's five sums respond. For the paper's own galaxies, each has a closed form.

    @property
    def is_the_papers(self) -> bool:
        return self.round_angle_error is None and not self.unresolved_shear and self.own_errors.are_zero

    def _slopes(self, kind: str) -> Real:
        """The slopes of the terms' means with the shear and with the IA."""
        return np.asarray(term(kind) @ self.moments.response)

    @property
    def ia_in_mean(self) -> float:
        """The response of m to IA. Real lensing by unresolved shear lowers it a little."""
        return math.exp(-2 * self.unresolved_shear**2) if self.lensing == "exact" else 1.0

    def beta(self, n: int) -> float:
        """The effective β₂, from the response of P to IA, or the effective β₄, from that of T."""
        if self.is_the_papers:
            return beta(n, self.angle_error, self.outlier_fraction) * beta(n, self.own_turn)
        if n == 2:
            return float(self._slopes("p")[1] / self.shapes.slope)
        return float(self._slopes("e*p²")[1] / self.ia_in_mean)

    @cached_property
    def shape_excess(self) -> float:
        """What real lensing adds to the response of m − T/β₄ to shear: <r²>."""
        if self.is_the_papers:
            return self.shapes.moment(2) if self.lensing == "exact" else 0.0
        return float(-self._slopes("e*p²")[0] / self.beta(4))

    @cached_property
    def direction_gain(self) -> float:
        """The response of O to IA, over the slope u of the observed shapes: β₂_obs."""
        if self.is_the_papers:
            return self.observed_beta(2)
        return float(self._slopes("o")[1] / self.observed_shapes.slope)

    @cached_property
    def direction_response(self) -> float:
        """The response of O to shear, over its response to IA."""
        if self.is_the_papers:
            return self.shapes.direction_response(self.shape_error) if self.lensing == "exact" else 1.0
        return float(np.divide(*self._slopes("o")))


def draw_counts(
    expected: Real, polarised_fraction: float, *, poisson: bool, seed: int, bin_index: int
) -> tuple[Real, Real]:
    """Return each cell's number of galaxies with an angle, and of all galaxies."""
    if not poisson:
        everything = np.floor(expected + 0.5)
        return np.floor(everything * polarised_fraction + 0.5), everything
    generator = np.random.Generator(np.random.Philox(key=seed, counter=[0, 0, bin_index, Stream.COUNTS]))
    everything = generator.poisson(expected)
    return generator.binomial(everything, polarised_fraction), everything
