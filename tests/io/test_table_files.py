import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import extremofit as xf
from extremofit.io import limits
from extremofit.io.formats import text as text_reader
from tests.io.checks import figures_of, warns


def german(text):
    return text.replace(",", ";").replace(".", ",")


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def dates(spelling):
    return lambda text: re.sub(
        r"\d{4}-\d\d-\d\d", lambda m: f"{pd.Timestamp(m[0]):{spelling}}", text
    )


def missing_as(word):
    return lambda text: re.sub(r",(?=,|\n)", "," + word, text)


FORMS = {
    "clean": str,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "dos end of file": lambda text: text.encode("cp1252") + b"\x1a",
    "gzip": lambda text: gzip.compress(text.encode()),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": german,
    "thousands": lambda text: re.sub(r";(\d)(\d{3},)", r";\1.\2", german(text)),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "declared delimiter": lambda text: "sep=|\n" + text.replace(",", "|"),
    "spaces": lambda text: re.sub("De Bilt", '"De Bilt"', missing_as("NA")(text)).replace(
        ",", "   "
    ),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no final line end": str.rstrip,
    "upper case": str.upper,
    "no accents": lambda text: text.replace("ü", "u").replace("è", "e"),
    "stray spaces": lambda text: text.replace(",", " ,\xa0"),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "trailing delimiter": each_line(lambda line: line + ","),
    "empty first column": each_line(lambda line: "," + line),
    "titles": lambda text: "Rain, daily, in mm\nStation:,all,\nElevation,12\n\n" + text,
    "comments": lambda text: "# made in 2020, by hand\n# " + text + "# end\n",
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n,,,\n", 4) + ",,,\n\n",
    "header repeated": lambda text: text + text.partition("\n")[0] + "\n",
    **{spelling: dates(spelling) for spelling in ("%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d")},
    "serial dates": lambda text: re.sub(
        r"\d{4}-\d\d-\d\d",
        lambda m: str((pd.Timestamp(m[0]) - pd.Timestamp("1899-12-30")).days),
        text,
    ),
    **{word: missing_as(word) for word in ("NA", "n/a", "#N/A", "NaN", "null", "-", "Missing")},
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(params=["small", "large"])
def either_parser(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(text_reader, "_FAST_CELLS", 0)


def csv(table, **options):
    return table.to_csv(lineterminator="\n", **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(assert_same, gauges, places, write, either_parser, form):
    expected = xf.as_field(gauges, stations=places)
    long = gauges.reset_index().melt("date", var_name="station", value_name="rain")
    for text in (csv(gauges), csv(long, index=False)):
        assert_same(xf.read(write(FORMS[form](text)), stations=places), expected)
    listed = xf.as_field(gauges, stations=write(FORMS[form](csv(places, index=False))))
    np.testing.assert_array_equal(listed.layout.positions, expected.layout.positions)
    np.testing.assert_array_equal(listed.values, expected.values)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("flow\n1.5\n2\n", [1.5, 2]),
        ("flow\n1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ("flow\n1\nNA\n3\n", [1, np.nan, 3]),
        ("Title\n\nflow\n1\n2\n", [1, 2]),
        ("station,time,v\n#1 A,1,1\n#1 A,2,2\nB,1,3\nB,2,4\n", [[1, 2], [3, 4]]),
        ("#,a,b\n1,5,6\n2,7,8\n", [[5, 7], [6, 8]]),
        ("Site,260,\nYear,2020,\n\nsite,date,rain\na,2020-01-02,3\na,2020-01-03,4\n", [3, 4]),
        ("time a\n2020-01-01 12:00 1\n2020-01-02 00:00 3\n2020-01-02 12:00 2\n", [1, 3, 2]),
        (
            "# a service\n# STN,YYYYMMDD,  FX\n#\n 260,20200101,  70\n 260,20200102,    \n",
            [70, np.nan],
        ),
        ("a,b\n1,2\n,\n3,4\n", [[1, np.nan, 3], [2, np.nan, 4]]),
        ('"a","b"\n"1",5,6\n"2",7,8\n', [[5, 7], [6, 8]]),
        (",240,260\n0,5,6\n1,7,8\n", [[5, 7], [6, 8]]),
        ("date,240,260\n2020-01-01,5,6\n2020-01-02,7,8\n", [[5, 7], [6, 8]]),
        ("id,date,a\n1,2020-01-01,5\n2,2020-01-02,7\n3,2020-01-03,9\n", [5, 7, 9]),
        ("station,2001,2002\na,1,2\nb,3,4\n", [[1, 2], [3, 4]]),
        ("time;a\n1;1,234\n2;2,500\n", [1.234, 2.5]),
        ("time\ta\n1\t1.234\n2\t2.500\n", [1.234, 2.5]),
        ('time,a\n1,"1,234.5"\n2,"2,500"\n', [1234.5, 2500]),
        ("time,a\n1,\u22121e-3\n2,1 234\n3,\uff15\n", [-0.001, 1234, 5]),
        ("time,a\n1,NA\n2,NA\n3,4\n", [np.nan, np.nan, 4]),
    ],
)
def test_small_tables(write, either_parser, text, values):
    np.testing.assert_array_equal(xf.read(write(text)).values, values)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("date,a,b\n-,mm,mm\n2020-01-01,1,2\n2020-01-02,3,4\n", "line 2, '-, mm, mm'"),
        ("date,a,b\n2020-01-01,1,2\n2020-01-02,3,4\n\nSource: a gauge\n", "line 5, 'Source"),
        ("2020-01-01,1,2\n2020-01-02,3,4\n", "no header"),
        ("a,b\nx,y\n1,2\n3,4\n", "line 1, 'a, b'"),
        ("datetime\ta\tb\n20d\t14n\t14n\n2020-01-01\t1\t2\n2020-01-02\t3\t4\n", "line 2"),
        ("date,a,b,remark\n2020-01-01,1,2,fine\n2020-01-02,3,4,\n", "left out: remark"),
    ],
)
def test_what_is_left_out_is_said(write, text, warning):
    with pytest.warns(xf.ExtremofitWarning, match=warning):
        assert xf.read(write(text)).values.tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("text", "message", "option", "values"),
    [
        (
            "t,a\n1,T\n2,3\n3,4\n",
            "'T' at line 2, column 'a'.*missing='T'",
            {"missing": "T"},
            [np.nan, 3, 4],
        ),
        (
            "t,a\n1,300\n2,999\n3,4\n",
            r"999 \(2\).*missing=999",
            {"missing": [999]},
            [300, np.nan, 4],
        ),
        ('t,a\n1,"1,234"\n2,5\n', "line 2.*decimal='.'", {"decimal": "."}, [1234, 5]),
        ("t;a\n1;1.234\n2;5\n", "line 2.*decimal=','", {"decimal": ","}, [1234, 5]),
        (
            "date,a\n01/02/2024,1\n02/02/2024,2\n",
            "line 2.*date_order=",
            {"date_order": "dmy"},
            [1, 2],
        ),
    ],
)
def test_a_doubt_names_its_place_and_its_option(
    write, either_parser, text, message, option, values
):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.read(write(text))
    np.testing.assert_array_equal(xf.read(write(text), **option).values, values)


