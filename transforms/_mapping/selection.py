"""One source's expressions: which records it keeps, and the fields that it gives them."""

import re
from collections.abc import Sequence

from transforms._mapping.sql.expression import Definitions, Expression, compiled, copy_of
from transforms._mapping.tables import parents
from transforms._settings.sources import Source


class Selection:
    """Making one checks every expression of `source`, even those that `wanted` does not need."""

    def __init__(self, source: Source, wanted: Sequence[str]) -> None:
        self.place = place = f"sources.{source.name}"
        self._texts = texts = source.fields or {}
        self._reads = {
            name: compiled(text, f"{place}.fields.{name}").fields for name, text in texts.items()
        }
        self.where = self.unnest = None
        if source.where is not None:
            self.where = compiled(source.where, f"{place}.where", self._usable(), condition=True)
        if source.unnest is not None:
            # Vendors' docs write a path through lists as a[].b[], which is no SQL.
            text = re.sub(r"""(?<=[\w"])\[\*?\](?=\.|\s*$)""", "", source.unnest)
            self.unnest = compiled(text, f"{place}.unnest")
        self.fields = {name: self._field(name) for name in wanted}

    def expressions(self) -> dict[str, Expression]:
        """Those that are in use, by their settings' names."""
        defined = {f"fields.{name}": e for name, e in self.fields.items() if name in self._texts}
        named = {"unnest": self.unnest, "where": self.where, **defined}
        return {f"{self.place}.{name}": each for name, each in named.items() if each}

    def _field(self, name: str) -> Expression:
        if name in self._texts:
            return compiled(self._texts[name], f"{self.place}.fields.{name}", self._usable(name))
        # A member of a field that the source defines, such as ctx.os after ctx = "contexts[1]".
        for parent in (parent for parent in parents(name) if parent in self._texts):
            own = ((parent, self._texts[parent]),)
            if compiled(own[0][1], self.place).nests:
                parts = [parent, *name[len(parent) + 1 :].split(".")]
                text = ".".join('"' + part.replace('"', '""') + '"' for part in parts)
                return compiled(text, f"{self.place}.fields.{parent}", own)
        return copy_of(name)

    def _usable(self, inside: str | None = None) -> Definitions:
        """The definitions that an expression may use by name, where the record lacks the field.

        One that reads the name that it defines, however indirectly, replaces a field that is
        there. Expressions see the original of such a field.
        """
        return tuple(
            (name, text)
            for name, text in self._texts.items()
            if name != inside and name not in self._reached(name)
        )

    def _reached(self, name: str) -> set[str]:
        reached: set[str] = set()
        waiting = [name]
        while waiting:
            read = self._reads[waiting.pop()]
            defined = {n for field in read for n in (field, *parents(field)) if n in self._texts}
            waiting += defined - reached
            reached |= defined
        return reached
