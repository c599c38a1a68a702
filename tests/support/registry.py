"""A loopback stand-in for the part of Confluent's registry API that serializers and readers use."""

import base64
import json
import re
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorSet

VALUE = SerializationContext("events", MessageField.VALUE)


class FakeRegistry:
    """`trouble` is a status or a body to answer with, or "hang up". `login` is USER:PASSWORD."""

    def __init__(self):
        self.schemas, self.subjects, self.requests = [], {}, []
        self.trouble = self.login = None
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                registry.requests.append(self.path)
                if registry.trouble == "hang up":
                    return
                size = int(self.headers.get("Content-Length", 0))
                body = json.loads(self.rfile.read(size)) if size else None
                status, answer = registry._answer(self.path, body, self.headers["Authorization"])
                data = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(data)))
                self.end_headers()
                self.wfile.write(data)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def client(self):
        return SchemaRegistryClient({"url": self.url})

    def register(self, subject, schema):
        """Return what the API tells of a subject's version."""
        if schema not in self.schemas:
            self.schemas.append(schema)
        versions = self.subjects.setdefault(subject, [])
        if schema not in versions:
            versions.append(schema)
        numbers = {"id": self.schemas.index(schema) + 1, "version": versions.index(schema) + 1}
        return schema | numbers | {"subject": subject}

    def _answer(self, path, body, authorization):
        if self.trouble:
            return (200, self.trouble) if isinstance(self.trouble, bytes) else (self.trouble, {})
        if (
            self.login
            and authorization != f"Basic {base64.b64encode(self.login.encode()).decode()}"
        ):
            return 401, {"error_code": 401, "message": "Unauthorized"}
        path = unquote(urlsplit(path).path)
        if found := re.fullmatch(r"/schemas/ids/(\d+)", path):
            if 0 < int(found[1]) <= len(self.schemas):
                return 200, self.schemas[int(found[1]) - 1]
            return 404, {"error_code": 40403, "message": "Schema not found"}
        if found := re.fullmatch(r"/subjects/(.+)/versions/(\d+)", path):
            return 200, self.register(found[1], self.subjects[found[1]][int(found[2]) - 1])
        if body and (found := re.fullmatch(r"/subjects/(.+?)(/versions)?", path)):
            return 200, self.register(found[1], body)
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def avro_record(name, **fields):
    members = [{"name": key, "type": kind} for key, kind in fields.items()]
    return {"type": "record", "name": name, "fields": members}


def write_avro(registry, schema, records):
    from confluent_kafka.schema_registry.avro import AvroSerializer

    text = json.dumps(schema) if isinstance(schema, dict) else schema
    serializer = AvroSerializer(registry.client(), text)
    return [serializer(record, VALUE) for record in records]


def write_json(registry, records):
    from confluent_kafka.schema_registry.json_schema import JSONSerializer

    serializer = JSONSerializer(json.dumps({"title": "Event", "type": "object"}), registry.client())
    return [serializer(record, VALUE) for record in records]


def write_protobuf(registry, kind, records):
    from confluent_kafka.schema_registry.protobuf import ProtobufSerializer

    serializer = ProtobufSerializer(kind, registry.client())
    return [serializer(kind(**record), VALUE) for record in records]


def protobuf_class(files, name):
    """A message class, as a producer's build would make it from the last of `files`."""
    import grpc_tools
    from grpc_tools import protoc

    with tempfile.TemporaryDirectory() as folder:
        for path, text in files.items():
            Path(folder, path).parent.mkdir(exist_ok=True)
            Path(folder, path).write_text(text)
        roots = [f"-I{folder}", f"-I{grpc_tools.__path__[0]}/_proto"]
        output = ["--include_imports", f"--descriptor_set_out={folder}/out"]
        assert protoc.main(["protoc", *roots, *output, path]) == 0
        pool = descriptor_pool.DescriptorPool()
        for file in FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file:
            pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
