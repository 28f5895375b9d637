"""How XLA launches a kernel: the handler, and the table in which it finds the code.

XLA can forget no handler once it is registered, and a program in JAX's persistent cache
can hold no address. So there is one handler, `handler.ll`, for all kernels. A program
names its kernel by a digest of the code, which the handler looks up in a linked list that
this file keeps. All that the engine knows of XLA's foreign function interface is here.
"""

import contextlib
import ctypes
import functools
import hashlib
import re
import string
import time
import weakref
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jax

from ..graph.graph import Unsupported
from ..llvm.binding import LOCK
from .native import Native, compile_text, host_triple

TARGET = "filtrax_paths"
STATE_BYTES = 160  # The head of a launch's working space, and room to align what follows.
_FFI_MAJOR = 0  # The version of XLA's interface whose structures `handler.ll` mirrors.
_FIELDS_BEFORE_FUNCTIONS = 6  # Words, in XLA's table of functions.
_MISSING = (
    "This program needs a filtrax kernel that was compiled in another process. Compile "
    "it again here, or ship it with jax.export."
)
_INTERRUPTED = ctypes.create_string_buffer(b"The run was interrupted.")

# Fresh memory costs a fault for each page, which can take longer than filling it. So on
# Linux, an output of 4 MiB or more asks for huge pages (advice number 14).
_ADVICE = """
declare i32 @madvise(ptr, i64, i32)
define internal void @advise(ptr %start, i64 %bytes) nounwind {
  %is.large = icmp sge i64 %bytes, 4194304
  br i1 %is.large, label %large, label %done
large:
  %address = ptrtoint ptr %start to i64
  %negated = sub i64 0, %address
  %skipped = and i64 %negated, 65535
  %page = getelementptr i8, ptr %start, i64 %skipped
  %rest = sub i64 %bytes, %skipped
  %pages = and i64 %rest, -65536
  call i32 @madvise(ptr %page, i64 %pages, i32 14)
  br label %done
done:
  ret void
}"""
_NO_ADVICE = "define internal void @advise(ptr %start, i64 %bytes) nounwind { ret void }"


class LaunchPlan(NamedTuple):
    """The handler's first operand. The bytes of each output follow it."""

    digest: int
    group_size: int  # Paths that a thread takes at a time.
    groups: int
    threads: int
    sum_bytes: int  # For each group.
    scratch_bytes: int  # For each thread.
    is_watched: bool  # Whether Ctrl-C ends it.


def handler_text(triple: str) -> str:
    """With the version and the order of functions that this jaxlib's own header gives."""
    file = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")
    if not file.is_file():
        raise Unsupported(
            f"XLA needs jaxlib's header {file} to launch it, and that is missing",
            remedy="Install the whole of jaxlib",
        )
    header = file.read_text("utf-8")
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    if version.get("MAJOR") != str(_FFI_MAJOR):
        raise Unsupported(f"it cannot be launched by the XLA of JAX {jax.__version__}")
    functions = re.findall(r"STRUCT_FIELD\(XLA_FFI_(\w+)\)", header)
    template = resources.files(__package__).joinpath("handler.ll").read_text("utf-8")
    return string.Template(template).substitute(
        **version,
        **{name: k for k, name in enumerate(functions, _FIELDS_BEFORE_FUNCTIONS)},
        **{name: k for k, name in enumerate(LaunchPlan._fields)},
        missing=_MISSING,
        missing_size=len(_MISSING) + 1,
        advise=_ADVICE if "linux" in triple else _NO_ADVICE,
    )


def handler() -> Native:
    with LOCK:  # A second thread must wait for the first, and not make another.
        return _registered_handler()


@functools.cache
def _registered_handler() -> Native:
    native = Native(compile_text(handler_text(host_triple())))
    native.keep_forever()
    function = ctypes.CFUNCTYPE(ctypes.c_void_p)(native.address("handler"))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(function), platform="cpu")
    return native


@functools.cache
def _pointer(name: str) -> ctypes.c_void_p:
    return ctypes.c_void_p.from_address(handler().address(name))


class _TableEntry(ctypes.Structure):
    """One link of the handler's list. `under_way` counts the launches that use its code."""

    _fields_ = (
        ("next", ctypes.c_void_p),
        ("digest", ctypes.c_int64),
        ("code", ctypes.c_void_p),
        ("under_way", ctypes.c_int64),
    )


class Code:
    """A claim on a compiled kernel, which a program names by the digest of its code.

    So equal kernels are loaded once, and JAX's persistent cache needs no address.
    """

    def __init__(self, code: bytes):
        digest = hashlib.blake2b(code, digest_size=8).digest()
        self.digest = int.from_bytes(digest, signed=True)
        with LOCK:
            if self.digest not in _LOADED:
                _free_unclaimed()
                _LOADED[self.digest] = _Loaded(self.digest, Native(code))
            _LOADED[self.digest].claims.add(self)


class _Loaded:
    def __init__(self, digest: int, native: Native):
        head = _pointer("entries")
        self.native = native
        self.claims = weakref.WeakSet()
        self.entry = _TableEntry(head.value, digest, native.address("paths"), 0)
        head.value = ctypes.addressof(self.entry)
        _ENTRIES.append(self.entry)


_LOADED: dict[int, _Loaded] = {}
# The handler may be walking the list, so no entry ever leaves it.
_ENTRIES: list[_TableEntry] = []
for _table in (_LOADED, _ENTRIES):  # XLA may still be running while Python shuts down.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_table))


def _free_unclaimed() -> None:
    """A launch may outlive the program that made it, so this waits for XLA to be idle."""
    unclaimed = [x for x in _LOADED.values() if not x.claims]
    if not unclaimed or not all(x.is_ready() for x in jax.live_arrays()):
        return
    for loaded in unclaimed:
        if not loaded.entry.under_way:
            loaded.entry.code = None
            while loaded.entry.under_way:  # One that has only just begun.
                time.sleep(1e-3)
            del _LOADED[loaded.entry.digest]


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """If the main thread is interrupted while it waits here, the watched launch stops too."""
    _pointer("watched").value = None
    try:
        yield
    except KeyboardInterrupt:
        _pointer("watched").value = ctypes.addressof(_INTERRUPTED)
        raise
