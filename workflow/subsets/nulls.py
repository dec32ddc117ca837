"""`null_tests`: whether the shear depends on something that it should not."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from radiowl.errors import InputError
from radiowl.statistics.chi_square import ChiSquare
from radiowl.statistics.subsets import SubsetTests, against_constant
from radiowl.teams import Team

from ..execution.threads import Threads
from ..functions.attaching import Systematic
from ..notes import Notes
from ..readers.catalogues.columns import matching_columns
from ..readers.catalogues.sources import CARRIED, SourceFiles
from ..settings.config import Config, require_config
from ..stages.source_table import SourceTable
from ..variables import NULL_TESTS, SOURCES, described
from .quantiles import GROUPS, GroupSums, Quantiles, sums_by_group

TESTS = ("trend", "difference")
#: The variables of `sources` that are no part of a shape or an angle.
_OWN = ("ra", "dec", "weight", "z", "shape_error", "polarised_snr", "total_snr", "row", "turn_deg", "true_rm")
#: The roles of the columns that give a source's direction. A subset that is chosen by one has a false shear.
_DIRECTIONS = ("e1", "e2", "position_angle", "pol_angle", "intrinsic_angle", "stokes_q", "stokes_u")
#: Two halves can be compared if they share their cells at least this well, where 1 is an even mix.
_LEAST_MIXED = 0.25
_MOST_BANDS = 5


def null_tests(
    config: Config,
    by: Sequence[str] | str,
    *,
    realisation: int = 0,
    systematic: Systematic | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Test whether the shear depends on a column, such as a size, a signal to noise or the beam's width.

    There are two tests for each column, and for each of the suite's estimators that `sources` takes. `trend`
    compares the mean shear in six quantiles of the column with a constant. `difference` compares the spectra
    of the difference between the maps of the lower and the upper half with zero.

    Args:
        config: The suite, from `load_config`.
        by: Columns of numbers in the catalogue's files, or variables of `sources` such as `total_snr`.
        realisation: Which mock, if the suite is a simulation.
        systematic: A function that alters the sources, as `run` takes one.
        threads: How many threads to use. The default is every core.

    Returns:
        A Dataset with the attribute `probability`. That is the chance that a clean survey's worst test would
        be as bad, in so many tests. A value below 0.01 is a sign of a systematic error. The Dataset holds

        - `chi2`, `freedom` and `probability`, over (estimator, column, test). A test that cannot be made is
          NaN, and `why_not` says why;
        - the trend's `mean_shear` and `mean_shear_error`, in each `quantile`, whose median is `column_value`;
        - the difference's `cl` and `cl_error`, for each `mode` and `band`.

    Example:
        >>> from radiowl.workflow import load_config, null_tests
        >>> checks = null_tests(load_config("quickstart", {"sky.area_deg2": 500}), by=["ra", "dec"])
        >>> checks["probability"].dims
        ('estimator', 'column', 'test')
    """
    require_config(config)
    by = list(dict.fromkeys([by] if isinstance(by, str) else by))
    notes, runner, carried = Notes(), Threads(threads), _carried(config, by)
    table = SourceTable.for_subsets(
        config, realisation, [*carried.values()], systematic, runner.compute, notes
    )
    known = [x for x in _OWN if x in table.variables]
    for name in (name for name in by if name not in (*carried, *known)):
        cure = ", or name a column of the catalogue's files" * bool(config.catalogue)
        raise InputError(
            f"These sources have no {name} to be split by. Choose from: {', '.join(known)}{cure}."
        )
    variables_of = [carried.get(name, name) for name in by]
    quantiles = Quantiles.of(table, variables_of, runner.threads)
    sums, tests = (
        sums_by_group(table, quantiles, runner.threads),
        SubsetTests(table.observation.survey.geometry),
    )
    with Team(runner.threads).working():
        found = [_tested(tests, sums[name, column]) for name in table.estimators for column in variables_of]
    for column, own in zip(by, quantiles.values(), strict=True):
        if own.missing > 0.01:
            notes.warn(
                f"{column} is missing for about {own.missing:.0%} of the sources, which its tests leave out."
            )
    dims = {"chi2": "test", "freedom": "test", "probability": "test", "why_not": "test"}
    dims |= {"mean_shear": "quantile component", "mean_shear_error": "quantile component"}
    dims |= {"cl": "mode band", "cl_error": "mode band", "ell_from": "band", "ell_below": "band"}
    variables: dict[str, Any] = {}
    for key, own_dims in dims.items():
        values = np.array([x[key] for x in found])
        shape = (len(table.estimators), len(by), *values.shape[1:])
        variables[key] = ("estimator", "column", *own_dims.split()), values.reshape(shape)
    variables["column_value"] = ("column", "quantile"), [own.medians for own in quantiles.values()]
    labels = {"estimator": list(table.estimators), "column": by, "test": list(TESTS), "mode": ["EE", "BB"]}
    result = described(xr.Dataset(variables, labels | {"component": [1, 2]}), NULL_TESTS)
    made = result["probability"].values[result["probability"].notnull().values]
    # Šidák's correction is exact for independent tests, and errs towards a pass for these, which overlap.
    overall = float(-np.expm1(len(made) * np.log1p(-min(made.min(), 1 - 1e-16)))) if len(made) else np.nan
    return result.assign_attrs(
        probability=overall, tests=len(made), warnings=[*table.observation.notes, *notes]
    )


