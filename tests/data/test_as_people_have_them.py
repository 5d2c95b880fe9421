"""Tables as they really come give the clean result, or a message that names the cause."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_dpglm as dp
from tests.frames import children, short_fit, unsampled, warnings_before_sampling

pytestmark = pytest.mark.usefixtures("uncompiled")
DATA = children(200)
FIRST = np.arange(200) < 6


@pytest.mark.parametrize(("column", "code"), [("age", 999), ("age", -1), ("age", -99), ("score", 99), ("hours", 8888)])
def test_a_code_for_a_missing_value_is_named(column, code):
    found = warnings_before_sampling("score ~ age + hours", DATA.assign(**{column: DATA[column].mask(FIRST, code)}))
    assert any(f"{column} is {code} in 6 row(s)" in text for text in found)


@pytest.mark.parametrize(
    "values", [np.arange(200) % 100, np.arange(200) % 11 - 1, np.where(FIRST, 0, DATA.age + 500), np.exp(DATA.age / 9)]
)
def test_ordinary_ends_are_not_taken_for_codes(values):
    assert not [text for text in warnings_before_sampling("score ~ x", DATA.assign(x=values)) if "code" in text]


@pytest.mark.parametrize("label", ["nroth", "<b>north</b>", "north\tside", "north\0"])
def test_a_label_that_slipped_in_one_row_is_named(label):
    with pytest.warns(dp.DataWarning, match="in one row, and 'north' in 71"):
        unsampled("score ~ site", DATA.assign(site=[label, *DATA.site[1:]]))


@pytest.mark.parametrize(("rare", "common"), [("west", "east"), ("site 12", "site 1"), ("AB", "A")])
def test_a_rare_level_is_not_taken_for_a_slip(rare, common):
    assert warnings_before_sampling("score ~ site", DATA.assign(site=[rare, *[common] * 199])) == []


def test_a_stray_full_stop_is_named_and_a_sign_is_not():
    with pytest.warns(dp.DataWarning, match=r"'north' and 'north\.'"):
        unsampled("score ~ site", DATA.assign(site=DATA.site.mask(FIRST, "north.")))
    assert warnings_before_sampling("score ~ blood", DATA.assign(blood=np.resize(["A+", "A-"], 200))) == []


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d%b%Y", "%b %d, %Y", "%Y-%m-%d %H:%M"])
def test_dates_as_text_are_named(form):
    with pytest.raises(ValueError, match="'day' holds dates as text"):
        unsampled("score ~ day", DATA.assign(day=np.resize(pd.date_range("2020", periods=40).strftime(form), 200)))


@pytest.mark.parametrize(
    ("text", "advice"),
    [(DATA.to_csv(sep=sep, index=False), "sep=") for sep in ";\t"]
    + [(DATA.to_csv(index=False).replace(",", ", "), "skipinitialspace=")]
    + [(title + DATA.to_csv(index=False), "skiprows=") for title in ("Children\n", "Children,,,,,\n")],
    ids=["semicolons", "tabs", "spaces", "title", "padded title"],
)
def test_a_file_that_was_misread_is_named(text, advice):
    with pytest.raises(ValueError, match=advice):
        unsampled("score ~ age", pd.read_csv(io.StringIO(text)))


def test_an_exposure_without_its_log_is_named():
    rows = DATA.assign(score=DATA.hours, days=np.arange(200) + 30, weeks=np.arange(200) % 4 + 1)
    with pytest.raises(ValueError, match=r"offset\(log\(days\)\)"):
        unsampled("score ~ age + offset(days)", rows, link="log")
    with pytest.warns(dp.DataWarning, match=r"offset\(log\(weeks\)\)"):
        unsampled("score ~ age + offset(weeks)", rows, link="log")


def test_a_small_surveys_weights_are_named():
    with pytest.warns(dp.DataWarning, match="sampling_weights='w'"):
        unsampled("score ~ age", DATA[:30].assign(w=2000 + 37 * np.arange(30)), weights="w")


def test_whole_numbers_in_intervals_are_not_taken_for_counts():
    rows = DATA.assign(low=2 * np.floor(DATA.score / 2))
    assert warnings_before_sampling('Surv(low, low + 2, type="interval2") ~ age', rows) == []


def test_records_and_numpys_own_types_give_the_plain_fit():
    plain = short_fit("score ~ age", DATA, approximate=True).summary()
    records = short_fit("score ~ age", DATA.to_dict("records"), varying=np.True_, approximate=np.True_).summary()
    pd.testing.assert_frame_equal(records, plain)
    assert short_fit("score ~ age", [DATA, DATA], approximate=True, random_seed=np.random.RandomState(0)).engine


def test_more_draws_than_memory_holds_are_refused_at_once():
    with pytest.raises(MemoryError, match="Ask for fewer"):
        short_fit("score ~ age", DATA, 10**11)


def test_a_subset_gives_the_fit_of_its_rows_whatever_the_others_hold():
    rows = DATA.assign(score=DATA.score.where(DATA.age > 40))
    found = short_fit("score ~ age + site", rows, approximate=True, subset='age > 50 & site != "west"')
    plain = short_fit("score ~ age + site", DATA.query('age > 50 and site != "west"'), approximate=True)
    pd.testing.assert_frame_equal(found.summary(), plain.summary())


def test_a_fit_that_failed_warns_in_its_first_table_alone():
    fit = short_fit("score ~ age", DATA, 30, chains=2, tune=10)
    fit.idata.posterior["beta"].values[0] = 1.0
    with pytest.warns(dp.SamplingWarning, match="stuck"):
        fit.summary()
    with warnings.catch_warnings(action="error"):
        fit.summary()
