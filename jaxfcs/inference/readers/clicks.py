"""Files of detector clicks."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfcs.inference.clicks import Clicks
from jaxfcs.inference.readers import text
from jaxfcs.inference.readers.text import error_at
from jaxfcs.numerics.limits import require_memory
from jaxfcs.status import InputError

SIZE_LIMIT = 256 * 2**20  # its lines take about ten times as much memory
_HIGHEST_CHANNEL = 9999  # a larger number in that column is more likely a time
_UNIT = r"([ _]*[(\[/].*|[ _]+(in )?[fpnuμm]?s)?"
_TIME = re.compile(rf"(t|times?|time[ _]?(stamps?|tags?)){_UNIT}", re.IGNORECASE)
_CHANNEL = re.compile(r"ch|chan|channels?|detector", re.IGNORECASE)


def read_clicks(
    path: str | os.PathLike, *, decimal: str | None = None, encoding: str | None = None
) -> Clicks:
    """`.times` and `.channels` from a file. Integer times stay integers; the default channel is 0.

    Args:
        path: text of at most 256 MiB with one time a line and an optional channel after it, or a
            `.npy` array of shape `(n,)` or `(n, 2)`, or with the fields `time` and `channel`.
        decimal: `"."` or `","`, for a file in which the numbers do not show it.
        encoding: for a file in a legacy code page that is not detected.

    >>> np.savetxt("clicks.txt", [[1500, 1], [2750, 2]], fmt="%d", header="time channel")
    >>> print(fcs.read_clicks("clicks.txt").times)
    [1500 2750]
    """
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".npy":
        return _read_array(path)
    lines = text.lines_of(next(text.decodings(path, text.read_bytes(path, SIZE_LIMIT), encoding)))
    start, names = _find_start(path, lines)
    delimiter = _delimiter(path, lines, start, names, decimal)
    width = len(_cells(lines[start], delimiter))
    if width != (len(names) or min(width, 2)):
        expected = (
            f"the header has {len(names)}" if names else "at most a time and a channel are expected"
        )
        raise error_at(path, start + 1, f"{width} cells, but {expected}.")
    named = [
        k
        for pattern in (_TIME, _CHANNEL)
        for k, name in enumerate(names)
        if pattern.fullmatch(name)
    ]
    layout = _Layout(delimiter, width, *(named or [0, 1][:width]))
    columns = _read_plain(lines[start:], layout) if decimal != "," else None
    return Clicks(*(columns or _read_any(path, lines, start, layout, decimal)))


class _Layout(NamedTuple):
    delimiter: str
    width: int
    time: int
    channel: int | None = None


def _cells(line: str, delimiter: str) -> list[str]:
    cells = text.split(line, delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(line: str) -> list[str]:
    """The names in a line, if it is a header. Among other words, "time" may be just a title's."""
    for delimiter in text.DELIMITERS:
        cells = _cells(line, delimiter)
        others = [cell for cell in cells if not _TIME.fullmatch(cell)]
        channels = sum(bool(_CHANNEL.fullmatch(cell)) for cell in others)
        if len(cells) - len(others) == 1 and (not others or channels == 1):
            return cells if delimiter != " " or len(others) <= 1 else []
    return []


def _looks_like_data(line: str) -> bool:
    """A damaged first row must not pass for a title, but a date or a sentence is one."""
    if re.match(r'[\s"]*([-+]?(nan|inf(inity)?|n/?a)\b|#)', line, re.IGNORECASE):
        return True
    return bool(re.match(r'[\s"]*[-+]?[.,]?\d', line)) and not re.search(
        r"\d[-/:]\d|[^\W\d]{2}", line
    )


def _find_start(path: object, lines: list[str]) -> tuple[int, list[str]]:
    """The first line of data, and the names in a header above it."""
    names: list[str] = []
    first = None
    after_header = False
    for index, line in enumerate(lines[: text.LONGEST_PREAMBLE]):
        header = _header(line)
        if text.is_blank(line):
            names = (
                header
                if first is None and not after_header and len(header) >= len(names)
                else names
            )
        elif header and not after_header and (first is None or index - first <= 3):
            # Just before a header, a lone number such as a year is a title.
            names = header
            first = None
            after_header = True
        elif first is None and (after_header or _looks_like_data(line)):
            first = index
    if first is None:
        raise InputError(f"{path} holds no clicks: no line starts with a time.")
    return first, names


