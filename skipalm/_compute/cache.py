"""A disk cache of machine code that cannot give a wrong answer.

Numba's own watches only a kernel's file, although constants and helpers from other
files are compiled in. Processes also race for the numbers in its index, and any fault
of the disk ends the call. This one keeps Numba's choice of folder and its format for
machine code, and replaces the storage.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize

_IMPORT = re.compile(rb"^ *from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# These settings of Numba change the machine code, but not its own key.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX")
_Key = tuple[object, object, object]  # The signature, the processor and the bytecode.
_DIGEST_BYTES = hashlib.sha256().digest_size


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


def _imported(path: Path) -> Iterator[Path]:
    """Yield the files that ``path`` imports relatively, as the package always does."""
    for dots, module, names in _IMPORT.findall(_source(path)):
        target = path.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        if not target.is_dir():
            yield target.with_suffix(".py")
            continue
        yield target / "__init__.py"
        for name in re.findall(r"\w+", names.decode()):
            yield from filter(Path.exists, [target / f"{name}.py"])


@cache
def sources_digest(path: Path) -> bytes:
    """Return a digest of a source file, and of all that it imports at any remove."""
    found = [path]
    for file in found:
        found += sorted(set(_imported(file)) - set(found))
    return hashlib.sha256(b"\0".join(map(_source, found))).digest()


class _Store:
    """One file for each signature, which starts with a checksum.

    The checksum also covers the sources and the key. So a stale, damaged or misplaced
    file is a miss, and is overwritten.
    """

    def __init__(self, folder: Path, name: str, sources: bytes) -> None:
        self.folder, self.name, self.sources = folder, name, sources

    def _locate(self, key: _Key) -> tuple[Path, bytes]:
        """Return the file for Numba's ``key``, and what its checksum starts from."""
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        signature, processor, _ = key
        variant = repr((signature, processor, sys.implementation.cache_tag, settings))
        label = hashlib.sha256(variant.encode()).hexdigest()[:16]
        versions = [library.__version__ for library in (numba, llvmlite, np)]
        salt = self.sources + repr((self.name, variant, versions)).encode()
        return self.folder / f"{self.name}.{label}.kernel", salt

    def load(self, key: _Key) -> object:
        path, salt = self._locate(key)
        with suppress(OSError):
            content = path.read_bytes()
            checksum, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if checksum == hashlib.sha256(salt + payload).digest():
                return pickle.loads(payload)
        return None

    def save(self, key: _Key, code: object) -> None:
        path, salt = self._locate(key)
        payload = serialize.dumps(code)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(hashlib.sha256(salt + payload).digest() + payload)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}.*.kernel"):
            path.unlink(missing_ok=True)


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        # Read now: an upgrade may replace the files under a running process.
        path = Path(function.__code__.co_filename)
        name = f"{function.__module__}.{function.__name__}"
        self._cache_file = _Store(Path(self.cache_path), name, sources_digest(path))

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(OSError):  # A full disk costs the next process a compilation.
            super().save_overload(sig, data)


def cache_for(function: Callable[..., object]) -> object:
    """Return a kernel's cache, or a null one without a writable folder or sources."""
    try:
        return _KernelCache(function)
    except (OSError, RuntimeError):
        return caching.NullCache()
