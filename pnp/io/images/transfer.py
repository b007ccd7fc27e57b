"""Whether samples are encoded for display, as in sRGB, or are proportional to light."""

from __future__ import annotations

import struct

import numpy as np

from pnp.io.images import profiles
from pnp.io.images.picture import Picture

_LINEAR = 0.05  # how far from 1 the exponent of a linear curve may be


def is_encoded(picture: Picture) -> bool:
    """What the file's colour description says or, failing that, what its kind implies."""
    kept, (pages, *_, channels) = picture.metadata, picture.samples.shape
    if kept.imagej is not None or kept.ome is not None or kept.fits or kept.measured:
        return False
    chunks = dict(kept.png_chunks)
    if len(chunks.get(b"cICP", b"")) > 1:
        return chunks[b"cICP"][1] != profiles.LINEAR
    if kept.icc and (exponent := _exponent(kept.icc)):
        return abs(exponent - 1) > _LINEAR
    if b"sRGB" in chunks:
        return True
    if gamma := int.from_bytes(chunks.get(b"gAMA", b"")):
        return abs(gamma / 100_000 - 1) > _LINEAR
    return picture.encoded or (
        picture.samples.dtype == np.uint8 and pages == 1 and channels in (1, 3)
    )


def _exponent(profile: bytes) -> float | None:
    """The power that an ICC profile's green or grey curve raises samples to, roughly."""
    try:
        count = min(int.from_bytes(profile[128:132]), 200)
        tags = dict(struct.iter_unpack(">4sI4x", profile[132 : 132 + 12 * count]))
        curve = profile[tags.get(b"gTRC") or tags[b"kTRC"] :]
        if curve.startswith(b"para"):
            return float(struct.unpack_from(">i", curve, 12)[0] / 65536)
        points = np.frombuffer(curve, ">u2", int.from_bytes(curve[8:12]), 12)
    except (struct.error, KeyError, ValueError):
        return None
    if len(points) < 2:
        return float(points[0] / 256) if len(points) else 1.0
    middle = np.interp(0.5, np.linspace(0, 1, len(points)), points / 65535)
    return float(-np.log2(max(middle, 1e-6)))
