"""Failures that are not the input's fault."""


class RunError(RuntimeError):
    """The cluster or the disk failed. Finished work is stored, and the same command resumes the run."""
