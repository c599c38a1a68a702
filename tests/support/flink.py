"""Beam's Flink job server, started as deploy/flink tells users to, and its one running job.

The job runs in the server's own Flink, or on a standing cluster of separate processes.
"""

import contextlib
import hashlib
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import requests
import yaml

from tests.support.servers import LEAN_JVM, Server, free_port, wait_for
from tests.support.servers_install import cache_folder, java, program
from transforms._experiment.status import next_report

RECIPE = Path(__file__).parents[2] / "deploy" / "flink"
SCRIPTS = Path(sys.executable).parent
PATIENCE = 300
FIRST_RELEASE = "4e8becf"


def flink_jars() -> Path:
    program("mvn", package="maven")
    version = hashlib.sha256((RECIPE / "pom.xml").read_bytes()).hexdigest()[:10]
    jars = cache_folder() / f"flink-{version}"
    subprocess.run([RECIPE / "fetch-jars.sh", jars], check=True, timeout=1200)
    return jars


def first_release() -> Path:
    """A folder with the packages of the first release, from this repository's history."""
    folder = cache_folder() / f"release-{FIRST_RELEASE}"
    if not folder.exists():
        git = ["git", "-C", RECIPE.parents[1], "archive", FIRST_RELEASE]
        done = subprocess.run([*git, "subtle", "transforms", "pipeline"], capture_output=True)
        assert done.returncode == 0, "The history is missing. Run `git fetch --unshallow`."
        cache_folder().mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=cache_folder()))
        subprocess.run(["tar", "-x", "-C", draft], input=done.stdout, check=True)
        draft.rename(folder)
    return folder


def reported_count(at_most: int) -> int:
    """The last row count up to `at_most` at which a test that goes on reports its arms' sizes."""
    count = 0
    while next_report(count) <= at_most:
        count = next_report(count)
    return count


