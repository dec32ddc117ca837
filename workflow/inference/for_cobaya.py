"""`Likelihood` as a component of Cobaya. docs/guides/cobaya.yaml shows its use.

A chain names its cosmology for CAMB or CLASS. Were such a name passed over, lensing would stay at its
assumed cosmology while the chain moved. So each is followed, or the chain is refused.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from radiowl.errors import InputError

from .analyses import AnalysisName
from .likelihood import Likelihood
from .parameters import PARAMETERS, PARTNER_PARAMETERS

try:
    import cobaya.likelihood
    import cobaya.log
    import cobaya.model
    import cobaya.theory
    from cobaya.theories.camb import CAMB
    from cobaya.theories.classy import classy
    from cobaya.theories.cosmo import BoltzmannBase
except ImportError:
    raise InputError("CobayaLikelihood needs the cobaya library. Install radiowl's cobaya extra.") from None

_RENAMES = [pair for theory in (CAMB, classy) for pair in theory.get_defaults()["renames"].items()]


def _spellings(*names: str) -> set[str]:
    """These parameters' names, with every other name that Cobaya's tables for CAMB and CLASS give them."""
    others = {x for pair in _RENAMES if set(pair) & set(names) for x in pair} - set(names)
    return _spellings(*names, *others) if others else set(names)


#: CAMB's or CLASS's name for each of our parameters.
_THEIRS = {
    "omega_m": "omegam",
    "omega_b": "omegab",
    "sigma_8": "sigma8",
    "S8": "S_8",
    "h": "H0",
    "n_s": "ns",
    "w0": "w",
}
_OURS = {name: name for name in PARAMETERS} | {
    x: name for name in PARAMETERS for x in sorted(_spellings(_THEIRS.get(name, name)))
}
#: CLASS's omega_b and omega_m are densities times h². Ours are not.
_AMBIGUOUS = {"omega_b", "omega_m"}
_BARYON_DENSITY = _spellings("ombh2")
_DARK_MATTER = _spellings("omch2", "omegac", "omegal") | {"Omega_c", "omegamh2", "omega_m"}
#: Their parameters that set one of ours without being it.
_SET_BY = {
    "omega_m": _DARK_MATTER,
    "omega_b": _BARYON_DENSITY,
    "sigma_8": _spellings("As") | {"logA", "ln10^{10}A_s", "ln_A_s_1e10"},
    "h": {"cosmomc_theta", "theta_MC_100", "thetastar", "100*theta_s", "theta_s_100", "theta_s_1e2"},
}
#: Those that lensing does not feel, and the values at which it does not feel some others.
_UNFELT = _spellings(
    "tau", "zrei", "deltazrei", "YHe", "nt", "ntrun", "helium_redshift", "helium_delta_redshift"
)
_UNFELT |= {"r", "Alens", "N_ncdm"}
_USUAL = dict.fromkeys(_spellings("omk", "nrun", "nrunrun", "omegan") | {"omnuh2", "meffsterile"}, 0.0)
_USUAL |= {"nnu": 3.044, "N_ur": 3.044, "TCMB": 2.7255, "T_cmb": 2.7255, "cs2": 1.0, "cs2_fld": 1.0}
_NEUTRINO_MASS = ("mnu", "m_ncdm")
#: A chain with any of these names is one for CLASS.
_OF_CLASS = {"omega_cdm", "Omega_cdm", "Omega_m", "Omega_b", "A_s", "ln10^{10}A_s", "tau_reio", "100*theta_s"}
#: CLASS takes our other names as they are, or as Cobaya renames them.
_NOT_OF_CLASS = {
    "sigma_8",
    "S_8",
    "w0",
    "ombh2",
    "baryon_log_mass",
    "ia_amplitude",
    "ia_eta",
    *PARTNER_PARAMETERS,
}


class _Refusal(cobaya.log.LoggedError, InputError):  # type: ignore[misc]
    """An error that Cobaya will show. It takes most other errors for ln L = −∞."""


def _quantity(name: str) -> str:
    """Which of our parameters this name is or sets, with σ₈ for S8. The name itself if none."""
    ours = _OURS.get(name) or next((x for x, setters in _SET_BY.items() if name in setters), name)
    return "sigma_8" if ours == "S8" else ours


def _one_name_for_each(offered: set[str]) -> list[str]:
    """One name for each quantity: radiowl's own, or else the first alias that is there."""
    followed = [name for name in PARAMETERS if name in offered]
    for alias in _OURS:
        if alias in offered and _quantity(alias) not in map(_quantity, followed):
            followed.append(alias)
    return followed


