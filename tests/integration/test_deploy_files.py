"""Each file in deploy/ against the validators that need no Docker engine and no cloud account.

The tests of Flink and of packaging run the files in deploy/flink and the template's entry point.
"""

import os
import re
import shlex
import subprocess

import pytest
import yaml
from google.cloud import dataflow_v1beta3

from pipeline._cli import main
from pipeline._config import load_settings, parse_settings
from pipeline._synthetic import Stream
from tests.support.installs import ROOT, SCRIPTS, call
from tests.support.servers import Alertmanager, wait_for
from tests.support.servers_install import program

pytestmark = pytest.mark.integration

DEPLOY = ROOT / "deploy"
COMPOSE = DEPLOY / "compose" / "compose.yaml"
ROUTING = DEPLOY / "alertmanager" / "alertmanager.yml"
METADATA = DEPLOY / "dataflow" / "metadata.json"
SETTINGS = {
    "PROJECT": "shop",
    "REGION": "europe-west1",
    "BUCKET": "work",
    "IMAGE": "europe-west1-docker.pkg.dev/shop/images/subtle:1",
    "CONFIG": "gs://settings/subtle.toml",
    "INPUTS": "pubsub://shop/events kafka://a:9092,b:9092/orders",
    "OUTPUTS": "pubsub://shop/findings alertmanager+https://localhost named://pager",
    "DEAD_LETTERS": "gs://archive/dead.jsonl",
    "SECRET": "subtle",
}


def test_the_scripts_pass_shellcheck():
    scripts = sorted(DEPLOY.rglob("*.sh"))
    assert scripts and all(os.access(script, os.X_OK) for script in scripts)
    call(SCRIPTS / "shellcheck", *scripts)


