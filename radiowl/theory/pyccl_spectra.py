"""Spectra from pyccl's own integration: the check of `Limber`, and the source of plain suites' mocks."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Real
from .alignments import Alignments
from .cosmology import Cosmology
from .field_table import IA, SHEAR, FieldTable
from .matter import shared_universe
from .redshifts import Redshifts


def pyccl_spectra(bins: Sequence[Redshifts], ell: Real, cosmology: Cosmology, alignments: Alignments) -> Real:
    """pyccl's spectra over (ℓ, field, field), with no baryonic feedback.

    Its kernels are too coarse for a bin at very low z.
    """
    import pyccl

    fields = FieldTable.of(len(bins))
    cl = np.zeros((len(ell), len(fields), len(fields)))
    with cosmology.computing():
        universe = shared_universe(cosmology)
        # pyccl integrates on the grid that it is given, so a coarse histogram is refined first.
        grids = [np.linspace(part.z[0], part.z[-1], max(2001, len(part.z))) for part in bins]
        tables = [(z, np.interp(z, part.z, part.density)) for z, part in zip(grids, bins, strict=True)]
        tracers = []
        for field, index in zip(fields, fields.bin_indices, strict=True):
            z, nz = tables[index]
            ia_bias = (z, alignments.evolution(z)) if field.kind == IA else None
            tracers.append(
                pyccl.WeakLensingTracer(
                    universe, dndz=(z, nz), has_shear=field.kind == SHEAR, ia_bias=ia_bias
                )
            )
        # Its "spline" integration is no faster, and fails or is far off for narrow bins.
        for i, j in zip(*fields.pairs, strict=True):
            cl[:, i, j] = cl[:, j, i] = pyccl.angular_cl(universe, tracers[i], tracers[j], ell)
    return alignments.scaled(cl, fields)
