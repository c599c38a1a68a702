import gc
import weakref
from types import SimpleNamespace

import pytest

from transforms._state import cache
from transforms._state.cache import Cache, Decoded

MEGABYTE = 1 << 20


class Handler:
    def __init__(self, _cells):
        self.cycle = self


@pytest.fixture
def made(monkeypatch):
    """Gives keys turns in a cache for 100 of them, and returns the handlers that it had to make."""
    monkeypatch.setattr(cache, "_CACHE_BYTES", 100 * MEGABYTE)
    monkeypatch.setattr(cache, "_GARBAGE_BYTES", 50 * MEGABYTE)
    held, handlers = Cache(), []

    def make(cells):
        handlers.append(weakref.ref(handler := Handler(cells)))
        return handler

    def turns(keys):
        before = len(handlers)
        for key in keys:
            with held.handler(key, lambda: SimpleNamespace(size=MEGABYTE - (1 << 16)), make):
                pass
        return handlers[before:]

    return turns


def test_keys_that_fit_are_decoded_once(made):
    assert len(made(3 * list(range(100)))) == 100


def test_a_few_keys_too_many_do_not_make_every_turn_a_miss(made):
    made(range(110))
    assert 10 <= len(made(range(110))) < 55


def test_handlers_that_made_room_are_freed_despite_their_cycles(made):
    gc.disable()
    try:
        alive = sum(handler() is not None for handler in made(range(220)))
    finally:
        gc.enable()
    assert 100 <= alive <= 150


def test_an_entry_serves_once_and_only_the_state_it_was_read_from():
    held, entry = Cache(), Decoded("first", handler="decoded")
    held.put("key", entry)
    assert held.take("key", "first") is entry
    assert held.take("key", "first").handler is None
    held.put("key", entry)
    assert held.take("key", "second") == Decoded("second")
    assert held.take("key", "first").handler is None
