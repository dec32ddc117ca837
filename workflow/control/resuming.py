"""Decide what an existing store may keep, and record where a store came from."""

import json
import math
from collections.abc import Iterable
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from radiowl.arrays import Real
from radiowl.draws import Stream
from radiowl.errors import InputError
from radiowl.theory.matrices import largest_difference, to_matrices, to_pairs

from ..functions.trials import agree
from ..notes import Notes
from ..readers.theory_files import SAME_SPECTRA
from ..settings.config import SWITCHES, Config, flattened, recorded
from ..settings.monte_carlo_plan import FIRST_ENSEMBLES, SIZED_BY, MonteCarloPlan
from ..stages.estimate import estimate
from ..stages.simulate import lazy_sky
from ..storage.files import PARTIAL
from ..storage.identity import (
    FORMAT_VERSION,
    UNFINISHED,
    Root,
    counts_digest,
    find_root,
    has_lost_its_identity,
    is_unused,
    read_root,
)
from ..storage.store import Store
from ..surveys.observation import Observation
from .precision import Counts

_LIBRARIES = ("radiowl", "numpy", "scipy", "numba", "ducc0", "pyccl", "dask", "xarray", "zarr")
_CURE = "Choose another store, or pass --overwrite."
#: Settings that choose which realisations are used, and change none of them.
_FREE = (
    "name",
    "user_functions",  # They have checks of their own.
    "monte_carlo.max_iterations",
    "monte_carlo.tolerance",
    "monte_carlo.precision",
    "monte_carlo.iterate",
    "monte_carlo.twins",
    "monte_carlo.self_pairs",
    "catalogue.own_nz",
    "fit.",
    "assumed.theory.",
)
#: Inputs that have a digest for each mock, so that more mocks can be added.
_ONE_FOR_EACH_MOCK = ("fields.shear", "fields.ia")
#: Groups that are derived from the realisations, and written again by every run.
SUMMARIES = ("spectra", "iterations", "windows")


def provenance(observation: Observation) -> Root:
    """The root's attributes. They hold no time and no host, so equal suites give equal files."""
    survey = observation.survey
    return {
        "format_version": FORMAT_VERSION,
        "config": recorded(survey.config),
        "inputs": survey.input_digests,
        "counts_sha256": counts_digest(population.count for population in survey.populations.values()),
        "versions": {name: version(name) for name in _LIBRARIES},
        "written_by": version("radiowl"),
    }


def existing(store: Store, overwrite: bool) -> Root | None:
    """Return the root's attributes, or None for a place that is free. Refuse anything that is not ours."""
    if is_unused(store) or (overwrite and (find_root(store) or has_lost_its_identity(store))):
        return None
    return read_root(store)


def check_compatible(store: Store, old: Root, new: Root, notes: Notes) -> None:
    # Validating fills in any setting that is newer than the store.
    configs = [Config.model_validate(root["config"]) for root in (old, new)]
    before, after = (flattened(recorded(config)) for config in configs)
    _check_same_functions(store, *configs)
    for name in SWITCHES:
        section = "a [catalogue]" if name == "catalogue" else f"[{name}]"
        if (name in before) != (name in after):  # Only an absent section is a key itself.
            raise InputError(f"{store} was made {'without' if name in before else 'with'} {section}. {_CURE}")
    problems = []
    for key, now in after.items():
        if key.startswith(_of_theory_alone(configs[1])):
            continue
        was = before.get(key, now)  # fields.frame may be unset. The maps' digests hold its effect.
        if key in _ONE_FOR_EACH_MOCK and key in old["inputs"] and key in new["inputs"]:
            same = [a == b for a, b in zip(old["inputs"][key], new["inputs"][key], strict=False)]
            if not all(same):
                problems.append(
                    f"other maps in {key} for mock {same.index(False)}, or read their headers otherwise"
                )
        elif key in old["inputs"] and key in new["inputs"]:  # Files may move, but not change.
            if old["inputs"][key] != new["inputs"][key]:
                problems.append(
                    f"other contents of {key} (it had {json.dumps(was)}, and this suite has "
                    f"{json.dumps(now)})"
                )
        elif key in SIZED_BY:
            assert isinstance(now, int)
            assert isinstance(was, int)
            if now < was and _finished_past(store, key, now):
                problems.append(f"{key} = {was}, and this suite's {now} would discard finished work")
        elif key == "monte_carlo.keep_maps" and _maps_kept(now) >= _maps_kept(was):
            continue
        elif now != was and not key.startswith(_FREE):
            problems.append(f"{key} = {_shown(was)}, and this suite has {_shown(now)}")
    if problems:
        raise InputError(f"{store} was made with {'; and with '.join(problems)}. {_CURE}")
    for stored, given in zip(*(config.user_functions or [] for config in configs), strict=True):
        if not agree(stored, given):  # With other settings, the trial would have had other sources.
            raise InputError(
                f"{store} was made with another {stored}. Its code is the same, but its results are not, so "
                f"a file or a library that it uses has changed. {_CURE}"
            )
    if old["counts_sha256"] not in (None, new["counts_sha256"]):
        if "catalogue" not in before or old["versions"].get("numpy") == new["versions"]["numpy"]:
            raise _misread(store, "galaxy counts")
        raise InputError(
            f"{store} was made with another NumPy, which drew other galaxy counts from this seed. {_CURE}"
        )
    if changed := [
        f"{name} {was}" for name, was in old["versions"].items() if new["versions"].get(name) != was
    ]:
        notes.warn(
            f"This store was started with {', '.join(changed)}. Results may differ in their last digits."
        )
        new["versions"] = old["versions"]


