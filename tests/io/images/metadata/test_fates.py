"""The manual's table of what becomes of each part of a file, with ExifTool as the witness."""

import contextlib
import io
import json
import re
import struct
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from phone_files import (
    DARK,
    P3,
    VIDEO,
    encoded,
    gif_with_xmp,
    motion_photo_with_gain_map,
    packet,
    pq_png,
    samsung_trailer,
    with_chunk,
    with_gif_extension,
    with_riff_chunk,
    with_second_picture,
    with_segment,
)
from PIL import Image, ImageCms, ImageOps
from support import ROOT, command, damaged

import enhtorch
from enhtorch.io.images.encoding import write_photo
from enhtorch.io.images.reading import read_photo

pillow_heif.register_heif_opener()
TITLE = packet('dc:format="kept"')
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
SWAPPED = SRGB.replace(b"rXYZ", b"?XYZ").replace(b"gXYZ", b"rXYZ").replace(b"?XYZ", b"gXYZ")
UNCHANGED = ("--method", "auto", "--strength", 0)


def face(x=0.2, y=0.3):
    area = f'<mwg-rs:Area stArea:x="{x}" stArea:y="{y}" stArea:w="0.1" stArea:h="0.2"/>'
    size = '<mwg-rs:AppliedToDimensions rdf:parseType="Resource"><stDim:w>150</stDim:w><stDim:h>100</stDim:h>'
    listed = f'<mwg-rs:RegionList><rdf:Bag><rdf:li rdf:parseType="Resource">{area}</rdf:li></rdf:Bag>'
    regions = f"{size}</mwg-rs:AppliedToDimensions>{listed}</mwg-rs:RegionList>"
    rectangle = f'MPReg:Rectangle="{x - 0.05:.2f}, {y - 0.1:.2f}, 0.1, 0.2"'
    return packet(rectangle, f'<mwg-rs:Regions rdf:parseType="Resource">{regions}</mwg-rs:Regions>')


def camera_tags(tags):
    (exif := Image.Exif()).get_ifd(34665).update(tags)
    return exif


def tiff(*pages, **options):
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(np.asarray(DARK), metadata=None, **options)
        for page in pages:
            writer.write(page, subfiletype=1, metadata=None)
    return file.getvalue()


def imagej_stack():
    stack = np.stack([np.asarray(DARK)[:33, :35, 0]] * 3)
    about = {"axes": "ZYX", "spacing": 0.5, "Labels": ["a", "b", "c"]}
    tifffile.imwrite(file := io.BytesIO(), stack, imagej=True, metadata=about)
    return file.getvalue()


