"""Keeps secrets out of a job: named outputs, and variables from Google's Secret Manager.

Dataflow has no way to set a worker's environment, and whatever is in a job's options or graph can
be read by all who can see the job. So the job holds only the secret's name.
"""

import os
import re
import tomllib

from subtle._errors import InputError

OPTION = "worker_secrets"
PLUGIN = "transforms._worker_start"
_VERSION = re.compile(r"projects/[\w.:-]+/secrets/[\w-]+/versions/[\w-]+", re.ASCII)
_NAMED = "named://"


def is_named(url: str) -> bool:
    """Whether an output is given as named://NAME, which stands for a URL in the environment."""
    return url.lower().startswith(_NAMED)


def variable_of(url: str) -> str:
    """The variable that holds a named output's URL."""
    name = url[len(_NAMED) :].upper()
    if not re.fullmatch(r"[A-Z][A-Z0-9_]{0,63}", name) or name == "URLS":
        # What was given may be the secret itself, so it is not shown.
        raise InputError(
            f"After {_NAMED} comes only a name, of letters, digits and _, other than 'urls'. "
            f"{_NAMED}pager stands for the URL in the variable SUBTLE_OUTPUT_PAGER."
        )
    return f"SUBTLE_OUTPUT_{name}"


def named_url(url: str) -> str:
    """The URL that a named output stands for."""
    variable = variable_of(url)
    found = os.environ.get(variable, "").strip()
    if not re.match(r"(\w+\+)?https?://", found, re.IGNORECASE):
        raise InputError(
            f"The output {url} needs {variable}, set to the whole http(s):// URL of what it "
            "alerts. On a cluster, set it for the workers."
        )
    return found


def check_name(name: str) -> None:
    if not _VERSION.fullmatch(name):
        # What was given may be the secret itself, so it is not shown.
        raise InputError(
            f"--{OPTION} takes the name of a secret, as in "
            "projects/PROJECT/secrets/NAME/versions/latest."
        )


def load(name: str) -> None:
    """Fetch a secret, which is TOML with a string for each variable, into the environment."""
    from google.cloud import secretmanager

    answer = secretmanager.SecretManagerServiceClient().access_secret_version(name=name)
    try:
        variables = tomllib.loads(answer.payload.data.decode())
    except ValueError:
        variables = {}
    if not variables or not all(
        key.startswith("SUBTLE_") and isinstance(value, str) for key, value in variables.items()
    ):
        raise InputError(
            f"{name} must be TOML that sets only SUBTLE_ variables to strings, as in "
            'SUBTLE_KAFKA_SASL_PASSWORD = "...".'
        )
    os.environ.update(variables)
