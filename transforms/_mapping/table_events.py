"""A table with no column of event names holds one kind of event, which its own name may tell."""

import dataclasses
import re

from transforms._decode.duck import quote
from transforms._io.files.reader import Reader
from transforms._mapping.plan import Plan, stem
from transforms._settings.settings import Settings

_EXPOSURES = re.compile("assign|expos|alloc|enrol")


def event_of(reader: Reader, settings: Settings) -> str | None:
    """The event that every row of a table is, if the settings need one and its name is clear."""
    experiments, shared = settings.experiments, settings.input
    # Beside experiments on finished rows, a row with no event name is one of those.
    if (
        not reader.has_header
        or shared.event in reader.found
        or not all(e._raw for e in experiments)
    ):
        return None
    name = re.sub(r"[-_. \d]+$", "", stem(reader.name)).casefold()
    events = [metric.event for each in experiments for metric in each.metrics if metric.event]
    for event in (shared.exposure, *events):
        if name in (event.casefold(), f"{event.casefold()}s"):
            return event
    # The arm alone is no proof: the table may hold all events, under a column that was not named.
    has_arm = any(experiment.arm in reader.found for experiment in experiments)
    return shared.exposure if has_arm and _EXPOSURES.search(name) else None


def with_event(plan: Plan, name: str, event: str) -> Plan:
    """The plan for the input called `name`, were its sources to define the event."""
    constant = {plan.request.input.event: quote(event)}
    sources = [
        dataclasses.replace(source, fields=(source.fields or {}) | constant)
        for source in plan.sources_of(name)
    ]
    return dataclasses.replace(plan, sources=sources)
