"""The examples, and the Python snippets of the manual as it is and as each release had it, run with short chains."""

import functools
import json
import re
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_dpglm as dp
from pymc_dpglm.engines.choice import ENGINES
from pymc_dpglm.study import runner
from tests.manual.record import one_chain, one_own_chain, twice
from tests.manual.snippets import check_sound, describe, pages_under, run_snippet, without_prints

ROOT = Path(__file__).parents[2]
PAGES = pages_under(ROOT)
RELEASED = {
    (path.stem, page): entries
    for path in sorted(ROOT.glob("tests/manual/release_*.json"))
    for page, entries in json.loads(path.read_text("utf-8")).items()
}


@pytest.fixture(autouse=True)
def brief(monkeypatch, tmp_path, uncompiled):
    """In an empty folder, with one short chain of short trajectories, and two replicates.

    The replicates run on a thread, since a worker that is not forked would sample at full length.
    """
    monkeypatch.setattr(pm, "sample", one_chain(pm.sample, draws=40, tune=50))
    monkeypatch.setitem(ENGINES, "hamiltonian", one_own_chain(ENGINES["hamiltonian"], draws=40, tune=50))
    monkeypatch.setattr(runner, "_executor", lambda given: ThreadPoolExecutor(1))
    shallow = functools.partialmethod(pm.NUTS.__init__, max_treedepth=3, early_max_treedepth=3)
    monkeypatch.setattr(pm.NUTS, "__init__", shallow)
    for name in ("run", "assurance"):
        monkeypatch.setattr(dp.study, name, twice(getattr(dp.study, name)))
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Run an example. Gives what it printed and the pictures that it saved."""

    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        monkeypatch.syspath_prepend(ROOT / "examples")
        runpy.run_path(ROOT / "examples" / name, run_name="__main__")
        return capsys.readouterr().out, sorted(path.name for path in tmp_path.glob("*.png"))

    return run_example


@pytest.fixture(scope="module")
def made_by():
    """What each snippet of a page of today's manual makes, by its code. A page runs once, when first asked for."""

    @functools.cache
    def run_page(page):
        names = {"__name__": "__main__"}
        return {code: run_snippet(code, names) for code in PAGES[page]}

    return run_page


@pytest.mark.filterwarnings("error:.*replicates failed")
@pytest.mark.parametrize(
    "page", [page if page == "README" else pytest.param(page, marks=pytest.mark.slow) for page in PAGES]
)
def test_a_pages_snippets_give_finite_results_and_plots_that_draw(page, made_by):
    for made in made_by(page).values():
        for name, value in made.values.items():
            check_sound(name, value)


@pytest.mark.filterwarnings("error:.*replicates failed")
@pytest.mark.slow
@pytest.mark.parametrize(("release", "page"), RELEASED)
def test_each_releases_manual_still_gives_its_tables_and_estimates(release, page, made_by):
    """A mean of draws lies within 5 posterior sds of the release's, unless the model or the sampler is wrong.

    Even a single draw from a Normal posterior would be further off less than once in a million times.
    """
    names, homes = {"__name__": "__main__"}, list(PAGES)
    for entry in RELEASED[release, page]:
        code = "\n".join(entry["code"]) + "\n"
        # A snippet need not run again if a page still has it, and has all those that led up to it.
        homes = [name for name in homes if without_prints(code) in map(without_prints, PAGES[name])]
        home = page if page in homes else next(iter(homes), None)
        made = (
            run_snippet(code, names)
            if home is None
            else {without_prints(key): each for key, each in made_by(home).items()}[without_prints(code)]
        )
        names |= made.bound
        for name, then in entry["made"].items():
            check_sound(name, made.values[name])
            now = describe(made.values[name])
            if "estimates" in then:
                assert list(now["estimates"]) == list(then["estimates"]), name
                for term, (mean, sd) in then["estimates"].items():
                    assert now["estimates"][term][0] == pytest.approx(mean, abs=5 * sd), (name, term)
            else:
                assert set(then.get("columns", ())) <= set(now.get("columns", ())), name
                assert now | {"columns": None} == then | {"columns": None}, name


