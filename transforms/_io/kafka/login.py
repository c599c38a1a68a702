"""Short-lived tokens for SASL/OAUTHBEARER, from Amazon, Google or a function of the user's."""

import base64
import datetime
import json
import logging
import os
import pkgutil
import re
import time
from collections.abc import Callable

from subtle._errors import InputError

VARIABLE = "SUBTLE_KAFKA_LOGIN"

Token = tuple[str, float]  # and when it expires, in seconds since 1970

_RETRY_SECONDS = 10.0

_log = logging.getLogger(__name__)


class Login:
    """A client's `oauth_cb`. Making one fetches a token, so that a mistake shows at the start."""

    def __init__(self, provider: str, servers: str) -> None:
        self._provider = provider
        try:
            self._fetch = _provider(provider, servers)
            self._first: Token | None = self._token()
        except InputError:
            raise
        except Exception as error:
            raise InputError(self._failure(error)) from None
        self._last = self._first[0]

    def __call__(self, _config: str | None = None) -> Token:
        token, self._first = self._first, None
        try:
            token = token or self._token()
        except Exception as error:
            # The last one has a fifth of its life left, and the client asks again when told to.
            _log.warning("%s Trying again.", self._failure(error))
            return self._last, time.time() + _RETRY_SECONDS
        self._last = token[0]
        return token

    def _token(self) -> Token:
        text, expiry = self._fetch()
        if not isinstance(text, str) or not time.time() < expiry < time.time() * 100:
            raise InputError(
                f"{VARIABLE}={self._provider} must give a token and the time at which it will "
                "expire, in seconds since 1970."
            )
        return text, float(expiry)

    def _failure(self, error: Exception) -> str:
        # Its message may quote a credential.
        name = type(error).__name__
        return f"{VARIABLE}={self._provider} got no token ({name}). Check its credentials."


def _provider(name: str, servers: str) -> Callable[[], Token]:
    if name == "aws":
        return _amazon(servers)
    if name == "google":
        return _google()
    try:
        if callable(function := pkgutil.resolve_name(name)):
            return function
    except (ValueError, ImportError, AttributeError):
        pass
    # What was given may be a token itself, so it is not shown.
    raise InputError(f"{VARIABLE} must be aws, google, or module:function that can be imported.")


def _amazon(servers: str) -> Callable[[], Token]:
    try:
        sign = pkgutil.resolve_name("aws_msk_iam_sasl_signer.MSKAuthTokenProvider")
    except ImportError:
        raise InputError(f"{VARIABLE}=aws needs `pip install 'subtle-beam[aws]'`.") from None
    named = re.search(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com", servers)
    region = named[1] if named else os.environ.get("AWS_REGION")
    if not region:
        raise InputError(f"{VARIABLE}=aws needs AWS_REGION, since {servers} names no region.")

    def fetch() -> Token:
        token, milliseconds = sign.generate_auth_token(region)
        return token, milliseconds / 1000

    return fetch


def _google() -> Callable[[], Token]:
    """The service takes the shape of a JWT, with an access token in the signature's place."""
    import google.auth
    from google.auth.transport.requests import Request

    credentials, _ = google.auth.default(["https://www.googleapis.com/auth/cloud-platform"])

    def fetch() -> Token:
        credentials.refresh(Request())
        account = os.environ.get("GOOGLE_MANAGED_KAFKA_AUTH_PRINCIPAL")
        if not (account := account or getattr(credentials, "service_account_email", None)):
            raise InputError(
                f"{VARIABLE}=google needs a service account's credentials, or the user's address "
                "in GOOGLE_MANAGED_KAFKA_AUTH_PRINCIPAL."
            )
        expiry = credentials.expiry.replace(tzinfo=datetime.UTC).timestamp()
        header = {"typ": "JWT", "alg": "GOOG_OAUTH2_TOKEN"}
        claims = {"iss": "Google", "sub": account, "scope": "kafka"}
        claims |= {"iat": int(time.time()), "exp": int(expiry)}
        parts = (json.dumps(header), json.dumps(claims), credentials.token)
        encoded = (base64.urlsafe_b64encode(part.encode()).decode().rstrip("=") for part in parts)
        return ".".join(encoded), expiry

    return fetch
