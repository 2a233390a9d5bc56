"""PyTables unpickles parts of an HDF5 file, and a pickle can run code. Here it may build only plain data."""

import importlib
import io
import pickle
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..errors import InputError

_DATA = {
    "numpy": {"dtype", "ndarray"},
    "numpy.core.multiarray": {"scalar", "_reconstruct"},
    "numpy._core.multiarray": {"scalar", "_reconstruct"},
    "datetime": {"date", "datetime", "timedelta", "timezone"},
    "_codecs": {"encode"},
    "pytz": {"_UTC"},
}
_OFFSETS = "pandas._libs.tslibs.offsets"  # the frequency of an index
_lock = threading.Lock()


@contextmanager
def only_plain_data(path: Path) -> Iterator[None]:
    refused: list[str] = []

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if name in _DATA.get(module, ()) or (module == _OFFSETS and name.isalpha() and name[0].isupper()):
                return super().find_class(module, name)
            refused.append(f"{module}.{name}")
            raise pickle.UnpicklingError(refused[-1])

    def loads(data: bytes, **options: Any) -> Any:
        return Unpickler(io.BytesIO(data), **options).load()

    guarded = SimpleNamespace(**vars(pickle) | {"loads": loads})
    with _lock, ExitStack() as patches:
        for name in ("attributeset", "atom"):
            module = vars(importlib.import_module(f"tables.{name}"))
            patches.callback(module.update, pickle=module["pickle"])
            module["pickle"] = guarded
        try:
            yield
        finally:
            if refused:  # PyTables swallows the error
                raise InputError(f"{path} holds a pickle of {refused[0]}, which could run code. Save it as netCDF.")
