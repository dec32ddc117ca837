"""The radiowl command. Heavy imports wait inside each command, so that --help is instant."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, cast

import typer

import radiowl
from radiowl.errors import InputError

from .exit_status import NOT_CONVERGED, reporting
from .settings.builtin import NAMES, template
from .subsets import EDGES_ARCMIN, Z_GAP

if TYPE_CHECKING:
    from .execution.runners import Runner
    from .settings.config import Config

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

SuiteName = Annotated[
    str, typer.Argument(metavar="SUITE", help=f"A settings file, or a built-in one: {', '.join(NAMES)}.")
]
StoreName = Annotated[
    str, typer.Argument(metavar="STORE", help="The folder of results that `radiowl run` made.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a setting. Repeat for more."),
]
Output = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="STORE", help="Where the results go. The default is NAME.zarr."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Delete an existing store first.")]
Results = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="Also write a .csv, or a .html page with plots."),
]
Mock = Annotated[int, typer.Option(min=0, help="Which mock.")]
ThreadCount = Annotated[int | None, typer.Option(min=1, help="Threads to use. The default is every core.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(radiowl.__version__)
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Separate cosmic shear from intrinsic alignment with radio polarisation.

    Exit status: 0 done, 2 bad input, 3 not converged, 1 anything else.
    """


@app.command()
def forecast(
    suite: SuiteName,
    overrides: Overrides = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="SECTION.KEY=V1,V2,...", help="Try each of these values. Repeat for a grid."),
    ] = None,
    output: Results = None,
) -> None:
    """Predict the errors and biases of cosmological parameters, in seconds and with no simulation."""
    from .inference.forecast import forecast
    from .outputs.parameter_files import check_results_path, show_results
    from .settings.config import recorded
    from .settings.loading import load_config, parse_sweeps

    config = load_config(suite, overrides or [])
    if output:
        check_results_path(output)
    show_results(forecast(config, parse_sweeps(vary or [])), recorded(config), output)


@app.command()
def fit(
    store: Annotated[
        str, typer.Argument(metavar="STORE", help="A store that `radiowl run` made, or anyone's SACC file.")
    ],
    overrides: Overrides = None,
    output: Results = None,
) -> None:
    """Fit cosmological parameters to the spectra of a store or a SACC file."""
    from .inference.fit import fit_spectra, open_spectra
    from .outputs.parameter_files import check_results_path, show_results

    if output:
        check_results_path(output)
    spectra = open_spectra(store, overrides or [])
    show_results(fit_spectra(spectra), spectra.settings, output)


