"""The votes, in SQLite. Ratings are never stored: they are rebuilt from the votes."""

import os
import secrets
import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from enhtorch.errors import FileError
from enhtorch.io.versions import check_format

FORMAT = "enhtorch-study"
FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE votes (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    observer TEXT NOT NULL,
    winner BLOB NOT NULL,
    loser BLOB NOT NULL,
    undone INTEGER NOT NULL DEFAULT 0,
    time TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP
);
INSERT INTO settings VALUES ('format', '{FORMAT}'), ('format_version', '{FORMAT_VERSION}');
COMMIT;
"""


class Vote(NamedTuple):
    """One vote. Images are named by their paths below the study's folder."""

    id: str
    observer: str
    winner: str
    loser: str


class Store:
    """The study's database. Each change is on the disk when its method returns."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._connection = sqlite3.connect(
                path, timeout=30, isolation_level=None, check_same_thread=False
            )
            self._connection.execute("PRAGMA synchronous = EXTRA")
            tables = {name for (name,) in self._connection.execute("SELECT name FROM sqlite_master")}
            if not tables:
                self._connection.executescript(_SCHEMA)
        except sqlite3.Error as error:
            raise FileError(path, f"cannot be opened as a study: {error}") from error
        settings = (
            dict(self._run("SELECT key, value FROM settings")) if not tables or "settings" in tables else {}
        )
        check_format(path, settings, FORMAT, FORMAT_VERSION)

    def _run(self, statement: str, *values: Any) -> Iterable[Any]:
        try:
            return self._connection.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            raise FileError(self.path, error) from error

    def votes(self) -> list[Vote]:
        rows = self._run("SELECT id, observer, winner, loser FROM votes WHERE NOT undone ORDER BY number")
        return [
            Vote(key, observer, os.fsdecode(winner), os.fsdecode(loser))
            for key, observer, winner, loser in rows
        ]

    def add(self, vote: Vote) -> bool:
        """Store a vote. Return False if one with this id was stored before."""
        names = os.fsencode(vote.winner), os.fsencode(vote.loser)
        insert = "INSERT OR IGNORE INTO votes (id, observer, winner, loser) VALUES (?, ?, ?, ?)"
        return self._changes(insert, vote.id, vote.observer, *names)

    def undo(self, vote_id: str, observer: str) -> bool:
        return self._changes(
            "UPDATE votes SET undone = 1 WHERE id = ? AND observer = ? AND NOT undone", vote_id, observer
        )

    def _changes(self, statement: str, *values: Any) -> bool:
        before = self._connection.total_changes
        self._run(statement, *values)
        return self._connection.total_changes > before

    def secret(self) -> str:
        """Return the link's secret. It is kept with the study, so that links survive a restart."""
        self._run("INSERT OR IGNORE INTO settings VALUES ('secret', ?)", secrets.token_urlsafe(24))
        [(value,)] = self._run("SELECT value FROM settings WHERE key = 'secret'")
        return value

    def close(self) -> None:
        self._connection.close()
