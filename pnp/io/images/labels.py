"""The axes and the voxel that a user has stated, in the place of a file's own."""

from __future__ import annotations

from dataclasses import replace

from pnp.io.images.picture import Axes, Picture, Voxel, named


def relabelled(picture: Picture, stack: Axes, voxel: Voxel | None) -> Picture:
    """Pages that are taken as a mere list keep the shape that their file gives them."""
    kept, names = picture.metadata, {}
    old, new = ([axis for axis, size in axes if size > 1] for axes in (kept.stack, stack))
    if named(stack) and len(new) >= len(old):
        kept, names = replace(kept, stack=stack), dict(zip(old, new, strict=False))
    if voxel is None or voxel == kept.voxel:
        voxel = None
    elif kept.imagej is not None:
        imagej = {key: value for key, value in kept.imagej.items() if key not in ("yunit", "zunit")}
        imagej |= {"unit": "um"} | ({"spacing": voxel[0] / 1000} if voxel[0] else {})
        kept = replace(kept, imagej=imagej, resolution=(1e3 / voxel[2], 1e3 / voxel[1]), unit=None)
    elif kept.resolution and kept.format == "TIFF":
        kept = replace(kept, resolution=(1e7 / voxel[2], 1e7 / voxel[1]), unit="cm")
    if kept.ome:
        from pnp.io.images.formats import ome

        kept = replace(kept, ome=ome.relabelled(kept.ome, names, voxel))
    return replace(picture, metadata=replace(kept, voxel=voxel or kept.voxel))
