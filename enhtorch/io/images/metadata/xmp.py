"""Editing an XMP packet as text, so that every byte that need not change stays.

A property is an attribute or an element, under whatever prefix the packet gives its namespace.
"""

import re

from enhtorch.io.images.metadata.parts import DEPTH_MAP, GAIN_MAP, MORE_XMP, VIDEO
from enhtorch.io.images.orientation import SWAPPING, turned_box

_GOOGLE = rb"http://ns\.google\.com/photos/"
_ANY = rb"[\w.-]+"
# For each part, the namespaces and the properties that promise it.
_REFERENCES = {
    GAIN_MAP: [(rb"http://ns\.adobe\.com/hdr-gain-map/|http://ns\.apple\.com/HDRGainMap/", _ANY)],
    DEPTH_MAP: [(_GOOGLE + rb"(?:1\.0/(?:depthmap|image|focus)|dd)/", _ANY)],
    VIDEO: [
        (
            _GOOGLE + rb"1\.0/camera/|http://ns\.oplus\.com/",
            rb"(?:MotionPhoto|MicroVideo|OLivePhoto|VideoLength)\w*",
        )
    ],
    MORE_XMP: [(rb"http://ns\.adobe\.com/xmp/note/", rb"HasExtendedXMP")],
}
# Their entries in Google's directory of what follows the picture.
_SEMANTICS = {GAIN_MAP: rb"GainMap", DEPTH_MAP: rb"Depth|Confidence|Original", VIDEO: rb"MotionPhoto"}
_CONTAINER = _GOOGLE + rb"1\.0/container/(?!item)"
_AREA = rb"http://ns\.adobe\.com/xmp/sType/Area#"
_MWG = rb"http://www\.metadataworkinggroup\.com/schemas/regions/"
_MICROSOFT_REGION = rb"http://ns\.microsoft\.com/photo/1\.2/t/Region#"
# Regions that are not turned here: IPTC's, ACDSee's, and XMP's copies of two EXIF tags.
_OTHER_REGIONS = [
    (rb"http://iptc\.org/std/Iptc4xmpExt/", rb"ImageRegion"),
    (rb"http://ns\.acdsee\.com/regions/", rb"Regions"),
    (rb"http://ns\.adobe\.com/exif/1\.0/", rb"Subject(?:Area|Location)"),
]


def with_number(xmp: bytes, name: bytes, value: float) -> bytes:
    return re.sub(_before_value(name) + rb"[\d.eE+-]+", rb"\g<1>%.7g" % value, xmp)


def without(xmp: bytes, name: bytes) -> bytes:
    """Remove the properties whose prefixed names match this pattern."""
    attribute = rb"\s(?:%s)\s*=\s*(?:\"[^\"]*\"|'[^']*')" % name
    return re.sub(attribute, b"", re.sub(_element(name), b"", xmp))


def promises(xmp: bytes, part: str) -> bool:
    return without_references(xmp, part) != xmp


def without_references(xmp: bytes, part: str) -> bytes:
    """Remove whatever tells a reader that the file has this part."""
    for namespace, properties in _REFERENCES[part]:
        xmp = without(xmp, _named(xmp, namespace, properties))
    if part not in _SEMANTICS:
        return xmp
    directory, semantic = _named(xmp, _CONTAINER, b"Directory"), _before_value(b":Semantic")

    def pruned(found: re.Match[bytes]) -> bytes:
        def unless_gone(item: re.Match[bytes]) -> bytes:
            return b"" if re.search(semantic + rb"(?:%s)\b" % _SEMANTICS[part], item[0]) else item[0]

        rest = re.sub(_element(b"rdf:li"), unless_gone, found[0])
        return rest if rest == found[0] or len(re.findall(semantic + rb"\w", rest)) > 1 else b""

    return re.sub(_element(directory), pruned, xmp)


def with_regions_turned(xmp: bytes, orientation: int) -> bytes:
    """Move the regions of the Metadata Working Group and of Microsoft along with the pixels."""

    def area(found: re.Match[bytes]) -> bytes:
        names, text = [_named(xmp, _AREA, axis) for axis in (b"x", b"y", b"w", b"h")], found[0]
        x, y, width, height = (_number(text, name) for name in names)
        for name, value in zip(names, turned_box(x, y, width, height, orientation)):
            text = with_number(text, name, value)
        return text

    def dimensions(found: re.Match[bytes]) -> bytes:
        width, height = _number(found[0], b":w"), _number(found[0], b":h")
        return with_number(with_number(found[0], b":w", height), b":h", width)

    def rectangle(found: re.Match[bytes]) -> bytes:
        left, top, width, height = map(float, found[2].split(b","))
        x, y, width, height = turned_box(left + width / 2, top + height / 2, width, height, orientation)
        return found[1] + b"%.6f, %.6f, %.6f, %.6f" % (x - width / 2, y - height / 2, width, height)

    xmp = re.sub(_element(_named(xmp, _MWG, b"Area")), area, xmp)
    if orientation in SWAPPING:
        xmp = re.sub(_element(_named(xmp, _MWG, b"AppliedToDimensions")), dimensions, xmp)
    four_numbers = rb"((?:-?\d+(?:\.\d+)?\s*,\s*){3}-?\d+(?:\.\d+)?)"
    return re.sub(_before_value(_named(xmp, _MICROSOFT_REGION, b"Rectangle")) + four_numbers, rectangle, xmp)


def without_other_regions(xmp: bytes) -> bytes:
    for namespace, properties in _OTHER_REGIONS:
        xmp = without(xmp, _named(xmp, namespace, properties))
    return xmp


def _named(xmp: bytes, namespace: bytes, properties: bytes) -> bytes:
    """Return a pattern for these properties. It matches nothing if the packet lacks their namespace."""
    prefixes = set(re.findall(rb"xmlns:([\w.-]+)\s*=\s*[\"'](?:%s)" % namespace, xmp))
    return rb"(?:%s):%s" % (b"|".join(map(re.escape, sorted(prefixes))) or rb"(?!)", properties)


def _element(name: bytes) -> bytes:
    return rb"(?s)<(%s)(?=[\s/>])[^<>]*?(?:/>|>.*?</\1\s*>)" % name


def _before_value(name: bytes) -> bytes:
    return rb"((?:%s)(?:\s*=\s*[\"']|>)\s*)" % name


def _number(xmp: bytes, name: bytes) -> float:
    found = re.search(_before_value(name) + rb"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)", xmp)
    return float(found[2]) if found else 0.0
