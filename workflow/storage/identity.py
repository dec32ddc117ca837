"""Which suite a store holds. That is kept in more than one place, so that no one lost file strands it."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from typing import TypedDict

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError

from ..variables import GROUPS
from .files import PARTIAL
from .store import Store

FORMAT_VERSION = 1
COMPLETE, NOT_CONVERGED, UNFINISHED = "complete", "not converged", "unfinished"
#: The attribute of /survey that repeats the root's, as JSON.
COPY = "identity"
_OWN_FILE = re.compile(
    rf"(({'|'.join(GROUPS)})(/\w+)*/)?(zarr\.json|c(\.\d+)*)((\.\w+)?{re.escape(PARTIAL)})?"
)


class Root(TypedDict, total=False):
    """The attributes that every kind of store has at its root. See docs/reference/store.md."""

    format_version: int
    config: dict[str, object]
    inputs: dict[str, list[str]]
    counts_sha256: str | None
    versions: dict[str, str]
    written_by: str
    status: str
    warnings: list[str]
    arrays: list[str]


def is_identity(attributes: Mapping[str, object]) -> bool:
    return "format_version" in attributes and "config" in attributes


def counts_digest(counts: Iterable[Real]) -> str:
    digest = hashlib.sha256()
    for count in counts:
        digest.update(np.ascontiguousarray(count).data)
    return digest.hexdigest()


def find_root(store: Store) -> Root | None:
    """The root's attributes or, if they are lost, what the rest of the store knows of them."""
    metadata = store.metadata()
    root: Root = (metadata or {}).get("attributes", {})
    if is_identity(root):
        return root
    if metadata is not None:  # A user's own zarr, into which a group of ours may have been copied.
        return None
    text = store.attributes("survey").get(COPY)
    copy: Root | None = json.loads(text) if text else _from_maps(store)
    return copy | {"status": UNFINISHED, "warnings": []} if copy else None


def _from_maps(store: Store) -> Root | None:
    """The root's attributes, from the maps. They are the only second copy in a store whose /survey has none.

    The digest of the counts is None if they are damaged too.
    """
    described = [store.attributes(f"maps/{name}").get("suite") for name in store.subgroups("maps")]
    if not any(described):
        return None
    identity: Root = json.loads(next(filter(None, described)))
    dtype = np.float64 if identity["config"]["catalogue"] else np.float32
    stored = (store.read(f"survey/{name}") for name in ("count", "count_all"))
    counts = [count.astype(dtype) for count in stored if count is not None and count.min() >= 0]
    digest = counts_digest(counts) if len(counts) == 2 else None
    return identity | {"format_version": 1, "counts_sha256": digest, "versions": {}}


def is_unused(store: Store) -> bool:
    """Whether nothing is there, or no more than the start of a root."""
    return store.metadata() is None and all(name.startswith("zarr.json") for name in store.sizes())


def has_lost_its_identity(store: Store) -> bool:
    """Whether all of its files are such as radiowl writes, though none says which suite they are of."""
    if store.metadata() is not None or find_root(store):
        return False
    names = store.sizes()
    return any(name.startswith("survey/") for name in names) and all(map(_OWN_FILE.fullmatch, names))


def read_root(store: Store) -> Root:
    """`find_root`, if this is a store that this version can read."""
    root = find_root(store)
    if root is None:
        if not store.files.exists(store.url):
            raise InputError(f"{store} does not exist. Check the path, or make it with radiowl run.")
        if has_lost_its_identity(store):
            raise InputError(
                f"{store} has lost every record of which suite it holds, so none of it can be trusted. Pass "
                "--overwrite to radiowl run, to make it afresh."
            )
        raise InputError(f"{store} is not a radiowl store. Choose another path.")
    if root["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{store} has format {root['format_version']}, and this radiowl reads up to format "
            f"{FORMAT_VERSION}. Upgrade radiowl."
        )
    return root
