"""Rows of a text file, whatever its encoding and separator."""

from __future__ import annotations

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import chardet

from bayesmort.data.limits import check_table_size
from bayesmort.data.readers.sources import CHUNK_BYTES, Source
from bayesmort.errors import DataError, FileError, LimitError

Rows = Iterator[tuple[int, list[Any]]]

_SAMPLE_BYTES = 65_536
_WESTERN = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_OTHER_SCRIPTS = (
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "cp949",
    "gb18030",
    "big5",
)
_OTHER_KINDS = {
    r"<!doctype html|<html|<head|<body|<!--": "a web page, perhaps a saved login page. Log in, "
    "and download the data file itself",
    r"<\?xml|<[a-z]+[ >]": "XML or HTML. Save the table as CSV or Excel",
    r"%PDF": "a PDF. Download the table as CSV or Excel",
    r'\{\s*"|\[\s*\{': "JSON. Load it with pandas, and pass the frame to bm.read_table",
    r"version https://git-lfs": "a Git LFS pointer. Fetch the file with `git lfs pull`",
}
_PROGRAMS = {
    (rb"RD[XAB][23]\n|[XB]\n\0*[\x02\x03]\0|A\n[23]\n\d+\n", (".rds", ".rda", ".rdata")): "R's "
    "own format. In R, load it with readRDS() or load(), and save the table with write.csv()",
    (rb"\$FL[23]", (".sav",)): "the format of SPSS. Load it with pandas.read_spss, and pass the "
    "frame to bm.read_table",
    (rb"\0{12}\xc2\xea\x81\x60", (".sas7bdat",)): "the format of SAS. Load it with "
    "pandas.read_sas, and pass the frame to bm.read_table",
    (rb"ARROW1|FEA1", (".feather",)): "the Feather format. Load it with pandas.read_feather, and "
    "pass the frame to bm.read_table",
}
_NUMBER_LIKE = re.compile(
    r"\s*(?:[-+]?\d+(?:[.,'\u2019\s]\d{3})*(?:[.,]\d+)?(?:[eE][-+]?\d+)?|:) ?\w?\s*"
)
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def head_text(source: Source, encoding: str | None) -> str:
    """The start of a file, well enough decoded to tell its layout. Refuses other kinds of file."""
    head = source.head
    for (mark, endings), kind in _PROGRAMS.items():
        # R also packs its files with bzip2 or xz, and then the name must tell.
        is_packed = head.startswith((b"BZh", b"\xfd7zXZ"))
        if re.match(mark, head) or (is_packed and source.name.lower().endswith(endings)):
            raise FileError(f"{source.origin} is in {kind}.")
    encoding = encoding or _encoding_of(head)
    try:
        text = head.decode(encoding, errors="replace").lstrip("\ufeff")
    except UnicodeError:
        text = "\0"
    if not text.strip():
        raise FileError(f"{source.origin} is empty. Download or save it again.")
    for pattern, kind in _OTHER_KINDS.items():
        if re.match(pattern, text.lstrip(), re.IGNORECASE) and not is_json_stat(head):
            raise FileError(f"{source.origin} is not a table but {kind}.")
    if re.search(r"[\x00-\x08]", text):
        raise FileError(
            f"{source.origin} is not text in {encoding}, nor a workbook, nor a gzip or zip "
            "archive. Save it as CSV or Excel, or name its encoding with encoding=."
        )
    return text


def is_json_stat(head: bytes) -> bool:
    is_object = re.match(rb'\W*\{\s*"', head)
    return bool(is_object and re.search(rb'"dimension"\s*:|"class"\s*:\s*"dataset"', head))


def survey(source: Source, stated: str | None) -> tuple[str, bool, int]:
    """The encoding, whether it is a guess, and the number of lines, within the limits on size."""
    sample, lines = b"", 0
    for chunk in source.chunks():
        lines += chunk.count(b"\n")
        check_table_size(source.origin, lines)
        if len(chunk) == CHUNK_BYTES and b"\n" not in chunk and b"\r" not in chunk:
            raise LimitError(
                f"{source.origin} has a line longer than the limit of {CHUNK_BYTES:,} bytes. "
                "Check that it is a table."
            )
        if sample.isascii():
            sample = chunk
    encoding = stated or _encoding_of(sample)
    return encoding, not (stated or encoding.lower().startswith("utf")), lines


def decoded(source: Source, stated: str | None) -> str:
    content = source.content()
    return content.decode(stated or _encoding_of(content)).lstrip("\ufeff")


def _encoding_of(sample: bytes) -> str:
    """Digits are alike in all code pages, so the choice among those bears on names alone."""
    # The detector is made for prose, so it is shown the words and not the figures.
    if b"\0" in sample:
        sample = re.sub(rb"[ -@\xa0]\0", b"", sample[:_SAMPLE_BYTES])
    else:
        sample = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    # A lone accent is too little to tell a script by, so other scripts need a whole word.
    choices = _WESTERN + _OTHER_SCRIPTS * bool(re.search(rb"[\x80-\xff]{4}", sample))
    return chardet.detect(sample, include_encodings=choices)["encoding"] or "cp1252"


def find_separator(text: str) -> str:
    """The separator that yields the most numbers. " " stands for any run of spaces and tabs."""
    lines = text.splitlines()[:200]
    if declared := _SEPARATOR_LINE.fullmatch(lines[0]):
        return declared[1]

    # Quotes are set aside first, so that a stray one cannot spoil the count.
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines]

    def numbers(separator: str) -> float:
        rows = [_split(line, separator) for line in lines]
        counts = [sum(len(c) < 40 and bool(_NUMBER_LIKE.fullmatch(c)) for c in row) for row in rows]
        if separator != " ":
            return sum(counts) + (separator in text) / 10
        # Spaces also separate thousands and the words of labels, so they must win clearly: in rows
        # of one length, with few words.
        by_length: defaultdict[int, float] = defaultdict(float)
        for row, count in zip(rows, counts, strict=True):
            by_length[len(row)] += count * (0.55 if len(row) - count < 3 else 0.2)
        return max(by_length.values()) + (separator in text) / 10

    return max(("\t", ";", ",", "|", " "), key=numbers)


def text_rows(source: Source, encoding: str, separator: str, errors: str) -> Rows:
    """Each row with its line number. Cells are not stripped."""
    with source.stream() as stream:
        file = io.TextIOWrapper(stream, encoding, errors)
        try:
            lines = chain([file.readline().lstrip("\ufeff")], file)
            if separator == " ":
                for number, line in enumerate(lines, 1):
                    yield number, line.split() if '"' not in line else _split_quoted(line)
            else:
                yield from _csv_rows(source.origin, lines, separator)
        except UnicodeError as error:
            raise FileError(
                f"{source.origin} is not valid {encoding} ({error}). Name its encoding, as with "
                'encoding="cp1252", or save it again as UTF-8.'
            ) from error


def _csv_rows(origin: str, lines: Iterable[str], separator: str) -> Rows:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            # A quoted cell may hold a line break, but not whole rows of numbers.
            if reader.line_num > number and any(_has_rows(cell, separator) for cell in row):
                raise csv.Error("it swallows the rows below")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{origin}, line {number}: a quotation mark is not closed, or a cell is far too long "
            f"({error}). Correct that line."
        ) from error


def _has_rows(cell: str, separator: str) -> bool:
    return bool(re.search(rf"\n.*\d{re.escape(separator)}\d+[.,]?\d*{re.escape(separator)}", cell))


def _split(line: str, separator: str) -> list[str]:
    return line.split(None if separator == " " else separator)


def _split_quoted(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
