"""For each format, the series that its library finds in a file. Each is named after its format."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from pnp.io.images.instruments.adapter import Series
from pnp.io.images.picture import NANOMETRES
from pnp.io.source import Unusable

_CZI_TYPES = {"Gray8": "u1", "Gray16": "u2", "Bgr24": "u1", "Bgr48": "u2"}  # or else floats


@contextmanager
def czi(file: Path) -> Iterator[list[Series]]:
    """Each scene, with its tiles put together."""
    from pylibCZIrw.czi import open_czi

    def load(scene: int | None, box: Any) -> np.ndarray:
        places = itertools.product(*map(range, stack.values()))
        planes = [reader.read(box, dict(zip(stack, at, strict=True)), scene) for at in places]
        return np.stack(planes)[..., ::-1]  # colours are stored as BGR

    with open_czi(str(file)) as reader:
        kind, *others = set(reader.pixel_types.values())
        if others:
            raise Unusable("its channels differ in type; export each as its own file")
        spans = reader.total_bounding_box.items()
        stack = {axis: end for axis, (_, end) in spans if axis not in "XYS"}
        tree = ElementTree.fromstring(reader.raw_metadata)
        steps = tree.iterfind("Metadata/Scaling/Items/Distance")
        sides: Any = {step.get("Id"): 1e9 * float(step.findtext("Value") or 0) for step in steps}
        channels = tree.iterfind("Metadata/Information/Image/Dimensions/Channels/Channel")
        names = tuple(channel.get("Name", "") for channel in channels)
        scenes = reader.scenes_bounding_rectangle_no_pyramid
        scenes = scenes or {None: reader.total_bounding_rectangle_no_pyramid}
        colours, dtype = 3 if kind.startswith("Bgr") else 1, _CZI_TYPES.get(kind, "f4")
        yield [
            Series(
                stack | {"Y": box.h, "X": box.w, "S": colours},
                dtype,
                sides,
                partial(load, scene, box),
                names,
            )
            for scene, box in scenes.items()
        ]


@contextmanager
def nd2(file: Path) -> Iterator[list[Series]]:
    """Each position."""
    from nd2 import ND2File

    with ND2File(file) as reader:
        sizes = dict(reader.sizes)
        positions = range(sizes.pop("P", 1))
        sides: Any = dict(zip("XYZ", 1e3 * np.array(reader.voxel_size()), strict=True))
        channels = [] if reader.is_legacy else reader.metadata.channels or []
        if not all(channel.volume.axesCalibrated[0] for channel in channels):
            sides = {}  # the library gives 1 µm
        names = tuple(channel.channel.name for channel in channels)
        yield [
            Series(sizes, reader.dtype, sides, partial(reader.asarray, position), names)
            for position in positions
        ]


@contextmanager
def lif(file: Path) -> Iterator[list[Series]]:
    """The bands of a spectral scan count as channels."""
    from liffile import LifFile

    def series(image: Any) -> Series:
        band = next((axis for axis in "CλΛ" if axis in image.sizes), None)
        sizes = {"C" if axis == band else axis: size for axis, size in image.sizes.items()}
        places = image.coords.items()
        sides = {
            axis: 1e9 * (at[1] - at[0]) for axis, at in places if axis in "ZYX" and len(at) > 1
        }
        return Series(sizes, image.dtype, sides, image.asarray)

    with LifFile(file) as reader:
        yield [series(image) for image in reader.images]


@contextmanager
def mrc(file: Path) -> Iterator[list[Series]]:
    """A stack of images, such as a movie or a tilt series, runs through T."""
    import mrcfile

    with mrcfile.mmap(file) as reader:
        data, header = reader.data, reader.header
        axes = "TYX" if reader.is_image_stack() else "TZYX"[-data.ndim :]
        steps = zip("XYZ", (header.mapc, header.mapr, header.maps), strict=True)
        sides = {axis: 0.1 * reader.voxel_size.item()[along - 1] for axis, along in steps}
        yield [Series(dict(zip(axes, data.shape, strict=True)), data.dtype, sides, lambda: data)]


@contextmanager
def dicom(file: Path) -> Iterator[list[Series]]:
    """In the modality's units, such as Hounsfield's. Frames with a spacing are slices."""
    import pydicom
    from pydicom import pixels

    def stated(keyword: str) -> list[Any]:
        """Files of many frames keep these in nested groups, once or for each frame."""
        nested = (item.value for item in facts.iterall() if item.keyword == keyword and item.VM)
        return [facts.get(keyword)] if facts.get(keyword) else list(nested)

    def load() -> np.ndarray:
        try:
            stored = pixels.pixel_array(file)
        except (RuntimeError, NotImplementedError) as error:  # it names the decoders that it lacks
            raise Unusable(" ".join(str(error).split())) from None
        return stored.reshape(*sizes.values()) * slope + intercept if scaled else stored

    facts = pydicom.dcmread(file, stop_before_pixels=True)
    if "Rows" not in facts or facts.PhotometricInterpretation == "PALETTE COLOR":
        raise Unusable("it holds no grey or RGB image")
    slope, intercept = (
        np.array(stated(keyword) or default, np.float32).reshape(-1, 1, 1, 1)
        for keyword, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
    )
    scaled = (slope != 1).any() or intercept.any()
    step = [*stated("SpacingBetweenSlices"), *stated("SliceThickness"), 0][0]
    down, across = [*stated("PixelSpacing"), *stated("ImagerPixelSpacing"), (0, 0)][0]
    sides: Any = {"Z": 1e6 * float(step), "Y": 1e6 * float(down), "X": 1e6 * float(across)}
    sizes = {"Z" if step else "T": int(facts.get("NumberOfFrames") or 1)}
    sizes |= {"Y": facts.Rows, "X": facts.Columns, "S": facts.SamplesPerPixel}
    dtype = "f4" if scaled else pixels.utils.pixel_dtype(facts, "PixelRepresentation" not in facts)
    yield [Series(sizes, dtype, sides, load)]


@contextmanager
def nifti(file: Path) -> Iterator[list[Series]]:
    """In the stored order of its voxels, with its scaling applied."""
    import nibabel

    image: Any = nibabel.load(file)
    data, axes = image.dataobj, "XYZTCUV"[: image.ndim]
    unit = NANOMETRES.get(image.header.get_xyzt_units()[0], NANOMETRES["mm"])
    sides = {axis: unit * side for axis, side in zip(axes, image.header.get_zooms(), strict=True)}
    dtype = data.dtype if (data.slope, data.inter) == (1, 0) else "f4"
    sizes = dict(zip(axes, data.shape, strict=True))
    yield [Series(sizes, dtype, sides, lambda: np.asarray(data, dtype))]


@contextmanager
def ome_zarr(file: Path) -> Iterator[list[Series]]:
    """The finest level of each image, at the top or in groups below, as a plate has them."""
    import zarr

    def images(group: Any) -> Iterator[Series]:
        facts = group.attrs.get("ome", group.attrs)
        if "multiscales" not in facts:
            for _, member in sorted(group.groups(), key=lambda own: (len(own[0]), own[0])):
                yield from images(member)
            return
        pyramid = facts["multiscales"][0]
        level = pyramid["datasets"][0]
        array = group[level["path"]]
        scale, origin = np.ones(array.ndim), np.zeros(array.ndim)
        for part in (level, pyramid):
            for change in part.get("coordinateTransformations", ()):
                scale = scale * change.get("scale", 1.0)
                origin = origin * change.get("scale", 1.0) + change.get("translation", 0.0)
        axes = [{"name": a} if isinstance(a, str) else a for a in pyramid.get("axes", "tczyx")]
        names = [
            {"time": "T", "channel": "C"}.get(a.get("type", ""), a["name"].upper()) for a in axes
        ]
        units = [axis.get("unit", "") for axis in axes]
        steps = scale * [NANOMETRES.get(unit, 0) for unit in units]
        grid = dict(zip(names, zip(scale, origin, units, strict=True), strict=True))
        labels = tuple(own.get("label", "") for own in facts.get("omero", {}).get("channels", ()))
        sizes, sides = (dict(zip(names, own, strict=True)) for own in (array.shape, steps))
        yield Series(sizes, array.dtype, sides, lambda: array[...], labels, grid)

    yield list(images(zarr.open_group(file, mode="r")))
