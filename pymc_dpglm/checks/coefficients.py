"""The checks of a fit that need its formula: its terms for the advice, and its coefficients against a plain GLM's.

Quasi-likelihood with sandwich standard errors (Wedderburn 1974; White 1982) is right whenever the mean's formula is,
whatever the outcome's distribution. So a fit that is far from it, or much surer, owes that to its own assumptions.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from pymc_dpglm.checks.residuals.advice import FEWEST_ROWS, Regression, remedy
from pymc_dpglm.checks.residuals.pit import at_rows, few_draws, some_rows
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.findings import DataWarning, Finding, ModelWarning
from pymc_dpglm.core.priors import Prior
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.families.protocol import has_varying
from pymc_dpglm.formula.columns import as_labels
from pymc_dpglm.formula.expressions import Expression, Namespace, columns_of
from pymc_dpglm.posterior.draws import Draws
from pymc_dpglm.regression.links import Link
from pymc_dpglm.regression.predictor import flat
from pymc_dpglm.regression.specification import Specification

_DRAWS_OF_MEANS, _DRAWS_OF_VARIANCES = 100, 5
_MANY_ROWS, _LARGEST_SAVING = 10_000, 5
"""Past the first the draws differ little, so they are fewer in proportion, by up to the second factor."""
_FAR_FALSE_ALARMS, _SURE_FALSE_ALARMS = 0.005, 0.05
"""The second is nominal. Squared residuals are skewed to the right, so their studentised sum is seldom that high."""
_LEAST_GAP = 1.5
"""In posterior and in robust standard deviations. A smaller gap is of little account, however clear."""
_LEAST_RATIO = 1.4
"""A 95% interval that is too short by this factor covers 84% of the time."""
_AVERAGE_ERRORS = 3.0
"""The rows' average is far from the fit's if it is this many of its standard errors outside the 95% interval."""
_WEAK_PULL = 0.25
"""A prior that can move a coefficient by less than this many standard deviations is taken as flat."""
_FEWEST_CLUSTERS = 10
_HIGH_LEVERAGE, _FULL_LEVERAGE, _MOST_LEFT_OUT = 0.5, 0.9999, 3
"""Past the first, a row counts for more in its own fit than all the others (Huber 1981). At one it is alone."""


def term_for(spec: Specification, column: str) -> str:
    """A column as a formula would have it."""
    text = column if column.isidentifier() else f"`{column}`"
    is_code = spec.is_coded(column) and not isinstance(spec.data.columns[column], pd.Categorical)
    return f"C({text})" if is_code else text


def _slopes(link: Link, means: Floats) -> Floats:
    """The derivative of each mean by its linear predictor."""
    if link.name == "identity":
        return np.ones(len(means))
    eta, step = link.of(means), 1e-4
    return np.nan_to_num((link.mean(eta + step) - link.mean(eta - step)) / (2 * step))


def regression_of(spec: Specification, namespace: Namespace) -> Regression:
    columns, mean = spec.data.columns, spec.predictors[0]

    def terms(parts: list[Expression]) -> dict[str, str]:
        return {term_for(spec, name): name for name in columns_of(parts)}

    def linearised(rows: Ints, means: Floats) -> tuple[Floats, Floats]:
        chosen = {name: column[rows] for name, column in columns.items()}
        return _slopes(mean.link, means), Matrices.without_groups(
            mean.design._replace(lack_of_fit=None), chosen, len(rows), namespace
        ).X

    scales = [scale.name for scale in spec.choices.family.scales]
    varying = [part for each in spec.predictors[1:] if each.parameter not in scales for part in each.design.covariates]
    covariates = {
        term: as_labels(columns[name]) if spec.is_coded(name) else columns[name]
        for term, name in terms([*spec.covariates, *spec.offsets]).items()
    }
    smoothed = frozenset(terms([smooth.x for smooth in mean.design.smooths]))
    return Regression("formula", covariates, smoothed, tuple(terms(varying)), linearised)


def _is_weak(prior: Prior | float | None, draws: Floats) -> bool:
    """A Normal prior moves an estimate by about sd^2 (estimate - centre) / scale^2, and heavier tails by no more."""
    if not isinstance(prior, Prior):
        return True
    if not prior.unbounded:
        return False
    *_, centre, scale = prior.arguments.values()
    return bool(draws.std() * max(abs(draws.mean() - centre), scale) / scale**2 < _WEAK_PULL)


class _Comparison(NamedTuple):
    """A step of Fisher scoring for the quasi-likelihood, from the fit's own means: `influence @ (weights * residuals)`.

    Smooths, random effects and coefficients with strong priors are held where the fit has them. `steps` has the step
    from each of some draws, (draws, coefficients), and `averages` their average residuals. `variances` are the model's
    own, of each row's outcome, and `leverages` are those of one copy of each row.
    """

    influence: Floats
    weights: Floats
    residuals: Floats
    variances: Floats
    steps: Floats
    averages: Floats
    leverages: Floats

    @classmethod
    def of(cls, spec: Specification, X: Floats, draws: Draws, rows: Ints) -> "_Comparison":
        observed, link = spec.data.observations, spec.choices.link
        saving = min(math.ceil(len(rows) / _MANY_ROWS), _LARGEST_SAVING)
        own, sample = observed.take(rows), draws.thinned(_DRAWS_OF_MEANS // saving)
        trials = np.ones(len(rows)) if own.trials is None else own.trials
        few = few_draws(draws, len(rows)).thinned(_DRAWS_OF_VARIANCES // saving)
        blocks = np.array_split(
            np.arange(len(rows)), 1 + len(rows) // draws.block_rows
        )  # A variance takes rows by atoms.
        moments = [
            (each.means / trials, np.concatenate([each.take(block).std() for block in blocks]) ** 2)
            for each in at_rows(few, observed, rows)
        ]
        means, variances = np.mean(moments, axis=0)
        is_plain = link.name == "identity" or (link.name == "log" and own.support.lower < link.origin)
        spreads = 1.0 if is_plain else np.nan_to_num(own.support.spread(means)) + 1e-100
        roots = np.sqrt(own.weights * trials) * _slopes(link, means) / spreads
        Q, R = np.linalg.qr(X * roots[:, None])
        sizes = np.linalg.norm(R, axis=0) + 1e-300
        influence = np.linalg.pinv(R / sizes) / sizes[:, None] @ (Q.T / (spreads * np.sqrt(own.weights * trials)))
        total, steps, averages = np.zeros(len(rows)), [], []
        for index in range(sample.n_draws):
            residuals = own.recorded - trials * sample.parameters(index, slice(0, draws.n_rows))["mu"][rows]
            total += residuals
            steps.append(influence @ (own.weights * residuals))
            averages.append(np.average(residuals, weights=own.weights))
        leverages = (Q**2).sum(axis=1) / (own.weights if spec.survey is None else 1.0)
        return cls(
            influence, own.weights, total / sample.n_draws, variances, np.array(steps), np.array(averages), leverages
        )

    @property
    def ruling_rows(self) -> Ints:
        """The few rows whose leverage is high. A sandwich cannot see them, since the fit leaves them no residual."""
        (high,) = np.nonzero((self.leverages > _HIGH_LEVERAGE) & (self.leverages < _FULL_LEVERAGE))
        return high[np.argsort(-self.leverages[high])[:_MOST_LEFT_OUT]]

    @property
    def expected(self) -> Floats:
        """The variance of each quasi-likelihood estimate, if the model is right."""
        return self.influence**2 @ (self.weights * self.variances)

    @property
    def robust(self) -> Floats:
        return self.influence**2 @ (self.weights * self.residuals**2)

    def gaps(self, sds: Floats) -> Floats:
        """Hausman's (1978) statistic for each coefficient, or zero where the gap is too small to matter.

        The gap's variance is the quasi-likelihood estimate's less the posterior's, so a more efficient fit may differ
        more. That difference is noisy, so it is kept above a quarter of the whole.
        """
        gaps, within, whole = np.abs(self.steps.mean(0)), self.steps.var(0), np.maximum(self.robust, self.expected)
        variances = np.maximum(whole - within, whole / 4) + within / len(self.steps)
        return gaps / np.sqrt(variances + 1e-300) * (gaps > _LEAST_GAP * np.maximum(sds, np.sqrt(self.robust)))

    @property
    def average_error(self) -> float:
        """The standard error of the average residual.

        The model's own variances play no part, since a fit that hides its mean in a far tail makes them huge.
        """
        return float(np.sqrt(self.weights @ self.residuals**2) / self.weights.sum())

    @property
    def misses_the_average(self) -> bool:
        low, high = np.quantile(self.averages, [0.025, 0.975])
        return bool(max(low, -high) > _AVERAGE_ERRORS * self.average_error)

    def excesses(self, sds: Floats, clusters: Ints | None) -> tuple[Floats, Floats]:
        """The z by which each sandwich variance exceeds the model's own, and the robust standard errors.

        This is White's (1982) test. A fit that is rightly more efficient than quasi-likelihood passes it. z is zero
        where the posterior is not much the surer.
        """
        if clusters is None:
            robust, parts = self.robust, self.influence**2 * (self.residuals**2 - self.variances)
            total, squares = parts @ self.weights, parts**2 @ self.weights
        else:
            summed = sparse.csr_array((self.weights, (np.arange(len(clusters)), clusters)))
            products = ((self.influence * self.residuals) @ summed) ** 2
            robust, parts = products.sum(axis=1), products - (self.influence**2 * self.variances) @ summed
            total, squares = parts.sum(axis=1), (parts**2).sum(axis=1)
        is_large = robust > _LEAST_RATIO**2 * np.maximum(sds**2, self.expected)
        return is_large * total / np.sqrt(squares + 1e-300), np.sqrt(robust)


def of_coefficients(
    spec: Specification, namespace: Namespace, posterior: xr.Dataset, draws: Draws
) -> Iterator[Finding]:
    """Of the mean's coefficients.

    `draws` are at the fitted rows. Censored or truncated outcomes have no quasi-likelihood.
    """
    observed, mean, family = spec.data.observations, spec.predictors[0], draws.term.family
    rows, beta = some_rows(observed, observed.n_rows), flat(posterior, "beta")
    tested = [
        k for k, name in enumerate(mean.design.fixed.names) if _is_weak(spec.choices.priors.get(name), beta[:, k])
    ]
    is_too_small = observed.weights[rows].sum() < max(FEWEST_ROWS, 2 * beta.shape[1]) or len(beta) < _DRAWS_OF_VARIANCES
    if is_too_small or not tested or observed.censored[rows].any() or observed.truncation:
        return
    names, beta = [mean.design.fixed.names[k] for k in tested], beta[:, tested]
    matrices, sds = Matrices.of(mean.design._replace(lack_of_fit=None), spec.data, namespace), beta.std(axis=0)
    X, regression = matrices.X[:, tested], regression_of(spec, namespace)
    comparison = _Comparison.of(spec, X[rows], draws, rows)
    is_slope = np.ptp(X, axis=0) > 0

    def worst(z: Floats, least: float) -> int | None:
        """A slope is of more interest than the intercept."""
        return int(np.argmax(np.where(z > least, z + is_slope * z.max(), 0))) if z.max() > least else None

    others = "look for outliers" if has_varying(family) else remedy([], regression, family)
    biased = "So the mean's formula or the distribution around it is wrong, and has biased it."
    mending = f"Follow any advice of .diagnose() on the formula, or {others}."
    far = -special.ndtri(_FAR_FALSE_ALARMS / 2 / len(sds))
    for ruling in comparison.ruling_rows:
        kept = np.delete(rows, ruling)
        without = _Comparison.of(spec, X[kept], draws, kept)
        if (k := worst(without.gaps(sds), far)) is not None:
            yield (
                Finding(
                    DataWarning,
                    f"The coefficient {names[k]} is {beta[:, k].mean():.4g}, and rests on one row of high leverage, "
                    f"at position {observed.positions[rows[ruling]]} of the data. Without it, quasi-likelihood gives "
                    f"about {beta[:, k].mean() + without.steps[:, k].mean():.4g} with a robust standard error of "
                    f"{without.robust[k] ** 0.5:.2g}.",
                    "Check that row, or transform the covariate that is extreme in it.",
                )
            )
            return
    if (k := worst(comparison.gaps(sds), far)) is not None:
        estimate = beta[:, k].mean()
        yield Finding(
            ModelWarning,
            f"The coefficient {names[k]} is {estimate:.4g}, far from the plain GLM's by quasi-likelihood, which is "
            f"about {estimate + comparison.steps[:, k].mean():.4g} with a robust standard error of "
            f"{comparison.robust[k] ** 0.5:.2g}. {biased}",
            mending,
        )
    elif len(tested) == len(mean.design.fixed.names) and comparison.misses_the_average:
        average = np.average(observed.recorded[rows], weights=comparison.weights)
        yield Finding(
            ModelWarning,
            f"The average fitted mean is {average - comparison.averages.mean():.4g}, far from the average outcome, "
            f"which is {average:.4g} with a standard error of {comparison.average_error:.2g}. {biased}",
            mending,
        )
    if spec.survey is not None:  # Its intervals come from a sandwich already.
        return
    groupings = zip(mean.design.effects, matrices.grouped, strict=True)
    clusters = {each.name: grouped.codes[rows] for each, grouped in groupings if grouped.size >= _FEWEST_CLUSTERS}
    for grouping, codes in [(None, None), *clusters.items()]:
        z, errors = comparison.excesses(sds, codes)
        if (k := worst(z, -special.ndtri(_SURE_FALSE_ALARMS / len(sds)))) is not None:
            if grouping is not None:
                way_out = (
                    f"its effect seems to differ by {grouping}, so give it a random slope, as in (1 + x | {grouping})"
                )
            elif has_varying(family):
                way_out = "add to varying= any covariate that the advice of .diagnose() names, and look for outliers"
            else:
                way_out = remedy([], regression, family)
            yield Finding(
                ModelWarning,
                f"The coefficient {names[k]} has a posterior standard deviation of {sds[k]:.2g}, but the robust "
                f"standard error of quasi-likelihood is {errors[k]:.2g}, so its interval is too short.",
                f"To mend that, {way_out}.",
            )
            return