def test_an_empty_line_in_a_single_column_is_missing_and_said(write, either_parser):
    with warns("empty-lines"):
        np.testing.assert_array_equal(xf.read(write("flow\n1\n\n3\n")).values, [1, np.nan, 3])


def test_a_row_of_means_is_no_replicate(write):
    with pytest.raises(xf.ExtremofitError, match="'Mean' at line 5"):
        xf.read(write("year,a,b\n2000,1,2\n2001,3,4\n2002,3,4\nMean,2,3\n"), replicates=True)


def test_a_column_for_each_month_is_one_record(write):
    months = pd.date_range("2000", periods=12, freq="MS").strftime("%b")
    table = pd.DataFrame(np.arange(24).reshape(2, 12), pd.Index([2000, 2001], name="Year"), months)
    field = xf.read(write(csv(table.assign(Annual=table.sum(axis=1)))))
    assert field.values.tolist() == field.steps.tolist() == list(range(24))
    assert "Annual" in field.notes[0]


def test_another_code_page_is_named(write):
    path = write("time,Łódź,Gdańsk\n1,2,3\n2,3,4\n".encode("cp1250"))
    assert figures_of(xf.read(path).notes, "encoding-assumed")["encoding"] == "cp1252"
    assert xf.read(path, encoding="cp1250").layout.names == ("Łódź", "Gdańsk")
    with pytest.raises(xf.ExtremofitError, match="'cp12500' is not known"):
        xf.read(path, encoding="cp12500")


