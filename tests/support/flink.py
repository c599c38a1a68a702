"""Beam's Flink job server, started as deploy/flink tells users to, and its one running job."""

import contextlib
import hashlib
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import requests

from tests.support.servers import LEAN_JVM, Server, free_port, wait_for
from tests.support.servers_install import cache_folder, program
from transforms._experiment.status import next_report

RECIPE = Path(__file__).parents[2] / "deploy" / "flink"
SCRIPTS = Path(sys.executable).parent
PATIENCE = 300


def flink_jars() -> Path:
    program("mvn", package="maven")
    version = hashlib.sha256((RECIPE / "pom.xml").read_bytes()).hexdigest()[:10]
    jars = cache_folder() / f"flink-{version}"
    subprocess.run([RECIPE / "fetch-jars.sh", jars], check=True, timeout=1200)
    return jars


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
        workers = self.workers()
        super().stop(how)
        for worker in workers:
            with contextlib.suppress(ProcessLookupError):
                os.kill(worker, signal.SIGKILL)

    def restore_from(self, path: str) -> None:
        """Restart the server so that its jobs begin from `path`, or afresh given none."""
        if self._environment.get("RESTORE_FROM", "") != path:
            self.stop(signal.SIGKILL)
            self._environment["RESTORE_FROM"] = path
            self.start()

    def options(self) -> list[str]:
        """What `subtle run` needs to use this server."""
        return [
            *("--runner", "PortableRunner", "--job_endpoint", self.address, "--parallelism", "2"),
            *("--environment_type", "PROCESS"),
            *("--environment_config", json.dumps({"command": str(RECIPE / "worker.py")})),
        ]

    def run(self, *arguments: Any) -> subprocess.CompletedProcess[str]:
        command = [str(SCRIPTS / "subtle"), "run", *map(str, arguments), *self.options()]
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)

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
            log = (self.folder / "server.log").read_text().splitlines()
            faults = dict.fromkeys(
                line[:400] for line in log if re.search(r"(Error|Exception):", line)
            )
            error.add_note("\n".join(list(faults)[:20]))
            raise

    def job(self, path: str = "", *, method: str = "GET", body: Any = None) -> Any:
        """Call Flink's REST API about the job."""
        (job,) = self._call("GET", "/jobs")["jobs"]
        return self._call(method, f"/jobs/{job['id']}{path}", body)

    def checkpoint(self) -> None:
        self._operate("/checkpoints")

    def stop_with_savepoint(self) -> str:
        location = self._operate("/savepoints")["location"]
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
        if self.process is None:
            return []
        listing = subprocess.check_output(["ps", "-A", "-ww", "-o", "pid=,ppid=,args="], text=True)
        rows = [line.split(maxsplit=2) for line in listing.splitlines()]
        own = str(self.process.pid)
        return [int(row[0]) for row in rows if row[1] == own and "worker.py" in row[-1]]

    def kill_worker_and_recover(self) -> None:
        before = self.job("/checkpoints")["counts"]["restored"]
        (worker,) = self.workers()
        os.kill(worker, signal.SIGKILL)
        self.wait(lambda: self.job("/checkpoints")["counts"]["restored"] > before, "a restore")
        self.wait_until_running()

    def _operate(self, path: str) -> Any:
        path += "/" + self.job(path, method="POST", body={})["request-id"]
        outcome = self.wait(lambda: self.job(path).get("operation"), path)
        assert not {"failure-cause", "failureCause"} & outcome.keys(), outcome
        return outcome

    def _up(self) -> bool:
        try:
            return bool(self._call("GET", "/jobs")["jobs"])
        except requests.RequestException:
            return False

    def _call(self, method: str, path: str, body: Any = None) -> Any:
        url = f"http://127.0.0.1:{self._rest_port}{path}"
        response = requests.request(method, url, json=body, timeout=60)
        response.raise_for_status()
        return response.json()
