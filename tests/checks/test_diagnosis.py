"""Each problem is found in a fit that has it, and none in a good fit."""

import copy

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.checks.residuals.advice import in_the_way_of_varying
from pymc_dpglm.posterior.terms import find_term
from pymc_dpglm.variable.censoring import parameters_of
from tests.models import line, linear, sample

X, Y = line(50)


def problems(build, **options):
    with pm.Model():
        dp.DPGLM("y", linear(X), observed=Y, **build())
        return " ".join(dp.diagnose(sample(100, tune=100, **options)).problems)


def own(base, n_atoms, scale, alpha=5.0):
    baseline = dp.TiltedGammaCRM("baseline", alpha, base=base, n_atoms=n_atoms)
    return {"baseline": baseline, "kernel": dp.kernels.Normal(scale)}


@pytest.fixture(scope="module")
def good():
    """Draws differ between processors, so the chains are long enough to keep alpha's R-hat well under 1.01."""
    with pm.Model() as model:
        dp.DPGLM("y", linear(X), observed=Y)
        return model, sample(2000, tune=300, chains=4, target_accept=0.9)


@pytest.mark.statistical(false_alarms=0.01)
def test_a_good_fit_has_no_problem(good):
    """R-hat is about 1.001 with this many draws. The likeliest false alarm is one divergence."""
    report = dp.diagnose(good[1], model=good[0])
    assert report.problems == []
    assert report.ok
    assert {"beta[1]", "y_alpha", "log likelihood", "CDF(mean) at the highest mean"} <= set(report.mixing.index)
    assert repr(report).startswith("No problems found.")


def test_an_outcome_far_past_the_data_scores_as_a_rare_one_and_no_worse_than_under_the_normal_model(good):
    far = np.array([-3.0, 5.0])  # Eight residual standard deviations from the mean, and three past any outcome.
    scores = dp.conditional(good[1], mu=[1.0, 1.0], model=good[0]).score(far)
    predictive = stats.t(len(Y) - 2, 1, np.std(Y - 1 - 2 * X, ddof=2))  # With the variance unknown, as it is here.
    assert ((predictive.logpdf(far) < scores) & (scores < -np.log(10 * len(Y)))).all()


def test_disagreeing_chains_divergences_and_short_chains_are_found(good):
    model, idata = good[0], copy.deepcopy(good[1])
    idata.posterior["beta"].values[0, :, 1] += 0.06
    idata.sample_stats["diverging"].values[1, :3] = True
    report = dp.diagnose(idata, model=model)
    assert not report.ok
    for words in ("chains disagree on", "for beta[1]). Raise tune", "under 400 effective draws", "diverged in 3 draw"):
        assert words in " ".join(report.problems)


def test_a_chain_in_another_mode_is_not_told_to_run_longer(good):
    model, idata = good[0], copy.deepcopy(good[1])
    idata.posterior["beta"].values[3, :, 1] += 0.5
    (problem,) = dp.diagnose(idata, model=model).problems
    assert problem.startswith("Chain 3 is in another mode: beta[1]")


def test_baselines_that_disagree_are_found_though_beta_mixes(good):
    model, idata = good[0], copy.deepcopy(good[1])
    baselines = idata.posterior["y_baseline"].values
    baselines[0, :, 1] -= baselines[0, :, 0] ** 2
    mixing = dp.diagnose(idata, model=model).mixing
    assert mixing.r_hat["beta[1]"] < 1.01 < mixing.r_hat["CDF(mean + 2/3 sd) at the middle mean"]


@pytest.mark.slow
def test_a_short_truncation_is_found():
    found = problems(lambda: own(pm.Uniform.dist(-3, 5), 10, 0.25))
    assert "truncation is too short" in found
    assert "One chain" in found
    assert "truncation" not in problems(lambda: own(pm.Uniform.dist(-3, 5), 100, 0.25))


@pytest.mark.slow
def test_atoms_on_the_edge_of_the_default_base_are_found():
    with pm.Model() as model:
        dp.DPGLM("y", linear(X), observed=pm.Data("outcome", Y))
        pm.set_data({"outcome": Y - Y.max() + pm.draw(model["y_baseline"], random_seed=0)[0].max()})
        found = " ".join(dp.diagnose(sample(100, tune=100)).problems)
    assert "upper edge of the default base" in found
    assert "lower edge" not in found


@pytest.mark.slow
def test_a_kernel_wider_than_the_residuals_is_found():
    assert "times as wide as the residuals" in problems(lambda: own(pm.Uniform.dist(-3, 5), 100, 1.0))


def test_rows_beyond_the_atoms_are_found_and_an_edge_that_the_user_chose_is_not_blamed():
    found = problems(lambda: own(pm.Uniform.dist(0, 2), 100, 0.4))
    assert "rows have a mean beyond the atoms" in found
    assert "edge" not in found


@pytest.mark.usefixtures("uncompiled")
def test_a_mean_whose_steps_are_too_long_is_named_though_it_freezes_the_baseline_too():
    with pm.Model():
        dp.DPGLM("y", linear(X), observed=Y, dispersion=0.5)
        first, *_ = dp.diagnose(sample(25, tune=0, chains=2, nuts={"step_scale": 50})).problems
    assert first.startswith("Every chain is stuck: the Hamiltonian sampler accepts next to none")


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (dict, None),
        (lambda: {"sigma": pm.HalfNormal("sd")}, None),
        (lambda: own(pm.Uniform.dist(-3, 5), 10, 0.25), "baseline="),
        (lambda: {"baseline": parameters_of(dp.DPGLM("z", 1.0, observed=Y, dispersion=0.5)).baseline}, "baseline="),
        (lambda: {"kernel": dp.kernels.Normal(pm.HalfNormal("width"))}, "the kernel's random scale"),
    ],
)
def test_advice_to_pass_varying_names_what_would_have_it_refused(build, expected):
    with pm.Model() as model:
        dp.DPGLM("y", linear(X), observed=Y, dispersion=0.5, **build())
    assert in_the_way_of_varying(find_term(model, "y")) == expected


def test_arviz_lists_the_users_parameters_first_and_one_pattern_leaves_the_terms_own_out(good):
    assert list(az.summary(good[1].isel(draw=slice(100))).index[:2]) == ["beta[0]", "beta[1]"]
    assert list(az.summary(good[1], var_names="~^y_", filter_vars="regex").index) == ["beta[0]", "beta[1]"]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(az, "psense_summary"), reason="It came with ArviZ 1.")
@pytest.mark.statistical(false_alarms=0.001)
def test_power_scaling_the_users_own_priors_finds_one_in_conflict_and_passes_a_weak_one(good):
    """The baseline's prior is hierarchical, and so is not to be scaled (Kallioinen et al. 2024)."""
    with pm.Model() as strong:
        dp.DPGLM("y", pm.Normal("beta", [1, 0], [3, 0.15]) @ np.stack([np.ones(len(X)), X]), observed=Y)
        conflicting = strong, sample(500, tune=300)
    verdicts = []
    for model, idata in (good, conflicting):
        idata = pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False)
        pm.stats.compute_log_prior(idata, var_names=["beta"], model=model, progressbar=False)
        verdicts.append(az.psense_summary(idata, var_names=["beta"])["diagnosis"]["beta[1]"])
    assert ["conflict" in each for each in verdicts] == [False, True]
