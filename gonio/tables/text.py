"""Reading a user's file, and decoding its text whatever the encoding and line ends."""

import codecs
import locale
import re
from contextlib import suppress
from pathlib import Path

from gonio.errors import RefusedError

MAX_BYTES = 256 * 2**20
READ_AS_WESTERN = "not UTF-8; read in the Windows code page 1252 (Western)"

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# "surrogateescape" decodes each byte that is not UTF-8 as U+DC00 plus its value.
_SURROGATES_TO_CP1252 = {
    0xDC00 + b: bytes([b]).decode("cp1252", errors="replace") for b in range(128, 256)
}


def read_bytes(path: Path) -> bytes:
    """Return the content of a user's file. Refuse one that is unreadable or too big."""
    try:
        if path.is_dir():
            raise RefusedError(f"{path} is a folder, not a file")
        check_size(path.stat().st_size, str(path))
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # a pipe has no size to check beforehand
    except FileNotFoundError:
        raise RefusedError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise RefusedError(f"{path} cannot be read: {cause}") from None
    check_size(len(data), str(path))
    return data


def check_size(size: int, name: str) -> None:
    """Refuse a file of more than `MAX_BYTES` bytes."""
    if size > MAX_BYTES:
        raise RefusedError(f"{name} is larger than the limit of {MAX_BYTES // 2**20} MB")


def decode_text(data: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a Windows code page, and make every line end a line feed."""
    return decode_noting(data, name)[0]


def storable(text: str) -> str:
    """Return text that can be encoded as UTF-8, with U+FFFD in place of undecodable bytes.

    Python keeps such bytes of a file's name as surrogates, which UTF-8 cannot encode.
    """
    return text.encode(errors="surrogateescape").decode(errors="replace")


def decode_noting(data: bytes, name: str) -> tuple[str, tuple[str, ...]]:
    """Return the text as `decode_text` does, and a note if its encoding had to be assumed."""
    check_size(len(data), name)
    notes: tuple[str, ...] = ()
    encoding = _detect_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise RefusedError(
                f"{name} begins as {encoding.upper()} but is damaged at byte {error.start}"
            ) from None
        text, note = _decode_code_page(data)
        notes = (note,)
    if "\0" in text:
        if data.startswith(b"\x89HDF"):
            raise RefusedError(f"{name} is not a text file but HDF5, as a run is")
        raise RefusedError(f"{name} is not a text file; save it as CSV, UTF-8 text or xlsx")
    if "\r" in text:
        # CR CR LF is what a Windows program makes of a CR LF written in text mode.
        text = re.sub(r"\r\r\n|\r\n?", "\n", text)
    # Drop a byte order mark, and the Ctrl-Z with which DOS programs end a file.
    return text.lstrip("\ufeff").rstrip("\x1a"), notes


def _decode_code_page(data: bytes) -> tuple[str, str]:
    """Decode text that is not UTF-8, and return it with a note on the code page assumed.

    What Notepad and Excel call ANSI is the code page of the computer that saved the file. The best
    guess is this computer's, or else the Western one.
    """
    local = locale.getencoding().lower()
    if local.startswith("cp") and local not in ("cp1252", "cp65001"):
        with suppress(UnicodeDecodeError, LookupError):
            return data.decode(local), f"not UTF-8; read in this computer's code page {local[2:]}"
    # Byte by byte, since a UTF-8 file that was edited on Windows has some of each.
    return data.decode("utf-8", errors="surrogateescape").translate(
        _SURROGATES_TO_CP1252
    ), READ_AS_WESTERN


def _detect_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark or the pattern of zero bytes shows, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of mostly ASCII text is zero.
    head = data[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
