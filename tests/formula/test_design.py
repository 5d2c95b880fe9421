"""Formulas and data frames become the matrices that R would make, or a clear error."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_dpglm as dp
from pymc_dpglm.formula.columns import Frame
from pymc_dpglm.regression.saved_design import DESIGN
from pymc_dpglm.storage import format1
from tests.formula.against_r import make
from tests.frames import children, design_of, saved_and_loaded

DATA = children()
KINDS = make.data()


def assert_same_span(first, second):
    assert first.shape == second.shape
    np.testing.assert_allclose(first @ np.linalg.lstsq(first, second)[0], second, atol=1e-7 * np.abs(second).max())


@pytest.mark.parametrize(
    "terms",
    [
        *("age * sex", "0 + site", "site / age", "(age + sex + site) ** 2", "np.log(age) + I(hours ** 2) - 1"),
        *("C(site, Sum) * age", "C(site, Helmert()) * C(sex, Sum)"),
    ],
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


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("flag * x", ["flag", "x", "flag:x"]),
        ("flag:x", ["flag[False]:x", "flag[True]:x"]),
        ("edu", ["edu[T.mid]", "edu[T.high]"]),
        ("C(edu, contr.poly)", ["C(edu, contr.poly)[.L]", "C(edu, contr.poly)[.Q]"]),
        ("C(day)", ["C(day)[T.2020-01-08]", "C(day)[T.2020-02-01]"]),
        ("cut(k, c(0, 1, 3), include.lowest=T)", ["cut(k, c(0, 1, 3), include.lowest=T)[T.(1,3]]"]),
    ],
)
def test_coefficients_are_named_for_their_levels(terms, names):
    assert design_of(f"y ~ {terms}", KINDS)[0].fixed.names[1:] == names


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("scale(x, center=50, scale=10)", (KINDS.x - 50) / 10),
        ("I(f in ['a', 'b'])", KINDS.f != "c"),
        ("I(f not in chosen)", KINDS.f == "b"),
        ("I(k in (1, 3))", KINDS.k % 2),
        ("I(edu >= 'mid')", KINDS.edu != "low"),
        ("I(day > christmas)", KINDS.day > "2020-01-07"),
        ("day", (KINDS.day - pd.Timestamp("1970-01-01")).dt.days),
        ("C(g, Sum)", np.where(KINDS.g == "p", 1, -1)),
        ("cut(x)", KINDS.x / 2),
    ],
)
def test_a_term_has_its_values_in_the_fit_and_in_one_new_row_of_plain_text(term, expected):
    outside = {"chosen": {"a", "c"}, "christmas": datetime.date(2020, 1, 7), "cut": lambda x: x / 2}
    design, rows, matrices = design_of(f"y ~ {term}", KINDS, **outside)
    np.testing.assert_allclose(matrices.X[:, 1], expected)
    new = Frame(KINDS[-1:].astype({"edu": str})).read(rows.columns, ())
    np.testing.assert_array_equal(saved_and_loaded(design).fixed.matrix(new, 1, outside), matrices.X[-1:])


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.assign(day=data.day.dt.date, flag=data.flag.astype(object)),
        lambda data: data.assign(day=data.day.dt.tz_localize("Asia/Tokyo").dt.as_unit("ns")),
        lambda data: data.assign(day=data.day.dt.to_period("D")),
        lambda data: data.astype({"day": "category", "flag": "boolean"}),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: pl.from_pandas(data).cast({"day": pl.Date, "edu": pl.Enum(["low", "mid", "high"])}),
    ],
)
def test_dates_booleans_and_ordered_labels_are_read_from_any_container(convert):
    formula = "y ~ flag:x + I(edu > 'low') + C(day):z + (1 | day)"
    gappy = KINDS.astype({"flag": object}).assign(day=KINDS.day.mask(KINDS.index == 3))
    gappy.loc[7, "flag"] = None
    design, _, matrices = design_of(formula, convert(gappy), dropna=True)
    expected_design, _, expected = design_of(formula, KINDS.drop([3, 7]))
    assert design.fixed.names == expected_design.fixed.names
    np.testing.assert_array_equal(matrices.X, expected.X)
    assert list(matrices.grouped[0].groups) == list(KINDS.day.drop([3, 7]).astype(str))


@pytest.mark.parametrize(
    ("terms", "advice"),
    [("x + x^2", "I(x^2)"), ("x + x**2", "I(x^2)"), ("x * x", "I(x^2)"), ("log(u)^3", "I(log(u)^2)")],
)
def test_a_power_that_does_nothing_brings_a_warning_at_the_callers_line(terms, advice):
    with pytest.warns(dp.ModelWarning, match="no power of it is fitted") as caught:
        assert design_of(f"y ~ {terms}", KINDS)[2].X.shape[1] == 2
    assert advice in str(caught[0].message) and Path(caught[0].filename).name == "frames.py"


@pytest.mark.parametrize("terms", ["f * flag", "f / flag", "x:f:flag", "(f * flag | k)"])
def test_an_empty_combination_is_named(terms):
    with pytest.raises(ValueError, match=r"no row where f is 'b' and flag is 'True'.*interaction\(f, flag\)"):
        design_of(f"y ~ {terms}", KINDS[~((KINDS.f == "b") & KINDS.flag)])


@pytest.mark.parametrize(
    "case",
    json.loads((Path(__file__).parents[1] / "storage/saved/format1_designs.json").read_text()),
    ids=lambda case: case["formula"],
)
def test_a_design_of_the_first_format_keeps_its_columns_where_its_formula_now_means_others(case):
    upgraded = DESIGN.read(format1.upgraded_design(case["design"], case["arrays"]))
    design, rows = saved_and_loaded(upgraded), KINDS[::58]
    columns = Frame(rows).read(["x", "z", "w", "u", "k", "f", "g", "h", "flag"], ())
    assert design.fixed.names == case["names"]
    assert all(part.is_harmless() for part in design.expressions)
    np.testing.assert_allclose(design.fixed.matrix(columns, len(rows), {}), case["rows"], atol=1e-11)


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
    np.testing.assert_allclose([rows.observations.y, matrices.offset], np.log([DATA.score, DATA.hours**0.5]))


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
    np.testing.assert_array_equal(rows.observations.y, expected_rows.observations.y)
    np.testing.assert_array_equal(matrices.X, expected.X)
    assert list(matrices.grouped[0].groups) == list(expected.grouped[0].groups)


def test_missing_values_are_counted_by_column_or_dropped_on_request(caplog):
    data = DATA.assign(age=DATA.age.mask(DATA.index < 2), sex=DATA.sex.mask(DATA.index.isin([1, 5])), hours=np.nan)
    with pytest.raises(ValueError, match=r"3 of 96 rows have missing values, in 'age' \(2\), 'sex' \(2\).*dropna=True"):
        design_of("score ~ age + sex", data)
    _, rows, _ = design_of("score ~ age + sex", data, dropna=True)
    np.testing.assert_array_equal(rows.observations.y, DATA.score.drop([0, 1, 5]))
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
        ("score ~ age / 12", r"arithmetic inside I\(...\)"),
        ("score ~ age^0.5", r"arithmetic inside I\(...\)"),
        ("score ~ age:1", "a column on each side of :"),
        ("score ~ age hours", "backticks"),
        ("score ~ (age", r"a \) is missing"),
        ("score ~ I(sex > 'f')", "needs labels in one order"),
        ("score ~ I(ordered(sex) > 'x')", "'x' is not among the levels"),
        ("score ~ I(40 < age < 60)", "chains comparisons"),
        ("score ~ I(2 * age %% 7)", "needs parentheses"),
        ("score ~ I(sex * 2)", "needs numbers, but is given labels"),
        ("score ~ scale(sex)", "needs numbers, but is given labels"),
        ("score ~ I(age %in% hours)", "not a column"),
        ("score ~ ifelse((age > 50) == 'TRUE', age, 0)", "compares numbers with the text"),
        ("score ~ C(site, Sum(omit='east'))", "The contrasts are"),
        ("score ~ cut(age, c(40, 60, 100))", "lies in no interval"),
    ],
)
def test_a_bad_formula_names_its_fault(formula, message):
    data = DATA.assign(years=DATA.age / 12, one=1, id="c" + DATA.index.astype(str), pair=[(1, 2)] * len(DATA))
    with pytest.raises((ValueError, TypeError), match=message):
        design_of(formula, data)
