"""What is assumed of one bin's galaxies. The kernel draws from it and the estimators correct for it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from ..arrays import Real
from ..draws import Stream
from .shapes import Shapes, rayleigh_shapes

Lensing: TypeAlias = Literal["exact", "additive"]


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
    #: The distribution of |e_ran + δ|, where a catalogue has measured it.
    measured_shapes: Shapes | None = None

    def beta(self, n: int) -> float:
        return beta(n, self.angle_error, self.outlier_fraction)

    def observed_beta(self, n: int) -> float:
        return beta(n, self.observed_angle_error)

    @cached_property
    def observed_shapes(self) -> Shapes:
        return self.measured_shapes or self.shapes.blurred(self.shape_error)

    @cached_property
    def shape_excess(self) -> float:
        """What real lensing adds to the response of m − T/β₄ to shear: <r²>."""
        return self.shapes.moment(2) if self.lensing == "exact" else 0.0

    @cached_property
    def direction_response(self) -> float:
        """The response of the observed directions to shear, relative to the additive model."""
        return self.shapes.direction_response(self.shape_error) if self.lensing == "exact" else 1.0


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
