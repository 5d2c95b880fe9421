"""Assurance: the probability, under a pilot's posterior, that a study of some size meets a criterion."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_dpglm.checks.new_rows import of_extrapolation
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core import validation
from pymc_dpglm.core.observations import Data
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.engines import normal, running
from pymc_dpglm.engines.options import checked_options
from pymc_dpglm.fitting.result import Fit
from pymc_dpglm.fitting.specifying import specify_again
from pymc_dpglm.plots import figures
from pymc_dpglm.regression.terms.shrunken import usable_designs
from pymc_dpglm.study.future_data import Pilot
from pymc_dpglm.study.runner import run
from pymc_dpglm.study.store import AnotherStudyError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLING = {"draws": 500, "tune": 200, "chains": 1, "cores": 1, "progressbar": False}
_ONLY = "criterion"


def _simulate(rng: np.random.Generator, n: int, pilot: Pilot, design: Any) -> tuple[Data, dict[str, float]]:
    return pilot.with_outcomes(pilot.rows(design, n, rng), rng), {}


def _analyse(
    data: Data, rng: np.random.Generator, pilot: Pilot, criterion: Callable[[Fit], Any], options: dict[str, Any]
) -> dict[str, float]:
    choices, designs, options = pilot.specification.choices, pilot.specification.designs, dict(options)
    choices = choices._replace(step=options.pop("step", choices.step))
    if choices.step == "laplace" and "varying" in designs:  # As in `fit`, that step asks for the paper's model.
        choices, designs = (
            choices._replace(formulas={}, lack_of_fit=False),
            {"mu": designs["mu"]._replace(lack_of_fit=None)},
        )
    approximate = options.pop("approximate", None)
    options = checked_options(choices.step, options | {"random_seed": rng})
    spec = specify_again(choices, designs, data, pilot.namespace)
    found = criterion(Fit(running.run(spec, pilot.namespace, options, approximate=approximate)))
    named = {name: np.asarray(met) for name, met in (found if isinstance(found, Mapping) else {_ONLY: found}).items()}
    if not named or any(met.dtype != bool or met.size != 1 for met in named.values()):
        raise TypeError(f"criterion must return True or False, or a dict of those, but returned {found!r:.200}.")
    return {name: float(met.item()) for name, met in named.items()}


def _refusal(store: Any, changed: list[str]) -> str:
    """In the terms of `assurance`. Both functions hold the pilot, so another pilot changes both."""
    traits = {"simulate": "design", "analyse": "criterion or sampling option"}
    causes, why = [traits.get(name, name) for name in changed], ""
    if traits.keys() <= set(changed):
        causes = ["pilot (or both a different design and criterion)", *(name for name in changed if name not in traits)]
        why = " A pilot that is fitted anew has other draws without a seed. Save it once and load it."
    return (
        f"{store} holds another study, with a different {' and '.join(causes)}.{why} Its finished replicates are "
        f"intact, and dp.study.Results.load({os.fspath(store)!r}) reads them. For new ones, name another file."
    )


def assurance(
    pilot: Fit,
    design: Any,
    criterion: Callable[[Fit], Any],
    *,
    sizes: Sequence[int],
    replicates: int = 200,
    store: str | os.PathLike[str] | None = None,
    executor: Any = None,
    random_seed: int = 0,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> pd.DataFrame:
    """The probability that a study of each size meets a criterion, averaged over a pilot's posterior.

    Each replicate takes one posterior draw as the truth, simulates a study, and fits it as the pilot was fitted,
    with the pilot's knots and factor levels but not its data.

    Parameters
    ----------
    pilot : Fit
    design : DataFrame, dict or callable
        The covariates, with any columns of censoring limits. A table's rows are taken in turn until there are n.
        A function ``design(n, rng)`` returns the whole table, and n may then count anything, such as subjects.
        Every label of a grouping is a new group. A pilot of ``cbind`` needs the column ``trials``, one of
        ``Surv(time, event)`` needs ``censored_at``, and one of intervals needs ``visit_1``, ``visit_2`` and so on.
    criterion : callable
        ``criterion(fit)`` says whether a study succeeded: True or False, or a dict of those by name.
    sizes : list of int
        The values of n.
    replicates : int, default 200
        For each size.
    store, executor, random_seed, progressbar
        As in `run`.
    **sample_kwargs
        For each replicate's `pm.sample`, with `step` and `approximate` as in `fit`. By default one chain of 200 + 500
        draws.

    Returns
    -------
    DataFrame
        One row for each `n` and `criterion`: the `assurance`, its Monte Carlo standard error `se`, its 95% Wilson
        interval from `lower` to `upper`, and the numbers of `replicates` and of those that `failed`. A study that
        could not be analysed has not met the criterion.
    """
    if not isinstance(pilot, Fit):
        raise TypeError(f"pilot must be the result of fit or load, but is a {type(pilot).__name__}.")
    if not callable(criterion):
        raise TypeError("criterion must be a function of a Fit that returns True or False.")
    if np.ndim(sizes) != 1 or not len(sizes):
        raise ValueError(f"sizes must be a list of sample sizes, such as [50, 100], but is {sizes!r}.")
    options = {name: value for name, value in sample_kwargs.items() if name != "approximate"}
    if sample_kwargs.get("approximate"):
        normal.check_options(options, None)
    checked_options(options.get("step"), options)
    sizes, source = sorted({validation.whole("A size", n, 1) for n in sizes}), Pilot.of(pilot)
    largest = source.rows(design, sizes[-1], np.random.default_rng(0)).rows  # A bad design is refused before any work.
    warn(of_extrapolation(source.specification, largest.columns))
    for each in usable_designs(source.specification.designs, largest, source.namespace).values():
        Matrices.of(each, largest, source.namespace).check(each, largest)

    try:
        results = run(
            partial(_simulate, pilot=source, design=design),
            partial(_analyse, pilot=source, criterion=criterion, options=_SAMPLING | sample_kwargs),
            replicates=replicates,
            scenarios={"n": sizes},
            store=store,
            executor=executor,
            random_seed=random_seed,
            progressbar=progressbar,
        )
    except AnotherStudyError as error:
        raise ValueError(_refusal(store, error.changed)) from None
    rows = pd.MultiIndex.from_product([sizes, results.estimates["quantity"].unique()], names=["n", "criterion"])
    share = results.estimates.groupby(["n", "quantity"])["estimate"].sum().reindex(rows, fill_value=0) / replicates
    se, pull = np.sqrt(share * (1 - share) / replicates), special.ndtri(0.975) ** 2 / replicates
    middle, reach = (share + pull / 2) / (1 + pull), np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    failed = results.failures["n"].value_counts().reindex(rows.get_level_values("n"), fill_value=0).to_numpy()
    columns = {"assurance": share, "se": se, "lower": (middle - reach).clip(0), "upper": (middle + reach).clip(0, 1)}
    return pd.DataFrame(columns | {"replicates": replicates, "failed": failed}).reset_index()


def plot_assurance(table: pd.DataFrame, *, target: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """Assurance against sample size, with its 95% Monte Carlo interval.

    Parameters
    ----------
    table : DataFrame
        The result of `assurance`.
    target : float, optional
        An assurance to mark, such as 0.8.
    ax : matplotlib Axes, optional
    """
    if not (isinstance(table, pd.DataFrame) and {"n", "criterion", "assurance", "lower", "upper"} <= set(table)):
        raise TypeError("plot_assurance takes the table that assurance returns.")
    if target is not None:
        validation.probability(target, "target")
    ax, curves, handles = figures.axes(ax), dict(list(table.groupby("criterion", sort=False))), []
    for rows, colour in zip(curves.values(), figures.colours(len(curves)), strict=True):
        errors = np.abs(rows[["lower", "upper"]].to_numpy().T - rows["assurance"].to_numpy())
        handles.append(ax.errorbar(rows["n"], rows["assurance"], errors, color=colour, marker="o", capsize=3))
    if target is not None:
        ax.axhline(target, color="0.5", linestyle="--", linewidth=0.9)
    if list(curves) != [_ONLY]:
        figures.legend(ax, handles, list(curves), "Criterion")
    ax.set_ylim(0, 1.02)
    figures.label_axes(ax, "Sample size", "Assurance (95% Monte Carlo interval)")
    return ax
