"""The import paths under which public objects are pickled.

Pickles name the public module, so that moving a file breaks no saved object.
"""

import copyreg
from abc import ABCMeta
from collections.abc import Callable
from inspect import ismodule
from pkgutil import resolve_name
from typing import Any


class Published(ABCMeta):
    """The type of classes that keep their own module, where ``inspect`` finds them."""


_PATHS: dict[type, str] = {}


def _reduce(cls: Published) -> str | tuple[Callable[..., Any], tuple[str]]:
    return (resolve_name, (_PATHS[cls],)) if cls in _PATHS else cls.__qualname__


copyreg.pickle(Published, _reduce)


def publish(namespace: dict[str, Any]) -> None:
    """Make pickles name this module for everything in its ``__all__``."""
    for name in namespace["__all__"]:
        item = namespace[name]
        if isinstance(item, Published):
            _PATHS[item] = f"{namespace['__name__']}:{name}"
        elif not ismodule(item):  # A function's code knows its own file.
            item.__module__ = namespace["__name__"]
