"""A fitted formula."""

import importlib
import itertools
import os
import textwrap
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_dpglm import checks
from pymc_dpglm.formula import files, prediction, sigma
from pymc_dpglm.formula.columns import Columns, as_labels
from pymc_dpglm.formula.contrast import contrast
from pymc_dpglm.formula.expressions import Outside, columns_of
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.formula.random_effects import sd_name
from pymc_dpglm.formula.rows import Matrices
from pymc_dpglm.formula.score import score
from pymc_dpglm.formula.specification import Specification, build, double_precision
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior import covariates, diagnosis, plot_axes
from pymc_dpglm.posterior.conditional import Conditional, Observed
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.terms import find_term
from pymc_dpglm.shims import trace_group

_GRID, _FEW_VALUES = 50, 6
_LINE_WIDTH = 100


def describe_scores(outcome: Outcome) -> str:
    scores = ", ".join(f"{score} for {label!r}" for score, label in enumerate(outcome.labels or ()))
    return f"{outcome.text} is scored {scores}."


class Fit:
    """The result of `fit` or `load`. The plots take it with the name of a covariate.

    Attributes
    ----------
    model : Model
        An ordinary PyMC model, in which the outcome is named ``y``.
    idata : InferenceData or DataTree
        The trace. ``beta`` holds the coefficients, and for a grouping ``g`` there are ``g_effects``, ``g_sd`` and
        ``g_cor``. ``sigma_beta`` holds those of log sigma, and ``smooth_0_coefficients`` those of the first smooth.
        Other variables are the sampler's coordinates.
    """

    def __init__(self, spec: Specification, model: pm.Model, idata: Any, outside: Outside) -> None:
        self.model, self.idata, self._specification, self._outside = model, idata, spec, outside

    def __reduce__(self) -> tuple[Any, ...]:
        """A PyMC model cannot be pickled, so it is built again. Modules that the formula uses go by their names."""
        modules = {name: value.__name__ for name, value in self._outside.items() if isinstance(value, ModuleType)}
        others = {name: value for name, value in self._outside.items() if name not in modules}
        return rebuilt, (self._specification, self.idata, others, modules)

    def __repr__(self) -> str:
        spec, posterior = self._specification, self._posterior
        choices, labels = spec.choices, spec.design.outcome.labels
        groups = {
            each.name: posterior.sizes[f"{prior.prefix}_level"]
            for each, prior in zip(spec.design.effects, spec.effects, strict=True)
        }
        facts = [
            f"{len(spec.data.y):,} rows",
            *(f"{size:,} groups of {name}" for name, size in groups.items()),
            f"{choices.link.name} link",
            f"support {checks.describe(choices.domain)}",
            f"{spec.kernel.family} kernel" if spec.kernel else "shifted baseline",
            f"{posterior.sizes['chain']} chain(s) of {posterior.sizes['draw']:,} draws",
        ]
        lines = [f"DPGLM: {choices.formula}", *[f"log(sigma) ~ {choices.sigma_formula}"] * bool(spec.sigma)]
        lines.append(textwrap.fill(", ".join(facts), _LINE_WIDTH))
        notes = [labels and describe_scores(spec.design.outcome), spec.selection]
        lines += [textwrap.fill(str(note), _LINE_WIDTH) for note in notes if note]
        forms = dict.fromkeys(["mean", "sd", "lower", "upper"], "{:.4g}".format)
        table = self.summary().to_string(formatters=forms | {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format})
        return "\n".join([*lines, "", table])

    @property
    def _posterior(self) -> Any:
        return trace_group(self.idata, "posterior")

    def _parameters(self) -> dict[str, Floats]:
        """The (chain, draw) values of each row of the summary."""
        design, posterior = self._specification.design, self._posterior.transpose("chain", "draw", ...)
        found = dict(zip(design.fixed.names, np.moveaxis(posterior["beta"].values, 2, 0), strict=True))
        for effects, prior in zip(design.effects, self._specification.effects, strict=True):
            terms = list(enumerate(effects.terms.names))
            found |= {sd_name(effects, term): posterior[f"{prior.prefix}_sd"].values[..., k] for k, term in terms}
            for (j, first), (k, second) in itertools.combinations(terms if prior.shape else (), 2):
                found[f"cor({first}, {second} | {effects.name})"] = posterior[f"{prior.prefix}_cor"].values[..., j, k]
        spec = self._specification
        found |= {block.label: posterior[f"{block.prefix}_tau"].values for block in spec.smooths}
        if spec.sigma and spec.choices.sigma:
            names = sigma.coefficient_names(spec.choices.sigma)
            found |= dict(zip(names, np.moveaxis(posterior["sigma_beta"].values, 2, 0), strict=True))
            found |= {block.label: posterior[f"{block.prefix}_tau"].values for block in spec.sigma.blocks}
        return found

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """One row for each coefficient, and for each standard deviation and correlation of the random effects.

        ``sd(s(x))`` is the prior size of a smooth's departure from a line. The coefficients of log sigma start with
        ``sigma_``, and ``sd(sigma_slopes)`` is the prior size of its slopes on standardised columns.

        The columns are mean, sd, lower, upper, ess_bulk and r_hat. The interval is equal-tailed.
        """
        checks.probability(prob)
        parameters = self._parameters()
        draws = np.array([values.ravel() for values in parameters.values()])
        lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
        columns = {"mean": draws.mean(axis=1), "sd": draws.std(axis=1, ddof=1), "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, pd.Index(list(parameters), name="term"))
        return table.join(diagnosis.mixing_table(parameters)[["ess_bulk", "r_hat"]])

    def conditional(self, new_data: Any = None, *, new_groups: bool = False, trials: Any = None) -> Conditional:
        """The outcome's distribution at new rows, or by default at the fitted ones. `obs` is a row's position.

        Parameters
        ----------
        new_data : DataFrame or dict, optional
            With the formula's covariates. A row in a fitted group gets that group's effects. A label that the fit
            never saw is a new group, whose effects are drawn once in each posterior draw. If the grouping column is
            left out, the distribution is that of the population, averaged over the effects.
        new_groups : bool, default False
            Whether new groups are meant. If not, they bring a warning.
        trials : int or array_like, optional
            For ``cbind(successes, failures)``: predict the successes in this many, and not the probability of one.
        """
        if new_data is None:
            data = self._specification.data
            return self._at(data.columns, data.positions, fitted=True)._with_trials(trials)
        columns, n_rows = prediction.read_new_rows(self._specification, new_data)
        found = self._at(columns, np.arange(n_rows))
        if (unseen := getattr(found._draws, "new_groups", ())) and not new_groups:
            warnings.warn(
                f"{len(unseen)} group(s), such as {unseen[0]}, were not fitted, and are predicted as new groups. "
                "If that is meant, pass new_groups=True.",
                stacklevel=2,
            )
        return found._with_trials(trials)

    def _at(self, columns: Columns, positions: np.ndarray, *, fitted: bool = False) -> Conditional:
        spec, data, posterior = self._specification, self._specification.data, self._posterior
        outcome, term = spec.design.outcome, find_term(self.model, "y")
        # A Boolean that was fitted as a number has values between its labels.
        term = term._replace(name=outcome.name, labels=outcome.labels if isinstance(term.form, Exact) else None)
        evaluator = Evaluator(self.model, posterior, {})
        draws = prediction.Predicted(term, evaluator, spec, columns, len(positions), self._outside)
        draws.mixtures(0, slice(0, min(draws.n_rows, draws.block_rows)))  # Bad means are refused now.
        y = np.where(data.copies > 0, data.y, np.nan)
        lower, upper, _ = data.records(spec.choices.domain)
        observed = Observed(covariates.for_tables(data.columns), y, lower, upper, data.copies, data.trials)
        coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "obs": positions}
        return Conditional(draws, coords, covariates.for_tables(columns), observed, fitted)

    def _along(self, x: Any, few: bool) -> tuple[Conditional, str | None]:
        """For the plots: rows that vary in one covariate, with the others at their median or commonest value."""
        spec, fitted = self._specification, self._specification.data.columns
        choices = columns_of(spec.covariates)
        x = choices[0] if x is None and len(choices) == 1 else x
        if not (isinstance(x, str) and x in fitted) and (x is not None or choices or not few):
            raise ValueError(f"Name the covariate to plot against, one of: {', '.join(fitted)}. It is now {x!r}.")
        columns: Columns = {}
        if x is not None:
            columns[x] = plot_axes.values_to_plot(fitted[x], self._is_coded(x), _FEW_VALUES if few else _GRID, few)
        size = max(map(len, columns.values()), default=1)
        for name in columns_of([*spec.covariates, *spec.offsets]):
            column = fitted[name]
            if isinstance(column, pd.Categorical) or self._is_coded(name):
                row = np.argmax(np.asarray(column == pd.Series(column).mode().iloc[0]))
            else:
                row = column.argsort()[(len(column) - 1) // 2]
            columns.setdefault(name, column[np.full(size, row)])
        return self._at(columns, np.arange(size)), x and covariates.table_name(x)

    def _is_coded(self, name: str) -> bool:
        design = self._specification.design
        factors = [
            factor
            for terms in (
                *(each.fixed for each in self._specification.designs),
                *(each.terms for each in design.effects),
            )
            for block in terms.blocks
            for factor, _ in block
        ]
        return name in columns_of([*design.groupings, *(factor.expression for factor in factors if factor.levels)])

    score = score
    contrast = contrast

    def diagnose(self) -> diagnosis.Diagnosis:
        """Check the fit, as `pymc_dpglm.diagnose` does."""
        spec = self._specification
        others = [
            var.name
            for var in self.model.free_RVs
            if var.name in ("y_alpha", "y_phi", "y_scale", "y_theta", "y_center_scale")
        ]
        others += [f"{prior.prefix}_effects" for prior in self._specification.effects]
        others += [
            f"{block.prefix}_coefficients" for block in (*spec.smooths, *(spec.sigma.smooths if spec.sigma else ()))
        ]
        parameters = self._parameters() | diagnosis.scalars(self._posterior, others)
        return diagnosis.examine(self.idata, self.model, self.conditional(), parameters, self._as_terms())

    def _as_terms(self) -> Columns:
        """Each covariate, under the term that a formula would have for it."""
        terms: Columns = {}
        for name in columns_of(self._specification.covariates):
            column, text = self._specification.data.columns[name], name if name.isidentifier() else f"`{name}`"
            is_code = self._is_coded(name) and not isinstance(column, pd.Categorical)
            terms[f"C({text})" if is_code else text] = as_labels(column) if is_code else column
        return terms

    @double_precision()
    def compute_log_likelihood(self) -> Any:
        """Add the pointwise log likelihood to `idata`, and return that, ready for `az.loo` and `az.compare`."""
        if trace_group(self.idata, "log_likelihood") is None:
            pm.compute_log_likelihood(self.idata, model=self.model, progressbar=False)
        return self.idata

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` opens. It holds the trace and the fitted rows of every column used.

        A file already at `path` is replaced only once the new one is whole.
        """
        files.write(path, self._specification, self.idata)


def rebuilt(spec: Specification, idata: Any, outside: Outside, modules: dict[str, str]) -> Fit:
    """A fit from its specification and its trace."""
    outside = {**outside, **{name: importlib.import_module(module) for name, module in modules.items()}}
    return Fit(spec, build(spec, Matrices.of(spec.design, spec.data, outside), outside)[0], idata, outside)
