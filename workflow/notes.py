"""Warnings that belong with the results."""

import warnings

from radiowl.errors import RadiowlWarning


class Notes(list[str]):
    """Warnings, raised when they are found and kept for the store."""

    def warn(self, message: str) -> None:
        if message not in self:
            self.append(message)
            warnings.warn(message, RadiowlWarning, stacklevel=2)
