"""Write answers.tsv: what R's model.matrix makes of some chosen formulas and of many random ones.

With Rscript on the path, run ``python -m tests.formula.against_r.make``.
"""

import itertools
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
N_RANDOM = 350
NUMERIC = ["x", "z", "w", "start", "log(u)", "I(v^2)", "poly(a, 2)", "ns(b, df=3)", "scale(c, center=50, scale=10)"]
CATEGORICAL = ["f", "g", "flag", "edu", "factor(day)"]
CHOSEN = """\
flag:x; flag / x; 0 + flag; I(z > 0):x; 0 + I(flag); I(!flag):x; x + x^2; x**2; x %in% g; f %in% g; g + x %in% g
(g - 1):x; x + (0 + z); x * (z - 1); x:(1 + z); (1 + x) * z; 0 + x + 1; x - 0; -1 + x; x - (z - 1); x + -1; - x + z
(x + z + f)^2 - x:z; (x + f) / g; f / g / x; f:g; 0 + f:g; x:z + x:f; g:f + g:edu; 1; x * z - x; . - day - start
x + offset(z); 0 + scale(x, center=50, scale=10); 0 + scale(x, 1, FALSE); 0 + scale(x, FALSE); 0 + scale(x, scale=2)
0 + scale(x, center=median(x), scale=sd(z)); 0 + scale(poly(x, 2, raw=TRUE)); 0 + scale(x, center=F, scale=T)
I(h == 'a b') + I(h == 'ab'); I(h == "a)") + I(h == '~|'); I(x^2) + I(x ^ 2); I(f %in% c('a', 'b')); I(!f %in% 'a')
I(k %in% 1:2); I(k %in% c(0, 2:3)); I(k == '1'); I(factor(k) == 1); I(f != 'b' & (x > 0 | flag)); I(f == h)
I(edu >= 'mid'); I(edu < 'high'):x; I('mid' < edu); as.numeric(edu); I(edu == 'mid'); I(ordered(k) > 1)
I(factor(f, levels=c('c', 'a', 'b'), ordered=TRUE) > 'a'); factor(k, 0:3, c('p', 'q', 'r', 's')):x; as.factor(k)
0 + I((x > 0) + (z > 0)); I((x > 0) - flag); I(-(x > 0)); 0 + exp(x > 0); I((x > 0) * (z > 0)):w; as.numeric(x > 0):z
ifelse(x > 0, TRUE, FALSE):z; ifelse(flag, 'p', f); ifelse(f == 'a', x, 0); pmin(x, 0.5); pmax(x > 0, z > 0):w
0 + I(k %% 2); I(k %/% 2L); I(2 * (k %% 3)); 0 + I(-x^2); I(2^-k); log(u, 2); 0 + log (u, base=10); round(x, 1)
ceiling(3 * x); cut(x, 3); cut(k, c(0, 1, 3), include.lowest=TRUE); cut(k, c(0, 2, Inf), right=FALSE):x
cut(x, quantile(x, c(0, 0.3, 1)), include.lowest=TRUE); cut(x, 4, labels=FALSE); interaction(f, g)
interaction(day, flag); 0 + ns(x, 4); 0 + splines::bs(x, df=5)
ns(x, knots=c(-1, 1) / 2, Boundary.knots=c(-0.8, 0.8))
0 + bs(x, degree=1, knots=0)
0 + ns(x, knots=quantile(x, c(0.2, 0.7))); 0 + poly(x, 3); 0 + start; I(start - day); I(start > '2020-03-01'):x
I(day == as.Date('2020-01-08')); I(start >= day); factor(day):x; relevel(factor(f), 'b') * x
C(factor(f), contr.sum) * g; C(factor(f), helmert):x; `f`:`x`; I(poly(x, 1) * z); I(z * ns(x, 3))"""


def data():
    """Every combination of the factors four times, with numbers that follow no pattern and need no generator."""
    days = pd.to_datetime(["2020-01-01", "2020-01-08", "2020-02-01"])
    levels = ["a", "b", "c"], ["p", "q"], [False, True], ["low", "mid", "high"], days, range(4)
    frame = pd.DataFrame(itertools.product(*levels), columns=["f", "g", "flag", "edu", "day", "k"])
    place = np.arange(len(frame))
    for rank, name in enumerate(["y", "probe", "x", "z", "w", "u", "v", "a", "b", "c", "h", "start"]):
        frame[name] = np.sin((rank + 1.0) * place**2 + place).round(6)
    return frame.assign(
        u=frame.u + 2,
        h=np.array(["a b", "ab", "a)", "~|", "a"])[(2.49 * (frame.h + 1)).astype(int)],
        edu=pd.Categorical(frame.edu, levels[3], ordered=True),
        start=days[0] + pd.to_timedelta((2000 * frame.start).round(), unit="D"),
    )


def random_terms(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(rng.choice([NUMERIC, CATEGORICAL]))
    left, right = random_terms(rng, depth - 1), random_terms(rng, depth - 1)
    forms = ["{} + {}"] * 3 + ["{} * {}", "{}:{}", "{} / {}", "{} %in% {}", "({}):({})", "({}) * ({})", "({}) / ({})"]
    forms += ["({} + {})^2", "({0} * {1} - {1} + w)", "({} + {} - 1)", "(0 + {} + {})", "(1 + {}) * {}"]
    return rng.choice(forms).format(left, right)


if __name__ == "__main__":
    rng = random.Random(0)
    drawn = dict.fromkeys(random_terms(rng, 2) for _ in range(2 * N_RANDOM))
    formulas = [*CHOSEN.replace("\n", "; ").split("; "), *list(drawn)[:N_RANDOM]]
    with tempfile.TemporaryDirectory() as folder:
        data().to_csv(table := Path(folder, "data.csv"), index=False)
        (listed := Path(folder, "formulas.txt")).write_text("\n".join(formulas) + "\n")
        subprocess.run(["Rscript", HERE / "model_matrices.R", table, listed, HERE / "answers.tsv"], check=True)
