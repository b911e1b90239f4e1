"""Dates, with or without a time, as days since 1970."""

from __future__ import annotations

import datetime
import math
import re

EPOCH = datetime.date(1970, 1, 1).toordinal()
MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: number for number, name in enumerate(MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
# A year of two digits is in this century below this, as in POSIX.
PIVOT = 69

TIME = (
    r"(?:(?:,? |T|:)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:\.\d+)?))?"
    r"(?: ?(?P<half>[AP])M)?"
    r" ?(?P<zone>Z|UTC|GMT|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
YEAR, DAY, NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})"
FULL_YEAR, GAP = r"(?P<year>(?:1[5-9]|2\d|99)\d\d)", "[-/., ]{0,2}"
DAYS = [
    r"(?P<year>\d{4})([-/.] ?)(?P<month>\d\d?)\2(?P<day>\d\d?)",
    r"(?P<year>\d{4})年 ?(?P<month>\d\d?)月 ?(?P<day>\d\d?)日",
    r"(?P<first>\d\d?)([-/.] ?)(?P<next>\d\d?)\2(?P<year>\d{4})",
    r"(?P<first>\d\d?)/(?P<next>\d\d?)/(?P<year>\d\d)",
    r"(?P<first>\d\d)\.(?P<next>\d\d)\.(?P<year>\d\d)",
    DAY + GAP + NAME + GAP + YEAR,
    NAME + GAP + DAY + "[-/, ]{1,2}" + YEAR,
    FULL_YEAR + GAP + NAME + GAP + DAY,
]
# Each stands for its first day.
MONTHS_AND_QUARTERS = [
    NAME + GAP + FULL_YEAR,
    NAME + r"(?:-| ?')(?P<year>\d\d)",
    FULL_YEAR + GAP + NAME,
    FULL_YEAR + r"[-/](?P<month>\d\d)",
    FULL_YEAR + r"m(?P<month>\d\d?)",
    r"(?P<month>\d\d?)[-/]" + FULL_YEAR,
    FULL_YEAR + GAP + "q(?P<quarter>[1-4])",
    "q(?P<quarter>[1-4])" + GAP + FULL_YEAR,
]
FORMS = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in [WEEKDAY + day + TIME for day in DAYS] + MONTHS_AND_QUARTERS
]
HAS_DIGIT = re.compile(r"\d")


def parse(text: str) -> tuple[float, float]:
    """Its value if the day comes first, and if the month does. Each is NaN if it is then no date.

    They are equal where the form leaves no doubt. A time with a zone is moved to UTC.
    """
    if (parts := _parts(text)) is None:
        return math.nan, math.nan
    year = _year(parts["year"])
    time = _share_of_day(parts) if parts.get("hour") else 0.0
    if "first" in parts:
        first, second = int(parts["first"]), int(parts["next"])
        return _days(year, second, first) + time, _days(year, first, second) + time
    if "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    else:
        month = int(parts["month"]) if parts["month"].isdigit() else MONTHS.get(parts["month"].lower(), 0)
    value = _days(year, month, int(parts.get("day", 1))) + time
    return value, value


def short_year(text: str) -> int:
    """The year that two digits were taken for, or 0 if it has none such."""
    parts = _parts(text)
    return _year(parts["year"]) if parts and len(parts["year"]) == 2 else 0


def with_year_first(text: str) -> float:
    """The value of a date such as 24/03/15, if 24 is its year. NaN for any other."""
    parts = _parts(text)
    if not parts or len(parts["year"]) > 2 or len(first := parts.get("first", parts.get("day", ""))) != 2:
        return math.nan
    month = int(parts["next"]) if "next" in parts else MONTHS.get(parts["month"].lower(), 0)
    return _days(_year(first), month, int(parts["year"])) if text.startswith(first) else math.nan


def lacks_day(text: str) -> bool:
    """Whether it has the form of a month or a quarter."""
    parts = _parts(text)
    return parts is not None and "day" not in parts and "first" not in parts


def zones(texts: list[str]) -> set[str]:
    """From a sample: ``"UTC"`` for times with a zone, which are moved there, and ``""`` for others."""
    sample = texts[:: len(texts) // 100 + 1]
    return {"UTC" if parts.get("zone") else "" for parts in filter(None, map(_parts, sample))}


def is_season(text: str) -> bool:
    """Whether it may be two years, such as 2011-12."""
    found = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text)
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2])


def _parts(text: str) -> dict[str, str] | None:
    forms = FORMS if HAS_DIGIT.search(text) else []
    return next((found.groupdict() for form in forms if (found := form.fullmatch(text))), None)


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year < PIVOT else 1900)


def _days(year: int, month: int, day: int) -> float:
    try:
        return datetime.date(year, month, day).toordinal() - EPOCH
    except ValueError:
        return math.nan


def _share_of_day(parts: dict[str, str]) -> float:
    hour = int(parts["hour"])
    if hour > (12 if parts["half"] else 24):
        return math.nan
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"] in "Pp" else 0)
    minutes = 60 * hour + int(parts["minute"])
    if parts["sign"]:
        minutes -= int(parts["sign"] + "1") * (60 * int(parts["hours"]) + int(parts["minutes"] or 0))
    return (60 * minutes + float(parts["second"] or 0)) / 86400
