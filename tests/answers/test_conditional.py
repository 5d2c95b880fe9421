"""Which rows a `Conditional` stands for, its table, and its errors."""

import sys
import tracemalloc

import numpy as np
import pymc as pm
import pytest

import pymc_dpglm as dp
from pymc_dpglm.answers.conditional import prediction_of
from pymc_dpglm.core import progress
from pymc_dpglm.posterior.draws import Draws
from tests.models import flat, line, sample, trace_of

X, Y = line(30)
DESIGN = np.column_stack([np.ones(30), X])
module = sys.modules["pymc_dpglm.posterior.prediction"]


def build(y=Y):
    with pm.Model(coords={"row": np.arange(30) + 100, "term": ["one", "dose"]}) as model:
        mu = pm.Deterministic("mu", pm.Data("X", DESIGN, dims=("row", "term")) @ pm.Normal("beta", 0, 3, dims="term"))
        dp.DPGLM("y", mu + pm.Data("offset", np.zeros(30)), observed=y, dims="row")
    return model


@pytest.fixture(scope="module")
def fitted():
    with build() as model:
        return model, sample(40, tune=60, chains=2)


def test_default_rows_are_the_fitted_ones_even_after_set_data(fitted):
    with build():
        pm.set_data({"X": DESIGN[:4], "offset": np.ones(4)}, coords={"row": list("abcd")})
        mean = dp.conditional(fitted[1]).mean()
    np.testing.assert_allclose(mean, fitted[1].posterior["mu"])
    np.testing.assert_array_equal(mean["obs"], np.arange(30) + 100)


def test_new_data_of_any_length_leave_the_model_as_it_was_also_after_an_error(fitted):
    model, idata = fitted
    mean = dp.conditional(idata, data={"X": [[1, 0.5]], "offset": [0.25]}, model=model).mean()
    np.testing.assert_allclose(mean.values.ravel(), flat(idata, "beta") @ [1, 0.5] + 0.25)
    with pytest.raises(ValueError, match=r"X \(2, 2\), offset \(30,\)"):
        dp.conditional(idata, data={"X": DESIGN[:2]}, model=model)
    np.testing.assert_array_equal(model["X"].get_value(), DESIGN)
    assert model["offset"].get_value().shape == (30,)


def test_a_mean_that_looks_across_rows_is_the_same_in_any_block(monkeypatch):
    atoms = np.linspace(-5, 5, 30)
    with pm.Model():
        x = pm.Data("x", X)
        dp.DPGLM(
            "y", pm.Normal("b") * (x - x.mean()), baseline=np.stack([atoms, -(atoms**2)]), kernel=dp.kernels.Normal(1)
        )
        monkeypatch.setattr(Draws, "block_rows", 7)
        np.testing.assert_allclose(dp.conditional(trace_of(b=np.ones((1, 2)))).mean()[0, 0], X - X.mean())


def test_a_mean_may_use_both_a_variable_and_its_parent():
    atoms = np.linspace(-5, 5, 30)
    with pm.Model():
        x, parent = pm.Data("x", X), pm.Normal("parent")
        mu = parent * x + pm.Normal("child", parent + x.mean())
        dp.DPGLM("y", mu, baseline=np.stack([atoms, -(atoms**2)]), kernel=dp.kernels.Normal(1))
        means = dp.conditional(trace_of(parent=np.full((1, 2), 2.0), child=np.ones((1, 2)))).mean()
    np.testing.assert_allclose(means[0, 0], 2 * X + 1)


