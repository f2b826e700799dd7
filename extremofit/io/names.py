"""What the name of a column or coordinate means, however it is spelled."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from extremofit._core import ExtremofitError, name_some

_WATER_YEARS = "wateryear wy wyear hydroyear hydrologicyear hydrologicalyear abflussjahr"
_SPELLINGS = {
    "time": "time t u times date dates datetime timestamp validtime xtime timecounter period "
    "timestep obstime obsdate yyyymmdd yymmdd datum zeit zeitstempel messdatum tijd fecha dato",
    "x": "x x1 s1 h1 easting eastings east xc xcoord coordx utmx westeast projectionxcoordinate",
    "y": "y x2 s2 h2 northing northings north yc ycoord coordy utmy southnorth "
    "projectionycoordinate",
    "z": "z x3 s3 h3 depth height alt altitude elev elevation",
    "lon": "lon long lng longitude lons rlon gridlongitude navlon xlong clon lange laenge longitud",
    "lat": "lat latitude lats rlat gridlatitude navlat xlat clat breite latitud",
    "station": "station stations stationid stationsid stationname stationcode stationno "
    "stationnumber stn staid site sites siteid sitename siteno gauge gaugeid gage id name code "
    "location locationid series ticker symbol estacion stazione",
    "replicate": "replicate replicates rep realization realisation sample event member",
    "counter": "row step index idx no nr unnamed0 crs spatialref",
    "year": f"year yr yy yyyy jahr jaar annee ano anno {_WATER_YEARS}",
    "month": "month mon mo monat maand mois mes",
    "dekad": "dekad dekade decad",
    "pentad": "pentad pentade",
    "day": "day dd dy doy dayofyear yday jday julianday dowy tag dag jour dia",
    "hour": "hour hr hh stunde uur heure hora uhrzeit",
    "minute": "minute",
    "second": "second",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$|[\s_.](km|m|deg|degrees|dd|dms|utc|gmt|local)$")
_FLAG = re.compile(r"flag|qual|status|mask|^q_|(^|[\W_])(qa|qc|qi|qn|cd|code)([\W_\d]|$)")

MAP_ROLES = ("x", "y", "lon", "lat")
PLACE_ROLES = ("x", "y", "z", "lon", "lat")
AXIS_ROLES = (*PLACE_ROLES, "time", "station", "replicate")
CLOCK_ROLES = ("year", "month", "dekad", "pentad", "day", "hour", "minute", "second")
ROW_ROLES = ("time", "replicate", *CLOCK_ROLES)
ROLE = "extremofit_role"  # the attribute that records what the user said a coordinate is


def tidy(name: Any) -> str:
    """A label as text, without stray spaces. The number 7.0 is "7"."""
    if isinstance(name, bytes):
        try:
            name = name.decode()
        except UnicodeDecodeError:
            name = name.decode("latin-1")
    elif isinstance(name, float) and name.is_integer():
        name = int(name)
    elif isinstance(name, tuple):
        name = ", ".join(map(tidy, name))
    text = re.sub("[\0\ufeff\u200b]", "", str(name))
    return unicodedata.normalize("NFC", " ".join(text.split()))


def fold(name: Any) -> str:
    """A key under which labels that differ in case, accents or spaces are equal."""
    letters = unicodedata.normalize("NFKD", tidy(name).casefold().replace("\u2019", "'"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def alphanumeric(name: Any) -> str:
    """A key under which labels that differ also in punctuation are equal."""
    return re.sub(r"[\W_]", "", fold(name))


def natural(name: str) -> tuple[list[Any], str]:
    """A sort key that puts V2 before V10."""
    parts = re.split(r"([0-9]{1,18})", fold(name))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def split_unit(name: str) -> tuple[str, str]:
    """Split "Easting (km)" or "x_km" into the bare name and the unit."""
    text = fold(name)
    found = _UNIT.search(text)
    return (text[: found.start()], found[1] or found[2] or "") if found else (text, "")


@lru_cache(maxsize=4096)
def role_of_name(name: str) -> str | None:
    """What a column or axis of this name usually holds."""
    return "counter" if name == "#" else _ROLES.get(alphanumeric(split_unit(name)[0]))


def is_water_year(name: str) -> bool:
    """Whether a column of years says that they are not those of the calendar."""
    return alphanumeric(split_unit(name)[0]) in _WATER_YEARS.split()


def words_of(name: str) -> list[str]:
    """The words of a name such as "gauge_lat" or "geoLaenge"."""
    return re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def role_of(name: str, attrs: Mapping[Any, Any]) -> str | None:
    """What a coordinate holds: as `dims` declared, else its CF attributes, else its name."""
    if not attrs:
        return role_of_name(name)
    if ROLE in attrs:
        return str(attrs[ROLE])
    units = str(attrs.get("units", "")).strip().lower()
    if found := re.fullmatch(r"degrees?[_ ]?(e|east|n|north)", units):
        return "lon" if found[1][0] == "e" else "lat"
    if attrs.get("cf_role") == "timeseries_id":
        return "station"
    role = role_of_name(str(attrs.get("standard_name", ""))) or role_of_name(name)
    if role not in AXIS_ROLES:
        axis = "T" if " since " in units else str(attrs.get("axis", "")).upper()
        role = {"X": "x", "Y": "y", "T": "time"}.get(axis, role)
    if units.startswith("degree") and role in ("x", "y"):
        return "lon" if role == "x" else "lat"
    if role in ("lon", "lat") and re.fullmatch(r"k?m|(kilo)?met(re|er)s?|ft|feet|mi", units):
        return "x" if role == "lon" else "y"
    return role


def is_flag(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable or column seems to be a quality flag. It is then never suggested."""
    stated = "flag" in f"{list(attrs)} {attrs.get('standard_name')}"
    return stated or bool(_FLAG.search(fold(name)))


def find_name(wanted: Any, names: Iterable[Any], option: str) -> Any:
    """The one of `names` that the user means by `wanted`, which was given as `option`."""
    names = list(names)
    for key in (tidy, fold, lambda name: split_unit(tidy(name))[0]):
        found = [name for name in names if key(name) == key(wanted)]
        if len(found) == 1:
            return found[0]
    raise ExtremofitError(
        f"{option} names {wanted!r}, which is not in the data; choose from "
        f"{name_some([repr(tidy(name)) for name in names], 12)}"
    )


def named(roles: Mapping[str, str | None], *wanted: str | None) -> list[str]:
    """The columns or coordinates that have one of the roles."""
    return [name for name, role in roles.items() if role in wanted]
