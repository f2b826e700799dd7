"""Tables in the layouts in which services publish them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from extremofit.cli import main
from extremofit.io.formats import text as text_reader
from tests.io.checks import warns

PLACES = {"0731": (-3.5, 40.25), "0745": (-0.75, 41.5), "0802": (1.125, 39.0)}
DAYS = pd.date_range("1999-12-10", periods=40, name="date")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["small", "large"])
def either_parser(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(text_reader, "_FAST_CELLS", 0)


@pytest.fixture
def wide():
    values = np.random.default_rng(1).gamma(1, 30, (40, 3)).round(1)
    values[[4, 9, 39], [0, 2, 1]] = np.nan
    return pd.DataFrame(values, DAYS, list(PLACES))


def write(name, *lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return name


def rows(wide, form, blank="NA", stations=PLACES):
    return [
        form.format(s=s, d=d, v=blank if np.isnan(v) else v, q=i % 3)
        for s in stations
        for i, (d, v) in enumerate(wide[s].items())
    ]


def located(wide):
    return xf.as_field(wide, stations=PLACES, coordinates="degrees")


def advice(problem, option):
    """The value that a message gives to an option."""
    return {option: re.search(rf"\b{option}='([^']*)'", str(problem))[1]}


@pytest.mark.parametrize(
    ("top", "form", "options"),
    [
        ([], "{s} {d:%Y %m %d} {v} ok", {"header": 0}),
        ([], "{s},{d:%Y%m%d},{v}", {"header": 0}),
        ([], "{s};{d:%y;%m;%d};{v};{q}", {"header": 0, "variable": 5}),
        ([], "{d:%d %m %Y} {v} {s}", {"dims": "day=1,month=2,year=3,station=5"}),
        ([], "{v}|{q}|{d:%j|%Y}|{s}", {"columns": "rain,-,doy,year,station"}),
        (["a,a,b,c"], "{s},{d:%F},{q},{v}", {"columns": ["station", "date", "-", "rain"]}),
        (["P,J,M,T,N"], "{s},{d:%Y,%b,%d},{v}", {"dims": "station=P,year=J,month=M,day=T"}),
        (["site~date~rain"], "{s}~{d:%F}~{v}", {"delimiter": "~"}),
        (["site,date,rain_qc,rain"], "{s},{d:%y%m%d},{q},{v}", {}),
        (["site,date,depth,flag"], "{s},{d:%Y-%j},{v},{q}", {}),
        (["site,date,rain"], "{s},{d:%d%m%Y},{v}", {}),
        (["Met station number,date,rain"], "{s},{d:%F},{v}", {}),
        ([], "{s},{d:%F},{v},,", {"columns": "site,date,rain,-,-"}),
        (["site,YY,MM,DD,mm"], "{s},{d:%y,%m,%d},{v}", {}),
        (["site,year,month,doy,rain"], "{s},{d:%Y,%m,%j},{v}", {}),
        (["1 2"] * 400 + ["site,date,rain"], "{s},{d:%F},{v}", {"header": 401}),
        (["Daily rain"], "{s}{d:%Y%m%d}{v:>6}{q}", {"columns": "site:1-4,date:5-12,mm:13-18"}),
    ],
)
def test_long_tables(assert_same, either_parser, wide, top, form, options):
    path = write("all.txt", *top, *rows(wide, form))
    options |= {"stations": PLACES, "coordinates": "degrees"}
    assert_same(xf.read(path, **options), located(wide))
    paths = [write(f"{s}.txt", *top, *rows(wide, form, stations=[s])) for s in PLACES]
    assert_same(xf.read(paths, **options), located(wide))


def test_a_table_without_a_header_says_how_it_was_read(assert_same, wide):
    path = write("all.txt", *rows(wide, "{s} {d:%Y %m %d} {v}"))
    with pytest.warns(xf.ExtremofitWarning, match="no header.*columns="):
        field = xf.read(path)
    assert_same(field, xf.as_field(wide))
    assert_same(xf.read(path, **advice(field.notes[1], "dims")), field)


def test_a_column_that_may_hold_the_stations_is_suggested(assert_same, wide):
    path = write("all.csv", "date,Pegel,rain", *rows(wide, "{d:%F},{s},{v}"))
    with pytest.raises(xf.ExtremofitError, match="'Pegel' tells") as caught:
        xf.read(path)
    assert_same(xf.read(path, **advice(caught.value, "dims")), xf.as_field(wide))


def test_counts_are_not_taken_for_dates():
    counts = np.random.default_rng(0).integers(1, 13, (200, 4))
    path = write("counts.txt", *(" ".join(map(str, row)) for row in counts))
    np.testing.assert_array_equal(xf.read(path, header=0).values, counts.T)


def test_a_header_of_numbers_is_stated(wide):
    path = write("wide.csv", wide.to_csv(index=False, lineterminator="\n"))
    field = xf.read(path, header=1)
    assert field.layout.names == tuple(PLACES)
    np.testing.assert_array_equal(field.values, wide.T)


@pytest.mark.parametrize("top", [["date           0731    0745    0802", "-" * 35], []])
def test_blank_cells_keep_their_columns(assert_same, either_parser, wide, top):
    lines = [
        (f"{day:%F} " + "".join(f"{v:8.1f}" for v in row).replace("nan", "   ")).rstrip()
        for day, row in wide.iterrows()
    ]
    options = {} if top else {"columns": ["date", *PLACES]}
    path = write("wide.txt", "Rain in 1999 and 2000", "", *top, *lines)
    assert_same(xf.read(path, **options), xf.as_field(wide))


def test_a_date_and_its_time_are_one_aligned_column():
    lines = [
        "2020-01-01 06:00   1.5   2",
        "2020-01-01 07:00         3",
        "2020-01-01 08:00   4.5   5",
    ]
    field = xf.read(write("hours.txt", "when                 a   b", *lines))
    np.testing.assert_array_equal(field.values, [[1.5, np.nan, 4.5], [2, 3, 5]])
    assert field.layout.step_seconds == 3600


def test_a_ragged_table_is_not_taken_for_an_aligned_one():
    for lines in (["1 2 3", "2 4", "3 5 6"], ["1  22.5 3", "2  4", "3  5 61.25", "4 1.5 2"]):
        with pytest.raises(xf.ExtremofitError, match=r"line 3 .* 2 cells.*columns="):
            xf.read(write("ragged.txt", "time a b", *lines))


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (
            [
                "No.   Name of site       Lat      Lon  Alt",
                "====  ===============  =====  =======  ===",
                "0731  Los Altos        40.25   -3.500  600",
                "0745  Las Eras Bajas   41.50   -0.750",
                "0802  Faro             39.00    1.125   12",
            ],
            {},
        ),
        (
            ["0731 40.25 -3.5   La Paz", "0745 41.5  -0.75  El Rey", "0802 39     1.125 El Sol"],
            {"station_columns": "station,lat,lon,-"},
        ),
        (
            ["073140.25-3.500", "074541.50-0.750", "080239.00+1.125"],
            {"station_columns": "station:1-4,lat:5-9,lon:10-15"},
        ),
        (
            [
                "id;lat;lon",
                "731;40°15'N;3°30'00\"W",
                "745;N 41 30 00;-0:45",
                "802;39,0 N;1º 07\u2032 30,0\u2033 E",
            ],
            {},
        ),
        (
            [
                "id,lat_deg,lat_min,lon_deg,lon_min,lon_sec,side",
                *("731,40,15,3,30,0,W", "745,41,30,0,45,0,W", "802,39,0,1,7,30,E"),
            ],
            {},
        ),
        (
            ["731,401500,-33000", "745,413000,-4500", "802,390000N,0010730E"],
            {"station_columns": "id,lat (dms),lon (dms)"},
        ),
        (
            ["731 40.25 -3.5 La Paz de Dios", "745 41.5 -0.75 Rey", "802 39 1.125 El Sol"],
            {"station_columns": "station,lat,lon,-"},
        ),
        (["id,decLatVa,dec_long_va", *(f"{s},{y},{x}" for s, (x, y) in PLACES.items())], {}),
        (
            ["id,x,y,B,L", *(f"{s},1,2,{y},{x}" for s, (x, y) in PLACES.items())],
            {"dims": "lon=L,lat=B"},
        ),
    ],
)
def test_tables_of_stations(wide, lines, options):
    field = xf.read(write("r.csv", wide.to_csv()), stations=write("s.txt", *lines), **options)
    np.testing.assert_allclose(field.layout.positions, located(wide).layout.positions, atol=1e-5)
    np.testing.assert_array_equal(field.values, wide.T)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["id,lat,lon", "731,40:75:00,3"], "line 2.*more than 60"),
        (["id,lat,lon", "731,3.5W,40.2N"], "exchanged"),
        (["id,x,y", "731,3°30',40°15'"], "coordinates='degrees'"),
        (["id,top_lat,top_lon,end_lat,end_lon", "731,1,2,3,4"], "dims='lon=NAME,lat=NAME'"),
        (["731,40.2,3.5", "745,41.5,0.7"], "station_columns='station,lat,lon'"),
    ],
)
def test_doubtful_coordinates_are_refused(wide, lines, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.as_field(wide, stations=write("s.csv", *lines))


def test_the_sheet_of_the_stations_is_named(assert_same, wide):
    places = pd.DataFrame(PLACES, ["lon", "lat"]).T.rename_axis("site")
    with pd.ExcelWriter("net.xlsx") as book:
        wide.to_excel(book, sheet_name="rain")
        places.to_excel(book, sheet_name="now")
        (places + 1).to_excel(book, sheet_name="before")
    options = {"sheet": "rain", "stations": "net.xlsx"}
    with pytest.raises(xf.ExtremofitError, match=r"\(now, before\)") as caught:
        xf.read("net.xlsx", **options)
    field = xf.read("net.xlsx", **options, **advice(caught.value, "station_sheet"))
    assert_same(field, located(wide))


@pytest.mark.parametrize("corner", ["Station", "", "date"])
def test_coordinates_under_the_names(assert_same, either_parser, wide, corner):
    def file(name, table):
        x, y = zip(*(PLACES[s] for s in table), strict=True)
        top = [[corner, *table], ["Latitude", *y], ["Longitude", *x], ["Altitude", *x]]
        top = [",".join(map(str, row)) for row in top]
        return write(name, *top, table.to_csv(header=False))

    assert_same(xf.read(file("a.csv", wide)), located(wide))
    assert_same(xf.read([file("a.csv", wide[:9]), file("b.csv", wide[9:])]), located(wide))


def test_files_with_several_stations_each(assert_same, wide):
    wide.iloc[:, :2].to_csv("west.csv")
    wide.iloc[:, 2:].to_csv("east.csv")
    assert_same(xf.read(["west.csv", "east.csv"]), xf.as_field(wide))


@pytest.mark.parametrize("name", ["rr_{}_v2.csv", "{}/rain.csv"])
def test_a_file_is_named_after_its_station(assert_same, wide, tmp_path, name):
    for s in PLACES:
        (tmp_path / s).mkdir()
        pd.DataFrame({"QC": np.arange(40) % 2, "wind": 1.5, "rain": wide[s]}).to_csv(name.format(s))
    options = {"stations": PLACES, "coordinates": "degrees"}
    with pytest.raises(xf.ExtremofitError, match=r"\(wind, rain\)") as caught:
        xf.read(name.format("*"), **options)
    field = xf.read(name.format("*"), **options, **advice(caught.value, "variable"))
    assert_same(field, located(wide))


@pytest.mark.parametrize("name", ["rr-{s}-{year}.csv", "{year}/{s}.csv"])
def test_a_file_for_each_station_and_year(assert_same, wide, tmp_path, name):
    for year in ("1999", "2000"):
        (tmp_path / year).mkdir()
        for s in PLACES:
            wide.loc[year, s].rename("rain").to_csv(name.format(s=s, year=year))
    field = xf.read(name.format(s="*", year="*"), stations=PLACES, coordinates="degrees")
    assert_same(field, located(wide))


@pytest.mark.parametrize("options", [{"columns": "date,rain"}, {"header": 0}])
def test_a_first_row_with_a_word_is_no_header(options):
    path = write("rain.csv", "2020-01-01,T", "2020-01-02,4", "2020-01-03,1")
    with pytest.raises(xf.ExtremofitError, match="'T' at line 1") as caught:
        xf.read(path, **options)
    field = xf.read(path, **options, **advice(caught.value, "missing"))
    np.testing.assert_array_equal(field.values, [np.nan, 4, 1])


def test_each_file_has_its_own_name_for_the_values(assert_same, wide):
    for s in PLACES:
        write(
            f"{s}.csv", f"site,date,q{s}_flow,q{s}_cd", *rows(wide, "{s},{d:%F},{v},{q}", "", [s])
        )
    with pytest.warns(xf.ExtremofitWarning, match="one quantity: q0731_flow, q0745_flow"):
        assert_same(xf.read("0*.csv"), xf.as_field(wide))
    for s in PLACES:
        write(f"{s}.csv", f"site,date,q{s}_flow,q{s}_t", *rows(wide, "{s},{d:%F},{v},{q}", "", [s]))
    assert_same(xf.read("0*.csv", variable="*_flow"), xf.as_field(wide))


@pytest.mark.parametrize("other", ["depth", "air_quality", "source"])
def test_no_real_column_is_passed_over_and_no_code_suggested(wide, other):
    long = wide.reset_index().melt("date", var_name="site", value_name="rain")
    long.insert(2, other, np.arange(120) // 7 + 0.5)
    with pytest.raises(xf.ExtremofitError, match=rf"\({other}, rain\).*variable='rain'"):
        xf.as_field(long.assign(status=np.arange(120) % 2))


def test_flags_are_no_series(wide):
    with pytest.warns(xf.ExtremofitWarning, match="left out: 0731_flag"):
        field = xf.as_field(wide.assign(**{"0731_flag": np.arange(40) % 2}))
    assert field.layout.names == tuple(PLACES)


@pytest.mark.parametrize("stem", "XS")
def test_numbered_series_are_no_coordinates(stem):
    table = pd.DataFrame(np.random.default_rng(0).random((30, 5))).rename(columns=lambda i: i + 1)
    np.testing.assert_array_equal(xf.as_field(table.add_prefix(stem)).values, table.T)


@pytest.mark.parametrize(
    "slip", ["Lindau.", "Lin dau", "Lindua", "Lindau1", "Lndau", "<b>Lindau</b>"]
)
def test_a_stray_character_is_questioned(wide, slip):
    wide.columns = ["Lindau", "Landau", "Passau"]  # the first two disagree, and so are two
    long = wide.reset_index().melt("date", var_name="site")
    assert xf.as_field(long).layout.site_shape == (3,)
    long.loc[20:22, "site"] = slip
    with pytest.warns(xf.ExtremofitWarning, match=re.escape(f": 'Lindau' and {slip!r}.")):
        assert xf.as_field(long).layout.site_shape == (4,)


def test_a_successor_is_not_questioned(wide):
    long = wide.reset_index().melt("date", var_name="site")
    long.loc[37:39, "site"] = "0732"
    assert xf.as_field(long).layout.site_shape == (4,)


def test_a_slip_in_the_table_of_stations_is_pointed_out(wide):
    wide.columns = ["Lindau", "Hof", "Passau"]
    with pytest.warns(xf.ExtremofitWarning) as caught:
        xf.as_field(wide, stations={"Lindau": (0, 0), "Hof": (1, 4), "Pasau": (3, 2)})
    assert "'Passau' and 'Pasau'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "site,date"}, "lists 2 columns, but all.csv has 3"),
        ({"columns": "site,date,a,b"}, "lists 4 columns"),
        ({"columns": "site:1-4,date,a"}, "every column its first and last position"),
        ({"columns": "site:0-4"}, "counted from 1"),
        ({"columns": {"site": (1, 4)}}, "lists the columns in order"),
        ({"header": 500}, "empty line"),
        ({"header": -1}, "header"),
        ({"delimiter": ";;"}, "one character"),
        ({"station_sheet": "a"}, "stations="),
        ({"dims": "day=D*"}, "matches none"),
    ],
)
def test_options_that_do_not_fit(wide, options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.read(write("all.csv", "site,date,rain", *rows(wide, "{s},{d:%F},{v}")), **options)


def test_the_command_has_the_options(capsys, wide):
    write("all.txt", "1 2 3", "s\td\tv", *rows(wide, "{s}\t{d:%F}\t{v}"))
    write("s.txt", *(f"{y},{x},{s}" for s, (x, y) in PLACES.items()))
    flags = "--header 2 --delimiter tab --columns site,date,rain --station-columns lat,lon,site"
    assert main(f"inspect all.txt --stations s.txt {flags}".split()) == 0
    assert "3 stations" in capsys.readouterr().out


def test_camels(data_dir):
    folder = data_dir / "formats" / "camels"
    with warns("no-header"):
        field = xf.read(folder / "*_qc.txt", stations=folder / "camels_topo.txt")
    files = sorted(folder.glob("*_qc.txt"))
    assert field.layout.names == tuple(file.name[:8] for file in files)
    np.testing.assert_array_equal(field.values, [np.loadtxt(file, usecols=4) for file in files])
    assert (field.layout.space_unit, field.layout.step_seconds) == ("km", 86_400)


@pytest.mark.slow
def test_ecad(data_dir):
    folder = data_dir / "formats" / "ecad"
    field = xf.read(folder / "RR_*", stations=folder / "stations.txt", variable="RR", missing=-9999)
    array = field.to_xarray()
    for file in folder.glob("RR_*"):
        table = pd.read_csv(file, skiprows=20, skipinitialspace=True, na_values=-9999)
        own = array.sel(
            station=str(table.STAID[0]), time=pd.to_datetime(table.DATE.astype(str)).values
        )
        np.testing.assert_array_equal(own, table.RR)
    assert array.LON.sel(station="32") == pytest.approx(2 + 21 / 60 + 34 / 3600)


@pytest.mark.parametrize("name", ["elevation_m", "Height (m)", "t_min"])
@pytest.mark.parametrize("lat", [[40, 41, 39], [40.25, 41.5, 39]])
def test_a_column_after_the_latitude_is_not_its_minutes(wide, name, lat):
    places = pd.DataFrame({"id": list(PLACES), "lon": [-3.5, -0.75, 1.125], "lat": lat})
    field = xf.as_field(wide, stations=places.assign(**{name: [5, 50, 30]}))
    assert field.to_xarray().lat.values.tolist() == lat


def test_stations_whose_y_has_an_unfamiliar_name_are_questioned(wide):
    places = pd.DataFrame(PLACES, ["Easting", "Nord"]).T
    with warns("transect-assumed") as caught:
        xf.as_field(wide, stations=places)
    for dims, axes in zip(re.findall("dims='(.*?)'", str(caught[0].message)), (2, 1), strict=True):
        field = xf.as_field(wide, stations=places, dims=dims)
        np.testing.assert_array_equal(field.layout.positions, places.iloc[:, :axes])