class Flink(Server):
    """Runs in `folder`, as do its workers. They inherit `environment`; the job never holds it."""

    def __init__(self, folder: Path, jars: Path, environment: dict[str, str]) -> None:
        super().__init__(folder)
        self._rest_port = free_port()
        self.code: dict[str, str] = {}  # variables that choose the code of launcher and workers
        self._environment = {
            "FLINK_JARS": jars,
            "JOB_PORT": self.port,
            "ARTIFACT_PORT": free_port(),
            "FLINK_REST_PORT": self._rest_port,
            "JAVA_OPTIONS": " ".join([*LEAN_JVM, "-Xmx1500m"]),
            "PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}",
            "NO_GCE_CHECK": "true",
            "OMP_NUM_THREADS": 1,
            **environment,
        }

    def command(self) -> list[str]:
        variables = [f"{name}={value}" for name, value in self._environment.items()]
        script = 'cd "$1" && exec "$0" "$1"'
        recipe = str(RECIPE / "job-server.sh")
        return ["env", *variables, "sh", "-c", script, recipe, str(self.folder)]

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        _stop_with_workers(self, how)

    def restore_from(self, path: str) -> None:
        """Restart the server so that its jobs begin from `path`, or afresh given none."""
        if self._environment.get("RESTORE_FROM", "") != path:
            self.stop(signal.SIGKILL)
            self._environment["RESTORE_FROM"] = path
            self.start()

    def options(self) -> list[str]:
        """What `subtle run` needs to use this server."""
        worker = {"command": str(RECIPE / "worker.py"), "env": self.code}
        return [
            *("--runner", "PortableRunner", "--job_endpoint", self.address, "--parallelism", "2"),
            *("--environment_type", "PROCESS"),
            *("--environment_config", json.dumps(worker)),
        ]

    def run(self, *arguments: Any) -> subprocess.CompletedProcess[str]:
        command = [str(SCRIPTS / "subtle"), "run", *map(str, arguments), *self.options()]
        variables = os.environ | self.code
        variables["RESTORE_FROM"] = self._environment.get("RESTORE_FROM", "")
        return subprocess.run(
            command, capture_output=True, text=True, timeout=PATIENCE, env=variables
        )

    def submit(self, *arguments: Any) -> None:
        """Start a streaming job, and wait until all its tasks run."""
        done = self.run(*arguments, "--no_wait_until_finish")
        assert done.returncode == 0, done.stderr
        self.wait_until_running()

    def wait_until_running(self) -> None:
        def running() -> bool:
            return self._up() and {v["status"] for v in self.job()["vertices"]} == {"RUNNING"}

        self.wait(running, "the job to run")

    def wait(self, condition: Any, what: str) -> Any:
        def unhurried() -> Any:
            time.sleep(0.2)
            return condition()

        try:
            return wait_for(unhurried, what, PATIENCE)
        except TimeoutError as error:
            logs = self.folder.rglob("server.log")
            log = [line for path in logs for line in path.read_text().splitlines()]
            faults = dict.fromkeys(
                line[:400] for line in log if re.search(r"(Error|Exception):", line)
            )
            error.add_note("\n".join(list(faults)[:20]))
            raise

    def job(self, path: str = "", *, method: str = "GET", body: Any = None) -> Any:
        """Call Flink's REST API about the job."""
        (job,) = self._jobs()
        return self._call(method, f"/jobs/{job['id']}{path}", body)

    def checkpoint(self) -> None:
        self._operate("/checkpoints")

    def stop_with_savepoint(self, holding: bytes = b"") -> str:
        """Take savepoints until one has the text `holding`, and cancel the job."""

        def save() -> str | None:
            location = self._operate("/savepoints")["location"]
            files = Path(location.removeprefix("file:")).iterdir()
            return location if any(holding in file.read_bytes() for file in files) else None

        location = self.wait(save, f"a savepoint with {holding!r}")
        self.cancel()
        return location

    def cancel(self) -> None:
        """End the job, if there is one. The embedded Flink ends with it."""
        with contextlib.suppress(requests.ConnectionError):
            if self._up():
                self.job("?mode=cancel", method="PATCH")
        self.wait(lambda: not self._up(), "the job to end")

    def workers(self) -> list[int]:
        """The Python processes that this server has started."""
        return _workers_of(self)

    def kill_worker_and_recover(self) -> None:
        (worker,) = self.workers()
        self._recover_from(lambda: os.kill(worker, signal.SIGKILL))

    def _recover_from(self, fault: Any) -> None:
        before = self.job("/checkpoints")["counts"]["restored"]
        fault()
        self.wait(lambda: self.job("/checkpoints")["counts"]["restored"] > before, "a restore")
        self.wait_until_running()

    def _operate(self, path: str) -> Any:
        path += "/" + self.job(path, method="POST", body={})["request-id"]
        outcome = self.wait(lambda: self.job(path).get("operation"), path)
        assert not {"failure-cause", "failureCause"} & outcome.keys(), outcome
        return outcome

    def _jobs(self) -> list[Any]:
        """One that has ended counts too: the next needs the port that its Flink still has."""
        return self._call("GET", "/jobs")["jobs"]

    def _up(self) -> bool:
        try:
            return bool(self._jobs())
        except requests.RequestException:
            return False

    def _call(self, method: str, path: str, body: Any = None) -> Any:
        url = f"http://127.0.0.1:{self._rest_port}{path}"
        response = requests.request(method, url, json=body, timeout=60)
        response.raise_for_status()
        return response.json()


class _Daemon(Server):
    """A job manager or a task manager."""

    def __init__(self, folder: Path, main: str, environment: dict[str, Any]) -> None:
        super().__init__(folder)
        self._main, self._environment = f"org.apache.flink.runtime.{main}", environment

    def configure(self, settings: dict[str, Any]) -> None:
        recipe = yaml.safe_load((RECIPE / "config.yaml").read_text())
        (self.folder / "config.yaml").write_text(yaml.safe_dump(recipe | settings))

    def command(self) -> list[str]:
        variables = [f"{name}={value}" for name, value in self._environment.items()]
        packages = ("java.lang", "java.nio", "java.util", "java.util.concurrent")
        return [
            *("env", "-C", str(self.folder), *variables, java(), *LEAN_JVM, "-Xmx1g"),
            *(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in packages),
            *("-cp", f"{self._environment['FLINK_JARS']}/*", self._main, "--configDir", "."),
        ]

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        _stop_with_workers(self, how)


