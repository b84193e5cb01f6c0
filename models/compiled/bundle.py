"""Bundles: fixed groups of arrays that a kernel takes as one pointer.

numba passes a tuple of arrays as seven machine words for each array, and unpacks the tuple again at every
call from Python. That costs more than most kernels do, both to compile and to run. A bundle writes those
words into a table once, and a kernel receives only the table's address.
"""

import dataclasses
import hashlib
import struct
from collections.abc import Iterator
from functools import cache, cached_property
from itertools import accumulate
from typing import Any, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate

_WORD = 8  # bytes


@dataclass_transform(frozen_default=True, eq_default=False)
class Bundle:
    """The base class of bundles. A subclass declares its fields as a dataclass does.

    Each field is an array, another bundle or a number. The fields cannot be replaced, but both Python and
    kernels can write to the arrays' contents.

    A subclass lists in `transient` the fields that a checkpoint leaves out. No later result may depend on the
    contents of those fields.
    """

    transient: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._names())

    def lasting_arrays(self) -> Iterator[np.ndarray]:
        """Yield the arrays of this bundle and of the bundles within it, except for the transient ones."""
        for name, value in zip(self._names(), self, strict=True):
            if isinstance(value, Bundle | np.ndarray) and name not in self.transient:
                yield from value.lasting_arrays() if isinstance(value, Bundle) else (value,)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Copy and pickle only the fields, because a copy must build its own table of addresses."""
        return type(self), tuple(self)

    @cached_property
    def address(self) -> int:
        """The address of the table. It is valid for as long as the bundle exists."""
        return self._table.ctypes.data

    @cached_property
    def _table(self) -> np.ndarray:
        return np.frombuffer(b"".join(map(_words, self)), np.int64).copy()

    @cached_property
    def _numba_type_(self) -> "_BundleType":
        offsets = accumulate((len(_words(value)) for value in self), initial=0)
        fields = zip(self._names(), map(_type_of, self), offsets, strict=False)
        return _bundle_type(type(self).__name__, tuple(fields))

    def _names(self) -> list[str]:
        return list(getattr(self, "__dataclass_fields__", ()))


def _words(value: Any) -> bytes:
    """Return a field's bytes in numba's memory layout. An array's owner and parent pointers are null."""
    if isinstance(value, np.ndarray):
        words = (0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides)
        return struct.pack(f"{len(words)}q", *words)
    if isinstance(value, Bundle):
        return struct.pack("q", value.address)
    return np.array(value).tobytes().ljust(_WORD, b"\0")


def _type_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _array_type(value.dtype, value.ndim, "C" if value.flags.c_contiguous else "A")
    return value._numba_type_ if isinstance(value, Bundle) else numba.typeof(value)


@cache
def _array_type(dtype: np.dtype[Any], dimensions: int, layout: str) -> Any:
    return types.Array(numba.from_dtype(dtype), dimensions, layout)


class _BundleType(types.Type):
    def __init__(self, name: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = {field: (kind, offset) for field, kind, offset in fields}
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


_bundle_type = cache(_BundleType)
extending.register_model(_BundleType)(extending.models.OpaqueModel)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, bundle: _BundleType, name: str) -> Any:
        return bundle.fields[name][0] if name in bundle.fields else None


@extending.lower_getattr_generic(_BundleType)
def _load_field(context: Any, builder: Any, bundle: _BundleType, table: Any, name: str) -> Any:
    kind, offset = bundle.fields[name]
    model = context.data_model_manager[kind]
    place = builder.gep(table, [ir.IntType(64)(offset)])
    value = builder.load(builder.bitcast(place, model.get_data_type().as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # Loops then load it only once.
    return model.from_data(builder, value)


@extending.unbox(_BundleType)
def _unbox(bundle: _BundleType, python: Any, context: Any) -> Any:
    address = context.pyapi.object_getattr_string(python, "address")
    table = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return extending.NativeValue(table)