def test_a_dos_file_is_refused_with_a_remedy_that_works(write, advice):
    path = write("time,Zürich,Genève\n1,2,3\n2,3,4\n".encode("cp850"))
    field = xf.read(path, **advice("encoding", lambda: xf.read(path)))
    assert field.layout.names == ("Zürich", "Genève")


@pytest.mark.parametrize("code", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_stays_unicode_beside_a_named_code_page(write, code):
    path = write("time,Łódź,Gdańsk\n1,2,3\n2,3,4\n".encode(code))
    assert xf.read(path, encoding="cp1250").layout.names == ("Łódź", "Gdańsk")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("time,a\n", "no rows"),
        ("flow\n#DIV/0!\n1\n2\n", "'#DIV/0!' at line 2"),
        ("flow\nabout 1.25\n1\n2\n", "'about 1.25' at line 2"),
        ("time,a,b\n1,2,3\n2,3,4\n3,4", "line 4 .* 2 cells.*cut short"),
        ("time,a,b\n1,2,3\n2,3,4,5\n3,4,5\n", "line 3 .* 4 cells"),
        ("time,a,b\n1,2\n2,3,4\n3,4,5\n4,5,6\n", "line 2 .* 2 cells"),
        ('time,a\n1,2\n2,"3\n3,4\n', "quotation mark on line 3"),
        ("time,a,a\n1,2,3\n", "more than one column"),
        ("time;a\n1;1,5\n2;2,5\n3;3.5\n", "'3.5' at line 4.*decimal mark"),
        ("date,a\n2020-01-01,1\n,2\n2020-01-03,1\n", "time is missing at line 3"),
        ("date,a\n2020-01-01,1\n2020-01-02,2\nTotal,3\n", "'Total' at line 4"),
        ("Dear reader\nthis is no table\n", "table.csv"),
        ("time,a\n1,2\n".encode("utf-16")[:-1], "cut short"),
        (gzip.compress(b"time,a\n1,2\n")[:-9], "cut short"),
        (bytes(range(256)), "not a text table"),
        (b"\xd0\xcf\x11\xe0....", "Excel"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"PAR1 and no more", "cut short"),
        (b"PK\x03\x04 and no more", "cut short"),
    ],
)
def test_a_bad_file_gets_one_clear_message(write, either_parser, content, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.read(write(content))


def test_a_file_that_stops_inside_a_number_warns(gauges, write):
    with warns("cut-short"):
        xf.read(write(csv(pd.concat([gauges, gauges.shift(20, "D")]), float_format="%.2f")[:-3]))


def test_files_that_are_not_there(write, tmp_path):
    write("a\n1\n", "rain.csv")
    for path, message in (
        (tmp_path / "rian.csv", "did you mean"),
        (tmp_path / "*.nc", "no file matches"),
        (tmp_path, "is a folder"),
        ([], "is empty"),
        (np.ones(3), "use as_field"),
    ):
        with pytest.raises(xf.ExtremofitError, match=message):
            xf.read(path)


def test_a_table_past_the_limit_is_refused_packed_or_not(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 1000)
    for content in (b"1\n" * 1000, gzip.compress(b"1\n" * 1000)):
        with pytest.raises(xf.ExtremofitError, match="limit of 1,000"):
            xf.read(write(content))


def test_tables_are_joined_in_time(assert_same, gauges, write, tmp_path):
    write(csv(gauges[8:]), "a.csv")
    write(german(csv(gauges[:8].iloc[:, ::-1])).upper(), "b.csv")
    assert_same(xf.read(tmp_path / "*.csv"), xf.as_field(gauges))
    write(csv(gauges[:1]).replace("01-20", "13-20"), "c.csv")
    with pytest.raises(xf.ExtremofitError, match=r"line 2, column 'date' of .*c\.csv"):
        xf.read(tmp_path / "*.csv")


def test_one_file_a_station(assert_same, gauges, places, write):
    paths = [write(csv(gauges[name].rename("rain")), f"{name}.csv") for name in gauges]
    assert_same(xf.read(paths, stations=places), xf.as_field(gauges, stations=places))


def test_parquet(assert_same, gauges, places, tmp_path):
    gauges.to_parquet(tmp_path / "rain.parquet")
    places.to_parquet(tmp_path / "places.parquet")
    field = xf.read(tmp_path / "rain.parquet", stations=tmp_path / "places.parquet")
    assert_same(field, xf.as_field(gauges, stations=places))


def test_a_workbook_with_a_title_and_its_stations(assert_same, gauges, places, tmp_path):
    path = tmp_path / "rain.xlsx"
    with pd.ExcelWriter(path) as book:
        places.to_excel(book, sheet_name="Stations", index=False)
        gauges.to_excel(book, sheet_name="Rain", startrow=2, startcol=1, na_rep="n/a")
        book.sheets["Rain"]["A1"] = "Daily rain"
        book.book.create_sheet("Read me", 0)["A1"] = "Checked in 2020"
    assert_same(xf.read(path, stations=path), xf.as_field(gauges, stations=places))


def test_a_workbook_with_several_sheets(assert_same, gauges, tmp_path):
    path = tmp_path / "rain.xlsx"
    with pd.ExcelWriter(path) as book:
        (gauges + 1).to_excel(book, sheet_name="raw")
        gauges.to_excel(book, sheet_name="checked")
    with pytest.raises(xf.ExtremofitError, match="sheet='raw'"):
        xf.read(path)
    for sheet in ("Checked", 2, "2"):
        assert_same(xf.read(path, sheet=sheet), xf.as_field(gauges))


def test_workbooks_that_cannot_be_read(tmp_path):
    book = openpyxl.Workbook()
    book.save(tmp_path / "empty.xlsx")
    for row in (["time", "a"], [1, 2], [2, "=1+2"]):
        book.active.append(row)
    book.save(tmp_path / "formula.xlsx")
    with zipfile.ZipFile(tmp_path / "archive.xlsx", "w") as archive:
        archive.writestr("table.csv", "a\n1\n")
    for name in ("empty", "formula", "archive"):
        with pytest.raises(xf.ExtremofitError, match=f"(is|the|zip) {name}"):
            xf.read(tmp_path / f"{name}.xlsx")


def test_a_missing_package_names_its_extra(gauges, tmp_path, monkeypatch):
    gauges.to_parquet(tmp_path / "rain.parquet")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(xf.ExtremofitError, match=r"extremofit\[parquet\]"):
        xf.read(tmp_path / "rain.parquet")


@pytest.mark.parametrize(("name", "spelling"), [("date", "%y%m%d"), ("Messtag", "%Y%m%d")])
def test_dates_of_digits_alone(assert_same, gauges, write, either_parser, name, spelling):
    gauges.index = pd.date_range("2003-01-20", periods=20)
    table = gauges.set_axis(gauges.index.strftime(spelling).rename(name))
    assert_same(xf.read(write(csv(table) + ",,,\n")), xf.as_field(gauges))


def test_a_code_among_a_loggers_amounts_is_not_dry(write, either_parser):
    path = write("date,a,b\n2020-01-01,1,2\n2020-01-02,-9999,\n2020-01-03,1,3\n2020-01-05,1,3\n")
    field = xf.read(path, absent="dry", missing=-9999)
    np.testing.assert_array_equal(field.values, [[1, np.nan, 1, 0, 1], [2, 0, 3, 0, 3]])


@pytest.mark.parametrize(
    "text",
    [
        "t,a\n98,1\n99,99\n100,3\n",
        "year,month,a\n99,11,1\n99,12,99\n00,1,3\n",
    ],
)
def test_a_code_for_missing_may_also_be_a_time(write, either_parser, text):
    np.testing.assert_array_equal(xf.read(write(text), missing=99).values, [1, np.nan, 3])


def test_a_code_may_have_another_decimal_mark(write, either_parser):
    field = xf.read(write("t;a\n1;1,5\n2;-99.9\n3;2,5\n"), missing=-99.9)
    np.testing.assert_array_equal(field.values, [1.5, np.nan, 2.5])


@pytest.mark.parametrize(("top", "row"), [("date", "2020-01-0{}"), ("site,year", "A,200{}")])
def test_a_decimal_comma_among_commas_does_not_shift_the_names(write, top, row):
    path = write(f"{top},rain\n" + "".join(f"{row.format(i)},{i},5\n" for i in (1, 2, 3)))
    with pytest.raises(xf.ExtremofitError, match=r"line 2 .* decimal comma"):
        xf.read(path)
    assert xf.read(path, columns=f"{top},rain,-").values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("spelling", ["%m.%Y", "%Y.%m"])
def test_months_with_a_point_are_no_numbers(assert_same, gauges, write, either_parser, spelling):
    gauges.index = pd.date_range("2003", periods=20, freq="MS", name="date")
    assert_same(xf.read(write(csv(gauges, date_format=spelling))), xf.as_field(gauges))
