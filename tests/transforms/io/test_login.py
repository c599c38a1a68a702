"""Token logins, with stand-ins for the issuers."""

import datetime
import json
import sys
import time
from base64 import urlsafe_b64decode
from types import SimpleNamespace

import pytest

from subtle._errors import InputError
from transforms._io.kafka.client import kafka_client, parse_kafka

LOCAL = "kafka://127.0.0.1:1/events"


def settings(monkeypatch, provider, url=LOCAL):
    monkeypatch.setenv("SUBTLE_KAFKA_LOGIN", provider)
    return kafka_client(dict, parse_kafka(url))


def test_amazon_signs_for_the_brokers_region_and_counts_in_milliseconds(monkeypatch):
    expiry = int(time.time()) + 900
    signer = SimpleNamespace(generate_auth_token=lambda region: (region, expiry * 1000))
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer.MSKAuthTokenProvider", signer)
    monkeypatch.delenv("AWS_REGION", raising=False)
    made = settings(monkeypatch, "aws", "kafka://b-1.shop.c2.kafka.eu-west-1.amazonaws.com:9098/a")
    assert (made["security.protocol"], made["sasl.mechanism"]) == ("SASL_SSL", "OAUTHBEARER")
    assert made["oauth_cb"](None) == ("eu-west-1", expiry)
    with pytest.raises(InputError, match="needs AWS_REGION"):
        settings(monkeypatch, "aws")


def test_google_wraps_the_access_token_with_the_account(monkeypatch):
    expiry = datetime.datetime(2100, 1, 1)  # Google's library gives UTC with no zone
    credentials = SimpleNamespace(
        refresh=lambda _: None, token="access", expiry=expiry, service_account_email="job@shop"
    )
    monkeypatch.setattr("google.auth.default", lambda scopes: (credentials, "shop"))
    monkeypatch.delenv("GOOGLE_MANAGED_KAFKA_AUTH_PRINCIPAL", raising=False)
    token, ends = settings(monkeypatch, "google")["oauth_cb"](None)
    header, claims, access = (urlsafe_b64decode(part + "==") for part in token.split("."))
    assert json.loads(header) == {"typ": "JWT", "alg": "GOOG_OAUTH2_TOKEN"}
    assert json.loads(claims).items() >= {"sub": "job@shop", "exp": 4102444800}.items()
    assert (access, ends) == (b"access", 4102444800)


@pytest.mark.parametrize(
    ("provider", "message"),
    [
        ("hunter2", "must be aws, google, or module:function"),
        ("issuer:down", r"got no token \(OSError\)"),
        ("issuer:milliseconds", "in seconds since 1970"),
    ],
)
def test_a_mistake_shows_at_the_start_without_any_secret(monkeypatch, provider, message):
    def down():
        raise OSError("hunter2")

    issuer = SimpleNamespace(down=down, milliseconds=lambda: ("hunter2", time.time() * 1000))
    monkeypatch.setitem(sys.modules, "issuer", issuer)
    with pytest.raises(InputError, match=message) as raised:
        settings(monkeypatch, provider)
    assert "hunter2" not in str(raised.value)
