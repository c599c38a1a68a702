"""From files and settings to a source and settings that fit it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pipeline._preflight.arms import listed
from pipeline._preflight.covariates import Kinds, with_kinds
from pipeline._preflight.findings import Findings, SampleTooSmall
from subtle._errors import InputError
from transforms._io import files
from transforms._io.files import Reader
from transforms._mapping import open_mapped
from transforms._settings import Settings


@dataclass(frozen=True)
class Prepared:
    """Settings that fit the files, the source that reads them, and what to tell the user."""

    settings: Settings
    source: files.FileSource
    busy: int  # experiments that have rows
    warnings: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def prepare(
    inputs: list[str],
    settings: Settings,
    *,
    shuffle: bool,
    seed: int,
    stored_kinds: Mapping[str, Kinds] | None = None,
) -> Prepared:
    """Look at `inputs`: tables in full, large JSON files by a sample, pipes by their beginning.

    A running experiment keeps its `stored_kinds`, whatever its covariates look like now.
    """
    stored, as_read, readers = stored_kinds or {}, settings, []
    if stored:
        running = (with_kinds(each, stored.get(each.name, {})) for each in settings.experiments)
        as_read = dataclasses.replace(settings, experiments=tuple(running))
    for path in files.expand(inputs):
        readers.append(open_mapped(files.origin_of(path), as_read))
        if shuffle:
            readers[-1].origin.complete()
    try:
        try:
            findings = Findings(readers, settings, stored, shuffle=shuffle, whole=False)
        except SampleTooSmall:
            findings = Findings(readers, settings, stored, shuffle=shuffle, whole=True)
    except InputError as error:
        # A wrong guess at the code page or the sheet may well be the cause.
        raise InputError(" ".join([str(error), *_reader_notes(readers)[:1]])) from None
    for reader in readers:
        reader.request = files.Request.of(findings.settings)
    settings = findings.settings
    # The join puts rows in the order of their times, whatever the order of the files.
    if shuffle and not all(experiment.joined for experiment in settings.experiments):
        source: files.FileSource = files.ShuffledSource(readers, settings.fields(), seed)
        never_late = dataclasses.replace(settings.input, allowed_lateness=None)
        settings = dataclasses.replace(settings, input=never_late)
    else:
        source = files.FileSource(readers)
    notes = [*_reader_notes(readers), *findings.notes]
    return Prepared(settings, source, findings.busy, findings.warnings, notes)


def _reader_notes(readers: Sequence[Reader]) -> list[str]:
    notes = [note for reader in readers for note in reader.notes()]
    if len(notes) > 3:
        names = [reader.name for reader in readers if reader.notes()]
        return [notes[0], f"The same goes for {listed(names[1:], 3)}."]
    return notes
