"""A stack of 10⁷ sources round 10⁴ lenses, beside TreeCorr alone on the same arrays, and one read."""

import warnings

import numpy as np
import pandas as pd
import treecorr

from radiowl.workflow import load_config, stack
from radiowl.workflow.surveys.preparation import prepare

from .timing import seconds, show, spread

_AREAS = {"5,000 deg²": 71, "250 deg²": 16}
_EDGES = [0.5, 1, 2, 4, 8, 16]


def _places(rng, count, side):
    top = np.sin(np.radians(side / 2))
    return pd.DataFrame(
        {"ra": rng.uniform(0, side, count), "dec": np.degrees(np.arcsin(rng.uniform(-top, top, count)))}
    )


def _by_treecorr(table, lenses):
    """With a jackknife over 100 patches, exact annuli and every core."""
    units = {"ra_units": "deg", "dec_units": "deg"}
    centres = treecorr.Catalog(**lenses, **units, npatch=100, rng=np.random.default_rng(0))
    sources = treecorr.Catalog(
        **table.rename(columns={"e1": "g1", "e2": "g2"}), **units, patch_centers=centres.patch_centers
    )
    annuli = {"min_sep": _EDGES[0], "max_sep": _EDGES[-1], "nbins": len(_EDGES) - 1, "sep_units": "arcmin"}
    pairs = treecorr.NGCorrelation(**annuli, bin_slop=0, var_method="jackknife", cross_patch_weight="match")
    pairs.process(centres, sources)
    return pairs.cov


def main(folder):
    rng, count = np.random.default_rng(0), 10_000_000
    for label, side in _AREAS.items():
        table = _places(rng, count, side).assign(e1=rng.normal(0, 0.2, count), e2=rng.normal(0, 0.2, count))
        table.to_parquet(folder / "sources.parquet")
        (lenses := _places(rng, 10_000, side)).to_parquet(folder / "lenses.parquet")
        catalogue = {"path": str(folder / "sources.parquet"), "frame": "west-north"}
        config = load_config(
            {"catalogue": catalogue, "monte_carlo": {"estimators": ["standard"], "realisations": 0}}
        )
        with warnings.catch_warnings(action="ignore"):
            prepare(config)
            rounds = [
                [
                    seconds(stack, config, folder / "lenses.parquet"),
                    seconds(_by_treecorr, table, lenses),
                    seconds(prepare, config),
                ]
                for _ in range(2)
            ]
        ours, theirs, read = np.transpose(rounds)
        show(f"{label}: stack", f"{spread(ours, ' s')}: {spread(ours / (theirs + read))} of the next two")
        show(
            "  TreeCorr alone, and one read to the cell sums",
            f"{spread(theirs, ' s')} and {spread(read, ' s')}",
        )
