"""XMP, which is XML. Its properties are named here by their usual prefixes, as in "dc:rights"."""

from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any
from xml.dom import XMLNS_NAMESPACE

from defusedxml import minidom

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_OURS = "napari-gfc:notes/"
# A file may choose other prefixes for these.
_PREFIXES = {
    "http://ns.adobe.com/exif/1.0/": "exif",
    "http://ns.adobe.com/tiff/1.0/": "tiff",
    "http://ns.adobe.com/xap/1.0/": "xmp",
    "http://ns.adobe.com/xmp/note/": "xmpNote",
    "http://ns.adobe.com/photoshop/1.0/": "photoshop",
    "http://ns.adobe.com/hdr-gain-map/1.0/": "hdrgm",
    "http://ns.google.com/photos/1.0/container/": "Container",
    "http://ns.google.com/photos/1.0/camera/": "GCamera",
    "http://iptc.org/std/Iptc4xmpCore/1.0/xmlns/": "Iptc4xmpCore",
    "http://iptc.org/std/Iptc4xmpExt/2008-02-29/": "Iptc4xmpExt",
    _OURS: "gfc",
}
_EMPTY = f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="{_RDF}"/></x:xmpmeta>'.encode()
_PACKET = '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>\n{}\n<?xpacket end="w"?>'

# Properties that describe something beside the picture, which is not kept.
_COMPANIONS = {
    "the gain map": ("hdrgm:*", "HDRGainMap:*"),
    "the thumbnail": ("xmp:Thumbnails",),
    "the depth map": ("GDepth:*", "GImage:*"),
    "the video": ("GCamera:MotionPhoto*", "GCamera:MicroVideo*"),
    "the extended XMP": ("xmpNote:HasExtendedXMP",),
    "": ("Container:*", "Item:*"),  # The list of the others.
}
LOCATION = (
    *("*:GPS*", "*:Gps*", "*:*Latitude", "*:*Longitude", "*:*Longtitude", "*:*Altitude"),
    *("photoshop:City", "photoshop:State", "photoshop:Country"),
    *("Iptc4xmpCore:Location", "Iptc4xmpCore:CountryCode", "Iptc4xmpExt:Location*"),
)
REGIONS = ("mwg-rs:Regions", "MP:RegionInfo", "Iptc4xmpExt:ImageRegion")
COLOURS = ("photoshop:ICCProfile", "photoshop:ColorMode", "exif:ColorSpace", "tiff:Photometric*")


class Xmp:
    """A packet that can be changed. Entities and document types are refused."""

    def __init__(self, packet: bytes | None) -> None:
        text = (packet or _EMPTY).rstrip(b"\0")
        self._root = minidom.parseString(text, forbid_dtd=True).documentElement

    def remove(self, *patterns: str) -> bool:
        """Remove the properties whose names match, and tell whether there were any."""
        found = list(self._find(patterns))
        for element, node in found:
            if node is element:
                element.parentNode.removeChild(element)
            else:
                element.removeAttributeNode(node)
        for element in self._elements():  # A namespace that is declared would still be noticed.
            for node in list(element.attributes.values()):
                prefix = _PREFIXES.get(node.value, node.localName)
                if node.namespaceURI == XMLNS_NAMESPACE and f"{prefix}:*" in patterns:
                    element.removeAttributeNode(node)
        return bool(found)

    def update(self, values: Mapping[str, object]) -> None:
        """Set those of the simple properties that are present."""
        for element, node in self._find(tuple(values)):
            if node is not element:
                node.value = str(values[_name(node)])
            elif element.firstChild and element.firstChild.nodeType == element.TEXT_NODE:
                element.firstChild.data = str(values[_name(node)])

    def remove_companions(self) -> list[str]:
        """Remove what describes a gain map, a thumbnail and the like, and name those found."""
        return [name for name, patterns in _COMPANIONS.items() if self.remove(*patterns) and name]

    def add_notes(self, notes: Mapping[str, str]) -> None:
        """Add our own notes, for a format that has no other place for them."""
        document = self._root.ownerDocument
        rdf = next((each for each in self._elements() if each.localName == "RDF"), self._root)
        about = (e.getAttributeNS(_RDF, "about") for e in rdf.getElementsByTagNameNS(_RDF, "*"))
        description = document.createElementNS(_RDF, "rdf:Description")
        attributes = {"xmlns:rdf": _RDF, "rdf:about": next(about, ""), "xmlns:gfc": _OURS}
        for name, value in attributes.items():
            description.setAttribute(name, value)
        for key, note in notes.items():
            element = description.appendChild(document.createElementNS(_OURS, f"gfc:{key}"))
            element.appendChild(document.createTextNode(note))
        rdf.appendChild(description)

    def take_notes(self) -> dict[str, str]:
        """Remove our own notes, and give them."""
        notes = {}
        for element, node in self._find(("gfc:*",)):
            parts = [each.nodeValue or "" for each in node.childNodes]
            notes[node.localName] = "".join(parts) if node is element else node.value
        self.remove("gfc:*")
        for element in self._root.getElementsByTagNameNS(_RDF, "Description"):
            if notes and not element.childNodes and not list(_properties(element)):
                element.parentNode.removeChild(element)
        return notes

    def to_bytes(self) -> bytes | None:
        """Write the packet, unless no property is left."""
        is_empty = next(self._find(("*",)), None) is None
        return None if is_empty else _PACKET.format(self._root.toxml()).encode()

    def _elements(self) -> list[Any]:
        return [self._root, *self._root.getElementsByTagName("*")]

    def _find(self, patterns: tuple[str, ...]) -> Iterator[tuple[Any, Any]]:
        """Give each property that matches, as an element or an attribute, with its element."""
        for element in self._elements()[1:]:
            for node in _properties(element):
                if any(fnmatchcase(_name(node), pattern) for pattern in patterns):
                    yield element, node


def _properties(element: Any) -> Iterator[Any]:
    nodes = [element, *element.attributes.values()]
    is_syntax = (each.prefix in (None, "rdf", "xml", "xmlns") for each in nodes)
    return (node for node, skipped in zip(nodes, is_syntax, strict=True) if not skipped)


def _name(node: Any) -> str:
    return f"{_PREFIXES.get(node.namespaceURI, node.prefix)}:{node.localName}"
