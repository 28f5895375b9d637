"""The one function through which a kernel calls Python.

Machine code cannot hold a Python object or pass an exception on. So it calls `dispatch`
with the number of a function, and an error comes back as the address of its text.
"""

import collections
import ctypes
import itertools
import traceback
import weakref
from collections.abc import Callable

import numpy as np

HOST = "filtrax_host"
_NUMBERS = itertools.count()
_OWNERS: weakref.WeakValueDictionary[int, "Callbacks"] = weakref.WeakValueDictionary()
# These keep the texts of errors alive until XLA has read them.
_MESSAGES: collections.deque[ctypes.Array] = collections.deque(maxlen=1024)


class Callbacks:
    """The functions of one kernel, by the numbers that its code knows them by."""

    def __init__(self) -> None:
        self.functions: dict[int, tuple[Callable[[np.ndarray], np.ndarray], int]] = {}

    def add(self, function: Callable[[np.ndarray], np.ndarray], words: int) -> int:
        number = next(_NUMBERS)
        self.functions[number] = (function, words)
        _OWNERS[number] = self
        return number


@ctypes.CFUNCTYPE(
    None, ctypes.c_int64, ctypes.POINTER(ctypes.c_uint64), ctypes.POINTER(ctypes.c_void_p)
)
def dispatch(number: int, words: ctypes.Array, control: ctypes.Array) -> None:
    """The results overwrite the arguments. An error's text goes to `control`."""
    # The launch has already failed or been interrupted.
    if control[0]:
        return
    try:
        function, count = _OWNERS[number].functions[number]
        for k, word in enumerate(function(np.array(words[:count], np.uint64))):
            words[k] = int(word)
    except BaseException as error:  # It cannot cross machine code, so XLA raises it anew.
        text = "".join(traceback.format_exception_only(error))
        _MESSAGES.append(message := ctypes.create_string_buffer(text.encode()))
        control[0] = ctypes.addressof(message)
