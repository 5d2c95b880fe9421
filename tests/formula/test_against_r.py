"""A formula spans what it does in R. against_r/make.py wrote R's answers, under R 4.6."""

import csv

import numpy as np
import pandas as pd
import pytest

from pymc_dpglm.formula.reading import read
from tests.formula.against_r.make import HERE, data

DATA = data()
PROBE = DATA.pop("probe").to_numpy()
ANSWERS = pd.read_csv(HERE / "answers.tsv", sep="\t", quoting=csv.QUOTE_NONE, index_col="formula")


@pytest.fixture(scope="module")
def ours():
    """For each formula, the number of columns and the squared length of the probe's projection onto them."""
    rows = []
    for formula in ANSWERS.index:
        found = read(f"y ~ {formula}", DATA, {})
        X = found.designs["mu"].fixed.matrix(found.data.columns, len(DATA), {})
        rows.append((X.shape[1], ((np.linalg.qr(X)[0].T @ PROBE) ** 2).sum()))
    return pd.DataFrame(rows, ANSWERS.index, ["rank", "projection"])


def differing(ours, rank, projection):
    return list(ours.index[(ours["rank"] != rank) | ~np.isclose(ours.projection, projection, rtol=1e-7)])


def test_every_term_is_spanned_in_full_and_with_no_spare_column(ours):
    assert differing(ours, ANSWERS.complete_rank, ANSWERS.complete_projection) == []


def test_the_span_is_rs_except_where_r_leaves_out_part_of_a_term(ours):
    """In x:z + x:f, R takes x:z for the margin of x:f, and gives f's first level no slope."""
    incomplete = list(ANSWERS.index[ANSWERS["rank"] < ANSWERS.complete_rank])
    assert differing(ours, ANSWERS["rank"], ANSWERS.projection) == incomplete
    assert "x:z + x:f" in incomplete
    assert len(incomplete) < 0.03 * len(ANSWERS)
