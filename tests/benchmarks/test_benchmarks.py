"""Every benchmark runs once at a tiny size, and prints finite figures under its labels."""

import functools
import importlib
import logging
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_dpglm as dp
from benchmarks.cases import timed
from pymc_dpglm.engines.choice import ENGINES
from tests.frames import SHALLOW
from tests.manual.record import one_chain, one_own_chain

FOLDER = Path(__file__).parents[2] / "benchmarks"
SHARED = {"cases", "rivals", "paper.design", "paper.report"}
"""Any other module in a folder is a benchmark."""
BENCHMARKS = sorted(
    name
    for path in FOLDER.glob("*/[!_]*.py")
    if not {path.parent.name, name := f"{path.parent.name}.{path.stem}"} & SHARED
)
TUNE, DRAWS = 20, 20


class Run(NamedTuple):
    """In the patterns `printed`, # is a finite number and a space is any spaces. `smaller` replaces constants."""

    arguments: str
    printed: list[str]
    smaller: dict[str, Any] = {}
    needs: str | None = None


def measured_here(*arguments, **environment):
    return importlib.import_module("benchmarks.speed.tilted").measure(*arguments)


RUNS = {
    "accuracy.advice": Run("Normal --replicates 1", ["Normal: advice #, coefficients #, contrast #, 1 fits"]),
    "accuracy.changing_spread": Run(
        "log --replicates 1", ["log, rises: the truth gains #, DPGLM #, a share of #"], {"TRENDS": {"rises": 0.7}}
    ),
    "accuracy.growth": Run("--rows 300", ["bmi, BCT: score #, under #", "head, shifted: score #, under #"], needs="R"),
    "accuracy.held_out": Run(
        "Speech --speech speech.csv --jobs 1", [r"Speech 134 \D+ # # # / # # / # #"], {"FOLDS": 2}
    ),
    "accuracy.real_data": Run(
        "ceo interlocks --model sigma --out out.csv",
        [
            "ceo_salary gain #, R-hat .*, ESS #, # divergences, # s, # errors from the GLM, warned: One chain cannot",
            "interlocks refused: sigma cannot",
            "Mean gain #, ahead of gamlss in [01] of 1, no warning in 0 of 1, 1 refused",
        ],
    ),
    "accuracy.recorded_outcomes": Run(
        "coverage intervals --replicates 1",
        ["DPGLM covers #%, GLM #%", "cosmesis, tilted: largest gap #", "cosmesis, shifted: largest gap #"],
    ),
    "accuracy.thresholds": Run(
        "heap",
        ["heap 0: finds nothing, errors # # #", "heap 0.2: finds a heap, .* from the truth #"],
        {"ROWS": 100, "SETTINGS": {"heap": [0, 0.2]}},
    ),
    "coverage.censoring": Run(
        "--replicates 1", [r"DPGLM\n(.*\n){2}.*slope 1 0 # NaN #", r"Weibull\n(.*\n)+.*slope 1 0 # NaN #"]
    ),
    "coverage.contrasts": Run(
        "--replicates 1 --outcomes normal",
        [
            r"normal, dpglm\n(.*\n){1,5}.*share above 1 0 # NaN #",
            r"normal, bootstrap\n(.*\n)+.*90% quantile 1 0 # NaN #",
        ],
    ),
    "coverage.planning": Run("--replicates 1 --trials 5", ["50 DPGLM # # # # 1 0 # #", "50 t test #"], {"SIZES": [50]}),
    "coverage.populations": Run(
        "stay --rows 80 --replicates 1 --covariate --out out.csv",
        ["stay_procedure, 80 rows: mean #, share #, quantile #, mean width #, share width #, silent misses 0.000"],
    ),
    "coverage.shapes": Run(
        "--replicates 1 --model approximate",
        ["skews: covered in [01] of 1, bias #, sd #", r"zeros, plan 95: observed # \(#\), fitted #"],
    ),
    "coverage.shifted_errors": Run(
        "--replicates 1 --errors Gumbel",
        ["Gumbel, even: gain #, truth's gain #, coefficients #, 5% quantile #"],
        {"SPREADS": {"even": np.zeros(3)}},
        needs="nutpie",
    ),
    "coverage.simulated": Run("few three --replicates 1", ["few rows: covered #, width #", "three copies: covered #"]),
    "coverage.surveys": Run(
        "--replicates 1", ["design-based, mean: covers #, bias #", "girls' mean: covers #"], {"DRAWS": 10}
    ),
    "coverage.worlds": Run(
        "film --rows 80 --replicates 1 --out out.csv", ["film_length, 80 rows: difference in mean #", "All: .* width #"]
    ),
    "paper.speech_means": Run(
        "speech.csv", [r"defaults, NUTS: \[\s*#", r"paper's model, LaplaceStep: \[\s*#.*sd \[\s*#"]
    ),
    "paper.speech_quantiles": Run("speech.csv", ["paper's model: elpd", "default: elpd #"]),
    "paper.study": Run(
        "study --replicates 1 --sizes 50 --methods defaults Beta",
        ["Failed replicates: {'defaults': 0, 'Beta': 0}", "regression 50 defaults #", "Distances from the true"],
    ),
    "sampler.calibration": Run("--replicates 1 --jobs 1", [r"slope ranks by tenth \[[01 ]+\], chi-squared p = #"]),
    "sampler.mixing": Run("Speech --speech speech.csv", ["'ESS beta': #, 'ESS alpha': #", "'ESS CDF': #"]),
    "sampler.shifted_calibration": Run(
        "line --replicates 2", ["line: intercept #,.* log likelihood #"], needs="nutpie"
    ),
    "sampler.truncated": Run(
        "speech.csv paper --ablate",
        ["all moves # # # # #", "without jumps.move_mass # # # # #"],
        {"MOVES": ["jumps.move_mass"]},
    ),
    "sampler.varying_calibration": Run("zeros --replicates 2", ["zeros: intercept #,.* a jump #"]),
    "speed.answers": Run("contrast --rows 60", ["The fit: # s", "contrast of medians: #"]),
    "speed.approximate": Run("80 --fits 0", ["grows by # MB a fit", "80 rows: # s, # times the GLM's, peak # MB"]),
    "speed.whole_call": Run(
        "approximate --rows 60 --chains 1", ["Parametric GLM on .*: # s", "approximate: # s, ratio #, checks #%"]
    ),
    "speed.hierarchical": Run("sleepstudy", [r"\nx # # # # # # #", "Seconds: peer #, DPGLM #, ratio #"]),
    "speed.large_table": Run(
        "--rows 50", ["50 rows and # atoms: # s of CPU, # times", "peaked at # MB"], {"DRAWS": 200}
    ),
    "speed.shifted": Run("60", ["60 rows, Student t: compiling #, sampling #", r"Ratio on PyMC \S+: #"]),
    "speed.tilted": Run(
        "--warm",
        ["coefficients, ESS/s # # #", "iteration, ms # # #", "CDF values, ESS/s #", "100 rows / sampling #"],
        {"CASES": {"tiny": functools.partial(timed.many_rows, 300, TUNE, 100)}, "in_new_process": measured_here},
    ),
    "speed.vector_math": Run("", ["exp: # times as fast", "log: # times as fast"]),
}


