"""Every estimator, as a function of a cell's sums.

All but the last three are those of Whittaker, Brown & Battye (2015). `GalaxyModel` gives their constants.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..arrays import Boolean, Complex, Real
from ..errors import InputError, suggest
from ..galaxies.model import GalaxyModel
from .sums import SUMS, CellSums, Finish, Sample, Sum, Sums, sums_named, with_finish

#: In maps, the largest modulus that inverting F₁ may give.
CLIP = 0.3
#: The chance of a 5σ event.
FIVE_SIGMA = 5.733e-7


@dataclass(frozen=True)
class Estimate:
    """What an estimator finds in each cell.

    Attributes:
        shear: The complex shear, γ₁ + iγ₂.
        ia: The complex intrinsic alignment. It is NaN for the `standard` estimator.
        unstable: Whether a cell of a map took a safer formula. `radiowl.estimate` never does.
        response: From `radiowl.estimate`, how strongly each cell's shear follows the true one, where the mean
            is about 1. The shear of some of the cells is Σ w shear / Σ w response, where w is a cell's total
            weight. It is None for `optimal` and the estimators that are not linear.
    """

    shear: Complex
    ia: Complex
    unstable: Boolean | bool = False
    response: Real | None = None


def standard(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """The mean ellipticity, which takes any alignment for shear."""
    return Estimate(sums["e_all"], np.full_like(sums["e_all"], complex(np.nan, np.nan)))


def _with_ia(
    sums: CellSums, model: GalaxyModel, shear: Complex, unstable: Boolean | bool = False
) -> Estimate:
    """Complete a shear with its IA, which is the mean ellipticity minus that shear."""
    return Estimate(shear, (sums["e"] - shear) * (1 / model.ia_in_mean), unstable)


def _solve(sums: CellSums, model: GalaxyModel, beta: float, response: float, guard: bool) -> Estimate:
    """Solve D γ = h. In maps, a cell with det D below β²/2 takes the linear form, which has Q = 0."""
    h = beta * sums["e"] - sums["conj_e_p2"]
    q, q2 = sums["p2"], sums["p2"].real ** 2 + sums["p2"].imag ** 2
    unstable = (q2 > beta**2 / 2) & guard
    if unstable.any():
        q, q2 = np.where(unstable, 0, q), np.where(unstable, 0, q2)
    shear = (beta * h + q * h.conj()) * (1 / (response * (beta**2 - q2)))
    return _with_ia(sums, model, shear, unstable)


def bb(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """Brown & Battye (2011), which takes the proxy angles as exact."""
    return _solve(sums, model, 1.0, 1 + model.beta(4) * model.shape_excess, guard)


def residual_ia_of_bb(model: GalaxyModel) -> float:
    return (1 - model.beta(4)) / (1 + model.beta(4) * model.shape_excess)


def cbb(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """Corrected BB, where β₄ in D undoes the scatter of the proxy angles."""
    return _solve(sums, model, model.beta(4), 1 + model.shape_excess, guard)


def galaxies_for_cbb(model: GalaxyModel, probability: float = FIVE_SIGMA) -> float:
    """How many galaxies with an angle make a cell of `cbb` stable, but for this probability."""
    return -2 * math.log(probability) / model.beta(4) ** 2


def cbb_linear(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = m − T/β₄."""
    shear = (sums["e"] - sums["conj_e_p2"] * (1 / model.beta(4))) * (1 / (1 + model.shape_excess))
    return _with_ia(sums, model, shear)


def _ia_from_angles(sums: CellSums, model: GalaxyModel, guard: bool) -> tuple[Complex, Boolean]:
    """IA = F₁⁻¹(P/β₂), and whether it was clipped."""
    return model.shapes.invert(sums["p"] / model.beta(2), CLIP if guard else None)


def _linear_ia_from_angles(sums: CellSums, model: GalaxyModel) -> Complex:
    """IA = P/(u β₂)."""
    return sums["p"] * (1 / (model.shapes.slope * model.beta(2)))


