"""How files and suites spell units, in lower case, and astropy's name for each."""

SPELLINGS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "d:m:s", "dms", "dd:mm:ss"), "deg"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "rad"),
    **dict.fromkeys(
        ("h", "hr", "hrs", "hour", "hours", "hourangle", "h:m:s", "hms", "hh:mm:ss"), "hourangle"
    ),
    **{unit.lower(): unit for unit in ("Hz", "kHz", "MHz", "GHz", "arcsec", "arcmin")},
    **dict.fromkeys(
        ("rad/m2", "rad/m/m", "rad/m**2", "rad/m^2", "rad/m²", "rad.m-2", "1/m2", "m-2"), "rad/m2"
    ),
}
