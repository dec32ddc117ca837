"""What `radiowl plan` prints."""

from collections.abc import Callable

from distributed.system import MEMORY_LIMIT

from ...control.precision import counts_to_try, with_counts
from ...execution.ensembles import TYPICAL_ITERATIONS
from ...execution.planning import ALONE, Plan, gigabytes, make_plan
from ...stages.labels import band_coordinates
from ...surveys.observation import Observation
from .plain import PlainTable


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


def plan_table(observation: Observation, threads: int, slowness: float) -> PlainTable:
    survey, plan = observation.survey, make_plan(observation)
    sizes, counts = band_coordinates(survey).sizes, survey.counts.mean("angle")
    first, *later = counts_to_try(survey)
    plans = [make_plan(with_counts(observation, first)), plan] if later else [plan]
    threads, at_once = sharing = plan.needs.sharing(threads, MEMORY_LIMIT)

    def ranging(text: Callable[[Plan], str]) -> str:
        return " to ".join(dict.fromkeys(map(text, plans)))

    on_threads = f"on {threads} {'thread' if threads == 1 else 'threads'}"
    rows = {
        "cells": f"{survey.cells:,} in each of {len(survey.bins)} bins",
        "galaxies": f"{survey.cells * survey.counts.mean('all').sum():.3g} in a realisation",
        "with a proxy angle": f"{', '.join(dict.fromkeys(f'{count:.1f}' for count in counts))} in a cell",
        "band powers": f"{sizes['pair']} pairs in {sizes['band']} bands, ℓ = {survey.edges[0]} to "
        f"{survey.edges[-1] - 1}",
        "realisations": ranging(lambda x: f"{sum(stage.realisations for stage in x.stages):,}"),
        "tasks": ranging(lambda x: f"{x.tasks:,}"),
        "disk": f"{gigabytes(plan.disk_bytes)} in about {plan.files:,} files",
        "core-hours": ranging(lambda x: f"{x.seconds(ALONE, slowness) / 3600:,.2f}"),
        "memory of one task": gigabytes(plan.needs.task),
        f"memory {on_threads}": gigabytes(plan.peak_bytes(sharing)),
        f"time {on_threads}": ranging(lambda x: _duration(x.seconds(sharing, slowness))),
    }
    notes = []
    if at_once < threads:
        tasks = "one task" if at_once == 1 else f"{at_once} tasks"
        notes.append(f"To save memory, the {threads} threads share the work of {tasks} at a time.")
    elif threads > 1:
        notes.append("Each thread takes a task of its own, and helps the others once no task is left.")
    if later:
        notes.append(f"The run stops at its precision, which it first checks after {first}.")
    if plan.iterates:
        notes.append(f"The figures allow for {TYPICAL_ITERATIONS} iterations.")
    notes.append("The times are for cores like this machine's, whose speed was measured just now.")
    notes.append("A first run takes up to a minute longer, to compile.")
    return PlainTable(
        f"Plan for {survey.config.name}", [], [list(x) for x in rows.items()], note=" ".join(notes)
    )
