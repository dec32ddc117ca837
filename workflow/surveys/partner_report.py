"""The store's group /partners."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from radiowl.theory.field_table import Kind
from radiowl.theory.redshifts import Redshifts, on_one_grid

from .partner_cells import BIN_DIMS, CELL_DIM, PartnerCells


def variable_name(kind: Kind, what: str) -> str:
    """Such as "optical_weight" or "lens_nz"."""
    return BIN_DIMS[kind].removesuffix("bin") + what


def partner_coordinates(partners: PartnerCells) -> dict[str, object]:
    bins = {BIN_DIMS[kind]: [x.field.bin for x in partners.of_kind(kind)] for kind in partners.kinds}
    return bins | {"partner_pixel": (CELL_DIM, partners.geometry.pixel)}


def partners_group(partners: PartnerCells, redshifts: Mapping[Kind, Sequence[Redshifts]]) -> xr.Dataset:
    ra, dec = partners.geometry.positions()
    group = xr.Dataset(
        {"partner_ra": (CELL_DIM, ra), "partner_dec": (CELL_DIM, dec)}, partner_coordinates(partners)
    )
    for kind in partners.kinds:
        weights = np.array([x.weight * np.float32(x.scale) for x in partners.of_kind(kind)])
        group[variable_name(kind, "weight")] = (BIN_DIMS[kind], CELL_DIM), weights
        if redshifts.get(kind):
            (z, nz), dim = on_one_grid(redshifts[kind]), variable_name(kind, "z")
            group = group.assign({variable_name(kind, "nz"): ((BIN_DIMS[kind], dim), nz)}).assign_coords(
                {dim: z}
            )
    return group


def stored_redshifts(group: xr.Dataset) -> dict[Kind, list[Redshifts]]:
    """The bins of each partner whose n(z) is in that group."""
    return {
        kind: [Redshifts(group[variable_name(kind, "z")].values, row) for row in group[name].values]
        for kind in BIN_DIMS
        if (name := variable_name(kind, "nz")) in group
    }
