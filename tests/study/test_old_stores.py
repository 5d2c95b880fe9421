import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import pymc_dpglm as dp
from pymc_dpglm.formula import files
from pymc_dpglm.study import format1
from pymc_dpglm.study.fingerprint import fingerprints
from tests.study.old_plan import PILOT, PLAN
from tests.study.test_runner import Counting

HERE = Path(__file__).parent
SAVED = HERE.parent / "formula" / "saved"
STORE = HERE / f"format1_assurance_python3.{sys.version_info.minor}.sqlite"
"""One for each Python, since version 0.1 digested source code of the standard library."""
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(scope="module")
def pilot():
    return dp.load(SAVED / PILOT)


@pytest.fixture
def store(tmp_path):
    if not STORE.exists():
        pytest.skip("No store of version 0.1 was kept for this Python.")
    return Path(shutil.copy(STORE, tmp_path))


def assurance(pilot, store, **changes):
    options = PLAN | {"replicates": 3, "executor": Counting(1), "progressbar": False} | changes
    return dp.study.assurance(pilot, store=store, **options), options["executor"].submitted


def test_a_store_of_the_first_version_keeps_its_replicates_and_gains_the_missing(pilot, store):
    before = dp.study.Results.load(store).estimates
    table, submitted = assurance(pilot, store)
    after = dp.study.Results.load(store).estimates
    assert (submitted, list(table.failed), list(after.replicate)) == (1, [0, 0], [0, 0, 1, 1, 2, 2])
    pd.testing.assert_frame_equal(after[:4], before)
    assert list(table.assurance) == list(after.groupby("quantity", sort=False).estimate.mean())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"design": PLAN["design"] + 1}, "design"),
        ({"criterion": lambda fit: True}, "criterion or sampling option"),
        ({"draws": 11}, "criterion or sampling option"),
        ({"random_seed": 4}, "random_seed"),
    ],
)
def test_it_refuses_another_plan(pilot, store, change, cause):
    with pytest.raises(ValueError, match=rf"with a different {cause}\."):
        assurance(pilot, store, **change)


def test_it_refuses_a_pilot_with_other_draws_and_can_still_be_read(store):
    other, original = dp.load(SAVED / PILOT), store.read_bytes()
    other.idata.posterior["beta"].values[..., 0] += 0.01
    with pytest.raises(ValueError, match=r"different pilot.*fitted anew.*Results\.load"):
        assurance(other, store)
    table = dp.study.Results.load(store).table
    assert table[["n", "quantity", "replicates", "mean"]].to_numpy().tolist() == [
        [60, "rising", 2, 1],
        [60, "falling", 2, 0],
    ]
    assert store.read_bytes() == original


def test_saved_specifications_have_the_digests_that_the_first_version_gave_them():
    expected = json.loads((HERE / "format1_digests.json").read_text())
    assert {name: fingerprints(format1.specification(files.read(SAVED / name)[0]))[0] for name in expected} == expected