@app.command()
def run(
    suite: SuiteName,
    output: Output = None,
    overrides: Overrides = None,
    threads: ThreadCount = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, help="Start this many worker processes here. Each has --threads, or else one."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, or its file.")
    ] = None,
    wait: Annotated[
        float, typer.Option(min=0, help="Seconds that the scheduler may be without workers.")
    ] = 30,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a survey or analyse a catalogue, and store the results. It resumes or extends a store."""
    from .control.progress import Progress
    from .execution.cluster import Cluster, connected, local_cluster
    from .execution.threads import Threads
    from .settings.loading import load_config

    if scheduler and (threads or workers):
        raise InputError(
            f"--scheduler and --{'threads' if threads else 'workers'} exclude each other. Pass one."
        )
    config = load_config(suite, overrides or [])
    if scheduler or workers:
        with connected(scheduler) if scheduler else local_cluster(workers or 1, threads or 1) as client:
            status = _run_and_summarise(Cluster(client, wait, Progress(True).say), config, output, overwrite)
    else:
        status = _run_and_summarise(Threads(threads), config, output, overwrite)
    raise typer.Exit(status)


def _run_and_summarise(runner: "Runner", config: "Config", output: str | None, overwrite: bool) -> int:
    """Run, print the closing tables, and return the exit status."""
    from .control.controller import run_on
    from .control.progress import Progress
    from .execution.heap import reuse_freed_memory
    from .functions.attaching import with_functions
    from .outputs.tables.closing import summary_tables
    from .storage.identity import COMPLETE
    from .storage.store import Store

    reuse_freed_memory()
    store = Store(output or f"{config.name}.zarr")
    tree = run_on(runner, with_functions(config, None), store, overwrite, Progress(True))
    for table in summary_tables(tree):
        print(f"\n{table}")
    print(f"\nStore: {store}")
    return 0 if tree.attrs["status"] == COMPLETE else NOT_CONVERGED


@app.command()
def slurm(
    suite: SuiteName,
    output: Output = None,
    overrides: Overrides = None,
    partition: Annotated[str | None, typer.Option(help="The queue. The default is SLURM's.")] = None,
    account: Annotated[
        str | None, typer.Option(help="The account to charge. The default is SLURM's.")
    ] = None,
    cores: Annotated[int, typer.Option(min=1, help="The cores of each worker job.")] = 8,
    threads: Annotated[
        int,
        typer.Option(min=1, help="The threads of each worker in a job. They can share a large realisation."),
    ] = 1,
    memory: Annotated[str, typer.Option(help="The memory of each worker job.")] = "24GB",
    minutes: Annotated[int, typer.Option(min=1, help="The wall time of each worker job.")] = 60,
    max_jobs: Annotated[int, typer.Option(min=1, help="The most worker jobs to have at once.")] = 10,
    interface: Annotated[str | None, typer.Option(help="The network between nodes, such as ib0.")] = None,
    overwrite: Overwrite = False,
    logs: Annotated[str, typer.Option(help="A shared folder for workers' logs and keys.")] = "radiowl-logs",
    submit: Annotated[
        bool, typer.Option("--submit", help="Submit this command itself as a job, and return.")
    ] = False,
    driver_minutes: Annotated[int, typer.Option(min=1, help="With --submit, that job's wall time.")] = 720,
    driver_memory: Annotated[str, typer.Option(help="With --submit, that job's memory.")] = "8G",
) -> None:
    """Do what `run` does, on workers that are SLURM jobs."""
    from .control.progress import Progress
    from .execution.slurm import Slurm
    from .settings.loading import load_config
    from .surveys.preparation import kind_of

    if cores % threads:
        raise InputError(f"--cores {cores} must be a multiple of --threads {threads}. Change one of them.")
    config, queue = load_config(suite, overrides or []), Slurm(partition, account, interface, logs)
    if submit:
        kind_of(config).check_quickly(config)  # Bad input fails here, not after a wait in the queue.
        queue.submit_driver(
            [word for word in sys.argv[1:] if word != "--submit"], driver_minutes, driver_memory
        )
        return
    with queue.workers(cores, threads, memory, minutes, max_jobs, Progress(True).say) as runner:
        status = _run_and_summarise(runner, config, output, overwrite)
    raise typer.Exit(status)


@app.command()
def init(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(NAMES)}.")] = "quickstart",
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="FILE", help="With catalogue: write the suite for this file."),
    ] = None,
) -> None:
    """Print a built-in suite (a settings file), for you to save and edit."""
    if source is None:
        print(template(name), end="")
        return
    from .outputs.first_suite import first_suite

    if name != "catalogue":
        raise InputError("--from describes a file of sources. Write: radiowl init catalogue --from FILE")
    print(first_suite(source), end="")


@app.command()
def plan(suite: SuiteName, overrides: Overrides = None, threads: ThreadCount = None) -> None:
    """Estimate a suite's memory, disk and time, and make the checks that `run` makes."""
    from threadpoolctl import threadpool_limits

    from radiowl.teams import Team

    from .control.readiness import check_resources, with_final_bands
    from .execution.heap import reuse_freed_memory
    from .execution.machine_speed import slowness
    from .execution.planning import threads_for_set_up
    from .execution.threads import Threads
    from .outputs.tables.costs import plan_table
    from .settings.loading import load_config
    from .storage.store import Store
    from .surveys.preflight import check_survey
    from .surveys.preparation import kind_of

    config, runner = load_config(suite, overrides or []), Threads(threads)
    reuse_freed_memory()  # as `run` does, whose speed is to be measured
    with threadpool_limits(1), Team(threads_for_set_up(runner.threads)).working():
        observation = with_final_bands(kind_of(config).read(config, runner.compute), runner)
        print(plan_table(observation, runner.threads, slowness()), flush=True)
        check_resources(observation, runner, Store(f"{config.name}.zarr"))
        check_survey(observation.survey, observation.notes)


