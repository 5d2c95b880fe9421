"""The CPU time of a whole call, on a formula not seen before, as a ratio to that of the like parametric GLM.

    python -m benchmarks.speed.whole_call [NAME ...] [--kind plain] [--rows 500] [--chains 4]

Each method first fits another formula, so the caches are warm as after a first fit on a machine. The time then holds
all else: reading the formula, compiling, the method's own default warm-up and draws, and its checks. The peer is
Bambi's gamma GLM, or its negative binomial one for counts. Where Bambi is not installed, as under PyMC 5, it is the
plain kind's model in PyMC itself. PyTensor keeps the peer's compiled code on disk, so only a first run counts its
compiling.
"""

import importlib.util
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks import command, models

TIMED = ("default", "approximate", "paper")
KINDS = {
    "plain": ([], []),
    "groups": (["(1 | g)"], ["(1 | g)"]),
    "smooth": (["s(t)"], ["bs(t, df=8)"]),
    "counts": ([], []),
}
"""The further terms of our formula, and of Bambi's."""


def simulate(n_rows: int, terms: list[str], kind: str = "plain") -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n_rows, len(terms))), columns=terms)
    eta = 1 + 0.2 * data.sum(axis=1)
    if kind == "groups":
        data["g"] = np.arange(n_rows) % 25
        eta += rng.normal(0, 0.3, 25)[data["g"]]
    if kind == "smooth":
        data["t"] = rng.uniform(0, 6, n_rows)
        eta += 0.4 * np.sin(data["t"])
    y = rng.gamma(4, np.exp(eta) / 4)
    return data.assign(y=rng.poisson(y) if kind == "counts" else y)


def parametric_glm(terms: list[str], data: pd.DataFrame, kind: str, **options: Any) -> None:
    options |= {"cores": 1, "progressbar": False, "nuts_sampler": "pymc"}
    if importlib.util.find_spec("bambi"):
        options["inference_method"] = options.pop("nuts_sampler")
        formula, family = " + ".join([*terms, *KINDS[kind][1]]), "negativebinomial" if kind == "counts" else "gamma"
        importlib.import_module("bambi").Model(f"y ~ {formula}", data, family=family, link="log").fit(**options)
        return
    if kind != "plain":
        raise SystemExit(f"The peer for --kind {kind} needs Bambi.")
    with pm.Model():
        eta = pm.Normal("intercept", 0, 2.5) + data[terms].to_numpy() @ pm.Normal("beta", 0, 2.5, shape=len(terms))
        pm.Gamma("y", shape := pm.HalfCauchy("shape", 1), shape / pm.math.exp(eta), observed=data["y"])
        pm.sample(**options)


def seconds(model: str | None, kind: str, n_rows: int, chains: int) -> tuple[float, float]:
    """Of the whole call, and of its checks alone. None is the peer."""

    def call(terms: list[str], n_rows: int, **options: Any) -> Any:
        data, options = simulate(n_rows, terms, kind), options | {"random_seed": 0}
        if model is None:
            return parametric_glm(terms, data, kind, **options)
        support = "count" if kind == "counts" else None
        return models.fit(model, [*terms, *KINDS[kind][0]], data, link="log", support=support, **options)[0]

    call(["a", "b"], min(n_rows // 2, 250), chains=1, draws=5, tune=5)
    start = command.cpu_seconds()
    fit, end = call(["u", "v", "w"], n_rows, chains=chains), command.cpu_seconds()
    if fit is not None:
        fit.diagnose()
    return end - start, command.cpu_seconds() - end


def main() -> None:
    parser = command.parser(__doc__, names=True)
    parser.add_argument("--kind", choices=KINDS, default="plain")
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    command.quieten(ignored="")
    peer, _ = seconds(None, arguments.kind, arguments.rows, arguments.chains)
    print(f"Parametric GLM on PyMC {pm.__version__}: {peer:.1f} s", flush=True)
    for model in command.chosen(dict.fromkeys(TIMED), arguments.names):
        ours, checks = seconds(model, arguments.kind, arguments.rows, arguments.chains)
        print(f"{model}: {ours:.1f} s, ratio {ours / peer:.2f}, checks {checks / ours:.0%}", flush=True)


if __name__ == "__main__":
    main()
