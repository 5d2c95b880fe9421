"""The outcome's distribution in one posterior draw of a model with `varying`, at many rows."""

from functools import cached_property

import numpy as np

from pymc_dpglm.baselines.tilting.components import Components
from pymc_dpglm.baselines.tilting.likelihood import block_rows
from pymc_dpglm.baselines.tilting.mixtures import Mixtures
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.families.varying import sums
from pymc_dpglm.families.varying.center import Center
from pymc_dpglm.families.varying.likelihood import VaryingLikelihood, usable


class VaryingMixtures(Mixtures):
    """Mixtures of the same components, each with the probabilities that its own center and tilt give."""

    def __init__(
        self, components: Components, center: Center, log_jumps: Floats, means: Floats, parameters: Floats
    ) -> None:
        super().__init__(components, np.array(log_jumps), means)
        self.center, self.parameters = center, np.array(parameters, dtype=float, order="C")

    @cached_property
    def probabilities(self) -> Floats:  # type: ignore[override]
        means, parameters = self.means[~self.beyond], self.parameters[~self.beyond]
        if not usable(locations := self.center.locations(means, parameters)[0], parameters).all():
            raise ValueError("Some rows' varying columns lie too far from the fitted ones to give a distribution.")
        return sums.probabilities(self.center.cells, self.log_weights, means, locations, parameters)

    def take(self, rows: Ints) -> "VaryingMixtures":
        return VaryingMixtures(self.components, self.center, self.log_weights, self.means[rows], self.parameters[rows])

    def std(self) -> Floats:
        squares = (self.atoms - self.means[~self.beyond, None]) ** 2 + self.kernel.variance(self.atoms)
        return np.sqrt(self.joined(np.einsum("ih,ih->i", self.probabilities, squares), self.kernel.variance))

    def log_density(self, lower: Floats, upper: Floats | None = None) -> Floats:
        tilted = self.components.likelihood(lower, lower if upper is None else upper)
        return VaryingLikelihood(self.center, tilted).evaluate(self.log_weights, self.means, self.parameters)[0]

    def draw_latents(self, rng: np.random.Generator) -> Floats:
        """One z for each row."""
        latents, size = self.means.copy(), block_rows(self.atoms)
        inside = np.flatnonzero(~self.beyond)
        for rows in (inside[start : start + size] for start in range(0, len(inside), size)):
            totals = self.take(rows).probabilities.cumsum(axis=1)
            latents[rows] = self.atoms[(totals < rng.random((len(rows), 1)) * totals[:, -1:]).sum(axis=1)]
        return latents
