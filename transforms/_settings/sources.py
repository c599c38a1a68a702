"""How to read the inputs' own records, and the tables that add fields to them."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import urlsplit

from subtle._errors import InputError
from transforms._settings.marks import Free, Pinned

REGISTRY_PREFIX = "SUBTLE_REGISTRY_"


@dataclass(frozen=True, kw_only=True)
class Source:
    """How to read some inputs. `unnest`, `where` and `fields` are SQL in DuckDB's dialect."""

    name: Pinned[str]
    match: Pinned[str | None] = None  # a glob on a file's name, a topic or a subscription
    unnest: Pinned[str | None] = None
    where: Pinned[str | None] = None
    fields: Pinned[dict[str, str] | None] = None
    # A topic may move to another encoding while its records mean the same.
    registry: Free[str | None] = None  # the URL of a schema registry
    schema: Free[str | None] = None  # an .avsc or .proto file, or a descriptor set
    message: Free[str | None] = None  # the Protobuf type in `schema`
    framed: Free[bool] = False  # Confluent's header comes first, though there is no registry


@dataclass(frozen=True, kw_only=True)
class Lookup:
    """A table from before the experiment, whose columns become fields of each record."""

    name: Pinned[str]
    file: Free[str]  # pinned by its checksum, so that it may move
    key: Pinned[str]
    columns: Free[tuple[str, ...] | None] = None  # all, when not given
    checksum: Pinned[str | None] = None  # the file's SHA-256; found at the start when not given
    sheet: Pinned[str | None] = None
    encoding: Pinned[str | None] = None


def where_column(expression: str) -> str:
    """The column in which a chunk tells which of its rows meet a condition."""
    return f"where {expression}"


def with_files_beside(settings: Any, configuration: str) -> Any:
    """Look for the files that `Settings` name beside their configuration, before anywhere else."""

    def located(path: str | None) -> Any:
        beside = os.path.join(os.path.dirname(configuration), path or "")
        return beside if path and os.path.isfile(beside) else path

    sources = tuple(replace(each, schema=located(each.schema)) for each in settings.sources)
    lookups = tuple(replace(each, file=located(each.file)) for each in settings.lookups)
    if (sources, lookups) == (settings.sources, settings.lookups):
        return settings
    return replace(settings, sources=sources, lookups=lookups)


def check_mapping(sources: Sequence[Source], lookups: Sequence[Lookup]) -> None:
    """The checks that need neither DuckDB nor a file. `Decoder` makes the rest."""
    for kind, parts in (("sources", sources), ("lookups", lookups)):
        names = [part.name for part in parts]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"Two {kind} are called {name!r}. Give each its own name.")
    encodings: dict[str | None, tuple[str, Any]] = {}
    for source in sources:
        _check_encoding(source, f"sources.{source.name}")
        own = (source.unnest, source.registry, source.schema, source.message, source.framed)
        first, theirs = encodings.setdefault(source.match, (source.name, own))
        if own != theirs:
            raise InputError(
                f"sources.{first} and sources.{source.name} read the same inputs, so give both the "
                "same `unnest`, `registry`, `schema`, `message` and `framed`."
            )


def _check_encoding(source: Source, place: str) -> None:
    if source.registry is not None and source.schema is not None:
        raise InputError(f"{place} has both `registry` and `schema`. Keep one.")
    if source.message is not None and source.schema is None:
        raise InputError(f"{place}.message names a type in a Protobuf `schema`, which is not set.")
    if source.registry is None:
        return
    # The address is not shown, since it may hold a password.
    if "@" in source.registry or "?" in source.registry:
        raise InputError(
            f"{place}.registry must not hold a login or a query. Set "
            f"{REGISTRY_PREFIX}BASIC_AUTH_USER_INFO to USER:PASSWORD instead."
        )
    for url in source.registry.split(","):
        try:
            address = urlsplit(url.strip())
            valid = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise InputError(f'{place}.registry must be a URL such as "http://registry:8081".')


def pinned_mapping(
    sources: Sequence[Source],
    lookups: Sequence[Lookup],
    *,
    reads: Collection[str],
    event: str,
    exposure: str,
) -> Iterator[tuple[str, Any, Any]]:
    """What one experiment depends on: each setting's name, its value, and its value if not stored.

    `reads` holds the experiment's fields and conditions. Whatever they do not lead to stays free,
    so that a field or a table can be added for the next experiment.
    """
    texts = {*reads, *(text for each in sources for text in (each.where, each.unnest) if text)}
    for lookup in reversed(lookups):  # an earlier table may give a later one its key
        names = [lookup.name, *(name for name in lookup.columns or () if name != lookup.key)]
        if lookup.columns is None or any(_mentions(texts, name) for name in names):
            texts.add(lookup.key)
            for setting in ("key", "checksum", "sheet", "encoding"):
                yield f"lookups.{lookup.name}.{setting}", getattr(lookup, setting), None
    used = _fields_used(sources, texts)
    if not used and not any(source.where or source.unnest for source in sources):
        return
    for source in sources:
        place, fields = f"sources.{source.name}", source.fields or {}
        # A new input of one kind of metric event leaves the running tests as they were.
        constant = re.fullmatch(r"\s*'([^']*)'\s*", fields.get(event, ""))
        addable = source.match and constant and constant[1].casefold() != exposure.casefold()
        own = {"match": source.match or "*", "unnest": source.unnest, "where": source.where}
        own |= {f"fields.{name}": fields[name] for name in sorted(used) if name in fields}
        for name, value in own.items():
            yield f"{place}.{name}", value, value if addable else None


def _fields_used(sources: Sequence[Source], texts: set[str]) -> set[str]:
    definitions = [item for source in sources for item in (source.fields or {}).items()]
    used: set[str] = set()
    while more := {name for name, _ in definitions if _mentions(texts, name)} - used:
        used |= more
        texts = {text for name, text in definitions if name in more}
    return used


def _mentions(texts: Collection[str], name: str) -> bool:
    """Errs towards yes, as for a word in quotes."""
    pattern = re.compile(rf"(?<![\w.]){re.escape(name)}(?!\w)", re.IGNORECASE)
    return any(pattern.search(text) for text in texts)
