"""Text as the reader compares it, and as a shell must be given it."""

from __future__ import annotations

import os
import re
import shlex
import textwrap
import unicodedata

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def tidy(text: str) -> str:
    """Without stray spaces or invisible marks, and with each accented letter in one form."""
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text).translate(INVISIBLE)
    return " ".join(text.split())


def wrapped(text: str) -> str:
    """Wrap text for the terminal. A flag stays on one line with its value."""
    glued = re.sub(r"(--[a-z0-9-]+) ", "\\1\0", text)
    return textwrap.fill(glued, 100, break_on_hyphens=False, break_long_words=False).replace("\0", " ")


def for_shell(text: str) -> str:
    """One argument of a command. cmd.exe knows only double quotes."""
    if os.name != "nt":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\-]+", text):
        return text
    text = re.sub(r'(\\+)(?="|$)', r"\1\1", text)  # a backslash before a quote would escape it
    return '"' + text.replace('"', '""').replace("%", '"^%"') + '"'


def flag_for(flag: str, value: str) -> str:
    """A flag and its value, ready to paste."""
    if not value.isprintable():
        return f"{flag} COLUMN"
    joint = "=" if value.startswith("-") else " "
    return flag + joint + for_shell(value)
