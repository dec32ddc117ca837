"""The cure for Faraday rotation, on discs that radiowl did not draw, at the density of SKA1.

Each field is observed under a sky and under its opposite, with the same draws. Half the difference of the two
maps is the signal, and half their sum is the noise. Crossing two sets of draws cancels the rest of the noise.
"""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pytest

from radiowl.faraday.measuring import within_quarter_turn
from radiowl.workflow import run
from support.turned_discs import CELL_ARCMIN, LAMBDA2, Field

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]

FIELD = Field()
SIGNAL = FIELD.e_modes(2)


class Outcome(NamedTuple):
    #: For each set of draws.
    signals: list
    noise: float
    turn: dict

    @property
    def power(self):
        return FIELD.power(*self.signals) / FIELD.power(SIGNAL, SIGNAL)[0]

    @property
    def slope(self):
        """Against the true field. Its imaginary part is what is turned by 45°."""
        return np.vdot(SIGNAL, np.mean(self.signals, axis=0)) / np.vdot(SIGNAL, SIGNAL)


@cache
def observed(mean, rms, measure, kind="shear"):
    signals, noises = [], []
    for seed in (1, 2):
        maps = []
        for sign in (1, -1):
            table = FIELD.sources(seed, rm=FIELD.screen(mean, rms), **{kind: sign * SIGNAL})
            with TemporaryDirectory() as folder:
                config = FIELD.suite(Path(folder), table, {"derotation.measure": measure})
                tree = run(config, f"{folder}/a.zarr", threads=1, progress=False)
                maps.append(FIELD.shear_of(tree))
                turn = {name: x.values[0] for name, x in tree["derotation"].items()} if measure else {}
        signals.append((maps[0] - maps[1]) / 2)
        noises.append(np.std((maps[0] + maps[1]) / 2))
    return Outcome(signals, np.mean(noises), turn)


@pytest.mark.parametrize(("mean", "rms"), [(0, 5), (10, 8)])
def test_the_measured_screen_takes_the_b_modes_away(mean, rms):
    clear, cured = observed(0, 0, False), observed(mean, rms, True)
    (ee, bb), noise = cured.power, cured.noise / clear.noise
    true = LAMBDA2 * FIELD.screen(mean, rms).ravel()
    left = np.degrees(np.std(within_quarter_turn(np.radians(cured.turn["turn_deg"]) - true)))
    print(f"BB/EE {bb / ee:.2%}, EE {ee / clear.power[0]:.4f}, noise {noise:.4f}, left {left:.2f}°")
    print(f"window {cured.turn['window_deg']:.3f}°, said to be left {cured.turn['left_deg']:.2f}°")
    assert bb < 0.035 * ee
    assert ee == pytest.approx(clear.power[0], rel=0.04)
    assert noise == pytest.approx(1, abs=0.04)
    assert cured.turn["left_deg"] == pytest.approx(left, rel=0.2)


def test_a_screen_that_is_not_measured_makes_b_modes():
    ee, bb = observed(0, 5, False).power
    print(f"EE {ee:.3f} and BB {bb:.3f} of the true EE")
    assert bb > 0.15 * ee


def test_with_no_screen_the_measurement_costs_nothing():
    clear, measured = observed(0, 0, False), observed(0, 0, True)
    response, noise = measured.slope.real / clear.slope.real, measured.noise / clear.noise
    print(f"response {response:.5f}, noise {noise:.5f}, window {measured.turn['window_deg']:.2f}°")
    assert response == pytest.approx(1, abs=0.005)
    assert noise == pytest.approx(1, abs=0.01)
    assert measured.turn["window_deg"] > 1


def test_no_ia_is_left_in_the_shear():
    before, after = (observed(10, 8, measure, "ia").slope for measure in (False, True))
    print(f"IA in the shear: {before:.4f} before and {after:.4f} after")
    assert abs(before) > 0.3
    assert max(abs(after.real), abs(after.imag)) < 0.01


@pytest.mark.parametrize(("mean", "rms"), [(0, 5), (10, 8)])
def test_the_errors_of_the_map_are_honest(mean, rms):
    turn = observed(mean, rms, True).turn
    distance = np.fft.fftfreq(2 * FIELD.side, 1 / (2 * FIELD.side)) * CELL_ARCMIN / 60
    window = np.exp(-(distance**2 + distance[:, None] ** 2) / (2 * turn["window_deg"] ** 2))
    window[0, 0] = 0
    pointers = np.fft.fft2(np.exp(2j * LAMBDA2 * FIELD.screen(mean, rms)), window.shape)
    alike = np.angle(np.fft.ifft2(pointers * np.fft.fft2(window))[: FIELD.side, : FIELD.side]).ravel() / 2
    pulls = np.degrees(within_quarter_turn(np.radians(turn["turn_deg"]) - alike)) / turn["error_deg"]
    print(f"width of the pulls: {pulls.std():.3f}")
    assert 0.85 < pulls.std() < 1.2
