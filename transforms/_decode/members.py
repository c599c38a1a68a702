"""Where a dotted name may lie in a JSON object, and the lists and objects found there."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from transforms._decode import duck

MOST_DOTS = 6  # each doubles the ways in which a name may be spread over objects


def paths(name: str) -> Iterator[list[str]]:
    """A dot may be part of a key or lead into an object. Long keys come first."""
    yield [name]
    for at in reversed([at for at, letter in enumerate(name) if letter == "."]):
        yield from ([name[:at], *rest] for rest in paths(name[at + 1 :]))


def pointer(path: Sequence[str]) -> str:
    """A JSON pointer, as SQL."""
    return duck.quote("".join("/" + key.replace("~", "~0").replace("/", "~1") for key in path))


def members(documents: pa.Array, names: Sequence[str]) -> dict[str, pa.Array]:
    """Each name's value as JSON text, far quicker than by way of Python's objects."""
    outputs = []
    for name in names:
        ways = (f"json_extract(document, {pointer(path)})::VARCHAR" for path in paths(name))
        found = ", ".join(f"nullif({way}, 'null')" for way in ways)
        outputs.append(f"TRY(coalesce({found}))")
    table = duck.select(outputs, pa.table({"document": documents}))
    return {name: table[at].combine_chunks() for at, name in enumerate(names)}


def is_container(texts: pa.Array) -> pa.Array:
    return pc.or_(pc.starts_with(texts, "["), pc.starts_with(texts, "{"))
