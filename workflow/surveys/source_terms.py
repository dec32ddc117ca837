"""What each source adds to the sums, for the sources of a mock and those of a catalogue alike."""

import numpy as np

from radiowl.catalogues.binning import Sources
from radiowl.estimators.contributions import Terms
from radiowl.estimators.sums import Sum, Sums
from radiowl.estimators.weights import Weights

from ..functions.calls import estimator_terms
from ..settings.config import Config


def terms_of(batch: Sources, sums: Sums, weights: list[Weights], config: Config) -> list[Terms]:
    """Each of these sums' `Terms` in single precision, for sources that may come from any bins."""
    users = {name: x for x in config.user_estimators for name in x.estimator.needs if name in sums}
    found = _own_terms(batch, {name: row for name, row in sums.items() if name not in users}, weights)
    for name, record in users.items():
        found[name] = Terms(estimator_terms(record, batch), np.empty((len(batch.e), 0), np.float32))
    return [found[name] for name in sums]


def _own_terms(batch: Sources, sums: Sums, weights: list[Weights]) -> dict[str, Terms]:
    def zeros(row: Sum) -> Terms:
        return Terms.zeros(np.asarray(batch.e, np.complex64), len(row.variables), row.finish.value)

    found = {name: zeros(row) for name, row in sums.items()}
    for index, own in enumerate(weights if sums else []):
        if (inside := batch.bin == index).any():
            part = batch.where(inside).sample(any(row.is_trained for row in sums.values()))
            place = slice(None) if len(part.e) == len(inside) else inside
            for name, row in sums.items():
                found[name].turning[place], found[name].steady[place] = row.terms_of(part, own)
    for name, row in sums.items():
        if row.sample == "angle":
            found[name].turning[batch.p == 0] = 0
        if batch.response is not None:  # Each estimator is calibrated by the sources that it leans on.
            found[name].steady[:] *= batch.response[:, None]
    return found
