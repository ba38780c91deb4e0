"""Convolutional dictionary learning. Its public names are those in ``skipalm``."""
