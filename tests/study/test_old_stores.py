import shutil
from pathlib import Path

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


@pytest.fixture(scope="module")
def own_store(pilot, tmp_path_factory):
    """The same plan, begun by this release."""
    assurance(pilot, path := tmp_path_factory.mktemp("study") / "own.sqlite", replicates=1)
    return path


def assurance(pilot, store, **changes):
    options = PLAN | {"replicates": 3, "executor": Counting(1), "progressbar": False} | changes
    return dp.study.assurance(pilot, store=store, **options), options["executor"].submitted


def test_a_store_of_the_second_release_gives_its_table_and_is_left_as_it_was(pilot, store):
    original = store.read_bytes()
    table, submitted = assurance(pilot, store, replicates=2)
    assert (submitted, list(table.assurance), list(table.failed)) == (0, [1, 0], [0, 0])
    assert store.read_bytes() == original


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"design": PLAN["design"] + 1}, "design"),
        ({"criterion": lambda fit: True}, "criterion or sampling option"),
        ({"draws": 11}, "criterion or sampling option"),
        ({"random_seed": 4}, "random_seed"),
    ],
)
def test_a_store_refuses_another_plan(pilot, own_store, change, cause):
    with pytest.raises(ValueError, match=rf"with a different {cause}\."):
        assurance(pilot, own_store, **change)


def test_it_refuses_a_pilot_with_other_draws(own_store):
    other = dp.load(HERE / "format2_pilot.nc")
    other.idata.posterior["beta"].values[..., 0] += 0.01
    with pytest.raises(ValueError, match=r"different pilot.*fitted anew.*Results\.load"):
        assurance(other, own_store)


@pytest.mark.parametrize("path", sorted(HERE.glob("*_assurance*.sqlite")), ids=lambda path: path.stem)
def test_an_earlier_releases_store_opens_whole_and_takes_no_new_replicates(path, pilot, tmp_path):
    store = Path(shutil.copy(path, tmp_path))
    with pytest.raises(ValueError, match=r"made by release 0\.3\.0 or earlier.*takes no new replicates"):
        assurance(pilot if path.stem.startswith("format2") else dp.load(SAVED / PILOT), store)
    table = dp.study.Results.load(store).table
    assert table[["n", "quantity", "replicates"]].to_numpy().tolist() == [[60, "rising", 2], [60, "falling", 2]]
    assert store.read_bytes() == path.read_bytes()
