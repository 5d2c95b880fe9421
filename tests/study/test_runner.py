import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor
import pytest

import pymc_dpglm as dp
from pymc_dpglm.study.fingerprint import fingerprint
from tests.study import normal_mean
from tests.study.normal_mean import analyse, simulate


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *arguments):
        self.submitted += 1
        return super().submit(*arguments)


def run(simulate=simulate, analyse=analyse, replicates=6, **options):
    options = {"executor": ThreadPoolExecutor(1), "progressbar": False} | options
    return dp.study.run(simulate, analyse, replicates=replicates, **options)


@pytest.mark.statistical(false_alarms=0.005)
def test_measures_and_their_errors_are_the_textbooks():
    table = run(replicates=300, scenarios={"n": [4, 100]}, prob=0.9).table.set_index(["n", "quantity"])
    for n in (4, 100):
        row, sd = table.loc[n, "mean"], 2 / np.sqrt(n)
        for name, expected in {"bias": 0, "rmse": sd, "coverage": 0.9, "length": 2 * 1.645 * sd}.items():
            assert row[name] == pytest.approx(expected, abs=3.5 * row[f"{name}_se"] + 0.005 * expected)
        errors = np.array([sd, sd / np.sqrt(2), 0.3]) / np.sqrt(300)
        np.testing.assert_allclose(row[["bias_se", "rmse_se", "coverage_se"]].astype(float), errors, rtol=0.25)
    assert table.loc[(4, "largest"), ["bias", "coverage"]].isna().all()


@pytest.mark.slow
def test_results_do_not_depend_on_the_executor_or_on_the_other_scenarios(capsys):
    from distributed import Client, LocalCluster

    expected = run(scenarios={"n": [5, 9]}).estimates
    pd.testing.assert_frame_equal(run(scenarios={"n": [5, 9]}, executor=None, progressbar=True).estimates, expected)
    assert "Replicates" in capsys.readouterr().out
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        found = run(lambda rng, n: simulate(rng, n), scenarios={"n": [9]}, executor=client).estimates
    pd.testing.assert_frame_equal(found, expected[expected.n == 9].reset_index(drop=True))
    assert not run(scenarios={"n": [5, 9]}, random_seed=1).estimates.equals(expected)


def test_threads_neither_see_nor_leave_each_others_flags():
    def under_flags(y, rng):
        with pytensor.config.change_flags(traceback__limit=int(rng.integers(100, 1000))):
            time.sleep(0.01)  # Any other thread now has time to change the flag.
            return {"mean": pytensor.config.traceback__limit}

    before = pytensor.config.traceback__limit
    found = run(analyse=under_flags, replicates=9, executor=ThreadPoolExecutor(3)).estimates
    assert pytensor.config.traceback__limit == before
    pd.testing.assert_frame_equal(found, run(analyse=under_flags, replicates=9).estimates)


def test_a_replicate_may_run_a_study_of_its_own():
    def nested(y, rng):
        return {"mean": len(run(replicates=3, executor=ThreadPoolExecutor(2)).estimates)}

    assert list(run(analyse=nested, replicates=2, executor=ThreadPoolExecutor(2)).estimates.estimate) == [6, 6]


def stored(path):
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(f"file:{path}?mode=rw", uri=True)) as db,
    ):
        return db.execute("SELECT count(*) FROM replicates").fetchone()[0]
    return 0


def test_a_killed_run_resumes_with_nothing_lost_or_repeated(tmp_path):
    with subprocess.Popen([sys.executable, normal_mean.__file__, store := tmp_path / "study.sqlite"]) as process:
        while stored(store) < 5 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert 5 <= (kept := stored(store)) < 60
    resumed = run(replicates=60, store=store, executor=(executor := Counting(1)))
    assert executor.submitted == 60 - kept
    pd.testing.assert_frame_equal(resumed.estimates, run(replicates=60).estimates)


def test_a_store_of_the_first_format_opens_whole_and_takes_no_new_replicates(tmp_path):
    store = shutil.copy(Path(__file__).parent / "format1.sqlite", tmp_path)
    found = run(replicates=3, store=store, executor=(executor := Counting(1)))
    assert executor.submitted == 0
    pd.testing.assert_frame_equal(found.estimates, run(replicates=3).estimates)
    with pytest.raises(ValueError, match="takes no new replicates"):
        run(replicates=4, store=store)


