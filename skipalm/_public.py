"""The import paths under which public objects are pickled."""

from inspect import ismodule
from typing import Any


def publish(namespace: dict[str, Any]) -> None:
    """Make pickles name this module, so that moving a file breaks no saved object."""
    for name in namespace["__all__"]:
        if not ismodule(namespace[name]):
            namespace[name].__module__ = namespace["__name__"]
