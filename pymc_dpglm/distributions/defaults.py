"""The rules that turn the outcomes and their dispersion into a continuous kernel and a baseline.

Each constant was chosen on benchmarks/held_out.py and benchmarks/mixing.py. docs/choosing.md gives the reasons.
"""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm import kernels
from pymc_dpglm.distributions.base_measure import Plateau, plateau_dist
from pymc_dpglm.distributions.crm import TiltedGammaCRM
from pymc_dpglm.distributions.dispersion import QuasiFit
from pymc_dpglm.distributions.fixed_atoms import NONE, FixedAtoms
from pymc_dpglm.distributions.outcomes import Outcomes
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain, HalfLine, Interval, Line, interior

_BANDWIDTH, _WIDEST = 1.5, 0.5
"""A kernel wider than half the residuals smooths a small sample's shape away, and intervals for the CDF miss."""
_ROOM_PAST_OUTCOMES, _ROOM_PAST_MEANS, _DECAY = 0.5, 3.0, 2.0
"""In dispersions."""
_ATOMS_PER_WIDTH, _FEWEST_ATOMS_PER_WIDTH = 4.5, 2.0
_FEWEST_ATOMS, _USUAL_CAP, _HARD_CAP = 60, 400, 2000
ALPHA_PER_DISPERSION = 2.0
HEAP_MASS, HEAP_ROOM = 0.25, 100.0
"""A point mass's log odds have a prior worth a quarter of a row, nearly flat up to 100 times the odds seen."""


class Defaults(NamedTuple):
    """The default model."""

    base: Plateau
    kernel_scale: float
    center_scale: float
    alpha_scale: float
    n_atoms: int
    points: FixedAtoms = NONE

    def with_point_masses(self, outcomes: Outcomes, start: Floats) -> "Defaults":
        """With a point mass on each bound that has outcomes, and a base that reaches the means `start`.

        A mean beyond the atoms gives a point mass no probability, so a chain could not start there.
        """
        domain, low, high, decay, decays, _ = self.base
        on_bounds = outcomes.on_bounds(domain)
        values, index = np.unique(outcomes.y[on_bounds], return_inverse=True)
        odds = np.bincount(index, outcomes.weights[on_bounds]) / max(outcomes.weights[~on_bounds].sum(), 1.0)
        others = self.alpha_scale * min(math.sqrt(2 * math.pi) * self.center_scale / self.base.area, 1.0)
        places = np.append(domain.stabilise(start[interior(domain, start)]), [low, high])
        decays = max(decays, (np.abs(places - places.clip(low, high)).max() + math.pi) / decay)
        middle = outcomes.y[~on_bounds].mean() if not on_bounds.all() else None
        return self._replace(
            base=Plateau(domain, low, high, decay, decays, middle),
            points=FixedAtoms.point_masses(values, HEAP_MASS, np.log(HEAP_ROOM * odds * others)),
        )

    def kernel(self) -> kernels.Normal | kernels.Gamma | kernels.Beta:
        return _smooth_kernel(self.base.domain, self.kernel_scale)

    def baseline(self, name: str) -> TensorVariable:
        """Add `{name}_alpha` and `{name}_baseline` to the current model."""
        return TiltedGammaCRM(
            f"{name}_baseline",
            pm.InverseGamma(f"{name}_alpha", 1.0, self.alpha_scale),
            base=plateau_dist(self.base),
            n_atoms=self.n_atoms + len(self.points.values),
            point_masses=self.points,
            center=_smooth_kernel(self.base.domain, self.center_scale),
        )


def _smooth_kernel(support: Domain, scale: float) -> kernels.Normal | kernels.Gamma | kernels.Beta:
    if isinstance(support, Line):
        return kernels.Normal(scale)
    family = kernels.Gamma if isinstance(support, HalfLine) else kernels.Beta
    return family(scale, support=(support.lower, support.upper))


