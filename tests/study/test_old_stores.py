import shutil
from pathlib import Path

import pandas as pd
import pytest

import pymc_dpglm as dp
from tests.study.old_plan import PILOT, PLAN
from tests.study.test_runner import Counting

HERE = Path(__file__).parent
SAVED = HERE.parent / "storage" / "saved"
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(scope="module")
def pilot():
    return dp.load(HERE / "format2_pilot.nc")


@pytest.fixture
def store(tmp_path):
    return Path(shutil.copy(HERE / "format2_assurance.sqlite", tmp_path))


def assurance(pilot, store, **changes):
    options = PLAN | {"replicates": 3, "executor": Counting(1), "progressbar": False} | changes
    return dp.study.assurance(pilot, store=store, **options), options["executor"].submitted


@pytest.mark.filterwarnings("error:.*seems to come from")
def test_a_store_of_the_second_release_keeps_its_replicates_and_gains_the_missing(pilot, store):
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
    other, original = dp.load(HERE / "format2_pilot.nc"), store.read_bytes()
    other.idata.posterior["beta"].values[..., 0] += 0.01
    with pytest.raises(ValueError, match=r"different pilot.*fitted anew.*Results\.load"):
        assurance(other, store)
    table = dp.study.Results.load(store).table
    assert table[["n", "quantity", "replicates", "mean"]].to_numpy().tolist() == [
        [60, "rising", 2, 1],
        [60, "falling", 2, 0],
    ]
    assert store.read_bytes() == original


@pytest.mark.parametrize("path", sorted(HERE.glob("format1_assurance_*.sqlite")), ids=lambda path: path.stem)
def test_a_store_of_the_first_release_goes_on_with_a_warning_that_it_cannot_be_checked(path, tmp_path):
    pilot, store = dp.load(SAVED / PILOT), shutil.copy(path, tmp_path)
    before = dp.study.Results.load(store).estimates
    with pytest.raises(ValueError, match="random_seed"):
        assurance(pilot, store, random_seed=4)
    with pytest.warns(UserWarning, match="seems to come from version 0.1"):
        table, submitted = assurance(pilot, store)
    assert (submitted, list(table.failed)) == (1, [0, 0])
    pd.testing.assert_frame_equal(dp.study.Results.load(store).estimates[:4], before)
