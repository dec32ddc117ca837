"""Apply a catalogue's `Corrections` to one batch of its rows, and count what would improve them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from radiowl.arrays import Boolean, Complex, Integer, Real
from radiowl.catalogues import frames
from radiowl.catalogues.binning import Sources
from radiowl.catalogues.shear_response import ResponseSums
from radiowl.catalogues.templates import GIVEN, Equations, leakage_terms, scores, shape_terms

from ...settings.catalogue_sections import Catalogue
from .corrections import Corrections, pattern, responses, template_values
from .row_counts import RowCounts


class Corrector:
    """Applies the corrections to one batch of rows.

    Additive biases and patterns are in the files' units, so they go first. The response goes last.
    """

    def __init__(
        self, rows: dict[str, Real], e: Complex, bins: Integer, settings: Catalogue, corrections: Corrections
    ) -> None:
        self._rows, self._bins, self._corrections = rows, bins, corrections
        self._of_shapes = template_values(rows, settings, "shape")
        self._of_leakage = template_values(rows, settings, "leakage")
        if "additive_bias" in rows:
            frame = settings.frame or "north-east"
            e = e - frames.from_components(rows["additive_bias"], rows["additive_bias.2"], frame)
        #: Without their patterns.
        self.e, self.stokes = e, dict[str, Real]()
        if settings.shape_templates and corrections.shape is not None:
            first, second = pattern(corrections.shape, self._of_shapes, bins)
            self.e = e - frames.from_components(first, second, "north-west")
        if settings.leakage_templates:
            self.stokes = self._without_leakage()
        self._responses = responses(rows, self.e, bins, corrections)

    def _without_leakage(self) -> dict[str, Real]:
        """Q and U with the Stokes I leakage removed.

        A source that lacks I or a template loses its angle, since that cannot be corrected.
        """
        amplitudes, rows = self._corrections.leakage, self._rows
        leaked = pattern(
            np.zeros(len(self._of_leakage)) if amplitudes is None else amplitudes,
            self._of_leakage,
            self._bins,
        )
        leaked *= np.where((rows["stokes_q"] == 0) & (rows["stokes_u"] == 0), np.nan, rows["stokes_i"])
        return {"stokes_q": rows["stokes_q"] - leaked[0], "stokes_u": rows["stokes_u"] - leaked[1]}

    def requirements(self) -> Iterator[tuple[Boolean, str]]:
        """What the corrections need of a row, and the reason for dropping a row that lacks it."""
        if "additive_bias" in self._rows:
            yield ~np.isnan(self._rows["additive_bias"] + self._rows["additive_bias.2"]), "no additive bias"
            yield (
                ~(np.hypot(self._rows["additive_bias"], self._rows["additive_bias.2"]) >= 1),
                "additive bias of 1 or more",
            )
        if len(self._of_shapes):
            yield np.isfinite(self._of_shapes.sum(axis=(0, 1))), "no value of a shape template"
        if self._responses:
            yield np.isfinite(self._responses[0] + self._responses[1]), "no response"

    @cached_property
    def _distortion_scale(self) -> Real | float:
        scale = self._corrections.distortion_scale
        return 1.0 if scale is None else scale.astype(np.float32).take(self._bins, mode="clip")

    @property
    def distortions(self) -> Complex:
        """The distortions with their 1 + m divided out, since the conversion to an ellipticity is not
        linear.
        """
        return np.asarray(self.e / self._distortion_scale)

    def shapes(self, converts_distortions: bool) -> Complex:
        """The ellipticities, scaled to the same response in both components so that they can be turned."""
        e = self.e
        if converts_distortions:  # 1 + m is put back, since it is divided out with the response.
            e = frames.from_distortion(self.distortions) * self._distortion_scale
        if self._corrections.anisotropy is None:
            return e
        first, second = self._corrections.anisotropy.take(self._bins, axis=0, mode="clip").T
        return frames.from_components(e.real / first, e.imag / second, "north-west")

    def _kept_responses(self, kept: Integer) -> tuple[Real, Real]:
        assert self._responses is not None
        first, second = self._responses
        return (own := first.take(kept, mode="clip")), own if second is first else second.take(
            kept, mode="clip"
        )

    def calibrated(self, sources: Sources, kept: Integer) -> Sources:
        """The sources with their mean response divided out. `sources` are the `kept` rows."""
        if self._corrections.response is None:
            return sources
        inverse = (1 / self._corrections.response).astype(np.float32)[
            sources.bin, (sources.p != 0).view(np.uint8)
        ]
        first, second = self._kept_responses(kept)
        return sources._replace(
            e=sources.e * inverse,
            shape_error=None if sources.shape_error is None else sources.shape_error * inverse,
            response=(first + second) * (inverse / 2),
        )

    def counted(
        self, sources: Sources, kept: Integer, bins: int, shows_leakage: bool, tally: RowCounts
    ) -> Sources:
        """Add the `kept` rows to the tally, and give them their scores: the leakage's, then the shapes'."""
        if self._responses:
            tally.add_responses(
                ResponseSums.of(bins, sources.bin, sources.p, sources.weight, *self._kept_responses(kept))
            )
        found = []
        if shows_leakage:
            found.append(self._count_leakage(kept, tally))
        if len(self._of_shapes):
            e = self.e.take(kept)
            terms = shape_terms(
                np.array([e.real, e.imag]), self._of_shapes.take(kept, axis=2), sources.weight
            )
            for index in np.flatnonzero(np.bincount(sources.bin)):
                own = terms if bins == 1 else terms.compress(sources.bin == index, axis=2)
                tally.add_equations(("shape", int(index)), Equations.of(own))
            found.append(scores(terms)[GIVEN])
        return sources._replace(scores=np.concatenate(found).T) if found else sources

    def _count_leakage(self, kept: Integer, tally: RowCounts) -> Real:
        """Add to the fit of Stokes I leakage.

        It uses every source that has Q and U, since radio.cut would choose them by the leakage.
        """
        rows = self._rows | self.stokes
        stokes = np.array([rows["stokes_q"].take(kept), rows["stokes_u"].take(kept)])
        noise = rows["stokes_error"].take(kept) if "stokes_error" in rows else 0.0
        terms = leakage_terms(stokes, rows["stokes_i"].take(kept), noise, self._of_leakage.take(kept, axis=2))
        usable = np.isfinite(terms.sum(axis=(0, 1))) & stokes.any(axis=0) & (terms[1, 0] != 0)
        if not usable.all():
            terms[..., ~usable] = 0
        if usable.any():
            tally.add_equations(("leakage", 0), Equations.of(terms))
        return scores(terms)