def hybrid(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """The IA from the proxy angles, and γ = m − IA."""
    ia, clipped = _ia_from_angles(sums, model, guard)
    return Estimate(sums["e"] - model.ia_in_mean * ia, ia, clipped)


def hybrid_linear(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """`hybrid`, to first order in the IA."""
    ia = _linear_ia_from_angles(sums, model)
    return Estimate(sums["e"] - model.ia_in_mean * ia, ia)


def fao(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """Angles only: γ = F₁⁻¹(O/β₂_obs) − IA."""
    ia, ia_clipped = _ia_from_angles(sums, model, guard)
    total, clipped = model.observed_shapes.invert(sums["o"] / model.direction_gain, CLIP if guard else None)
    return Estimate((total - ia) / model.direction_response, ia, clipped | ia_clipped)


def fao_linear(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = O/(u β₂_obs) − IA."""
    ia = _linear_ia_from_angles(sums, model)
    total = sums["o"] * (1 / (model.observed_shapes.slope * model.direction_gain))
    return Estimate((total - ia) * (1 / model.direction_response), ia)


def robust(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = <φ>/R: see `radiowl.estimators.robust`."""
    return _with_ia(sums, model, sums["robust_shear"])


def optimal(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """(γ, IA) = <F>⁻¹ <score>: see `radiowl.estimators.optimal`."""
    return Estimate(sums["optimal_shear"], sums["optimal_ia"])


def adaptive(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = <φ>/R, and IA = `standard` − γ: see `radiowl.estimators.adaptive`."""
    return Estimate(sums["adaptive_shear"], sums["e_all"] - sums["adaptive_shear"])


class Estimator(NamedTuple):
    """One row of `ESTIMATORS`. The rest of radiowl asks these traits, and never tests an estimator's name."""

    #: Takes the sums, the model, and whether to guard unstable cells as maps do.
    formula: Callable[[CellSums, GalaxyModel, bool], Estimate]
    #: The rows of `SUMS` that the formula reads. No others are computed for it.
    needs: tuple[str, ...] = ("e", "p", "p2", "conj_e_p2", "o")
    #: Whether a cell's estimate is a sum over its galaxies, of terms that turn with each as e does.
    is_linear: bool = False
    #: Whether it measures the IA. If not, its IA is NaN, and its shear holds the IA too.
    has_ia: bool = True
    #: Whether a wrong model of the angle errors, or of the shapes, biases it.
    needs_model: bool = True
    #: Whether it follows each galaxy's own errors, where a catalogue gives them.
    reads_own_errors: bool = False
    #: Whether its model has IA shift the galaxies' shapes, and is wrong if IA turns them.
    assumes_shifting_ia: bool = False
    #: Whether `monte_carlo.iterate` lists it by default, because the signal changes its noise.
    is_iterated: bool = False
    #: The share of the IA that lands in the shear, and so is missing from the IA, if there is any.
    residual_ia: Callable[[GalaxyModel], float] | None = None
    #: If it inverts a noisy sum in each cell, the β that this sum is compared with. The inversion adds about
    #: 1/(N β²) to its noise and its bias, for N galaxies.
    inverted_beta: Callable[[GalaxyModel], float] | None = None
    #: Whether that sum is a mean direction, whose noise then inflates the IA.
    inverts_directions: bool = False
    #: How many galaxies with an angle a cell needs for it to be stable, if it has such a limit.
    fewest_galaxies: Callable[[GalaxyModel], float] | None = None
    #: Where to find the sums that it `needs`. A user's estimator brings its own.
    table: Sums = SUMS

    @property
    def sums(self) -> Sums:
        return sums_named(self.needs, self.table)

    @property
    def uses_angles(self) -> bool:
        return any(row.uses_angles for row in self.sums.values())

    @property
    def uses_all_galaxies(self) -> bool:
        """Whether galaxies without an angle count, and so weigh in its spectra."""
        return any(row.sample == "all" for row in self.sums.values())

    @property
    def sample(self) -> Sample:
        """The galaxies whose weights its maps have."""
        return "all" if self.uses_all_galaxies else "angle"

    @property
    def has_weights(self) -> bool:
        """Whether it weighs each galaxy by its own shape, with `Weights` that are made for the survey."""
        return any(row.finish is not Finish.NOTHING for row in self.sums.values())

    @property
    def has_source_terms(self) -> bool:
        """Whether its shear is a sum of each source's own shear, over a sum of each one's response."""
        return self.is_linear and not with_finish(Finish.INFORMATION, self.sums)

    @property
    def is_trained(self) -> bool:
        return any(row.is_trained for row in self.sums.values())


EstimatorTable: TypeAlias = Mapping[str, Estimator]


def _from_directions(
    formula: Callable[[CellSums, GalaxyModel, bool], Estimate], needs: tuple[str, ...]
) -> Estimator:
    return Estimator(
        formula,
        needs,
        assumes_shifting_ia=True,
        inverted_beta=lambda model: model.beta(2),
        inverts_directions=True,
    )


ESTIMATORS = {
    "standard": Estimator(standard, ("e_all",), is_linear=True, has_ia=False, needs_model=False),
    "bb": Estimator(
        bb, ("e", "p2", "conj_e_p2"), residual_ia=residual_ia_of_bb, inverted_beta=lambda model: 1.0
    ),
    "cbb": Estimator(
        cbb,
        ("e", "p2", "conj_e_p2"),
        inverted_beta=lambda model: model.beta(4),
        fewest_galaxies=galaxies_for_cbb,
    ),
    "cbb_linear": Estimator(cbb_linear, ("e", "conj_e_p2"), is_linear=True),
    "fao": _from_directions(fao, ("p", "o")),
    "fao_linear": Estimator(
        fao_linear, ("p", "o"), is_linear=True, assumes_shifting_ia=True, is_iterated=True
    ),
    "hybrid": _from_directions(hybrid, ("e", "p")),
    "hybrid_linear": Estimator(hybrid_linear, ("e", "p"), is_linear=True, assumes_shifting_ia=True),
    "robust": Estimator(
        robust, ("e", "robust"), is_linear=True, needs_model=False, reads_own_errors=True, is_iterated=True
    ),
    "optimal": Estimator(
        optimal,
        ("optimal",),
        is_linear=True,
        reads_own_errors=True,
        assumes_shifting_ia=True,
        is_iterated=True,
    ),
    "adaptive": Estimator(
        adaptive,
        ("e_all", "adaptive"),
        is_linear=True,
        needs_model=False,
        reads_own_errors=True,
        is_iterated=True,
    ),
}
#: The estimator that needs nothing but shapes. Any other survey's shear spectra count as this one's.
STANDARD = "standard"


def mean_of_terms(name: str, has_ia: bool, uses_angles: bool, sample: Sample) -> Estimator:
    """The row for a user's estimator, whose shear and IA are the means of the terms that a function gives."""
    kinds = {"shear": "shear", "ia": "intrinsic alignment"} if has_ia else {"shear": "shear"}
    variables = {f"{name}_{key}": f"{kind} from the estimator {name}" for key, kind in kinds.items()}
    table = {f"{name}_terms": Sum(variables, None, sample, uses_angles=uses_angles)}
    formula = partial(_as_summed, list(variables))
    return Estimator(formula, tuple(table), is_linear=True, has_ia=has_ia, needs_model=False, table=table)


def _as_summed(variables: list[str], sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    shear, *ia = (sums[name] for name in variables)
    return Estimate(shear, ia[0] if ia else np.full_like(shear, complex(np.nan, np.nan)))


def needed_sums(estimators: Iterable[str], table: EstimatorTable = ESTIMATORS) -> Sums:
    """The sums that these estimators need, in the order of `SUMS`. Those of users' estimators come last."""
    needed = {name: row for estimator in estimators for name, row in table[estimator].sums.items()}
    return sums_named((name for name in (*SUMS, *needed) if name in needed), needed)


def with_angles(estimators: Iterable[str], table: EstimatorTable = ESTIMATORS) -> list[str]:
    """Those of these estimators that use the proxy angles."""
    return [name for name in estimators if table[name].uses_angles]


def look_up(name: str, table: EstimatorTable = ESTIMATORS) -> Estimator:
    if name not in table:
        raise InputError(f"{name!r} is not an estimator. {suggest(str(name), table)}")
    return table[name]
