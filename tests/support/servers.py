"""Real servers on loopback: Apache Kafka, Google's Pub/Sub emulator and Alertmanager.

Each is a context manager, and can be stopped and started again on the same port.
"""

import os
import random
import secrets
import signal
import socket
import subprocess
import time
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import requests
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.servers_install import java, kafka_jars, program, pubsub_emulator_jar

# One compiler tier and one collector thread halve a JVM's start-up on a small machine.
LEAN_JVM = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Djava.net.preferIPv4Stack=true"]

_Value = TypeVar("_Value")


def free_port() -> int:
    """An unused port below the ephemeral range, where no client takes it during a restart."""
    for port in random.SystemRandom().sample(range(15000, 32000), 100):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port
    raise RuntimeError("no free port")


def wait_for(condition: Callable[[], _Value], what: str, timeout: float = 120) -> _Value:
    """Return the first true value of `condition`, or fail naming `what` was awaited."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.05)
    return value


def unique(prefix: str) -> str:
    return f"{prefix}-{secrets.token_hex(4)}"


class Server:
    """A child process that listens on `port` and logs to `folder/server.log`."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.process: subprocess.Popen[bytes] | None = None

    def command(self) -> list[str]:
        raise NotImplementedError

    def ready(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def launch(self) -> subprocess.Popen[bytes]:
        """Start the process unless it is running, and do not wait for it."""
        if not self.process:
            with (self.folder / "server.log").open("ab") as output:
                self.process = subprocess.Popen(self.command(), stdout=output, stderr=output)
        return self.process

    def start(self) -> None:
        process, log = self.launch(), self.folder / "server.log"
        try:
            wait_for(lambda: process.poll() is not None or self.ready(), type(self).__name__, 240)
            if process.poll() is not None:
                raise RuntimeError(f"{type(self).__name__} exited:\n{log.read_text()[-3000:]}")
        except BaseException:
            self.stop(signal.SIGKILL)
            raise

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if process := self.process:
            self.process = None
            process.send_signal(how)
            try:
                process.wait(60)
            finally:
                process.kill()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)


