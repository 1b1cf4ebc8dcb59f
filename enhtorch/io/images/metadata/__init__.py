"""All that an image file holds beside its pixels: EXIF, XMP, and each format's segments and chunks."""
