"""The disk cache of compiled kernels, which any number of processes and nodes may share."""

from __future__ import annotations

import fcntl
import hashlib
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from inspect import isfunction, ismodule
from pathlib import Path

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.runtime.nrt import _nrt
from numba.core.serialize import dumps

from hydra_partition.linking import Numba

_SEAL_BYTES = hashlib.sha256().digest_size


@cache
def source_digest(name: str) -> bytes:
    """A digest of a module, and of our other modules whose kernels and intrinsics it can call."""
    names = vars(sys.modules[name])
    wrapped = [getattr(item, "__wrapped__", None) for item in names.values() if callable(item)]
    homes = {function.__module__ for function in wrapped if isfunction(function)}
    homes |= {item.__name__ for item in names.values() if ismodule(item) and "__path__" not in vars(item)}
    imported = b"".join(source_digest(home) for home in sorted(homes - {name}) if home.startswith("hydra_"))
    return hashlib.sha256(names["__loader__"].get_data(names["__file__"]) + imported).digest()


@cache
def _declare_runtime() -> None:
    """Gives loaded code the addresses of numba's allocator. Numba's own way to do so starts the compiler."""
    for name, address in _nrt.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


class _SealedFiles:
    """A kernel's cache: one file for each signature and processor, in place of numba's index and numbered files.

    A file begins with a seal: the SHA-256 of the kernel's sources, its name and the rest of the file. So a
    stale, partial or damaged file is never unpickled, and ranks need no lock to share the folder.
    """

    def __init__(self, folder: str, stem: str, sources: bytes) -> None:
        self._folder, self._stem, self._sources = folder, stem, sources

    def path(self, key: object) -> Path:
        return Path(self._folder, f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(self._sources + self._stem.encode() + content).digest()

    def load(self, key: object) -> object:
        whole = self.path(key).read_bytes()
        seal, content = whole[:_SEAL_BYTES], whole[_SEAL_BYTES:]
        if seal != self._seal(content):
            return None
        saved_key, data = pickle.loads(content)
        return data if saved_key == key else None

    def save(self, key: object, data: object) -> None:
        path, content = self.path(key), dumps((key, data))
        temporary = path.with_suffix(f".{uuid.uuid4().hex[:16]}.partial")
        try:
            temporary.write_bytes(self._seal(content) + content)
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        # These are of killed runs, or of ranks that need not finish, since the file is there.
        for leftover in path.parent.glob(f"{path.stem}.*.partial"):
            leftover.unlink()


class SharedCache(FunctionCache):
    """Numba's cache, in which a damaged file or a full or read-only disk costs only a compilation.

    A file holds machine code alone, so loading it needs neither the compiler nor the modules that it drew on.
    """

    def __init__(self, function: Numba, options: Mapping[str, object], sources: bytes) -> None:
        super().__init__(function)
        settings = {name: sorted(value) if isinstance(value, set) else value for name, value in options.items()}
        sources += repr((numba.__version__, settings)).encode()
        self._cache_file: Numba = _SealedFiles(self.cache_path, self._impl.filename_base, sources)

    def load_overload(self, sig: Numba, target_context: Numba) -> Numba:
        _declare_runtime()
        codegen = target_context.codegen()
        # Even a sound file fails to unpickle if it names a class that has moved, and pickle may raise anything.
        with suppress(Exception):
            code, description, environment, signature = self._cache_file.load(self._index_key(sig, codegen))
            library = codegen.create_library(description.qualname)
            library.enable_object_caching()
            library._set_compiled_object(code)
            library._finalize_final_module()
            codegen._engine._defined_symbols |= {description.llvm_func_name, description.llvm_cpython_wrapper_name}
            entry = target_context.get_executable(library, description, environment)
            known = {"library": library, "fndesc": description, "environment": environment, "signature": signature}
            known |= {"entry_point": entry, "objectmode": False}
            return CompileResult(**dict.fromkeys(CompileResult._fields) | known)
        return None

    def save_overload(self, sig: Numba, data: Numba) -> None:
        if self._impl.check_cachable(data):
            data.fndesc.typemap = data.fndesc.calltypes = None
            kept = data.library._get_compiled_object(), data.fndesc, data.environment, data.signature
            with suppress(OSError):
                self._impl.locator.ensure_cache_path()
                self._cache_file.save(self._index_key(sig, data.codegen), kept)

    def holds(self, sig: Numba, codegen: Numba) -> bool:
        with suppress(Exception):
            return self._cache_file.load(self._index_key(sig, codegen)) is not None
        return False

    @contextmanager
    def claimed(self, sig: Numba, codegen: Numba) -> Iterator[bool]:
        """Tells other processes that this one is compiling a signature. Gives False if another has said so first.

        A claim only saves work, and ends with its process. Where files cannot be locked, every claim is granted.
        """
        path = self._cache_file.path(self._index_key(sig, codegen)).with_suffix(".claim")
        is_granted = True
        with ExitStack() as undo:
            try:
                undo.callback(os.close, descriptor := os.open(path, os.O_WRONLY | os.O_CREAT, 0o666))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                is_granted = not isinstance(error, BlockingIOError)
            try:
                yield is_granted
            finally:
                if is_granted:
                    with suppress(OSError):
                        path.unlink()
