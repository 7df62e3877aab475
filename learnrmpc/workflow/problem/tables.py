"""TOML tables whose errors name the file and the key."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from learnrmpc.errors import InputError
from learnrmpc.io.files import decode, unicode_encoding
from learnrmpc.io.names import choices, matches
from learnrmpc.limits import MAX_PROBLEM_BYTES, check_limit

T = TypeVar("T")

_STRINGS = (r'"{3}(?s:\\.|[^\\])*?"{3,5}', r"'{3}(?s:.)*?'{3,5}", r'"(?:\\.|[^"\\\n])*"?', r"'[^'\n]*'?")
_TOKEN = re.compile(rf"(?P<string>{'|'.join(_STRINGS)})|(?P<comment>#.*)|[\xa0\u2009\u202f\u3000]")
_DEEPEST = 16
_LONG_KEY = re.compile(rf"(?:\.[ \t]*[\w-]+[ \t]*){{{_DEEPEST}}}")
_LARGEST_INTEGER = 2**63 - 1  # of TOML


def _backslash_hint(text: str) -> str:
    return " Write a path with / or in 'single quotes'." if "\\" in text else ""


def _syntax_hint(text: str, error: Exception) -> str:
    """The line that tomllib stopped at, and the habit from other languages that it shows, if any."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hint = f" The line is {line.strip()[:80]!r}."
    if "overwrite" in str(error) or "twice" in str(error):
        return f"{hint} That key is given twice: remove one."
    if re.search(r"[;*/^]|(?<!\d)\.\d|\d\.(?!\d)|\d +-?\d", _TOKEN.sub("", line)):
        return f"{hint} Write numbers as 0.5 or 2.5e-4, with no arithmetic, and a matrix as [[1, 2], [3, 4]]."
    return hint + _backslash_hint(line)


def _is_line(value: Any) -> bool:
    """Text without control characters, which is what "logs\\new.csv" turns into."""
    return isinstance(value, str) and not any(unicodedata.category(letter) == "Cc" for letter in value)


def with_plain_spaces(text: str) -> str:
    """Text copied from a web page or a PDF has no-break spaces, which TOML does not take for spaces."""
    return _TOKEN.sub(lambda match: match["string"] or match["comment"] or " ", text)


def _without_comments(text: str) -> str:
    return _TOKEN.sub(lambda match: "" if match["comment"] else match[0], text)


def plain_text(path: Path, data: bytes) -> str:
    """A TOML file without its comments. A legacy code page may show in those, where it changes nothing."""
    check_limit(f"The size of {path} in bytes", len(data), MAX_PROBLEM_BYTES, "Is it a problem file?")
    encoding = unicode_encoding(data)
    text = decode(path, data, encoding) if encoding else decode(path, data, "utf-8", errors="replace")
    if not text.strip():
        raise InputError(f"{path} is empty. `learnrmpc init` writes a problem file to start from.")
    text = _without_comments(with_plain_spaces(text))
    if not encoding and "\ufffd" in text:
        line = text.partition("\ufffd")[0].count("\n") + 1
        raise InputError(f"{path}, line {line}: this is in some legacy code page. Save the file as UTF-8.")
    return text


def parse_toml(path: Path, text: str) -> dict[str, Any]:
    """The contents of a `plain_text`."""
    too_deep = InputError(f"{path} has keys or lists that nest more than {_DEEPEST} deep. None needs to.")
    if _LONG_KEY.search(_TOKEN.sub("s", text)):  # the parser's time grows with the square of a key's parts
        raise too_deep
    try:
        contents = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_syntax_hint(text, error)}") from None
    level: list[tuple[str, Any]] = [("", contents)]
    for _ in range(_DEEPEST + 1):
        level = [inner for key, value in level for inner in _inside(key, value)]
        for key, value in level:
            if isinstance(value, int) and abs(value) > _LARGEST_INTEGER:
                raise InputError(f"{path}: {key} is too large. A whole number must be below 2⁶³.")
    if level:
        raise too_deep
    return contents


def _inside(key: str, value: Any) -> list[tuple[str, Any]]:
    """The values in a table or a list, each with the innermost key that leads to it."""
    if isinstance(value, dict):
        return list(value.items())
    return [(key, item) for item in value] if isinstance(value, list) else []


def _holds_only_numbers(value: Any) -> bool:
    return all(map(_holds_only_numbers, value)) if isinstance(value, list) else type(value) in (int, float)