class Kafka(Server):
    """One KRaft node. A second listener, `secure_address`, demands a password or token over TLS.

    In a cluster it is number `node` of those whose `controllers` have these addresses.
    """

    def __init__(self, folder: Path, node: int = 1, controllers: Sequence[str] = ()) -> None:
        super().__init__(folder)
        self.node, self._controllers = node, controllers or [f"127.0.0.1:{free_port()}"]
        self.secure_address = f"127.0.0.1:{free_port()}"
        self.password = secrets.token_hex(12)
        self.client_settings: dict[str, Any] = {"bootstrap.servers": self.address, "log_level": 0}
        self._properties = folder / "server.properties"
        self._java = [java(), *LEAN_JVM, "-Xmx512m", "-cp", str(kafka_jars() / "*")]
        self._java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        self._configure()

    def _configure(self) -> None:
        key, certificate = self.folder / "key.pem", self.folder / "certificate.pem"
        request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=broker -addext"
        openssl = [program("openssl", package="openssl"), *request.split()]
        openssl += ["subjectAltName=IP:127.0.0.1", "-keyout", str(key), "-out", str(certificate)]
        subprocess.run(openssl, check=True, capture_output=True)
        (self.folder / "keystore.pem").write_text(key.read_text() + certificate.read_text())
        controller = self._controllers[self.node - 1]
        voters = (f"{node}@{address}" for node, address in enumerate(self._controllers, 1))
        listeners = f"OPEN://{self.address},SECURE://{self.secure_address}"
        login = "org.apache.kafka.common.security.plain.PlainLoginModule required"
        properties = {
            "process.roles": "broker,controller",
            "node.id": self.node,
            "controller.quorum.voters": ",".join(voters),
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "OPEN",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": "OPEN:PLAINTEXT,SECURE:SASL_SSL,CONTROLLER:PLAINTEXT",
            "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
            "listener.name.secure.oauthbearer.sasl.jaas.config": (
                "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
                'unsecuredLoginStringClaim_sub="broker";'
            ),
            "listener.name.secure.plain.sasl.jaas.config": f'{login} user_ada="{self.password}";',
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.folder / "keystore.pem",
            "log.dirs": self.folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "log.cleaner.dedupe.buffer.size": 2**22,
            "log.cleaner.backoff.ms": 500,
            "message.max.bytes": 2**23,
            "num.network.threads": 1,
            "num.io.threads": 2,
        }
        if len(self._controllers) > 1:  # so that a dead node is soon replaced
            properties["broker.heartbeat.interval.ms"] = 500
            properties["broker.session.timeout.ms"] = 4000
            properties["unclean.leader.election.interval.ms"] = 1000
        self._properties.write_text("".join(f"{k}={v}\n" for k, v in properties.items()))
        storage = ["kafka.tools.StorageTool", "format", "--ignore-formatted"]
        storage += ["--cluster-id", "c3VidGxlLXRlc3Qtbm9kZQ"]
        storage += ["--config", str(self._properties)]
        subprocess.run([*self._java, *storage], check=True, capture_output=True)

    def command(self) -> list[str]:
        return [*self._java, "kafka.Kafka", str(self._properties)]

    def ready(self) -> bool:
        try:
            return super().ready() and bool(self.admin.list_topics(timeout=1).brokers)
        except KafkaException:
            return False

    @cached_property
    def admin(self) -> Any:
        return AdminClient({**self.client_settings, "reconnect.backoff.max.ms": 500})

    def secure_environment(self) -> dict[str, str]:
        """What a client of `secure_address` must have in its environment."""
        return {
            "SUBTLE_KAFKA_SECURITY_PROTOCOL": "SASL_SSL",
            "SUBTLE_KAFKA_SASL_MECHANISM": "PLAIN",
            "SUBTLE_KAFKA_SASL_USERNAME": "ada",
            "SUBTLE_KAFKA_SASL_PASSWORD": self.password,
            "SUBTLE_KAFKA_SSL_CA_LOCATION": str(self.folder / "certificate.pem"),
        }

    def url(self, topic: str) -> str:
        return f"kafka://{self.address}/{topic}"

    def create_topic(
        self, partitions: int = 1, *, name: str | None = None, config: dict[str, str] | None = None
    ) -> str:
        """Make a topic, wait until it can be used, and return its name."""
        name = name or unique("topic")
        self.admin.create_topics([NewTopic(name, partitions, 1, config=config or {})])[
            name
        ].result()
        self.wait_for_partitions(name, partitions)
        return name

    def wait_for_partitions(self, topic: str, count: int) -> None:
        def led() -> bool:
            partitions = self.admin.list_topics(topic, timeout=30).topics[topic].partitions
            return sum(partition.leader > 0 for partition in partitions.values()) == count

        wait_for(led, f"the partitions of {topic}")

    def delete_before(self, topic: str, offset: int) -> None:
        """Do to the first partition what retention would."""
        for deletion in self.admin.delete_records([TopicPartition(topic, 0, offset)]).values():
            deletion.result()

    def produce(
        self,
        topic: str,
        payloads: Iterable[bytes | None],
        partition: int = -1,
        key: bytes | None = None,
    ) -> None:
        """Append `payloads` in order, once each. By default they are spread over the partitions."""
        failures: list[Any] = []
        producer = Producer(
            {
                **self.client_settings,
                "enable.idempotence": True,
                "message.max.bytes": 2**23,
                "sticky.partitioning.linger.ms": 0,
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: failures.append(error),
            }
        )
        for count, payload in enumerate(payloads, 1):
            producer.produce(topic, payload, key, partition=partition)
            if count % 50_000 == 0:
                producer.flush(120)
        assert producer.flush(120) == 0 and not failures, failures[:1]

    def messages(self, topic: str) -> list[Any]:
        """Every committed message now in `topic`, with `.value()`, `.key()` and `.headers()`."""
        settings = {"group.id": "reader", "enable.partition.eof": True, "fetch.wait.max.ms": 20}
        consumer = Consumer({**self.client_settings, **settings, "enable.auto.commit": False})
        try:
            unread = set(consumer.list_topics(topic, timeout=30).topics[topic].partitions)
            consumer.assign([TopicPartition(topic, partition, -2) for partition in unread])
            found, deadline = [], time.monotonic() + 120
            while unread:
                assert time.monotonic() < deadline, f"never reached the end of {topic}"
                for message in consumer.consume(10_000, 0.05):
                    if not (error := message.error()):
                        found.append(message)
                    elif error.code() == KafkaError._PARTITION_EOF:
                        unread.discard(message.partition())
            return found
        finally:
            consumer.close()


