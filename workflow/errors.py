"""Failures that are not the input's fault, and warnings that belong with the results."""

import warnings

from radiowl.errors import RadiowlWarning


class RunError(RuntimeError):
    """The cluster or the disk failed. Finished work is stored, and the same command resumes it."""


class Notes(list[str]):
    """Warnings, raised when they are found and kept for the store."""

    def warn(self, message: str) -> None:
        if message not in self:
            self.append(message)
            warnings.warn(message, RadiowlWarning, stacklevel=2)
