"""A TOML file as people save it, and the line on which each of its keys stands."""

import codecs
import errno
import functools
import re
import tomllib
from pathlib import Path
from typing import Any, Final

from proxy.config.errors import ConfigError, escaped

Key = tuple[str | int, ...]
"""The way to a value: table keys, and positions in lists."""

MAX_SIZE: Final = 16 << 20
MAX_DEPTH: Final = 64
MAX_TABLES: Final = 250_000  # and lists, and dots in keys. Each costs the parser up to a kilobyte.
MAX_PROBLEMS: Final = 200

_MARKS: Final = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED: Final = re.compile("[\udc80-\udcff]")
_NAME: Final = r"""(?:[\w-]+|"[^"\n]*"|'[^'\n]*')"""
_DOTTED: Final = rf"{_NAME}(?:\s*\.\s*{_NAME})*"
_HEADER: Final = re.compile(rf"\s*(\[\[?)\s*({_DOTTED})\s*\]\]?\s*(?:#|$)")
_ASSIGNMENT: Final = re.compile(rf"\s*({_DOTTED})\s*=")
# A comment or a long string, which is skipped, or a name and any dot after it, or a bracket
_TOKEN: Final = re.compile(
    r"""\#.*|"{3}(?:[^"\\]|\\(?s:.)|"(?!""))*+"{0,5}|'{3}(?:[^']|'(?!''))*+'{0,5}"""
    r"""|(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)[ \t]*+(\.)?|(\[++|\{)"""
)
_SYNTAX_HINTS: Final = (  # by what the offending line holds
    ("[\u201c\u201d\u201e\u2018\u2019]", 'replace the curly quotes with "'),
    ("[\u00a0\u200b\u202f\u3000\ufeff]", "the line has a no-break or invisible space"),
    (_UNDECODED.pattern, "the line is not UTF-8; save the file as UTF-8"),
    (r'"[^"]*\\', "put text with a backslash in 'single quotes'"),
    (r"^\s*```", "remove the ``` lines of Markdown"),
    (r"^\s*(;|//)", "a comment begins with #"),
    (r"^\s*[\w-]+\s*:", "write key = value"),
    (r"\{[^}]*$", "a { table } must end on the line where it begins"),
    (r"=\s*(?i:true|false|yes|no|on|off)\s*(#|$)", "write true or false, in lower case"),
    (r"=\s*(?!true|false|\d+\s*([,}#]|$))[\w*/.]|=\s*0\d", 'put the value in "quotes"'),
)


def read_file(path: Path) -> bytes:
    """Raises OSError, also for a file that is too large to be what was meant."""
    with path.open("rb") as file:
        data = file.read(MAX_SIZE + 1)
    if len(data) > MAX_SIZE:
        raise OSError(errno.EFBIG, f"the file is larger than {MAX_SIZE >> 20} MiB")
    return data


