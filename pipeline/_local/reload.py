"""A reload is a restart within the process, which the old configuration survives if it fails."""

from collections.abc import Callable

from pipeline._local.driver import Driver
from pipeline._local.store import LocalStore
from pipeline._terminal import say
from subtle._errors import InputError, RunError
from transforms._data import NO_EXPERIMENT, warning
from transforms._settings import Settings


def reloaded(old: Driver, start: Callable[[], Driver], store: LocalStore) -> Driver:
    """Return the driver to go on with. Call this between rounds, when all is saved.

    The new one opens its own sources at the saved positions, since the old ones have parsed
    ahead with the old fields. Only once nothing more can fail is the old one closed.
    """
    from transforms._stateful import drop_handlers

    try:
        new = start()
    except Exception as error:
        store.discard()
        _report_failure(old, error, store)
        return old
    old.close()
    drop_handlers()
    new.counters.update(old.counters, reloads=1)
    say(f"Reloaded the configuration{_changes(old.settings, new.settings)}.")
    return new


def _report_failure(driver: Driver, error: Exception, store: LocalStore) -> None:
    known = isinstance(error, InputError | RunError)
    cause = str(error) if known else f"Unexpected {type(error).__name__}."
    # The count gives each failure an id of its own.
    attempt = (store.recall("failed_reloads") or 0) + 1
    store.remember("failed_reloads", attempt)
    message = f"The configuration was not reloaded, and the job goes on with the old one. {cause}"
    driver.warn(warning(NO_EXPERIMENT, "reload_failed", message, attempt=attempt))
    driver.counters["failed_reloads"] += 1


def _changes(old: Settings, new: Settings) -> str:
    before, after = ({each.name: each for each in settings.experiments} for settings in (old, new))
    names = {
        "added": after.keys() - before.keys(),
        "changed": {name for name in after.keys() & before.keys() if after[name] != before[name]},
        "removed": before.keys() - after.keys(),
    }
    parts = [f"{verb} {', '.join(sorted(which))}" for verb, which in names.items() if which]
    return f": {'; '.join(parts)}" if parts else ""
