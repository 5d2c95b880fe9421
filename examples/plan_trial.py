"""How many patients does a two-arm trial need? The pilot's data are simulated.

Runs 300 trials, which takes some minutes. They are kept in plan_trial.sqlite in the current folder, so a stopped run
goes on where it was. Saves a picture there too.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_dpglm as dp

ARMS = {"arm": ["control", "treated"]}


def pilot_data() -> pd.DataFrame:
    """The share of symptom-free days. A responder has over 70%."""
    rng, treated = np.random.default_rng(0), np.arange(60) % 2
    return pd.DataFrame({"arm": np.take(ARMS["arm"], treated), "share": rng.beta(3 + 1.3 * treated, 2.2)})


def criteria(trial: dp.Fit) -> dict[str, bool]:
    responders = trial.conditional(ARMS).exceedance(0.7)
    difference = (responders.sel(obs=1) - responders.sel(obs=0)).values
    return {
        "more responders": (difference > 0).mean() > 0.975,
        "precise to 25 points": np.ptp(np.quantile(difference, [0.025, 0.975])) < 0.25,
    }


def main() -> None:
    pilot = dp.fit("share ~ arm", pilot_data(), link="logit", random_seed=1)
    print(pilot)
    options = {"replicates": 100, "store": "plan_trial.sqlite", "step": "laplace"}
    table = dp.study.assurance(pilot, ARMS, criteria, sizes=[60, 150, 300], **options)
    print(table.round(3).to_string(index=False))
    dp.study.plot_assurance(table, target=0.8)
    plt.savefig("assurance.png", dpi=130)


if __name__ == "__main__":
    main()
