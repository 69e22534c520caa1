"""A model's file imports the modules beside it, as a script would. Each load gets its own, fresh from their source.

Python keeps one module of each name for the life of the process. Two versions of a model, each beside its own
`equations.py`, would share the first; and an edit to it would go unseen. So they are imported under a private package.
"""

import builtins
import importlib
import importlib.abc
import sys
import types
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from gge.python_state import LIBRARIES

PREFIX = "gge_user_"


def _is_own(name: str, folder: Path) -> bool:
    """Installed packages come first; so does a module that the user's script has itself imported from this folder."""
    beside = PathFinder.find_spec(name, [str(folder)])
    if beside is None or name == "gge" or name in sys.stdlib_module_names or PathFinder.find_spec(name, LIBRARIES[1:]):
        return False
    imported = sys.modules.get(name)
    if beside.origin is None:  # a plain folder, which only counts where nothing else has the name
        return imported is None and any(Path(folder, name).glob("*.py"))
    return getattr(imported, "__file__", None) != beside.origin


def _builtins_for(package: str, folder: Path) -> dict[str, Any]:
    def private_import(name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        top = name.partition(".")[0]
        if level or not (f"{package}.{top}" in sys.modules or _is_own(top, folder)):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{package}.{top}"]

    return vars(builtins) | {"__import__": private_import}


class _Loader(SourceFileLoader):
    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__builtins__"] = vars(sys.modules[self.name.partition(".")[0]])["__builtins__"]
        # Cached bytecode is matched by the second and the size, and so can miss a quick edit.
        exec(compile(self.get_data(self.path), self.path, "exec"), vars(module))


class _Finder(importlib.abc.MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith(PREFIX) and path else None
        if spec is not None and spec.origin is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


def private_package(name: str, file: Path) -> types.ModuleType:
    """An empty module for the code of `file` to run in."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # for imports that do not go through the statement
    importlib.invalidate_caches()
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update(__file__=str(file), __path__=[str(file.parent)], __builtins__=_builtins_for(name, file.parent))
    return module


def discard(package: str) -> None:
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        del sys.modules[name]
