"""Puts the guesses together as a commented configuration."""

import contextlib
import dataclasses
import os
import re
from dataclasses import dataclass
from pathlib import PurePath

from pipeline._config import parse_settings
from pipeline._propose.experiment import Draft
from pipeline._propose.layout import Layout, lay_out
from pipeline._propose.roles import Hints
from pipeline._propose.sample import Files, is_needed, open_tables
from pipeline._propose.shape import identifier
from pipeline._propose.toml import Document
from subtle._errors import InputError
from transforms._io import files, is_stream
from transforms._settings import Input, Source, check_mapping


@dataclass(frozen=True)
class Proposal:
    text: str
    notes: list[str]  # what most needs a second look
    questions: list[str]  # until these are answered, it does not run
    inputs: list[str]  # those to run it on
    flags: list[str]


def propose(inputs: list[str], shared: Input, hints: Hints, encoding: Source) -> Proposal:
    """`encoding` says how streams hold their messages."""
    check_mapping([dataclasses.replace(encoding, name="stream")], [])
    with contextlib.ExitStack() as stack:
        tables = []
        for table in open_tables(inputs, shared, encoding):
            tables.append(table)
            if isinstance(table, Files):
                stack.callback(table.close)
        stem = PurePath(inputs[0].partition("?")[0]).name.partition(".")[0]
        layout = lay_out(
            tables, shared, hints, re.sub(r"\W+", "_", stem).strip("_") or "experiment"
        )
    drafts, body = _drafts(layout), Document()
    _write_input(body, layout)
    for draft in drafts:
        draft.write(body)
    notes = [
        *list(dict.fromkeys(note for table in tables for note in table.notes))[:3],
        *layout.notes,
    ]
    questions = [layout.unit_question] if layout.unit_question else []
    for draft in drafts:
        prefix = f"Experiment {draft.name!r}: " if len(drafts) > 1 else ""
        notes += [prefix + note for note in draft.notes]
        questions += [prefix + question for question in draft.questions]
    flags = ["--state-dir", "state"] * layout.live
    flags += ["--shuffle"] * any(draft.is_sorted for draft in drafts)
    text = _head(layout, body.named).text() + body.text()
    if not questions:
        try:
            parse_settings(text)
        except InputError as error:  # such as more arms than one experiment may test
            questions.append(f"What should change? As it stands: {error}")
    return Proposal(text, notes, questions, _without_lookups(inputs, layout), flags)


def _drafts(layout: Layout) -> list[Draft]:
    drafts, failures = [], []
    for found in layout.experiments:
        try:
            drafts.append(Draft(found, layout))
        except InputError as error:
            if len(layout.experiments) == 1:
                raise
            failures.append(f"The experiment {found.name!r} is left out. {error}")
    if not drafts:
        raise InputError(failures[0])
    layout.notes += failures
    return drafts


def _without_lookups(inputs: list[str], layout: Layout) -> list[str]:
    if not layout.lookups:
        return inputs
    tables = {os.path.realpath(lookup.file) for lookup in layout.lookups}
    kept = []
    for name in inputs:
        paths = [name] if is_stream(name) else files.expand([name])
        others = [path for path in paths if os.path.realpath(path) not in tables]
        kept += [name] if others == paths else others
    return kept


def _head(layout: Layout, named: set[str]) -> Document:
    """All that comes before [input], given the fields that the rest names."""
    document, recipe = Document(), layout.hints.recipe
    document.comment(
        f"Proposed by `subtle init` from {layout.rows:,} rows. These are guesses from names and "
        "values: check each against the experiment's plan."
    )
    if recipe.name:
        document.comment(f"The records look like those of {recipe.title}. {recipe.remark}")
    named = named | {lookup.key for lookup in layout.lookups}
    sources = []
    for table in layout.tables:
        fields = {
            name: sql
            for name, sql in (table.source.fields or {}).items()
            if name in named or any(identifier(name) in text for text in named if "." in name)
        }
        sources.append(dataclasses.replace(table.source, fields=fields))
    if len({repr(dataclasses.replace(each, name="", match=None)) for each in sources}) == 1:
        sources = [dataclasses.replace(sources[0], match=None)]
    # The first that fits is used, and orders_refunded.csv also fits orders*.
    for source in sorted(filter(is_needed, sources), key=lambda each: -len(each.name)):
        _write_source(document, source)
    for lookup in layout.lookups:
        document.gap()
        document.comment("This table must describe the units as they were before the experiment.")
        document.table("lookups", lookup.name)
        document.set("file", lookup.file)
        document.set("key", lookup.key)
    return document


def _write_source(document: Document, source: Source) -> None:
    document.gap()
    document.table("sources", source.name)
    for key in ("match", "registry", "schema", "message", "framed", "unnest", "where"):
        if value := getattr(source, key):
            document.set(key, value)
    if source.fields:
        document.table("sources", source.name, "fields")
        for name, sql in source.fields.items():
            document.set(name, sql)


def _write_input(document: Document, layout: Layout) -> None:
    raw = layout.events is not None
    remarks = {
        "experiment": "names each row's experiment",
        "unit": "what was assigned; each counts once",
        "time": "when each event happened" if raw else "for `start`, `end`, `splits` and windows",
        **({"event": "names each event", "exposure": ""} if raw else {}),
        "event_id": "an event that comes again counts once",
        **dict.fromkeys(["encoding", "delimiter", "decimal", "sheet"], ""),
    }
    document.gap()
    document.table("input")
    for key, remark in remarks.items():
        asked = key == "unit" and layout.unit_question
        if asked:
            document.comment(asked)
        if (value := getattr(layout.input, key)) is not None:
            document.set(key, value, remark, active=not asked)
    if layout.input.unit is None:
        document.comment("No column looks like a user id, so each row counts as one unit.")
