"""ICC profiles for colours that a file describes by numbers."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

LINEAR = 8  # among the transfer curves of ITU-T H.273
D65 = (0.3127, 0.3290)
PRIMARIES = {  # x and y of red, green and blue, by their H.273 codes
    1: (0.64, 0.33, 0.30, 0.60, 0.15, 0.06),
    9: (0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    11: (0.680, 0.320, 0.265, 0.690, 0.150, 0.060),
    12: (0.680, 0.320, 0.265, 0.690, 0.150, 0.060),
}
ADOBE_RGB = (563 / 256, (0.64, 0.33, 0.21, 0.71, 0.15, 0.06))  # the power, and the primaries
_HDR = (16, 18)
_D50 = np.array([0.9642, 1.0, 0.8249])
_BRADFORD = np.array([[8951, 2664, -1614], [-7502, 17135, 367], [389, -685, 10296]])


def srgb_encoded(light: np.ndarray) -> np.ndarray:
    """Linear light from 0 to 1, as sRGB stores it."""
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * np.abs(light) ** (1 / 2.4) - 0.055)


def profile(
    channels: int,
    gamma: float | None = None,
    primaries: Sequence[float] = PRIMARIES[1],
    white: Sequence[float] = D65,
) -> bytes:
    """A grey or RGB profile with this power as its curve, or else with the curve of sRGB."""
    light = np.linspace(0, 1, 1 << 14)
    points = 65535 * np.interp(np.linspace(0, 1, 256), srgb_encoded(light), light)
    points = np.rint(points if gamma is None else [256 * gamma]).astype(">u2")
    curve = struct.pack(">4s4xI", b"curv", len(points)) + points.tobytes()
    name = b"sRGB curve\0" if gamma is None else b"Gamma %.2f\0" % gamma
    tags = {
        b"desc": struct.pack(">4s4xI", b"desc", len(name)) + name + bytes(78),
        b"cprt": b"text\0\0\0\0No copyright\0",
        b"wtpt": _xyz(_D50),
    }
    if channels == 3:
        tags |= zip(
            (b"rXYZ", b"gXYZ", b"bXYZ"), map(_xyz, _colorants(primaries, white)), strict=True
        )
    tags |= dict.fromkeys((b"rTRC", b"gTRC", b"bTRC") if channels == 3 else [b"kTRC"], curve)
    table, body, start = len(tags).to_bytes(4), b"", 132 + 12 * len(tags)
    for tag, content in tags.items():
        table += struct.pack(">4sII", tag, start + len(body), len(content))
        body += content + bytes(-len(content) % 4)
    kind = b"mntr" + (b"RGB " if channels == 3 else b"GRAY") + b"XYZ "
    head = struct.pack(">I4xI12s3H6x4s28x", start + len(body), 0x2100000, kind, 2000, 1, 1, b"acsp")
    return (head + _xyz(_D50)[8:]).ljust(128, b"\0") + table + body


def _colorants(primaries: Sequence[float], white: Sequence[float]) -> np.ndarray:
    """XYZ of red, green and blue, adapted to the white of ICC's connection space."""
    x, y = np.reshape([*primaries, *white], (4, 2)).T
    corners, neutral = np.split(np.stack([x, y, 1 - x - y]) / y, [3], axis=1)
    to_xyz = corners * np.linalg.solve(corners, neutral).T
    gains = (_BRADFORD @ _D50)[:, None] / (_BRADFORD @ neutral)
    return np.linalg.solve(_BRADFORD, gains * _BRADFORD @ to_xyz).T


def _xyz(colour: np.ndarray) -> bytes:
    return b"XYZ \0\0\0\0" + np.rint(65536 * colour).astype(">i4").tobytes()


def from_codes(primaries: int, transfer: int, channels: int) -> dict[str, Any]:
    """The fields of `Metadata` that say what a pair of H.273 codes says."""
    if transfer in _HDR:  # which only PNG's own chunk can say
        return {"png_chunks": ((b"cICP", bytes([primaries, transfer, 0, 1])),)}
    if transfer != LINEAR and (primaries not in PRIMARIES or primaries == 1 or channels == 1):
        return {}
    gamma = {LINEAR: 1.0, 17: 2.6}.get(transfer)
    return {"icc": profile(channels, gamma, PRIMARIES.get(primaries, PRIMARIES[1]))}
