"""What the names, ids and times of records look like, and the mistakes that this shows.

Partitions describe each chunk. The first shard adds the descriptions up and speaks for all.
"""

import difflib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subtle._errors import suggest
from transforms._join.needs import JoinNeeds, Reading
from transforms._join.watermark import Watermark
from transforms._settings.names import arm_key

_MOST_NAMES = 100
_LONGEST_ID = 64
_HOUR, _DAY = 3_600_000_000, 86_400_000_000
_SOME, _MANY, _BACKLOG = 100, 1000, 200_000  # records
_NONE = {"count": 0}
_SOON, _LATE = 45, 600  # seconds


def commonest(codes: np.ndarray, names: list[str]) -> dict[str, int]:
    counts = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
    return {names[code][:100]: int(counts[code]) for code in np.argsort(-counts)[:_MOST_NAMES]}


def looks(ids: pa.Array, times: np.ndarray) -> dict[str, Any]:
    """Describe some records: how round their times are, and their ids by length."""
    lengths = pc.binary_length(ids).to_numpy().clip(max=_LONGEST_ID)
    counts = np.bincount(lengths)
    on_the_hour = times[times % _HOUR == 0]
    return {
        "count": len(times),
        "earliest": int(np.median(times[:9])) if len(times) else None,
        "on_the_hour": len(on_the_hour),
        "at_midnight": int(np.count_nonzero(on_the_hour % _DAY == 0)),
        "ids": {
            str(length): [
                int(counts[length]),
                ids[np.argmax(lengths == length)].as_py()[:_LONGEST_ID],
            ]
            for length in np.flatnonzero(counts).tolist()
        },
    }


