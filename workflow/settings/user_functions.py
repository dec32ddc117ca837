"""What a suite and its store record of a user's own systematic or estimator."""

from collections.abc import Callable
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, model_validator

from radiowl.estimators.formulas import ESTIMATORS, Estimator, mean_of_terms

#: An estimator's name is also that of a folder in the store.
_LONGEST_NAME = 40


class UserFunction(BaseModel):
    """A record of one function. Nothing in it is ever run as code.

    The function itself rides along in memory, and is lost when the record is written.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    name: str
    is_systematic: bool
    #: A digest of its code, and of the values that the code refers to.
    fingerprint: str
    #: A few sums of what it gave in its trial. There are none if it never gives the same twice.
    trial_sums: list[float] = Field(default_factory=list)
    #: What the trial found of an estimator: whether it gives terms of IA, whether they depend on the proxy
    #: angle, and whether they are NaN for a source that has none.
    has_ia: bool = False
    uses_angles: bool = False
    needs_angle: bool = False
    #: Whether it may put something into the maps that does not change sign when every source turns by 90°.
    adds_pattern: bool = False
    _function: Callable[[Any], object] | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _has_a_usable_name(self) -> Self:
        if not self.is_systematic and (problem := name_problem(self.name)):
            raise ValueError(problem)
        return self

    def __str__(self) -> str:
        return f"{'systematic' if self.is_systematic else 'estimator'} {self.name}"

    @property
    def function(self) -> Callable[[Any], object] | None:
        """None for a record that was read from a store."""
        return self._function

    def holding(self, function: Callable[[Any], object]) -> Self:
        record = self.model_copy()
        record._function = function
        return record

    @property
    def estimator(self) -> Estimator:
        return mean_of_terms(self.name, self.has_ia, self.uses_angles, "angle" if self.needs_angle else "all")


def name_problem(name: object) -> str | None:
    """Why a user's estimator cannot have this name, if it cannot."""
    is_plain = isinstance(name, str) and name.isascii() and name.isidentifier() and name[0] != "_"
    if not is_plain or len(str(name)) > _LONGEST_NAME:
        return (
            f"{name!r} cannot name an estimator. Start with a letter, and use at most {_LONGEST_NAME} "
            "letters, digits and underscores"
        )
    if str(name).lower() in (*ESTIMATORS, "truth"):
        return f"radiowl uses the name {name} itself. Give your estimator another, such as my_{name}"
    return None
