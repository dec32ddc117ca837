"""From a catalogue's conventions to HEALPix's, where angles run from north towards west."""

from typing import Literal, TypeAlias

import numpy as np

from ..arrays import Complex, Real

Frame: TypeAlias = Literal["north-east", "north-west", "west-north", "east-north"]

#: The signs that take e₁ and e₂ of each frame to north-west.
_SIGNS = {"north-east": (1, -1), "north-west": (1, 1), "west-north": (-1, 1), "east-north": (-1, -1)}


def signs_to_north_west(frame: Frame) -> Real:
    """The factors that take e1 and e2 from this frame to that of the maps."""
    return np.array(_SIGNS[frame], np.float32)


def mirror_frames(frame: Frame) -> list[str]:
    """The two frames whose angles run the other way round from this frame's."""
    return [name for name, signs in _SIGNS.items() if np.prod(signs) != np.prod(_SIGNS[frame])]


def opposite_frame(frame: Frame) -> str:
    """The frame that gives both components the other sign."""
    return flipped_frame(frame, np.array([-1, -1]))


def flipped_frame(frame: Frame, signs: Real) -> str:
    """The frame that multiplies the components of this one by these signs."""
    return next(name for name, own in _SIGNS.items() if np.array_equal(own, signs * _SIGNS[frame]))


def from_components(e1: Real, e2: Real, frame: Frame) -> Complex:
    e = np.empty(len(e1), np.complex64)
    e.real, e.imag = _SIGNS[frame][0] * e1, _SIGNS[frame][1] * e2
    return e


def in_frame(values: Complex, frame: Frame) -> Complex:
    """Shapes or shears of the maps' frame, with the components that they have in this one."""
    return from_components(values.real, values.imag, frame)  # A change of signs is its own inverse.


def direction(position_angle: Real, frame: Frame = "north-east") -> Complex:
    """The unit ellipticity at an angle in degrees, from the frame's first direction towards its second."""
    phase = (position_angle * (np.pi / 90)).astype(np.float32)
    return from_components(np.cos(phase), np.sin(phase), frame)


def from_axes(major: Real, minor: Real, position_angle: Real, frame: Frame) -> Complex:
    """The ellipticity from its axes and angle, with |e| = (a − b)/(a + b)."""
    return np.asarray(
        ((major - minor) / (major + minor)).astype(np.float32) * direction(position_angle, frame)
    )


def polarisation_angle(q: Real, u: Real) -> Real:
    """atan2(U, Q)/2 in degrees. It is NaN where Q = U = 0."""
    return np.asarray(np.degrees(np.where((q == 0) & (u == 0), np.nan, np.arctan2(u, q) / 2)) % 180)


def from_distortion(chi: Complex) -> Complex:
    """Convert a distortion, whose modulus (a² − b²)/(a² + b²) must be below 1, to an ellipticity."""
    return np.asarray(chi / (1 + np.sqrt(1 - (chi.real**2 + chi.imag**2))))
