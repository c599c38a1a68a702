"""How decoding ends early."""

from subtle._errors import RunError


class Interrupted(RunError):
    """The run was told to stop while it waited for a schema. The messages are still unread."""


class BadSchema(Exception):
    """Why a schema cannot be used."""
