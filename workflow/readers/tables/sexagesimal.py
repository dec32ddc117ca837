"""Angles that are written as 10:00:00.0, 10 00 00.0 or 10h00m00.0s."""

import re

PATTERN = re.compile(r"([-+−]?)(\d{1,3})[:hd° ] ?([0-5]?\d)[:m'′ ] ?((?:[0-5]?\d|60)(?:\.\d*)?)[s\"″]?")


def to_decimal(text: str) -> float:
    """The value of sexagesimal text, in the unit of its first part. Raise ValueError for any other text."""
    match = PATTERN.fullmatch(text.strip())
    if not match:
        raise ValueError(text)
    size = int(match[2]) + int(match[3]) / 60 + float(match[4]) / 3600
    return -size if match[1] in ("-", "−") else size


def unit_of(text: str) -> str:
    """Degrees or hours, if the text shows which."""
    return "hourangle" if "h" in text else "deg" if re.search("[d°]", text) else "sexagesimal"
