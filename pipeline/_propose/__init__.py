"""Proposes a configuration from a sample of files, and says why for each choice."""

from pipeline._propose.document import Proposal, propose
from pipeline._propose.roles import Hints

__all__ = ["Hints", "Proposal", "propose"]
