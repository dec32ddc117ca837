"""The tables that close a run, and that its report repeats."""

import numpy as np
import pandas as pd
import xarray as xr

from ...storage.opening import stored_group
from .diagnostics import catalogue_tables, response_tables
from .plain import PlainTable, significant, with_error

#: A bias is given in percent only if it is known to this share of the signal.
_MEASURED = 0.1


def summary_tables(tree: xr.DataTree, every_pair: bool = False) -> list[PlainTable]:
    results = _results(tree, every_pair) if "spectra" in tree and "iterations" in tree else []
    return catalogue_tables(tree) + response_tables(tree) + results


def _results(tree: xr.DataTree, every_pair: bool) -> list[PlainTable]:
    spectra = stored_group(tree, "spectra")
    measured = spectra["cl"].notnull().any(["estimator", "mode", "band"]).to_series()
    pairs = [pair for pair in measured.index[measured] if every_pair or len(set(pair.split("-"))) == 1]
    header = ["", *spectra["estimator"].values]
    tables = _of_catalogue(spectra, pairs) if "catalogue" in tree.attrs else _of_mocks(spectra, pairs)
    tables["Convergence"] = _convergence(spectra, stored_group(tree, "iterations"))
    return [PlainTable(title, header, rows) for title, rows in tables.items() if rows]


def _signal_to_noise(spectra: xr.Dataset, pairs: list[str]) -> pd.DataFrame:
    """Of each pair's theory by itself, with its bands' covariance: (pair, estimator)."""
    table = pd.DataFrame(np.nan, pairs, spectra["estimator"].values)
    for name in table.columns:
        one = spectra[["theory", "covariance"]].sel(estimator=name, mode="EE", pair=pairs, pair2=pairs).load()
        for k, pair in enumerate(pairs):
            signal, covariance = one["theory"].values[k], one["covariance"].values[k, :, k]
            if np.isfinite(covariance).all():
                table.loc[pair, name] = np.sqrt(signal @ np.linalg.lstsq(covariance, signal)[0])
    return table


def _of_mocks(spectra: xr.Dataset, pairs: list[str]) -> dict[str, list[list[str]]]:
    ratio = _signal_to_noise(spectra, pairs)
    bias, error = (spectra[name].T.to_pandas().loc[pairs] for name in ("bias", "bias_error"))
    percent = 100 * bias.where(error < _MEASURED)

    def rows(values: pd.DataFrame, errors: pd.DataFrame) -> list[list[str]]:
        return [
            [x, *map(with_error, values.loc[x], errors.loc[x])] for x in pairs if values.loc[x].notna().any()
        ]

    of_twins = " from twins" if "plain_bias" in spectra else ""
    tables = {
        "Signal to noise of EE, in one survey": [
            [pair, *map(significant, ratio.loc[pair])] for pair in pairs
        ],
        f"Bias of EE{of_twins}, in units of one survey's error on its amplitude": rows(
            bias * ratio, error * ratio
        ),
        f"Bias of EE{of_twins} in percent, where it is measured: the mean of cl/truth − 1": rows(
            percent, 100 * error
        ),
    }
    if of_twins:
        plain, doubt = (spectra[x].T.to_pandas().loc[pairs] for x in ("plain_bias", "plain_bias_error"))
        tables["The same without twins, which should agree"] = rows(
            100 * plain.where(percent.notna()), 100 * doubt
        )
    return tables


def _of_catalogue(spectra: xr.Dataset, pairs: list[str]) -> dict[str, list[list[str]]]:
    sigmas = (spectra["cl"] / spectra["error"]).load()
    detection = sigmas.sel(mode="EE").mean("band") * sigmas.sizes["band"] ** 0.5
    b_modes = (sigmas.sel(mode="BB") ** 2).mean("band")
    rows = []
    for pair in pairs:
        rows += [
            [f"{pair} {mode}", *map(significant, x.sel(pair=pair).values)]
            for mode, x in (("EE", detection), ("BB", b_modes))
        ]
    tables = {"Signal to noise of EE, and χ² per band of BB against zero": rows}
    if "b_mode_chi2" in spectra:
        chi2, freedom, chance = (
            spectra[f"b_mode_{name}"].values for name in ("chi2", "freedom", "probability")
        )
        tables["B modes of the shear, over all its pairs"] = [
            ["χ²/dof", *(f"{x:.1f}/{n}" for x, n in zip(chi2, freedom, strict=True))],
            ["p", *(f"{x:.2g}" for x in chance)],
        ]
    return tables


def _convergence(spectra: xr.Dataset, iterations: xr.Dataset) -> list[list[str]]:
    counts, states = iterations["step"].count("iteration").values, []
    for count, iterated, converged in zip(
        counts, iterations["iterated"].values, iterations["converged"].values, strict=True
    ):
        states.append(f"{count}, {'converged' if converged else 'NOT converged'}" if iterated else "0")
    unstable = [
        f"{count:.3g}" if count < 100 else f"{count:,.0f}" for count in spectra["unstable_cells"].values
    ]
    return [["iterations", *states], ["unstable cells", *unstable]]
