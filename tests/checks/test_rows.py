"""Data that fit as given, but were probably meant otherwise."""

import re

import numpy as np
import pandas as pd
import pytest

from pymc_dpglm.checks.rows import separating_direction
from tests.frames import warnings_before_sampling

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=60), "n": rng.integers(20, 60, 60), "g": np.tile(list("abc"), 20)})
DATA["s"], DATA["u"], DATA["score"] = rng.binomial(DATA.n, 0.4), rng.uniform(0.1, 0.9, 60), rng.integers(0, 11, 60)
DATA["lo"], DATA["coin"] = np.floor(5 * DATA.u), rng.integers(0, 2, 60)
DATA = DATA.assign(
    rounded=(DATA.s / DATA.n).round(3),
    percent=(100 * DATA.s / DATA.n).round(1),
    hi=DATA.lo + 1,
    mid=DATA.lo + 0.5,
    top=np.where(DATA.lo < 4, DATA.lo + 1, DATA.lo + 0.5),
    absent=DATA.s * (DATA.g != "b"),
    end=np.where(DATA.g == "c", DATA.u, np.inf),
    survey=rng.integers(100_000, 220_000, 60),
    padded=np.tile(["a", "b", "b "], 20),
    cased=np.tile(["a", "b", "B"], 20),
    accented=np.tile(["a", "\u00e9", "e\u0301"], 20),
    hits=rng.binomial(1_000_000, 1 / (1 + np.exp(-DATA.x))),
)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("s/n ~ x", {"link": "logit", "weights": "n"}, "frequency weights.*cbind"),
        ("rounded ~ x", {"weights": "n"}, "frequency weights.*cbind"),
        ("percent ~ x", {"link": "probit", "support": (0, 100), "weights": "n"}, "frequency weights.*cbind"),
        ("3 * s/n ~ x", {"link": "log", "weights": "n"}, r"offset\(log\(n\)\)"),
        ("u ~ x", {"link": "logit", "weights": "survey"}, "sampling_weights='survey'"),
        ("coin ~ g", {"link": "logit", "weights": "survey"}, "sampling_weights='survey'"),
        ("Surv(pmin(u, 0.2), u < 0.2) ~ x", {"link": "log"}, "censored in [89].% of the rows.*above a limit"),
        ("pmax(u, 0.8) ~ x", {"censoring": (0.8, None)}, "censored in [89].% of the rows.*below a limit"),
        ("Surv(x, coin) ~ u", {}, "the time is negative"),
        ("Surv(u - 0.2, coin) ~ x", {"sigma": "1"}, "the time is negative"),
        ("ifelse(g == 'a', 0.5, u) ~ x + g", {"sigma": "1"}, "0.5 in all 20 rows of one group.*position 0 "),
        ("u ~ padded", {}, "'b' and 'b '"),
        ("u ~ x + (1 | cased)", {}, "'B' and 'b'"),
        ("u ~ x", {"sigma": "I(accented == 'é')"}, "differ only in case, spaces, stray punctuation or encoding"),
        ("cbind(hits, 1e6 - hits) ~ x", {}, "1,000,000 trials.*times too wide"),
        ("mid ~ x", {"censoring": ("lo", "hi")}, "No row is censored.*interval2"),
        ("mid ~ x", {"censoring": ("lo", "top")}, "midway between their limits.*interval2"),
        ("I(x > 0) ~ x", {"link": "logit"}, "separation by x:"),
        ("coin * (g != 'b') ~ x + g", {"link": "cloglog"}, r"separation by g\[T.b\]:"),
        ("absent ~ x + g", {"link": "log", "support": "count"}, r"separation by g\[T.b\]:"),
        ("u ~ x + g", {"censoring": (None, "end")}, r"separation by g\[T.c\]:"),
    ],
)
def test_a_likely_mistake_is_named(formula, options, message):
    [warning] = warnings_before_sampling(formula, DATA, **options)
    assert re.search(message, warning)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("u ~ x", {"link": "logit", "weights": "n"}),
        ("coin ~ x + g", {"link": "logit", "weights": "n"}),
        ("score / 10 ~ x", {"link": "logit", "weights": "n"}),
        ("s ~ x", {"link": "log", "support": "count", "weights": "n"}),
        ("absent ~ x", {"link": "log", "support": "count"}),
        ("pmin(u, 0.7) ~ x + g", {"censoring": (0, 0.7)}),
        ("Surv(log(u), coin) ~ x", {}),
        ("round(u, 2) ~ g * C(coin)", {"sigma": "1"}),
        ("cbind(round(hits / 1000), 1000 - round(hits / 1000)) ~ x", {}),
    ],
)
def test_ordinary_data_bring_no_warning(formula, options):
    assert not warnings_before_sampling(formula, DATA, **options)


def test_one_row_on_the_wrong_side_of_a_plane_among_many_ends_separation():
    X = np.column_stack([np.ones(20_000), np.random.default_rng(1).normal(size=(20_000, 3))])
    signs = np.sign(X @ [0.3, 1, -2, 0])
    assert (signs * (X @ separating_direction(X, signs)) > -1e-7).all()
    signs[np.argmin(np.abs(X @ [0.3, 1, -2, 0] - 0.5))] = -1
    assert separating_direction(X, signs) is None


def test_a_boolean_outcome_on_the_real_line_is_told_its_link():
    assert any('pass link="logit"' in warning for warning in warnings_before_sampling("I(coin > 0) ~ x", DATA))


def test_a_table_of_large_frequencies_is_not_taken_for_a_survey():
    table = pd.DataFrame({"y": np.arange(60) % 2, "x": np.arange(60) // 2, "copies": DATA.survey})
    assert not warnings_before_sampling("y ~ x", table, link="logit", weights="copies")
