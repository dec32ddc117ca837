"""From a suite file and overrides to a checked `Config`, or to a message that says what to change."""

import glob
import json
import os
import re
import tomllib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from functools import reduce
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from radiowl.errors import InputError, RadiowlWarning, suggest

from .builtin import NAMES, suite_text
from .catalogue_sections import Catalogue
from .config import SELECTS, SWITCHES, Config, flattened
from .encodings import decode
from .exclusions import check_exclusions, warn_of_assuming_none, without_displaced
from .partner_sections import PARTNER_SECTIONS
from .sections import ITERATED, SHAPE_KEYWORDS, Section

#: An override of `{}` adds one of these sections, and one of none takes it away.
_OPTIONAL = ("radio", "faraday", *PARTNER_SECTIONS)
#: These may leave the estimators' model inexact.
_BEYOND_THE_MODEL = ("radio", "faraday", "galaxies.shapes", "galaxies.alignment", "galaxies.lumpiness")
#: These keep their letter case, and so do a partner's keys of the same names.
_NAMES_IN_FILES = (
    "catalogue.columns.",
    "catalogue.units.",
    "catalogue.leakage_templates",
    "catalogue.shape_templates",
    "sky.mask_column",
    "mask_column",
    "derotation.rm_column",
)
#: These may also be in [assumed], or in a partner's section.
_PATHS = (
    "sky.mask",
    "galaxies.shapes",
    "theory.nz_files",
    "theory.ia_file",
    "theory.spectra_file",
    "catalogue.path",
    "fields.shear",
    "fields.ia",
    "derotation.rm",
    "mask",
    "nz_files",
    "randoms",
)
_TOO_DEEP = "has hundreds of brackets or dots within each other, which no setting needs. Check that text."
Overrides: TypeAlias = Mapping[str, object] | Iterable[str]


def load_config(
    suite: str | os.PathLike[str] | Mapping[str, object] | Config, overrides: Overrides = ()
) -> Config:
    """Read and check a suite: the settings that describe one survey.

    Args:
        suite: The path of a TOML file, or the name of a built-in suite, such as "quickstart". Or the settings
            themselves: a `Config`, or a dict that is laid out as a file is.
        overrides: Settings to change: `{"sky.nside": 256}`, or `["sky.nside=256"]` as on the command line.
            The value `None`, or `none` in text, returns a key to its default.

    Returns:
        A frozen `Config`. Paths in a file are taken as relative to that file, and all others as relative to
        the working directory.

    Raises:
        InputError: A key is unknown, or its value is out of range. The message names the key.

    Example:
        >>> from radiowl.workflow import load_config
        >>> config = load_config("quickstart", {"galaxies.angle_error_deg": 20})
        >>> config.galaxies.angle_error_deg
        20.0
    """
    if isinstance(suite, Config):
        return with_overrides(suite, overrides) if overrides else suite
    if isinstance(suite, Mapping):
        document = {str(key): dict(x) if isinstance(x, Mapping) else x for key, x in suite.items()}
        return _from_document(document, checked_overrides(overrides), Path.cwd(), "The dict", "suite")
    if not isinstance(suite, str | os.PathLike):
        raise InputError(
            f"Expected a suite's path or name, a dict of settings or a Config, not {type(suite).__name__}."
        )
    path, source = Path(suite).expanduser(), os.fspath(suite)
    if path.is_file():
        text, folder = decode(_read(path)), path.absolute().parent
    elif source in NAMES:
        text, folder = suite_text(source), Path.cwd()
    else:
        raise InputError(f"{source} is neither a file nor a built-in suite. {suggest(source, NAMES)}")
    return _from_document(_parse(text, source), checked_overrides(overrides), folder, source, path.stem)


