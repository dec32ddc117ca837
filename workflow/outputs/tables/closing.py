"""The tables that close a run, and that its report repeats."""

import numpy as np
import pandas as pd
import xarray as xr

from radiowl.theory.field_table import is_auto_pair

from ...settings.sections import MonteCarlo
from ...storage.opening import stored_group
from ...storage.stored_settings import stored_config
from .diagnostics import catalogue_tables, response_tables
from .partner_tables import cross_tables, partner_tables
from .plain import PlainTable, significant, with_error
from .turn_tables import measured_turn_tables

#: A bias is given in percent only if it is known to this share of the signal.
_MEASURED = 0.1


def field_names(tree: xr.DataTree) -> str:
    """What the labels of a store's fields mean."""
    config = stored_config(tree.attrs)
    return (
        "G1 is the shear in redshift bin 1, and I1 is its intrinsic alignment (IA)."
        + " O1 is the shear in the optical survey's first bin." * bool(config.optical)
        + " D1 is the density in the first bin of lenses." * bool(config.lenses)
    )


def summary_tables(tree: xr.DataTree) -> list[PlainTable]:
    return (
        catalogue_tables(tree)
        + partner_tables(tree)
        + measured_turn_tables(tree)
        + response_tables(tree)
        + spectra_tables(tree)
    )


def spectra_tables(tree: xr.DataTree, every_pair: bool = False) -> list[PlainTable]:
    """By default they list only the pairs of each field with itself."""
    if "spectra" not in tree or "iterations" not in tree:
        return []
    spectra = stored_group(tree, "spectra")
    measured = spectra["cl"].notnull().any(["estimator", "mode", "band"]).to_series()
    pairs = [pair for pair in measured.index[measured] if every_pair or is_auto_pair(pair)]
    tables = (_of_catalogue if "catalogue" in tree.attrs else _of_mocks)(spectra, pairs, field_names(tree))
    tables += cross_tables(tree)
    tables.append(
        _convergence(spectra, stored_group(tree, "iterations"), stored_config(tree.attrs).monte_carlo)
    )
    return [table for table in tables if table.rows]


def _by_estimator(spectra: xr.Dataset, title: str, rows: list[list[str]], note: str = "") -> PlainTable:
    return PlainTable(title, ["", *spectra["estimator"].values], rows, note=note)


def _signal_to_noise(spectra: xr.Dataset, pairs: list[str]) -> pd.DataFrame:
    """The signal to noise of each pair's theory by itself, over (pair, estimator)."""
    table = pd.DataFrame(np.nan, pairs, spectra["estimator"].values)
    for name in table.columns:
        one = spectra[["theory", "covariance"]].sel(estimator=name, mode="EE", pair=pairs, pair2=pairs).load()
        for k, pair in enumerate(pairs):
            signal, covariance = one["theory"].values[k], one["covariance"].values[k, :, k]
            if np.isfinite(covariance).all():
                table.loc[pair, name] = np.sqrt(signal @ np.linalg.lstsq(covariance, signal)[0])
    return table


def _of_mocks(spectra: xr.Dataset, pairs: list[str], names: str) -> list[PlainTable]:
    ratio = _signal_to_noise(spectra, pairs)
    bias, error = (spectra[name].T.to_pandas().loc[pairs] for name in ("bias", "bias_error"))
    percent = 100 * bias.where(error < _MEASURED)

    def rows(values: pd.DataFrame, errors: pd.DataFrame) -> list[list[str]]:
        return [
            [x, *map(with_error, values.loc[x], errors.loc[x])] for x in pairs if values.loc[x].notna().any()
        ]

    of_twins = ", from twins" if "plain_bias" in spectra else ""
    tables = [
        _by_estimator(
            spectra,
            "Signal to noise of each E-mode spectrum, in one survey",
            [[pair, *map(significant, ratio.loc[pair])] for pair in pairs],
            names,
        ),
        _by_estimator(
            spectra,
            f"Bias of each spectrum's amplitude, in units of one survey's error{of_twins}",
            rows(bias * ratio, error * ratio),
            "A bias matters if it is near 1 or more. Each ± is the Monte-Carlo error, which more mocks and "
            "realisations shrink.",
        ),
        _by_estimator(
            spectra,
            f"The same bias in percent, where it is measured well{of_twins}",
            rows(percent, 100 * error),
        ),
    ]
    if of_twins:
        plain, doubt = (spectra[x].T.to_pandas().loc[pairs] for x in ("plain_bias", "plain_bias_error"))
        tables.append(
            _by_estimator(
                spectra,
                "The bias in percent without twins, which should agree within its error",
                rows(100 * plain.where(percent.notna()), 100 * doubt),
            )
        )
    return tables


def _of_catalogue(spectra: xr.Dataset, pairs: list[str], names: str) -> list[PlainTable]:
    sigmas = (spectra["cl"] / spectra["error"]).load()
    detection = sigmas.sel(mode="EE").mean("band") * sigmas.sizes["band"] ** 0.5
    b_modes = (sigmas.sel(mode="BB") ** 2).mean("band")
    rows = []
    for label, values in (("E modes: signal to noise", detection), ("B modes: χ² per band", b_modes)):
        measured = [pair for pair in pairs if values.sel(pair=pair).notnull().any()]
        rows += [[f"{pair} {label}", *map(significant, values.sel(pair=pair).values)] for pair in measured]
    note = f"{names} Lensing makes no B modes, so their χ² per band should be near 1."
    tables = [_by_estimator(spectra, "The measured spectra", rows, note)]
    if "b_mode_chi2" in spectra:
        chi2, freedom, chance = (
            spectra[f"b_mode_{name}"].values for name in ("chi2", "freedom", "probability")
        )
        rows = [
            ["χ²/dof", *(f"{x:.1f}/{n}" for x, n in zip(chi2, freedom, strict=True))],
            ["probability", *(f"{x:.2g}" for x in chance)],
        ]
        note = "A probability below 0.001 is a sign of a systematic error."
        tables.append(_by_estimator(spectra, "B modes of the shear, over all pairs of bins", rows, note))
    return tables


def _convergence(spectra: xr.Dataset, iterations: xr.Dataset, settings: MonteCarlo) -> PlainTable:
    counts, states = iterations["step"].count("iteration").values, []
    for count, iterated, converged in zip(
        counts, iterations["iterated"].values, iterations["converged"].values, strict=True
    ):
        states.append(f"{count}, {'converged' if converged else 'NOT converged'}" if iterated else "0")
    unstable = [
        f"{count:.3g}" if count < 100 else f"{count:,.0f}" for count in spectra["unstable_cells"].values
    ]
    rows, notes = [["iterations of the noise", *states], ["unstable cells in a survey", *unstable]], []
    if spectra["unstable_cells"].any():
        notes.append("An unstable cell has too few galaxies for the full formula, and takes a safer one.")
    if "precision" in spectra:
        rows.append(["precision of the biases", *map(significant, spectra["precision"].max("pair").values)])
        notes.append(
            "The precision is the largest Monte-Carlo error of a bias, over one survey's error. "
            f"{settings.precision:g} was asked for, and the run stopped at mocks = {settings.mocks} and "
            f"realisations = {settings.realisations}."
        )
    return _by_estimator(spectra, "Convergence", rows, " ".join(notes))