def encoding_of(data: bytes) -> str | None:
    """From a file's first bytes. None for UTF-8."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def decode(data: bytes) -> str:
    """The text of a file in any Unicode encoding. Other bytes become lone surrogates."""
    encoding = encoding_of(data)
    text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    return re.sub(r"(?<!\r)\r++\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


class Document:
    """`data` is None if the file cannot be parsed at all. Problems gather as it is checked."""

    def __init__(self, name: str, text: str | None) -> None:
        self.name = name
        self.text = text or ""
        self.warnings: list[str] = []
        self._problems: list[tuple[int, str]] = []
        self.data = None if text is None else self._parse()

    @classmethod
    def read(cls, path: Path) -> "Document":
        try:
            return cls(str(path), decode(read_file(path)))
        except OSError as error:
            cause = ("" if error.errno == errno.EFBIG else "cannot read the file: ") + str(
                error.strerror
            )
        except UnicodeDecodeError as error:
            cause = f"the file begins as {error.encoding.upper()} but is damaged; save it as UTF-8"
        document = cls(str(path), None)
        document.report((), cause)
        return document

    @property
    def problems(self) -> list[str]:
        return [text for _, text in sorted(self._problems, key=lambda problem: problem[0])]

    def report(self, key: Key, cause: str) -> None:
        self._add(self.line(key), _about(key, cause))

    def warn(self, key: Key, cause: str) -> None:
        text = f"{self.name}:{self.line(key)}: {_about(key, cause)}"
        if len(self.warnings) < MAX_PROBLEMS and text not in self.warnings:
            self.warnings.append(text)

    def line(self, key: Key) -> int:
        """The line of the key, or else of the nearest table around it. 0 if there is none."""
        while key and key not in self._lines:
            key = key[:-1]
        return self._lines.get(key, 0)

    @functools.cached_property
    def _lines(self) -> dict[Key, int]:
        """tomllib keeps no positions, so find the headers and keys again, line by line."""
        lines: dict[Key, int] = {}
        last: dict[Key, int] = {}  # for each array of tables, its current position
        table: Key = ()
        for number, line in enumerate(self.text.split("\n"), 1):
            if header := _HEADER.match(line):
                table = ()
                for name in _names(header[2]):
                    table = (*table, last[table], name) if table in last else (*table, name)
                if header[1] == "[[":
                    last[table] = last.get(table, -1) + 1
                    table = (*table, last[table])
                key = table
            elif assignment := _ASSIGNMENT.match(line):
                key = (*table, *_names(assignment[1]))
            else:
                continue
            for length in range(1, len(key) + 1):
                lines.setdefault(key[:length], number)
        return lines

    def _add(self, line: int, text: str) -> None:
        where = f"{self.name}:{line}" if line else self.name
        self._problems.append((line, f"{where}: {text}"))
        if len(self._problems) == MAX_PROBLEMS:
            raise ConfigError(*self.problems, f"{self.name}: there may be more problems")

    def _parse(self) -> dict[str, Any] | None:
        try:
            if _count_tables(self.text) > MAX_TABLES:
                self._add(0, f"it has more than {MAX_TABLES} tables and lists")
                return None
            data = tomllib.loads(self.text)
            self._check_encoding(data, ())
        except RecursionError:
            self._add(0, "not valid TOML: it is nested too deeply")
        except MemoryError:
            self._add(0, "there is too little memory to read it")
        except ValueError as error:
            self._syntax_error(str(error))
        else:
            return None if self._problems else data
        return None

    def _syntax_error(self, message: str) -> None:
        # The line itself is never shown: it may hold a password.
        lines = self.text.rstrip("\n").split("\n")
        found = re.search(r"\(at line (\d+)", message)
        number = min(int(found[1]), len(lines)) if found else len(lines)
        cause = escaped(message.partition(" (at ")[0])
        if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
            hint = "the key or table is given twice"
        else:
            line = lines[number - 1][:1000]
            hint = next((h for pattern, h in _SYNTAX_HINTS if re.search(pattern, line)), "")
        cause = cause[:1].lower() + cause[1:]
        self._add(number, f"not valid TOML: {cause}" + (f"; {hint}" if hint else ""))

    def _check_encoding(self, value: object, key: Key) -> None:
        """A legacy code page does no harm in a comment, but elsewhere it would be a guess."""
        if len(key) > MAX_DEPTH:
            raise RecursionError
        if isinstance(value, dict):
            for name, member in value.items():
                self._check_encoding(name, key)
                self._check_encoding(member, (*key, name))
        elif isinstance(value, list):
            for position, member in enumerate(value):
                self._check_encoding(member, (*key, position))
        elif isinstance(value, str) and _UNDECODED.search(value):
            self.report(key, "the text is not UTF-8; save the file as UTF-8")


def _about(key: Key, cause: str) -> str:
    name = ".".join(escaped(step) for step in key if isinstance(step, str))
    return f"{name}: {cause}" if name else cause


def _count_tables(text: str) -> int:
    """Raises RecursionError for a key that is too deep, on which tomllib is quadratic."""
    total = depth = 0
    for token in _TOKEN.finditer(text):
        depth = depth + 1 if token[1] else 0
        total += token.lastindex is not None
        if depth > MAX_DEPTH:
            raise RecursionError
    return total


def _names(dotted: str) -> list[str]:
    return [name.strip("\"'") for name in re.findall(_NAME, dotted)]