class Sightings:
    """All partitions' descriptions together."""

    def __init__(self, needs: JoinNeeds, watermark: Watermark, stored: dict[str, Any]) -> None:
        self._needs, self._watermark = needs, watermark
        self._names: Counter[str] = Counter(stored.get("names", {}))
        self._began: float | None = stored.get("began")

        def kept(part: str, names: Any) -> dict[str, Any]:
            return {name: own for name, own in stored.get(part, {}).items() if name in names}

        self._exposures = kept("exposures", needs.experiments)
        self._events = kept("events", needs.events)
        self._said: dict[str, list[str]] = kept("said", needs.experiments)

    def stored(self) -> dict[str, Any]:
        parts = ("names", "began", "exposures", "events", "said")
        return {part: getattr(self, f"_{part}") for part in parts}

    def observe(self, reports: list[dict[str, Any]]) -> None:
        for report in sorted(reports, key=lambda report: report["place"]):
            self._names.update(report["names"])
            for totals, part in ((self._exposures, "exposures"), (self._events, "events")):
                for name, more in report[part].items():
                    total = totals.setdefault(name, {"ids": {}})
                    total["began"] = total.get("began") or self._watermark.now
                    _add(total, more)
        self._names = Counter(dict(self._names.most_common(_MOST_NAMES)))
        if self._names and self._began is None:
            self._began = self._watermark.now

    def news(self, experiment: str) -> tuple[list[dict[str, Any]], dict[str, Any]]:
        """Return the warnings and the ids that the experiment has not been told of."""
        readings = [each for each in self._needs.readings[experiment] if each.metric.event]
        said, ids = self._said.setdefault(experiment, []), {}
        exposures = self._exposures.get(experiment, _NONE)
        warnings = (
            list(self._absences(readings, exposures)) if self._watermark.live and readings else []
        )
        enough = 1 if self._watermark.ended else _SOME
        for reading in readings:
            sides = exposures, self._events.get(reading.log, _NONE)
            if f"ids {reading.place}" not in said and min(s["count"] for s in sides) >= enough:
                said.append(f"ids {reading.place}")
                ids[reading.metric.name] = _compare_ids(*sides)
                warnings += _round_times(reading, *sides)
        warnings = [each for each in warnings if f"{each['code']} {each['key']}" not in said]
        said += [f"{each['code']} {each['key']}" for each in warnings]
        return warnings, ids

    def _absences(
        self, readings: list[Reading], exposures: dict[str, Any]
    ) -> Iterator[dict[str, Any]]:
        """A file is checked before it is run. On a stream, a slip in a name shows only here."""
        watermark, fields = self._watermark, self._needs.fields
        if not watermark.has_seen(self._needs.exposure):
            if self._overdue(self._names.total(), self._began):
                message = (
                    f"No record's {fields.event!r} has been {fields.exposure!r}, so no unit has "
                    f"entered the experiment. Check input.exposure. {self._hint(fields.exposure)}"
                )
                yield {"code": "absent_exposure", "key": "", "message": message.strip()}
        elif exposures["count"]:
            for reading in (each for each in readings if not watermark.has_seen(each.log)):
                if self._is_missed(reading, exposures):
                    event = str(reading.metric.event)
                    message = (
                        f"No event has been named {event!r}, so its metric is 0 for everyone. "
                        "Check the name, and that its topic is among the inputs. "
                    ) + self._hint(event)
                    fact = {"code": "absent_event", "key": reading.log, "event": reading.log}
                    yield fact | {"message": message.strip()}

    def _is_missed(self, reading: Reading, exposures: dict[str, Any]) -> bool:
        """A rare event gets time to happen, unless one of nearly that name is there."""
        began, count = exposures["began"], exposures["count"]
        if difflib.get_close_matches(reading.log, map(arm_key, self._others), 1, 0.85):
            return self._overdue(count * _MANY // _SOME, began)
        passed = max(self._watermark.newest - exposures["earliest"], self._waited(began) * 1e6)
        return passed >= min(reading.end, _HOUR) and self._overdue(count, began)

    def _overdue(self, records: int, began: float | None) -> bool:
        """Whether enough has been read, or waited for, that some other topic is no excuse."""
        waited = self._waited(began)
        if records >= _MANY:
            return self._watermark.caught_up or waited >= _SOON or records >= _BACKLOG
        return records >= _SOME and waited >= _LATE

    def _waited(self, began: float | None) -> float:
        return 0 if began is None else (self._watermark.now or began) - began

    @property
    def _others(self) -> list[str]:
        wanted = {self._needs.exposure, *self._needs.events}
        return [name for name, _ in self._names.most_common() if arm_key(name) not in wanted]

    def _hint(self, name: str) -> str:
        return suggest(name, self._others)


def _add(total: dict[str, Any], more: dict[str, Any]) -> None:
    for name in ("count", "on_the_hour", "at_midnight"):
        total[name] = total.get(name, 0) + more[name]
    total["earliest"] = total.get("earliest") or more["earliest"]
    for length, (count, example) in more["ids"].items():
        total["ids"].setdefault(length, [0, example])[0] += count


def _compare_ids(exposures: dict[str, Any], events: dict[str, Any]) -> dict[str, Any]:
    """An id from each side, and whether most events' ids have a length that exposures' lack."""
    usual = {length for length, (n, _) in exposures["ids"].items() if n > exposures["count"] / 20}
    unlike = [own for length, own in events["ids"].items() if length not in usual]
    return {
        "exposure": max(exposures["ids"].values())[1],
        "event": max(unlike or events["ids"].values())[1],
        "unlike": int(2 * sum(count for count, _ in unlike) > events["count"]),
    }


def _round_times(
    reading: Reading, exposures: dict[str, Any], events: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    """A date is read as midnight, so what follows an exposure on its day seems to precede it."""

    def tick(side: dict[str, Any]) -> int:
        most = side["count"] / 2
        return _DAY if side["at_midnight"] > most else _HOUR if side["on_the_hour"] > most else 1

    of_events, of_exposures = tick(events), tick(exposures)
    coarse = "only dates" if max(of_events, of_exposures) == _DAY else "only dates or whole hours"
    name = f"The times of the {reading.metric.event!r} events"
    if of_events > of_exposures:
        message = (
            f"{name} are {coarse}, while those of exposures are finer. Events soon after an "
            "exposure so seem to come before it and are lost, which favours a slower arm."
        )
    elif of_exposures == _DAY and of_events < _DAY:
        message = "The times of exposures are only dates, so each window starts at midnight."
    elif of_events == _DAY and (reading.begin % _DAY or reading.end % _DAY):
        message = f"{name} and of exposures are only dates, so the window takes in whole days."
    else:
        return
    fact = {"code": "dates_only", "key": reading.metric.name, "metric": reading.metric.name}
    doubt = of_events > of_exposures and reading.begin < of_events
    yield fact | {"message": f"{message} Give exact times.", "doubt": doubt}
