"""Random effects through `dp.fit`, against the same model with Normal or Beta errors in plain PyMC.

    python -m benchmarks.speed.hierarchical [NAME ...]

Four chains of 1,000 draws, one after another, each after its method's own warm-up. The time is that of the CPU, with
compiling and checking. The reference is statsmodels' linear mixed model, on the link's scale.
"""

import time

import arviz as az
import pandas as pd
import pymc as pm
import statsmodels.formula.api as smf

import pymc_dpglm as dp
from benchmarks import command
from benchmarks.cases import timed

CASES = {
    "sleepstudy": timed.sleepstudy,
    "Oxboys": timed.oxboys,
    "pbcseq": timed.pbcseq,
    "strong groups": timed.strong_groups,
    "repeated shares": timed.repeated_shares,
}


def report(problem: timed.Problem) -> None:
    options = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}
    start = time.process_time()
    idata = pm.sample(model=timed.peer(problem), nuts_sampler="pymc", **options)
    middle = time.process_time()
    fit = dp.fit(problem.formula, problem.data, link=problem.link, sigma=problem.sigma, varying=False, **options)
    seconds = middle - start, time.process_time() - middle
    linked = problem.data.assign(y=timed.LINKS[problem.link](problem.data["y"]))
    mixed = smf.mixedlm("y ~ x", linked, groups="g", re_formula="x").fit(method="powell")
    reference = pd.DataFrame({"reference": mixed.fe_params, "its s.e.": mixed.bse_fe})
    diagnosis = fit.diagnose()
    print(fit.summary().join(reference).round(3).to_string(na_rep=""))
    print("Seconds: peer {:.0f}, DPGLM {:.0f}, ratio {:.1f}".format(*seconds, seconds[1] / seconds[0]))
    print(f"The peer's smallest ESS of a coefficient: {float(az.ess(idata, var_names=['beta'])['beta'].min()):.0f}")
    print(f"Largest R-hat {diagnosis.mixing['r_hat'].max():.3f}, smallest ESS {diagnosis.mixing['ess_bulk'].min():.0f}")
    print(*diagnosis.problems, sep="\n", flush=True)


def main() -> None:
    arguments = command.parser(__doc__, names=True).parse_args()
    command.quieten(ignored="")
    for name, load in command.chosen(CASES, arguments.names).items():
        print(f"\n{name}, PyMC {pm.__version__}")
        report(load())


if __name__ == "__main__":
    main()