def _from_document(
    document: dict[str, object], changes: dict[str, object], folder: Path, source: str, name: str
) -> Config:
    if not document and not changes:
        raise InputError(
            f"{source} is empty, and the defaults are a long full-sky run. Start from: radiowl init "
            "quickstart"
        )
    given = {key: x for key, x in document.items() if x is not None}
    values = {"name": name} | _normalised(flattened(given), folder, source)
    switched_on = set(SWITCHES) & set(map(str.lower, given))
    if "catalogue" in switched_on and (beside := folder / str(Catalogue().path)).exists():
        values.setdefault("catalogue.path", str(beside))
    for section, value in document.items():
        if value == {} and section.lower() not in Config.model_fields:
            raise InputError(f"{source}: {_nearest_section(section)}")
    return _validated(values, changes, switched_on, source)


def checked_overrides(overrides: Overrides) -> dict[str, object]:
    """The overrides by dotted key, once their keys have been checked."""
    if not isinstance(overrides, Mapping):
        texts = list(overrides) if isinstance(overrides, Iterable) else [overrides]
        texts = [overrides] if isinstance(overrides, str) else texts
        if not all(isinstance(text, str) for text in texts):
            raise InputError('Give overrides as {"sky.nside": 256} or as ["sky.nside=256"].')
        overrides = dict(map(parse_override, texts))
    changes = dict(overrides)
    whole = {name: changes.pop(name) for name in _OPTIONAL if changes.get(name, "") in (None, {})}
    return whole | _normalised(flattened(changes), Path.cwd(), "--set")


def with_overrides(config: Config, overrides: Overrides) -> Config:
    """The `Config` as it would be if these overrides had been given to `load_config` too."""
    changes, values = checked_overrides(overrides), flattened(config.model_dump(exclude_defaults=True))
    # These have defaults that depend on other keys.
    values["monte_carlo.iterate"] = config.monte_carlo.iterate
    usual = [] if config.has_inexact_models else [x for x in config.monte_carlo.estimators if x in ITERATED]
    resets = ("assumed.galaxies.", *(_BEYOND_THE_MODEL if config.monte_carlo.iterate == usual else ()))
    if any(key.startswith(resets) for key in changes):
        del values["monte_carlo.iterate"]
    if config.fields.kind == "files" and config.fields.states_frame:
        values["fields.frame"] = config.fields.frame
    if config.catalogue:
        values |= {
            "catalogue.compare_theory": config.catalogue.compare_theory,
            "galaxies.shapes": config.galaxies.shapes,
        }
    warn_of_assuming_none(values, changes)
    with warnings.catch_warnings(action="ignore", category=RadiowlWarning):  # Loading has given the rest.
        return _validated(values, changes, {x for x in SWITCHES if getattr(config, x)}, config.name)


def _validated(
    values: dict[str, object], changes: dict[str, object], switched_on: set[str], source: str
) -> Config:
    for name in [name for name in _OPTIONAL if name in changes]:
        is_on = changes[name] is not None
        changes = {key: x for key, x in changes.items() if key != name}
        switched_on = switched_on | {name} if is_on else switched_on - {name}
        values = {key: x for key, x in values.items() if is_on or not key.startswith(f"{name}.")}
    values = without_displaced(values, changes) | changes | _with_changed_rules(values, changes)
    values = {key: value for key, value in values.items() if value is not None}
    has_bins = "theory.bin_edges" in values or "catalogue.columns.z" in values
    is_catalogue = "catalogue" in switched_on or any(key.startswith("catalogue.") for key in values)
    if is_catalogue and has_bins and any(key.startswith("theory.nz.") for key in values):
        values.setdefault("catalogue.own_nz", True)
    for name in PARTNER_SECTIONS:
        if f"{name}.catalogue.path" in values and any(key.startswith(f"{name}.nz.") for key in values):
            values.setdefault(f"{name}.catalogue.own_nz", True)

    nested = {name: {} for name in switched_on} | _nested(values)
    try:
        config = Config.model_validate(nested)
    except ValidationError as error:
        raise InputError("\n".join(f"{source}: {line}" for line in _explain(error, values))) from None
    check_exclusions(values, config, source)
    warn_of_assuming_none(values, changes)
    return config