class StandingFlink(Flink):
    """A job manager and two task managers, each of which has room for the whole job."""

    def __init__(self, folder: Path, jars: Path, environment: dict[str, str]) -> None:
        super().__init__(folder, jars, environment)
        self._savepoint = ""
        main = "entrypoint.StandaloneSessionClusterEntrypoint"
        self._master = _Daemon(folder / "master", main, self._environment)
        main = "taskexecutor.TaskManagerRunner"
        self._managers = [_Daemon(folder / name, main, self._environment) for name in "ab"]
        # Flink's own start scripts would work these out.
        memory = dict.fromkeys(["framework.heap", "task.heap", "jvm-metaspace"], "256m")
        memory |= dict.fromkeys(["framework.off-heap", "task.off-heap", "managed"], "64m")
        ranges = [f"{part}.{end}" for part in ("network", "jvm-overhead") for end in ("min", "max")]
        settings = {
            **{f"taskmanager.memory.{part}.size": size for part, size in memory.items()},
            **{f"taskmanager.memory.{part}": "128m" for part in ranges},
            "taskmanager.cpu.cores": 2.0,
            "taskmanager.numberOfTaskSlots": 2,
            "taskmanager.load-balance.mode": "SLOTS",
            "taskmanager.host": "127.0.0.1",
            "jobmanager.rpc.address": "127.0.0.1",
            "jobmanager.rpc.port": self._master.port,
            "rest.address": "127.0.0.1",
            "rest.port": self._rest_port,
            "heartbeat.interval": "1 s",
            "classloader.resolve-order": "parent-first",
            "io.tmp.dirs": str(folder),
            "web.tmpdir": str(folder),
            "execution.checkpointing.dir": f"file://{folder}/checkpoints",
            "execution.checkpointing.savepoint-dir": f"file://{folder}/savepoints",
        }
        for daemon in (self._master, *self._managers):
            daemon.configure(settings | {"taskmanager.rpc.port": str(daemon.port)})

    def start(self) -> None:
        try:
            for daemon in (self._master, *self._managers):
                daemon.start()
            super().start()
        except BaseException:
            self.stop(signal.SIGKILL)
            raise

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        for daemon in (*self._managers, self._master):
            daemon.stop(how)
        super().stop(how)

    def restore_from(self, path: str) -> None:
        self._savepoint = path

    def options(self) -> list[str]:
        restore = ["--savepoint_path", self._savepoint] if self._savepoint else []
        return [*super().options(), "--flink_master", f"127.0.0.1:{self._rest_port}", *restore]

    def _jobs(self) -> list[Any]:
        ended = ("CANCELED", "FAILED", "FINISHED")
        return [job for job in super()._jobs() if job["status"] not in ended]

    def busy_task_managers(self) -> int:
        return sum(bool(_workers_of(manager)) for manager in self._managers)

    def kill_task_manager_and_recover(self) -> None:
        self._recover_from(lambda: self._managers[0].stop(signal.SIGKILL))


def _workers_of(server: Server) -> list[int]:
    if server.process is None:
        return []
    listing = subprocess.check_output(["ps", "-A", "-ww", "-o", "pid=,ppid=,args="], text=True)
    rows = [line.split(maxsplit=2) for line in listing.splitlines()]
    own = str(server.process.pid)
    return [int(row[0]) for row in rows if row[1] == own and "worker.py" in row[-1]]


def _stop_with_workers(server: Server, how: signal.Signals) -> None:
    workers = _workers_of(server)
    Server.stop(server, how)
    for worker in workers:
        with contextlib.suppress(ProcessLookupError):
            os.kill(worker, signal.SIGKILL)