def test_the_dockerfile_passes_hadolint_and_copies_what_is_there():
    call(SCRIPTS / "hadolint", DEPLOY / "Dockerfile")
    lines = re.findall(r"^COPY (?!--from)(.+)", (DEPLOY / "Dockerfile").read_text(), re.M)
    copied = {name for line in lines for name in line.split()[:-1]}
    assert all((ROOT / name).exists() for name in copied)
    let_in = re.findall(r"^!(.+)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.M)
    assert set(let_in) == copied


def test_the_compose_file_meets_its_specification():
    call(SCRIPTS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE)
    generated = parse_settings(Stream(rows=0).configuration())
    assert load_settings(COMPOSE.parent / "subtle.toml") == generated


def test_the_commands_of_the_compose_stack_raise_an_alert(kafka, tmp_path):
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    with Alertmanager(tmp_path / "alertmanager", ROUTING.read_text()) as alertmanager:
        here = {
            "kafka:19092/shop": f"{kafka.address}/compose",
            "alertmanager:9093": alertmanager.address,
            "/etc/subtle": str(COMPOSE.parent),
            "=/data": f"={tmp_path}",
        }

        def command(service):
            text = shlex.join(services[service]["command"])
            return shlex.split(re.sub("|".join(here), lambda found: here[found[0]], text))

        assert main(command("topic")) == 0
        assert main([*command("simulate"), "--rate", "1e6"]) == 0
        with subprocess.Popen([SCRIPTS / "subtle", *command("subtle")]) as process:
            try:
                alerts = wait_for(
                    lambda: [
                        alert
                        for alert in alertmanager.alerts()
                        if alert["labels"]["alertname"] == "SubtleRejected"
                        and alert["labels"]["experiment"] == "checkout"
                    ],
                    "the alert",
                    300,
                )
            finally:
                process.kill()
    assert alerts[0]["receivers"] == [{"name": "findings"}]


@pytest.mark.parametrize(
    ("labels", "receiver"),
    [
        ("alertname=SubtleRejected direction=benefit", "findings"),
        ("alertname=SubtleRejected direction=harm", "guardrails"),
        ("alertname=SubtleInconclusive direction=harm", "findings"),
        ("alertname=SubtleWarning code=sample_ratio_mismatch", "data-quality"),
    ],
)
def test_alerts_are_routed_by_what_they_mean(labels, receiver):
    amtool = program("amtool", package="prometheus-alertmanager")
    call(amtool, "check-config", ROUTING)
    routed = call(amtool, "config", "routes", "test", f"--config.file={ROUTING}", *labels.split())
    assert routed.stdout.strip() == receiver


def launched(step, folder, *, digest="", refusal=None, **changes):
    """The commands of a step of launch.sh, as seen by programs that only take notes."""
    for name in ("gcloud", "docker"):
        note = f'printf "%s\\t" {name} "$@" >>{folder}/calls; echo >>{folder}/calls'
        answer = f'[ "$1" = artifacts ] && [ "$4" = describe ] && exec echo {digest}'
        (folder / name).write_text(f'#!/bin/sh\n{answer}\n{note}\n[ "$3" != describe ]\n')
        (folder / name).chmod(0o755)
    (folder / "calls").touch()
    variables = SETTINGS | changes | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    command = [DEPLOY / "dataflow" / "launch.sh", step]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == (2 if refusal else 0) and (refusal or "") in done.stderr
    assert "hush" not in done.stderr
    return [line.split("\t")[:-1] for line in (folder / "calls").read_text().splitlines()]


def flag(command, name):
    (value,) = [word.partition("=")[2] for word in command if word.startswith(f"{name}=")]
    return value


def test_workers_get_one_role_on_the_project_and_the_rest_on_single_resources(tmp_path):
    commands = launched("setup", tmp_path)
    grants = {
        (command[command.index("add-iam-policy-binding") + 1], flag(command, "--role"))
        for command in commands
        if "add-iam-policy-binding" in command
    }
    assert commands[1][:5] == ["gcloud", "iam", "service-accounts", "create", "subtle-worker"]
    assert grants == {
        ("shop", "roles/dataflow.worker"),
        ("gs://work", "roles/storage.objectAdmin"),
        ("gs://settings", "roles/storage.objectViewer"),
        ("gs://archive", "roles/storage.objectUser"),
        (
            "projects/shop/locations/europe-west1/repositories/images",
            "roles/artifactregistry.reader",
        ),
        ("subtle", "roles/secretmanager.secretAccessor"),
        ("projects/shop/subscriptions/events", "roles/pubsub.subscriber"),
        ("projects/shop/subscriptions/events", "roles/pubsub.viewer"),
        ("projects/shop/topics/findings", "roles/pubsub.publisher"),
    }


def test_the_template_is_built_from_files_that_exist(tmp_path):
    build, push, template = launched("build", tmp_path)
    assert build[build.index("--file") + 1] == str(DEPLOY / "Dockerfile")
    assert push[-1] == flag(template, "--image") == SETTINGS["IMAGE"]
    assert flag(template, "--metadata-file") == str(METADATA)


def test_an_image_that_a_job_may_be_using_is_not_overwritten(tmp_path):
    assert launched("build", tmp_path, digest="sha256:1f", refusal="Give IMAGE a new tag") == []


@pytest.mark.parametrize("url", ["https://a/hush", "slack+https://a?hush", "http://b:hush@a"])
def test_a_secret_url_is_not_made_a_parameter(url, tmp_path):
    assert launched("start", tmp_path, OUTPUTS=url, refusal="named://NAME") == []


def test_the_launch_gives_the_parameters_that_the_metadata_describes(tmp_path):
    # Google's own message class refuses a field or a type that it does not know.
    described = dataflow_v1beta3.TemplateMetadata.from_json(METADATA.read_text())
    (command,) = launched("update", tmp_path, digest="sha256:1f")
    given = dict(pair.split("=", 1) for pair in flag(command, "--parameters")[3:].split("|"))

    assert "--update" in command
    assert given.pop("sdk_container_image") == f"{SETTINGS['IMAGE']}@sha256:1f"
    assert given.keys() == {parameter.name for parameter in described.parameters}
    for parameter in described.parameters:
        assert parameter.label and parameter.help_text
        assert re.fullmatch(parameter.regexes[0], given[parameter.name])