def _carried(config: Config, by: list[str]) -> dict[str, str]:
    """Those that are columns of a catalogue's files, and their names in its table of sources.

    A file's column goes before a variable of the same name. Bad names are refused at once.
    """
    if not by or not all(isinstance(name, str) for name in by):
        raise InputError("Name at least one column to split the sources by, such as a size.")
    if not config.catalogue:
        return {}
    files = SourceFiles.open(config, Notes.silent())
    names = [
        x for x in by if x not in _OWN or (x not in ("ra", "dec") and matching_columns(files.tables[0], x))
    ]
    columns = files.carrying(names).columns[0]
    roles = {
        x.name: role.partition(".")[0]
        for role, x in files.columns[0].items()
        if not role.startswith("select.")
    }
    for name in names:
        if (role := roles.get(columns[CARRIED + name].name)) == "bin":
            raise InputError(
                "Each bin is split by itself, since the bins' shears differ. Choose another column."
            )
        if role in _DIRECTIONS:
            raise InputError(
                f"{name} holds the direction of a shape or of the polarisation, so a subset that is chosen "
                "by it has a false shear, and every test would fail. Choose another column."
            )
    # A space parts a column's name from the variable's, and the readers pass over it.
    return {name: name + " " * (name in (*SOURCES, "source")) for name in names}


def _tested(tests: SubsetTests, sums: GroupSums) -> dict[str, Any]:
    """The variables of one estimator and one column."""
    means, cl = np.full((2, GROUPS, 2), np.nan), np.full((2, 2, _MOST_BANDS), np.nan)
    edges, used = np.full((2, _MOST_BANDS), np.nan), sums.usable
    results: list[ChiSquare | str] = ["it has one value, or too few sources with another"] * 2
    if len(used) > 1:
        spectrum = tests.signal_spectrum(sums.shear.sum(axis=0), sums.response.sum(axis=0), sums.own_squares)
        covariance = sums.noise(used) + tests.cosmic_variance(sums.response[used], spectrum)
        means[0, used], means[1, used], results[0] = against_constant(sums.means(used), covariance)
        if sums.mixing < _LEAST_MIXED:
            results[1] = (
                "most cells hold too few sources"
                if sums.mixing_by_chance < 2 * _LEAST_MIXED
                else "its two halves lie in different parts of the sky"
            )
        elif difference := tests.difference(*sums.halves):
            bands = len(difference.edges) - 1
            cl[0, :, :bands], cl[1, :, :bands], results[1] = difference.cl, difference.error, difference.test
            edges[:, :bands] = difference.edges[:-1], difference.edges[1:]
        else:
            results[1] = "the footprint has too few cells"
    made = [x if isinstance(x, ChiSquare) else None for x in results]
    return {
        "chi2": [x.value if x else np.nan for x in made],
        "freedom": [x.freedom if x else 0 for x in made],
        "probability": [x.probability if x else np.nan for x in made],
        "why_not": [x if isinstance(x, str) else "" for x in results],
        **dict(zip(("mean_shear", "mean_shear_error"), means, strict=True)),
        **dict(zip(("cl", "cl_error"), cl, strict=True)),
        **dict(zip(("ell_from", "ell_below"), edges, strict=True)),
    }
