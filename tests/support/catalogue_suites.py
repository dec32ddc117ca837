"""Suites on catalogues of galaxies that are not the paper's."""

import pandas as pd

from radiowl.workflow import load_config
from support import mock_catalogue as mock

PAPERS = ["cbb_linear", "fao_linear", "hybrid_linear"]
OWN = ["robust", "optimal"]
TRUTH = {"angle_error_deg": 8, "round_angle_error_deg": 48, "shape_error": 0.05}
MEASURE = {"angle_error_deg": "measure", "round_angle_error_deg": "measure"}
STEP = 0.01


def save(folder, columns):
    pd.DataFrame(columns).to_parquet(folder / "a.parquet")
    return {"catalogue.path": folder / "a.parquet", "catalogue.frame": "north-east"}


def plain(folder, count, shear=0j, ia=0j, seed=1, **options):
    return save(
        folder, mock.as_columns(*mock.square_degree(count), *mock.observe(seed, count, shear, ia, **options))
    )


def suite_of(file, estimators, galaxies, **changes):
    return load_config(
        "catalogue", file | {"monte_carlo.estimators": estimators, "galaxies": galaxies} | changes
    )


def weight_of(sky, name):
    return sky["weight_all" if name in ("standard", "optimal", "adaptive") else "weight"]