def _with_changed_rules(values: dict[str, object], changes: dict[str, object]) -> dict[str, object]:
    """Apply overrides to each of `SELECTS`.

    An override changes one column's rule, or one end of its range, and leaves the others.
    """

    def merged(old: object, new: object) -> object:
        if not isinstance(new, dict):
            return new
        both = (old if isinstance(old, dict) else {}) | {
            key: merged(old.get(key) if isinstance(old, dict) else None, x) for key, x in new.items()
        }
        return {key: x for key, x in both.items() if x is not None}

    for select in SELECTS:
        old, new = values.get(select), changes.get(select)
        if not (isinstance(old, dict) and isinstance(new, dict)):
            continue
        for has, given in product(old, new.keys() - old.keys()):
            if has.lower() == given.lower() and has not in new:  # R may be a response, and r a magnitude.
                raise InputError(
                    f"{select} has a rule for {has}, and --set one for {given}. Spell it {has} to change "
                    "that rule. If it is another column, put its rule in the suite's file."
                )
    return {select: merged(values.get(select), changes[select]) for select in SELECTS if select in changes}


def _gathered_rules(values: dict[str, object], select: str) -> dict[str, object]:
    """Gather keys such as catalogue.select.snr.min into the one table of `select`."""
    result: dict[str, object] = {}
    rules: dict[str, Any] = {}
    for key, value in values.items():
        column, _, end = key[len(select) + 1 :].rpartition(".")
        if not key.lower().startswith(f"{select}."):
            result[key] = value
        elif column and end.lower() in ("min", "max") and isinstance(rules.get(column, {}), dict):
            rules[column] = rules.get(column, {}) | {end.lower(): value}
        else:
            rules[key[len(select) + 1 :]] = value
    whole = result.get(select)
    return result | {select: (whole if isinstance(whole, dict) else {}) | rules} if rules else result


def _nested(values: Mapping[str, object]) -> dict[str, object]:
    """The inverse of `flattened`."""
    own: dict[str, object] = {}
    sections: dict[str, dict[str, object]] = {}
    for key, value in values.items():
        section, dot, rest = key.partition(".")
        if dot:
            sections.setdefault(section, {})[rest] = value
        else:
            own[key] = value
    return own | {section: _nested(inner) for section, inner in sections.items()}


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _parse(text: str, source: str) -> dict[str, object]:
    lines = re.split(r"\r\n|\r|\n", text)
    try:
        flattened(document := tomllib.loads("\n".join(lines)))
        return document
    except RecursionError:
        raise InputError(f"{source} {_TOO_DEEP}") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = lines[int(place[1]) - 1].strip() if place else lines[-1].strip()
        if re.search(r"\d[,;]\s*\d", line):
            cure = "Write decimals with a point, and lists as [1.5, 2.5]."
        elif "=" in line or line.startswith("["):
            cure = "Text needs straight quotes, and a Windows path needs 'single' ones."
        else:
            cure = "Start a title or a comment with #."
        raise InputError(f"{source} is not TOML: {error}, in {line[:80]!r}. {cure}") from None


def parse_override(text: str) -> tuple[str, object]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--set {text} has no value. Write --set section.key=VALUE.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except RecursionError:
        raise InputError(f"--set {key} {_TOO_DEEP}") from None
    except tomllib.TOMLDecodeError:  # The shell has eaten the quotes.
        if re.fullmatch(r"\[\s*\[.*\]\s*\]", value):
            return key, [
                [parse_override(f"{key}={x}")[1] for x in y.split(",")]
                for y in re.findall(r"\[([^][]*)\]", value)
            ]
        if value.startswith("[") and value.endswith("]"):
            return key, [item.strip() for item in value[1:-1].split(",")]
        return key, None if value.lower() == "none" else value


def parse_sweeps(texts: Iterable[str]) -> dict[str, list[object]]:
    """Parse each `section.key=V1,V2,…` of --vary. A value may be a list itself."""
    sweeps = {}
    for text in texts:
        key, equals, values = (part.strip() for part in text.partition("="))
        if not equals or key in sweeps:
            raise InputError(
                f"--vary {text} has no values, or repeats a key. Write --vary section.key=V1,V2 once for "
                "each."
            )
        items = re.findall(r"(?:\[[^\]]*\]|[^,])+", values)
        sweeps[key] = [parse_override(f"{key}={item}")[1] for item in items]
    return sweeps


