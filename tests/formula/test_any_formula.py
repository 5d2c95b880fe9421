"""Whatever is typed gives a design or a clear error within the limits, and a saved one runs only listed functions."""

import random
import re
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_dpglm
from pymc_dpglm.formula.expressions import Expression
from pymc_dpglm.formula.functions import FUNCTIONS, KNOWN
from pymc_dpglm.formula.limits import MOST_COLUMNS
from pymc_dpglm.formula.reading import read
from tests.formula.against_r.make import data
from tests.frames import saved_and_loaded

DATA = data()[::5]
PACKAGE = Path(pymc_dpglm.__file__).parent
COLUMNS = ["x", "z", "u", "k", "f", "g", "flag", "edu", "day", "`x`"]
VALUES = ["0", "1", "2", "3", "0.5", "1e999", "1000000000", "'a'", "'mid'", "TRUE", "NULL", "Sum", "1:3", ".", "[1, 2]"]
OPERATORS = ["+", "+", "+", "-", "*", ":", "/", "^", "%in%", "|", "||", "&", "==", ">=", ",", "%%"]
KEYWORDS = ["", "", "", "df=", "by=", "k=", "levels=", "knots=", "type=", "state="]
STRAY = [*"()[]{}'\"`~!\\#$=;\n\0é", "lambda", "_0", ".T", "::"]


def random_text(rng, depth, atoms, functions):
    """Mostly well formed, since pure noise is refused at its first token."""
    choice = rng.random()
    if not depth or choice < 0.3:
        return rng.choice(atoms if choice < 0.98 else STRAY)
    parts = [random_text(rng, depth - 1, atoms, functions) for _ in range(2)]
    if choice < 0.6:
        return f"{parts[0]} {rng.choice(OPERATORS)} {parts[1]}"
    if choice < 0.9:
        return f"{rng.choice(functions)}({parts[0]}{rng.choice(['', f', {rng.choice(KEYWORDS)}{parts[1]}'])})"
    return f"({parts[0]})" if choice < 0.96 else rng.choice(STRAY).join(parts)


def assert_ours(error, text):
    """Raised by a line of this package, and not merely let through."""
    trace = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    source = Path(trace.tb_frame.f_code.co_filename)
    assert source.is_relative_to(PACKAGE), (text, error)
    assert source.read_text("utf-8").splitlines()[trace.tb_lineno - 1].lstrip().startswith("raise"), (text, error)


@pytest.mark.filterwarnings("error", "ignore::pymc_dpglm.ModelWarning", "ignore::pymc_dpglm.DataWarning")
def test_any_string_of_tokens_gives_a_design_that_survives_saving_or_our_error(n_formulas=1500):
    rng, accepted = random.Random(0), 0
    atoms, functions = 4 * COLUMNS + VALUES, [*KNOWN, *["I", "s", "C", "offset", "cbind", "Surv"] * 4]
    for _ in range(n_formulas):
        left = "y" if rng.random() < 0.8 else random_text(rng, 2, atoms, functions)
        formula = f"{left} ~ {random_text(rng, 3, atoms, functions)}"
        try:
            found = read(formula, DATA, {})
            given = found.data.columns, len(DATA), {}
            X, _ = found.designs["mu"].fixed.matrix(*given), found.designs["mu"].offset(*given)
        except ValueError as error:
            assert_ours(error, formula)
            continue
        accepted += 1
        saved = saved_and_loaded(found.designs["mu"])
        assert np.isfinite(X).all() and X.shape == (len(DATA), len(saved.fixed.names)), formula
        np.testing.assert_array_equal(saved.fixed.matrix(*given), X, formula)
    assert accepted > n_formulas / 5


def test_code_that_passes_as_harmless_calls_nothing_but_the_listed_functions():
    rng, callees, passed = random.Random(0), set(), 0
    atoms = [*["_0", "_1"] * 8, *VALUES, "_calls", "_calls[0]", "__builtins__", "_0.T", "(lambda: 0)", "f'{_0}'", "K"]
    functions = [*FUNCTIONS, *["_0.cumsum", "len", "_0", "K", "I(I)", "(lambda x: x)"] * 3]

    def record(frame, event, argument):
        caller = frame if event == "c_call" else frame.f_back
        if event in ("call", "c_call") and caller.f_code.co_filename == "formula":
            callees.add(argument.__qualname__ if event == "c_call" else frame.f_code.co_qualname)

    for _ in range(1500):
        part = Expression("term", random_text(rng, 2, atoms, functions), ["x", "f"], {"K": 2, "len": 3}, [])
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            if not part.is_harmless():
                continue
            passed += 1
            sys.setprofile(record)
            try:
                part.evaluate({"x": DATA.x.to_numpy(), "f": pd.Categorical(DATA.f)}, {})
            except ValueError as error:
                assert_ours(error, part.code)
            finally:
                sys.setprofile(None)
    assert passed > 500
    by_operators = {name for name in callees if re.search("zerodim|Categorical|Error", name)}  # As -f or f < 1 cause.
    assert callees - by_operators == {"_Rewriter._call.<locals>.<lambda>"}


WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 31)), columns=["y", *(f"x{k}" for k in range(30))])
WIDE = WIDE.join((WIDE > 0).add_prefix("is_")).assign(id=[f"p{k}" for k in range(2000)])
NAMES = list(WIDE)[1:31]


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        (" * ".join(NAMES), "500 columns"),
        (f"({' + '.join(NAMES)})^20", "500 columns"),
        (f"({' + '.join(NAMES)})^1000000000", "500 columns"),
        (f"({' * '.join(NAMES)} | id)", "500 columns"),
        (" * ".join(NAMES[:10]), "limit is 500"),
        (":".join(f"is_{name}" for name in NAMES), "limit is 500"),
        (" + ".join(":".join(f"is_x{(j * k) % 29}" for k in range(8)) for j in range(29)), "limit is 500"),
        (":".join(f"ns({name}, 9)" for name in NAMES), "limit is 500"),
        (" + ".join(f"ns({name}, 400)" for name in NAMES), "limit is 500"),
        (":".join([f"({' * '.join(NAMES[:9])})"] * 20), "1,000,000 steps"),
        ("C(id, Helmert)", "limit is 500"),
        ("ns(x0, df=1000000000)", "500 columns"),
        ("bs(x0, df=10^9)", "500 columns"),
        ("bs(x0, degree=1000000000)", "500 columns"),
        ("poly(x0, 1e9, raw=TRUE)", "500 columns"),
        ("cut(x0, 1000000000)", "500 columns"),
        ("s(x0, k=1000000000)", "500 columns"),
        ("I(x0 %in% 1:1000000000)", "100 values"),
        ("I(x0 + 'a' * 1000000000)", "needs numbers"),
        ("(" * 1000 + "x0" + ")" * 1000, "limit of 50"),
        (" + ".join(["x0"] * 100_000), "limit is 50,000"),
        (f"I({'+'.join(['x0'] * 5000)})", "too long"),
        (f"({' + '.join(NAMES)} | id)", "limit is 10"),
    ],
    ids=lambda text: text[:30],
)
def test_a_formula_past_a_limit_is_refused_before_the_memory_is_taken(terms, limit):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=limit):
            read(f"y ~ {terms}", WIDE, {})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 8 * len(WIDE) * MOST_COLUMNS  # Eight copies of the largest design that is allowed.