def test_a_store_resumes_on_a_system_with_another_line_ending(tmp_path, monkeypatch):
    with_table = partial(lambda rng, table: simulate(rng), table=pd.DataFrame({"sd": [1, 2]}))
    run(with_table, replicates=2, store=(store := tmp_path / "study.sqlite"))
    monkeypatch.setattr(os, "linesep", "\r\n")
    run(with_table, replicates=3, store=store, executor=(executor := Counting(1)))
    assert executor.submitted == 1


def test_another_releases_store_gives_its_replicates_and_takes_no_more(tmp_path, monkeypatch):
    before = run(replicates=2, store=(store := tmp_path / "study.sqlite"))
    monkeypatch.setattr("pymc_dpglm.study.store.VERSION", "9.0")
    pd.testing.assert_frame_equal(run(replicates=2, store=store).estimates, before.estimates)
    with pytest.raises(ValueError, match=rf"made by release {dp.__version__} .* this is 9\.0.*takes no new replicates"):
        run(replicates=3, store=store)
    assert stored(store) == 2


def test_the_store_of_another_study_is_refused_and_kept(tmp_path):
    run(store=(store := tmp_path / "study.sqlite"))
    for changes in ({"random_seed": 1}, {"prob": 0.9}, {"simulate": partial(simulate, n=7)}):
        with pytest.raises(ValueError, match=f"another study, with a different {next(iter(changes))}"):
            run(store=store, **changes)
    assert stored(store) == 6
    (other := tmp_path / "notes.txt").write_text("Not a database. " * 20)
    with pytest.raises(ValueError, match="cannot be used as the store"):
        run(store=other)
    assert other.read_text().startswith("Not a database.")


def test_a_fingerprint_follows_what_a_function_reads():
    def make(shift, table):
        return lambda rng: rng.normal(shift, table["sd"][0])

    pairs = [(0, [1]), (0, [1]), (1, [1]), (0, [2])]
    prints = [fingerprint(make(shift, pd.DataFrame({"sd": sd}))) for shift, sd in pairs]
    assert prints[0] == prints[1]
    assert len(set(prints)) == 3


@pytest.mark.parametrize("error", [BrokenProcessPool, ConnectionResetError, EOFError])
def test_workers_that_cannot_start_point_to_the_main_guard(error):
    """Which of these a script with no guard gets depends on how its system starts processes."""

    class Broken(ThreadPoolExecutor):
        def submit(self, *arguments):
            raise error

    with pytest.raises(RuntimeError, match=r"__main__.*Python 3\.14"):
        run(executor=Broken())


def test_failed_replicates_are_counted_and_listed():
    def fragile(y, rng):
        return {"mean": y.mean() if y[0] < 1 else np.nan}

    with pytest.warns(dp.SamplingWarning, match="of 20 replicates failed.*not finite"):
        results = run(analyse=fragile, replicates=20)
    assert sorted([*results.failures.replicate, *results.estimates.replicate]) == list(range(20))
    assert results.table[["replicates", "failed"]].to_numpy().tolist() == [
        [len(results.estimates), len(results.failures)]
    ]
    with pytest.raises(RuntimeError, match=r"(?s)Every replicate failed.*which analyse did not estimate"):
        run(analyse=lambda y, rng: {"other": 1.0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be"),
        ({"scenarios": {"bias": [1]}}, "cannot be named 'bias'"),
        ({"scenarios": {"n": [[1, 2]]}}, "list of numbers or strings"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)


def test_a_store_is_read_without_its_functions(tmp_path):
    made = run(replicates=3, scenarios={"n": [4, 100]}, store=(store := tmp_path / "study.sqlite"))
    pd.testing.assert_frame_equal(dp.study.Results.load(store).table, made.table)
    with pytest.raises(FileNotFoundError, match="no store"):
        dp.study.Results.load(tmp_path / "absent.sqlite")
    with pytest.raises(ValueError, match="cannot be read as the store"):
        dp.study.Results.load(shutil.copy(__file__, tmp_path))