def settings(section: type[Section] = Config, prefix: str = "") -> Iterator[tuple[str, type[Section]]]:
    """Yield every setting's dotted name, and the section that declares it."""
    for name, field in section.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        inner = next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)), None)
        yield from settings(inner, f"{prefix}{name}.") if inner else [(prefix + name, section)]


def _normalised(values: dict[str, object], folder: Path, source: str) -> dict[str, object]:
    """Check the keys, put keys and keywords in their own letter case, and make paths absolute."""
    known = {key.lower(): key for key, _ in settings()}
    result: dict[str, object] = {}
    for written, value in reduce(_gathered_rules, SELECTS, values).items():
        if written.lower() not in known:
            raise InputError(
                f"{source}: {written} is not a setting. {_nearest(written.lower(), list(known.values()))}"
            )
        key = known[written.lower()]
        if key in result:
            raise InputError(f"{source}: {key} is set twice, in different letter cases. Keep one.")
        value = value.tolist() if hasattr(value, "tolist") else value  # from NumPy
        if isinstance(value, list | tuple):
            result[key] = [_normalised_value(key, item, folder) for item in value]
        else:
            result[key] = _normalised_value(key, value, folder)
    return result


def _normalised_value(key: str, value: object, folder: Path) -> object:
    own = key.partition(".")[2] if key.partition(".")[0] in ("assumed", *PARTNER_SECTIONS) else key
    if not isinstance(value, str | os.PathLike) or key == "name" or own.startswith(_NAMES_IN_FILES):
        return value
    text = os.fspath(value)
    if own not in _PATHS or (key.endswith("galaxies.shapes") and text.lower() in SHAPE_KEYWORDS):
        return text.lower().replace("center", "centre")
    path = os.path.abspath(folder / Path(text).expanduser())
    if own in ("catalogue.path", "randoms") and not os.path.exists(path):
        # A glob, in a folder whose name is not one.
        return os.path.normpath(Path(glob.escape(str(folder))) / Path(text).expanduser())
    return path


def _nearest(key: str, known: list[str]) -> str:
    section, _, last = key.rpartition(".")
    siblings = [name.rpartition(".")[2] for name in known if name.rpartition(".")[0] == section]
    elsewhere = [name for name in known if name.rpartition(".")[2] == last]
    if elsewhere and not (section and any(name.startswith(last) for name in siblings)):
        return f"Did you mean {(get_close_matches(key, elsewhere, n=1) or elsewhere)[0]}?"
    if inside := [name for name in known if name.startswith(f"{key}.")]:
        return f"It is a section, with {', '.join(inside)}."
    if section and siblings:
        return suggest(last, siblings)
    if section:
        return _nearest_section(section)
    near = get_close_matches(key, {name.rpartition(".")[2]: name for name in known}, n=1)
    return _nearest(near[0], known) if near else "See docs/reference/settings.md for the keys."


def _nearest_section(name: str) -> str:
    sections = dict.fromkeys(key.rpartition(".")[0] for key, _ in settings() if "." in key)
    return f"There is no section [{name}]. {suggest(name, sections)}"


def _explain(error: ValidationError, values: dict[str, object]) -> list[str]:
    """One line for each bad key. A key that may be a number or a list fails once as each."""
    problems: dict[str, list[ErrorDetails]] = {}
    for problem in error.errors():
        place = ".".join(map(str, problem["loc"]))
        key = next((key for key in values if f"{place}.".startswith(f"{key}.")), place)
        problems.setdefault(key, []).append(problem)
    lines = []
    for key, found in problems.items():
        telling = [p for p in found if not p["type"].endswith("_type") and p["type"] != "literal_error"]
        reasons = dict.fromkeys(p["msg"] for p in telling or found)
        text = ", or ".join(re.sub(r"^(Value error, |Input |List |String |Value )", "", x) for x in reasons)
        subject = f"{key} = {json.dumps(values[key], default=str)} " if key in values else key and f"{key}."
        lines.append(subject + text + ("" if text[-1] in ".?" else "."))
    return lines
