"""The kernel's steps for Faraday rotation, written as those of `kernel_steps` are.

The Philox block `Purpose.OWN_RM` gives both galaxies' own rotation measures, from its words w0 and w1.
"""

import numpy as np

from ..arrays import Integer, Real
from ..draws import Scalar, normal_pair, phasor, wrapped
from ..jit import inlined
from .disc_steps import DISC_ROWS, POLARISED_SNR, TOTAL_SNR
from .harmonics import traits, turn_term
from .kernel_steps import E1, E2, LANES, MEANS, P1, P2, SUMS, TURN_MEANS, lane_weight, times

f32 = np.float32

# Further rows of the scratch array. All but the last come in twos, for galaxies A and B.
OWN_TURN, FARADAY1, FARADAY2, CELL_TURN = range(DISC_ROWS, DISC_ROWS + 8, 2)
ALL_ROWS = CELL_TURN + 1
_TURN_SUMS = SUMS + 2 * MEANS.index(TURN_MEANS[0])
#: From an angle in radians, north through east, to the kernel's turns of 2α, which run towards the west.
_TO_TURNS = f32(-1 / np.pi)


@inlined
def draw_own_turns(s: Real, w: Integer, rms: Scalar) -> None:
    for i in range(LANES):
        a, b = normal_pair(w[0, i], w[1, i])
        s[OWN_TURN, i], s[OWN_TURN + 1, i] = rms * a, rms * b


@inlined
def faraday_factors(s: Real) -> None:
    """What each p is multiplied by, for its own turn and its cell's."""
    for which in (0, 1):
        for i in range(LANES):
            turns = wrapped(_TO_TURNS * (s[OWN_TURN + which, i] + s[CELL_TURN, i]))
            s[FARADAY1 + which, i], s[FARADAY2 + which, i] = phasor(turns)


@inlined
def turn_proxy(s: Real, which: int) -> None:
    for i in range(LANES):
        factor = s[FARADAY1 + which, i], s[FARADAY2 + which, i]
        s[P1 + which, i], s[P2 + which, i] = times(s[P1 + which, i], s[P2 + which, i], *factor)


@inlined
def add_turn_terms(s: Real, sky: Real, which: int, number: Scalar) -> None:
    """Add to `TURN_MEANS`."""
    for i in range(LANES):
        sureness = traits(s[POLARISED_SNR + which, i], s[TOTAL_SNR + which, i], f32(0), f32(0))[0]
        z1, z2 = turn_term(s[E1 + which, i], s[E2 + which, i], s[P1 + which, i], s[P2 + which, i], sureness)
        weight = lane_weight(s, i, number)
        sky[_TURN_SUMS, i] += weight * z1
        sky[_TURN_SUMS + 1, i] += weight * z2
        sky[_TURN_SUMS + 2, i] += weight * (z1 * z1 - z2 * z2)
        sky[_TURN_SUMS + 3, i] += weight * f32(2) * z1 * z2
        sky[_TURN_SUMS + 4, i] += weight * (z1 * z1 + z2 * z2)
