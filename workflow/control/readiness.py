"""What `plan` and `run` both settle and check before any work."""

from distributed.system import MEMORY_LIMIT

from radiowl.errors import InputError

from ..execution.planning import ALONE, check_disk, make_plan
from ..execution.runners import Runner
from ..settings.config import Config
from ..storage.store import Store
from ..surveys.observation import Observation
from ..surveys.preparation import with_bands_that_decouple


def with_final_bands(observation: Observation, runner: Runner) -> Observation:
    """Widen the default bands if the footprint needs it.

    A suite that is too large for this machine stays as it is, so that it is refused without a wait.
    """
    plan = make_plan(observation)
    if plan.peak_bytes(ALONE) > MEMORY_LIMIT:
        return observation
    return with_bands_that_decouple(observation, runner.compute)


def warn_of_what_is_off(asked: Config, observation: Observation) -> None:
    """Say which of the suite's settings a user's function has turned off, and why."""
    config, settings = observation.survey.config, asked.monte_carlo
    off = ["twins"] * settings.twins + [f"the iteration of {' and '.join(settings.iterate)}"] * bool(
        settings.iterate
    )
    if off and config.may_hold_pattern:
        record = next(x for x in config.user_functions or [] if x.adds_pattern)
        cause = "" if record.is_systematic else ", whose terms do not change sign when a source turns by 90°"
        observation.notes.warn(
            f"This run does without {' and '.join(off)}, which would hide the bias from the {record}{cause}. "
            "The noise comes from the sources, each turned at random, as that of a real catalogue does."
        )


def check_resources(observation: Observation, runner: Runner, store: Store) -> int:
    """Return the memory that each batch may take."""
    if not observation.survey.config.monte_carlo.realisations and not observation.kept_maps:
        raise InputError(
            "monte_carlo.realisations = 0 and keep_maps = 0 leave nothing to do. Raise one of them."
        )
    plan = make_plan(observation)
    memory = runner.fit(plan)
    check_disk(plan, store)
    return memory