JPEG, PNG, WEBP = encoded("JPEG"), encoded("PNG"), encoded("WEBP", xmp=TITLE)
LIGHT_LEVELS = with_chunk(PNG, b"cLLI", struct.pack(">II", 10**7, 10**6))
CREDENTIALS = b"\0\0\0\x26jumb\0\0\0\x1ejumdc2pa\0\x11\0\x10\x80\0\0\xaa\x008\x9bq\3c2pa\0"
REGION = (
    '<Iptc4xmpExt:ImageRegion><rdf:Bag><rdf:li Iptc4xmpExt:Name="a"/></rdf:Bag></Iptc4xmpExt:ImageRegion>'
)
# For each row: a file's ending and bytes, the ExifTool tag or the bytes to watch, and a word of the warning.
CASES = {
    "EXIF, XMP, IPTC, comments, texts, resolution": [
        ("jpg", encoded("JPEG", exif=camera_tags({42036: "lens"})), "LensModel"),
        ("gif", gif_with_xmp(TITLE), "Format"),
        ("heic", encoded("HEIF", xmp=TITLE), "Format"),
        ("png", with_chunk(PNG, b"pHYs", struct.pack(">IIB", 1, 2, 0)), "PixelsPerUnitY"),
    ],
    "The maker's note": [
        ("jpg", encoded("JPEG", exif=camera_tags({37500: b"a maker's note"})), b"a maker's note")
    ],
    "Orientation, dimensions, thumbnail": [("jpg", encoded("JPEG", orientation=6), "ImageWidth")],
    "Face regions, subject area": [
        ("jpg", encoded("JPEG", orientation=6, xmp=face()), "RegionAreaX"),
        ("tif", tiff(extratags=[(274, "H", 1, 3), (700, "B", len(face()), face())]), "RegionAreaX"),
        ("jpg", encoded("JPEG", orientation=8, exif=camera_tags({37396: (9, 8, 7, 6)})), "SubjectArea"),
    ],
    "Other regions of a turned photo": [
        ("jpg", encoded("JPEG", orientation=6, xmp=packet("", REGION)), "ImageRegionName", "regions")
    ],
    "Wide-gamut profile": [
        (ending, encoded(kind, icc_profile=P3), "RedMatrixColumn")
        for ending, kind in (
            ("jpg", "JPEG"),
            ("png", "PNG"),
            ("webp", "WEBP"),
            ("tif", "TIFF"),
            ("heic", "HEIF"),
        )
    ],
    "Any other profile": [
        ("jpg", encoded("JPEG", icc_profile=SWAPPED, exif=camera_tags({40961: 65535})), "ColorSpace")
    ],
    "PNG's colour and HDR chunks": [
        ("png", with_chunk(PNG, b"cICP", b"\x09\x10\0\1"), "TransferCharacteristics"),
        ("png", with_chunk(PNG, b"gAMA", (100_000).to_bytes(4)), "Gamma"),
        ("png", with_chunk(PNG, b"bKGD", b"\0\1\0\2\0\3"), "BackgroundColor"),
    ],
    "Motion video, Samsung's trailer": [
        ("jpg", JPEG + VIDEO, VIDEO),
        ("jpg", JPEG + samsung_trailer(), "TimeStamp"),
    ],
    "Depth map": [
        ("jpg", with_second_picture(packet('depthData:Quality="high"'), orientation=6), "MPImage2"),
        ("jpg", encoded("JPEG", xmp=packet('GDepth:Data="AAAA"')), "DepthImage"),
    ],
    "Gain map or light levels, if the tones are unchanged": [
        ("jpg", motion_photo_with_gain_map(), "MPImage2"),
        ("png", LIGHT_LEVELS, b"cLLI"),
    ],
    "Gain map or light levels, if the tones have changed": [
        ("jpg", motion_photo_with_gain_map(), "MPImage2", "gain map"),
        ("png", LIGHT_LEVELS, b"cLLI", "cLLI"),
    ],
    "Previews, second views, layers, content credentials": [
        ("jpg", with_second_picture(TITLE), "MPImage2", "further picture"),
        ("jpg", with_segment(JPEG, 0xEB, b"JP\0\1\0\0\0\1" + CREDENTIALS), b"c2pa", "credentials"),
        ("png", with_chunk(PNG, b"caBX", CREDENTIALS), b"c2pa", "credentials"),
        ("tif", tiff(np.asarray(DARK)[::2, ::2]), "IFD1:ImageWidth", "preview"),
        ("tif", tiff(np.asarray(DARK)[::2, ::2], subifds=1), "SubIFD:ImageWidth", "reduced"),
        ("tif", tiff(extratags=[(37724, 7, 6, b"layers")]), b"layers", "layers"),
    ],
    "Unknown TIFF tags, WebP chunks, safe PNG chunks": [
        ("tif", tiff(extratags=[(65000, "s", 0, "private")]), b"private"),
        ("tif", imagej_stack(), b"IJIJ"[::-1]),
        ("webp", with_riff_chunk(encoded("WEBP", lossless=True), b"mine", b"odd"), b"mine\3\0\0\0odd"),
        ("png", with_chunk(PNG, b"prVt", b"private"), b"prVtprivate"),
    ],
    "Any other segment, chunk, extension or trailer": [
        ("jpg", with_segment(JPEG, 0xE7, b"Maker\0data"), b"Maker", "APP7"),
        ("png", with_chunk(PNG, b"prVT", b"private"), b"prVT", "prVT"),
        ("gif", with_gif_extension(b"SOMEAPP 1.0", b"\4data"), b"SOMEAPP", "SOMEAPP"),
        *((end, content + b"secret", b"secret", "6 bytes") for end, content in (("jpg", JPEG), ("png", PNG))),
        *((end, encoded(end) + b"secret", b"secret", "6 bytes") for end in ("webp", "gif", "bmp", "ppm")),
    ],
    "Further images, video and depth over 8 bits in HEIF or AVIF": [
        ("heic", encoded("HEIF") + (8 + len(VIDEO)).to_bytes(4) + b"mpvd" + VIDEO, VIDEO, "video"),
        ("heic", encoded("HEIF", thumbnails=[64]), b"thmb", "preview"),
        ("avif", bytes(imagecodecs.avif_encode(np.uint16(DARK) * 4, bitspersample=10)), b"pixi", "8 bits"),
    ],
}


def fates_in_the_manual():
    return dict(
        re.findall(r"^\| (.*?) \| (carried|updated|dropped) \|", (ROOT / "docs/files.md").read_text(), re.M)
    )


def enhanced(content, name="a.jpg", output="out", options=("--method", "paper")):
    Path(name).write_bytes(content)
    return command("enhance", name, "--output", output, "--overwrite", *options).stderr


