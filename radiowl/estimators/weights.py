"""How radiowl's own estimators weigh the galaxies of one bin."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..arrays import Real
from ..galaxies.harmonics import Blurs
from ..galaxies.kernel import KernelWeights
from ..galaxies.model import GalaxyModel
from ..galaxies.moments import Profile
from ..galaxies.sample import GalaxySample
from ..galaxies.scores import SCORE_SIZE
from .adaptive import AdaptiveWeights
from .learning import learn
from .optimal import OptimalWeights
from .robust import RobustWeights

_optimal_weights = lru_cache(maxsize=8)(OptimalWeights.of)


@dataclass(frozen=True, eq=False)
class Weights:
    """One bin's weights for `robust`, `optimal` and `adaptive`.

    Each is None if that estimator is not in use.
    """

    robust: RobustWeights | None = None
    optimal: OptimalWeights | None = None
    adaptive: AdaptiveWeights | None = None
    #: The blur that all of the kernel's galaxies are said to share, where each has its own error too.
    shared_blurs: Blurs | None = None

    @property
    def sums(self) -> list[str]:
        """The names of the sums that these weights serve."""
        return [name for name in ("robust", "optimal", "adaptive") if getattr(self, name)]

    def __bool__(self) -> bool:
        return bool(self.sums)

    def only(self, sums: Collection[str]) -> "Weights":
        return replace(self, **{name: None for name in self.sums if name not in sums})

    def for_drawn_galaxies(self, have_own_errors: bool) -> "Weights":
        """The weights that give each of the kernel's galaxies the terms that the kernel gives it.

        For `robust` on sources with their own errors, the kernel allows for unresolved shear as `adaptive`
        does. The two forms of the terms then differ by about that shear's variance, and both are unbiased.
        """
        robust, adaptive = self.robust, self.adaptive
        if robust and have_own_errors and self.shared_blurs:  # Its model's one error stands for them all.
            shared = replace(robust.model, shape_error=self.shared_blurs.shape_variance**0.5)
            robust = replace(robust, model=shared)
        if adaptive:
            adaptive = replace(adaptive, coefficients=adaptive.for_fresh_galaxies[None])
        return replace(self, robust=robust, adaptive=adaptive)

    def summary(self, name: str) -> dict[str, Real | int]:
        """What a store keeps of the weights of a sum that has a response."""
        own = getattr(self, name)
        return {"weight": own.of_scales} if name == "robust" else {"weights_learned": own.size}

    @property
    def for_kernel(self) -> KernelWeights | None:
        if not self:
            return None
        weights = KernelWeights()
        if self.robust:
            told = self.shared_blurs or Blurs.of(self.robust.model)
            weights = weights._replace(
                robust=self.robust.table(), robust_scales=self.robust.of_scales, told=told
            )
        if self.optimal:  # It knows of no errors of the galaxies' own.
            weights = weights._replace(optimal=self.optimal.scores[0, 0, :, :SCORE_SIZE].ravel())
        if self.adaptive:
            weights = weights._replace(adaptive=self.adaptive.for_fresh_galaxies, told=self.adaptive.blurs)
        return weights


def choose_weights(
    sums: Collection[str],
    model: GalaxyModel,
    profile: Callable[[], Profile],
    training: Callable[[], GalaxySample],
    further_lensing: float = 0.0,
    shared_blurs: Blurs | None = None,
) -> Weights:
    """The weights that these sums need.

    Args:
        sums: Their names.
        model: What is assumed of the galaxies.
        profile: Gives how the galaxies' angles line up with their shapes. It is called only for `robust`.
        training: Gives galaxies with an angle to learn from. It is called only for `adaptive`.
        further_lensing: The rms of one component of any shear that `optimal` is to allow for, beyond the
            model's. `robust` and `adaptive` take none, since it is fitted with a model of the angle errors.
        shared_blurs: Those of the model, unless it stands in for the galaxies' own errors too.
    """
    blurs = shared_blurs or Blurs.of(model)
    return Weights(
        RobustWeights.fitted(model, profile()) if "robust" in sums else None,
        _optimal_weights(model.with_more_lensing(further_lensing)) if "optimal" in sums else None,
        _learned(training(), blurs) if "adaptive" in sums else None,
        blurs,
    )


def _learned(training: GalaxySample, blurs: Blurs) -> AdaptiveWeights:
    """Train `adaptive`.

    It leans on bright sources, whose shapes may be r times too large when the bin's mean is right.

    Their unresolved shear is then r times as large too, and lensing's term in e² is 1/r² of what it seems.
    """
    weights = learn(training, blurs)
    if training.response is None:
        return weights
    parts = training.weight * weights.contributions(training)[1]
    square = float(np.clip(parts @ training.response / parts.sum(), 0.5, 2)) ** 2
    return replace(
        weights, blurs=Blurs(blurs.shape_variance, blurs.shear_variance * square, blurs.exact / square)
    )
