"""Finding and reading the files that a user names."""

import codecs
import unicodedata
from pathlib import Path

from raybeam.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def locate(name: str, folder: Path) -> Path:
    """The absolute path of `name`, allowing for Windows's slashes and macOS's accents."""
    spellings = [name, name.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    try:
        paths = [(folder / Path(spelling).expanduser()).absolute() for spelling in spellings]
        return next((path for path in paths if path.exists()), paths[0])
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{name!r} is not a usable path ({error}). Check it.") from None


def check_file(path: Path, limit: int) -> None:
    try:
        if not path.is_file():
            found = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {found}. Check the path.")
        if (size := path.stat().st_size) > limit:
            raise InputError(f"{path} has {size:,} bytes, over the limit of {limit:,}. Split it.")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def decode(data: bytes) -> str:
    """Text in any encoding that editors save, with plain line ends and spaces."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(data) >= 2 and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text.translate({0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " "})
