"""Atoms that span a sample: ordinary dictionary learning."""
