"""Open a store, after checking that it is whole."""

import os
import warnings
from typing import Any

import xarray as xr

from radiowl.errors import InputError, RadiowlWarning

from .store import Store

COMPLETE, NOT_CONVERGED, UNFINISHED = "complete", "not converged", "unfinished"


def open_suite(store: str | os.PathLike[str]) -> xr.DataTree:
    """Open a store as a tree whose arrays load when they are used.

    A missing or truncated file raises `InputError`, with its name. An unfinished or unconverged store
    opens with a warning, and its `status` attribute says which it is.
    """
    tree = open_tree(Store(store))
    if tree.attrs["status"] != COMPLETE:
        warnings.warn(f"{store} is {tree.attrs['status']}. See radiowl status.", RadiowlWarning, stacklevel=2)
    return tree


def open_tree(store: Store) -> xr.DataTree:
    root, sizes = store.root(), store.sizes()
    groups = ready_groups(store, sizes)
    if damage := describe_damage(store, root, sizes, groups):
        raise InputError(f"{store} is damaged: {damage}.")
    nodes: dict[str, Any] = {"/": xr.Dataset(attrs=root)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a write in progress
        for group in groups:
            nodes[group] = xr.open_dataset(
                store.backend, group=group, engine="zarr", consolidated=False, zarr_format=3
            )
    return xr.DataTree.from_dict(nodes)


def describe_damage(
    store: Store, root: dict[str, Any], sizes: dict[str, int], groups: list[str]
) -> str | None:
    # Until a run ends, its realisations and maps have gaps, which read as NaN.
    summaries = [
        path for path in array_paths(groups, sizes) if not path.startswith(("realisations/", "maps/"))
    ]
    arrays = root.get("arrays") or summaries
    damaged = [
        f"{group}/zarr.json" for group in sorted({path.rpartition("/")[0] for path in arrays} - set(groups))
    ]
    damaged += [name for path in arrays for name in store.damaged_chunks(path, sizes).values()]
    if not damaged:
        return None
    more = f" and {len(damaged) - 1} more files are" if len(damaged) > 1 else " is"
    return f"{damaged[0]}{more} missing or cut short. Run the suite again to mend it"


def _nodes(sizes: dict[str, int]) -> list[str]:
    """The groups and arrays in a listing."""
    return sorted(name.removesuffix("/zarr.json") for name in sizes if name.endswith("/zarr.json"))


def ready_groups(store: Store, sizes: dict[str, int]) -> list[str]:
    def holds_arrays(node: str) -> bool:
        depth = 1 if node.startswith(("realisations/", "maps/")) else 0
        return node.count("/") == depth

    return [node for node in _nodes(sizes) if holds_arrays(node) and store.attributes(node).get("ready")]


def array_paths(groups: list[str], sizes: dict[str, int]) -> list[str]:
    return [node for node in _nodes(sizes) if node.rpartition("/")[0] in groups]


def stored_group(tree: xr.DataTree, path: str) -> xr.Dataset:
    if path not in (node.relative_to(tree) for node in tree.subtree):
        raise InputError(f"This store has no /{path}. Finish its run, with settings that make it.")
    group: xr.Dataset = tree[path].to_dataset()
    return group
