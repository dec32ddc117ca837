"""What radiowl raises, and how it suggests a cure."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A setting, argument or file cannot be used. The message names the cause and the cure.

    Example:
        >>> import radiowl
        >>> radiowl.estimate("cbbb", [0.1], [0.0])
        Traceback (most recent call last):
        radiowl.errors.InputError: 'cbbb' is not an estimator. Did you mean cbb?
    """


class RadiowlWarning(UserWarning):
    """The result can be computed, but may not be the one that you want."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices`, or else lists them all."""
    by_case = {choice.lower(): choice for choice in choices}
    near = get_close_matches(word.lower(), by_case, n=1)
    return f"Did you mean {by_case[near[0]]}?" if near else f"Choose from: {', '.join(by_case.values())}."
