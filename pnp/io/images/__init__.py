"""Image files in and out: everything that the rest of the package needs of them."""

from pnp.io.images.catalogue import SUFFIXES
from pnp.io.images.folders import find_images
from pnp.io.images.masks import read_mask, read_mask_size
from pnp.io.images.outputs import check_output, output_suffix
from pnp.io.images.picture import Header, Picture
from pnp.io.images.reader import read_header, read_image
from pnp.io.images.writer import write_image
from pnp.io.paths import DEPTHS, check_distinct

__all__ = [
    "DEPTHS",
    "SUFFIXES",
    "Header",
    "Picture",
    "check_distinct",
    "check_output",
    "find_images",
    "output_suffix",
    "read_header",
    "read_image",
    "read_mask",
    "read_mask_size",
    "write_image",
]
