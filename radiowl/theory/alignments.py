"""The non-linear alignment model (NLA), and the functions of z and k that free a fit from it."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Real
from .field_table import IA, FieldTable

#: 1 + z at which `Alignments.eta` leaves the amplitude as it is.
PIVOT_SCALE = 1.62
#: C₁ ρ_crit, with C₁ = 5 × 10⁻¹⁴ h⁻² M_sun⁻¹ Mpc³. The IA is −A × this × Ω_m δ / D(z).
NORMALISATION = 5e-14 * 2.77536627e11
#: The free functions are linear between these nodes, in z and in ln k, and level beyond. k is in 1/Mpc.
FREE_Z, FREE_K = (0.0, 0.4, 0.8, 1.4, 3.0), (0.03, 0.3, 3.0)
#: Of `Alignments.factors`: GI's values at the nodes, and then II's.
FREE_SHAPE = (2, len(FREE_Z), len(FREE_K))


@dataclass(frozen=True, eq=False)
class Alignments:
    """The IA's amplitude at redshift z is `amplitude` × ((1 + z)/1.62)^`eta` × the table's factor."""

    amplitude: float
    #: Cross-spectra of the IA with any other field are the model's times minus this.
    correlation: float
    eta: float
    #: z, and the factor there. It is level past the ends.
    table: tuple[Real, Real] | None
    #: The free functions, by which the power of GI and of II is multiplied. None is NLA.
    factors: Real | None = None

    def evolution(self, z: Real) -> Real:
        factor = 1 if self.table is None else np.interp(z, *self.table)
        return np.asarray(((1 + z) / PIVOT_SCALE) ** self.eta * factor)

    def scaled(self, cl: Real, fields: FieldTable) -> Real:
        """Apply the IA's amplitude and correlation to spectra of unit amplitude, in place."""
        ia = fields.of_kind(IA)
        cl[:, ia, ia] *= self.amplitude**2
        for others in (slice(ia.start), slice(ia.stop, None)):
            cl[:, others, ia] *= -self.correlation * self.amplitude
            cl[:, ia, others] *= -self.correlation * self.amplitude
        return cl


def node_shares(k: Real, z: Real) -> tuple[Real, Real]:
    """Each node's share of a free function's value: (node of z, z), and (node of k, ℓ, z) for k (ℓ, z)."""

    def shares(x: Real, nodes: Real) -> Real:
        return np.array([np.interp(x, nodes, row) for row in np.eye(len(nodes))])

    return shares(z, np.array(FREE_Z)), shares(np.log(k), np.log(FREE_K))
