"""Warnings that belong with the results."""

import warnings

from radiowl.errors import RadiowlWarning


class Notes(list[str]):
    """Warnings, raised when they are found and kept for the store."""

    def warn(self, message: str) -> None:
        if message not in self:
            self.append(message)
            warnings.warn(message, RadiowlWarning, stacklevel=2)

    @staticmethod
    def silent() -> "Notes":
        """For a first look at input that is read again later, and warns then."""
        return _Silent()


class _Silent(Notes):
    def warn(self, message: str) -> None:
        self.append(message)
