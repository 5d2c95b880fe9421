"""`Conditional.average` and `log_likelihood`, against the rows' own distributions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, stats

import pymc_dpglm as dp
from pymc_dpglm.answers.conditional import prediction_of
from pymc_dpglm.posterior import averages
from tests.models import fixed_model, trace_of
from tests.posterior.test_distributions import KERNELS, MEANS, baselines

pytestmark = pytest.mark.filterwarnings("ignore::pymc_dpglm.ModelWarning")
Y, LEVELS = np.array([0.021, 0.13, 0.5, 0.88]), np.array([1e-6, 0.1, 0.45, 0.9])


@pytest.fixture(scope="module", params=["normal", "beta", "epanechnikov"])
def rows(request):
    model, idata = fixed_model(*KERNELS[request.param], baselines())
    return dp.conditional(idata, mu=MEANS, model=model)


def test_log_likelihood_is_the_log_density_of_each_row_at_its_own_y(rows):
    for conditional, y in [(rows, Y), (rows.average(list("abab")), Y[2:])]:
        found = conditional.log_likelihood(y)
        assert found.dims == ("chain", "draw", "obs")
        np.testing.assert_allclose(np.exp(found), np.einsum("cdii->cdi", conditional.pdf(y)), rtol=1e-7)


def test_an_average_has_the_average_probabilities_and_the_total_variance(rows):
    average = rows.average()
    for kind in ("pdf", "cdf", "exceedance"):
        np.testing.assert_allclose(getattr(average, kind)(Y), getattr(rows, kind)(Y).mean("obs", keepdims=True))
    np.testing.assert_allclose(average.mean(), MEANS.mean())
    np.testing.assert_allclose(average.centile(0.5), rows.centile(0.5).mean("obs", keepdims=True))
    np.testing.assert_allclose(average.std() ** 2, (rows.std() ** 2).mean("obs", keepdims=True) + MEANS.var())


def test_a_quantile_of_the_average_inverts_the_average_cdf(rows):
    found = rows.average().quantile(LEVELS).values[1, 2, 0]
    np.testing.assert_allclose(rows.cdf(found).values[1, 2].mean(axis=0), LEVELS, atol=1e-8)


def test_root_finding_agrees_with_the_mixture_over_atoms(rows, monkeypatch):
    monkeypatch.setattr(averages, "_MOST_PAIRS", 15)
    weights = sparse.csr_array([[0.25] * 4, [0, 0, 1, 0]])
    found = averages.Average(prediction_of(rows).draws.mixtures(0, slice(0, 4)), weights).quantiles(
        np.array([0, *LEVELS, 1])
    )
    np.testing.assert_allclose(found[0], rows.average().quantile([0, *LEVELS, 1])[0, 0, 0], atol=1e-7)
    np.testing.assert_allclose(found[1], rows.quantile([0, *LEVELS, 1])[0, 0, 2], atol=1e-7)


def test_the_median_of_an_average_is_not_the_average_median():
    """A Normal baseline stays Normal under tilting."""
    atoms, means = np.linspace(-10, 20, 121), np.array([0.0, 0.0, 9.0])
    model, idata = fixed_model(dp.kernels.Normal(0.6), None, np.array([[[atoms, -((atoms / 0.8) ** 2) / 2]]]))
    median = dp.conditional(idata, mu=means, model=model).average().quantile(0.5).item()
    assert median == pytest.approx(stats.norm.ppf(0.75))


@pytest.fixture(scope="module")
def weighted():
    atoms = np.linspace(-5, 15, 30)
    with pm.Model():
        mu = pm.Normal("b") * pm.Data("x", np.arange(5.0)) + pm.Data("arm", np.array([1, 0, 1, 0, 2]))
        given = {"baseline": np.stack([atoms, -(atoms**2)]), "kernel": dp.kernels.Normal(1)}
        dp.DPGLM("y", mu, weights=[3, 1, 1, 1, 0], observed=np.arange(5.0), **given)
        return dp.conditional(trace_of(b=np.ones((1, 2))))


def test_groups_are_labelled_and_fitted_rows_count_by_their_weights(weighted):
    table = weighted.average("arm").table("mean")
    assert table[["obs", "arm", "mean"]].values.tolist() == [[0, 0, 2], [1, 1, (3 * 1 + 3) / 4]]
    assert weighted.average(["arm", "x"]).table("mean")["x"].tolist() == [1, 3, 0, 2]
    dose = pd.Series(pd.Categorical(["low", "high", "high", "low", "low"], ["low", "high"]), name="dose")
    assert weighted.average(dose).table("mean")["dose"].tolist() == ["low", "high"]
    assert weighted.average(dose).mean().sel(obs="high").values.ravel().tolist() == [2, 2]


@pytest.mark.parametrize(
    ("by", "message"),
    [("sex", "No covariate is named 'sex'.*x, arm"), ([0, 1], "has shape"), (["a", None, *"abc"], "no label for 1")],
)
def test_bad_groups_are_refused(weighted, by, message):
    with pytest.raises(ValueError, match=message):
        weighted.average(by)
