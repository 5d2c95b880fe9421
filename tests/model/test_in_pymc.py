"""A DPGLM behaves like any other PyMC distribution."""

import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pytensor.gradient import NullTypeGradError
from scipy import special, stats
from statsmodels.othermod.betareg import BetaModel

import pymc_dpglm as dp
from pymc_dpglm.core.graphs import UNCOMPILED
from tests import plain
from tests.models import flat, kernel_of, line, linear, sample, shares

X, Y = shares()


def share_model():
    with pm.Model(coords={"child": [f"c{i}" for i in range(len(X))]}) as model:
        mu = pm.math.invlogit(linear(pm.Data("x", X, dims="child")))
        dp.DPGLM("y", mu, support=(0, 1), observed=Y, dims="child")
    return model


@pytest.fixture(scope="module")
def fitted():
    with share_model() as model:
        idata = sample(250, tune=200, chains=2)
        pm.compute_log_likelihood(idata, progressbar=False)
    return model, idata


def assert_near(draws, truth):
    """Each true value lies this far from the posterior mean in 1 data set of 2,000."""
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - truth), 3.5 * draws.std(axis=0))


@pytest.mark.statistical(false_alarms=0.005)
def test_plain_sample_recovers_the_coefficients_and_reports_on_the_baseline(fitted):
    """The posterior sds vary by 9% between data sets, so their tolerance is over three standard errors."""
    _, idata = fitted
    assert_near(flat(idata, "beta"), [0.3, 1.0])
    np.testing.assert_allclose(flat(idata, "beta").std(axis=0), [0.05, 0.09], rtol=0.3)
    report = idata.sample_stats
    assert report["occupied_atoms"].min() >= 2
    assert report["rows_beyond_atoms"].max() == 0
    for move in ("conjugate", "hamiltonian", "pooled"):
        assert 0 < report[f"accept_{move}"].mean() < 1


def test_pointwise_log_likelihood_matches_the_plain_twin_at_posterior_draws(fitted):
    model, idata = fitted
    baselines, beta = flat(idata, "y_baseline")[::25, :, None], flat(idata, "beta")[::25]
    means = special.expit(beta[:, :1] + beta[:, 1:] * X)
    expected = plain.log_density(baselines[:, 0], baselines[:, 1], kernel_of(model["y"]), means, Y)
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "child")
    np.testing.assert_allclose(idata.log_likelihood["y"].values.reshape(500, -1)[::25], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("n", [300, 3000])
@pytest.mark.slow
def test_log_likelihood_matches_the_plain_twin_under_a_strong_signal(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, n)
    y = 5 * x + rng.normal(0, 0.5, n)
    with pm.Model() as model:
        dp.DPGLM("y", linear(x), observed=y)
        idata = pm.compute_log_likelihood(sample(40, tune=120), progressbar=False)
    for baseline, beta, found in zip(
        *(part[::8] for part in (flat(idata, "y_baseline"), flat(idata, "beta"), idata.log_likelihood["y"][0])),
        strict=True,
    ):
        expected = plain.log_density(*baseline, kernel_of(model["y"]), beta[0] + beta[1] * x[:300], y[:300])
        np.testing.assert_allclose(found[:300], expected, atol=1e-6, rtol=0)


@pytest.mark.statistical(false_alarms=0.005)
def test_loo_ranks_it_against_parametric_models(fitted):
    """A parametric model's elpd is its maximum log likelihood less its 3 parameters. Ours differs by 1 or 2."""
    with pm.Model(coords=fitted[0].coords):
        pm.Normal("y", pm.Normal("a"), pm.HalfNormal("sigma"), observed=Y, dims="child")
        flat_mean = pm.compute_log_likelihood(sample(250, chains=2), progressbar=False)
    beta_regression = BetaModel(Y, np.column_stack([np.ones_like(X), X])).fit(disp=False)
    loo = az.loo(fitted[1])
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(beta_regression.llf - 3, abs=6)
    assert list(az.compare({"dpglm": fitted[1], "flat mean": flat_mean}).index) == ["dpglm", "flat mean"]


@pytest.mark.statistical(false_alarms=0.001)
def test_prior_predictive_draws_have_the_mean_mu(fitted):
    with fitted[0]:
        prior = pm.sample_prior_predictive(300, random_seed=0)
    y, beta = prior.prior_predictive["y"].values[0], prior.prior["beta"].values[0]
    errors = (y - special.expit(beta[:, :1] + beta[:, 1:] * X)).mean(axis=1)
    assert 0 < y.min() < y.max() < 1
    assert stats.ttest_1samp(errors, 0).pvalue > 1e-3


@pytest.mark.statistical(false_alarms=0.003)
def test_posterior_predictive_draws_at_new_data_agree_with_the_conditional_cdf(fitted):
    new = np.array([-0.8, 0.0, 0.8])
    with share_model():
        pm.set_data({"x": np.repeat(new, 5)}, coords={"child": list("abcdefghijklmno")})
        draws = pm.sample_posterior_predictive(
            fitted[1], predictions=True, random_seed=0, progressbar=False
        ).predictions["y"]
        grid = np.linspace(0.001, 0.999, 400)
        cdf = dp.conditional(fitted[1], data={"x": new}).cdf(grid).mean(("chain", "draw")).values
    assert draws.sizes == {"chain": 2, "draw": 250, "child": 15}
    for row, sample_of_row in enumerate(np.split(draws.values.reshape(500, 15), 3, axis=1)):
        assert stats.kstest(np.interp(sample_of_row.ravel(), grid, cdf[row]), "uniform").pvalue > 1e-3


PREDICT = """
import sys, arviz, numpy, pymc
from tests.model.test_in_pymc import share_model
with share_model():
    draws = pymc.sample_posterior_predictive(arviz.from_netcdf(sys.argv[1]), random_seed=3, progressbar=False)
numpy.save(sys.argv[2], draws.posterior_predictive["y"].values)
"""


@pytest.mark.slow
def test_a_trace_in_netcdf_predicts_the_same_in_a_new_process(fitted, tmp_path):
    fitted[1].to_netcdf(tmp_path / "trace.nc")
    command = [sys.executable, "-c", PREDICT, tmp_path / "trace.nc", tmp_path / "draws.npy"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    with share_model():  # A copy, since PyMC 5.28.5 lists an observed variable twice in a model that it predicts from.
        here = pm.sample_posterior_predictive(fitted[1], random_seed=3, progressbar=False)
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), here.posterior_predictive["y"])


