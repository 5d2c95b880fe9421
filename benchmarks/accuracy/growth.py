"""Growth charts beside gamlss's Box-Cox t (BCT) with pb() in all four of its parameters.

    python -m benchmarks.accuracy.growth [--rscript PATH] [--rows 1500]

It needs R with gamlss. The data are the BMI and the head circumference of some 7,000 boys aged 0 to 21, from the Fourth
Dutch Growth Study in gamlss.data. Both methods smooth over the same function of age. This prints the held-out log
score, and the percentage of held-out rows under each centile.
"""

import numpy as np
import pandas as pd

import pymc_dpglm as dp
from benchmarks import command
from benchmarks.rivals.in_r import in_r

LEVELS = np.array([0.004, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 0.996])
BCT = """
d <- read.csv(file("stdin")); held <- as.logical(d$test); train <- d[!held, c("y", "x")]; test <- d[held, c("y", "x")]
invisible(capture.output({
  m <- gamlss(y ~ pb(x), ~pb(x), ~pb(x), ~pb(x), family = BCTo, data = train, n.cyc = 100)
  p <- predictAll(m, newdata = test["x"], data = train)
}))
at <- function(f, ...) f(test$y, p$mu, p$sigma, p$nu, p$tau, ...)
write.csv(data.frame(score = at(dBCTo, log = TRUE), centile = at(pBCTo)), row.names = FALSE)
"""


def shifted(table: pd.DataFrame) -> pd.DataFrame:
    train, test = table[~table["test"]], table[table["test"]]
    fit = dp.fit("y ~ s(x)", train, sigma="s(x)", link="log", cores=1, random_seed=0, progressbar=False)
    print(*fit.diagnose().problems, sep="\n", end="")
    centiles = fit.conditional(test).centile(test["y"].to_numpy()).mean(("chain", "draw"))
    return pd.DataFrame({"score": fit.score(test).to_numpy(), "centile": centiles})


def main() -> None:
    parser = command.parser(__doc__)
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--rows", type=int, default=1500, help="to fit; the others are held out")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    command.quieten(ignored="")
    for name, outcome in {"dbbmi": "bmi", "db": "head"}.items():
        boys = in_r(options.rscript, f"write.csv({name}, row.names = FALSE)")
        # The cube root of age stretches infancy, as gamlss's authors advise for these data.
        table = pd.DataFrame({"y": boys[outcome], "x": np.cbrt(boys["age"])})
        table["test"] = rng.permutation(len(table)) >= options.rows
        for method, rows in {"BCT": in_r(options.rscript, BCT, table), "shifted": shifted(table)}.items():
            under = 100 * (rows["centile"].to_numpy()[:, None] < LEVELS).mean(axis=0)
            print(f"\n{outcome}, {method}: score {rows['score'].mean():.4f}, under", *under.round(1), flush=True)
    print("Nominal:", *(100 * LEVELS).round(1))


if __name__ == "__main__":
    main()
