"""What all kernels share: point masses, censored records, and the support."""

import copy
import numbers
from typing import Any, ClassVar, Self

import numpy as np

from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts, Domain, Line, interior
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.records import Records, just_below

_LOG_SMALLEST = -690.0
"""Below this, a probability is about to underflow."""


class Kernel:
    """A family of distributions K(y | z) with mean z, and a scale that may be a random variable.

    A subclass gives `_log_density`, `_tail`, `_variance` and `_draw` for atoms that it smooths. The methods here add
    the atoms that it leaves as they are: the baseline's point masses, and any atom on a bound. They take NumPy arrays
    that broadcast, and need a scale that is a number, as `at` gives.
    """

    discrete: ClassVar[bool] = False
    """Whether it gives probabilities, and not densities."""
    compact: ClassVar[bool] = False
    """Whether it is zero further than `scale` from z."""
    by_name: ClassVar[dict[str, type["Kernel"]]] = {}

    support: Domain = Line()
    """Where the DPGLM's mean may lie."""
    points: tuple[float, ...] = ()
    """The values of the baseline's point masses."""
    constants: tuple[float, ...] = ()
    """The arguments that follow the scale."""

    def __init_subclass__(cls) -> None:
        Kernel.by_name[cls.__name__] = cls

    def __init__(self, scale: Any) -> None:
        tensor = validation.scalar(f"The {type(self).__name__} kernel's scale", scale, positive=True)
        self.scale: Any = float(scale) if isinstance(scale, numbers.Real) else tensor

    @classmethod
    def from_numbers(cls, scale: Any, constants: tuple[float, ...]) -> Self:
        """The kernel with this `scale` and these `constants`."""
        return cls(scale, *constants)

    def __repr__(self) -> str:
        known = known_value(self.scale)
        return f"{type(self).__name__}({self.scale if known is None else f'{known:.4g}'})"

    def key(self) -> tuple[Any, ...]:
        """All that tells one kernel from another."""
        return type(self), self.scale, type(self.support), self.support, self.points, self.constants

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self.key() == other.key()

    def __hash__(self) -> int:
        return hash(self.key())

    def _with(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        for name, value in attributes.items():
            setattr(changed, name, value)
        return changed

    def at(self, scale: Any) -> Self:
        """The same kernel, with this number as its scale."""
        return self._with(scale=float(scale))

    def with_trials(self, trials: Floats | None) -> Self:
        """The kernel for outcomes out of these trials. Only the binomial has a use for them."""
        return self

    def on(self, support: Domain | None, points: tuple[float, ...] = ()) -> Self:
        """The kernel of a DPGLM that names this support, if any, and whose baseline has these point masses."""
        return self._with(support=self._checked_support(support), points=points)

    def _checked_support(self, support: Domain | None) -> Domain:
        if isinstance(support, Counts):
            raise ValueError(
                f'The {type(self).__name__} kernel is continuous, but support is "count". Leave out the kernel, '
                "or use kernels.Poisson or kernels.Exact."
            )
        return support or Line()

    @property
    def lower(self) -> float:
        return self.support.lower

    @property
    def upper(self) -> float:
        return self.support.upper

    @property
    def counts(self) -> bool:
        """Whether the outcomes are counts."""
        return isinstance(self.support, Counts)

    @property
    def domain(self) -> Domain:
        """Where atoms and outcomes may lie. A symmetric kernel does not keep to the support."""
        return Line()

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        raise NotImplementedError

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        raise NotImplementedError

    def _variance(self, z: Floats) -> Floats:
        raise NotImplementedError

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def position(self, y: Floats) -> Floats:
        """y on a scale where `log_density` changes little over a third of a unit, whatever z is."""
        return self.domain.stabilise(y) / self.scale

    def width(self, z: Any, xp: Any = np) -> Any:
        """Roughly the distance over which the kernel tells atoms apart at z. It takes tensors too."""
        return self.scale * self.domain.spread(z, xp)

    def smoothed(self, z: Floats) -> np.ndarray:
        """Whether the kernel spreads each z."""
        spreads = interior(self.domain, z)
        for point in self.points:
            spreads = spreads & (z != point)
        return spreads

    @np.errstate(all="ignore")  # The formulas need not hold at the atoms that are not smoothed.
    def log_density(self, y: Floats, z: Floats) -> Floats:
        """log K(y | z). It is a log probability for discrete outcomes and where y is a point mass."""
        values, smoothed = self._log_density(y, z), self.smoothed(z)
        if not self.discrete and not (possible := self.smoothed(y)).all():
            values = np.where(possible, values, -np.inf)
        return values if smoothed.all() else np.where(smoothed, values, np.log(y == z, dtype=float))

    @np.errstate(all="ignore")
    def tail(self, y: Floats, z: Floats, *, upper: bool = False) -> Floats:
        """P(Y <= y | z), or P(Y > y | z). Each is computed directly, and so is accurate where it is tiny."""
        values, smoothed = self._tail(y, z, upper), self.smoothed(z)
        return values if smoothed.all() else np.where(smoothed, values, (z > y) == upper)

    @np.errstate(all="ignore")
    def variance(self, z: Floats) -> Floats:
        """Var(Y | z)."""
        return np.where(self.smoothed(z), self._variance(z), 0.0)

    def draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        """One outcome for each element of the vector z."""
        outcomes, smoothed = z.copy(), self.smoothed(z)
        outcomes[smoothed] = self._draw(z[smoothed], rng)
        return outcomes

    def _log_tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        """The log of `_tail`. Where that underflows, as at a far start, it is the first term of its expansion."""
        values = np.log(self._tail(y, z, upper))
        if not self.compact and (lost := values < _LOG_SMALLEST).any():
            if self.discrete:
                far = self._log_density(np.floor(y) + upper, z)
            else:
                far = self._log_density(y, z) + np.log(self.width(y) * self.width(z) / np.abs(y - z))
            values = np.where(lost & np.isfinite(far), far, values)
        return values

    def _log_interval(self, lower: Floats, upper: Floats, z: Floats) -> Floats:
        """log P(lower <= Y <= upper | z), for columns of ends of which all, or none, are infinite."""
        if np.isinf(upper).all():
            values = self._log_tail(just_below(lower), z, True)
        elif np.isinf(lower).all():
            values = self._log_tail(upper, z, False)
        else:  # The difference is taken in whichever tail is smaller.
            below, up_to = self._log_tail(just_below(lower), z, False), self._log_tail(upper, z, False)
            start, beyond = self._log_tail(just_below(lower), z, True), self._log_tail(upper, z, True)
            whole, part = np.where(up_to < start, up_to, start), np.where(up_to < start, below, beyond)
            values = np.where(part < whole, whole + np.log(-np.expm1(part - whole)), -np.inf)
        values = np.where(np.isinf(lower) & np.isinf(upper), 0.0, values)
        return np.where(self.smoothed(z), values, np.log((lower <= z) & (z <= upper), dtype=float))

    @np.errstate(all="ignore")
    def log_probability(self, records: Records, z: Floats) -> Floats:
        """The kernel matrix: log P(record i | z[i, h]), with a density for an exact outcome that has one.

        `z` has one row for all the records, or one for each.
        """
        kinds = np.where(records.exact, 0, 1 + np.isinf(records.lower) + 2 * np.isinf(records.upper))

        def of_one_kind(rows: np.ndarray | slice, exact: bool) -> Floats:
            lower, upper, trials = records.take(rows)
            kernel, own = self.with_trials(None if trials is None else trials[:, None]), z if len(z) == 1 else z[rows]
            if exact:
                return kernel.log_density(lower[:, None], own)
            return kernel._log_interval(lower[:, None], upper[:, None], own)

        if not kinds.any():
            return of_one_kind(slice(None), True)
        table = np.empty((len(kinds), z.shape[1]))
        for kind in np.unique(kinds):
            table[kinds == kind] = of_one_kind(kinds == kind, kind == 0)
        return table