def _smoothness(residuals: Floats) -> float:
    """The plug-in bandwidth of the residuals' density, as a share of that of a Normal with their spread.

    This is one stage of the direct plug-in rule: the roughness of the density's second derivative is estimated,
    on binned residuals, with the pilot width that would suit a Normal.
    """
    n, sd = len(residuals), float(np.sqrt(np.mean(residuals**2)))
    low, middle, high = np.quantile(residuals, [0.25, 0.5, 0.75])
    pilot = 1.24 * np.clip((high - low) / 1.349, sd / 10, sd) * n ** (-1 / 7)
    counts, _ = np.histogram((residuals - middle) / pilot, bins=1000, range=(-100, 100))
    squares = (np.arange(-40, 41) / 5) ** 2
    fourth_derivative = (squares**2 - 6 * squares + 3) * np.exp(-squares / 2) / math.sqrt(2 * math.pi)
    roughness = counts @ np.convolve(counts, fourth_derivative, "same") / n**2 * (sd / pilot) ** 5
    return float(np.clip((3 / (8 * math.sqrt(math.pi)) / roughness) ** 0.2, 0.1, 1.0))


def bandwidth(n: float, residuals: Floats | None) -> float:
    """The kernel's standard deviation as a share of the residuals', for n rows."""
    # Features sharper than a Normal's call for more than the plug-in rule's narrowing: hence the power.
    narrowing = 1.0 if residuals is None else _smoothness(residuals) ** 1.5
    return min(_BANDWIDTH * narrowing * n**-0.2, _WIDEST)


def _overhang(y: Floats, means: Floats, support: Domain) -> float:
    """How far the outcomes reach past the fitted means, as a root deviance, less half the means' span."""
    lowest, highest = means.min(), means.max()
    below = support.deviance(min(y.min(), lowest), lowest)
    above = support.deviance(max(y.max(), highest), highest)
    return math.sqrt(max(below, above, 0.0)) - (support.stabilise(highest) - support.stabilise(lowest)) / 2


def _base(y: Floats, means: Floats, support: Domain, dispersion: float) -> Plateau:
    sides = np.array([-dispersion, dispersion])
    ends = [
        support.stabilise(np.array([values.min(), values.max()])) + room * sides
        for values, room in ((y, _ROOM_PAST_OUTCOMES), (means, _ROOM_PAST_MEANS))
    ]
    start, stop = float(np.min(ends)), float(np.max(ends))
    if isinstance(support, Interval):
        start, stop = max(start, 0.0), min(stop, math.pi)
    # On a half-line the scale is logarithmic, and far slopes would reach absurd values.
    decay = _DECAY * dispersion
    return Plateau(support, start, stop, min(decay, 0.75) if isinstance(support, HalfLine) else decay)


def choose(y: Floats, n: float, support: Domain, dispersion: float, fit: QuasiFit | None) -> Defaults:
    """The defaults for n outcomes like y with this dispersion. A fit, if there is one, adapts them to its residuals."""
    inner = np.append(y[interior(support, y)], y.mean())
    # With no fit, the outcomes' own tenth and ninetieth centiles stand in for the extreme means.
    base = _base(inner, np.quantile(inner, [0.1, 0.9]) if fit is None else fit.means, support, dispersion)
    span = float(base.area)

    scale = bandwidth(n, None if fit is None else fit.residuals) * dispersion
    n_atoms = int(np.clip(_ATOMS_PER_WIDTH * span / scale, _FEWEST_ATOMS, _USUAL_CAP))
    scale = max(scale, min(_FEWEST_ATOMS_PER_WIDTH * span / n_atoms, 0.9 * dispersion))
    n_atoms = max(n_atoms, min(int(_FEWEST_ATOMS_PER_WIDTH * span / scale), _HARD_CAP))
    n_atoms += -n_atoms % 10  # Like data sets then share compiled code.

    # The kernel adds its own variance to the baseline's. The center must also leave a far outlier some weight.
    center_scale = math.sqrt(dispersion**2 - scale**2)
    if fit is not None:
        center_scale = max(center_scale, _overhang(inner, fit.means, support) / math.sqrt(2 * math.log(n)))
    return Defaults(base, scale, center_scale, ALPHA_PER_DISPERSION * span / dispersion, n_atoms)
