"""Blind deconvolution. Its public names are those in ``skipalm``."""
