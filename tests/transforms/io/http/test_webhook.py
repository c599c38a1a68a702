import base64
import contextlib
import email.utils
import time

import pytest

from subtle._errors import InputError
from tests.support.events import event
from tests.support.receiver import Receiver, in_turn
from transforms._io.http import endpoint
from transforms._io.schemes import open_sink
from transforms._io.sink import Record, Unavailable, retry_delay

ALERT = event(experiment="naïve\r\nX-Added: 1")


def send(url):
    with contextlib.closing(open_sink(url)) as sink:
        return sink.send([Record.of(ALERT)])


def test_the_event_is_posted_with_its_key_and_the_token(monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login other password other")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("SUBTLE_WEBHOOK_TOKEN", "token\n")
    with Receiver() as hook:
        assert send(f"{hook.url}/hook/?team=growth") == {}
    (request,) = hook.requests
    assert (request.path, request.body) == ("/hook/?team=growth", ALERT)
    assert request.headers["Content-Type"] == "application/json"
    assert request.headers["Idempotency-Key"] == ALERT["id"]
    assert request.headers["Authorization"] == "Bearer token"
    assert "X-Added" not in request.headers


def test_a_login_in_the_url_is_sent_instead_of_the_token(monkeypatch):
    monkeypatch.setenv("SUBTLE_WEBHOOK_TOKEN", "token")
    with Receiver() as hook:
        send(f"http://me:p%40ss@127.0.0.1:{hook.port}")
    login = base64.b64encode(b"me:p@ss").decode()
    assert hook.requests[0].headers["Authorization"] == f"Basic {login}"


def test_a_token_that_would_break_the_header_is_refused_unquoted(monkeypatch):
    monkeypatch.setenv("SUBTLE_WEBHOOK_TOKEN", "hush\nmore")
    with pytest.raises(InputError, match="SUBTLE_WEBHOOK_TOKEN") as caught:
        open_sink("http://127.0.0.1:1").check()
    assert "hush" not in str(caught.value)


@pytest.mark.parametrize("status", [301, 307, 308])
def test_a_redirect_on_the_same_server_is_posted_again(status):
    with Receiver(in_turn((status, {"Location": "/moved"}))) as hook:
        assert send(hook.url) == {}
    assert (hook.requests[1].path, hook.accepted) == ("/moved", [ALERT])


def test_other_redirects_are_refusals():
    with Receiver() as other, Receiver() as hook:
        for reply in [
            (307, {"Location": other.url}),
            (302, {"Location": "/login"}),
            (307, {"Location": "/loop"}),
            (307, {"Location": "http://[broken"}),
            (307, {}),
        ]:
            hook.answer = lambda _, reply=reply: reply
            assert "redirect" in send(hook.url)[ALERT["id"]]
    assert not other.requests


def test_a_receiver_that_hangs_is_given_up_on(monkeypatch):
    monkeypatch.setattr(endpoint, "ANSWER_SECONDS", 0.1)
    with Receiver(lambda _: time.sleep(1)) as hook, pytest.raises(Unavailable, match="no answer"):
        send(hook.url)


@pytest.mark.parametrize(
    ("header", "seconds"), [("120", 120), ("date", 600), ("9" * 400, 3600), ("soon", 0), ("-5", 0)]
)
def test_retry_after(header, seconds):
    if header == "date":
        header = email.utils.formatdate(time.time() + 600, usegmt=True)
    answer = in_turn((503, {"Retry-After": header}))
    with Receiver(answer) as hook, pytest.raises(Unavailable) as caught:
        send(hook.url)
    assert caught.value.retry_after == pytest.approx(seconds, rel=0.05)


def test_the_back_off_grows_to_a_limit():
    delays = [retry_delay(failures, Unavailable("down")) for failures in (1, 2, 3, 4, 10_000)]
    assert delays == sorted(delays) and delays[0] <= 0.25 and 10 < delays[-1] <= 15
