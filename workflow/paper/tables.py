"""Tables 1 to 3, with the published value beside ours. All values are plain numbers, not percent."""

import csv
import io
from typing import TypeAlias

import numpy as np
import xarray as xr

from radiowl.estimators.formulas import Estimate

Row: TypeAlias = tuple[str, str, float, float, float]

QUANTITIES = [f"{kind}_{field}{k}" for field in ("gamma", "ia") for kind in ("sigma", "mean") for k in (1, 2)]
#: The paper's tables 1 and 2, in percent.
CELLS = {
    "bb": (1.40, 1.40, -2.79, 3.58, 2.13, 2.12, 0.71, -1.55),
    "cbb": (1.71, 1.70, -3.00, 4.02, 2.75, 2.73, 0.92, -1.99),
    "fao": (1.02, 1.07, -3.02, 4.02, 2.56, 2.57, 0.99, -1.99),
    "hybrid": (1.42, 1.42, -3.00, 4.01, 2.56, 2.57, 0.99, -1.99),
}
PAIRS = ("G1-G1", "G2-G2", "G3-G3", "G1-G2", "G1-G3", "G2-G3", "I1-I1", "I2-I2", "I3-I3", "I1-I2", "I2-I3")
#: The paper's table 3, in percent.
BIAS = {
    "bb": (-7.48, -0.399, -0.197, -3.07, -3.48, -0.473, -38.5, -38.5, -38.3, -40.4, -46.0),
    "cbb": (0.745, 0.0960, 0.0402, 0.244, 0.268, 0.0642, 3.15, 3.80, -0.66, 11.5, 18.5),
    "fao_linear": (0.145, 0.0390, -0.0627, -0.038, -0.083, -0.1172, 0.17, -0.12, 2.79, -5.6, -0.9),
    "hybrid_linear": (0.017, 0.0177, 0.0069, 0.026, -0.005, 0.0079, -0.27, -0.39, 2.31, 3.3, -2.3),
}


def cell_rows(estimates: dict[str, Estimate], names: list[str]) -> list[Row]:
    rows = []
    for name in names:
        for quantity, published in zip(QUANTITIES, CELLS[name], strict=True):
            field = estimates[name].ia if "ia" in quantity else estimates[name].shear
            values = field.real if quantity.endswith("1") else field.imag
            if quantity.startswith("mean"):
                value, spread = values.mean(), values.std()
            else:
                value, spread = values.std(), np.std((values - values.mean()) ** 2) / (2 * values.std())
            rows.append((name, quantity, float(value), float(spread / len(values) ** 0.5), published / 100))
    return rows


def bias_rows(tree: xr.DataTree) -> list[Row]:
    bias, error = (tree[f"spectra/{name}"].to_pandas() for name in ("bias", "bias_error"))
    return [
        (name, pair, bias.loc[name, pair], error.loc[name, pair], published / 100)
        for name, column in BIAS.items()
        for pair, published in zip(PAIRS, column, strict=True)
    ]


def as_csv(rows: list[Row], note: str) -> bytes:
    """A table as CSV. Any note goes in a last column, where it stops no reader of CSV."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    header = ["estimator", "quantity", "value", "error", "published"]
    writer.writerow([*header, "note"] if note else header)
    for name, quantity, *numbers in rows:
        cells = [name, quantity, *(f"{x:.6g}" for x in numbers)]
        writer.writerow([*cells, note] if note else cells)
    return text.getvalue().encode()
