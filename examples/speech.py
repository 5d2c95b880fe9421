"""The four figures of the paper's application: how children's speech becomes intelligible with age.

    python examples/speech.py PATH

PATH is a CSV with the columns age_months and intelligibility, a share between 0 and 1. The figures are saved in
the current folder.
"""

import argparse
import csv
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_dpglm as dp

COLUMNS = ["age_months", "intelligibility"]
AGE, SCORE = "Age (months)", "Intelligibility (%)"


def read(path: str) -> pd.DataFrame:
    try:
        data = pd.read_csv(
            path, sep=None, engine="python", encoding="utf-8-sig", skipinitialspace=True, index_col=False
        )
    except (OSError, ValueError, csv.Error) as error:
        sys.exit(f"{path} cannot be read as a UTF-8 table: {error}")
    data = data.rename(columns=lambda name: name.strip().lower())
    if not set(COLUMNS) <= set(data):
        sys.exit(f"{path} needs the columns {' and '.join(COLUMNS)}, but has: {list(data)}")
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
    data = pd.DataFrame({AGE: data["age_months"], SCORE: 100 * data["intelligibility"]})
    fit = dp.fit(
        f"`{SCORE}` ~ ns(`{AGE}`, df=3)", data, link="logit", support=(0, 100), varying=False, cores=2, random_seed=2021
    )
    print(fit)

    for name, plot in [
        ("quantiles", dp.plot_quantiles),
        ("density", dp.plot_density_heatmap),
        ("exceedance", dp.plot_exceedance_heatmap),
    ]:
        plot(fit, AGE)
        plt.savefig(f"speech_{name}.png", dpi=150)
    youngest, oldest = data[AGE].min(), data[AGE].max()
    dp.plot_exceedance(fit.conditional({AGE: 12 * np.arange(np.ceil(youngest / 12), oldest // 12 + 1)}))
    plt.savefig("speech_exceedance_curves.png", dpi=150)

    grid = np.linspace(youngest, oldest, 67)
    medians = fit.conditional({AGE: grid}).quantile(0.5).values.reshape(-1, len(grid))
    print("\nThe age in months at which the median child reaches a level (95% interval):")
    for level in (50, 75, 90):
        reached = [np.interp(level, np.maximum.accumulate(median), grid) for median in medians]
        print("  {}%: {:.1f} ({:.1f} to {:.1f})".format(level, *np.quantile(reached, [0.5, 0.025, 0.975])))


if __name__ == "__main__":
    main()
