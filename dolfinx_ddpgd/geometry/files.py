"""The bytes and the text of a mesh file, whatever editor saved it last."""

import codecs
from pathlib import Path

from dolfinx_ddpgd.core.errors import InputError


def content_of(path: Path) -> bytes:
    """The bytes of a file, without what text editors put before them."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {str(path.absolute())!r}. Check the path.") from None
    except OSError as error:
        raise InputError(f"{error.strerror}. Give the path of a readable file.") from error
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not content:
        raise InputError("It is empty. Save or copy it again.")
    return content


def decoded(content: bytes) -> str:
    """Text in UTF-8, or else as Windows writes it in western Europe."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def damaged(cause: str) -> InputError:
    """The error for a file that is not as its format says."""
    return InputError(f"It is truncated or damaged ({cause}). Save or copy it again.")
