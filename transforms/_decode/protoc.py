"""Protobuf schemas, from their text to descriptors."""

import base64
import importlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from subtle._errors import RunError
from transforms._decode.errors import BadSchema

_FILE = "subtle_schema.proto"
_IMPORT = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']\s*;""", re.DOTALL
)
# A registry does not list these as references, since every client has them.
_BUILT_IN = re.compile(r"(google/(protobuf|type|api|rpc)|confluent(/type)?)/\w+\.proto")
_CONFLUENT = {"confluent/meta.proto": "meta", "confluent/type/decimal.proto": "types.decimal"}


def descriptor_set(text: str, imported: Callable[[str], str | None]) -> bytes:
    """Compile a schema, after what it imports. `imported` gives the text of a file by its name."""
    files: dict[str, FileDescriptorProto] = {}

    def add(name: str, text: str | None, above: tuple[str, ...]) -> None:
        if name in above:
            raise BadSchema(f"{name} imports itself")
        if name in files:
            return
        file = _built_in(name) or (text and _serialized(text))
        if not file and text is None:
            raise BadSchema(f"it imports {name}, which was not found")
        for each in file.dependency if file else filter(None, _IMPORT.findall(text or "")):
            add(each, imported(each), (*above, name))
        files[name] = file or _compile(text or "", FileDescriptorSet(file=files.values()))
        files[name].name = name

    add("<schema>", text, ())
    return FileDescriptorSet(file=files.values()).SerializeToString()


def _built_in(name: str) -> FileDescriptorProto | None:
    if not _BUILT_IN.fullmatch(name):
        return None
    module = name.removesuffix(".proto").replace("/", ".")
    if name in _CONFLUENT:
        module = f"confluent_kafka.schema_registry.confluent.{_CONFLUENT[name]}"
    try:
        descriptor = importlib.import_module(f"{module}_pb2").DESCRIPTOR
    except ImportError:
        return None
    return FileDescriptorProto.FromString(descriptor.serialized_pb)


def _serialized(text: str) -> FileDescriptorProto | None:
    """Some clients register a descriptor in base64, and some registries hand it back so."""
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        return None


def _compile(text: str, imports: FileDescriptorSet) -> FileDescriptorProto:
    """One file at a time, so that no name from a registry becomes a path."""
    with tempfile.TemporaryDirectory(prefix="subtle-") as name:
        folder = Path(name)
        (folder / _FILE).write_text(text, encoding="utf-8")
        (folder / "imports").write_bytes(imports.SerializeToString())
        # In its own process, since protoc writes its complaints to standard error.
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_in=imports"]
        done = subprocess.run(
            [*command, "--descriptor_set_out=out", _FILE], cwd=folder, capture_output=True
        )
        if done.returncode:
            complaints = done.stderr.decode(errors="replace").splitlines()
            faults = [line for line in complaints if line.startswith(f"{_FILE}:")]
            if not faults:  # not the schema's fault, so no message may be lost over it
                raise RunError(f"protoc could not be run: {' '.join(complaints[-1:])}")
            raise BadSchema(f"not a Protobuf schema ({faults[0].replace(f'{_FILE}:', 'line ')})")
        return FileDescriptorSet.FromString((folder / "out").read_bytes()).file[0]
