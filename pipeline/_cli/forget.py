"""Delete the state of an experiment that is no longer in the configuration."""

import argparse
import contextlib
from pathlib import Path

from pipeline._terminal import say
from subtle._errors import InputError, suggest

EXAMPLES = """\
  subtle forget state checkout"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("state_dir", metavar="STATE_DIR", help="the folder of a stopped job")
    parser.add_argument("experiment", metavar="EXPERIMENT", help="its name in the configuration")


def run(arguments: argparse.Namespace) -> int:
    from pipeline._local import put_off
    from pipeline._local.folder import require_state
    from pipeline._local.store import LocalStore
    from transforms._data import NO_EXPERIMENT
    from transforms._experiment import TEST_STEP
    from transforms._join import forget

    folder, name = Path(arguments.state_dir), arguments.experiment
    require_state(folder)
    busy = "Stop it, forget the experiment, and start it again."
    with contextlib.closing(LocalStore(folder, durable=True, if_busy=busy)) as store:
        steps = (TEST_STEP, "status", put_off.STEP)
        known = {key for step in steps for key in store.keys(step)} - {NO_EXPERIMENT}
        if name not in known:
            raise InputError(f"{folder} holds no experiment {name!r}. {suggest(name, known)}")
        store.mark_current()
        for step in store.steps():
            for key in store.keys(step):
                cells = store.cells(step, key)
                if step not in steps:
                    forget(step, cells, name)
                elif key == name:
                    cells.clear()
        with store.transaction():
            pass
        store.compact()
    say(f"Forgot {name!r}. An experiment of that name would now start afresh.")
    return 0
