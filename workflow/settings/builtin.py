"""The suites that come with radiowl."""

from importlib.resources import files

from radiowl.errors import InputError, suggest

NAMES = (
    "quickstart",
    "paper",
    "paper-twins",
    "ska1",
    "ska-mid",
    "ska2",
    "ska1-discs",
    "ska1-faraday",
    "ska1-lsst",
    "ska2-discs",
    "catalogue",
)
#: Ends a new catalogue's suite. The built-in one lacks it, so that its users' results stay as they are.
SELF_PAIRS_LINE = (
    "self_pairs = true          # the mean noise with no transform, and exact for linear estimators\n"
)
#: So does this, if the catalogue may have polarisation.
DEROTATION_LINES = """
[derotation]
measure = true             # find the Faraday rotation from the sources themselves, and take it out
# rm = "galaxy.fits"       # first take out a known screen: see docs/guides/derotation.md
"""


def template(name: str) -> str:
    """What `radiowl init` prints."""
    return suite_text(name) + (SELF_PAIRS_LINE + DEROTATION_LINES if name == "catalogue" else "")


def suite_text(name: str) -> str:
    if name not in NAMES:
        raise InputError(f"{name} is not a built-in suite. {suggest(name, NAMES)}")
    return files(__package__).joinpath("suites", f"{name}.toml").read_text(encoding="utf-8")
