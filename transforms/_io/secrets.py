"""Gives workers their SUBTLE_* variables from Google's Secret Manager.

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
