"""Readable rules for who to treat: finding, writing and measuring them."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from subtle._rules.check import RuleCheck
else:
    __getattr__ = exports(__name__)
