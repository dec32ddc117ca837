"""Try a user's functions on a catalogue's first sources, before its files are read through."""

import operator

import numpy as np

from radiowl.errors import InputError

from ...functions.trials import TRIAL_SOURCES, after_trial
from ...notes import Notes
from ...readers.catalogues.sources import Part, SourceFiles
from ...settings.config import Config
from ..observation import Compute
from .folding import fold


def with_tried_functions(
    config: Config, files: SourceFiles, notes: Notes, compute: Compute
) -> tuple[Config, SourceFiles]:
    """The suite after its functions' trial, and the files with their rows numbered, as functions see them."""
    if files.settings.noise != "rotations":
        raise InputError(
            f"The noise of a run with the {(config.user_functions or [])[0]} must come from the catalogue's "
            'own sources, since model galaxies would not pass through it. Set catalogue.noise = "rotations".'
        )
    roughly_numbered = files.numbered([piece.rows for _, piece in files.parts])
    if first := next(
        roughly_numbered.read(files.parts, None), None
    ):  # If there is none, the census says why.
        config = after_trial(config, first.where(np.arange(len(first.e)) < TRIAL_SOURCES), notes)
    return config, files.numbered(fold(files, compute, _rows_in, operator.add))


def _rows_in(files: SourceFiles, parts: list[Part]) -> list[int]:
    return [sum(len(rows["ra"]) for rows in files.batches(part, ["ra"])) for part in parts]
