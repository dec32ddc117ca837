"""Ways in which editors and spreadsheets save a text file. Each takes clean text and returns bytes."""

import gzip
import re


def _european(text):
    return text.replace(",", ";").replace(".", ",")


def _quoted(text):
    return "\n".join(
        ",".join(f'"{x.replace(".", ",")}"' for x in line.split(",")) for line in text.splitlines()
    )


ENCODINGS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n  \n")).encode(),
    "code page": lambda text: ("# Mesuré à 5°\n" + text).encode("cp1252"),
}
TABLE_VARIANTS = ENCODINGS | {
    "semicolons and decimal commas": lambda text: _european(text).encode(),
    "quoted decimal commas": lambda text: _quoted(text).encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "spaces and a commented header": lambda text: ("# notes\n#  " + text.replace(",", "   ")).encode(),
    "padded": lambda text: text.replace(",", " , ").encode(),
    "title": lambda text: ("Survey results, 2024 release 2\n\n" + text).encode(),
    "padded title": lambda text: ("My survey" + "," * text.splitlines()[0].count(",") + "\n" + text).encode(),
    "empty cells as rows": lambda text: text.replace(
        "\n", "\n" + "," * text.splitlines()[0].count(",") + "\n"
    ).encode(),
    "trailing separators": lambda text: text.replace("\n", ",\n").encode(),
    "commented row": lambda text: (text + "#" + text.splitlines()[1]).encode(),
    "a column of remarks": lambda text: text.replace("\n", ",checked\n").encode(),
    "other case": lambda text: text.swapcase().encode(),
    "fortran": lambda text: re.sub(r"(\d)e-", r"\1D-", text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "excel": lambda text: ("sep=;\n" + _european(text)).replace("\n", "\r\n").encode("utf-16"),
}
