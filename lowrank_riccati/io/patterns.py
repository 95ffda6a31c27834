"""Many ports by one name: a range, a pattern, or a file that lists them. And too many, by no name at all."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..core.errors import InputError, warn
from . import text
from .source import blaming

#: More ports than this are seldom wanted: time and memory grow with their number, and so does the order.
MANY_PORTS = 1000
#: So many are loaded unasked only if B takes no more bytes than this.
_SMALL = 2**26

_RANGE = r"(\d{1,18})\.\.(\d{1,18})"
_WILDCARD = re.compile(rf"(\*+|\?|(?<!\d){_RANGE}(?!\d))")
#: Names are parted by spaces, commas, semicolons and quotes, but not inside brackets or beside a colon.
_NAME = re.compile(r'(?:\([^()]*\)|[ \t]*:[ \t]*|[^\s,;"])+')


def is_pattern(name: str) -> bool:
    return bool(_WILDCARD.search(name))


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """Return the names that match in any letter case: * is any text, ? one character, 3..12 such a number."""
    expression = ""
    ranges = []
    end = 0
    for wildcard in _WILDCARD.finditer(pattern):
        expression += re.escape(pattern[end : wildcard.start()])
        end = wildcard.end()
        if wildcard[2]:
            expression += r"(?<!\d)(\d{1,18})(?!\d)"
            ranges.append(range(int(wildcard[2]), int(wildcard[3]) + 1))
        else:
            expression += "." if wildcard[0] == "?" else ".*"
    match = re.compile(expression + re.escape(pattern[end:]), re.IGNORECASE).fullmatch
    return [
        found[0]
        for found in filter(None, map(match, names))
        if all(int(number) in allowed for number, allowed in zip(found.groups(), ranges, strict=True))
    ]


def expanded(asked: Sequence[str], names: Sequence[str]) -> list[str]:
    """Replace each pattern by the names that match it. One that matches none is left for the caller."""
    known = {name.lower() for name in names}
    found = []
    for name in asked:
        matches = matching(name, names) if is_pattern(name) and name.lower() not in known else []
        found += matches or [name]
    return found


def listed(name: str) -> list[str]:
    """Return the names in the file that "@ports.txt" stands for, or else the name itself."""
    path = Path(name[1:])
    # A simulator's "@r1[i]" is the name of a signal.
    if not name.startswith("@") or not (path.suffix or path.is_file()):
        return [name]
    with blaming(str(path)):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder, a pipe or a device, not a list of ports.")
        contents = text.decode(path.read_bytes())
    names = _NAME.findall(re.sub(r"(?m)(^|\s)#.*", "", contents))
    if not names:
        raise InputError(f"{path} lists no ports. Write one name on each line.")
    return names


def too_many(label: str, count: int, what: str) -> str:
    """Say that ports should be chosen."""
    return (
        f"{label} has {count:,} {what}, which by default are all ports. Choose some with inputs= "
        '(--input) and outputs= (--output): by name, by a range like "I1..40", by a pattern like "Iload*", '
        'which may also name all, or by a file, "@ports.txt".'
    )


def check_default_count(label: str, count: int, what: str, n: int, max_bytes: int | None) -> None:
    """Refuse thousands of ports that nobody named, or announce them if there is room for them."""
    if count <= MANY_PORTS:
        return
    if max_bytes is None and 8 * count * max(n, count) > _SMALL:
        raise InputError(too_many(label, count, what))
    warn(too_many(label, count, what), UserWarning)
