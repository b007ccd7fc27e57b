"""Kernels in MATLAB files, as variables or inside cells, structs and H × W × N stacks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pnp.io.kernels.limits import check_size
from pnp.io.source import Unusable, require

_MAX_ARRAYS = 10_000
_MAX_DEPTH = 8
_MAX_VALUES = 10**8  # in one variable that has to be loaded to be looked into
_LISTED = 16

Found = Iterator[tuple[str, Any]]


def is_matlab(file: Path) -> bool:
    """Whether a file is binary MATLAB: version 4 has no signature, but always a null byte."""
    with file.open("rb") as stream:
        start = stream.read(128)
    signed = start.startswith(b"MATLAB") and start[126:] in (b"IM", b"MI")
    return signed or (file.suffix.lower() == ".mat" and b"\0" in start)


def read(file: Path, choice: str | None) -> np.ndarray:
    """The one kernel in the file, or that with the chosen name or index (from 0)."""
    import scipy.io

    with file.open("rb") as stream:
        hdf5 = stream.read(4) == b"\x89HDF" or scipy.io.matlab.matfile_version(stream)[0] == 2
    if hdf5:
        with require("h5py").File(file, "r") as root:
            names = [name for name in root if not name.startswith("#")]
            return _pick((item for n in names for item in _walk_hdf5(n, root[n], 0)), choice)
    names = [name for name, shape, _ in scipy.io.whosmat(file) if math.prod(shape) <= _MAX_VALUES]
    variables = scipy.io.loadmat(file, variable_names=names, appendmat=False)
    return _pick((item for name in names for item in _walk(name, variables[name])), choice)


def _walk(name: str, value: Any) -> Found:
    if hasattr(value, "toarray"):
        check_size(value.shape)
        value = value.toarray()
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names or value.dtype.kind == "O":
        for index, item in enumerate(value.ravel("F")):
            label = f"{name}[{index}]" if value.size > 1 else name
            for field in value.dtype.names or [None]:
                yield from _walk(f"{label}.{field}", item[field]) if field else _walk(label, item)
    elif value.dtype.kind in "buif" and value.size:
        if value.ndim == 3:
            yield from ((f"{name}[{index}]", value[..., index]) for index in range(value.shape[2]))
        else:
            yield name, value


def _walk_hdf5(name: str, node: Any, depth: int) -> Found:
    """Version 7.3 is HDF5, in which each array has its axes in reverse order."""
    if depth > _MAX_DEPTH or "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
        return
    if hasattr(node, "keys"):
        for field in node:
            yield from _walk_hdf5(f"{name}.{field}", node[field], depth + 1)
    elif node.size > _MAX_VALUES or node.attrs.get("MATLAB_class") in (b"char", "char"):
        return
    elif node.dtype.kind == "O":
        for index, reference in enumerate(node[()].ravel()):
            label = f"{name}[{index}]" if node.size > 1 else name
            yield from _walk_hdf5(label, node.file[reference], depth + 1)
    elif node.dtype.kind in "buif":
        yield from _walk(name, np.asarray(node[()]).T)


def _pick(found: Found, choice: str | None) -> np.ndarray:
    arrays = dict(islice(found, _MAX_ARRAYS))
    # Scalars beside a kernel are its parameters.
    kernels = {name: array for name, array in arrays.items() if array.size > 1} or arrays
    if not kernels:
        raise Unusable("it holds no full array of real numbers; save the kernel as a matrix")
    names, choice = list(kernels), (choice or "").strip()
    if not choice and len(names) == 1:
        choice = names[0]
    elif choice.isdecimal() and len(choice) < 9 and int(choice) < len(names):
        choice = names[int(choice)]
    planes = [array for name, array in arrays.items() if name.rpartition("[")[0] == choice]
    if choice and len({plane.shape for plane in planes}) == 1:  # a whole stack, as a 3-D PSF
        return np.stack(planes)
    if choice in arrays:
        check_size(arrays[choice].shape)
        return np.asarray(arrays[choice])
    listed = ", ".join(
        f"{index} = {name} ({'x'.join(map(str, kernels[name].shape))})"
        for index, name in enumerate(names[:_LISTED])
    )
    more = f", up to {len(names) - 1}" if len(names) > _LISTED else ""
    problem = f"it has no single array {choice!r}" if choice else f"it holds {len(names)} arrays"
    raise Unusable(f"{problem}; add :INDEX or :NAME to the path, from {listed}{more}")