@pytest.fixture
def brief(monkeypatch, tmp_path, uncompiled):
    """In a folder with simulated speech data, with one short chain of short trajectories, and studies on a thread."""
    monkeypatch.setattr(pm, "sample", one_chain(pm.sample, draws=DRAWS, tune=TUNE))
    monkeypatch.setattr(pm.NUTS, "__init__", functools.partialmethod(pm.NUTS.__init__, **SHALLOW["nuts"]))
    monkeypatch.setitem(ENGINES, "hamiltonian", one_own_chain(ENGINES["hamiltonian"], draws=DRAWS, tune=TUNE))
    monkeypatch.chdir(tmp_path)
    rng, age = np.random.default_rng(0), np.arange(30, 97).repeat(2)
    mu = special.expit((age - 40) / 18)
    pd.DataFrame({"age_months": age, "intelligibility": rng.beta(40 * mu, 40 * (1 - mu))}).to_csv("speech.csv")

    def on(pool, study):
        return lambda *arguments, **options: study(*arguments, **options | {"executor": pool, "progressbar": False})

    level = logging.getLogger("pymc").level
    with ThreadPoolExecutor(1) as pool:
        for name in ("run", "assurance"):
            monkeypatch.setattr(dp.study, name, on(pool, getattr(dp.study, name)))
        yield
    logging.getLogger("pymc").setLevel(level)


def require(need, monkeypatch):
    if need == "R":
        asked = shutil.which("Rscript") and subprocess.run(["Rscript", "-e", "library(gamlss)"], capture_output=True)
        if not asked or asked.returncode:
            pytest.skip("It needs Rscript, with the package gamlss.")
    elif need == "nutpie":
        nutpie = pytest.importorskip("nutpie", reason="It needs nutpie.")
        sample = nutpie.sample
        monkeypatch.setattr(nutpie, "sample", lambda model, **given: sample(model, **given | {"draws": DRAWS}))


def test_every_benchmark_has_a_tiny_run_and_a_row_in_the_index():
    indexed = re.findall(r"`python -m benchmarks\.([\w.]+)", (FOLDER / "README.md").read_text("utf-8"))
    assert sorted(RUNS) == sorted(indexed) == BENCHMARKS


def test_the_manual_names_only_benchmarks_that_exist():
    text = "\n".join(page.read_text("utf-8") for page in FOLDER.parent.glob("docs/**/*.md"))
    assert set(re.findall(r"-m benchmarks\.([\w.]+)", text)) <= set(BENCHMARKS)
    assert [name for name in re.findall(r"benchmarks/([\w/]+\.\w+)", text) if not (FOLDER / name).exists()] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*replicates failed", "ignore:The fit has problems")
@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_prints_finite_figures_under_its_labels(name, brief, monkeypatch, capsys):
    run = RUNS[name]
    require(run.needs, monkeypatch)
    module = importlib.import_module(f"benchmarks.{name}")
    for constant, value in run.smaller.items():
        monkeypatch.setattr(module, constant, value)
    monkeypatch.setattr(sys, "argv", [name, *run.arguments.split()])
    module.main()
    printed = capsys.readouterr().out
    for pattern in run.printed:
        expanded = re.sub(r" (?!\])", " +", pattern).replace("#", r"[-+]?\d[\d.]*(e[-+]\d+)?")
        assert re.search(expanded, printed), f"{pattern!r} is not in:\n{printed}"
    if "out.csv" in run.arguments:
        assert len(pd.read_csv("out.csv")) > 1