@app.command()
def status(store: StoreName) -> None:
    """Show progress and convergence, also while a suite runs."""
    from .outputs.tables.status import status_text
    from .storage.store import Store

    print(status_text(Store(store)))


@app.command()
def report(
    store: StoreName,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE.html", help="The page to write. The default is NAME.html."
        ),
    ] = None,
) -> None:
    """Write a store's plots and tables as one HTML file."""
    from .outputs.report import write_report

    path = output or Path(f"{Path(store).stem}.html")
    write_report(store, path)
    print(f"Report: {path}")


@app.command()
def export(
    store: StoreName,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Spectra go to a .sacc or a .csv, and a mass map to a .fits.",
        ),
    ],
    estimator: Annotated[
        str | None, typer.Option(help="Whose spectra or map, if the store has several.")
    ] = None,
    shear_only: Annotated[
        bool,
        typer.Option(
            "--shear-only", help="Write the shear's spectra alone, as CosmoSIS and firecrown expect."
        ),
    ] = False,
    smooth_arcmin: Annotated[
        float | None,
        typer.Option(metavar="SIGMA", help="The σ of a mass map's smoothing. The default suits the density."),
    ] = None,
    bin: Annotated[
        int | None,
        typer.Option(metavar="N", help="A mass map's redshift bin. The default combines them all."),
    ] = None,
    realisation: Annotated[
        int | None, typer.Option(metavar="N", help="The mock of a mass map. The default is the first, 0.")
    ] = None,
) -> None:
    """Write one estimator's spectra as SACC or CSV, or its mass map as FITS."""
    is_map = output.suffix.lower() == ".fits"
    if is_map and shear_only:
        raise InputError("--shear-only is for spectra, and a .fits file is a mass map. Name a .sacc file.")
    if not is_map and (smooth_arcmin, bin, realisation) != (None, None, None):
        raise InputError("--smooth-arcmin, --bin and --realisation are for a mass map. Name a .fits file.")
    if is_map:
        from .outputs.mass_map_files import export_mass_map

        print(f"{export_mass_map(store, output, estimator, smooth_arcmin, bin, realisation or 0)}: {output}")
        return
    from .outputs.export import export_spectra

    export_spectra(store, output, estimator, shear_only)
    print(f"Spectra: {output}")


