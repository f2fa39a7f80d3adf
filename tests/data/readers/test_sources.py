import gzip
import io
import zipfile

import pytest
import xlsxwriter

import bayesmort as bm
from bayesmort.data import limits


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


@pytest.fixture
def content(samples):
    return (samples / "long.csv").read_bytes()


def test_packing_is_known_by_content(write, content, samples, females):
    book = (samples / "wide.xlsx").read_bytes()
    for packed in (
        gzip.compress(content),
        zipped(a=content),
        zipped(a=gzip.compress(content), readme=b"Some words", manual=b"%PDF\0"),
        zipped(a=book),
        book,
        (samples / "wide.xls").read_bytes(),
    ):
        assert bm.read(write(packed, "renamed.dat"), sex="female") == females


@pytest.mark.parametrize(
    ("name", "encoding"), [("Ærø", "cp1252"), ("Свердловская область", "cp1251")]
)
def test_a_guessed_code_page_is_told_where_it_matters(write, content, name, encoding):
    path = write(content.decode().replace("Denmark", name).encode(encoding))
    with pytest.warns(bm.DataWarning, match="encoding="):
        bm.read(path, sex="male")
    assert bm.read(path, sex="male", encoding=encoding).label == f"{name}, male"
    with pytest.raises(bm.FileError, match="not valid utf-8"):
        bm.read(path, sex="male", encoding="utf-8")


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html><html>Log in", "login page"),
        (b"%PDF-1.7", "a PDF"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0", "not text"),
        (gzip.compress(b"year,age\n" * 99)[:-12], "truncated"),
        (zipped(a=b"year,age")[:-9], "truncated"),
        (b"\xd0\xcf\x11\xe0" + b"\0" * 600, "as a workbook"),
    ],
    ids=["empty", "html", "pdf", "binary", "gzip", "zip", "xls"],
)
def test_other_files_are_named_for_what_they_are(write, bad, message):
    path = write(bad, "Deaths_1x1.txt")
    for read in (lambda: bm.read(path), lambda: bm.read_eurostat(path, path)):
        with pytest.raises(bm.FileError, match=rf"Deaths_1x1\.txt.*{message}"):
            read()


def test_bad_paths_and_options(tmp_path, samples):
    for path, message in [(tmp_path / "no.csv", "no such file"), (tmp_path, "holds no files")]:
        with pytest.raises(bm.FileError, match=message):
            bm.read(path)
    with pytest.raises(bm.ArgumentError, match="from_arrays"):
        bm.read([[1, 2]])
    for option in ({"encoding": "rot13"}, {"separator": ";;"}, {"decimal": ";"}, {"where": "a"}):
        with pytest.raises(bm.ArgumentError, match=f"{next(iter(option))} must"):
            bm.read(samples / "long.csv", **option)


@pytest.mark.parametrize(
    ("limit", "pack"),
    [
        ("MAX_FILE_BYTES", bytes),
        ("MAX_UNPACKED_BYTES", gzip.compress),
        ("MAX_UNPACKED_BYTES", lambda content: zipped(a=content)),
        ("MAX_TABLE_CELLS", bytes),
        ("MAX_GRID_CELLS", bytes),
    ],
)
def test_limits(monkeypatch, write, content, limit, pack):
    path = write(pack(content))
    monkeypatch.setattr(limits, limit, 30 if "CELLS" in limit else 2000)
    with pytest.raises(bm.LimitError, match=r"table\.csv.*limit of (30|2,000)"):
        bm.read(path, sex="male")


def test_a_stray_cell_far_from_the_table_is_refused_before_it_is_allocated(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 1)
    with pytest.raises(bm.LimitError, match="stray cells"):
        bm.read(tmp_path / "far.xlsx")
