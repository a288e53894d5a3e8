"""What a file says about its picture: EXIF, XMP, IPTC, text, and how its colours are encoded."""
