"""Effective draws a CPU-second under the paper's truncated CRM, with all its moves and with each taken out in turn.

    python -m benchmarks.sampler.truncated SPEECH.csv [--ablate] [MODEL ...]

Each run is one chain, with NUTS for the coefficients. Tuning counts, and compiling does not.
"""

import contextlib
import time
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
import pymc as pm

import pymc_dpglm as dp
from benchmarks import command
from benchmarks.cases import designs
from pymc_dpglm.steps.target import Transition
from pymc_dpglm.steps.truncated import sweep as truncated_sweep

MOVES = ["hamiltonian_free", "conjugate_free", "move_locations", "split_or_merge", "move_outermost"]
MOVES += [f"jumps.{name}" for name in ("redraw_smallest", "move_alpha", "move_tilt", "move_mass")]
MODELS = ["paper", "smooth", "centered"]


def build(name: str, case: designs.Case) -> pm.Model:
    """The paper's model; its prior under a Beta kernel; and one with a center, a learned alpha and more atoms."""
    if name == "paper":
        return designs.paper_model(case)
    with pm.Model() as model:
        mu, base = designs.add_mean(case), pm.Uniform.dist(0, 1)
        if name == "smooth":
            baseline = dp.TiltedGammaCRM("y_baseline", 1.0, base=base, n_atoms=60)
        else:
            alpha = pm.InverseGamma("alpha", 1, 15)
            baseline = dp.TiltedGammaCRM("y_baseline", alpha, base=base, n_atoms=130, center=dp.kernels.Beta(0.27))
        kernel = dp.kernels.Beta(0.1 if name == "smooth" else 0.11)
        dp.DPGLM("y", mu, baseline=baseline, kernel=kernel, observed=case.y)
    return model


def without(move: str) -> Any:
    def stay(state: Any, *_: Any) -> Any:
        return (Transition(state, 0.5), (0.5, 0.9)) if move == "hamiltonian_free" else Transition(state, 0.5)

    return mock.patch(f"{truncated_sweep.__name__}.{move}", stay)


def rates(draws: int) -> dict[str, float]:
    clock: list[float] = []
    options: dict[str, Any] = {"random_seed": 1, **command.QUIET}
    idata = pm.sample(
        draws=draws, tune=draws // 3, chains=1, callback=lambda **_: clock.append(time.process_time()), **options
    )
    ess = dp.diagnose(idata).mixing["ess_bulk"] / (clock[-1] - clock[0])
    found = {name: ess.filter(like=name).min() for name in ("beta", "alpha", "likelihood", "CDF")}
    return found | {"median CDF": ess.filter(like="CDF").median(), "ms": 1000 * (clock[-1] - clock[0]) / len(clock)}


def main() -> None:
    parser = command.parser(__doc__)
    parser.add_argument("speech", type=Path, help=command.SPEECH)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--ablate", action="store_true")
    parser.add_argument("--draws", type=int, default=1500)
    arguments = parser.parse_args()
    command.quieten()
    for name in arguments.models:
        rows, idle = {}, {"jumps.move_alpha"} if name != "centered" else set()
        idle |= {"move_locations", "split_or_merge"} if name != "paper" else set()
        with build(name, designs.speech(arguments.speech)):
            for move in [None, *(move for move in MOVES if arguments.ablate and move not in idle)]:
                with without(move) if move else contextlib.nullcontext():
                    rows[f"without {move}" if move else "all moves"] = rates(arguments.draws)
        print(f"\n{name}\n{pd.DataFrame.from_dict(rows, orient='index').round(1).to_string(na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
