"""What a column's name says about its role."""

import re

INDEX_NAMES = ("t", "time", "date")
_SPELLINGS = {
    "date": "date dates datum datetime fecha yyyymmdd yyyymm",
    "timestamp": "timestamp unixtime",
    "time": "time zeit uhrzeit",
    "year": "year yr yy yyyy jahr",
    "month": "month monat yearmonth",
    "day": "day",
    "yearday": "doy yday yearday dayofyear",
    "hour": "hour hourending hourbeginning",
    "minute": "minute",
    "period": "period timeperiod quarter quartal week woche tag step epoch jd mjd",
}
_MEANINGS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
_CLOCKS = {"time", "timestamp", "unixtime", "ts", "unix", "utc", "epoch", "date", "datetime", "at", "dt", "millis"}
_HINTS = {*_MEANINGS, *_CLOCKS, "ym", "yq", "yrmo", "decyear", "yearweek", "epiweek"}
_IDENTIFIERS = (
    "id series ticker symbol isin cusip permno asset stock firm company subject patient participant individual "
    "person animal site station location country region geo city store sku item product sensor device channel "
    "county fips well probe node meter buoy gauge customer user account variable indicator metric entity"
)
_QUALIFIERS = ("name", "code", "no", "nr", "number", "key")


def words_of(name: str) -> list[str]:
    """The words of ``TradeDate``, ``trade_date`` or ``Trade date (UTC)``, in lower case and without the bracket."""
    bare = re.sub(r"(?<=.)[(\[].*", "", name)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())


def time_word(name: str) -> str | None:
    """The key of `_SPELLINGS` that a column name stands for: ``date`` for ``<DATE>``, ``Date (UTC)``, ``TradeDate``."""
    words = words_of(name)
    within = (_MEANINGS[word] for word in words if _MEANINGS.get(word) in ("date", "timestamp"))
    return _MEANINGS.get("".join(words)) or (next(within, None) if len(words) == 2 else None)


def hints_at_time(name: str) -> bool:
    """A weaker sign than `time_word`, as in ``open_time``. ``Sales per day`` gives it too, so content must agree."""
    return time_word(name) is not None or not _HINTS.isdisjoint(words_of(name))


def hints_at_clock(name: str) -> bool:
    """Whether a name suits counts since 1970. Sums of money are as large, and are often named for a year or a day."""
    return not _CLOCKS.isdisjoint(words_of(name))


def names_series(name: str) -> bool:
    """Whether a name is one that the labels of series have, such as ``ticker``, ``site_no`` or ``unique_id``."""
    words = [word for word in words_of(name) if word not in _QUALIFIERS]
    return bool(words) and words[-1].removesuffix("id") in ("", *_IDENTIFIERS.split())
