"""Image files in and out: everything that the rest of the package needs of them."""

from pnp.io.catalogue import SUFFIXES
from pnp.io.masks import read_mask
from pnp.io.paths import check_distinct, check_output, find_images
from pnp.io.picture import Header, Picture
from pnp.io.reader import read_header, read_image
from pnp.io.writer import write_image

__all__ = [
    "SUFFIXES",
    "Header",
    "Picture",
    "check_distinct",
    "check_output",
    "find_images",
    "read_header",
    "read_image",
    "read_mask",
    "write_image",
]
