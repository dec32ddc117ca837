"""The names of the groups under /realisations."""

#: Those that simulate nothing that another has measured, in the order of their work.
FIRST_ENSEMBLES = ("mocks", "observed", "twins", "noise", "smoothing", "self_pairs", "exact")


def iteration_name(estimator: str, number: int, of_twins: bool = False) -> str:
    return f"{estimator}_{number}{'_twins' if of_twins else ''}"
