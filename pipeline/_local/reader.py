"""A state folder as an onlooker sees it, whether or not a job is using it."""

import contextlib
import sqlite3
from pathlib import Path
from typing import Self

from pipeline._local.folder import StateFolder, require_state


class StateReader(StateFolder):
    """One snapshot, for one thread. It takes no lock that a job needs, and creates no file."""

    def __init__(self, folder: Path | str) -> None:
        super().__init__(Path(folder))
        require_state(self.folder)
        # With no log, no job is running. SQLite would make one, which might belong to another user.
        mode = "mode=ro" if Path(f"{self.path}-wal").exists() else "immutable=1"
        with contextlib.ExitStack() as on_failure, self._explained():
            self._check_marker()
            self.connect_to_read(mode)
            on_failure.callback(self.connection.close)
            self.connection.execute("BEGIN")
            self._checked_version()
            on_failure.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.connection.close()
        if isinstance(error, sqlite3.Error):
            with self._explained():
                raise error

    def waiting(self) -> dict[str, int]:
        """How many events each sink has yet to take."""
        run = self.connection.execute
        if not run("SELECT 1 FROM sqlite_master WHERE name = 'outbox'").fetchone():
            return {}
        count = "SELECT count(*) FROM outbox WHERE outbox.sink = outbox_sinks.sink"
        return dict(run(f"SELECT key, ({count}) FROM outbox_sinks"))
