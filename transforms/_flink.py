"""What a graph must do for Beam's Flink runner to restore it.

Flink saves a pending timer under its step's id, which Beam ends with a count of the steps before
it. A job with one step more or fewer then fails for ever with "No receiver found for timer". So a
step with timers takes the number that it has in the savepoint, or else had in the first release.
"""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystem import BeamIOError, CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.runners.portability.portable_runner import PortableRunner

_log = logging.getLogger(__name__)

_SAVED_ID = re.compile(rb"(ref_AppliedPTransform_[\w-]{1,100})_(\d{1,9})[: ]")


def flink_option(pipeline: beam.Pipeline, name: str) -> Any:
    """The value of an option that only the job server declares, or None."""
    if not isinstance(pipeline.runner, PortableRunner):
        return None
    options = pipeline.options.get_all_options(drop_default=True, retain_unknown_options=True)
    return options.get(name)


def keep_timer_ids(pipeline: beam.Pipeline, numbers: Mapping[str, int]) -> None:
    """Fix the ids of steps, named within the transform that is being built, with their numbers."""
    if not isinstance(pipeline.runner, PortableRunner):
        return
    path = os.environ.get("RESTORE_FROM") or flink_option(pipeline, "savepoint_path")
    saved, parent = _saved_numbers(path) if path else {}, pipeline.transforms_stack[-1]
    for step in _steps(parent):
        label = step.full_label.removeprefix(parent.full_label).removeprefix("/")
        if label in numbers:
            name = re.sub(r"[^\w-]+", "-", f"ref_AppliedPTransform_{step.full_label}", flags=re.A)
            number = saved.get(name[:100], numbers[label])
            pipeline.component_id_map._obj_to_id[step] = f"{name[:100]}_{number}"


def _steps(parent: Any) -> Iterator[Any]:
    for part in parent.parts:
        yield part
        yield from _steps(part)


def _saved_numbers(path: str) -> dict[str, int]:
    """Search a savepoint's files for the ids, which are plain text. A log will also do."""
    folder = re.sub(r"^file:/+", "/", path).removesuffix("/_metadata").rstrip("/")
    try:
        names = [folder] if os.path.isfile(folder) else _files_in(folder)
        found = {name: number for file in names for name, number in _ids_in(file)}
    except (BeamIOError, ImportError, OSError, ValueError):
        names, found = [], {}
    if not names:
        _log.warning(
            'Cannot read the savepoint %s from here. If the job fails with "No receiver found for '
            'timer", cancel it, and run this again with RESTORE_FROM set to a copy.',
            path,
        )
    return found


def _files_in(folder: str) -> list[str]:
    return [file.path for file in FileSystems.match([f"{folder}/*"])[0].metadata_list]


def _ids_in(path: str) -> Iterator[tuple[str, int]]:
    with FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED) as file:
        text = b""
        while more := file.read(1 << 24):
            text = text[-200:] + more
            yield from ((name.decode(), int(number)) for name, number in _SAVED_ID.findall(text))
