"""`Likelihood` as a component of Cobaya. docs/cobaya.yaml shows its use."""

from radiowl.errors import InputError

from ..storage.opening import open_suite
from .analyses import AnalysisName
from .likelihood import Likelihood
from .parameters import PARAMETERS

try:
    import cobaya.likelihood
except ImportError:
    raise InputError("CobayaLikelihood needs the cobaya library. Install radiowl's cobaya extra.") from None


class CobayaLikelihood(cobaya.likelihood.Likelihood):  # type: ignore[misc]
    """Its options are `Likelihood`'s, with the path of a `store`. It computes its own theory."""

    store: str = ""
    estimator: str | None = None
    analysis: AnalysisName = "joint"
    overrides: dict[str, object] | None = None

    def initialize(self) -> None:
        self._likelihood = Likelihood(
            open_suite(self.store), self.estimator, self.analysis, self.overrides or {}
        )

    def get_can_support_params(self) -> list[str]:
        return list(PARAMETERS)

    def logp(self, _derived: object = None, **values: float) -> float:
        return self._likelihood(**values)
