"""Penalised splines, against SciPy's smoothing spline."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

from pymc_dpglm.formula.reading import read
from tests.frames import children, saved_and_loaded

DATA = children().assign(older=lambda data: data.age > 60)


def smooths_of(terms, data=DATA):
    found = read(f"score ~ {terms}", data, {})
    return found.designs["mu"], [each.matrix(found.data.columns, len(data), {}) for each in found.designs["mu"].smooths]


def test_a_ridge_fit_with_a_knot_at_every_value_is_the_smoothing_spline():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, 20))
    y = np.sin(x) + rng.normal(0, 0.3, 20)
    design, [Z] = smooths_of("s(x)", pd.DataFrame({"score": y, "x": x}))
    fine = np.linspace(x[0], x[-1], 20_001)
    curvature = np.diff(design.smooths[0].matrix({"x": fine}, len(fine), {})[:, 0], 2) / np.diff(fine)[0] ** 2
    penalty_of_one_column = np.trapezoid(curvature**2, fine[1:-1])
    basis = np.column_stack([np.ones(20), x, Z])
    ridge = np.diag([0, 0] + [0.7 * penalty_of_one_column] * 18)
    fitted = basis @ np.linalg.solve(basis.T @ basis + ridge, basis.T @ y)
    np.testing.assert_allclose(fitted, interpolate.make_smoothing_spline(x, y, lam=0.7)(x), atol=1e-5)


@pytest.mark.parametrize("x", [DATA.age, 1e9 + DATA.age, np.exp(DATA.age / 5)], ids=["even", "far", "skewed"])
def test_the_columns_are_orthogonal_to_a_line_and_each_other_with_unit_size(x):
    _, [Z] = smooths_of("s(age)", DATA.assign(age=x))
    basis = np.column_stack([np.ones(len(x)), x - x.mean(), Z])
    basis /= np.linalg.norm(basis, axis=0)
    np.testing.assert_allclose(basis.T @ basis, np.eye(20), atol=1e-6)
    assert (Z**2).sum(axis=1).mean() == pytest.approx(1)


def test_a_saved_smooth_goes_on_linearly_at_both_ends():
    design, [Z] = smooths_of("s(log(age), k=6)")
    [smooth] = saved_and_loaded(design).smooths
    np.testing.assert_array_equal(smooth.matrix({"age": DATA.age.to_numpy()}, len(DATA), {}), Z)
    for end, outward in ((DATA.age.min(), -1), (DATA.age.max(), 1)):
        matrix = smooth.matrix({"age": end * np.exp(outward * np.array([-1e-5, 0, 1, 2]))}, 4, {})
        np.testing.assert_allclose(np.diff(matrix[1:], axis=0), [(matrix[1] - matrix[0]) / 1e-5] * 2, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "fixed", "names"),
    [
        ("age + s(age)", ["age"], ["s(age)"]),
        ("s(age, by=sex)", ["sex[T.m]", "sex[f]:age", "sex[m]:age"], ["s(age):sex[f]", "s(age):sex[m]"]),
        ("s(age, by=hours)", ["hours", "hours:age"], ["s(age):hours"]),
        (
            "s(hours) + s(hours, by=older)",
            ["hours", "older", "older:hours"],
            ["s(hours)", "s(hours):older[True]"],
        ),
    ],
)
def test_the_straight_part_joins_the_fixed_terms(terms, fixed, names):
    design, _ = smooths_of(terms)
    assert (design.fixed.names[1:], [each.name for each in design.smooths]) == (fixed, names)


def test_each_level_has_the_curve_that_its_rows_alone_would():
    _, [_, male] = smooths_of("s(age, by=sex)")
    _, [alone] = smooths_of("s(age)", DATA[DATA.sex == "m"])
    np.testing.assert_allclose(male[DATA.sex == "m"], alone, atol=1e-10)
    assert not male[DATA.sex == "f"].any()


def test_sigma_has_a_design_of_its_own_on_the_same_rows():
    data = DATA.assign(hours=DATA.hours.mask(DATA.index < 3))
    found = read("score ~ age", data, {}, others={"sigma": "s(hours) + sex"}, dropna=True)
    assert (found.designs["sigma"].fixed.names, len(found.designs["sigma"].smooths)) == (
        ["Intercept", "hours", "sex[T.m]"],
        1,
    )
    assert {name: len(column) for name, column in found.data.columns.items()} == {"age": 93, "hours": 93, "sex": 93}


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(age):sex", "term of its own"),
        ("(s(age) | child)", "term of its own"),
        ("log(s(age))", "term of its own"),
        ("s(age, hours)", "one covariate"),
        ("s(age, bs='tp')", r"Write s\(x\)"),
        ("s(sex)", "one number a row"),
        ("s(older)", "3 or more distinct values"),
        ("s(age, k=2)", "k of 3 or more"),
        ("s(age) + s(age, k=5)", r"s\(age\) twice"),
        (" + ".join(f"s(age^{k}, k=90)" for k in range(1, 7)), "limit of 500 columns"),
    ],
)
def test_a_bad_smooth_names_its_fault(terms, message):
    with pytest.raises(ValueError, match=message):
        smooths_of(terms)
