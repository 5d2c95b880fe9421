"""Outcomes that are too coarse for sigma are refused, or bring a warning."""

import numpy as np
import pandas as pd
import pytest

from tests.frames import unsampled, warnings_before_sampling

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.arange(200) % 2, "k": np.arange(200) % 5, "e": rng.normal(size=200)})
DATA["y"] = (3 + 0.5 * DATA.g + 0.8 * DATA.e).round().clip(1, 5)


@pytest.mark.parametrize(("outcome", "link"), [("y", None), ("y / 2", None), ("y", "log"), ("pmax(e, 0)", None)])
def test_a_coarse_or_heaped_outcome_is_refused(outcome, link):
    with pytest.raises(ValueError, match="rounded or heaped"):
        unsampled(f"{outcome} ~ g", DATA, sigma="1", link=link)


def test_rounding_that_is_coarse_only_within_groups_brings_a_warning():
    [warning] = warnings_before_sampling("I(y + 10 * k) ~ g + C(k)", DATA, sigma="1")
    assert "rounded to steps of 1," in warning


@pytest.mark.parametrize("outcome", ["round(5 * e)", 'Surv(y - 0.5, y + 0.5, type="interval2")'])
def test_fine_rounding_and_intervals_are_fitted(outcome):
    assert not warnings_before_sampling(f"{outcome} ~ g", DATA, sigma="1")
