"""What a family provides. Code outside a family's folder uses it through these classes alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.baselines.first_fit import Evidence, FirstFit
from pymc_dpglm.baselines.ties import Ties
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.priors import Prior
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.priors import KernelPrior
from pymc_dpglm.numerics.differentiated import Differentiated, DirectTerm

ByRow: TypeAlias = dict[str, Any]
"""By name, the values of all that differs between rows: "mu", any "trials", and the family's own parameters."""


class Options(NamedTuple):
    """What the user said of the outcome's distribution. `dp.fit` holds the baseline and the kernel as plain numbers.

    For each parameter that is a vector, `columns` holds the covariates of the informative rows: a matrix that spans an
    intercept, and then one for each smooth. `ties` are those that `dp.fit` found in the outcomes.
    """

    baseline: Any = None
    kernel: Kernel | KernelPrior | None = None
    dispersion: float | None = None
    columns: Mapping[str, list[Floats]] = {}
    ties: Ties | None = None

    @property
    def plain_kernel(self) -> Kernel | None:
        return self.kernel.unregistered() if isinstance(self.kernel, KernelPrior) else self.kernel


class Obstacle(NamedTuple):
    """Why a family cannot fit some outcomes, and what to do instead."""

    cause: str
    advice: str

    def error(self, family: "type[Family]") -> ValueError:
        return ValueError(f"{' and '.join(family.parameters)} cannot be used here: {self.cause}. {self.advice}")


class Scale(NamedTuple):
    """A positive parameter that a formula can give a log-linear regression, and the default priors of that.

    `level_sd` is the standard deviation of the log at the covariates' means. The slopes on standardised columns are
    Normal(0, tau), and tau has the prior `slopes`. A smooth or a random effect has about the size `curves`.
    `sizes(support, y, means, weights)` gives values whose root mean square is roughly the parameter, and their weights.
    """

    name: str
    level_sd: float
    slopes: Prior
    curves: float
    sizes: Callable[[Domain, Floats, Floats, Floats], tuple[Floats, Floats]]


class Component(NamedTuple):
    """An element of a vector parameter that has random effects.

    `scale` is the prior mean of their standard deviation, and `information` about what all the rows say of its level.
    """

    column: int
    name: str
    scale: float
    information: float


@runtime_checkable
class VectorRegression(Protocol):
    """The coefficients of a parameter that is a vector, which its family makes. They multiply all its columns."""

    @property
    def with_groups(self) -> list[Component]:
        """The elements that a formula's random effects apply to."""

    def build(self, prefix: str, dim: str | None) -> TensorVariable:
        """Add the variables to the current model, and return the (columns, elements) coefficients."""

    def in_numpy(self, prefix: str) -> Callable[[Point], Differentiated]:
        """The same without PyTensor."""

    def initial_values(self, prefix: str) -> dict[str, Any]:
        """Where its variables should start, if not at their support points."""

    def draws(self, prefix: str, flat: Callable[[str], Floats]) -> Floats:
        """The coefficients in each draw. `flat` gives a variable of the trace with one row a draw."""


class Parts(NamedTuple):
    """A family in a model: with its (2, H) baseline and its kernel's scale, as tensors."""

    family: "Family"
    baseline: TensorVariable
    scale: TensorVariable

    def build(self, name: str, support: Domain) -> "Parts":
        """Parts that the user made are their own `FamilyPrior`."""
        return self


class FamilyPrior(Protocol):
    """The prior of all that a family adds to a model. From `dp.fit` it is plain numbers, which a file can hold."""

    def build(self, name: str, support: Domain) -> Parts:
        """Add the variables of the term `name` to the current model."""


@dataclass(frozen=True)
class Family(ABC):
    """A model of the outcome's distribution around its mean.

    The class says which outcomes the family takes, and chooses its prior. An instance is the likelihood of one term,
    whose `kernel` has a scale of 1 in place of its own. It is part of a PyTensor Op, and so can be hashed.
    """

    kernel: Kernel

    name: ClassVar[str]
    parameters: ClassVar[dict[str, int]] = {}
    """Those besides mu that have a value a row, each with that value's number of dimensions."""
    scales: ClassVar[tuple[Scale, ...]] = ()
    """Those of the parameters that `dp.fit` regresses as scales."""
    takes_several_points: ClassVar[bool] = False
    """Whether its `in_numpy` does, along a leading axis."""
    fit_arguments: ClassVar[frozenset[str]] = frozenset()
    """Which of baseline, kernel, dispersion, step and algorithm it takes in `dp.fit`."""

    @classmethod
    def obstacle(cls, name: str, outcomes: Observations, options: Options) -> Obstacle | None:
        """Why the family cannot fit these outcomes, if it cannot."""
        return None

    @classmethod
    @abstractmethod
    def choose(
        cls, name: str, outcomes: Observations, options: Options, first_fit: FirstFit, start: Floats
    ) -> tuple[FamilyPrior, Evidence | None]:
        """The prior, with a default for all that `options` leave open, and what any defaults were set from.

        `start` holds the means at the initial point.
        """

    @classmethod
    @abstractmethod
    def assemble(cls, support: Domain, baseline: Any, kernel: Kernel) -> Parts:
        """From a baseline and a kernel that the user made, unless they do not suit the family or each other."""

    @classmethod
    def regressions(cls, prior: Any) -> dict[str, VectorRegression]:
        """Those that `choose` made, for each parameter that is a vector."""
        return {}

    @classmethod
    def in_numpy(cls, name: str, prior: Any, observations: Observations) -> DirectTerm | None:
        """The term's part of the log posterior without PyTensor, if it has one."""
        return None

    def prepare(  # noqa: B027
        self, name: str, outcomes: Observations, parts: Parts, at_start: Callable[[str], Floats]
    ) -> None:
        """Refuse a start from which no chain could run, or mend it. `at_start` gives a parameter's initial values."""

    def narrowed_variables(self, name: str) -> dict[str, float]:
        """Value variables that a Normal approximation must keep near its centre, with the largest sd of each."""
        return {}

    def key(self) -> tuple[Any, ...]:
        """All that tells one instance from another, in a form that prints the same in every process."""
        return type(self), self.kernel.key()

    @property
    def domain(self) -> Domain:
        """Where outcomes may lie."""
        return self.kernel.domain

    @abstractmethod
    def log_probability(
        self, ends: tuple[Any, Any], baseline: Any, scale: Any, rows: ByRow, *, open_below: bool = False
    ) -> TensorVariable:
        """A vector of each row's log density, or log probability of its interval.

        Exact rows have None as upper ends.
        """

    def variance(self, baseline: Any, scale: Any, rows: ByRow) -> TensorVariable:
        """Roughly the inverse of each row's Fisher information about its mean, for `LaplaceStep`."""
        raise ValueError(
            f"LaplaceStep needs the tilted model's Fisher information. With {' and '.join(self.parameters)}, leave all "
            "to NUTS."
        )

    @abstractmethod
    def draw(self, baseline: Floats, scale: float, rows: ByRow, rng: np.random.Generator) -> Floats:
        """One outcome for each row."""

    @abstractmethod
    def distributions(self, name: str) -> Callable[[Floats, float, ByRow], Distributions]:
        """The function from one draw's baseline, scale and rows to their distributions. It may keep tables."""


def has_varying(family: Family) -> bool:
    """Whether its rows have a parameter besides the mean and a scale."""
    return bool(family.parameters.keys() - {scale.name for scale in family.scales})
