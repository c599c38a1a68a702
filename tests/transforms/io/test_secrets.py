import importlib
import os
import sys
from types import SimpleNamespace

import pytest
from apache_beam.options.value_provider import RuntimeValueProvider
from google.cloud import secretmanager

from subtle._errors import InputError
from transforms._io import secrets
from transforms._io.kafka.client import kafka_environment

NAME = "projects/shop/secrets/subtle/versions/latest"


@pytest.fixture
def start_worker(monkeypatch):
    def start(content):
        def access(name):
            return SimpleNamespace(payload=SimpleNamespace(data={NAME: content}[name]))

        client = SimpleNamespace(access_secret_version=access)
        monkeypatch.setattr(secretmanager, "SecretManagerServiceClient", lambda: client)
        monkeypatch.setattr(os, "environ", {})
        monkeypatch.setattr(RuntimeValueProvider, "runtime_options", {secrets.OPTION: NAME})
        sys.modules.pop(secrets.PLUGIN, None)
        importlib.import_module(secrets.PLUGIN)

    return start


def test_a_starting_worker_gets_its_variables_from_the_named_secret(start_worker):
    start_worker(b'SUBTLE_KAFKA_SSL_KEY_PEM = """\ntwo\nlines"""')
    assert kafka_environment() == {"ssl.key.pem": "two\nlines"}


@pytest.mark.parametrize("content", [b"hush", b'PATH = "hush"', b"SUBTLE_A = 1", b"\xffhush"])
def test_a_secret_of_another_form_is_refused_without_showing_it(start_worker, content):
    with pytest.raises(InputError, match="must be TOML") as refusal:
        start_worker(content)
    assert "hush" not in str(refusal.value) and refusal.value.__context__ is None
    assert not os.environ
