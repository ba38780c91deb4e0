"""Atoms that slide over a sample."""
