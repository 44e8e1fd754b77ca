"""A checksum of Python objects, with the user's code and all that it reads.

It is the same in another process, and does not depend on file names or line numbers.
"""

import dataclasses
import dis
import functools
import hashlib
import logging
import os
import pickle
import sys
import sysconfig
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from calo.core.problem import Problem
from calo.networks.policy import Policy
from calo.problems import is_built_in

_PLAIN = type(None), bool, int, float, complex, str, bytes, range, slice
_LIBRARIES = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[1]}{os.sep}",
    "<frozen ",
)


def fingerprint(thing: Any) -> str:
    """Equal for things that behave alike, as far as Python can see: it sees no file's content."""
    digest, seen, waiting = hashlib.blake2b(digest_size=16), dict[int, tuple[int, Any]](), [thing]
    while waiting:
        one = waiting.pop()
        if type(one) in _PLAIN:
            data = one if isinstance(one, bytes) else repr(one).encode(errors="backslashreplace")
            digest.update(b"%d:" % len(data) + data)
        elif id(one) in seen:
            digest.update(b"again %d" % seen[id(one)][0])
        else:
            if type(one) not in (tuple, frozenset):  # Python shares equal ones as it likes.
                seen[id(one)] = len(seen), one  # It is kept, so that no other takes its id.
            parts = list(_parts(one))
            waiting += [*reversed(parts), len(parts)]
    return digest.hexdigest()


def _is_library(file: str | None) -> bool:
    return file is None or file.startswith(_LIBRARIES) or "site-packages" in file


def _from_library(module: str | None) -> bool:
    if module == "__main__" or (found := sys.modules.get(module or "")) is None:
        return False
    return _is_library(getattr(found, "__file__", None))


def _parts(thing: Any) -> Iterator[Any]:
    """What tells this thing from others."""
    if isinstance(thing, Tensor):
        yield thing.detach().to_dense().resolve_conj().resolve_neg().numpy()
    elif isinstance(thing, np.ndarray | np.generic):
        yield from (thing.dtype.str, thing.shape)
        yield thing.tolist() if thing.dtype == object else thing.tobytes()
    elif isinstance(thing, Mapping):
        yield from (part for item in thing.items() for part in item)
    elif isinstance(thing, list | tuple):
        yield from thing
    elif isinstance(thing, set | frozenset):
        yield from sorted(map(fingerprint, thing))
    elif isinstance(thing, FunctionType):
        yield from _of_function(thing)
    elif isinstance(thing, CodeType):
        arguments = thing.co_varnames[: thing.co_argcount + thing.co_kwonlyargcount]
        yield from (thing.co_code, thing.co_consts, thing.co_names, arguments)
    elif isinstance(thing, functools.partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, MethodType):
        yield from (thing.__func__, thing.__self__)
    elif isinstance(thing, property | staticmethod | classmethod):
        yield thing.fget if isinstance(thing, property) else thing.__func__
    elif isinstance(thing, ModuleType | logging.Logger):
        yield getattr(thing, "__name__", "a logger")
    elif isinstance(thing, os.PathLike):
        yield os.fspath(thing)
    elif isinstance(thing, type):
        yield from _of_class(thing)
    elif isinstance(thing, Policy):
        yield from (thing.ranges, thing.starts, thing.local_steps, thing.kept_stages)
        yield dict(thing.state_dict())
    elif isinstance(thing, Problem) and is_built_in(thing):
        yield from (thing.name, thing.settings)
    else:
        yield type(thing)
        yield from _of_instance(thing)


def _of_function(function: FunctionType) -> Iterator[Any]:
    code, held = function.__code__, []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is not assigned yet.
            held.append(cell.cell_contents)
    yield held
    if _is_library(code.co_filename):
        yield code.co_qualname
        return
    yield from (code, function.__defaults__, function.__kwdefaults__, vars(function))
    codes, names, read = [code], dict[str, None](), dict[str, Any]()
    while codes:
        one = codes.pop()
        names |= dict.fromkeys(one.co_names)
        codes += [own for own in one.co_consts if isinstance(own, CodeType)]
        for step in dis.get_instructions(one):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                read[step.argval] = function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME":
                yield _source(step.argval)
    yield read
    # Of the user's own modules, it can read only the attributes that it names.
    modules = [one for one in (*read.values(), *held) if isinstance(one, ModuleType)]
    for module in (one for one in modules if not _from_library(one.__name__)):
        own = {name: vars(module)[name] for name in names if name in vars(module)}
        modules += [m for m in own.values() if isinstance(m, ModuleType) and m not in modules]
        yield own


def _source(module: str) -> bytes | None:
    """The file of a module that a function imports, if it is the user's own."""
    with suppress(ImportError, ValueError, OSError):
        if (spec := find_spec(module)) and spec.has_location and not _is_library(spec.origin):
            return Path(str(spec.origin)).read_bytes()
    return None


def _of_class(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if not _from_library(kind.__module__):
        yield kind.__bases__
        members = vars(kind).items()
        yield {k: v for k, v in members if not k.startswith(("__", "_abc")) or callable(v)}


def _of_instance(thing: Any) -> Iterator[Any]:
    kind = type(thing)
    ours = kind.__module__.partition(".")[0] == "calo"
    if ours and dataclasses.is_dataclass(thing):
        # A later release's further fields are at their defaults, and so change nothing. The
        # sites that a sampler drew count in its place.
        given = ((f, getattr(thing, f.name)) for f in dataclasses.fields(thing))
        yield {f.name: v for f, v in given if not _is_default(f, v) and f.name != "sampler"}
    elif ours or not _from_library(kind.__module__):
        yield object.__getstate__(thing)
    elif getattr(thing, "__dict__", None):
        yield {k: v for k, v in vars(thing).items() if k[0] != "_" or k == "__wrapped__"}
        yield None if " at 0x" in (text := repr(thing)) else text
        yield dict(thing.state_dict()) if isinstance(thing, nn.Module) else None
        yield np.asarray(thing) if hasattr(thing, "__array__") else None
    else:
        try:
            yield pickle.dumps(thing, 4)
        except Exception:  # Such as a lock or a file. Code that cannot be read is never the same.
            yield uuid.uuid4().hex if callable(thing) else None


def _is_default(field: dataclasses.Field, value: Any) -> bool:
    factory = field.default_factory
    default = field.default if factory is dataclasses.MISSING else factory()
    return (
        type(value) is type(default) and (not value or type(value) in _PLAIN) and value == default
    )
