"""Posting JSON to a URL whose path, query and password are secrets."""

import base64
import email.utils
import hashlib
import http
import logging
import os
import re
import threading
import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import SplitResult, unquote_to_bytes, urljoin, urlsplit

from subtle._errors import InputError
from transforms._io.sink import Unavailable

CONNECT_SECONDS = 5.0
ANSWER_SECONDS = 10.0

_LONGEST_RETRY_AFTER = 3600.0
_MOST_REDIRECTS = 3
_BUSY = (408, 425, 429, 503)
_posting = threading.local()


class Endpoint:
    """A URL to post to. Its `name` is safe to show and to store."""

    def __init__(
        self, url: str, *, token_variable: str = "", label: str = "", suffix: str = ""
    ) -> None:
        try:
            parts = urlsplit(url)
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
            if not re.fullmatch(r"[\w.:-]+", host) or port == 0 or re.search(r"[\0- ]", url):
                raise ValueError
            if "@" in parts.path and parts.netloc.endswith(":"):
                raise ValueError  # a password that starts with a slash
        except ValueError:
            raise InputError(
                f"An output that starts with {label}{url.partition('://')[0]}:// is not a valid "
                "URL. It needs a host, a port from 1 to 65535 if any, and no spaces; "
                "percent-encode a password."
            ) from None
        location = parts.netloc.rpartition("@")[2]
        path = parts.path.rstrip("/").removesuffix(suffix) if suffix else parts.path
        hidden = f"{path}?{parts.query}" if path.strip("/") or parts.query else ""
        self._url = parts._replace(netloc=location, path=path + suffix, fragment="")
        self._token_variable = token_variable
        self._login = None
        if parts.username is not None:
            self._login = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
        self._session: Any = None
        self.has_secret = bool(hidden) or self._login is not None
        self.name = f"{label}{parts.scheme}://{location}"
        if hidden:
            # Enough to tell two URLs on one host apart, and too little to recover either.
            digest = hashlib.sha256(hidden.encode(errors="replace")).hexdigest()
            self.name += f"/…{digest[:8]}"

    def authorization(self) -> str | None:
        """Return the Authorization header: the URL's own login, or else the token."""
        if self._login is not None:
            return f"Basic {base64.b64encode(self._login).decode()}"
        token = os.environ.get(self._token_variable, "").strip()
        if not re.fullmatch(r"[ -~]*", token):
            raise InputError(
                f"{self._token_variable} holds a character that cannot go in an HTTP header. "
                "Set it to the token alone, on one line."
            )
        return f"Bearer {token}" if token else None

    def post(self, body: bytes, headers: Mapping[str, str]) -> str | None:
        """Return None once `body` is accepted, or why it was refused. May raise Unavailable."""
        url = self._url
        for _ in range(_MOST_REDIRECTS + 1):
            status, answer = self._request(url, body, headers)
            if status not in (301, 307, 308) or not (target := _redirect(url, answer)):
                break
            url = target
        if 200 <= status < 300:
            return None
        # The answer's body and reason phrase are left out: either may quote the URL.
        phrases = {known.value: known.phrase for known in http.HTTPStatus}
        reason = f"HTTP {status} {phrases.get(status, '')}".strip()
        if status in _BUSY or status >= 500:
            wait = _retry_after(answer.get("Retry-After", ""))
            raise Unavailable(reason, retry_after=wait, suspect=status not in _BUSY and not wait)
        if status < 400:
            return f"{reason}, a redirect that is not followed; give the final URL"
        if status in (401, 403):
            token = self._token_variable and f" and {self._token_variable}"
            return f"{reason}; check the URL{token}"
        return reason

    def close(self) -> None:
        if self._session is not None:
            self._session.close()
            self._session = None

    def _request(
        self, url: SplitResult, body: bytes, headers: Mapping[str, str]
    ) -> tuple[int, Mapping[str, str]]:
        import requests

        if self._session is None:
            self._session = requests.Session()
            # Or requests would parse the Location, and read the body, of every redirect.
            self._session.get_redirect_target = lambda _response: None
            for name in ("connectionpool", "connection", "poolmanager", "response", "util.retry"):
                logging.getLogger(f"urllib3.{name}").addFilter(_is_not_ours)
        sent = {"Content-Type": "application/json", "User-Agent": "subtle", **headers}
        if authorization := self.authorization():
            sent["Authorization"] = authorization
        _posting.active = True
        try:
            with self._session.post(
                url.geturl(),
                data=body,
                headers=sent,
                auth=lambda request: request,  # keeps ~/.netrc from replacing the header
                timeout=(CONNECT_SECONDS, ANSWER_SECONDS),
                allow_redirects=False,
                stream=True,  # the body is never read, so an endless one cannot hold us
            ) as response:
                return response.status_code, response.headers
        # The messages of these errors quote the URL.
        except requests.exceptions.SSLError:
            reason = "TLS failed; for a private authority set REQUESTS_CA_BUNDLE"
            raise Unavailable(reason) from None
        except requests.ReadTimeout:
            raise Unavailable(f"no answer in {ANSWER_SECONDS:g} s", suspect=True) from None
        except requests.RequestException as error:
            dropped = "Connection aborted" in str(error)
            reason = "the connection was dropped" if dropped else "no connection"
            raise Unavailable(reason, suspect=dropped) from None
        finally:
            _posting.active = False


def _is_not_ours(_record: logging.LogRecord) -> bool:
    """Drop what urllib3 logs during our requests, since it names the path and query."""
    return not getattr(_posting, "active", False)


def _redirect(url: SplitResult, answer: Mapping[str, str]) -> SplitResult | None:
    """Return the redirect's target if it is the same server, which may have the same secrets."""
    try:
        target = urlsplit(urljoin(url.geturl(), answer["Location"]))
        hop = (_origin(url), _origin(target))
    except (KeyError, ValueError):
        return None
    upgrade = (("http", url.hostname, 80), ("https", url.hostname, 443))
    safe = (hop[0] == hop[1] or hop == upgrade) and not re.search(r"[@\\]", target.netloc)
    return target if safe else None


def _origin(url: SplitResult) -> tuple[str, str | None, int]:
    return url.scheme, url.hostname, url.port or (443 if url.scheme == "https" else 80)


def _retry_after(value: str) -> float:
    """Read a Retry-After header, which is seconds or a date (RFC 9110, 10.2.3)."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", value.strip()):
        return min(float(value), _LONGEST_RETRY_AFTER)
    try:
        date = email.utils.parsedate_tz(value)
        seconds = email.utils.mktime_tz(date) - time.time() if date else 0.0
    except (ValueError, OverflowError):
        return 0.0
    return min(max(seconds, 0.0), _LONGEST_RETRY_AFTER)
