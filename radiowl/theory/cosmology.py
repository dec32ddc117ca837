"""A flat universe's parameters, and the same universe in pyccl."""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal, TypeAlias

from threadpoolctl import threadpool_limits

from ..errors import InputError

if TYPE_CHECKING:
    import pyccl

Transfer: TypeAlias = Literal["eisenstein_hu", "camb"]
Nonlinear: TypeAlias = Literal["halofit", "camb_halofit", "hmcode"]

HUBBLE_DISTANCE = 2997.92458  # Mpc/h
#: Ω_ν h² is the neutrinos' mass over this, in eV.
NEUTRINO_EV = 93.14
_CAMB_VERSIONS = {"camb_halofit": "takahashi", "hmcode": "mead2020"}
#: In 1/Mpc. CAMB's non-linear power is extrapolated past this.
_CAMB_LARGEST_K = 30.0
_FIRST_PROCESS = os.getpid()


@dataclass(frozen=True)
class Cosmology:
    #: With the baryons and any massive neutrinos.
    omega_m: float
    omega_b: float
    h: float
    sigma_8: float
    n_s: float
    w0: float
    wa: float
    transfer: Transfer
    nonlinear: Nonlinear = "halofit"
    #: In eV, of one species.
    neutrino_mass: float = 0.0
    #: None or 0 for no baryonic feedback.
    baryon_log_mass: float | None = None

    @property
    def omega_nu(self) -> float:
        return self.neutrino_mass / NEUTRINO_EV / self.h**2

    def in_pyccl(self) -> "pyccl.Cosmology":
        """This cosmology as pyccl's object, without baryonic feedback. Use it within `computing`."""
        import pyccl

        options: dict[str, object] = {"transfer_function": "eisenstein_hu"}
        if self.transfer == "camb":
            camb: dict[str, object] = {"dark_energy_model": "ppf"}  # Only this one lets w cross −1.
            options = {"transfer_function": "boltzmann_camb", "extra_parameters": {"camb": camb}}
            if self.nonlinear in _CAMB_VERSIONS:
                camb |= {"halofit_version": _CAMB_VERSIONS[self.nonlinear], "kmax": _CAMB_LARGEST_K}
                options["matter_power_spectrum"] = "camb"
        if self.neutrino_mass:
            options |= {"m_nu": self.neutrino_mass, "mass_split": "single"}
        return pyccl.Cosmology(
            Omega_c=self.omega_m - self.omega_b - self.omega_nu,
            Omega_b=self.omega_b,
            h=self.h,
            sigma8=self.sigma_8,
            n_s=self.n_s,
            w0=self.w0,
            wa=self.wa,
            **options,
        )

    @contextmanager
    def computing(self) -> Iterator[None]:
        """A context for any work of pyccl's or CAMB's, so that it cannot hang and its failures are
        explained.
        """
        import pyccl

        failures: tuple[type[Exception], ...] = (pyccl.CCLError, ValueError)
        if uses_camb := self.transfer == "camb":
            if not find_spec("camb"):
                raise InputError('transfer = "camb" needs the camb library. Install radiowl\'s camb extra.')
            from camb import baseconfig

            failures += (baseconfig.CAMBError, baseconfig.CAMBFortranError)
        # CAMB's OpenMP threads do not survive a fork, and a child that asks for them waits for ever.
        is_child = os.getpid() != _FIRST_PROCESS or multiprocessing.parent_process()
        try:
            with threadpool_limits(1, "openmp") if uses_camb and is_child else nullcontext():
                yield
        except InputError:
            raise
        except failures as error:
            library, reason = "CAMB" if uses_camb else "pyccl", " ".join(str(error).split())
            raise NoSolutionError(
                f"{library} cannot compute this [theory]. Check its values. {library} says: {reason}"
            ) from None


class NoSolutionError(InputError):
    """pyccl or CAMB fails for these values."""