def test_the_manual_names_every_public_object_and_every_function_of_a_formula():
    from pymc_dpglm.formula.functions import KNOWN

    listed = re.findall(r"auto\w+:: (?:pymc_dpglm\.)?(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert set(listed) == {*dp.__all__, *dp.study.__all__} - {"study"}
    assert set(KNOWN) <= set(re.findall(r"`([\w.]+)`", (ROOT / "docs/formulas.md").read_text("utf-8")))


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.slow
def test_the_growth_chart_finds_the_height_of_girls_of_twelve(made_by):
    """The CDC's charts of 2000 have a median of 151 cm. Ours has a posterior sd of 1.2."""
    [*_, last] = made_by("growth-chart").values()
    median = last.bound["girl"].table("quantile", 0.5)["mean"].item()
    assert median == pytest.approx(151, abs=4)


def test_every_picture_and_output_in_the_manual_is_one_that_renewing_writes():
    renew, shown = runpy.run_path(ROOT / "docs/renew.py"), set()
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        text = page.read_text("utf-8")
        snippets = list(renew["SNIPPET"].finditer(text))
        assert text.count("```text\n") == sum(bool(each["output"]) for each in snippets), page
        assert "```text\n```" not in text, page
        shown |= {
            (page.parent / name).resolve() for each in snippets for name in renew["PICTURE"].findall(each["prose"])
        }
    assert shown == set((ROOT / "docs/pictures").resolve().iterdir())


def test_renewing_a_page_rewrites_its_output_and_saves_its_picture(tmp_path):
    code = "import warnings, matplotlib.pyplot as plt\nprint(6 * 7)\nwarnings.warn('Mind.')\nplt.plot([0, 1])\n"
    (page := tmp_path / "page.md").write_text(f"```python\n{code}```\n\n```text\n41\n```\n\nSee ![a line](line.png)\n")
    expected = page.read_text().replace("41\n", "42\nUserWarning: Mind.\n")
    runpy.run_path(ROOT / "docs/renew.py")["renew"](page)
    assert page.read_text() == expected
    assert plt.imread(tmp_path / "line.png").std() > 0


@pytest.mark.statistical(false_alarms=0.005)
@pytest.mark.slow
def test_the_copula_example_finds_the_correlation(run):
    """The correlation has a standard error of about 0.04."""
    printed, _ = run("copula.py")
    assert float(re.search(r"^correlation +-0.6 +(\S+)", printed, re.MULTILINE)[1]) == pytest.approx(-0.6, abs=0.15)


@pytest.mark.statistical(false_alarms=0.001)
def test_the_correction_for_sampling_removes_most_of_the_bias(run):
    """The naive bias is 0.34, and the corrected intercept has a standard error of 0.03."""
    printed, _ = run("biased_sample.py")
    naive, corrected = map(float, re.findall(r"^intercept +1.0 +(\S+)", printed, re.MULTILINE))
    assert abs(corrected - 1) < abs(naive - 1) / 2


def test_the_gaussian_process_example_draws_its_curves(run):
    printed, pictures = run("gaussian_process.py")
    assert "lower" in printed and pictures == ["gaussian_process.png"]


def test_quickstart_is_the_readmes_example_and_saves_its_picture(run):
    printed, pictures = run("quickstart.py")
    assert "MathAch ~ SES" in printed and pictures == ["quantiles.png"]
    script = (ROOT / "examples/quickstart.py").read_text("utf-8")
    assert all(line in script for line in PAGES["README"][0].splitlines())


@pytest.mark.statistical(false_alarms=0.01)
def test_speech_example_draws_four_figures_and_finds_the_median_age(run):
    """The age has a standard error of about 1 month."""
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
        ("age,score\n30,0.5\n", "needs the columns"),
        ("AGE_MONTHS;intelligibility\n30;0,5\n", "not two numbers"),
        ("age_months,intelligibility\n30,50%\n", "not two numbers"),
        ("", "cannot be read"),
    ],
)
def test_speech_example_explains_a_file_that_it_cannot_use(run, text, message):
    Path("bad.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        run("speech.py", "bad.csv")
