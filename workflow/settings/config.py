"""A whole suite, and the rules that hold between its sections."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, Self

from pydantic import model_validator

from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, EstimatorTable, needed_sums
from radiowl.estimators.sums import Sums

from .analysis_sections import Assumed, Fit
from .catalogue_sections import Catalogue
from .faraday_sections import Derotation, Faraday
from .partner_sections import PARTNER_SECTIONS, Lenses, Optical
from .sections import MAX_BINS, Chunks, Galaxies, MonteCarlo, Radio, Section, Sky, Spectra, setting
from .skies import Fields
from .theory_sections import Redshifts, Theory
from .user_functions import UserFunction

#: The keys whose values are tables of rules, with the user's columns as their keys.
SELECTS = ("catalogue.select", *(f"{section}.catalogue.select" for section in PARTNER_SECTIONS))
#: Sections that change a suite just by being there.
SWITCHES = {
    "catalogue": Catalogue(),
    "radio": Radio(),
    "faraday": Faraday(),
    "optical": Optical(),
    "lenses": Lenses(),
}


class Config(Section):
    """A suite: the checked settings of one survey. Make one with `load_config`.

    Its attributes are the sections and keys of a suite file. It shows only the settings that differ from
    their defaults, and `model_dump()` gives them all.

    Example:
        >>> from radiowl.workflow import load_config
        >>> load_config({"sky": {"nside": 64, "area_deg2": 5000}, "seed": 7})
        Config, with the defaults except for:
          seed = 7
          sky.nside = 64
          sky.area_deg2 = 5000.0
    """

    name: str = setting(
        "suite",
        "The title of reports, and the default name of the store. Unset: the name of the suite's file.",
        min_length=1,
    )
    seed: int = setting(1, "The seed of every random number.", ge=0, lt=2**63)
    user_functions: list[UserFunction] | None = setting(
        None,
        "A store's record of [your own systematic and estimators](../guides/own_functions.md#the-store). "
        "`run` writes it, so do not set it yourself.",
    )
    sky: Sky = Sky()
    galaxies: Galaxies = Galaxies()
    radio: Radio | None = None
    faraday: Faraday | None = None
    derotation: Derotation = Derotation()
    theory: Theory = Theory()
    fields: Fields = Fields()
    spectra: Spectra = Spectra()
    monte_carlo: MonteCarlo = MonteCarlo()
    catalogue: Catalogue | None = None
    optical: Optical | None = None
    lenses: Lenses | None = None
    chunks: Chunks = Chunks()
    assumed: Assumed = Assumed()
    fit: Fit = Fit()

    def __repr__(self) -> str:
        changed = flattened(self.model_dump(exclude_defaults=True))
        switches = {
            name: dict[str, object]() for name, blank in SWITCHES.items() if getattr(self, name) == blank
        }
        lines = [
            f"\n  {key} = {json.dumps(x, ensure_ascii=False)}" for key, x in (changed | switches).items()
        ]
        return f"Config, with the defaults{' except for:' if lines else ''}{''.join(lines)}"

    __str__ = __repr__

    @property
    def partners(self) -> list[Optical | Lenses]:
        """The other surveys that the radio survey is crossed with."""
        return [x for x in (self.optical, self.lenses) if x]

    @property
    def systematic(self) -> UserFunction | None:
        return next((x for x in self.user_functions or [] if x.is_systematic), None)

    @property
    def user_estimators(self) -> list[UserFunction]:
        return [x for x in self.user_functions or [] if not x.is_systematic]

    @property
    def estimators(self) -> list[str]:
        """The names of the estimators that the suite runs: `monte_carlo.estimators`, and then any user's."""
        return self.monte_carlo.estimators + [x.name for x in self.user_estimators]

    @property
    def estimator_table(self) -> EstimatorTable:
        """Every estimator that the suite knows, whether or not it runs it."""
        return ESTIMATORS | {x.name: x.estimator for x in self.user_estimators}

    def sums_for(self, estimators: Iterable[str]) -> Sums:
        return needed_sums(estimators, self.estimator_table)

    @property
    def may_hold_pattern(self) -> bool:
        """Whether a user's function may put a pattern into the maps of mocks that have no signal."""
        return self.catalogue is None and any(x.adds_pattern for x in self.user_functions or [])

    @property
    def has_own_redshifts(self) -> bool:
        """Whether the n(z) is that of the galaxies.

        A simulation's always is. A catalogue's is only if the suite gives it.
        """
        if self.catalogue is None or self.theory.nz_files or self.catalogue.own_nz:
            return True
        return self.has_own_bins and self.theory.nz != Redshifts()

    @property
    def has_own_bins(self) -> bool:
        is_split = bool(self.catalogue and self.catalogue.columns.z)
        return is_split or self.theory.bin_edges != Theory().bin_edges

    def with_band_width(self, width: int) -> Self:
        return self.model_copy(update={"spectra": self.spectra.model_copy(update={"band_width": width})})

    @property
    def assumed_galaxies(self) -> dict[str, object]:
        """The keys of [assumed.galaxies] that are set."""
        return self.assumed.galaxies.model_dump(exclude_none=True)

    @property
    def needs_drawn_galaxies(self) -> bool:
        """Whether the estimators' weights and responses come from drawn galaxies, not from an integral."""
        is_trained = any(ESTIMATORS[name].is_trained for name in self.monte_carlo.estimators)
        return bool(self.has_real_discs or self.has_screen or self.derotation.measure or is_trained)

    @property
    def has_real_discs(self) -> bool:
        """Whether a simulation's galaxies are beyond the model that most estimators have of them."""
        return _has_real_discs(self.model_dump(include={"galaxies", "radio", "catalogue"}))

    @property
    def has_screen(self) -> bool:
        """Whether a simulation's sources lie behind a Faraday screen."""
        return bool(self.faraday and self.faraday.screen)

    @property
    def has_inexact_models(self) -> bool:
        """Whether the estimators' model differs from the true galaxies.

        Iterating on the true galaxies would then hide a bias that a real survey has.
        """
        return bool(self.assumed_galaxies) or self.has_real_discs or self.has_screen or self.may_hold_pattern

    @model_validator(mode="before")
    @classmethod
    def _inexact_models_stop_iteration(cls, values: Any) -> Any:
        with suppress(AttributeError, KeyError, TypeError):  # Whatever is not a table fails later.
            assumed = values.get("assumed", {}).get("galaxies", {})
            faraday = values.get("faraday")
            has_screen = faraday is not None and (faraday.get("mean") or faraday.get("rms", Faraday().rms))
            if _has_real_discs(values) or has_screen or any(value is not None for value in assumed.values()):
                return values | {"monte_carlo": {"iterate": []} | values.get("monte_carlo", {})}
        return values

    @model_validator(mode="before")
    @classmethod
    def _catalogue_defaults(cls, values: object) -> object:
        names = ("catalogue", "galaxies", "theory")
        if not isinstance(values, dict) or "catalogue" not in values:
            return values
        if not all(isinstance(values.get(name, {}), dict) for name in names):
            return values
        catalogue, galaxies, theory = (values.get(name, {}) for name in names)
        return values | {
            "catalogue": {"compare_theory": bool(set(theory) - {"bin_edges"})} | catalogue,
            "galaxies": {"shapes": "catalogue"} | galaxies,
        }

    @model_validator(mode="before")
    @classmethod
    def _no_files_no_alignment(cls, values: Any) -> Any:
        with suppress(AttributeError, KeyError, TypeError):
            if values["fields"]["kind"] == "files" and values["fields"].get("ia") is None:
                return values | {"theory": values.get("theory", {}) | {"ia_amplitude": 0.0}}
        return values

    @model_validator(mode="after")
    def _simulates_its_fields(self) -> Self:
        if self.catalogue and self.fields.kind != "gaussian":
            raise ValueError(
                f'fields.kind = "{self.fields.kind}" is for mocks, and a [catalogue] has none. Remove one of '
                "them"
            )
        if self.catalogue and self.monte_carlo.twins:
            raise ValueError("monte_carlo.twins is for mocks, and a [catalogue] has none. Remove one of them")
        return self

    @model_validator(mode="after")
    def _knows_its_faraday_rotation(self) -> Self:
        if self.catalogue and self.faraday:
            raise ValueError(
                "[faraday] simulates Faraday rotation, and a [catalogue] has its own. Remove [faraday], and "
                "take the rotation out with [derotation]"
            )
        if self.derotation.rm is not None and not self.catalogue:
            raise ValueError(
                "derotation.rm is a catalogue's known screen. For a simulation, remove it, and describe what "
                "that map would leave with faraday.mean and faraday.rms"
            )
        return self

    @model_validator(mode="after")
    def _can_have_its_partners(self) -> Self:
        for partner in self.partners:
            name = partner.section
            if self.fields.kind != "gaussian":
                raise ValueError(
                    f'[{name}] is drawn only on Gaussian skies, and fields.kind is "{self.fields.kind}". '
                    "Remove one of them"
                )
            if self.theory.spectra_file:
                raise ValueError(
                    f"[{name}] needs a cosmology, and theory.spectra_file is a table of the radio survey's "
                    "spectra. Remove one of them"
                )
            if self.catalogue and not (partner.catalogue and partner.catalogue.path):
                raise ValueError(
                    f"a real [catalogue] is crossed only with real data. Set {name}.catalogue.path, or "
                    f"remove [{name}]"
                )
            if partner.catalogue and not self.catalogue:
                raise ValueError(
                    f"[{name}.catalogue] is real data, and this suite is a simulation. Remove it, or give "
                    "the radio sources in [catalogue]"
                )
            if partner.area_deg2 and self.sky.geometry == "flat":
                raise ValueError(
                    f'{name}.area_deg2 has no meaning with sky.geometry = "flat". Give {name}.mask'
                )
        if self.catalogue and self.optical and self.catalogue.noise == "model":
            raise ValueError(
                'catalogue.noise = "model" cannot simulate the galaxies that [optical] shares with the radio '
                'survey. Use noise = "rotations"'
            )
        if self.lenses and self.lenses.randoms and not self.catalogue:
            raise ValueError(
                "lenses.randoms is for real lenses. For a simulation, give the footprint as lenses.mask"
            )
        if self.lenses and self.catalogue and not (self.lenses.randoms or self.lenses.has_own_footprint):
            raise ValueError(
                "the density of real lenses needs to know where they could have been found. Set lenses.mask "
                "or lenses.randoms"
            )
        return self

    @model_validator(mode="after")
    def _needs_catalogue(self) -> Self:
        if self.catalogue is not None:
            return self
        for section, values in (
            ("galaxies", self.galaxies.model_dump()),
            ("assumed.galaxies", self.assumed_galaxies),
        ):
            for key, value in values.items():
                if value == "measure" and key != "shapes":
                    raise ValueError(f'{section}.{key} = "measure" needs a [catalogue]. Give a number')
                if "catalogue" in _listed(value):
                    raise ValueError(
                        f'{section}.{key} = "catalogue" needs a [catalogue]. Give "rayleigh" or a table'
                    )
        return self

    @model_validator(mode="after")
    def _simulates_its_discs(self) -> Self:
        for key in ("lumpiness", "alignment"):
            if self.catalogue and set(_listed(getattr(self.galaxies, key))) != {getattr(Galaxies(), key)}:
                raise ValueError(
                    f"galaxies.{key} is for simulations, and a [catalogue] brings its own galaxies. Remove it"
                )
        return self

    @model_validator(mode="after")
    def _can_assume(self) -> Self:
        if self.assumed_galaxies and self.catalogue:
            raise ValueError(
                "[assumed.galaxies] is for simulations, whose truth is known. With a [catalogue], [galaxies] "
                "is what the estimators assume, so move these keys there"
            )
        if self.assumed_galaxies and self.monte_carlo.iterate:
            raise ValueError(
                "monte_carlo.iterate cannot go with [assumed.galaxies]: iterating on the true galaxies would "
                "undo the bias that a wrong model causes. Remove one of them"
            )
        return self


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _has_real_discs(values: Mapping[str, Any]) -> bool:
    galaxies = values.get("galaxies", {})
    return values.get("catalogue") is None and (
        values.get("radio") is not None
        or "discs" in _listed(galaxies.get("shapes"))
        or "turn" in _listed(galaxies.get("alignment"))
        or any(_listed(galaxies.get("lumpiness")))
    )


