"""The whole job: sources, the analysis that every runner shares, and sinks.

A job update finds each step's state by its name, so names depend only on what a step reads or
writes: never on the order of arguments, on an input's brokers or on the experiments.
"""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam

from subtle._errors import InputError
from transforms._data import Event
from transforms._flink import keep_timer_ids
from transforms._graph import Analyse
from transforms._hold import HoldUntilSaved
from transforms._io import scheme_of
from transforms._io.kafka import OPTIONS, parse_kafka
from transforms._io.pubsub import parse_pubsub
from transforms._read import MergeMarks, ReadFiles, ReadKafka, ReadPubSub, Tick
from transforms._settings import Settings
from transforms._write import WriteEvents


def stream_job(
    pipeline: beam.Pipeline,
    urls: Sequence[str],
    settings: Settings,
    outputs: Sequence[str],
    dead_letters: Sequence[str],
) -> None:
    """Add the steps of a job that runs until it is stopped."""
    settings = settings._for_streams()
    joined = settings._joined
    has_kafka = any(scheme_of(url).kind == "kafka" for url in urls)
    parts, marks, topics = [], [], []
    for label, url in _source_labels(urls).items():
        if scheme_of(url).kind == "kafka":
            reader = ReadKafka(url, settings)
            read = pipeline | label >> reader
            parts.append(read.elements)
            marks.append(read.marks)
            topics.append(reader.topic)
        else:
            # Beside Kafka, a heartbeat must list its partitions.
            beats = joined and not has_kafka
            parts.append(pipeline | label >> ReadPubSub(url, settings, beats=beats))
    if has_kafka:
        merge = MergeMarks(topics, joined=joined)
        parts.append(marks | "Marks" >> beam.Flatten() | "Heartbeats" >> merge)
    else:
        parts.append(pipeline | "Ticks" >> Tick(joined=joined))
    found = parts | "Inputs" >> beam.Flatten() | "Analyse" >> Analyse(settings)
    for name, records, sinks in [
        ("Events", found.events, outputs),
        ("DeadLetters", found.dead_letters, dead_letters),
    ]:
        if sinks:
            saved = records | f"Save{name}" >> HoldUntilSaved()
            _write(name, saved, sinks)
    # In the first release each topic had six steps, and these came so many after the last.
    after = {"Heartbeats/Merge": 4, "Analyse/Join/Partitions": 12, "Analyse/Join/Windows": 15}
    after["Analyse/Test/ParDo(_TestFn)"] = 18 if joined else 8
    keep_timer_ids(pipeline, {step: 6 * len(topics) + count for step, count in after.items()})


def file_job(
    pipeline: beam.Pipeline,
    paths: Sequence[str],
    settings: Settings,
    outputs: Sequence[str],
    dead_letters: Sequence[str],
    *,
    shuffle: bool,
    warnings: Sequence[Event],
) -> None:
    """Add the steps of a job that ends. Its order of rows is fixed, so a retry changes nothing."""
    elements = pipeline | "ReadFiles" >> ReadFiles(paths, settings, shuffle=shuffle)
    found = elements | "Analyse" >> Analyse(settings)
    events = found.events
    if warnings:
        found_before = pipeline | "Warnings" >> beam.Create(warnings).with_output_types(Any)
        events = (events, found_before) | "Events" >> beam.Flatten()
    _write("Events", events, outputs)
    _write("DeadLetters", found.dead_letters, dead_letters)


def _write(name: str, records: Any, sinks: Sequence[str]) -> None:
    writers = {_label(f"Write{name}", writer._name): writer for writer in map(WriteEvents, sinks)}
    for label, writer in writers.items():
        records | label >> writer


def _source_labels(urls: Sequence[str]) -> dict[str, str]:
    labels: dict[str, str] = {}
    for url in sorted(set(urls)):
        if scheme_of(url).kind == "kafka":
            label = _label("ReadKafka", parse_kafka(url, OPTIONS).topic)
        else:
            address = parse_pubsub(url)
            label = _label("ReadPubSub", f"{address.project} {address.name}")
        if label in labels:
            raise InputError(
                f"{labels[label]} and {url} name the same topic. A job's saved offsets go by the "
                "topic's name, so give it once."
            )
        labels[label] = url
    return labels


def _label(kind: str, name: str) -> str:
    return f"{kind}({name.replace('://', ' ').replace('/', ' ')})"  # a slash would nest steps
