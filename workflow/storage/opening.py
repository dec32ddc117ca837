"""Open a store, after checking that it is whole."""

import os
import warnings

import numpy as np
import xarray as xr

from radiowl.errors import InputError, RadiowlWarning
from radiowl.sky.geometry import Geometry

from ..notes import Notes
from ..readers.maps.footprint import make_grid
from ..settings.config import Config
from ..variables import GROUPS, described, in_order, variables_of
from .files import as_os_errors
from .identity import COMPLETE, Root, is_identity, read_root
from .store import Store


def open_suite(store: str | os.PathLike[str]) -> xr.DataTree:
    """Open a store, the folder that holds the results of a run. Arrays are read only when you use them.

    Args:
        store: The path of the store, or an address such as s3://bucket/name.zarr.

    Returns:
        An `xarray.DataTree`. Its group `spectra` has the main results. An unfinished or unconverged store
        opens with a warning, and its attribute `status` says which of the two it is.

    Raises:
        InputError: A file of the store is missing or cut short. The message names the file.

    Example:
        >>> from radiowl.workflow import open_suite
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> tree["spectra/cl"].sel(estimator="cbb", mode="EE", pair="G1-G1").sizes["band"]
        8
    """
    tree = open_tree(Store(store))
    if tree.attrs["status"] != COMPLETE:
        warnings.warn(f"{store} is {tree.attrs['status']}. See radiowl status.", RadiowlWarning, stacklevel=2)
    return tree


def open_tree(store: Store) -> xr.DataTree:
    root, sizes = read_root(store), store.sizes()
    groups = ready_groups(store, sizes)
    if damage := describe_damage(store, root, sizes, groups):
        raise InputError(f"{store} is damaged: {damage}.")
    nodes = {"/": xr.Dataset(attrs=root)}
    for group in groups:
        try:
            with warnings.catch_warnings(), as_os_errors():
                warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a write in progress
                nodes[group] = xr.open_dataset(
                    store.backend, group=group, engine="zarr", consolidated=False, zarr_format=3
                )
        except ValueError:  # In an ensemble that is unfinished, and so is not on the root's list.
            raise InputError(f"{store} is damaged in {group}. Run the suite again to mend it.") from None
        if group.partition("/")[0] in GROUPS:  # An older store's variables do not say what they are.
            nodes[group] = described(in_order(nodes[group], variables_of(group)), variables_of(group))
    return xr.DataTree.from_dict(nodes)


def describe_damage(store: Store, root: Root, sizes: dict[str, int], groups: list[str]) -> str | None:
    # Until a run ends, its realisations and maps have gaps, which read as NaN.
    summaries = [
        path
        for path in array_paths(groups, sizes)
        if not path.startswith(("realisations/", "maps/", "derotation/", "partner_maps/"))
    ]
    arrays = root.get("arrays") or summaries
    damaged = [] if is_identity(store.attributes()) else ["zarr.json"]
    lost_groups = {path.rpartition("/")[0] for path in arrays} - set(groups)
    damaged += [f"{group}/zarr.json" for group in sorted(lost_groups)]
    damaged += [name for path in arrays for name in store.damaged_files(path, sizes)]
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


def stored_grid(tree: xr.DataTree) -> Geometry:
    """A store's cells, with no bands."""
    sky = Config.model_validate(tree.attrs["config"]).sky
    return make_grid(sky, Notes.silent()).on(stored_group(tree, "survey")["pixel"].values, np.zeros(0, int))
