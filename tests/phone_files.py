"""Small files with what phones, editors and microscopes store beside the picture."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
from PIL import Image
from support import picture, small

DARK = picture(small("coffee") // 3)
VIDEO = b"\0\0\0\x18ftypmp42\0\0\0\0isommp42" + (1032).to_bytes(4) + b"mdat" + bytes(range(256)) * 4
P3 = bytes(
    imagecodecs.cms_profile(
        "rgb",
        whitepoint=[0.3127, 0.329, 1],
        primaries=[0.68, 0.32, 1, 0.265, 0.69, 1, 0.15, 0.06, 1],
        gamma=2.2,
    )
)
_NAMESPACES = {
    "dc": "http://purl.org/dc/elements/1.1/",
    "hdrgm": "http://ns.adobe.com/hdr-gain-map/1.0/",
    "GCamera": "http://ns.google.com/photos/1.0/camera/",
    "GDepth": "http://ns.google.com/photos/1.0/depthmap/",
    "Container": "http://ns.google.com/photos/1.0/container/",
    "Item": "http://ns.google.com/photos/1.0/container/item/",
    "depthData": "http://ns.apple.com/depthData/1.0/",
    "mwg-rs": "http://www.metadataworkinggroup.com/schemas/regions/",
    "stArea": "http://ns.adobe.com/xmp/sType/Area#",
    "stDim": "http://ns.adobe.com/xap/1.0/sType/Dimensions#",
    "MPReg": "http://ns.microsoft.com/photo/1.2/t/Region#",
    "Iptc4xmpExt": "http://iptc.org/std/Iptc4xmpExt/2008-02-29/",
}


def packet(attributes="", elements=""):
    used = "".join(
        f' xmlns:{name}="{url}"' for name, url in _NAMESPACES.items() if f"{name}:" in attributes + elements
    )
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f"<rdf:Description{used} {attributes}>{elements}</rdf:Description></rdf:RDF></x:xmpmeta>"
    ).encode()


def encoded(kind, image=DARK, orientation=1, **options):
    if orientation != 1:
        (options.setdefault("exif", Image.Exif()))[274] = orientation
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def with_segment(jpeg, marker, payload):
    return jpeg[:20] + struct.pack(">BBH", 0xFF, marker, len(payload) + 2) + payload + jpeg[20:]


def with_chunk(png, kind, payload):
    chunk = struct.pack(">I", len(payload)) + kind + payload + struct.pack(">I", zlib.crc32(kind + payload))
    return png[:33] + chunk + png[33:]


def with_riff_chunk(webp, kind, payload):
    body = webp[8:] + kind + struct.pack("<I", len(payload)) + payload + bytes(len(payload) % 2)
    return b"RIFF" + struct.pack("<I", len(body)) + body


def with_gif_extension(name, data):
    gif = encoded("GIF", comment="a")
    return gif[:-1] + b"\x21\xff\x0b" + name + data + b"\0;"


def gif_with_xmp(xmp):
    return with_gif_extension(b"XMP DataXMP", xmp + b"\1" + bytes(range(255, -1, -1)))


def with_second_picture(own_xmp, orientation=1, **options):
    """A JPEG with a Multi-Picture index, as Pillow writes it."""
    second = DARK.convert("L").reduce(2)
    second.encoderinfo = {"xmp": own_xmp}
    return encoded("MPO", orientation=orientation, save_all=True, append_images=[second], **options)


def motion_photo_with_gain_map(orientation=1):
    items = "".join(
        '<rdf:li rdf:parseType="Resource">'
        f'<Container:Item Item:Semantic="{name}" Item:Length="{size}"/></rdf:li>'
        for name, size in (("Primary", 0), ("GainMap", 1), ("MotionPhoto", len(VIDEO)))
    )
    directory = f"<Container:Directory><rdf:Seq>{items}</rdf:Seq></Container:Directory>"
    xmp = packet('hdrgm:Version="1.0" GCamera:MotionPhoto="1" dc:format="image/jpeg"', directory)
    return with_second_picture(packet('hdrgm:GainMapMax="2"'), orientation, xmp=xmp) + VIDEO


def samsung_trailer(name=b"Image_UTC_Data", data=b"1700000000000"):
    block = struct.pack("<HHI", 0, 0x0A01, len(name)) + name + data
    index = b"SEFH" + struct.pack("<IIHHII", 107, 1, 0, 0x0A01, len(block), len(block))
    return block + index + struct.pack("<I", len(index)) + b"SEFT"


def pq_png(light):
    """A 16-bit PNG of linear light, in which 1 is diffuse white, by SMPTE ST 2084."""
    power = (light * 203 / 10000) ** 0.1593017578125
    codes = ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    return with_chunk(bytes(imagecodecs.png_encode(np.uint16(codes * 65535 + 0.5))), b"cICP", b"\1\x10\0\1")