@pytest.mark.parametrize(("start_method", "mode"), [("fork", None), ("spawn", UNCOMPILED)], ids=["fork", "spawn"])
@pytest.mark.slow
def test_the_seed_fixes_the_draws_on_any_cores_and_chains_differ(fitted, start_method, mode):
    """A spawned chain loads PyTensor's Numba code from disk, which may round otherwise than code just compiled."""
    options = {"tune": 50, "chains": 2, "random_seed": 5, "compile_kwargs": {} if mode is None else {"mode": mode}}
    with fitted[0]:
        serial, parallel = (sample(10, **options, cores=cores, mp_ctx=start_method).posterior for cores in (1, 2))
    for name in ("beta", "y_alpha", "y_baseline"):
        assert not np.array_equal(serial[name][0], serial[name][1])
        np.testing.assert_array_equal(parallel[name], serial[name])


@pytest.mark.statistical(false_alarms=0.0001)
@pytest.mark.slow
def test_spawned_chains_of_a_compiled_model_give_the_same_posterior(fitted):
    """The tolerance is five Monte Carlo errors."""
    with fitted[0]:
        beta = flat(sample(150, chains=2, cores=2, mp_ctx="spawn", progressbar=True), "beta")
    expected = flat(fitted[1], "beta")
    np.testing.assert_array_less(np.abs(beta.mean(axis=0) - expected.mean(axis=0)), 0.4 * expected.std(axis=0))


def test_the_graph_shows_the_baseline_between_alpha_and_the_outcome(fitted):
    source = pm.model_to_graphviz(fitted[0]).source
    for part in ("y_alpha -> y_baseline", "y_baseline -> y", "beta -> y", "TiltedGammaCRM", "DPGLM"):
        assert part in source
    assert "DPGLM(" in fitted[0].str_repr()


def test_variational_inference_and_external_samplers_refuse_a_truncated_crm():
    with pm.Model():
        baseline = dp.TiltedGammaCRM("baseline", 1.0, base=pm.Uniform.dist(0, 1), n_atoms=20)
        dp.DPGLM("y", pm.math.invlogit(linear(X)), baseline=baseline, kernel=dp.kernels.Beta(0.1), observed=Y)
        with pytest.raises(NullTypeGradError, match=r"Use pm.sample\(\)"):
            pm.fit(10, progressbar=False)
        for sampler in ("nutpie", "numpyro"):
            with pytest.raises(ValueError, match=r"NUTS alone|differentiable"):
                pm.sample(nuts_sampler=sampler)


@pytest.mark.statistical(false_alarms=0.006)
def test_do_and_observe_turn_a_generative_model_into_a_fit():
    """The sd of 100 draws has a standard error of 7%."""
    x, _ = line(100)
    with pm.Model() as model:
        baseline = dp.TiltedGammaCRM("baseline", pm.Gamma("alpha", 4, 0.2), base=pm.Normal.dist(1, 3), n_atoms=60)
        dp.DPGLM("y", linear(x), baseline=baseline, kernel=dp.kernels.Normal(0.3))
    atoms = np.linspace(-3, 5, 60)
    true_baseline = np.stack([atoms, -(atoms**2) / 0.32])
    y = pm.draw(pm.do(model, {"beta": [1.0, 2.0], "baseline": true_baseline})["y"], random_seed=0)
    assert np.std(y - 1 - 2 * x) == pytest.approx(0.5, rel=0.2)
    with pm.observe(model, {"y": y}):
        idata = sample()
    assert_near(flat(idata, "beta"), [1, 2])
    assert idata.sample_stats["occupied_atoms"].min() > 2


