"""Recognises a file's format by its content. An unsupported format is refused by name."""

import gzip
import io
import re
import unicodedata
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from hetbp_gym.importing.formats import delimited, graphml, json_graphs, networkx_graphs, ns2
from hetbp_gym.importing.formats.contents import Contents
from hetbp_gym.importing.formats.matlab import read_matlab
from hetbp_gym.importing.formats.workbook import read_workbook
from hetbp_gym.importing.report import UnknownFormatError
from hetbp_gym.scenario import text
from hetbp_gym.scenario.limits import MAX_FILE_BYTES

_UNPACK, _TABLES = "unpack it first", "export its devices and links as CSV"
_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old Excel or Office file; save it as .xlsx, or save each sheet as CSV",
    b"MATLAB 7.3": "a MATLAB 7.3 file; save it again with save(..., '-v7')",
    b"\x89HDF": f"an HDF5 file; {_TABLES}",
    b"\x89PNG": "a PNG picture, not text; give the data behind it",
    b"\xff\xd8\xff": "a JPEG picture, not text; give the data behind it",
    b"%PDF": "a PDF document; give the data behind it",
    b"\x93NUMPY": "a NumPy array; write it with numpy.savetxt",
    b"SQLite format": f"an SQLite database or a GeoPackage; {_TABLES}",
    b"PAR1": f"a Parquet file; {_TABLES}",
    b"\x00\x00\x27\x0a": "a shapefile; convert it to GeoJSON",
    b"BZh91": f"a bzip2 archive; {_UNPACK}",
    b"\xfd7zXZ": f"an xz archive; {_UNPACK}",
    b"\x28\xb5\x2f\xfd": f"a Zstandard archive; {_UNPACK}",
    b"7z\xbc\xaf": f"a 7-Zip archive; {_UNPACK}",
    b"Rar!": f"a RAR archive; {_UNPACK}",
    **dict.fromkeys(
        (b"\xd4\xc3\xb2\xa1", b"\x0a\x0d\x0d\x0a"), "a packet capture, which holds no topology"
    ),
    **dict.fromkeys(
        (b"\x80" + bytes([protocol]) for protocol in range(2, 6)),
        "a Python pickle, which could run code; load it yourself and use hb.from_networkx",
    ),
}
_BY_NETWORKX = "read it with NetworkX, and write GraphML"
_TEXT = {
    r"\A\s*(strict\s+)?(di)?graph\b[^\n\[]*\s*\{": f"a Graphviz DOT file; {_BY_NETWORKX}",
    r"(?i)^\*vertices\s": f"a Pajek file; {_BY_NETWORKX}",
    r"\A%%MatrixMarket": "a Matrix Market file; with SciPy, save it as adj in a .mat file",
    r"\A(```|//).*\n\s*[{\[]": "JSON after a first line that is not; remove comments and fences",
    r"\A\?SNDlib": "in SNDlib's own format; the package topohub has those networks as JSON",
    r"\A---\s*$|^(nodes|links|edges):\s*$": "YAML; convert it to JSON",
}
# A spreadsheet splits the first line of a k7 trace into cells, and quotes them.
_K7_RESAVED = re.compile(r'(?im)^"?\{[^{\n]*channels"*: *\[([^]\n]*)\].*\n(?=[^{]{0,999}\bpdr\b)')
_SECTION_HEADING = re.compile(r'\s*\[{1,2}[^][{},"\n]+\]')  # as in INI and TOML files
_GLANCE = 20_000  # characters that decide a text's format


def read_file(data: bytes, file: Path, contents: Contents) -> None:
    """Read a file's bytes, which may be gzipped, into `contents`."""
    zipped = data.startswith(b"\x1f\x8b")
    _read_plain(_unzipped(data) if zipped else data, file, contents)
    if zipped:
        contents.form += ", gzipped"


def _unzipped(data: bytes) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip file is damaged ({error})") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"unpacked, it is larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
    return data


def _read_plain(data: bytes, file: Path, contents: Contents) -> None:
    for mark, kind in _BINARY.items():
        if data.startswith(mark):
            raise UnknownFormatError(f"this is {kind}")
    if data[257:262] == b"ustar":
        raise ValueError(f"this is a tar archive; {_UNPACK}")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, contents)
    if data.startswith(b"MATLAB 5"):
        return read_matlab(data, contents)
    content, encoding = text.decoded(data)
    if encoding == "cp1252":
        contents.assumed.append(
            f"{file.name} is in Windows-1252; if names are garbled, save it as UTF-8"
        )
    # macOS may spell an accented letter as two characters, and other systems as one.
    _read_text(re.sub("\r\n?", "\n", unicodedata.normalize("NFC", content)), file, contents)


def _read_text(content: str, file: Path, contents: Contents) -> None:
    glance, suffix = content.lstrip()[:_GLANCE], file.suffix.casefold()
    for pattern, kind in _TEXT.items():
        if re.search(pattern, glance, re.M):
            raise UnknownFormatError(f"this is {kind}")
    if glance[0] == "{" and (lines := re.match(r"\s*(\{.*\})[ \t]*[\r\n]+\s*(?=\S)", content)):
        first = None
        with suppress(ValueError):
            first = text.parse_json(lines[1])
        if first is not None and content[lines.end()] != "{":
            return delimited.read_k7(first, content[lines.end() :], contents)
        if first is not None:  # a record on each line
            content = "[" + ",".join(filter(str.strip, content.splitlines())) + "]"
    if heading := _K7_RESAVED.search(glance):
        channels = {"channels": re.findall(r"\w+", heading[1])}
        contents.left_out.append("its line of settings, except the channels")
        return delimited.read_k7(channels, content.lstrip()[heading.end() :], contents)
    is_table = suffix in (".csv", ".tsv")
    if glance[0] == "<" and (not is_table or re.match(r"<[?!]|<html|<graphml", glance)):
        graphml.read_graphml(content, contents)
    elif suffix == ".json" or re.match(r'\{\s*["}]|\[\s*[\[{]' if is_table else r"[{\[]", glance):
        json_graphs.read_json(_parsed_json(content), contents)
    elif networkx_graphs.GML_START.search(glance) and not is_table:
        networkx_graphs.read_gml(content, contents)
    elif "$node_(" in glance.casefold() and ns2.NS2_LINE.search(glance):
        ns2.read_ns2(content, contents)
    else:
        delimited.read_table(content, contents)


def _parsed_json(content: str) -> Any:
    """The JSON value. A file that starts with `[section]` only resembles JSON, and is refused."""
    try:
        return text.parse_json(content)
    except ValueError as error:
        if not _SECTION_HEADING.match(content):
            raise
        raise UnknownFormatError(
            f"{error}. Its first line looks like the heading of a section, and a file in sections "
            "cannot be read"
        ) from None
