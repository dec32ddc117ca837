"""`Likelihood` as a component of Cobaya. docs/cobaya.yaml shows its use.

A chain names its cosmology for CAMB or CLASS. Were such a name passed over, lensing would stay at its
assumed cosmology while the chain moved. So each is followed, or the chain is refused.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from radiowl.errors import InputError

from .analyses import AnalysisName
from .likelihood import Likelihood
from .parameters import PARAMETERS

try:
    import cobaya.likelihood
    import cobaya.log
    import cobaya.theory
except ImportError:
    raise InputError("CobayaLikelihood needs the cobaya library. Install radiowl's cobaya extra.") from None

#: CAMB's and CLASS's names for our parameters.
_ALIASES = {
    "omega_m": ("omegam", "Omega_m"),
    "omega_b": ("omegab", "Omega_b"),
    "sigma_8": ("sigma8",),
    "S8": ("S_8",),
    "h": ("H0",),
    "n_s": ("ns",),
    "w0": ("w", "w0_fld"),
    "wa": ("wa_fld",),
}
_OURS = {name: name for name in PARAMETERS} | {x: name for name, some in _ALIASES.items() for x in some}
#: Their parameters that move ours without being one of them.
_MOVED_BY = {
    "omega_m": ("omch2", "ombh2", "omegamh2", "omegac", "omega_cdm", "Omega_cdm", "Omega_c", "Omega_Lambda"),
    "omega_b": ("ombh2", "omegabh2"),
    "sigma_8": ("As", "logA", "A_s", "ln10^{10}A_s", "ln_A_s_1e10"),
    "h": ("cosmomc_theta", "theta_MC_100", "thetastar", "100*theta_s", "theta_s_100", "theta_s_1e2"),
}
#: And those that our theory does not vary, with its defaults.
_BEYOND_US = dict.fromkeys(("mnu", "m_ncdm", "omk", "Omega_k", "nrun", "alpha_s"), 0.0) | {"nnu": 3.044}
#: In a chain with any of these, omega_b is CLASS's Ω_b h², and omega_m its Ω_m h².
_OF_CLASS = ("omega_cdm", "Omega_cdm", "Omega_m", "Omega_b", "A_s", "ln10^{10}A_s", "tau_reio", "100*theta_s")
_CLASS_INPUTS = {"omega_b", "omega_m", "Omega_m", "Omega_b", "h", "H0", "n_s", "sigma8", "w0_fld", "wa_fld"}


class _Refusal(cobaya.log.LoggedError, InputError):  # type: ignore[misc]
    """Cobaya shows its own errors, and takes most others for ln L = −∞."""


def _quantity(name: str) -> str:
    return "sigma_8" if _OURS[name] == "S8" else _OURS[name]


def _one_name_for_each(offered: set[str]) -> list[str]:
    """Ours, or else the first alias that is there."""
    followed = [name for name in PARAMETERS if name in offered]
    for alias in _OURS:
        if alias in offered and _quantity(alias) not in map(_quantity, followed):
            followed.append(alias)
    return followed


class CobayaLikelihood(cobaya.likelihood.Likelihood):  # type: ignore[misc]
    """Its options are `Likelihood`'s, with the path of a `store` or a SACC file. It computes its own theory.

    `requires` names parameters that a theory of the chain derives for it, such as CAMB's sigma8.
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
                raise InputError(f"requires has {unknown[0]}. Choose from {', '.join(_OURS)}.")
            self._likelihood = Likelihood(self.store, self.estimator, self.analysis, self.overrides or {})

    def get_requirements(self) -> list[str]:
        return [self.requires] if isinstance(self.requires, str) else list(self.requires or [])

    def get_can_support_params(self) -> list[str]:
        return list(_OURS)

    def initialize_with_provider(self, provider: "cobaya.theory.Provider") -> None:
        super().initialize_with_provider(provider)
        parameters, theories = provider.model.parameterization, provider.model.theory
        sampled, constant = set(parameters.sampled_params()), parameters.constant_params()
        inputs = {*parameters.input_params(), *sampled}
        is_class = bool(inputs & set(_OF_CLASS)) or any("class" in name.lower() for name in theories)
        physical = inputs & {"omega_b", "omega_m"} if is_class else set()
        offered = {*self.input_params, *self.get_requirements()} & (_OURS.keys() - physical)
        self._followed = _one_name_for_each(offered)

        # What sets each quantity in the rest of the chain. Even a fixed A_s moves σ₈ as Ω_m moves.
        causes = {name: (inputs & set(movers)) | (physical & {name}) for name, movers in _MOVED_BY.items()}
        covered = {_quantity(name) for name in self._followed}
        lost = {name: found for name, found in causes.items() if found and name not in covered}
        if lost:
            self._report_lost(lost, physical, is_class)
        for name, theory in theories.items():
            self._check_shared(name, theory)

        # Two names for one quantity are free of each other, unless the chain defines one by a function.
        free = {_quantity(name) for name in self._followed if name in sampled or name in constant}
        rivals = {name for name in offered - set(self._followed) if _quantity(name) in free}
        rivals |= {name for quantity in free for name in causes.get(quantity, ())} - {"ombh2"}
        beyond = {
            name for name, usual in _BEYOND_US.items() if abs(constant.get(name, math.inf) - usual) > 0.003
        }
        if ignored := sorted((rivals & sampled) | (beyond & inputs)):
            followed = ", ".join(self._followed)
            self.log.warning("radiowl's spectra do not follow %s, but only %s.", ", ".join(ignored), followed)

    def _report_lost(self, lost: dict[str, set[str]], physical: set[str], is_class: bool) -> None:
        """Lensing hardly feels Ω_b and h, so a chain may go on without them."""
        names = ", ".join(_ALIASES[name][-1 if is_class else 0] for name in lost)
        movers, misread = (
            ", ".join(sorted({x for found in lost.values() for x in found})),
            physical & set(lost),
        )
        aside = f" With CLASS's names, {min(misread)} is a density times h²." if misread else ""
        message = (
            f"radiowl cannot follow this chain's {movers}.{aside} If CAMB or CLASS is in the chain, add "
            f"requires: [{names}] to radiowl's options. If not, define {names} in params, each with "
            "value: 'lambda …'."
        )
        if misread or lost.keys() & {"omega_m", "sigma_8"}:
            raise _Refusal(self.log, "%s", message)
        self.log.warning("%s", message)

    def _check_shared(self, name: str, theory: "cobaya.theory.Theory") -> None:
        """Cobaya gives CLASS only those parameters that no other component takes."""
        taken = sorted((set(self.input_params) & _CLASS_INPUTS) - set(theory.input_params))
        if taken and theory.get_allow_agnostic():
            raise _Refusal(
                self.log,
                f"Cobaya gives {', '.join(taken)} to radiowl and not to {name}. Add input_params: "
                f"[{', '.join([*theory.input_params, *taken])}] to {name}'s options.",
            )

    def logp(self, _derived: object = None, **given: float) -> float:
        values = {}
        for name in self._followed:
            value = given[name] if name in given else self.provider.get_param(name)
            values[_OURS[name]] = value / 100 if name == "H0" else value
        with self._shown():
            return self._likelihood(**values)
