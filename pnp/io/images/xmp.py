"""XMP packets and IPTC records, which hold captions and copyright and are kept as they are."""

from __future__ import annotations

import re

_APPENDED = (
    rb"(?:(?:hdrgm|HDRGainMap|apdi|GDepth|GImage):\w+|G?Container:Directory|\w+:HasExtendedXMP)"
)
_MENTIONS = re.compile(
    rb"""\s+(?:%b|xmlns:hdrgm)\s*=\s*(["']).*?\1|<(%b)\b(?:[^<>]*/>|.*?</\2>)"""
    % ((_APPENDED,) * 2),
    re.DOTALL,
)


def updated(packet: bytes, values: dict[str, int]) -> bytes:
    """The packet with new values for those of these properties that it has."""
    for name, value in values.items():
        place = rb"(\b%b(?:\s*=\s*[\"']|>)\s*)\d+" % name.encode()
        packet = re.sub(place, rb"\g<1>%d" % value, packet)
    return packet


def rewritten(packet: bytes, height: int, width: int) -> bytes:
    """The packet for upright pixels of this size, with no video, gain map or depth map appended."""
    packet = _MENTIONS.sub(b"", packet)
    sizes = {"exif:PixelXDimension": width, "exif:PixelYDimension": height}
    sizes |= {"tiff:ImageWidth": width, "tiff:ImageLength": height}
    return updated(packet, sizes | {"tiff:Orientation": 1, "MotionPhoto": 0, "MicroVideo": 0})


def iptc_resource(records: bytes) -> bytes:
    """The records as the Photoshop image resource in which JPEG and PNG files hold them."""
    return b"8BIM\x04\x04\0\0" + len(records).to_bytes(4) + records + bytes(len(records) % 2)


def iptc_records(data: bytes) -> bytes | None:
    """The records, from among Photoshop's image resources or on their own."""
    if data.startswith(b"\x1c"):
        return data
    if (start := data.find(b"8BIM\x04\x04")) < 0 or len(data) < start + 12:
        return None
    start += 6 + (data[start + 6] + 2) // 2 * 2  # past a name of even length
    return data[start + 4 : start + 4 + int.from_bytes(data[start : start + 4])] or None
