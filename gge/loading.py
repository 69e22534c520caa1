"""Finding a model by name or in a user's file, and explaining what goes wrong in that file."""

import hashlib
import importlib
import os
import sys
import sysconfig
import traceback
import types
from pathlib import Path
from typing import Any

import jax

from gge.errors import InputError, require_known
from gge.model import Model

BUILT_IN = ("technology", "sectors", "schooling", "marriage", "fertility")
_OURS = f"{Path(__file__).parent}{os.sep}"
_LIBRARIES = (_OURS, *(sysconfig.get_path(part) for part in ("stdlib", "purelib", "platlib")))
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def load_model(spec: str, /, **options: Any) -> Model:
    """A built-in model by name, or the user's own as "file.py:Class"."""
    file, colon, name = spec.rpartition(":")
    if not colon and not spec.endswith(".py"):
        require_known([spec.lower()], BUILT_IN, "model (a file is given as file.py:Class)")
        return getattr(importlib.import_module("gge.models"), spec.capitalize())(**options)
    module = _run_file(Path(file if colon else spec).expanduser())
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Model) and value.__module__ == module.__name__
    }
    if not colon:
        raise InputError(f"Name the class too, as in {spec}:{next(iter(classes), 'Class')}.")
    require_known([name], classes, f"subclass of gge.Model in {file}:")
    return classes[name](**options)


def _run_file(path: Path) -> types.ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    # Named by place and content, so that an edited file is a new model, and never the old compiled one.
    name = f"gge_user_{hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path.resolve())
        if str(path.resolve().parent) not in sys.path:
            sys.path.append(str(path.resolve().parent))  # it may import its neighbours, as a script would
        try:
            exec(compile(source, module.__file__, "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise InputError(explain(error) or f"{path} does not run: {error}") from None
    return sys.modules[name]


def files_defining(model: Model) -> set[Path]:
    """The user's own files behind a model; none for one that is built in or installed."""
    files = {getattr(sys.modules.get(cls.__module__), "__file__", None) for cls in type(model).__mro__}
    return {Path(file) for file in files if file and not file.startswith(_LIBRARIES)}


def explain(error: Exception) -> str | None:
    """A plain account, with the line, of an error in a user's code that gge called. None if it is not theirs."""
    frames = traceback.extract_tb(error.__traceback__)
    entered = next((i for i, frame in enumerate(frames) if frame.filename.startswith(_OURS)), len(frames))
    theirs = [f for f in frames[entered:] if not f.filename.startswith(_LIBRARIES) and Path(f.filename).is_file()]
    if not theirs:
        return None
    frame = theirs[-1]
    where = f"{Path(frame.filename).name}, line {frame.lineno}, in {frame.name} (`{frame.line}`)"
    if isinstance(error, _UNTRACEABLE):
        return (
            f"{where}: JAX cannot trace this. Use jax.numpy in place of math and numpy, and jnp.where, "
            f"jnp.maximum and jnp.minimum in place of if, max and min."
        )
    reason = str(error).partition("\n")[0]
    return f"{where}: {reason}" if isinstance(error, InputError) else f"{where}: {type(error).__name__}: {reason}"
