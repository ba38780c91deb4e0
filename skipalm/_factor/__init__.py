"""Least-squares factors of a table, for NMF and for atoms that span a sample."""
