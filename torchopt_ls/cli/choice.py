"""Finds the columns that the user or a predictor names."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterable

from ..inputs.labels import listing, quoted
from . import CommandError
from .columns.kinds import Role
from .files.base import File
from .words import tidy


def roles_of(file: File, options: argparse.Namespace) -> dict[int, Role]:
    """Return the role of each column that is not dropped, by its place."""
    names = file.names
    target, *others = _find("--target", options.target, file)
    dropped = {place for word in options.drop for place in _find("--drop", word, file)}
    categorical = {place for word in options.categorical for place in _find("--categorical", word, file)}
    if target in dropped:
        raise CommandError(f"--drop names the target, {quoted(names[target])}")
    kept = [place for place in range(len(names)) if place not in dropped]
    refuse_repeated(file, kept, "Rename or --drop it.")
    if others:
        matched = [names[place] for place in (target, *others)]
        raise CommandError(f"--target must name one column, but it matches {listing(matched)}")
    missing = missing_words(options)
    return {
        place: Role(
            place == target, place in categorical, not file.header[place], place in file.index, missing
        )
        for place in kept
    }


def missing_words(options: argparse.Namespace) -> list[str]:
    return [tidy(word).casefold() for word in options.missing]


def refuse_repeated(file: File, places: Iterable[int], remedy: str) -> None:
    names = file.names
    if repeated := [name for name, count in Counter(names[place] for place in places).items() if count > 1]:
        raise CommandError(
            f"{file.where_the_names_are()} names {listing(repeated)} more than once. "
            f"{remedy}{file.advice_on_names()}"
        )


def listed_names(file: File) -> str:
    return f"{file.where_the_names_are().capitalize()} has {listing(file.names, 30)}.{file.advice_on_names()}"


def _find(flag: str, word: str, file: File) -> list[int]:
    """``word`` may also be a list with commas."""
    if found := file.places_of(word):
        return found
    if "," in word:
        return [place for part in word.split(",") for place in _find(flag, part, file)]
    raise CommandError(f"{flag} {word!r} is not a column. {listed_names(file)}")
