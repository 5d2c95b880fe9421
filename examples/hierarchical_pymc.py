"""The model of hierarchical_formula.py, written by hand in PyMC."""

import arviz as az
import pymc as pm
from hierarchical_formula import recovery

import pymc_dpglm as dp


def main() -> None:
    data = recovery()
    with pm.Model(coords={"patient": data["patient"].unique(), "term": ["level", "gain"]}):
        week, patient = pm.Data("week", data["week"]), pm.Data("patient_index", data["patient"])
        typical = pm.Normal("typical", 0, [2.5, 1], dims="term")
        root, _, _ = pm.LKJCholeskyCov("spread", n=2, eta=2, sd_dist=pm.Exponential.dist([1, 2]))
        # Eight weeks say much about each patient, so the centred form samples best.
        own = pm.MvNormal("own", typical, chol=root, dims=("patient", "term"))
        mu = pm.math.invlogit(own[patient, 0] + own[patient, 1] * (week - 3.5))
        dp.DPGLM("movement", mu, support=(0, 1), observed=data["movement"])
        idata = pm.sample(chains=4, random_seed=1, target_accept=0.9)

        print(dp.diagnose(idata))
        third = dp.conditional(idata, data={"week": [7], "patient_index": [3]})

    print(az.summary(idata, var_names=["typical", "spread_stds"]).to_string())
    print(f"\nThe logit of the mean rises by {float(idata.posterior['typical'].sel(term='gain').mean()):.3f} a week.")
    print("\nThe probability of over 75% in week 7, for patient 3:")
    print(third.table("exceedance", 0.75).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
