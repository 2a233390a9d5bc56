"""A guard under which `read_network` opens PyPSA's HDF5 files.

PyTables unpickles parts of an HDF5 file, and a pickle can run code. Under the guard it may build only plain data.
"""

import io
import pickle
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..errors import InputError
from ..extras import import_optional

# The classes and functions that a pickle may name, by module.
_ALLOWED_NAMES = {
    "numpy": {"dtype", "ndarray"},
    "numpy.core.multiarray": {"scalar", "_reconstruct"},
    "numpy._core.multiarray": {"scalar", "_reconstruct"},
    "datetime": {"date", "datetime", "timedelta", "timezone"},
    "_codecs": {"encode"},
    "pytz": {"_UTC"},
}
_OFFSETS_MODULE = "pandas._libs.tslibs.offsets"  # its classes, such as Hour, are the frequency of an index
_MODULES_THAT_UNPICKLE = ("tables.attributeset", "tables.atom")
_patch_lock = threading.Lock()  # the patch holds for the whole process, so only one thread at a time may apply it


def _is_plain_data(module: str, name: str) -> bool:
    is_offset_class = module == _OFFSETS_MODULE and name.isalpha() and name[0].isupper()
    return is_offset_class or name in _ALLOWED_NAMES.get(module, ())


@contextmanager
def only_plain_data(path: Path) -> Iterator[None]:
    """Within the block, replace the `pickle` module that PyTables sees by one that loads only plain data.

    If a pickle has named anything else, an InputError about `path` is raised when the block ends.
    """
    refused_names: list[str] = []

    class RestrictedUnpickler(pickle.Unpickler):
        """Refuses to look up any class or function that is not plain data, and notes its name."""

        def find_class(self, module: str, name: str) -> Any:
            if _is_plain_data(module, name):
                return super().find_class(module, name)
            refused_names.append(f"{module}.{name}")
            raise pickle.UnpicklingError(refused_names[-1])

    def restricted_loads(data: bytes, **options: Any) -> Any:
        return RestrictedUnpickler(io.BytesIO(data), **options).load()

    restricted_pickle = SimpleNamespace(**vars(pickle) | {"loads": restricted_loads})
    with _patch_lock, ExitStack() as undo_patches:
        for module_name in _MODULES_THAT_UNPICKLE:
            module_globals = vars(import_optional(module_name, "Reading HDF5"))
            undo_patches.callback(module_globals.update, pickle=module_globals["pickle"])
            module_globals["pickle"] = restricted_pickle
        try:
            yield
        finally:
            if refused_names:  # PyTables swallows the UnpicklingError
                raise InputError(
                    f"{path} holds a pickle of {refused_names[0]}, which could run code. Save it as netCDF."
                )
