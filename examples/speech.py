"""The four figures of the paper's application: how children's speech becomes intelligible with age.

    python examples/speech.py PATH

PATH is a CSV with the columns age_months and intelligibility, a share between 0 and 1. The figures are saved in
the current folder.
"""

import argparse
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import patsy
import pymc as pm

import pymc_dpglm as dp

COLUMNS = ["age_months", "intelligibility"]


def read(path: str) -> pd.DataFrame:
    try:
        data = pd.read_csv(path, skipinitialspace=True, index_col=False).rename(columns=str.strip)
    except (OSError, ValueError) as error:
        sys.exit(f"{path} cannot be read as a UTF-8 file of comma-separated values: {error}")
    if not set(COLUMNS) <= set(data):
        sys.exit(f"{path} needs the comma-separated columns {' and '.join(COLUMNS)}, but has: {list(data)}")
    data = data.dropna(how="all")
    numbers = data[COLUMNS].apply(pd.to_numeric, errors="coerce")
    if (bad := numbers.isna().any(axis=1)).any():
        sys.exit(
            f"{path} has {bad.sum()} row(s) that are not two numbers, such as {data[COLUMNS][bad].iloc[0].tolist()}"
        )
    return numbers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")

    data = read(parser.parse_args().path)
    age, percent = data["age_months"], 100 * data["intelligibility"]

    # A natural spline with three degrees of freedom, in orthogonal columns so that NUTS mixes well.
    knots = age.quantile([1 / 3, 2 / 3]).tolist()
    spline = patsy.dmatrix(f"cr(age, knots={knots}, constraints='center')", {"age": age})
    rotation = np.linalg.inv(np.linalg.qr(spline)[1]) * np.sqrt(len(age))

    def design(ages: pd.Series) -> np.ndarray:
        return np.asarray(patsy.dmatrix(spline.design_info, {"age": ages})) @ rotation

    grid = pd.Series(np.linspace(age.min(), age.max(), 67), name="Age (months)")
    years = pd.Series(12 * np.arange(np.ceil(age.min() / 12), age.max() // 12 + 1), name="Age (months)")
    with pm.Model():
        beta = pm.Normal("beta", 0, 2.5, shape=4)
        mu = 100 * pm.math.invlogit(pm.Data("X", design(age)) @ beta)
        dp.DPGLM("Intelligibility (%)", mu=mu, support=(0, 100), observed=percent)
        idata = pm.sample(chains=4, cores=2, random_seed=2021)
        print(dp.diagnose(idata))
        by_age, by_year = (dp.conditional(idata, data={"X": design(ages)}) for ages in (grid, years))

    for name, plot in [
        ("quantiles", dp.plot_quantiles),
        ("density", dp.plot_density_heatmap),
        ("exceedance", dp.plot_exceedance_heatmap),
    ]:
        plot(by_age, grid, observed=(age, percent))
        plt.savefig(f"speech_{name}.png", dpi=150)
    dp.plot_exceedance(by_year, years)
    plt.savefig("speech_exceedance_curves.png", dpi=150)

    medians = by_age.quantile(0.5).values.reshape(-1, len(grid))
    print("\nThe age in months at which the median child reaches a level (95% interval):")
    for level in (50, 75, 90):
        reached = [np.interp(level, np.maximum.accumulate(median), grid) for median in medians]
        print("  {}%: {:.1f} ({:.1f} to {:.1f})".format(level, *np.quantile(reached, [0.5, 0.025, 0.975])))


if __name__ == "__main__":
    main()
