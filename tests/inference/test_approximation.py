"""`approximate=True`: the Normal at the mode, its check, and the fit that it gives."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.inference import checking
from pymc_dpglm.inference.density import Evaluation
from pymc_dpglm.inference.normal import laplace
from tests.frames import children, short_fit
from tests.kinds import KINDS, outcomes

pytestmark = pytest.mark.usefixtures("uncompiled")


class Gammas:
    """The logs of independent Gamma variables, whose modes are log(shape) and whose skew grows as the shape falls."""

    def __init__(self, *shapes):
        self.shapes, self.layout = np.array(shapes), SimpleNamespace(places={"beta": slice(0, 1)})

    def __call__(self, x):
        return Evaluation(self.shapes @ x - np.exp(x).sum(), self.shapes - np.exp(x), np.empty(0))


def test_it_has_the_mode_and_the_curvature():
    normal = laplace(Gammas(400.0, 3.0), np.zeros(2))
    assert normal.converged
    np.testing.assert_allclose(normal.mean, np.log([400, 3]), atol=0.01)
    np.testing.assert_allclose(normal.root @ normal.root.T, np.diag([1 / 400, 1 / 3]), rtol=0.02, atol=1e-6)


def test_the_check_fails_for_a_skewed_coefficient_but_not_for_another_skewed_variable():
    def problems(posterior):
        return checking.problems(posterior, laplace(posterior, np.zeros(2)), np.random.default_rng(0))

    assert "not to be trusted" in problems(Gammas(0.07, 100.0))[0]
    assert not problems(Gammas(100.0, 0.07))


@pytest.mark.parametrize("varying", [None, True])
@pytest.mark.parametrize(
    "kind", [kind if kind in ("line", "censored") else pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS]
)
def test_every_kind_of_outcome_gives_a_fit_that_says_what_it_is(kind, varying, tmp_path):
    formula, options = KINDS[kind]
    fit = short_fit(formula, outcomes(), 10, approximate=True, varying=varying, **options)
    fit.save(tmp_path / "fit.nc")
    loaded = dp.load(tmp_path / "fit.nc")
    assert "10 draws from a Normal approximation" in " ".join(repr(loaded).split())
    np.testing.assert_array_equal(loaded.conditional().quantile(0.5), fit.conditional().quantile(0.5))
    assert np.isfinite(fit.compute_log_likelihood().log_likelihood["y"]).all()


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("varying", [None, True])
def test_under_normal_errors_it_is_near_least_squares(varying):
    data = outcomes(500)
    found, line = (
        short_fit("real ~ x", data, 2000, approximate=True, varying=varying),
        stats.linregress(data.x, data.real),
    )
    slope = found.summary().loc["x"]
    assert slope["mean"] == pytest.approx(line.slope, abs=line.stderr)
    assert slope["sd"] == pytest.approx(line.stderr, rel=0.15)


@pytest.mark.statistical(false_alarms=0.01)
def test_random_intercepts_of_balanced_groups_are_those_of_the_analysis_of_variance():
    rng, g = np.random.default_rng(0), np.arange(30).repeat(8)
    data = pd.DataFrame({"y": rng.normal(0, 1, 30)[g] + rng.normal(0, 1, 240), "g": g})
    summary, groups = short_fit("y ~ (1 | g)", data, 2000, approximate=True).summary(), data.groupby("g").y
    assert summary["sd"].iloc[0] == pytest.approx(groups.mean().sem(), rel=0.15)
    assert summary["mean"].iloc[1] == pytest.approx(np.sqrt(groups.mean().var() - groups.var().mean() / 8), rel=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("score ~ age", {"sigma": "age"}, "not sigma="),
        ("score ~ age", {"target_accept": 0.9}, "target_accept= is for a sampler"),
        ("score ~ (1 + age | child)", {}, "5 rows for each effect"),
        ("I(score > 4) ~ (1 | child)", {"link": "logit"}, "discrete or censored"),
    ],
)
def test_what_it_would_get_wrong_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        short_fit(formula, children(), approximate=True, **options)


def test_a_poor_approximation_warns_in_the_fit_and_in_its_answers(monkeypatch):
    monkeypatch.setattr(checking, "largest_shift", lambda *_: 2.0)
    with pytest.warns(UserWarning, match="not to be trusted"):
        fit = dp.fit("score ~ age", children(), approximate=True, draws=5)
    with pytest.warns(UserWarning, match="by about 2.0 standard deviations"):
        fit.contrast("age")