def _of_theory_alone(config: Config) -> tuple[str, ...]:
    """The keys that describe real partners to the theory. No realisation depends on them."""
    keys: list[str] = []
    for partner in config.partners:
        if partner.catalogue:
            own = ["nz", "photo_z_error", "ia_", "bias", "catalogue.own_nz"] + ["bin_edges"] * (
                not partner.catalogue.columns.z
            )
            keys += [f"{partner.section}.{key}" for key in own]
    return tuple(keys)


def _check_same_functions(store: Store, old: Config, new: Config) -> None:
    def listed(config: Config) -> str:
        return " and ".join(f"the {x}" for x in config.user_functions or []) or "no function of your own"

    def roles(config: Config) -> list[str | None]:
        return [None if x.is_systematic else x.name for x in config.user_functions or []]

    if roles(old) != roles(new):
        cure = "Pass the same to run in Python, in that order, to go on with it. " * bool(old.user_functions)
        raise InputError(
            f"{store} was made with {listed(old)}, and this run has {listed(new)}. {cure}{_CURE}"
        )
    for stored, given in zip(old.user_functions or [], new.user_functions or [], strict=True):
        if stored.fingerprint != given.fingerprint:
            raise InputError(
                f"{store} was made with another {stored}: its code differs, or a value that it uses, or the "
                f"version of Python. {_CURE}"
            )


def _maps_kept(setting: object) -> float:
    return setting if isinstance(setting, int) else math.inf  # "all"


def _misread(store: Store, what: str) -> InputError:
    return InputError(
        f"{store} has other {what} than its files give now, so the radiowl that made it misread them. Pass "
        "--overwrite to make it afresh, or choose another store."
    )


def with_stored_theory(store: Store, observation: Observation) -> Observation:
    """Go on with the theory that the store's mocks were drawn from, even if it is pyccl's and wrong."""
    theory, stored = observation.theory, store.read("theory/cl")
    if theory is None or stored is None or not observation.sampler.feels_signal:
        return observation
    today = theory.compute(observation.survey.lmax)
    if stored.shape != to_pairs(today).shape:
        return observation
    as_stored, legacy = to_matrices(stored), replace(theory, trusts_pyccl=True)
    error = largest_difference(as_stored, today)
    if error > SAME_SPECTRA and largest_difference(as_stored, legacy.compute(len(today) - 1)) < SAME_SPECTRA:
        observation.notes.warn(
            f"This store's mocks are drawn from spectra that are up to {error:.1%} off the theory, as "
            "pyccl's are for a bin at low z. Its estimators' biases hold, but a fit is shifted. Pass "
            "--overwrite to make it afresh."
        )
        return observation.with_theory(legacy)
    return observation