def test_every_row_of_the_manual_has_cases():
    assert list(fates_in_the_manual()) == list(CASES)


@pytest.mark.parametrize("row", CASES)
def test_each_part_has_the_fate_that_the_manual_gives_it(row, exiftool):
    for number, (ending, content, watched, *word) in enumerate(CASES[row]):
        options = UNCHANGED if "unchanged" in row else ("--method", "paper")
        said = enhanced(content, source := f"{number}.{ending}", options=options)
        [result] = Path("out").glob(f"{source}*")
        before, after = (
            watched in path.read_bytes()
            if isinstance(watched, bytes)
            else exiftool("-b", f"-{watched}", path)
            for path in (Path(source), result)
        )
        fate = "dropped" if not after else "carried" if after == before else "updated"
        assert before and fate == fates_in_the_manual()[row], source
        assert word[0] in said if fate == "dropped" else "warning" not in said, said
        assert Image.open(result).load() and not exiftool("-b", "-Error", result)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_regions_stay_on_the_face(orientation, exiftool):
    stored = np.array(DARK)
    stored[20:40, 23:38] = (255, 0, 255)
    exif = camera_tags({37396: (30, 30, 15, 20)})
    enhanced(encoded("JPEG", Image.fromarray(stored), orientation, xmp=face(), exif=exif), output="b.png")
    result = np.asarray(Image.open("b.png")).astype(int)
    rows, columns = np.nonzero(result[..., 2] - result[..., 1] > 128)
    centre, size = np.array([columns.mean(), rows.mean()]), np.array([np.ptp(columns), np.ptp(rows)]) + 1
    [tags], sides = json.loads(exiftool("-json", "-n", "b.png")), np.array(result.shape[1::-1])
    assert [tags[f"RegionArea{axis}"] for axis in "XYWH"] == pytest.approx(
        [*centre / sides, *size / sides], abs=0.02
    )
    assert [tags[f"RegionAppliedToDimensions{axis}"] for axis in "WH"] == sides.tolist()
    assert list(map(int, tags["SubjectArea"].split())) == pytest.approx([*centre, *size], abs=2)
    corner = [*(centre - size / 2) / sides, *size / sides]
    assert list(map(float, tags["Rectangle"].split(","))) == pytest.approx(corner, abs=0.02)


def test_a_dropped_part_takes_its_references_along_and_no_others(exiftool):
    enhanced(motion_photo_with_gain_map(6), output="b.jpg")
    content, xmp = Path("b.jpg").read_bytes(), exiftool("-b", "-XMP", "b.jpg")
    assert (
        content.endswith(b"\xff\xd9" + VIDEO)
        and b"MPF" not in content
        and Image.open("b.jpg").size == (100, 150)
    )
    assert (
        re.findall(rb'Semantic="(\w+)', xmp) == [b"Primary", b"MotionPhoto"] and b"hdrgm:Version" not in xmp
    )
    said = enhanced(motion_photo_with_gain_map(), output="b.png")
    xmp = exiftool("-b", "-XMP", "b.png")
    assert "video" in said and b"MotionPhoto" not in xmp and b"Directory" not in xmp and b"dc:format" in xmp
    assert ElementTree.fromstring(xmp) is not None


def test_beside_a_kept_map_the_picture_stays_as_stored():
    enhanced(motion_photo_with_gain_map(6), output="b.jpg", options=UNCHANGED)
    before, after = (Image.open(name) for name in ("a.jpg", "b.jpg"))
    assert after.size == before.size and Path("b.jpg").read_bytes().endswith(VIDEO)
    upright = [np.asarray(ImageOps.exif_transpose(one), int) for one in (before, after)]
    assert np.abs(upright[0] - upright[1]).mean() < 1


def test_wide_colours_survive_or_their_loss_is_named():
    stored = np.array(DARK)
    stored[:20, :20], stored[:20, 20:40] = (255, 0, 0), (238, 30, 20)
    content = encoded("PNG", Image.fromarray(stored), icc_profile=P3)
    enhanced(content, "a.png", "b.png", UNCHANGED)
    assert np.array_equal(Image.open("b.png"), stored)
    assert "outside sRGB" in enhanced(content, "a.png", "b.bmp", UNCHANGED)
    assert (enhtorch.read_image("b.bmp") - enhtorch.read_image("a.png")).abs().max() < 0.005