def by_bin(values: Mapping[str, object], bins: int, section: str = "galaxies") -> list[dict[str, Any]]:
    """Return each bin's own galaxy settings."""
    owner = f"[{section}]" if section in PARTNER_SECTIONS else "the suite"
    if bins > MAX_BINS:
        raise InputError(
            f"{owner.replace('the', 'This')} has {bins} bins, and the limit is {MAX_BINS}. Merge some."
        )
    for key, value in values.items():
        if isinstance(value, list) and len(value) != bins:
            raise InputError(
                f"{section}.{key} has {len(value)} values, and {owner} has {bins} bins. "
                f"Give one value, or a list of {bins}."
            )
    return [{key: x[i] if isinstance(x, list) else x for key, x in values.items()} for i in range(bins)]


def recorded(config: Config) -> dict[str, object]:
    """The settings as a store keeps them: all but the chunking, which changes nothing."""
    settings = config.model_dump(exclude={"chunks"})
    if config.fields.kind == "files" and not config.fields.states_frame:  # It is left to their headers.
        del settings["fields"]["frame"]
    return settings


def flattened(settings: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """The settings by dotted key. Each of `SELECTS` stays whole."""
    flat: dict[str, object] = {}
    for key, value in settings.items():
        if isinstance(value, dict) and (prefix + key).lower() not in SELECTS:
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def with_further_estimators(config: Config, names: list[str]) -> Config:
    """The same suite, with these estimators after its own."""
    estimators = list(dict.fromkeys(config.monte_carlo.estimators + names))
    return config.model_copy(
        update={"monte_carlo": config.monte_carlo.model_copy(update={"estimators": estimators})}
    )


def require_config(config: object) -> None:
    if not isinstance(config, Config):
        raise InputError(f"Expected a Config, not {type(config).__name__}. Make one with load_config.")
