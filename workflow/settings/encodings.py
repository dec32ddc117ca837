"""Text in whatever encoding an editor saved it: suite files first of all, and tables too."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def find_encoding(head: bytes) -> tuple[str, int]:
    """Return the encoding, and the length of its byte-order mark."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name, len(mark)
    if head[:200].count(0) > len(head[:200]) / 3:
        return "utf-16-le" if head[1:200:2].count(0) > head[:200:2].count(0) else "utf-16-be", 0
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "latin-1", 0  # Any code page will do, since they all agree on digits.
    return "utf-8", 0


def decode(data: bytes) -> str:
    encoding, skip = find_encoding(data)
    return data[skip:].decode(encoding, errors="replace").rstrip("\x1a")
