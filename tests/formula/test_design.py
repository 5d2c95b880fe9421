"""Formulas and data frames become the matrices that R would make, or a clear error."""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_dpglm.formula.columns import Frame
from tests.formula.frames import children, design_of

DATA = children()


def assert_same_span(first, second):
    assert first.shape == second.shape
    np.testing.assert_allclose(first @ np.linalg.lstsq(first, second)[0], second, atol=1e-7 * np.abs(second).max())


@pytest.mark.parametrize(
    "terms", ["age * sex", "0 + site", "site / age", "(age + sex + site) ** 2", "np.log(age) + I(hours ** 2) - 1"]
)
def test_columns_and_their_names_are_patsys(terms):
    design, _, matrices = design_of(f"score ~ {terms}", DATA)
    expected = patsy.dmatrix(terms, DATA, return_type="dataframe")
    np.testing.assert_allclose(matrices.X, expected[design.fixed.names])
    assert len(design.fixed.names) == expected.shape[1]


@pytest.mark.parametrize(
    ("ours", "patsys"),
    [
        ("ns(age, knots=c(50, 70))", "cr(age, knots=[50, 70], constraints='center')"),
        ("bs(age, df=5)", "bs(age, df=5)"),
        ("poly(age, 2)", "age + I(age ** 2)"),
        ("I(age^2) + ifelse(age > 50 & sex == 'm', 1, 0)", "I(age ** 2) + I(1 * ((age > 50) & (sex == 'm')))"),
        (". - child - site", "age + sex + hours"),
    ],
)
def test_rs_spellings_span_what_patsys_do(ours, patsys):
    assert_same_span(design_of(f"score ~ {ours}", DATA)[2].X, np.asarray(patsy.dmatrix(patsys, DATA)))


def test_natural_splines_go_on_linearly():
    design, _, _ = design_of("score ~ ns(age, df=3)", DATA)
    matrix = design.fixed.matrix({"age": DATA.age.max() + np.array([-1e-4, 0, 50, 100])}, 4, {})
    np.testing.assert_allclose(np.diff(matrix[1:], axis=0) / 50, [(matrix[1] - matrix[0]) / 1e-4] * 2, atol=1e-8)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, len(DATA) - 1), min_size=1, max_size=4))
def test_a_rows_columns_do_not_depend_on_the_other_rows(rows):
    formula = "score ~ ns(age, 3) * sex + scale(hours) + relevel(site, 'west') + I((hours - mean(hours))^2)"
    design, fitted, matrices = design_of(formula, DATA)
    columns = Frame(DATA.iloc[rows]).read(fitted.columns, ())
    np.testing.assert_allclose(design.fixed.matrix(columns, len(rows), {}), matrices.X[rows], atol=1e-12)


def test_outcomes_offsets_and_awkward_names():
    data = DATA.rename(columns={"score": "coût $/m²", "age": "âge (mois)"})
    design, rows, matrices = design_of("log(`coût $/m²`) ~ `âge (mois)` + offset(log(hours) / k)", data, k=2)
    assert design.fixed.names == ["Intercept", "âge (mois)"]
    np.testing.assert_allclose([rows.y, matrices.offset], np.log([DATA.score, DATA.hours**0.5]))


def test_random_effects_may_be_correlated_crossed_and_nested():
    design, _, matrices = design_of("score ~ (1 + age | child) + (hours || sex) + (1 | site/sex)", DATA)
    found = [(each.name, each.terms.names, each.correlated) for each in design.effects]
    assert found == [
        ("child", ["Intercept", "age"], True),
        ("sex", ["Intercept", "hours"], False),
        ("site", ["Intercept"], True),
        ("site:sex", ["Intercept"], True),
    ]
    assert list(matrices.grouped[3].groups) == list(DATA.site + ":" + DATA.sex)


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype({"site": "category", "child": "uint8"}),
        lambda data: data.set_axis([7, 3] * (len(data) // 2)),
        lambda data: {name: column.set_axis(np.roll(data.index, len(name))) for name, column in data.items()},
        pl.from_pandas,
        lambda data: pl.from_pandas(data).with_columns(pl.col("site").cast(pl.Categorical)).lazy(),
    ],
)
def test_any_kind_of_column_or_index_gives_the_same_rows(convert):
    data, formula = DATA.assign(older=DATA.age > 60), "score ~ age + older + site + (1 | child)"
    (_, rows, matrices), (_, expected_rows, expected) = design_of(formula, convert(data)), design_of(formula, data)
    np.testing.assert_array_equal(rows.y, expected_rows.y)
    np.testing.assert_array_equal(matrices.X, expected.X)
    assert list(matrices.grouped[0].groups) == list(expected.grouped[0].groups)


def test_missing_values_are_counted_by_column_or_dropped_on_request(caplog):
    data = DATA.assign(age=DATA.age.mask(DATA.index < 2), sex=DATA.sex.mask(DATA.index.isin([1, 5])), hours=np.nan)
    with pytest.raises(ValueError, match=r"3 of 96 rows have missing values, in 'age' \(2\), 'sex' \(2\).*dropna=True"):
        design_of("score ~ age + sex", data)
    _, rows, _ = design_of("score ~ age + sex", data, dropna=True)
    np.testing.assert_array_equal(rows.y, DATA.score.drop([0, 1, 5]))
    assert "Left out 3 of 96 rows" in caplog.text


@pytest.mark.parametrize("odd", ["0,85", "85%", " 12 ", "n/a", "<0.1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_numbers_as_text_are_never_a_factor(odd, dtype):
    data = DATA.assign(age=pd.Series([odd, *DATA.age[1:].astype(str)], dtype=dtype))
    with pytest.raises(ValueError, match=f"'age' holds numbers as text, such as '{odd}'"):
        design_of("score ~ age", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("score ~ agee", "no column 'agee'. Did you mean 'age'"),
        ("score ~ lgo(age)", "unknown function lgo. Did you mean log"),
        ("score ~ age + years", "years is collinear with age"),
        ("score ~ age + one", "one is constant"),
        ("score ~ id", "96 columns, 95 of them for id"),
        ("score ~ (1 | id)", "96 group"),
        ("score ~ log(age - 50)", "infinite or undefined in"),
        ("score ~ I(age - age.mean())", "depends on the other rows"),
        ("score ~ pair", "holds values of type tuple"),
        ("score ~ age | child", "in its own parentheses"),
        ("score ~ age * offset(hours)", "a term of its own"),
        ("score ~ (age | child) + (1 | child)", "Intercept varies by child twice"),
        ("age + sex", "needs an outcome"),
    ],
)
def test_a_bad_formula_names_its_fault(formula, message):
    data = DATA.assign(years=DATA.age / 12, one=1, id="c" + DATA.index.astype(str), pair=[(1, 2)] * len(DATA))
    with pytest.raises((ValueError, TypeError), match=message):
        design_of(formula, data)
