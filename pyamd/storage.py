"""Saves dataclasses as JSON plus raw arrays. Type hints guide the reading, so no code is loaded."""

import dataclasses
import functools
import io
import json
import types
import typing
import zipfile
from typing import Any, TypeVar

import numpy as np

Stored = TypeVar("Stored")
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
        archive.writestr("arrays.bin", writer.arrays.getvalue())
    return buffer.getvalue()


def load(kind: type[Stored], data: bytes) -> Stored:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
            raise ValueError("its entries are compressed")
        tree, arrays = json.loads(archive.read("tree.json")), archive.read("arrays.bin")
    return _Reader(arrays).decode(kind, tree)


class _Writer:
    def __init__(self) -> None:
        self.arrays = io.BytesIO()
        self.seen: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, bytes):
            return self.encode(np.frombuffer(value, np.uint8))
        if isinstance(value, np.ndarray):
            place = [self.arrays.tell(), value.dtype.str, value.shape]
            self.arrays.write(value.tobytes())
            return place
        if isinstance(value, list | tuple):
            return [self.encode(each) for each in value]
        if isinstance(value, dict):
            return [[key, self.encode(each)] for key, each in value.items()]
        if id(value) in self.seen:
            return {"@": self.seen[id(value)]}
        number = self.seen[id(value)] = len(self.seen)
        parts = {
            each.name: self.encode(getattr(value, each.name)) for each in dataclasses.fields(value)
        }
        return {"#": number, "class": type(value).__name__, **parts}


class _Reader:
    def __init__(self, arrays: bytes) -> None:
        self.arrays = arrays
        self.seen: dict[int, Any] = {}

    def decode(self, kind: Any, node: Any) -> Any:
        origin, inner = typing.get_origin(kind), typing.get_args(kind)
        if isinstance(node, dict) and "@" in node:
            return self.seen[node["@"]]
        if origin in (types.UnionType, typing.Union):
            if node is None:
                return None
            name = node["class"] if isinstance(node, dict) else inner[0].__name__
            return self.decode(next(each for each in inner if each.__name__ == name), node)
        if kind in (np.ndarray, bytes):
            start, dtype, shape = node
            array = np.frombuffer(self.arrays, dtype, int(np.prod(shape)), start).reshape(shape)
            return array.tobytes() if kind is bytes else array.copy()
        if origin is dict:
            return {key: self.decode(inner[1], each) for key, each in node}
        if origin is tuple and inner[-1] is not Ellipsis:
            return tuple(self.decode(*pair) for pair in zip(inner, node, strict=True))
        if origin in (list, tuple):
            return origin(self.decode(inner[0], each) for each in node)
        if not dataclasses.is_dataclass(kind):
            return kind(node)
        # A field that the file lacks takes its default, which is how a format can grow.
        hints = _hints(typing.cast(Any, kind))
        parts = {
            name: self.decode(hints[name], each) for name, each in node.items() if name in hints
        }
        self.seen[node["#"]] = typing.cast(Any, kind)(**parts)
        return self.seen[node["#"]]


_hints = functools.cache(typing.get_type_hints)
