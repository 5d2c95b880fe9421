"""`Fit.contrast`, its plot and `Fit.score`, against statsmodels, and against hand work on the rows' distributions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import pymc_dpglm as dp
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from tests.frames import SHALLOW, children, design_of, short_fit
from tests.models import flat

pytestmark = pytest.mark.usefixtures("uncompiled")
ARMS = ["placebo", "low", "$high$"]


def patients(n=300, seed=0):
    rng = np.random.default_rng(seed)
    arm, age, male = np.arange(n) % 3, rng.integers(30, 80, n), rng.integers(0, 2, n)
    cost = np.exp(0.25 * arm + 0.02 * age + 0.3 * male) * rng.gamma(5, 1 / 5, n)
    return pd.DataFrame({"cost": cost, "arm": pd.Categorical.from_codes(arm, ARMS), "age": age, "male": male})


DATA = patients()
CHILDREN = children().assign(n=np.arange(96) % 3, limit=np.where(np.arange(96) % 2, 5.0, 99.0))
CHILDREN["score"] = np.fmin(CHILDREN["score"], CHILDREN["limit"])


@pytest.fixture(scope="module")
def fit(uncompiled):
    return short_fit("cost ~ arm + age + male", DATA, 1000, link="log", step="laplace")


@pytest.fixture(scope="module")
def grouped(uncompiled):
    options = {"link": "log", "weights": "n", "censoring": (None, "limit"), "lack_of_fit": False}
    return short_fit("score ~ age + sex + (1 | child)", CHILDREN, 6, **options, **SHALLOW)


def numbers(table):
    return table[["mean", "lower", "upper"]].to_numpy()


def summary(draws):
    draws = np.asarray(draws).reshape(np.prod(draws.shape[:2]), -1)
    return np.column_stack([draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)])


@pytest.mark.statistical(false_alarms=0.05)
def test_a_difference_of_means_agrees_with_the_gamma_glm(fit):
    """The models differ by about a fifth of a standard error, and our intervals are 3 to 7% wider. With 400 effective
    draws, the Monte Carlo errors are 0.05 standard errors and 5% of the width.
    """
    glm = sm.GLM.from_formula("cost ~ arm + age + male", DATA, family=sm.families.Gamma(sm.families.links.Log())).fit()
    draws = np.random.default_rng(0).multivariate_normal(glm.params, glm.cov_params(), 4000)
    X = [np.column_stack([np.ones(300), np.tile(np.eye(3)[k, 1:], (300, 1)), DATA[["age", "male"]]]) for k in range(3)]
    means = np.array([np.exp(draws @ each.T).mean(axis=1) for each in X])
    expected, table = means[1:] - means[0], fit.contrast("arm")
    assert list(table) == ["value", "reference", "at", "mean", "lower", "upper"]
    assert table[["value", "reference"]].values.tolist() == [["low", "placebo"], ["$high$", "placebo"]]
    assert (np.abs(table["mean"] - expected.mean(axis=1)) < 0.5 * expected.std(axis=1)).all()
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.92 * expected.std(axis=1), rtol=0.25)


def test_a_number_moves_between_its_quartiles_and_an_indicator_between_its_values(fit):
    beta, quartiles = flat(fit.idata, "beta")[None], DATA["age"].quantile([0.25, 0.75]).to_numpy()
    table = fit.contrast("age", ratio=True)
    assert table[["reference", "value"]].values.tolist() == [quartiles.tolist()]
    np.testing.assert_allclose(numbers(table), summary(np.exp(beta[..., 3] * np.ptp(quartiles))))
    np.testing.assert_allclose(numbers(fit.contrast("male", ratio=True)), summary(np.exp(beta[..., 4])))


@pytest.mark.parametrize(("kind", "at"), [("quantile", [0.9, 0.5]), ("exceedance", [4, 6])])
def test_a_contrast_compares_averages_over_the_given_rows_in_each_group(fit, kind, at):
    rows = DATA[:40].assign(value=np.where(DATA["age"][:40] > 50, "old", "young"))
    table = fit.contrast("arm", ["low", "placebo"], kind=kind, at=at, data=rows.drop(columns="arm"), by="value")
    low, placebo = (
        getattr(fit.conditional(rows.assign(arm=arm)).average(rows["value"]), kind)(at) for arm in ARMS[1::-1]
    )
    np.testing.assert_allclose(numbers(table), summary(placebo - low), rtol=1e-6)
    assert table[["value_data", "at"]].values.tolist() == [[age, each] for age in ("old", "young") for each in at]


def test_random_effects_are_integrated_out_and_rows_count_by_their_weights(grouped):
    beta, sd = flat(grouped.idata, "beta"), flat(grouped.idata, "child_sd")
    women = np.average(np.exp(beta[:, :1] + beta[:, 1:2] * CHILDREN["age"].values + sd**2 / 2), 1, CHILDREN["n"])
    expected = summary((women * np.expm1(beta[:, 2]))[None])
    for data in (None, CHILDREN, CHILDREN.loc[CHILDREN.index.repeat(CHILDREN["n"]), ["age"]]):
        np.testing.assert_allclose(numbers(grouped.contrast("sex", data=data)), expected, rtol=1e-6)


def test_a_grouping_that_is_contrasted_keeps_its_effects(grouped):
    effects = flat(grouped.idata, "child_effects")[None, :, :, 0]
    table = grouped.contrast("child", [1, 2], ratio=True)
    np.testing.assert_allclose(numbers(table), summary(np.exp(effects[..., 2] - effects[..., 1])))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "dose"}, "no variable 'dose' to contrast. It has: arm, age, male"),
        ({"values": "low"}, "two or more values"),
        ({"values": ["low", "top"]}, "'top', which the fit never saw"),
        ({"by": "site"}, "No covariate is named 'site'"),
        ({"kind": "median"}, "kind must be one of"),
        ({"kind": "quantile"}, "must be one number or a flat list"),
        ({"kind": "quantile", "at": 1}, "infinite"),
        ({"kind": "cdf", "at": -1, "ratio": True}, "is zero or changes sign"),
        ({"data": DATA[["age"]]}, "no column 'male'"),
    ],
)
def test_bad_contrasts_are_refused(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.contrast(**{"variable": "arm"} | arguments)


def test_the_plot_draws_the_quantile_contrasts_and_the_mean_one(fit):
    ax = dp.plot_contrast(fit, "arm", q=[0.2, 0.8], data=DATA[:9])
    ax.figure.canvas.draw()
    table = fit.contrast("arm", kind="quantile", at=[0.2, 0.8], data=DATA[:9])
    np.testing.assert_allclose(ax.lines[3].get_xydata(), table[["at", "mean"]][2:])
    np.testing.assert_allclose(ax.lines[4].get_ydata(), fit.contrast("arm", data=DATA[:9])["mean"][1])
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["low vs placebo", r"\$high\$ vs placebo"]
    plt.close(ax.figure)


def test_the_score_of_the_fitted_rows_is_pymcs_with_censoring_and_weights(grouped):
    pointwise = grouped.compute_log_likelihood().log_likelihood["y"].values[0]
    weights, rows = CHILDREN["n"].to_numpy(), CHILDREN.set_index(CHILDREN.index + 100)
    expected = weights * special.logsumexp(pointwise / weights.clip(min=1), axis=0, b=1 / len(pointwise))
    found = grouped.score(rows)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert found.index.equals(rows.index)


def test_with_no_group_the_score_is_that_of_the_population(grouped):
    rows = {"age": [50, 50], "sex": "f", "score": 4.0, "limit": [99.0, 4.0]}
    population = grouped.conditional({"age": [50], "sex": "f"})
    np.testing.assert_allclose(np.exp(grouped.score(rows)), [population.pdf(4).mean(), population.exceedance(4).mean()])


def test_an_outcome_that_the_fit_cannot_give_is_named(fit):
    with pytest.warns(dp.DataWarning, match="1 row.*row 1 with the outcome -2"):
        assert fit.score(DATA[:2].assign(cost=[3, -2])).tolist()[1] == -np.inf
    with pytest.raises(ValueError, match="missing values, in 'cost'"):
        fit.score(DATA[:2].assign(cost=[3, np.nan]))


def test_scoring_runs_no_code_that_a_saved_outcome_might_hold(fit, tmp_path):
    def doubled(values):
        return 2 * values

    design = design_of("doubled(cost) ~ arm + age + male", DATA, doubled=doubled)[0]
    spec = fit._specification._replace(predictors=[fit._specification.predictors[0]._replace(design=design)])
    dp.Fit(FormulaPosterior(spec, fit.model, fit.idata, {})).save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="goes beyond the documented functions"):
        dp.load(tmp_path / "fit.nc").score(DATA)