def test_linear_and_hdr_photos_are_enhanced_as_their_srgb_twin_is():
    photo = np.asarray(DARK) / 255
    light = np.where(photo <= 0.04045, photo / 12.92, ((photo + 0.055) / 1.055) ** 2.4)
    enhanced(PNG, "a.png", "plain.png")
    wanted = np.asarray(Image.open("plain.png")) / 255
    linear = with_chunk(
        bytes(imagecodecs.png_encode(np.uint16(photo**2.2 * 65535 + 0.5))), b"gAMA", (10**5).to_bytes(4)
    )
    enhanced(linear, "a.png", "linear.png")
    assert (
        np.abs((imagecodecs.png_decode(Path("linear.png").read_bytes()) / 65535) ** (1 / 2.2) - wanted).mean()
        < 0.01
    )
    enhanced(pq_png(light), "a.png", "hdr.png")
    in_pq = pq_png(np.where(wanted <= 0.04045, wanted / 12.92, ((wanted + 0.055) / 1.055) ** 2.4))
    codes = [imagecodecs.png_decode(content) / 65535 for content in (Path("hdr.png").read_bytes(), in_pq)]
    assert np.abs(codes[0] - codes[1]).mean() < 0.005 < np.abs(wanted - photo).mean()
    light[:5, :5] = 4
    enhanced(pq_png(light), "a.png", "bright.png")
    assert imagecodecs.png_decode(Path("bright.png").read_bytes())[2, 2, 0] == pytest.approx(
        0.729 * 65535, rel=0.02
    )


def test_an_imagej_stack_is_one_run_of_bytes_with_its_labels():
    enhanced(imagej_stack(), "a.tif", "b.tif")
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert after.imagej_metadata == before.imagej_metadata
        pages, start = np.stack([page.asarray() for page in after.pages]), after.pages.first.dataoffsets[0]
    assert Path("b.tif").read_bytes()[start : start + pages.size] == pages.tobytes()


def test_a_stack_is_opened_once_and_not_for_each_page(monkeypatch):
    tifffile.imwrite("a.tif", np.arange(9, dtype=np.uint8).repeat(64).reshape(9, 8, 8), metadata=None)
    calls, original = [], Image.open
    monkeypatch.setattr(Image, "open", lambda *one, **more: calls.append(1) or original(*one, **more))
    assert [page.colour.max() for page in read_photo("a.tif").frames] == list(range(1, 9)) and len(calls) == 1


@pytest.mark.parametrize(
    ("content", "form"),
    [
        (JPEG.replace(b"\xff\xc0", b"\xff\xc5", 1), "hierarchical JPEG"),
        (re.sub(rb"(\xff\xc0...)..", rb"\1\0\0", JPEG, count=1, flags=re.S), "height only after"),
        (bytes(imagecodecs.jpegls_encode(np.asarray(DARK))), "JPEG-LS"),
        (encoded("BMP")[:30] + b"\5" + encoded("BMP")[31:54] + PNG, "wraps a PNG"),
        (encoded("JPEG2000"), "JPEG 2000"),
        (VIDEO, "ffmpeg"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_form_that_is_not_read_is_named_and_not_called_damaged(content, form):
    with pytest.raises(enhtorch.InputError, match=form) as raised:
        enhtorch.read_image(content)
    assert "damaged" not in str(raised.value)


@pytest.mark.parametrize("options", [{"bigtiff": True, "byteorder": ">"}, {"bitspersample": 6}])
def test_a_tiff_that_pillow_does_not_know_is_read(options):
    samples = np.asarray(DARK) // 4
    try:
        tifffile.imwrite("a.tif", samples, **options)
    except NotImplementedError:
        pytest.skip("this imagecodecs cannot write the test's file")
    wanted = samples / (2 ** options.get("bitspersample", 8) - 1)
    assert np.allclose(enhtorch.read_image("a.tif").permute(1, 2, 0), wanted, atol=1e-4)


def test_a_video_leaves_nothing_behind():
    Path("a.mp4").write_bytes(VIDEO)
    assert "--sequence" in command("enhance", "a.mp4", "--output", "new/b.mp4", status=1).stderr
    assert [path.name for path in Path().iterdir()] == ["a.mp4"]


@given(
    st.sampled_from([case[1] for cases in CASES.values() for case in cases if case[0] != "heic"]).flatmap(
        damaged
    )
)
@pytest.mark.filterwarnings("ignore")
def test_damaged_metadata_never_costs_a_picture_that_can_be_scored(content):
    try:
        enhtorch.read_image(content, max_pixels=10**6)
    except enhtorch.InputError:
        return
    if content.startswith((b"\xff\xd8", b"RIFF", b"BM", b"P6")):
        write_photo("b.jpg", read_photo(content, max_pixels=10**6))
    else:
        with contextlib.suppress(enhtorch.InputError):  # A later page or frame may be what is damaged.
            write_photo("b.png", read_photo(content, max_pixels=10**6))
