"""Servers for the integration tests. Kafka and Pub/Sub are shared, so make a topic per test."""

import pytest

from tests.support.servers import Alertmanager, Kafka, PubSub
from tests.support.servers_install import NotInstalledError, pubsub_emulator_jar


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Two lanes of about equal length, so that no server is started twice."""
    for item in items:
        if item.get_closest_marker("integration"):
            item.add_marker(pytest.mark.xdist_group(str("flink" in item.path.name)))


@pytest.fixture(scope="session")
def _kafka(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("kafka")) as server:
        yield server


@pytest.fixture
def kafka(_kafka):
    _kafka.start()  # in case a failed test left it stopped
    return _kafka


@pytest.fixture(scope="session")
def _pubsub(tmp_path_factory):
    try:
        pubsub_emulator_jar()
    except NotInstalledError as error:
        pytest.skip(str(error))
    with PubSub(tmp_path_factory.mktemp("pubsub")) as server:
        yield server


@pytest.fixture
def pubsub(_pubsub):
    _pubsub.start()
    return _pubsub


@pytest.fixture
def alertmanager(tmp_path):
    with Alertmanager(tmp_path / "alertmanager") as server:
        yield server
