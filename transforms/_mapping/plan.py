"""All that the settings say of reading records, and which of it applies to each input."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from transforms._io.files.reader import Request
from transforms._mapping.lookups import Join, with_checksums
from transforms._mapping.mapper import Mapper
from transforms._mapping.selection import Selection
from transforms._mapping.sql.expression import compiled
from transforms._settings.settings import Settings
from transforms._settings.sources import Lookup, Source, where_column

_AS_IT_IS = Source(name="")
_EXTENSIONS = re.compile(r"(?i)(\.([ct]sv|txt|(nd)?jsonl?|parquet|avro|xlsx|gz|bz2|xz|zst|zip))+$")


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Plain data, so that it can travel to workers."""

    request: Request  # the fields that rows must have, and what they hold
    sources: Sequence[Source] = ()
    lookups: Sequence[Lookup] = ()
    conditions: Mapping[str, str] = field(default_factory=dict)  # each, with a setting that has it
    own: frozenset[str] = frozenset()  # what only the record itself can tell, such as an outcome

    @classmethod
    def of(cls, settings: Settings) -> "Plan":
        settings = with_checksums(settings)
        conditions: dict[str | None, str] = {}
        own = {settings.input.time, settings.input.event}
        for experiment in reversed(settings.experiments):
            place = f"experiments.{experiment.name}"
            own.update(metric.outcome or metric.value for metric in experiment.metrics)
            conditions |= {m.where: f"{place}.metrics.{m.name}.where" for m in experiment.metrics}
            conditions |= {split.where: f"{place}.splits.where" for split in experiment.splits}
            conditions[experiment.where] = f"{place}.where"
        return cls(
            request=Request.of(settings),
            sources=settings.sources,
            lookups=settings.lookups,
            conditions={text: conditions[text] for text in settings._conditions},
            own=frozenset(filter(None, own)),
        )

    def sources_of(self, name: str) -> list[Source]:
        """The first `match` that fits the input decides. Sources with none take the rest."""
        patterns = (source.match for source in self.sources if source.match is not None)
        chosen = next((pattern for pattern in patterns if _fits(name, pattern)), None)
        return [source for source in self.sources if source.match == chosen] or [_AS_IT_IS]

    def mapper(self, sources: Sequence[Source]) -> Mapper:
        conditions = [compiled(*each, condition=True) for each in self.conditions.items()]
        tested = set(map(where_column, self.conditions))
        fields = [name for name in self.request.fields or () if name not in tested]
        wanted = dict.fromkeys([*fields, *(name for each in conditions for name in each.fields)])
        joins: list[Join] = []
        for lookup in reversed(self.lookups):  # an earlier table may give a later one its key
            join = Join(lookup, list(wanted), self.own, self.request, conditions)
            if join.columns:
                joins.insert(0, join)
                wanted[lookup.key] = None
        selections = [Selection(source, list(wanted)) for source in sources]
        return Mapper(selections, joins, conditions, fields)

    def check(self) -> None:
        """Raise InputError for a mistake in any expression or table."""
        for source in self.sources:
            Selection(source, ())
        for join in self.mapper([_AS_IT_IS]).joins:
            join.load()


def stem(path: str) -> str:
    return _EXTENSIONS.sub("", path.rpartition("/")[2])


def _fits(name: str, pattern: str) -> bool:
    """A pattern is for a topic, a subscription or a file's name. With a slash, it is for a path."""
    if name.startswith("kafka://"):
        name = re.sub(r"\[\d+\]$", "", name)
    if "/" in pattern:
        return fnmatchcase(f"/{name}", f"*/{pattern.removeprefix('./').lstrip('/')}")
    last = name.rpartition("/")[2]
    is_file = not name.startswith(("kafka://", "pubsub://"))
    return fnmatchcase(last, pattern) or (is_file and fnmatchcase(stem(name), pattern))
