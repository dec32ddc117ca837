"""The tables that close a run, and that open its report."""

import math

import xarray as xr

from .check_tables import catalogue_tables, response_tables
from .plain_tables import PlainTable, with_error


def results_table(tree: xr.DataTree, every_pair: bool = False) -> PlainTable:
    spectra, iterations = tree["spectra"].to_dataset(), tree["iterations"].to_dataset()
    pairs = [pair for pair in spectra["pair"].values if every_pair or len(set(pair.split("-"))) == 1]
    pairs = [pair for pair in pairs if spectra["cl"].sel(pair=pair).notnull().any()]
    if "catalogue" in tree.attrs:
        title, rows = "Signal to noise of EE, and χ² per band of BB against zero", []
        for pair in pairs:
            sigmas = (spectra["cl"] / spectra["error"]).sel(pair=pair)
            rows.append(
                [
                    f"{pair} EE",
                    *map(_plain, (sigmas.sel(mode="EE").mean("band") * sigmas.sizes["band"] ** 0.5).values),
                ]
            )
            rows.append([f"{pair} BB", *map(_plain, (sigmas.sel(mode="BB") ** 2).mean("band").values)])
    else:
        title = "Bias of EE in percent: the mean of cl/truth − 1"
        bias, error = (100 * spectra[name].T.to_pandas() for name in ("bias", "bias_error"))
        rows = [[pair, *map(with_error, bias.loc[pair], error.loc[pair])] for pair in pairs]
    counts = iterations["step"].count("iteration").values
    states = zip(counts, iterations["iterated"].values, iterations["converged"].values, strict=True)
    rows.append(
        [
            "iterations",
            *(f"{n}, {'' if good else 'NOT '}converged" if used else "0" for n, used, good in states),
        ]
    )
    rows.append(
        [
            "unstable cells",
            *(
                f"{count:.3g}" if count < 100 else f"{count:,.0f}"
                for count in spectra["unstable_cells"].values
            ),
        ]
    )
    return PlainTable(title, ["", *spectra["estimator"].values], rows)


def _plain(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.2f}"


def summary_tables(tree: xr.DataTree, every_pair: bool = False) -> list[PlainTable]:
    results = [results_table(tree, every_pair)] if "spectra" in tree and "iterations" in tree else []
    return catalogue_tables(tree) + response_tables(tree) + results
