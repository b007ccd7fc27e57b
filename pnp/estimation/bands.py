"""The energy of small blocks in rings of frequency, from which noise is read."""

from __future__ import annotations

import numpy as np

SIDE = 8
_INDEX = np.arange(SIDE)
COSINES = np.cos(np.pi * _INDEX[:, None] * (_INDEX + 0.5) / SIDE)
COSINES /= np.linalg.norm(COSINES, axis=1, keepdims=True)
_DCT = np.kron(COSINES, COSINES).T.astype(np.float32)
_RADII = np.hypot(_INDEX[:, None], _INDEX).ravel()
LUMA = (0.299, 0.587, 0.114)
"""The brightness that JPEG keeps sharp."""

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""From red, green and blue to brightness and two colour differences. White noise stays white."""


def energies(blocks: np.ndarray, edges: tuple[float, ...]) -> np.ndarray:
    """The mean square of the cosine coefficients of …×8×8 blocks, in the rings between `edges`.

    A radius of 8 is the highest frequency along an axis. White noise gives its variance in each.
    """
    rings = np.digitize(_RADII, edges)[:, None] == np.arange(1, len(edges))
    flat = blocks.reshape(-1, SIDE**2).astype(np.float32)
    squares = np.square((flat - flat[:, :1]) @ _DCT)
    return (squares @ (rings / rings.sum(0)).astype(np.float32)).reshape(*blocks.shape[:-2], -1)