def check_same_reading(store: Store, observation: Observation, theory: Real | None) -> None:
    """Refuse a store whose files an older radiowl read otherwise.

    New realisations would be mixed with those of other input.
    """
    survey = observation.survey
    today = {"survey/weight_all": survey.populations["all"].weight}
    if theory is not None and observation.sampler.feels_signal:
        today["theory/cl"] = to_pairs(theory)
    if not observation.sampler.feels_signal:
        name = survey.config.monte_carlo.estimators[0]
        sky = lazy_sky(survey, [name], observation.sampler, None, Stream.MOCKS, np.arange(1), 1, None)
        today[f"maps/{name}/gamma1"] = estimate(sky, name)["gamma1"].compute(scheduler="synchronous").values
    for path, values in today.items():
        stored = store.read(path)
        # Libraries' versions may move the theory by far less than this. A lost chunk is NaN, and passes.
        if stored is not None and (
            stored.shape != values.shape or np.any(np.abs(stored - values) > 3e-3 * np.abs(values).max())
        ):
            raise _misread(store, f"values in /{path}")


def _shown(value: object) -> str:
    return "none" if value is None else json.dumps(value)


def _finished_past(store: Store, key: str, size: int) -> bool:
    """Whether the store has work that this value of a key of `SIZED_BY` would discard."""
    if (
        "mocks" in SIZED_BY[key]
        and (store.metadata("maps/truth/gamma1") or {"shape": [0]})["shape"][0] > size
    ):
        return True
    checksums = (store.read(f"realisations/{ensemble}/checksum") for ensemble in SIZED_BY[key])
    return any(x is not None and np.any(x[size:] >= 0) for x in checksums)


def not_yet_passed(store: Store, old: Root, counts: list[Counts]) -> list[Counts]:
    """These counts, from the first that discards no finished work. The last is always among them.

    The counts that an earlier run had reached may be enough, so they are tried first.
    """
    before = Config.model_validate(old["config"]).monte_carlo
    reached = Counts(before.mocks, before.realisations)
    is_reached = before.realisations and (before.precision or store.attributes().get("status") != UNFINISHED)
    if is_reached and Counts(*map(max, reached, counts[-1])) == counts[-1]:
        return list(dict.fromkeys(Counts(*map(max, reached, own)) for own in counts))
    for k, own in enumerate(counts[:-1]):
        if not any(_finished_past(store, f"monte_carlo.{key}", size) for key, size in own._asdict().items()):
            return counts[k:]
    return counts[-1:]


def basis(observation: Observation) -> dict[str, int]:
    """The settings on which later ensembles rest, since they simulate the averages of earlier ones."""
    mocks = observation.size if observation.sampler.feels_signal else 0
    survey, settings = observation.survey, observation.survey.config.monte_carlo
    sizes = {"mocks": mocks, "realisations": settings.realisations}
    switches = {
        "self_pairs": settings.self_pairs,
        "footprints": any(
            survey.couplings.overlap(survey.sample_of(name)) for name in survey.plan.estimators
        ),
    }
    return sizes | {name: 1 for name, is_on in switches.items() if is_on}


def outgrown(old: Root | None, observation: Observation) -> list[str]:
    """The groups that more mocks have made needless."""
    if old is None:
        return []
    before = MonteCarloPlan.of(Config.model_validate(old["config"]))
    return [f"realisations/{name}" for name in observation.survey.plan.outgrown(before)]


def discard_stale(store: Store, based_on: dict[str, int], outgrown: list[str]) -> None:
    """Remove half-written files, the summaries, and ensembles that rest on averages that will change."""
    for name in store.sizes():
        if name.endswith(PARTIAL):
            store.remove(name)
    later = ensemble_groups(store) - {f"realisations/{name}" for name in FIRST_ENSEMBLES}
    stale = [group for group in sorted(later) if store.attributes(group).get("based_on") != based_on]
    for group in (*SUMMARIES, *stale, *outgrown):
        _remove_group(store, group)


def discard_damaged(store: Store, ensembles: Iterable[str]) -> None:
    """Remove any of these unused ensembles that has a damaged file, since nothing else would mend it."""
    for group in ensembles:
        sizes = store.sizes(group)
        arrays = {name.rpartition("/")[0] for name in sizes} - {group}
        damaged = [name for path in arrays for name in store.damaged_files(path, sizes)]
        if not store.attributes(group).get("ready") or any(x in sizes or "zarr.json" in x for x in damaged):
            _remove_group(store, group)


def ensemble_groups(store: Store) -> set[str]:
    return {f"realisations/{name}" for name in store.subgroups("realisations")}


def _remove_group(store: Store, group: str) -> None:
    store.remove(f"{group}/zarr.json")  # First, so that a half-removed group never counts.
    store.remove(group)