@pytest.mark.statistical(false_alarms=0.001)
def test_alpha_keeps_its_prior_when_do_fixes_the_baseline(fitted):
    model, idata = fitted
    with pm.do(model, {"y_baseline": flat(idata, "y_baseline")[-1]}):
        alpha = flat(sample(1000), "y_alpha")
    prior = pm.draw(model["y_alpha"], 2000, random_seed=0)
    assert stats.ks_2samp(alpha[::5], prior).pvalue > 1e-3


@pytest.mark.statistical(false_alarms=0.002)
@pytest.mark.filterwarnings("ignore:.*contains missing values")
@pytest.mark.slow
def test_missing_outcomes_are_imputed_from_their_means():
    """With 150 effective draws, each tolerance is over 3.5 Monte Carlo errors."""
    missing = [int(X.argmin()), int(X.argmax())]
    with pm.Model():
        outcomes = np.where(np.isin(np.arange(len(Y)), missing), np.nan, Y)
        dp.DPGLM("y", pm.math.invlogit(linear(pm.Data("x", X))), support=(0, 1), observed=outcomes)
        idata = sample(300)
        expected, spreads = (dp.conditional(idata).table(kind)["mean"].to_numpy() for kind in ("mean", "std"))
        assert dp.conditional(idata, data={"x": [0.0, 0.1]}).mean().sizes["obs"] == 2
        assert np.isfinite(dp.diagnose(idata).mixing.ess_bulk).all()
    assert len(expected) == len(Y)
    assert idata.sample_stats["accept_hamiltonian"].mean() > 0.4
    np.testing.assert_allclose(flat(idata, "y")[:, missing].mean(axis=0), expected[missing], atol=0.03)
    np.testing.assert_allclose(flat(idata, "y")[:, missing].std(axis=0), spreads[missing], rtol=0.25)


@pytest.mark.statistical(false_alarms=0.007)
@pytest.mark.slow
def test_random_effects_and_another_likelihood_share_a_model():
    rng = np.random.default_rng(0)
    effects, groups = rng.normal(0, 1.5, 12), np.arange(120) % 12
    with pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("sd", 2), shape=12)
        dp.DPGLM("y", u[pm.Data("group", groups)], observed=effects[groups] + rng.normal(0, 0.5, 120))
        pm.Poisson("count", pm.math.exp(pm.Normal("a") + u), observed=rng.poisson(np.exp(2 + effects)))
        idata = sample(200, tune=200)
        at_groups = dp.conditional(idata, data={"group": [3, 3, 0]}).mean()
    assert_near(flat(idata, "u"), effects)
    assert flat(idata, "u").std(axis=0).max() < 0.25
    assert_near(flat(idata, "a"), 2)
    np.testing.assert_array_equal(at_groups[0], flat(idata, "u")[:, [3, 3, 0]])


@pytest.mark.statistical(false_alarms=0.005)
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_two_terms_may_have_one_baseline_or_two(shared):
    """A fitted spread differs from its own residuals' by about 9%."""
    (x, y), (w, z) = line(seed=1), line(seed=2)
    z = z if shared else 1 + 2 * w + 4 * (z - 1 - 2 * w)
    with pm.Model() as model:
        dp.DPGLM("y", linear(x), observed=y)
        dp.DPGLM("z", linear(w, "gamma"), baseline=model["y_baseline"] if shared else None, observed=z)
        idata = sample()
        spreads = [float(dp.conditional(idata, mu=1.0, var_name=name).std().mean()) for name in "yz"]
        with pytest.raises(ValueError, match="several DPGLM terms: y, z"):
            dp.conditional(idata)
    assert_near(np.hstack([flat(idata, "beta"), flat(idata, "gamma")]), [1, 2, 1, 2])
    np.testing.assert_allclose(spreads, [np.std(y - 1 - 2 * x), np.std(z - 1 - 2 * w)], rtol=0.3)


@pytest.mark.statistical(false_alarms=0.002)
@pytest.mark.slow
def test_units_change_only_the_units_of_the_answer():
    """With 180 effective draws in each fit, the tolerances are four Monte Carlo errors."""
    x, y = line()
    answers = []
    for shift, unit in [(0, 1), (0, 1e6), (0, 1e-6), (1e6, 1)]:
        with pm.Model():
            beta = pm.Normal("beta", np.array([shift, 0.0]), np.float64(3 * unit), shape=2)
            dp.DPGLM("y", beta[0] + beta[1] * x, observed=shift + unit * y)
            idata = sample(400, tune=400)
            quantiles = dp.conditional(idata, mu=shift + unit).quantile([0.1, 0.9]).values[0, :, 0]
        answers.append((np.hstack([flat(idata, "beta"), quantiles]) - [shift, 0, shift, shift]) / unit)
    for answer in answers[1:]:
        np.testing.assert_array_less(
            np.abs(answer.mean(axis=0) - answers[0].mean(axis=0)), 0.45 * answers[0].std(axis=0)
        )
        np.testing.assert_allclose(answer.std(axis=0), answers[0].std(axis=0), rtol=0.3)
