"""One model on 38 real data sets: its held-out log score beside gamlss's, how well it samples, and whether it warns.

    python -m benchmarks.accuracy.real_data [NAME ...] [--model default] [--tune N --draws N --chains N] [--jobs N]

A gain is the mean log density of the held-out third of the rows, less that of gamlss, which chose its family and its
regressions by BIC. gamlss has the better of its scores with and without curves in its mean.
--out also has the score itself and the gain over a classical GLM. The seconds are those of the CPU
in `dp.fit`, with compiling and checking. The mean and the number ahead leave out `gifts`: see cases/real.py.

--beside fits a second model with the same mean, such as the first one's approximation. It gives that fit's gain,
whether it warns, and the largest gap between the two fits' coefficients, in the first one's posterior standard
deviations.
"""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pymc_dpglm as dp
from benchmarks import command, models, scoring
from benchmarks.cases import real

_FIRST_WORDS = 7
_DRAWS = ("chain", "draw")


def first_words(warned: list[str]) -> str:
    """Of each problem that a warning lists, or of the warning itself if it lists none."""
    sentences = [sentence for message in warned for sentence in re.findall(r"\n- (.*)", message) or [message]]
    return "; ".join(" ".join(sentence.split()[:_FIRST_WORDS]) for sentence in sentences)


def from_glm(fit: dp.Fit, train: pd.DataFrame, terms: list[str], kind: str) -> float:
    """The largest distance of a coefficient from the plain GLM's, in that GLM's robust standard errors."""
    families = sm.families
    family = {
        "identity": families.Gaussian(),
        "log": families.Gamma(families.links.Log()),
        "logit": families.Binomial(),
    }
    glm = sm.GLM(train["y"], sm.add_constant(train[terms]), family.get(kind, families.Poisson())).fit(cov_type="HC0")
    return float(np.max(np.abs(fit.idata.posterior["beta"].mean(_DRAWS).values - glm.params) / glm.bse))


def measure(name: str, model: str, beside: str | None, options: dict[str, Any]) -> dict[str, Any]:
    table, row = real.load(name), {"case": name, "model": model}
    train, test, terms = table[~table["test"]], table[table["test"]], list(table.filter(regex="^x"))
    start = command.cpu_seconds()
    try:
        fit, warned = models.fit(model, terms, train, **real.OPTIONS[real.CASES[name].kind], **options)
    except models.RefusedError as error:
        return row | {"refused": True, "problems": str(error)}
    seconds, score, rivals = command.cpu_seconds() - start, scoring.held_out_score(fit, test), real.rivals().loc[name]
    rivals["gamlss"] = rivals[["gamlss", "gamlss_smooth"]].astype(float).max()
    row |= {"refused": False, "score": score, "gain": score - rivals["gamlss"], "gain_over_glm": score - rivals["glm"]}
    row |= scoring.convergence(fit) | {"from_glm": from_glm(fit, train, terms, real.CASES[name].kind)}
    if beside:
        start, kind = command.cpu_seconds(), real.OPTIONS[real.CASES[name].kind]
        other, also_warned = models.fit(beside, terms, train, **kind, random_seed=options["random_seed"])
        row |= {"other_seconds": command.cpu_seconds() - start, "other_problems": first_words(also_warned)}
        ours, others = (each.idata.posterior["beta"] for each in (fit, other))
        gaps = (others.mean(_DRAWS) - ours.mean(_DRAWS)) / ours.std(_DRAWS)
        row |= {"gap": float(abs(gaps).max()), "other_gain": scoring.held_out_score(other, test) - rivals["gamlss"]}
    return row | {"seconds": seconds, "warned": bool(warned), "problems": first_words(warned)}


def line(row: dict[str, Any]) -> str:
    if row["refused"]:
        return f"{row['case']:17} refused: {row['problems']}"
    figures = "{case:17} gain {gain:+.3f}, R-hat {r_hat:.3f}, ESS {ess:.0f}, {divergences} divergences, {seconds:.0f} s"
    figures += ", {from_glm:.1f} errors from the GLM"
    figures += ", warned: {problems}" if row["warned"] else ", no warning"
    if "gap" in row:
        figures += "\n    beside it: gain {other_gain:+.3f}, gap {gap:.2f}, {other_seconds:.1f} s"
        figures += ", warned: {other_problems}" if row["other_problems"] else ", no warning"
    return figures.format(**row)


def summary(rows: list[dict[str, Any]]) -> str:
    fitted = [row for row in rows if not row["refused"]]
    gains = pd.Series([row["gain"] for row in fitted if row["case"] not in real.LEFT_OUT_OF_MEANS], dtype=float)
    return (
        f"Mean gain {gains.mean(skipna=False):+.4f}, ahead of gamlss in {(gains > 0).sum()} of {len(gains)}, no "
        f"warning in {sum(not row['warned'] for row in fitted)} of {len(fitted)}, {len(rows) - len(fitted)} refused, "
        f"over 3 robust errors from the GLM in {sum(row['from_glm'] > 3 for row in fitted)}"
    )


def main() -> None:
    parser = command.parser(__doc__, names=True)
    models.add_arguments(parser)
    parser.add_argument("--beside", choices=models.MODELS, help="a second model to compare with the first")
    arguments, rows = parser.parse_args(), []
    options = models.sampling(arguments) | {"random_seed": arguments.seed}
    names = command.chosen(real.CASES, arguments.names)
    for row in command.each(
        partial(measure, model=arguments.model, beside=arguments.beside, options=options), names, arguments.jobs
    ):
        rows.append(row)
        print(line(row), flush=True)
        if arguments.out:
            pd.DataFrame(rows).to_csv(arguments.out, index=False)
    print(summary(rows))


if __name__ == "__main__":
    main()