@app.command()
def stack(
    suite: SuiteName,
    lenses: Annotated[str, typer.Argument(metavar="LENSES", help="A table with the lenses' positions.")],
    overrides: Overrides = None,
    edges_arcmin: Annotated[
        str, typer.Option(metavar="R1,R2,...", help="The radii that bound the annuli.")
    ] = ",".join(map(str, EDGES_ARCMIN)),
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=NAME", help="The lenses' column for ra, dec, z or weight. Repeat for more."
        ),
    ] = None,
    choose: Annotated[
        str | None,
        typer.Option(metavar="behind|beside", help="Choose each lens's sources by their redshifts."),
    ] = None,
    z_gap: Annotated[
        float | None,
        typer.Option(help=f"The gap in redshift that parts behind from beside. The default is {Z_GAP}."),
    ] = None,
    randoms: Annotated[
        str | None, typer.Option(metavar="FILE", help="Random points, whose stack is subtracted.")
    ] = None,
    lens_setting: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE", help="A key of [catalogue] for the lenses, such as units.ra=hours."
        ),
    ] = None,
    realisation: Mock = 0,
    threads: ThreadCount = None,
    output: Results = None,
) -> None:
    """Average the shear and the intrinsic alignment in annuli round a table of lenses."""
    from .outputs.parameter_files import check_results_path
    from .outputs.subset_files import show_stack
    from .settings.loading import load_config, parse_override
    from .subsets.stacks import stack

    config = load_config(suite, overrides or [])
    if output:
        check_results_path(output)
    for text in (x for x in (*(column or []), *(lens_setting or [])) if "=" not in x):
        raise InputError(f"{text} has no value. Write --column z=NAME, or --lens-setting KEY=VALUE.")
    if z_gap is not None and choose is None:
        raise InputError("--z-gap has no effect without --choose. Add --choose behind or --choose beside.")
    try:
        edges = [float(x) for x in edges_arcmin.strip("[]").split(",")]
    except ValueError:
        raise InputError(
            f"--edges-arcmin {edges_arcmin} must be numbers with commas, as in 0.2,2,6."
        ) from None
    profile = stack(
        config,
        lenses,
        edges_arcmin=edges,
        columns={role.strip(): name for role, _, name in (x.partition("=") for x in column or [])},
        choose=cast("Literal['behind', 'beside'] | None", choose),
        z_gap=Z_GAP if z_gap is None else z_gap,
        randoms=randoms,
        lens_settings=dict(map(parse_override, lens_setting or [])),
        realisation=realisation,
        threads=threads,
    )
    show_stack(profile, config, output)


@app.command()
def null(
    suite: SuiteName,
    by: Annotated[
        list[str],
        typer.Option(metavar="COLUMN", help="What the shear should not depend on. Repeat for more."),
    ],
    overrides: Overrides = None,
    realisation: Mock = 0,
    threads: ThreadCount = None,
    output: Results = None,
) -> None:
    """Test whether the shear depends on a column, such as a size. A test that fails still exits with 0."""
    from .outputs.parameter_files import check_results_path
    from .outputs.subset_files import show_null_tests
    from .settings.loading import load_config
    from .subsets.nulls import null_tests

    config = load_config(suite, overrides or [])
    if output:
        check_results_path(output)
    show_null_tests(null_tests(config, by, realisation=realisation, threads=threads), config, output)


@app.command()
def sources(
    suite: SuiteName,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="The file to write: .parquet, .fits or .csv."),
    ],
    overrides: Overrides = None,
    realisation: Mock = 0,
    estimator: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Add each source's shear and response, from this estimator."),
    ] = None,
    frame: Annotated[
        str,
        typer.Option(metavar="FRAME", help="The frame of the shapes and shears. The default is TreeCorr's."),
    ] = "west-north",
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Carry a catalogue's column along. Repeat for more."),
    ] = None,
) -> None:
    """Write a mock's galaxies, or a catalogue's sources as the estimators see them."""
    from .outputs.source_files import write_sources
    from .settings.loading import load_config

    config = load_config(suite, overrides or [])
    print(*write_sources(config, output, realisation, estimator, frame, column or []), sep="\n")


@app.command()
def paper(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Where the tables and figures go.")
    ],
    store: Annotated[
        str | None, typer.Option("--store", metavar="STORE", help="A finished run of `paper` to reuse.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Use a smaller sky and fewer realisations.")] = False,
    threads: ThreadCount = None,
) -> None:
    """Reproduce the tables and figures of Whittaker, Brown & Battye 2015."""
    from .execution.heap import reuse_freed_memory
    from .paper import reproduce

    reuse_freed_memory()
    converged = reproduce(output, store, quick, threads)
    print(f"Tables and figures: {output}")
    raise typer.Exit(0 if converged else NOT_CONVERGED)


def main() -> None:
    with reporting():
        app(prog_name="radiowl")
