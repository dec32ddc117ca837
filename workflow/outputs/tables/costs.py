"""What `radiowl plan` prints."""

from ...execution.ensembles import TYPICAL_ITERATIONS
from ...execution.planning import Plan, gigabytes
from ...stages.labels import band_coordinates
from ...surveys.survey import Survey
from .plain import PlainTable


def plan_table(survey: Survey, plan: Plan, threads: int) -> PlainTable:
    sizes, counts = band_coordinates(survey).sizes, survey.counts.mean("angle")
    hours = plan.core_seconds / 3600
    proviso = f", if {TYPICAL_ITERATIONS} iterations are enough" if plan.iterates else ""
    rows = {
        "cells": f"{survey.cells:,} in each of {len(survey.bins)} bins",
        "galaxies": f"{survey.cells * survey.counts.mean('all').sum():.3g} in a realisation",
        "with a proxy angle": f"{', '.join(dict.fromkeys(f'{count:.1f}' for count in counts))} in a cell",
        "band powers": f"{sizes['pair']} pairs in {sizes['band']} bands, ℓ = {survey.edges[0]} to "
        f"{survey.edges[-1] - 1}",
        "realisations": f"{sum(x.realisations for x in plan.stages):,}{proviso}",
        "tasks": f"{plan.tasks:,}",
        "memory per thread": gigabytes(plan.needs.batch),
        f"memory on {threads} threads": gigabytes(plan.peak_bytes(threads, 1)),
        "disk": f"{gigabytes(plan.disk_bytes)} in about {plan.files:,} files",
        "core-hours": f"{hours:,.2f}"
        if hours >= 1
        else f"{hours:.2g} ({plan.core_seconds:.0f} core-seconds)",
    }
    return PlainTable(f"Plan for {survey.config.name}", [], [list(row) for row in rows.items()])
