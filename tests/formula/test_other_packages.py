"""Formulas and columns as other packages have them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.frames import children, design_of, unsampled

DATA = children().assign(status=np.tile(["dead", "lost"], 48), code=np.tile(["01", "1", "NA", "$x^$"], 24))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("score ~ rcs(age, 4)", r"ns\(x, df=k - 1\)"),
        ("score ~ rms::rcs(age, 4)", r"ns\(x, df=k - 1\)"),
        ("score ~ pb(age)", r"write s\(x\)"),
        ("score ~ te(age, hours)", r"s\(x\) \+ s\(z\)"),
        ("score ~ s(child, bs='re')", r"\(1 \| g\)"),
        ("score ~ s(age, bs='cr')", "with no bs"),
        ("score ~ s(age, df=4)", r"ns\(x, df=4\)"),
        ("score ~ strata(sex)", "ordinary term"),
        ("score ~ frailty.gaussian(child)", r"\(1 \| g\)"),
        ("score ~ wiggle(age)", "The known ones: s, "),
        ("Surv(score, status) ~ age", r"\['dead', 'lost'\]. Say which of them is the event.*status == '\.\.\.'"),
        ("score ~ code", "such as '01'"),
    ],
)
def test_the_error_says_what_to_write(formula, message):
    with pytest.raises(ValueError, match=message):
        design_of(formula, DATA, strata=["a", "variable", "of", "the", "caller"])


@pytest.mark.parametrize("ordered", [True, False])
def test_arrows_categoricals_keep_their_order(ordered):
    pa = pytest.importorskip("pyarrow")
    plain = DATA.assign(
        sex=pd.Categorical(DATA.sex, ["m", "f"], ordered),
        site=pd.Categorical(DATA.site, ["west", "north", "east"], ordered),
    )
    table = pa.Table.from_pandas(plain)
    for data in (table.to_pandas(types_mapper=pd.ArrowDtype), {name: table[name] for name in table.column_names}):
        design, rows, _ = design_of("sex ~ site", data)
        assert design.fixed.names == ["Intercept", "site[T.north]", "site[T.east]"]
        np.testing.assert_array_equal(rows.observations.y, DATA.sex == "f")


def test_a_polars_enum_in_a_dict_keeps_its_order():
    data = {"sex": pl.Series(list(DATA.sex), dtype=pl.Enum(["m", "f"])), "age": pl.Series(DATA.age.to_numpy())}
    np.testing.assert_array_equal(design_of("sex ~ age", data)[1].observations.y, DATA.sex == "f")


@pytest.mark.parametrize(
    ("terms", "curves"),
    [
        ("s(age, by=sex, k=4) + s(age, k=4)", ["s(age):sex[m]", "s(age)"]),
        ("s(age, by=sex, k=4) + s(age, by=status, k=4)", ["s(age):sex[f]", "s(age):sex[m]", "s(age):status[lost]"]),
        ("s(age, k=4) + s(age, by=hours, k=4)", ["s(age)", "s(age):hours"]),
    ],
)
def test_no_curve_is_the_sum_of_others(terms, curves):
    design, _, matrices = design_of(f"score ~ {terms}", DATA)
    assert [smooth.name for smooth in design.smooths] == curves
    assert "at age = 0" in design.notes[0]
    assert np.linalg.matrix_rank(matrices.dense) == matrices.dense.shape[1]


@pytest.mark.parametrize("outcome", ["cbind(child, 20 - child)", "sex"])
def test_a_half_line_is_not_taken_for_the_support_of_a_probability(outcome):
    with pytest.raises(ValueError, match="Leave support= out"):
        unsampled(f"{outcome} ~ age", DATA, support=(0, None))
