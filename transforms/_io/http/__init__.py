"""Outputs that are reached over HTTP."""
