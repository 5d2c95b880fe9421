"""The left side of a formula is read as R reads it."""

import numpy as np
import pandas as pd
import pytest

from pymc_dpglm.formula.columns import Frame
from pymc_dpglm.formula.outcome import read_outcomes
from pymc_dpglm.formula.reading import read
from tests.frames import saved_and_loaded

NAN, INF = np.nan, np.inf
DATA = pd.DataFrame(
    {
        "x": [1.0, 2, 4, 8],
        "s": [0, 3, 5, 1],
        "n": [4, 3, 9, 2],
        "time": [2.0, 3, 5, 7],
        "dead": [1, 0, 0, 1],
        "lower": [NAN, 1, 2, 3],
        "upper": [2, 1, NAN, 5],
        "smokes": ["Yes", "no", "no", "Yes"],
        "pain": pd.Categorical(["none", "bad", "mild", "bad"], ["none", "mild", "fair", "bad"], ordered=True),
        "city": ["a", "b", "c", "a"],
        "day": pd.date_range("2020-01-01", periods=4),
    }
)


def left(text, data=DATA, **options):
    """The outcome after a trip through JSON, and what it records."""
    found = read(f"{text} ~ x", data, {}, **options)
    outcome = saved_and_loaded(found.designs["mu"]).outcome
    assert outcome == found.designs["mu"].outcome
    return outcome, found.data.observations


@pytest.mark.parametrize("text", ["cbind(s, n - s)", "cbind(yes = s, no = n - s)", "cbind(n * (s / n), n - s)"])
def test_cbind_gives_successes_and_trials(text):
    _, recorded = left(text)
    np.testing.assert_array_equal([recorded.recorded, recorded.trials], [DATA.s, DATA.n])


@pytest.mark.parametrize(
    "text",
    [
        "Surv(time, dead)",
        "Surv(time, dead + 1)",
        "Surv(time, dead == 1)",
        "Surv(event = smokes == 'Yes', time = time)",
        "survival::Surv(time, !(dead == 0), type='right')",
    ],
)
def test_every_coding_of_an_event_gives_the_same_intervals(text):
    np.testing.assert_array_equal(left(text)[1].intervals, [[2, 3, 5, 7], [2, INF, INF, 7]])


def test_times_may_be_censored_on_the_left():
    np.testing.assert_array_equal(left("Surv(time, dead, type='left')")[1].intervals, [[2, -INF, -INF, 7], DATA.time])


def test_new_rows_keep_the_fitted_coding_of_events():
    outcome, _ = left("Surv(time, dead)", DATA.assign(dead=DATA.dead + 1))
    assert read_outcomes(outcome, Frame({"time": [4], "dead": [1]}), {}).intervals[1] == INF


@pytest.mark.parametrize("dropna", [False, True])
def test_an_open_end_is_not_a_missing_value(dropna):
    _, recorded = left('Surv(lower, upper, type="interval2")', dropna=dropna)
    np.testing.assert_array_equal(recorded.intervals, [[-INF, 1, 2, 3], [2, 1, INF, 5]])
    np.testing.assert_array_equal(recorded.recorded, [2, 1, 2, 4])


def test_an_interval_with_neither_end_is_missing():
    data, text = DATA.assign(upper=[NAN, 1, NAN, 5]), 'Surv(log(lower), log(upper), type="interval2")'
    with pytest.raises(ValueError, match=r"1 of 4 rows have missing values.*dropna=True"):
        left(text, data)
    np.testing.assert_allclose(left(text, data, dropna=True)[1].intervals, np.log([[1, 2, 3], [1, INF, 5]]))


@pytest.mark.parametrize(
    ("text", "labels", "scores"),
    [
        ("smokes", ["no", "Yes"], [1, 0, 0, 1]),
        ("pain", ["none", "mild", "fair", "bad"], [0, 3, 1, 3]),
        ("I(pain >= 'fair')", ["False", "True"], [0, 1, 0, 1]),
        ("factor(dead)", ["0", "1"], [1, 0, 0, 1]),
        ("ordered(city, levels=c('c', 'a', 'b'))", ["c", "a", "b"], [1, 2, 0, 1]),
    ],
)
def test_labels_are_scored_in_their_order_in_fitted_and_new_rows(text, labels, scores):
    outcome, recorded = left(text)
    assert (outcome.labels, list(recorded.y)) == (labels, scores)
    assert read_outcomes(outcome, Frame(DATA[1:2].astype({"pain": str})), {}).y == scores[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("city", "3 levels with no order"),
        ("day", "is a date"),
        ("s | trials(n)", r"cbind\(s, n - s\)"),
        ("p(s, n)", r"cbind\(s, n - s\)"),
        ("time | cens(1 - dead)", r"Surv\(time, event\)"),
        ("cbind(s, s - n)", "failures must be whole numbers from 0 up, but s - n is -4"),
        ("cbind(s / n, n)", "successes must be whole numbers"),
        ("cbind(s, 2 * s)", "no trials in 1 row"),
        ("cbind(s, n, x)", "needs two columns"),
        ("Surv(time, s)", "the event has the values 0, 1, 3, 5"),
        ("Surv(time, smokes)", "Say which of them is the event"),
        ("Surv(time, time, dead)", "never at risk"),
        ("Surv(upper, lower, type='interval2')", "1 empty interval.* from 5 to 3"),
        ("Surv(sqrt(lower - 2), upper, type='interval2')", "undefined in 1 row"),
        ("log(Surv(time, dead))", "whole left side"),
        ("x", "on both sides"),
    ],
)
def test_a_bad_left_side_names_its_fault(text, message):
    with pytest.raises(ValueError, match=message):
        left(text)
