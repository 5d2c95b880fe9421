"""A fitted formula."""

import dataclasses
import importlib
import os
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_dpglm.answers.conditional import Conditional, at_new_rows, in_trials
from pymc_dpglm.answers.contrast import scenarios
from pymc_dpglm.answers.ratios import as_ratios
from pymc_dpglm.answers.score import averaging_weights_in, score
from pymc_dpglm.checks.diagnosis import Diagnosis
from pymc_dpglm.checks.formula_fit import diagnosis_of, mixing_of, of_failed_draws
from pymc_dpglm.checks.residuals.contrasts import of_contrast
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core import validation
from pymc_dpglm.core.shims import add_group, trace_group
from pymc_dpglm.engines.running import along_chains, as_densities
from pymc_dpglm.fitting.printing import description
from pymc_dpglm.formula.columns import Frame
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.posterior.populations import Population
from pymc_dpglm.posterior.summaries import by_rubins_rules, summarise
from pymc_dpglm.regression.specification import Specification, double_precision, problem_of
from pymc_dpglm.storage import files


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

    def __init__(self, fitted: FormulaPosterior, *, has_warned: bool = False) -> None:
        self.model, self.idata = fitted.model, fitted.idata
        self._specification, self._namespace = fitted.specification, fitted.namespace
        self._quietly = fitted.quietly  # Whether a long prediction shows no progress bar. It is not saved.
        self._has_warned = has_warned

    @property
    def engine(self) -> str:
        """What made the draws: "hamiltonian", "gibbs", "nuts", "normal", "sandwich" or "sampled sandwich"."""
        return str(self._specification.engine)

    def __reduce__(self) -> tuple[Any, ...]:
        """A PyMC model cannot be pickled, so it is built again. Modules that the formula uses go by their names."""
        modules = {name: value.__name__ for name, value in self._namespace.items() if isinstance(value, ModuleType)}
        others = {name: value for name, value in self._namespace.items() if name not in modules}
        return rebuilt, (self._specification, self.idata, others, modules)

    def __repr__(self) -> str:

        forms = dict.fromkeys(["mean", "sd", "lower", "upper"], "{:.4g}".format)
        table = self.summary().to_string(formatters=forms | {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format})
        return "\n".join([*description(formula_posterior(self)), "", table])

    def _warn_if_failed(self) -> None:
        """Once for a fit."""
        if not self._has_warned and (findings := of_failed_draws(formula_posterior(self))):
            warn(findings)
            self._has_warned = True

    def summary(self, *, prob: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each coefficient, and for each standard deviation and correlation of the random effects.

        ``sd(s(x))`` is the prior size of a smooth's departure from a line. The coefficients of log sigma start with
        ``sigma_``, and ``sd(sigma_slopes)`` is the prior size of its slopes on standardised columns.

        The columns are mean, sd, lower, upper, ess_bulk and r_hat. The interval is equal-tailed.

        With `exponentiate`, each coefficient's row describes the exponential of its draws: a ratio of means or rates
        under the log link, of odds under the logit, and of hazards under the cloglog. Those of log sigma become ratios
        of spreads. Standard deviations and correlations stay on the link's scale.
        """
        validation.probability(prob)
        self._warn_if_failed()
        parameters = formula_posterior(self).summarised()
        shown = as_ratios(self._specification, parameters) if exponentiate else parameters
        draws = np.array([values.ravel() for values in shown.values()])
        n_copies = self._specification.n_copies
        sds = by_rubins_rules(draws.T, n_copies)[0] if n_copies > 1 else draws.std(axis=1, ddof=1)
        means, lower, upper = summarise(draws.T, prob, n_copies)
        columns = {"mean": means, "sd": sds, "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, pd.Index(list(parameters), name="term"))
        return table.join(mixing_of(formula_posterior(self), parameters)[["ess_bulk", "r_hat"]])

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
        fitted = formula_posterior(self)
        if new_data is None:
            prediction = fitted.at_fitted_rows()
        else:
            prediction = dataclasses.replace(
                at_new_rows(fitted, new_data, new_groups=new_groups),
                population=lambda: Population(averaging_weights_in(fitted, Frame(new_data))),
            )
        self._warn_if_failed()
        return in_trials(prediction, trials)

    def score(self, new_data: Any, *, kind: str = "log", new_groups: bool = False) -> pd.Series:
        """Each row's score under the posterior predictive distribution, the average of the draws' distributions.

        Successes are scored in the row's trials. Where the rows have the fit's column of weights, a row's log score or
        CRPS is multiplied by its weight, so that the sum is that of all its copies.

        Parameters
        ----------
        new_data : DataFrame or dict
            With the formula's covariates and its outcome. The result has a pandas frame's index.
        kind : {"log", "crps", "z_score"}, default "log"
            The log predictive density, for which higher is better; the CRPS, for which lower is better; or the
            z-score. A censored row's log score is the log probability of its interval. With ``censoring=``, the CRPS
            is that of the censored outcome. Otherwise the last two need exact outcomes.
        new_groups : bool, default False
            As in `conditional`, which also tells how random effects are treated.
        """
        scores = score(formula_posterior(self), new_data, kind, new_groups=new_groups)
        self._warn_if_failed()
        return scores

    def contrast(
        self,
        variable: str,
        values: Any = None,
        *,
        kind: str = "mean",
        at: ArrayLike | None = None,
        data: Any = None,
        by: Any = None,
        weights: str | None = None,
        ratio: bool = False,
        prob: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """How the outcome's distribution changes when a variable does, averaged over the rows.

        `variable` is set to each value in all rows, their distributions are mixed as in `Conditional.average`, and each
        later value is compared with the first. Random effects are averaged over, unless their grouping is `variable` or
        is in `by`. With a lack of fit or a survey's design, the interval counts the error of having sampled the fitted
        rows. Rows that are passed as `data` are taken as given.

        Parameters
        ----------
        variable : str
            A column that the formula uses.
        values : list, optional
            Two or more, the reference first. By default a factor's levels, or a number's lower and upper quartile.
        kind : {"mean", "std", "pdf", "cdf", "exceedance", "quantile", "restricted_mean"}, default "mean"
            What to compare, as in `Conditional.table`.
        at : array_like, optional
            The quantiles' probabilities, the outcome's values, or the restricted mean's limits.
        data : DataFrame or dict, optional
            The rows to average over, by default the fitted ones. The fit's column of weights is used if they have it.
        by : str or list of str, optional
            Columns, within each of whose values the rows are averaged. One that the formula lacks needs `data`.
        weights : str, optional
            A column by which to weight the rows, on top of their frequency weights. One that the formula lacks needs
            `data`. For ``cbind(successes, failures)`` each row counts once by default, and ``"trials"`` counts each
            trial once.
        ratio : bool, default False
            Divide by the reference, and do not subtract it.
        prob : float, default 0.95
            The probability of the equal-tailed interval.
        draws : bool, default False
            Return the posterior draws, and not their summary.

        Returns
        -------
        DataFrame or DataArray
            A table with the columns value, reference, those of `by`, at (NaN for mean and std), mean, lower and upper.
            The draws have the dimensions chain, draw and value, one for each column of `by`, and y, quantile or limit
            for `at`.
        """
        found = scenarios(formula_posterior(self), variable, values, data, by, weights)
        answer = found.draws(kind, at, ratio) if draws else found.compare(kind, at, ratio, prob)
        self._warn_if_failed()
        warn(of_contrast(formula_posterior(self), variable, kind, at))
        return answer

    def diagnose(self) -> Diagnosis:
        """Check the fit, as `pymc_dpglm.diagnose` does."""
        return diagnosis_of(formula_posterior(self))

    @double_precision()
    def compute_log_likelihood(self) -> Any:
        """Add the pointwise log likelihood to `idata`, and return that, ready for `az.loo` and `az.compare`."""
        if trace_group(self.idata, "log_likelihood") is None:
            parts = [
                pm.compute_log_likelihood(each.idata, model=each.model, extend_inferencedata=False, progressbar=False)
                for each in formula_posterior(self).by_imputation()
            ]
            add_group(
                self.idata,
                "log_likelihood",
                as_densities(self._specification, along_chains(parts) if len(parts) > 1 else parts[0]),
            )
        return self.idata

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` opens. It holds the trace and the fitted rows of every column used.

        A file already at `path` is replaced only once the new one is whole.
        """
        files.write(path, self._specification, self.idata)


def formula_posterior(fit: Fit) -> FormulaPosterior:
    """For the package's own use."""
    return FormulaPosterior(fit._specification, fit.model, fit.idata, fit._namespace, fit._quietly)


def rebuilt(spec: Specification, idata: Any, namespace: Namespace, modules: dict[str, str]) -> Fit:
    """A fit from its specification and its trace."""
    namespace = {**namespace, **{name: importlib.import_module(module) for name, module in modules.items()}}
    return Fit(FormulaPosterior(spec, problem_of(spec, namespace).model, idata, namespace))