class Table:
    """One table of a file. Every key must be one of `keys`, and reading an absent key is an error.

    `homes` has the keys of all tables, to tell where a misplaced key belongs.
    """

    def __init__(
        self, path: Path, name: str, contents: Any, keys: Sequence[str], homes: Mapping[str, Sequence[str]]
    ) -> None:
        self.path = path
        self.name = name
        self.contents = contents
        self._homes = homes
        if not isinstance(contents, dict):
            raise InputError(f"{path}: {name} must be a table with keys from {', '.join(keys)}.")
        for key in contents:
            if key not in keys:
                places = [f"[{home}]" if home else "the top" for home, own in homes.items() if key in own]
                hint = f" A key of that name belongs under {' or '.join(places)}." if places else ""
                raise InputError(f"{path}: unknown key {self._full(key)!r}. {choices(key, keys)}{hint}")

    def __contains__(self, key: str) -> bool:
        return key in self.contents

    def _full(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def error(self, key: str, complaint: str) -> InputError:
        """An error whose message goes on from the key's name."""
        return InputError(f"{self.path}: {self._full(key)} {complaint}")

    @contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Put the file and this table, or one key of it, in front of errors from elsewhere."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: in {self._full(key) if key else self.name}, {error}") from None

    def value(self, key: str, default: Any = ...) -> Any:
        """The value as it was written."""
        if key not in self and default is ...:
            raise self.error(key, "is missing.")
        return self.contents.get(key, default)

    def with_value(self, key: str, value: Any) -> Table:
        """A table of the same name, with that key alone."""
        return Table(self.path, self.name, {key: value}, [key], self._homes)

    def listed(self, key: str, default: Any = ...) -> list[Any]:
        """A list, where one item may stand without brackets."""
        value = self.value(key, default)
        return value if isinstance(value, list) else [value]

    def numbers(self, key: str, convert: Callable[..., T], *arguments: Any, **options: Any) -> T:
        """Numbers, checked by one of the `as_…` functions."""
        value = self.value(key, options.pop("default", ...))
        if not _holds_only_numbers(value):
            raise self.error(key, f"must hold only numbers, without quotes, not {value!r:.80}.")
        return convert(f"{self.path}: {self._full(key)}", value, *arguments, **options)

    def flag(self, key: str, default: Any = ...) -> bool:
        """True or false."""
        value = self.value(key, default)
        if not isinstance(value, bool):
            raise self.error(key, f"must be true or false, without quotes, not {value!r}.")
        return value

    def text(self, key: str, default: Any = ..., among: Sequence[str] = ()) -> str:
        """Text. If it must be `among` some words, its case does not matter."""
        value = self.value(key, default)
        if not _is_line(value):
            raise self.error(key, f"must be one line of text in quotes, not {value!r}.")
        if among and value.strip().lower() not in among:
            raise self.error(key, f"cannot be {value!r}. {choices(value, among)}")
        return value.strip().lower() if among else value

    def texts(self, key: str, default: Any = ...) -> list[str]:
        """Distinct, non-empty pieces of text."""
        values = self.listed(key, default)
        if not all(_is_line(value) and value.strip() for value in values):
            raise self.error(
                key, f"must be a list of names in quotes, not {values!r}.{_backslash_hint(repr(values))}"
            )
        if len(set(values)) < len(values) or (not values and default is ...):
            raise self.error(key, "must name at least one, and none twice.")
        return values

    def position(self, key: str, name: str, names: Sequence[str]) -> int:
        """Where a name that was given under `key` stands among `names`."""
        found = matches(name, names)
        if len(found) != 1:
            raise self.error(key, f"cannot be {name!r}. {choices(name, names)}")
        return found[0]

    def table(self, key: str, keys: Sequence[str], default: Any = ...) -> Table:
        """A table inside this one."""
        return Table(self.path, self._full(key), self.value(key, default), keys, self._homes)

    def tables(self, key: str, keys: Sequence[str], default: Any = ...) -> list[Table]:
        """An array of tables. Messages count them from 1 if there are several."""
        items = self.listed(key, default)
        names = [self._full(key) + (f"[{i + 1}]" if len(items) > 1 else "") for i in range(len(items))]
        return [
            Table(self.path, name, item, keys, self._homes) for name, item in zip(names, items, strict=True)
        ]
