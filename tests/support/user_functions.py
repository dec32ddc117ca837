"""Systematics and estimators, as users write them."""

import numpy as np

from radiowl.galaxies.model import GalaxyModel

#: Of the default galaxies: exp(−8σ²) for 10°, and the mean of |x|².
BETA_4, EXCESS = np.exp(-8 * np.radians(10) ** 2), GalaxyModel().shapes.moment(2)


def cbb_copy(table):
    shear = (table.e - table.e.conj() * table.p**2 / BETA_4) / (1 + EXCESS)
    return shear, table.e - shear


def clipped(table):
    return table.e.where(abs(table.e) < 0.6, 0), None


def shapes(table):
    return table.e, None


def unchanged(table):
    return table


def offset(table):
    return table.assign(p=table.p * np.exp(0.3j * np.cos(np.radians(3 * table.ra))))
