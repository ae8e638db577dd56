"""From a path to the file's unpacked bytes, and the name of their format."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from nonignorable._errors import DataError, listing

#: The largest file, unpacked. This is a judgement: reading one takes several times its size in memory.
MOST_BYTES = 200_000_000

# Each table below is keyed by a pattern for the bytes with which a format starts.
#: The function that unpacks it.
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\0": lzma.open}
#: The name of a format that is read. Any zip archive starts as an xlsx file does.
_READ = {
    rb"PK\x03\x04": "xlsx",
    rb"<stata_dta>|[h-s][\x01\x02]\x01": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xpt",
    rb"X\n\0\0\0[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": "rds",
    rb"RD[AX][23]\r?\n[AX]\r?\n": "RData",
    rb"PAR1\x15": "parquet",
}
#: What to say of a format that is not.
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as xlsx or CSV",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument file. Save it as xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "packed with zstd, 7-Zip, RAR or tar. Unpack it first",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalogue, which holds no data. Give the sas7bdat file",
    rb"\*\*COMPRESSED\*\*": "a file of SAS's PROC CPORT. Save it from SAS as sas7bdat",
    rb"ARROW1\0": "a Feather file. Use pandas.read_feather",
    rb"%PDF": "a PDF. Export the table as CSV",
}
#: The entries of a zip archive that are folders, or that macOS adds unasked.
_NOT_A_FILE = re.compile(r"/$|^__MACOSX/|\.DS_Store$")


def load(path: Path) -> tuple[bytes, str]:
    """A file's content and its format, which is "text" if it is no other. The file's name plays no part."""
    if path.is_dir():
        raise DataError("It is a folder. Give a file in it.")
    _check_size(path.stat().st_size)
    content = _read_within_limit(path.open("rb"))
    try:
        unpack = _look_up(_PACKED, content)
        if unpack is not None:
            content = _read_within_limit(unpack(io.BytesIO(content)))
        if _look_up(_READ, content) == "xlsx":
            content = _unzipped(content)
    except RuntimeError as error:  # zipfile's, for a password or for a method of packing that it lacks
        raise DataError(f"It is an archive that is locked or packed in an unusual way ({error}). Unpack it.") from None
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError) as error:
        raise DataError(f"It is damaged ({error}). Copy or save it again.") from None
    refusal = _look_up(_REFUSED, content)
    if refusal is not None:
        raise DataError(f"It is {refusal}.")
    return content, _look_up(_READ, content) or "text"


def _look_up(table: dict[bytes, Any], content: bytes) -> Any:
    """The table's entry for the way that the content starts, or None."""
    for start, entry in table.items():
        if re.match(start, content, re.DOTALL):
            return entry
    return None


def _unzipped(content: bytes) -> bytes:
    """The one file in a zip archive, or the archive itself if it is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    _check_archive_size(archive)
    names = [name for name in archive.namelist() if not _NOT_A_FILE.search(name)]
    is_workbook = "[Content_Types].xml" in names or "mimetype" in names  # Excel's, or OpenDocument's
    if is_workbook:
        return content
    if len(names) != 1:
        raise DataError(f"It is an archive of {len(names)} files: {listing(names)}. Unpack it and give one of them.")
    inner = _read_within_limit(archive.open(names[0]))
    if _look_up(_READ, inner) == "xlsx":
        _check_archive_size(zipfile.ZipFile(io.BytesIO(inner)))
    return inner


def _read_within_limit(file: Any) -> bytes:
    with file:
        content = file.read(MOST_BYTES + 1)  # a pipe or a packed file has no size to ask for
    _check_size(len(content))
    return content


def _check_archive_size(archive: zipfile.ZipFile) -> None:
    _check_size(sum(member.file_size for member in archive.infolist()))


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(f"It holds over {MOST_BYTES // 10**6} MB, the limit. Read the columns you need with pandas.")
