"""Try a user's functions on a few sources before any long work, and record what kind each one is."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from radiowl.arrays import Complex
from radiowl.catalogues.binning import Sources
from radiowl.errors import InputError

from ..notes import Notes
from ..settings.config import Config
from ..settings.user_functions import UserFunction
from .calls import altered, estimator_terms, raw_terms
from .chunks import MEASURED

#: About so many sources are tried.
TRIAL_SOURCES = 2**14
_SEEDED = 'np.random.default_rng(table.attrs["seed"])'
#: Results agree if they are this near, as a share of their rms.
_ROUNDING = 1e-4
#: Rounding may move this share of the sources across a threshold.
_ON_A_THRESHOLD = 1e-3


def needs_trial(config: Config) -> bool:
    """Whether the suite holds functions, and not just a store's records of them."""
    return any(x.function for x in config.user_functions or [])


def after_trial(config: Config, sources: Sources, notes: Notes) -> Config:
    """The suite with its records completed. The estimators are tried on what any systematic returns."""
    records = []
    if systematic := config.systematic:
        sums = _trial_sums(systematic, partial(_changes, systematic), sources, notes)
        records.append(systematic.model_copy(update={"trial_sums": sums, "adds_pattern": True}))
        sources = altered(systematic, sources)
    if config.derotation.measure:  # An estimator's sources have had it taken out.
        sources = sources._replace(turn=np.zeros(len(sources.e), np.float32))
    records += [_tried_estimator(x, sources, notes) for x in config.user_estimators]
    return config.model_copy(update={"user_functions": records})


def agree(first: UserFunction, second: UserFunction) -> bool:
    """Whether two trials gave the same, but for rounding."""
    one, other = np.array(first.trial_sums), np.array(second.trial_sums)
    return one.shape == other.shape and _are_near(one, other, 0)


def _are_near(first: Complex, second: Complex, strays: float = _ON_A_THRESHOLD) -> bool:
    if not first.size:
        return True
    allowed = _ROUNDING * np.sqrt(np.mean(np.abs(first) ** 2, axis=0)) + 1e-6
    return bool(np.mean(np.abs(first - second) > allowed) <= strays)


def _changes(systematic: UserFunction, sources: Sources, seed: int) -> Complex:
    """What a systematic adds to each variable that it may change: (source, variable)."""
    after = altered(systematic, sources, seed)
    changes = [getattr(after, name) - x for name in MEASURED if (x := getattr(sources, name)) is not None]
    return np.asarray(np.nan_to_num(np.transpose(changes)))


def _trial_sums(
    record: UserFunction, results: Callable[[Sources, int], Complex], sources: Sources, notes: Notes
) -> list[float]:
    """A few sums of a function's results. Warn if those depend on more than each source and the seed."""
    first = results(sources, 0)
    if not _are_near(first, results(sources, 0), 0):
        notes.warn(
            f"The {record} gives other values each time that it is called, so this run cannot be repeated, "
            f"and workers may all draw the same random numbers. Draw them from {_SEEDED}."
        )
        return []
    some = np.arange(len(first)) % 3 == 1
    is_seeded = not np.array_equal(first, results(sources, 1))
    if not is_seeded and some.any() and not _are_near(first[some], results(sources.where(some), 0)):
        notes.warn(
            f"What the {record} gives for a source depends on which other sources come with it. It gets "
            "them in arbitrary chunks, so work out any mean or scale beforehand, and draw any random numbers "
            f"from {_SEEDED}."
        )
    # The variables may differ greatly in size, so each has sums of its own.
    sums = np.exp(1j * np.arange(len(first))) @ first / len(first) ** 0.5
    return [float(f"{x:.7g}") for x in (*np.arcsinh(sums.real), *np.arcsinh(sums.imag))]


def _tried_estimator(record: UserFunction, sources: Sources, notes: Notes) -> UserFunction:
    has_ia = raw_terms(record, sources, 0).shape[1] == 2
    record = record.model_copy(update={"has_ia": has_ia, "needs_angle": _needs_angle(record, sources)})
    results = partial(estimator_terms, record)
    terms, sums = results(sources, 0), _trial_sums(record, results, sources, notes)
    reads_p = not _are_near(terms, results(sources._replace(p=sources.p * np.complex64(np.exp(1j))), 0), 0)
    if reads_p and sums and not has_ia:
        notes.warn(
            f"The {record} uses the proxy angles, but returns None for the intrinsic alignment. So fits take "
            "its shear to hold all of the alignment, as that of standard does. If it removes the alignment, "
            "return shear, table.e - shear."
        )
    spin_2 = {name: getattr(sources, name) for name in ("e", "p", "true_shear", "true_ia")}
    turned = sources._replace(**{name: -x for name, x in spin_2.items() if x is not None})
    found = {
        "trial_sums": sums,
        "uses_angles": reads_p or record.needs_angle,
        "adds_pattern": not _are_near(terms, -results(turned, 0)),
    }
    return record.model_copy(update=found)


def _needs_angle(record: UserFunction, sources: Sources) -> bool:
    """Whether the terms are NaN without an angle. If all these sources have one, half are made to lose it."""
    if (lacks := sources.p == 0).any():
        return bool(np.isnan(raw_terms(record, sources, 0)[lacks]).any())
    lacks = np.arange(len(lacks)) % 2 == 0
    snr = None if sources.polarised_snr is None else np.where(lacks, np.nan, sources.polarised_snr)
    with suppress(InputError), np.errstate(all="ignore"):  # The survey may have no such source.
        return _needs_angle(record, sources._replace(p=sources.p * ~lacks, polarised_snr=snr))
    return False
