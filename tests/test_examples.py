import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Run an example in an empty folder, with short chains. Gives what it printed and the pictures it saved."""
    sample, short = pm.sample, {"draws": 60, "tune": 60, "chains": 2, "cores": 1, "progressbar": False}
    monkeypatch.setattr(pm, "sample", lambda *_, **options: sample(**options | short))
    monkeypatch.chdir(tmp_path)

    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(EXAMPLES / name, run_name="__main__")
        return capsys.readouterr().out, sorted(path.name for path in tmp_path.glob("*.png"))

    return run_example


def test_quickstart_prints_its_tables_and_saves_its_pictures(run):
    printed, pictures = run("quickstart.py")
    assert all(word in printed for word in ("slope", "Beta regression", "lower"))
    assert pictures == ["posterior_predictive.png", "quantiles.png"]


def test_speech_example_draws_four_figures_and_finds_the_median_age(run):
    rng = np.random.default_rng(0)
    age = rng.integers(30, 97, 150)
    mu = special.expit((age - 40) / 18)
    pd.DataFrame({"age_months": age, "intelligibility": rng.beta(40 * mu, 40 * (1 - mu))}).to_csv("made_up.csv")
    printed, pictures = run("speech.py", "made_up.csv")
    assert len(pictures) == 4
    assert float(printed.split("  50%: ")[1].split()[0]) == pytest.approx(40, abs=3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age_months;intelligibility\n30;0,5\n", "needs the comma-separated columns"),
        ("age_months,intelligibility\n30,50%\n", "not two numbers"),
        ("", "cannot be read"),
    ],
)
def test_speech_example_explains_a_file_that_it_cannot_use(run, text, message):
    Path("bad.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        run("speech.py", "bad.csv")
