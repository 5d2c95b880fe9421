"""Finished replicates, in one SQLite file. Each is one transaction, so a killed run loses none and repeats none."""

import contextlib
import json
import os
import sqlite3
from pathlib import Path
from typing import Any

from pymc_dpglm.core.version import VERSION
from pymc_dpglm.study.replicate import Estimate, Replicate, Task

FORMAT = 2
"""Format 1 had the same tables, but no release among the study's traits."""
_APPLICATION = int.from_bytes(b"DPGS")
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {FORMAT};
    CREATE TABLE IF NOT EXISTS study (name TEXT PRIMARY KEY, value TEXT);
    CREATE TABLE IF NOT EXISTS replicates (
        scenario TEXT, replicate INTEGER, estimates TEXT, error TEXT, PRIMARY KEY (scenario, replicate)
    );
    COMMIT;
"""


class AnotherStudyError(ValueError):
    """The store was made by a study whose traits named in `changed` were different."""

    changed: list[str]


def _check_format(database: sqlite3.Connection, path: Any) -> None:
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
        raise ValueError(f"{path} is a database, but not the store of a study. Name another file.")
    if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
        raise ValueError(f"{path} has format {version}, and this version reads up to {FORMAT}. Upgrade pymc-dpglm.")


def _outcomes(database: sqlite3.Connection) -> dict[Task, Replicate]:
    return {
        Task(scenario, replicate): Replicate([Estimate(*row) for row in json.loads(estimates)], error)
        for scenario, replicate, estimates, error in database.execute("SELECT * FROM replicates")
    }


def read(path: str | os.PathLike[str]) -> dict[Task, Replicate]:
    """The replicates of a store, whatever study made it."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no store at {path}.")
    try:
        with contextlib.closing(sqlite3.connect(path, timeout=60)) as database:
            _check_format(database, path)
            return _outcomes(database)
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{path} cannot be read as the store of a study ({error}).") from None


class Store:
    """With no path it is in memory. `identity` has the traits by which the file knows its study."""

    def __init__(self, path: str | os.PathLike[str] | None, identity: dict[str, Any]) -> None:
        self._path = path
        try:
            self._database = sqlite3.connect(":memory:" if path is None else path, timeout=60)
        except sqlite3.Error as error:
            raise OSError(
                f"The store {path} cannot be opened ({error}). Name a file in a folder that exists."
            ) from None
        try:
            self._claim({name: str(value) for name, value in identity.items()})
        except BaseException as error:
            self.close()
            if isinstance(error, sqlite3.DatabaseError):
                raise ValueError(f"{path} cannot be used as the store of a study ({error}).") from None
            raise

    def _one(self, query: str) -> int:
        return self._database.execute(query).fetchone()[0]

    def _claim(self, identity: dict[str, str]) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master"):
            self._database.executescript(_SCHEMA)
        _check_format(self._database, self._path)
        with self._database:
            if not self._one("SELECT count(*) FROM replicates WHERE error IS NULL"):
                # Nothing has worked yet, so a corrected function, or another release, may start afresh.
                self._database.execute("DELETE FROM replicates")
                self._database.execute(f"PRAGMA user_version = {FORMAT}")
                traits = identity | {"release": VERSION}
                self._database.executemany("INSERT OR REPLACE INTO study VALUES (?, ?)", traits.items())
        self._traits = dict(self._database.execute("SELECT name, value FROM study"))
        if changed := [name for name in identity if self._traits.get(name) != identity[name]]:
            self.check_release()
            error = AnotherStudyError(
                f"{self._path} holds another study, with a different {' and '.join(changed)}. Name another file, or "
                "delete this one to start again. dp.study.Results.load reads the replicates that it has."
            )
            error.changed = changed
            raise error

    def check_release(self) -> None:
        """Refuse to add to another release's replicates, since the same call may fit another model there."""
        if (release := self._traits.get("release", "0.3.0 or earlier")) != VERSION:
            raise ValueError(
                f"{self._path} was made by release {release} of pymc-dpglm, and this is {VERSION}, whose models may "
                "differ. So it takes no new replicates. dp.study.Results.load reads those that it has. For new ones, "
                "name another file."
            )

    def add(self, task: Task, outcome: Replicate) -> None:
        row = *task, json.dumps(outcome.estimates), outcome.error
        with self._database:
            self._database.execute("INSERT OR REPLACE INTO replicates VALUES (?, ?, ?, ?)", row)

    def outcomes(self) -> dict[Task, Replicate]:
        return _outcomes(self._database)

    def close(self) -> None:
        self._database.close()
