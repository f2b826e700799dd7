from pathlib import Path

import pytest

import extremofit as xf

SAMPLE = Path(__file__).parent / "formats" / "model-1.toml"
TEXT = SAMPLE.read_text(encoding="utf-8")


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "my.toml").write_bytes(text.encode(encoding))
    return xf.get_model(str(tmp_path / "my.toml"))


def test_format_1():
    model = xf.get_model(SAMPLE)
    assert (model.name, model.param_names) == ("Matérn's neighbour", ("r", "C", "a"))
    assert (model.space, model.time) == (("h",), None)
    assert model.delta([8], [2, 3, 0.5]).tolist() == [6]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_however_it_was_saved(tmp_path, encoding, newline):
    assert read(tmp_path, TEXT.replace("\n", newline), encoding) == xf.get_model(SAMPLE)


def test_however_it_was_typed(tmp_path):
    text = TEXT.replace("format = 1", 'format\u00a0= "1"').replace('"variogram"', '"Variogram"')
    assert read(tmp_path, text) == xf.get_model(SAMPLE)


def test_a_code_page_is_not_guessed(tmp_path):
    with pytest.raises(xf.ExtremofitError, match="line 2 is not UTF-8"):
        read(tmp_path, TEXT, "cp1252")


def test_defaults_and_a_changed_file(tmp_path):
    text = 'format = 1\nformula = "b**abs(u)"\n[params]\nb = "(0, 1)"'
    model = read(tmp_path, text)
    assert (model.name, model.space, model.time) == ("my", ("h1", "h2"), "u")
    assert isinstance(read(tmp_path, 'kind = "extremogram"\n' + text), xf.ExtremogramModel)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("format = 1", "format = 2"), "has format 2.*upgrade extremofit"),
        (TEXT.replace("format = 1", 'format = "one"'), "format must be a whole number"),
        (TEXT.replace("format = 1", ""), "add format = 1"),
        (TEXT.replace("format = 1", "") + "format = 1", r"move it above \[params\]"),
        (TEXT.replace("time = false", "") + "time = false", r"time stands under \[params\]"),
        (TEXT.replace("space =", "spaces ="), "did you mean 'space'"),
        (TEXT.replace('"(0, 2]"', "(0, 2]"), "not valid TOML.*line 13"),
        (TEXT.replace("abs(h)", "h.real"), "no attributes"),
        (TEXT.partition("[params]")[0], r"no table \[params\]"),
        (TEXT + "#" * 70_000, "larger than 65,536 bytes"),
        ("x = " + "[" * 5000, "nested too deeply"),
        ("x." * 20_000 + "x = 1", "nested too deeply"),
    ],
    ids=range(12),
)
def test_mistakes_name_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(xf.ExtremofitError, match=rf"my\.toml: .*{message}"):
        read(tmp_path, text)


def test_a_missing_file(tmp_path):
    with pytest.raises(xf.ExtremofitError, match="no such file"):
        xf.get_model(tmp_path / "none.toml")
