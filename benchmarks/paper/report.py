"""The tables and figures of the paper's simulation study, from each replicate's estimates."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.paper import design

CASE = ["scenario", "n", "method"]
DISTANCES = ["KS", "Wasserstein", "TV"]
COLOURS = {50: "#E69F00", 100: "#009E73", 150: "#CC79A7", 250: "#0072B2"}


def _measures(rows: pd.DataFrame) -> pd.Series:
    """Each measure is averaged over the quantities. Replicates are the units of its Monte Carlo error."""
    wide = rows.pivot(index="replicate", columns="quantity", values=["error", "covered", "length"]).astype(float)
    rmse = np.sqrt((wide["error"] ** 2).mean())
    by_replicate = {
        "bias": (wide["error"], "{:+.4f} ({:.4f})"),
        "RMSE": ((wide["error"] ** 2 / rmse + rmse) / 2, "{:.4f} ({:.4f})"),
        "coverage": (100 * wide["covered"], "{:.1f} ({:.1f})"),
        "length": (wide["length"], "{:.3f} ({:.3f})"),
    }
    return pd.Series(
        {name: form.format(*table.mean(axis=1).agg(["mean", "sem"])) for name, (table, form) in by_replicate.items()}
    )


def _tables(rows: pd.DataFrame) -> None:
    def show(title: str, start: str, by: list[str]) -> None:
        if len(chosen := rows[rows["quantity"].str.startswith(start)]):
            groups = chosen.groupby([chosen[name] for name in by])[list(chosen)]
            print(f"\n{title} (Monte Carlo error)\n{groups.apply(_measures).to_string()}")

    show("The baseline CDF, weighted by the true density", "CDF", CASE)
    show("Exceedance, over the five quantiles and the three x", "exceedance", CASE)
    for x in design.X_VALUES:
        show(f"Exceedance at x = {x:g}", f"exceedance {x:g} ", [*CASE, "quantity"])
    for name in ("intercept", "slope"):
        show(f"The {name}", name, CASE)
    slopes = rows[rows["quantity"] == "slope"]
    widening = stats.t(slopes["n"] - 2).ppf(0.975) / stats.norm.ppf(0.975)
    lower, upper = (slopes["estimate"] + widening * (slopes[end] - slopes["estimate"]) for end in ("lower", "upper"))
    covered = slopes.assign(coverage=100 * slopes["truth"].between(lower, upper)).groupby(CASE)["coverage"].mean()
    print(f"\nThe slope's coverage, with intervals widened as for an unknown dispersion\n{covered.to_string()}")
    if len(distances := rows[rows["quantity"].isin(DISTANCES)]):
        means = distances.pivot_table("estimate", CASE, "quantity", aggfunc=["mean", "sem"])
        print(f"\nDistances from the true baseline\n{means.round(4).to_string()}")


def _figures(rows: pd.DataFrame, truth: design.Truth, stem: Path) -> None:
    y, names = truth.quantile(design.CDF_LEVELS, truth.mean), [design.cdf_name(level) for level in design.CDF_LEVELS]

    def figure(name: str, columns: list[Any], draw: Callable[[Any, pd.DataFrame, Any], None]) -> None:
        size = (3.6 * len(columns), 6)
        whole, axes = plt.subplots(2, len(columns), figsize=size, sharey="col", layout="constrained", squeeze=False)
        for line, (scenario, own) in zip(axes, rows.groupby("scenario"), strict=True):
            for ax, column in zip(line, columns, strict=True):
                draw(ax, own, column)
                ax.set_title(f"{scenario}{ax.get_title()}")
        if axes[0, 0].get_legend_handles_labels()[0]:
            axes[0, 0].legend(frameon=False)
        whole.savefig(f"{stem}_{name}.png", dpi=110)
        plt.close(whole)

    def distance(ax: Any, own: pd.DataFrame, name: str) -> None:
        by_size = own[own["quantity"] == name].groupby("n")["estimate"]
        ax.boxplot([values for _, values in by_size], tick_labels=list(by_size.groups))
        ax.set(xlabel="n", ylabel=f"{name} distance")

    def cdf(ax: Any, own: pd.DataFrame, n: int) -> None:
        estimates = own[own["n"] == n].pivot(index="replicate", columns="quantity", values="estimate")[names]
        ax.fill_between(y, *estimates.quantile([0.025, 0.975]).to_numpy(), alpha=0.25, label="95% of estimates")
        ax.plot(y, estimates.mean(), label="mean estimate")
        ax.plot(y, design.CDF_LEVELS, "k--", label="truth")
        ax.set(xlabel="y", ylabel="baseline CDF", title=f", n = {n}")

    def pointwise(ax: Any, own: pd.DataFrame, measure: str) -> None:
        for n, values in own.pivot_table(measure, "quantity", "n").loc[names].items():
            ax.plot(y, values, color=COLOURS[n], label=f"n = {n}")
        if measure == "covered":
            ax.axhline(0.95, color="black", linestyle="--")
        ax.set(xlabel="y", ylabel="coverage of the CDF" if measure == "covered" else "interval length")

    def exceedance(ax: Any, own: pd.DataFrame, x: float) -> None:
        levels = design.EXCEEDANCE_LEVELS
        shifts = 2.5 * (np.arange(own["n"].nunique()) - (own["n"].nunique() - 1) / 2)
        for shift, (n, part) in zip(shifts, own.groupby("n"), strict=True):
            wide = part.pivot(index="replicate", columns="quantity", values="estimate")
            ends = wide[[design.exceedance_name(x, level) for level in levels]].quantile([0.5, 0.025, 0.975]).to_numpy()
            ax.errorbar(
                100 * levels + shift, ends[0], np.abs(ends[1:] - ends[0]), fmt=".", color=COLOURS[n], label=f"n = {n}"
            )
        ax.hlines(1 - levels, 100 * levels - 5, 100 * levels + 5, color="black", linewidth=0.8, label="truth")
        ax.set(xlabel="true quantile (%)", ylabel="exceedance\n(median, 95% of estimates)", title=f", x = {x:g}")

    figure("distances", DISTANCES, distance)
    figure("cdf", sorted(set(rows["n"])), cdf)
    figure("pointwise", ["covered", "length"], pointwise)
    figure("exceedance", list(design.X_VALUES), exceedance)


def report(estimates: pd.DataFrame, truth: design.Truth, folder: Path) -> None:
    rows = estimates.assign(
        error=estimates["estimate"] - estimates["truth"],
        covered=estimates["truth"].between(estimates["lower"], estimates["upper"]),
        length=estimates["upper"] - estimates["lower"],
    )
    _tables(rows)
    for method, own in rows[rows["method"] != "Beta"].groupby("method"):
        _figures(own, truth, folder / method)