def _delimiter(
    path: object, lines: list[str], start: int, names: list[str], decimal: str | None
) -> str:
    line = lines[start].split("#")[0].strip()
    for delimiter in "\t;|":
        if delimiter in line:
            return delimiter
    if len(names) > 2:
        return ","
    if len(names) == 1 or "," not in line or re.search(r"[^, ] +[^, ]", line):
        return "\t" if len(names) == 1 else " "
    if names or decimal == "." or re.search(r'[.]|, | ,|",|,"|,$', line):
        return ","
    if decimal == "," or '"' in line:
        return " "
    # Only digits around one comma: 12,5 is a time with a decimal comma, or a time and a channel.
    sample = [x.strip().partition(",") for x in lines[start : start + 1000] if not text.is_blank(x)]
    if any("." in whole for whole, _, _ in sample):
        return ","
    if not all(re.fullmatch(r"[1-9]?\d", rest) for _, _, rest in sample):
        return " "
    gaps = np.diff(
        [float(whole) for whole, _, _ in sample if text.looks_numeric(whole) and whole.isdigit()]
    )
    if len(gaps) and np.median(abs(gaps)) >= 10:
        return ","
    raise error_at(
        path,
        start + 1,
        f"{line!r} is ambiguous: a time with a decimal comma, or a time and a channel. Pass "
        "decimal=',' for the first or decimal='.' for the second.",
    )


def _read_plain(lines: list[str], layout: _Layout) -> tuple[np.ndarray, np.ndarray] | None:
    """NumPy's parser, for the usual clean file. None leaves any other to `_read_any`."""
    for kind in (np.int64, np.uint64, np.float64):
        kinds = {layout.time: kind, layout.channel: np.int64}
        fields = [(str(k), kinds.get(k, np.float64)) for k in range(layout.width)]
        try:
            table = np.loadtxt(
                lines, fields, delimiter=layout.delimiter.strip(" ") or None, comments=None, ndmin=1
            )
        except ValueError:
            continue
        times = table[str(layout.time)]
        channels = (
            np.zeros(len(table), np.int64) if layout.channel is None else table[str(layout.channel)]
        )
        if np.isfinite(times).all() and abs(channels).max() <= _HIGHEST_CHANNEL:
            return np.ascontiguousarray(times), np.ascontiguousarray(channels)
    return None


def _read_any(
    path: object, lines: list[str], start: int, layout: _Layout, decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    delimiter, width, time_column, channel_column = layout

    def rows() -> Iterator[tuple[int, list[str]]]:
        numbered = enumerate(lines[start:], start + 1)
        return (
            (number, _cells(line, delimiter))
            for number, line in numbered
            if not text.is_blank(line)
        )

    numbers = text.Numbers(
        path, (cell for _, cells in rows() for cell in cells), delimiter, decimal
    )
    times = []
    channels = []
    for number, cells in rows():
        if len(cells) != width:
            raise error_at(path, number, f"{len(cells)} cells, but line {start + 1} has {width}.")
        times.append(numbers.read(cells[time_column], number, "the times"))
        channel = (
            0
            if channel_column is None
            else numbers.read(cells[channel_column], number, "the channels")
        )
        if channel != int(channel) or abs(channel) > _HIGHEST_CHANNEL:
            raise error_at(
                path, number, f"channel {channel} is not a whole number up to {_HIGHEST_CHANNEL}."
            )
        channels.append(int(channel))
    if not all(isinstance(time, int) for time in times):
        return np.array(times, float), np.array(channels)
    try:
        return np.array(times, np.int64 if max(times) < 2**63 else np.uint64), np.array(channels)
    except OverflowError:
        raise InputError(
            f"{path} has times that do not fit in 64 bits; subtract an offset."
        ) from None


def _read_array(path: str | os.PathLike) -> Clicks:
    try:
        array = np.lib.format.open_memmap(Path(path).expanduser(), mode="r")
    except (ValueError, EOFError, OverflowError) as error:
        raise InputError(
            f"{path} is not a .npy array of plain numbers (nothing is unpickled): {error}"
        ) from None
    require_memory(3 * array.nbytes, str(path), "Split the record.", on_host=True)
    if fields := array.dtype.names:
        columns = [
            array[f] for pattern in (_TIME, _CHANNEL) for f in fields if pattern.fullmatch(f)
        ]
        columns = columns if any(map(_TIME.fullmatch, fields)) else []
    else:
        columns = list(array.T) if array.ndim == 2 and array.shape[1] <= 2 else [array]
    if not (
        1 <= len(columns) <= 2
        and all(c.ndim == 1 and c.size and c.dtype.kind in "iuf" for c in columns)
    ):
        raise InputError(
            f"{path} must hold real numbers of shape (n,) or (n, 2), or the fields time and "
            f"channel, got shape {array.shape} and dtype {array.dtype}."
        )
    times = np.array(columns[0])
    channels = columns[1] if len(columns) == 2 else np.zeros(len(array))
    wrong = (
        ~np.isfinite(times) | (channels != np.round(channels)) | (abs(channels) > _HIGHEST_CHANNEL)
    )
    if wrong.any():
        raise InputError(
            f"{path}, row {wrong.argmax() + 1}: not a finite time with a whole channel number."
        )
    return Clicks(times.astype(times.dtype.newbyteorder("=")), np.array(channels, np.int64))