class PubSub(Server):
    """Google's emulator, which forgets all when stopped. Sets PUBSUB_EMULATOR_HOST while open."""

    project = "local"

    def command(self) -> list[str]:
        jar = ["-jar", str(pubsub_emulator_jar())]
        return [java(), *LEAN_JVM, "-Xmx768m", *jar, "--host=127.0.0.1", f"--port={self.port}"]

    def __enter__(self) -> Self:
        self.start()
        self._previous = os.environ.get("PUBSUB_EMULATOR_HOST")
        os.environ["PUBSUB_EMULATOR_HOST"] = self.address
        return self

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        # Left pointing at the closed port, a stray client fails there and not in the cloud.
        os.environ["PUBSUB_EMULATOR_HOST"] = self._previous or self.address

    def url(self, name: str) -> str:
        return f"pubsub://{self.project}/{name}"

    def call(self, method: str, path: str, body: Any = None) -> Any:
        """Use the emulator's REST interface, as in call("PUT", "topics/clicks")."""
        url = f"http://{self.address}/v1/projects/{self.project}/{path}"
        response = requests.request(method, url, json=body, timeout=60)
        response.raise_for_status()
        return response.json()

    def create_topic(self, *, ack_deadline: int = 10, name: str | None = None) -> str:
        """Make a topic and a subscription of the same name, and return that name."""
        name = name or unique("topic")
        topic = self.call("PUT", f"topics/{name}", {})["name"]
        body = {"topic": topic, "ackDeadlineSeconds": ack_deadline}
        self.call("PUT", f"subscriptions/{name}", body)
        return name

    def publish(self, topic: str, payloads: Iterable[bytes]) -> None:
        # Pub/Sub takes an empty message only if it has an attribute.
        messages = [
            {"data": b64encode(payload).decode()} if payload else {"attributes": {"empty": "yes"}}
            for payload in payloads
        ]
        for start in range(0, len(messages), 1000):
            self.call("POST", f"topics/{topic}:publish", {"messages": messages[start:][:1000]})

    def pull(self, subscription: str) -> list[tuple[bytes, dict[str, str]]]:
        """Take and acknowledge the data and attributes of all messages now waiting."""
        path, found = f"subscriptions/{subscription}", []
        request = {"maxMessages": 1000, "returnImmediately": True}
        while received := self.call("POST", f"{path}:pull", request).get("receivedMessages"):
            self.call("POST", f"{path}:acknowledge", {"ackIds": [r["ackId"] for r in received]})
            found += [each["message"] for each in received]
        return [(b64decode(each.get("data", "")), each.get("attributes", {})) for each in found]


class Alertmanager(Server):
    """Prometheus Alertmanager with clustering off. `config` is the text of alertmanager.yml."""

    def __init__(
        self, folder: Path, config: str = "route: {receiver: none}\nreceivers: [{name: none}]\n"
    ) -> None:
        super().__init__(folder)
        (folder / "alertmanager.yml").write_text(config)
        self.url = f"alertmanager+http://{self.address}"

    def command(self) -> list[str]:
        return [
            program("prometheus-alertmanager", "alertmanager", package="prometheus-alertmanager"),
            f"--config.file={self.folder / 'alertmanager.yml'}",
            f"--storage.path={self.folder / 'data'}",
            f"--web.listen-address={self.address}",
            "--cluster.listen-address=",
        ]

    def ready(self) -> bool:
        return super().ready() and requests.get(f"http://{self.address}/-/ready", timeout=30).ok

    def alerts(self) -> list[dict[str, Any]]:
        """The alerts that are firing now."""
        return requests.get(f"http://{self.address}/api/v2/alerts", timeout=30).json()