@pytest.mark.parametrize(
    ("kind", "at"), [("mean", None), ("std", None), ("centile", Y), ("pdf", [0, 1]), ("quantile", [0.9, 0.2])]
)
def test_table_summarises_the_arrays_in_blocks(fitted, monkeypatch, kind, at):
    conditional = dp.conditional(fitted[1], model=fitted[0])
    values = getattr(conditional, kind)(*([] if at is None else [at])).values.reshape(80, -1)
    monkeypatch.setattr(module, "_BLOCK_VALUES", 1000)
    table = conditional.table(kind, at, prob=0.8)
    assert list(table) == ["obs", "one", "dose", "offset", "at", "mean", "lower", "upper"]
    np.testing.assert_allclose(
        table[["mean", "lower", "upper"]].T, [values.mean(0), *np.quantile(values, [0.1, 0.9], axis=0)], atol=1e-8
    )
    np.testing.assert_array_equal(table["dose"], np.repeat(X, len(table) // 30))
    np.testing.assert_array_equal(table["at"], np.resize(np.array(at, dtype=float), len(table)))


def test_only_a_long_call_shows_a_progress_bar(fitted, monkeypatch, capsys):
    conditional = dp.conditional(fitted[1], model=fitted[0])
    for patience, shown in [(np.inf, False), (-1, True)]:
        monkeypatch.setattr(progress, "_PATIENCE", patience)
        conditional.cdf(1)
        assert ("100%" in capsys.readouterr().err) == shown


def test_table_holds_one_block_at_a_time(fitted, monkeypatch):
    monkeypatch.setattr(module, "_BLOCK_VALUES", 40_000)
    conditional = dp.conditional(fitted[1], mu=np.linspace(0, 2, 20_000), model=fitted[0])
    tracemalloc.start()
    conditional.table("mean")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 * 20_000 * 8 / 3


def test_thinned_draws_are_evenly_spaced_over_all_chains(fitted):
    draws = prediction_of(dp.conditional(fitted[1], model=fitted[0])).draws.thinned(30)
    np.testing.assert_allclose([each.means for each in draws.each()], flat(fitted[1], "mu")[::3])


def test_an_array_too_large_for_memory_is_refused_at_once(fitted):
    conditional = dp.conditional(fitted[1], mu=np.ones(100_000), model=fitted[0])
    with pytest.raises(MemoryError, match=r"6,400.0 GB.*table\('pdf'"):
        conditional.pdf(np.arange(100_000))


def test_extrapolating_beyond_the_atoms_warns(fitted):
    with pytest.warns(dp.ModelWarning, match="1 row.* beyond the baseline's atoms in up to 100%") as caught:
        dp.conditional(fitted[1], mu=[1, 50], model=fitted[0]).std()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda c: c.quantile([0.5, 95]), r"must lie in \[0, 1\], but got 95"),
        (lambda c: c.cdf([1, np.nan]), "none missing"),
        (lambda c: c.cdf("high"), "must be numbers"),
        (lambda c: c.centile([1, 2]), "one y for each of 30 rows"),
        (lambda c: c.table("median"), "kind must be"),
        (lambda c: c.table("quantile"), "must be one number or a flat list"),
        (lambda c: c.table("mean", 0.5), "takes no"),
        (lambda c: c.table("mean", prob=95), "prob must lie"),
    ],
)
def test_bad_questions_are_refused(fitted, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(dp.conditional(fitted[1], model=fitted[0]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": {"Z": X}}, "no pm.Data named 'Z'. It has: X, offset"),
        ({"data": {"X": X}}, r"has shape \(30,\), but the fitted one has \(30, 2\)"),
        ({"data": {"offset": X * np.nan}}, "finite numbers"),
        ({"data": {}}, "uses none of the given data"),
        ({"data": {"X": DESIGN}, "mu": 1}, "not both"),
        ({"mu": np.inf}, "not inside its support"),
        ({"var_name": "mu"}, "no DPGLM term named 'mu'"),
        ({"model": None}, "pass model="),
    ],
)
def test_bad_rows_are_refused(fitted, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dp.conditional(fitted[1], **{"model": fitted[0]} | arguments)


def test_a_mean_outside_the_support_is_refused():
    with pm.Model():
        dp.DPGLM("y", pm.Normal("b"), baseline=np.array([[0.2, 0.8], [0, 0]]), kernel=dp.kernels.Beta(0.1))
        with pytest.raises(ValueError, match=r"is 1.2 in row 1, which is not inside its support \(0, 1\)"):
            dp.conditional(trace_of(b=np.full((1, 2), 0.5)), mu=[0.5, 1.2])


def test_a_trace_from_another_model_is_refused(fitted):
    model, idata = fitted
    beta, baseline = (idata.posterior[name].values for name in ("beta", "y_baseline"))
    for trace, other, evidence in [
        (idata, build(Y + 0.01), "was not fitted to this model's y"),
        (trace_of(beta=beta, y_baseline=baseline[..., :5]), model, r"its y_baseline has shape \(2, 5\)"),
    ]:
        with pytest.raises(ValueError, match=f"another model: (it )?{evidence}"):
            dp.conditional(trace, model=other)


def test_a_variable_that_var_names_left_out_is_named(fitted):
    model, idata = fitted
    with pytest.raises(ValueError, match=r"did not keep the baseline, y_baseline.*var_names"):
        dp.conditional(trace_of(beta=idata.posterior["beta"].values), model=model)
    with pytest.raises(ValueError, match=r"did not keep beta.*var_names"):
        dp.conditional(trace_of(y_baseline=idata.posterior["y_baseline"].values), model=model)
    with pytest.raises(ValueError, match="another model: it has no draws of"):
        dp.conditional(trace_of(other=np.ones((1, 2))), model=model)
