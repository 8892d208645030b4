"""Saves dataclasses as JSON plus raw arrays. Type hints guide the reading, so no code is loaded.

A file holds field names, and no class or module name. A class with `variants` stands for several,
which are told apart by their `name`.
"""

import dataclasses
import functools
import io
import json
import types
import typing
import zipfile
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Stored = TypeVar("Stored")
Migrate = Callable[[Any, Callable[[Any], np.ndarray]], Any]
# What damaged bytes can raise on the way back.
DAMAGE = (
    zipfile.BadZipFile,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    EOFError,
    OSError,
    RuntimeError,
    StopIteration,
)


def dump(value: Any) -> bytes:
    writer = _Writer()
    tree = json.dumps(writer.encode(value))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("tree.json", tree)
        archive.writestr("arrays.bin", writer.arrays.getbuffer())
    return buffer.getvalue()


def load(kind: type[Stored], data: bytes, migrate: Migrate | None = None) -> Stored:
    """`migrate` may rewrite the tree first, in which a shared object is one dict. It is also given
    a function that reads an array of the tree.
    """
    numbered: dict[int, Any] = {}

    def share(node: dict[str, Any]) -> Any:
        return numbered[node["@"]] if "@" in node else numbered.setdefault(node.pop("#"), node)

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
            raise ValueError("its entries are compressed")
        tree = json.loads(archive.read("tree.json"), object_hook=share)
        reader = _Reader(archive.read("arrays.bin"))
    array = functools.partial(reader.decode, np.ndarray)
    return reader.decode(kind, migrate(tree, array) if migrate else tree)


class _Writer:
    def __init__(self) -> None:
        self.arrays = io.BytesIO()
        self.seen: dict[int, int] = {}
        self.files: dict[bytes, Any] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, bytes):  # a potential may be large, and have several names
            if value not in self.files:
                self.files[value] = self.encode(np.frombuffer(value, np.uint8))
            return self.files[value]
        if isinstance(value, np.ndarray):
            place = [self.arrays.tell(), value.dtype.str, value.shape]
            self.arrays.write(
                value.data if value.ndim == 1 and value.flags.c_contiguous else value.tobytes()
            )
            return place
        if isinstance(value, list | tuple | set):
            return [self.encode(each) for each in value]
        if isinstance(value, dict):
            return [[key, self.encode(each)] for key, each in value.items()]
        if id(value) in self.seen:
            return {"@": self.seen[id(value)]}
        number = self.seen[id(value)] = len(self.seen)
        names = [each.name for each in dataclasses.fields(value)]
        variant = {"variant": value.name} if hasattr(value, "variants") else {}
        return {
            "#": number,
            **variant,
            **{name: self.encode(getattr(value, name)) for name in names},
        }


class _Reader:
    def __init__(self, arrays: bytes) -> None:
        self.arrays = arrays
        self.seen: dict[int, Any] = {}

    def decode(self, kind: Any, node: Any) -> Any:
        origin, inner = typing.get_origin(kind), typing.get_args(kind)
        if kind is Any or isinstance(node, np.ndarray):
            return node
        if origin in (types.UnionType, typing.Union):
            return None if node is None else self.decode(inner[0], node)
        if kind in (np.ndarray, bytes):
            start, dtype, shape = node
            array = np.frombuffer(self.arrays, dtype, int(np.prod(shape)), start).reshape(shape)
            return array.tobytes() if kind is bytes else array.copy()
        if origin is dict:
            return {key: self.decode(inner[1], each) for key, each in node}
        if origin is tuple and inner[-1] is not Ellipsis:
            return tuple(self.decode(*pair) for pair in zip(inner, node, strict=True))
        if origin in (list, tuple, set):
            return origin(self.decode(inner[0], each) for each in node)
        if not dataclasses.is_dataclass(kind):
            return kind(node)
        if id(node) not in self.seen:
            self.seen[id(node)] = self._build(kind, dict(node))
        return self.seen[id(node)]

    def _build(self, kind: Any, parts: dict[str, Any]) -> Any:
        """A field that the file lacks takes its default, which is how a format can grow."""
        if hasattr(kind, "variants"):
            kind = kind.variants[parts.pop("variant")]
        hints = _hints(kind)
        if unknown := parts.keys() - hints.keys():
            raise ValueError(f"its field '{min(unknown)}' may come from a newer pyamd")
        return kind(**{name: self.decode(hints[name], each) for name, each in parts.items()})


_hints = functools.cache(typing.get_type_hints)
