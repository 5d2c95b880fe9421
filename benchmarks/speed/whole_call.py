"""The CPU time of a whole call, on a formula not seen before, as a ratio to that of a gamma GLM with the same chains.

    python -m benchmarks.speed.whole_call [NAME ...] [--rows 500] [--chains 4]

Each method first fits another formula, so the caches are warm as after a first fit on a machine. The time then holds
all else: reading the formula, compiling, the method's own default warm-up, 1,000 draws a chain, and its checks. The
peer is Bambi's gamma GLM, or the same model in plain PyMC where Bambi is not installed, as under PyMC 5. PyTensor
keeps the peer's compiled code on disk, so only a first run counts its compiling.
"""

import importlib.util
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks import command, models

TIMED = ("default", "approximate", "paper")


def simulate(n_rows: int, terms: list[str]) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n_rows, len(terms))), columns=terms)
    return data.assign(y=rng.gamma(4, np.exp(1 + 0.2 * data.sum(axis=1)) / 4))


def gamma_glm(terms: list[str], data: pd.DataFrame, **options: Any) -> None:
    options |= {"cores": 1, "progressbar": False, "nuts_sampler": "pymc"}
    if importlib.util.find_spec("bambi"):
        options["inference_method"] = options.pop("nuts_sampler")
        model = importlib.import_module("bambi").Model(f"y ~ {' + '.join(terms)}", data, family="gamma", link="log")
        model.fit(**options)
        return
    with pm.Model():
        eta = pm.Normal("intercept", 0, 2.5) + data[terms].to_numpy() @ pm.Normal("beta", 0, 2.5, shape=len(terms))
        pm.Gamma("y", shape := pm.HalfCauchy("shape", 1), shape / pm.math.exp(eta), observed=data["y"])
        pm.sample(**options)


def seconds(model: str | None, n_rows: int, chains: int) -> tuple[float, float]:
    """Of the whole call, and of its checks alone. None is the peer."""

    def call(terms: list[str], n_rows: int, **options: Any) -> Any:
        data, options = simulate(n_rows, terms), options | {"random_seed": 0}
        return models.fit(model, terms, data, link="log", **options)[0] if model else gamma_glm(terms, data, **options)

    call(["a", "b"], min(n_rows // 2, 250), chains=1, draws=5, tune=5)
    start = command.cpu_seconds()
    fit, end = call(["u", "v", "w"], n_rows, chains=chains), command.cpu_seconds()
    if fit is not None:
        fit.diagnose()
    return end - start, command.cpu_seconds() - end


def main() -> None:
    parser = command.parser(__doc__, names=True)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    command.quieten(ignored="")
    peer, _ = seconds(None, arguments.rows, arguments.chains)
    print(f"Gamma GLM on PyMC {pm.__version__}: {peer:.1f} s", flush=True)
    for model in command.chosen(dict.fromkeys(TIMED), arguments.names):
        ours, checks = seconds(model, arguments.rows, arguments.chains)
        print(f"{model}: {ours:.1f} s, ratio {ours / peer:.2f}, checks {checks / ours:.0%}", flush=True)


if __name__ == "__main__":
    main()
