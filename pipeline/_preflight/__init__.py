"""Looks at files before a run: finds mistakes at once, and fills in what the settings left open."""

from pipeline._preflight.files import Prepared, prepare

__all__ = ["Prepared", "prepare"]
