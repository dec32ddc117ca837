"""The sections that simulate Faraday rotation, and that take it out."""

from radiowl.faraday.screens import Screen, wavelength_squared

from .sections import Section, SkyFrame, setting


class Faraday(Section):
    """With this section, even if it is empty, a simulation has [Faraday rotation](../science/faraday.md).
    Each mock lies behind a Gaussian screen of its own, which all bins share. Rotation measures (RM) are in
    rad/m².
    """

    frequency_hz: float = setting(
        1.4e9, "The frequency of Q and U. For a wide band, it is that of the band's mean λ².", ge=1e8
    )
    mean: float = setting(
        0.0, "The mean RM of our Galaxy's screen, or of what a map of that screen leaves.", ge=-1000, le=1000
    )
    rms: float = setting(5.0, "The rms of the screen about its mean.", ge=0, le=1000)
    slope: float = setting(
        2.7, "The screen's C_ℓ falls as ℓ to this power, from `lmin` up to the cells' own scale.", ge=0, le=6
    )
    lmin: int = setting(
        30, "The screen has no power below this multipole, where a map would remove it.", ge=1
    )
    source_rms: float = setting(6.5, "The rms of each source's own RM.", ge=0, le=1000)

    @property
    def turn_per_rm(self) -> float:
        """In radians, for 1 rad/m²."""
        return float(wavelength_squared(self.frequency_hz))

    @property
    def screen(self) -> Screen:
        return Screen(self.mean * self.turn_per_rm, self.rms * self.turn_per_rm, self.slope, self.lmin)


class Derotation(Section):
    """How [Faraday rotation is taken out](../guides/derotation.md) of the proxy angles."""

    rm: float | str | None = setting(
        None,
        "For a catalogue, a known rotation measure in rad/m²: a number, or a FITS file with a HEALPix map or "
        "an image. `a.fits[4]` names one extension. A source's own value in `catalogue.columns.rm` goes "
        "first.",
    )
    rm_frame: SkyFrame | None = setting(
        None,
        'The coordinates of that file: `"equatorial"`, `"galactic"` or `"ecliptic"`. It is required if the '
        "file does not say.",
    )
    rm_column: str | None = setting(None, "The column of the map. It is required if there are several.")
    measure: bool = setting(
        False,
        "Whether to measure the turn that is left from the sources themselves, and take it out. It is for "
        "catalogues and for simulations.",
    )
    window_deg: float | None = setting(
        None,
        "The σ of the Gaussian that smooths the measured turn. Unset: it is chosen from the data.",
        gt=0,
        le=20,
    )
