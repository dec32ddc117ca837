"""What `radiowl status` prints."""

import numpy as np

from ...settings.config import Config
from ...settings.monte_carlo_plan import FIRST_ENSEMBLES
from ...storage.identity import UNFINISHED, read_root
from ...storage.lease import alive_here, read_lease
from ...storage.opening import describe_damage, ready_groups
from ...storage.store import Store
from .plain import PlainTable


def status_text(store: Store) -> str:
    """A store's state and progress. It reads little, and nothing that a running suite may be changing."""
    root, sizes = read_root(store), store.sizes()
    groups = ready_groups(store, sizes)
    state = _state(store, root["status"])
    if damage := describe_damage(store, root, sizes, groups):
        state += f", but damaged: {damage}"
    tables = [_realisations(store, groups)]
    if "iterations" in groups:
        tables.append(_steps(store, Config.model_validate(root["config"]).monte_carlo.tolerance))
    paragraphs = [f"{store}: {state}.", *(str(table) for table in tables if table.rows)]
    return "\n\n".join(paragraphs + [f"Warning: {text}" for text in root["warnings"]])


def _state(store: Store, status: str) -> str:
    holder = read_lease(store)
    if holder and alive_here(holder) is not False:
        doubt = "" if alive_here(holder) else ", unless that has died"
        return f"running as process {holder['pid']} on {holder['host']}{doubt}"
    if status == UNFINISHED:
        return f"{status} and not running. Run the same command again to resume it"
    return status


def _realisations(store: Store, groups: list[str]) -> PlainTable:
    order_of_work = {name: k for k, name in enumerate([*FIRST_ENSEMBLES, "iterations", "scatter"])}
    ensembles = [group.removeprefix("realisations/") for group in groups if group.startswith("realisations/")]
    rows = []
    for ensemble in sorted(ensembles, key=lambda name: order_of_work.get(name, order_of_work["iterations"])):
        checksums = store.read(f"realisations/{ensemble}/checksum")
        rows.append(
            [ensemble, "damaged" if checksums is None else f"{np.sum(checksums >= 0)} of {len(checksums)}"]
        )
    return PlainTable("Finished realisations", [], rows)


def _steps(store: Store, tolerance: float) -> PlainTable:
    names, steps, iterated, converged = (
        store.read(f"iterations/{name}") for name in ("estimator", "step", "iterated", "converged")
    )
    rows = []
    if not (names is None or steps is None or iterated is None or converged is None):
        for k in np.flatnonzero(iterated):
            taken = ", ".join(f"{step:.3g}" for step in steps[:, k] if step >= 0)
            rows.append([str(names[k]), taken, "converged" if converged[k] else "not converged"])
    return PlainTable(
        f"Largest change in each iteration, over one survey's error. The tolerance is {tolerance:g}", [], rows
    )
