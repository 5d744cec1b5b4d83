"""Finding a file, telling its container from its first bytes, and unpacking it."""

import bz2
import contextlib
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from gpmm.errors import DataError, FileFormatError, GpmmError, LimitError, OptionError, suggestion

FilePath = str | os.PathLike[str]

_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "xz",
    b"PK\x03\x04": "zip",
    b"PAR1\x15": "parquet",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"\x6c\x1b\x00": "bed",
    b"\x6c\x1b\x01": "bed",
    **{b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)},
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as .xlsx or CSV",
    b"BCF\x02": "a BCF file. Convert it with 'bcftools view -Oz'",
    b"\x6c\x1b\x10": "a PLINK 2 .pgen file. Convert it with 'plink2 --make-bed'",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    b"X\n\x00\x00": "an R data file. Write it from R with write.csv",
    b"RDX": "an R data file. Write it from R with write.csv",
}


def existing(path: FilePath) -> Path:
    """The path of an ordinary file, or an error that offers the nearest name."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Give the path of a file, not a {type(path).__name__}.")
    found = Path(os.path.expanduser(path))
    if os.path.isfile(found):
        return found
    if os.path.exists(found):
        kind = "a folder" if found.is_dir() else "a pipe or device"
        raise FileFormatError(f"{found}: it is {kind}, not a file.")
    hint = ""
    with contextlib.suppress(OSError, ValueError):
        hint = suggestion(found.name, os.listdir(found.parent))
    raise FileFormatError(f"{found}: there is no such file. {hint * ('?' in hint[-1:])}".strip())


def companion(path: Path, suffix: str) -> Path:
    """The file that goes with another and differs in its suffix, in either case."""
    for spelling in (suffix, suffix.upper()):
        if os.path.isfile(found := path.with_suffix(spelling)):
            return found
    raise FileFormatError(f"{path}: it needs {path.with_suffix(suffix).name} beside it.")


def chosen(value: Any, name: str, choices: Iterable[str]) -> None:
    """Checks an option that is None or one of some words."""
    if value is not None and value not in (words := list(choices)):
        raise OptionError(f"{name} must be one of {', '.join(map(repr, words))}, not {value!r}.")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Names the file in errors, and turns those of the system and of unpacking into ours."""
    try:
        yield
    except FileFormatError:
        raise
    except DataError as error:
        raise FileFormatError(f"{path}: {error}") from error
    except MemoryError as error:
        raise LimitError(f"{path}: there is not enough memory to read it.") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if isinstance(error, PermissionError):
            raise FileFormatError(f"{path}: permission to read it is denied.") from error
        raise FileFormatError(f"{path}: it is damaged or cut short ({error}).") from error


@contextlib.contextmanager
def through_library(path: Path, kind: str) -> Iterator[None]:
    """For libraries that meet a damaged file with any exception at all, or with a Rust panic."""
    try:
        yield
    except (GpmmError, MemoryError, Warning, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        raise FileFormatError(f"{path}: it is not a readable {kind} file ({error}).") from error


def container(path: Path) -> str:
    """What the first bytes say: a compression, "xlsx", "parquet", "hdf5", "bed" or "plain"."""
    with path.open("rb") as file:
        start = file.read(10)
    kind = next((kind for sign, kind in _SIGNATURES.items() if start.startswith(sign)), "plain")
    if kind == "zip":
        with through_library(path, "zip"), zipfile.ZipFile(path) as archive:
            return "xlsx" if "xl/workbook.xml" in archive.namelist() else kind
    return kind


def refuse_foreign(path: Path, start: bytes) -> None:
    """Says how to convert a well-known format that is not read."""
    for sign, description in _FOREIGN.items():
        if start.startswith(sign) and b"\x00" in start:
            raise FileFormatError(f"{path}: it is {description}.")


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[tuple[Any, IO[bytes]]]:
    """A stream of the file's content, and the file itself, whose position shows the progress."""
    kind = container(path)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        stream: Any = file
        if kind == "zip":
            with through_library(path, "zip"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                names = [
                    n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n
                ]
                if len(names) != 1:
                    raise FileFormatError(
                        f"{path}: it is an archive of {len(names)} files. Unpack the one to read; "
                        "if it is a spreadsheet, save it as .xlsx or CSV."
                    )
                stream = stack.enter_context(archive.open(names[0]))
        elif kind in ("gzip", "bzip2", "xz"):
            opener: Any = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}[kind]
            stream = stack.enter_context(opener(file))
        yield stream, file
