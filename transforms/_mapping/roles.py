"""Tells a file's reader what the columns hold, when they are not the fields themselves."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence

from transforms._io.files.reader import Request
from transforms._mapping.sql.expression import Expression


def request_for(
    request: Request,
    made: Sequence[tuple[str, Expression]],
    tests: Iterable[Expression],
    fields: Sequence[str],
    nested: Collection[str],
) -> Request:
    """Ask for `fields`, from which the requested ones are `made` and which `tests` read."""
    expressions = [*(expression for _, expression in made), *tests]

    def behind(names: Collection[str] | None, *, exactly: bool = False) -> frozenset[str]:
        """The fields whose values may be handed on as `names`."""
        wanted = (each for name, each in made if names is None or name in names)
        handed = (each for each in wanted if each.copies or (each.nests and not exactly))
        return frozenset(name for each in handed for name in each.fields)

    shared = request.input
    copied: dict[str | None, str | None] = {name: each.copies for name, each in made}
    # The reader would rewrite 25/03/2026 before the expression could parse it.
    parsed = {name for each in expressions if "strptime" in each.sql for name in each.fields}
    return dataclasses.replace(
        request,
        input=dataclasses.replace(
            shared, unit=copied.get(shared.unit), time=copied.get(shared.time)
        ),
        fields=fields,
        numbers=behind(request.numbers).union(*(each.numbers for each in expressions)),
        times=behind(request.times).union(*(each.times for each in expressions)) - parsed,
        amounts=behind(request.amounts, exactly=True),
        labels=behind(request.labels, exactly=True),
        keys=behind(request.keys),
        nested=frozenset(nested),
    )
