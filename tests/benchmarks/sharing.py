"""Two threads that share each mock of ska2-discs: the memory of a run, and the speed of one mock."""

import numpy as np

from radiowl.teams import Team
from radiowl.workflow import load_config
from radiowl.workflow.execution import heap
from radiowl.workflow.execution.machine_speed import slowness
from radiowl.workflow.execution.planning import make_plan
from radiowl.workflow.surveys.preparation import prepare

from .parallel import independent
from .timing import makers, run_command, seconds, show, spread

TWO_OF_EACH = {"monte_carlo.mocks": 2, "monte_carlo.realisations": 2}


def main(folder):
    usage = run_command("run", "ska2-discs", "-o", folder / "a.zarr", "--threads", 2, settings=TWO_OF_EACH)
    heap.reuse_freed_memory()
    with Team(2).working():
        observation = prepare(load_config("ska2-discs", TWO_OF_EACH))
        make_mock = makers("ska2-discs")[0]
    plan = make_plan(observation)
    sharing = plan.needs.sharing(2, 24e9)
    show(
        "two mocks and two realisations, on two threads",
        f"{usage.peak_bytes / 1e9:.2f} GB (plan {plan.peak_bytes(sharing) / 1e9:.2f}), "
        f"{usage.seconds:.0f} s (plan {plan.seconds(sharing, slowness()):.0f})",
    )

    def on(threads):
        with Team(threads).working(), heap.suited_to(observation.survey.cells):
            return seconds(make_mock)

    before, one, after = on(2), on(1), on(2)
    two = np.array([before, after])
    show(
        "one mock with its twins, on 1 and 2",
        f"{one:.0f} s against {spread(two, ' s')}: {spread(one / two, '×')}",
    )
    one, two = np.array([[seconds(independent, count) for count in (1, 2)] for _ in range(2)]).T
    show("the ceiling: two unrelated processes", spread(2 * one / two, "×"))