def _fixed_in(theory: "cobaya.theory.Theory") -> dict[str, Any]:
    """The values in a theory's extra_args.

    There, Omega_Lambda = 0 only asks CLASS for dark energy that is a fluid.
    """
    given = getattr(theory, "extra_args", None) or {}
    return {name: x for name, x in given.items() if (name, x) != ("Omega_Lambda", 0)}


class CobayaLikelihood(cobaya.likelihood.Likelihood):  # type: ignore[misc]
    """`Likelihood` as a component of a Cobaya chain. It computes its own theory, and needs the cobaya extra.

    Attributes:
        store: The path of a store or of a SACC file.
        estimator: Whose spectra to use. It is required if the store has more than one.
        analysis: "joint", or any other that `Likelihood` takes.
        overrides: Changes to the store's [fit] and [assumed.theory].
        requires: Parameters that a theory of the chain must derive for radiowl, such as CAMB's `sigma8`.

    Example:
        >>> from cobaya.model import get_model
        >>> ours = {"class": "radiowl.workflow.CobayaLikelihood", "store": "quickstart.zarr"}
        >>> params = {"S8": {"prior": {"min": 0.5, "max": 1.0}}}
        >>> info = {"likelihood": {"radiowl": ours | {"estimator": "cbb"}}, "params": params, "debug": 30}
        >>> model = get_model(info)
        >>> bool(model.logpost({"S8": 0.746}) > model.logpost({"S8": 0.8}))
        True
    """

    store: str = ""
    estimator: str | None = None
    analysis: AnalysisName = "joint"
    overrides: dict[str, object] | None = None
    requires: list[str] | None = None

    @contextmanager
    def _shown(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise _Refusal(self.log, "%s", error) from None

    def initialize(self) -> None:
        with self._shown():
            if not self.store:
                raise InputError("Give the path of a store or of a SACC file, as the option store.")
            if unknown := [name for name in self.get_requirements() if name not in _OURS]:
                raise InputError(
                    f"requires has {unknown[0]}. Choose from "
                    f"{', '.join(x for x in _OURS if x not in PARTNER_PARAMETERS)}."
                )
            self._likelihood = Likelihood(self.store, self.estimator, self.analysis, self.overrides or {})
        if self._likelihood.tracers:
            self.log.info("The bins are the tracers %s.", ", ".join(self._likelihood.tracers))

    def get_requirements(self) -> list[str]:
        """CLASS cannot derive Ω_b, so H0 takes its place wherever the chain has Ω_b h²."""
        names = [self.requires] if isinstance(self.requires, str) else list(self.requires or [])
        derived = (
            _spellings("omegab") - set(self.input_params) if _BARYON_DENSITY & set(self.input_params) else ()
        )
        return list(dict.fromkeys("H0" if name in derived else name for name in names))

    def get_can_support_params(self) -> list[str]:
        """A partner's parameter that these spectra lack may belong to another likelihood of the chain."""
        return [*(x for x in _OURS if _OURS[x] in self._likelihood.assumed), *sorted(_BARYON_DENSITY)]

    def initialize_with_params(self) -> None:
        """Give CLASS its parameters back early, if radiowl has taken them all.

        Cobaya next refuses a CLASS that has no parameter left, before it has handed over its model.
        """
        callers = (x.frame.f_locals.get("self") for x in inspect.stack(0))
        if model := next((x for x in callers if isinstance(x, cobaya.model.Model)), None):
            for theory in (x for x in model.theory.values() if not x.input_params):
                self._give_back(theory, model)

    def initialize_with_provider(self, provider: "cobaya.theory.Provider") -> None:
        super().initialize_with_provider(provider)
        model = provider.model
        if any(self._give_back(theory, model) for theory in model.theory.values()):
            model.add_requirements({})  # Cobaya works out again what depends on what, and calls this again.
            return
        with self._shown():
            self._follow(model)

    def _give_back(self, theory: "cobaya.theory.Theory", model: "cobaya.model.Model") -> bool:
        """Cobaya gives CLASS only the parameters that no other component takes. So share ours with it.

        One that the chain defines for radiowl alone, such as Ω_b beside CLASS's Ω_b h², is not shared.
        """
        if not theory.get_allow_agnostic():
            return False
        elsewhere = {name for x in model.components if x is not self for name in x.input_params}
        formulas, before = model.parameterization.input_dependencies, len(theory.input_params)
        for name in sorted(
            set(self.input_params) - elsewhere - _NOT_OF_CLASS, key=lambda x: (x in formulas, x)
        ):
            if _quantity(name) not in map(_quantity, [*theory.input_params, *_fixed_in(theory)]):
                theory.input_params = [*theory.input_params, name]
        return len(theory.input_params) > before

    def _follow(self, model: "cobaya.model.Model") -> None:
        """Settle which of the chain's names give our parameters, and report every other that matters."""
        parameters = model.parameterization
        codes = [x for x in model.theory.values() if isinstance(x, BoltzmannBase)]
        fixed = {name: x for code in codes for name, x in _fixed_in(code).items()}
        sampled, constant = set(parameters.sampled_params()), fixed | parameters.constant_params()
        inputs = {*parameters.input_params(), *sampled, *fixed}
        has_class = any(isinstance(x, classy) for x in codes)
        not_physical = set() if has_class or (inputs & _OF_CLASS and not codes) else _AMBIGUOUS
        required = set(self.get_requirements()) - inputs
        if has_class and (lacking := required & _spellings("omegab")):
            raise InputError(
                f"CLASS cannot derive {min(lacking)}. Take it out of requires, and give omega_b in params."
            )
        offered = {*self.input_params, *required, *fixed} & (_OURS.keys() - (_AMBIGUOUS - not_physical))
        self._followed, self._constant = _one_name_for_each(offered), fixed
        covered = {_quantity(name) for name in self._followed}

        # What sets each quantity in the rest of the chain. Even a fixed A_s moves σ₈ as Ω_m moves.
        setters = {name: inputs & (x - not_physical) for name, x in _SET_BY.items()}
        density = setters["omega_b"] & {*self.input_params, *fixed} if "omega_b" not in covered else set()
        self._baryon_density = min(density, default=None)
        if density:
            covered.add("omega_b")
        if lost := {name: found for name, found in setters.items() if found and name not in covered}:
            self._report_lost(lost, bool(codes))

        # Two names for one quantity are free of each other, unless the chain defines one by a function.
        free = {_quantity(name) for name in self._followed if name in sampled or name in constant}
        synonyms = {x for x in offered.union(*setters.values()) - {*self._followed} if _quantity(x) in free}
        usual = _USUAL | dict.fromkeys(_NEUTRINO_MASS, self._likelihood.assumed["neutrino_mass"])
        of_codes = {name for code in codes for name in code.get_attr_list_with_helpers("input_params")}
        beyond = {
            name
            for name in (of_codes | (inputs & usual.keys())) - _UNFELT
            if _quantity(name) not in PARAMETERS and not _is_near(constant.get(name), usual.get(name))
        }
        if fixed.get("dark_energy_model", "fluid") not in (
            "fluid",
            "ppf",
            "DarkEnergyFluid",
            "DarkEnergyPPF",
        ):
            beyond.add("dark_energy_model")
        if ignored := sorted((synonyms & sampled) | beyond):
            followed = ", ".join([*self._followed, *density])
            self.log.warning("radiowl's spectra do not follow %s, but only %s.", ", ".join(ignored), followed)

    def _report_lost(self, lost: dict[str, set[str]], has_code: bool) -> None:
        """Refuse a chain whose cosmology cannot be followed.

        Lensing hardly feels Ω_b and h, so losing those only warns.
        """
        names, setters = ", ".join(_THEIRS[name] for name in lost), set[str]().union(*lost.values())
        aside = " With CLASS's names, omega_m is a density times h²." if "omega_m" in setters else ""
        cure = (
            f"Add requires: [{names}] to radiowl's options, so that CAMB or CLASS derives them."
            if has_code
            else f"To follow them, define {names} in params, each with value: 'lambda …'."
        )
        message = f"radiowl cannot follow this chain's {', '.join(sorted(setters))}.{aside} {cure}"
        if lost.keys() & {"omega_m", "sigma_8"}:
            raise InputError(message)
        self.log.warning("%s", message)

    def logp(self, _derived: object = None, **given: float) -> float:
        def value_of(name: str) -> float:
            known = self._constant | given
            return float(known[name] if name in known else self.provider.get_param(name))

        values = {_OURS[name]: value_of(name) / (100 if name == "H0" else 1) for name in self._followed}
        if self._baryon_density:
            h = values.get("h", self._likelihood.assumed["h"])
            values["omega_b"] = value_of(self._baryon_density) / h**2
        with self._shown():
            return self._likelihood(**values)


def _is_near(value: object, usual: float | None) -> bool:
    """Whether a value is the usual one, to a thousandth.

    CLASS's N_ur is about 1 less for each massive neutrino.
    """
    if usual is None or not isinstance(value, int | float):
        return False
    return abs(value - usual) <= 1e-3 * usual or (usual > 3 and abs(value - 2.032) < 0.003)
