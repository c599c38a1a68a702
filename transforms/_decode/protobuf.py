"""Protobuf messages as records, with fields named as in their schema."""

import decimal
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message import DecodeError

from subtle._errors import suggest
from transforms._decode.errors import BadSchema
from transforms._decode.records import BadRecord

_HAS_OWN_JSON = ("Timestamp", "Duration", "Struct", "Value", "ListValue", "FieldMask")

Convert = Callable[[Any], Any]


class Protobuf:
    """Reads the messages of a descriptor set's last file.

    With `indexed`, each begins with Confluent's index of its type. Otherwise all are of the type
    called `message`, which may be left out if the file has only one.
    """

    def __init__(self, descriptors: bytes, *, indexed: bool, message: str | None = None) -> None:
        pool = descriptor_pool.DescriptorPool()
        try:
            files = FileDescriptorSet.FromString(descriptors).file
            added = [pool.AddSerializedFile(file.SerializeToString()) for file in files]
            own = [added[-1].message_types_by_name[each.name] for each in files[-1].message_type]
        except (DecodeError, TypeError, IndexError) as error:
            raise BadSchema(f"not a Protobuf descriptor set with its imports ({error})") from None
        self._own, self._indexed = own, indexed
        self._named = None
        if message is not None:
            tops = (kind for file in added for kind in file.message_types_by_name.values())
            self._named = _find(message, {kind.full_name: kind for kind in _with_nested(tops)})
        elif not indexed:
            if len(own) != 1:
                names = suggest("", [kind.full_name for kind in own])
                raise BadSchema(f"it has {len(own)} types. Name one with `message`. {names}")
            self._named = own[0]

    def __call__(self, body: bytes) -> Any:
        try:
            kind, body = self._indexed_type(body) if self._indexed else (None, body)
            kind = self._named or kind
            return _converter(kind)(_class(kind).FromString(body))
        except (DecodeError, json_format.Error, IndexError, ValueError, ArithmeticError) as error:
            detail = f"the message does not fit its Protobuf schema ({error})"
            raise BadRecord("not_protobuf", detail) from None

    def _indexed_type(self, body: bytes) -> tuple[Any, bytes]:
        count, at = _zigzag(body, 0)
        kinds, kind = self._own, None
        for _ in range(count):
            index, at = _zigzag(body, at)
            if kinds[index].GetOptions().map_entry:  # Java's clients do not count these
                kinds = [each for each in kinds if not each.GetOptions().map_entry]
            kind = kinds[index]
            kinds = list(kind.nested_types)
        return kind or self._own[0], body[at:]


def _zigzag(body: bytes, start: int) -> tuple[int, int]:
    number = 0
    for place, byte in enumerate(body[start : start + 3]):
        number |= (byte & 127) << 7 * place
        if byte < 128 and not number & 1:
            return number >> 1, start + place + 1
    raise ValueError("it does not begin with the index of a type")


def _with_nested(kinds: Iterable[Any]) -> Iterator[Any]:
    for kind in kinds:
        yield kind
        yield from _with_nested(kind.nested_types)


def _find(name: str, kinds: dict[str, Any]) -> Any:
    found = [kind for full, kind in kinds.items() if f".{full}".endswith(f".{name}")]
    if name not in kinds and len(found) != 1:
        raise BadSchema(f"it has no one type called {name!r}. {suggest(name, kinds)}")
    return kinds.get(name) or found[0]


_class = functools.lru_cache(maxsize=1024)(message_factory.GetMessageClass)


@functools.lru_cache(maxsize=1024)
def _converter(kind: Any) -> Convert:
    """Unlike `MessageToDict`, this keeps zeros and false, and gives long integers as numbers."""
    if kind.full_name == "confluent.type.Decimal":
        return lambda m: decimal.Decimal(f"{int.from_bytes(m.value, signed=True)}e{-m.scale}")
    if kind.file.name == "google/protobuf/wrappers.proto":
        return lambda message: message.value
    if kind.file.package == "google.protobuf" and kind.name in _HAS_OWN_JSON:
        return json_format.MessageToDict
    fields = [(field.name, field.has_presence, _field(field)) for field in kind.fields]
    return lambda message: {
        name: convert(getattr(message, name)) if convert else getattr(message, name)
        for name, optional, convert in fields
        if not optional or message.HasField(name)
    }


def _field(field: Any) -> Convert | None:
    if field.message_type and field.message_type.GetOptions().map_entry:
        value = _single(field.message_type.fields_by_name["value"])
        return lambda pairs: {
            key: value(pairs[key]) if value else pairs[key] for key in sorted(pairs)
        }
    item = _single(field)
    if field.is_repeated:
        return (lambda items: list(map(item, items))) if item else list
    return item


def _single(field: Any) -> Convert | None:
    if kind := field.message_type:
        return lambda message: _converter(kind)(message)  # not before, as a type may hold itself
    if field.enum_type:
        names = {value.number: value.name for value in reversed(field.enum_type.values)}
        return lambda number: names.get(number, number)
    return None
