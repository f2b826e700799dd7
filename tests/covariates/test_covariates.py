"""Covariates from the table of stations to risk figures, against formulas worked out by hand."""

import pickle
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.special import erfc
from statsmodels.iolib.summary2 import summary_col

import extremofit as xf

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

POSITIVE, EXPONENT = "(0, oo)", "(0, 2]"
HEIGHT = {"C1": 0.03, "alpha1": 1.0, "w": 0.05}
RIVER = {"C1": 0.005, "alpha1": 1.0, "D": 1.0, "decay": 0.02}
PLAIN = {"family": "brown-resnick", "quantile": 0.8, "max_distance": 1e3}
OWN_NUGGETS = xf.Variogram(
    "C*norm(h1, h2) + (exp(own_1) + exp(own_2))*sign(norm(h1, h2))/5",
    {"C": POSITIVE},
    covariates=["own"],
)


def stations(n=12, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, [100, 100, 2000], (n, 3)), columns=["x", "y", "elevation"])
    return table.assign(own=rng.normal(size=n)).set_axis([f"S{i}" for i in range(n)])


def rivers(table):
    """Two streams that never meet, on which the gauges lie in their order."""
    along = np.arange(len(table))
    matrices = {
        "river_km": 10.0 * np.abs(along - along[:, None]),
        "flow_weight": 1.0 * (along % 2 == along[:, None] % 2),
    }
    return {name: pd.DataFrame(m, table.index, table.index) for name, m in matrices.items()}


def network(table, rows=3000, replicates=True):
    blank = pd.DataFrame(np.eye(rows, len(table)), columns=table.index)
    return xf.as_field(blank, stations=table, pairs=rivers(table), replicates=replicates)


def by_hand(name, table):
    """The matrix of delta between the stations."""
    x, y, z, own = (np.subtract.outer(c, c) for c in table.to_numpy().T)
    if name == "height":
        return 0.03 * np.sqrt(x**2 + y**2 + (0.05 * z) ** 2)
    if name == "river":
        km, weight = (matrix.to_numpy() for matrix in rivers(table).values())
        return 0.005 * np.hypot(x, y) + 1 - weight * np.exp(-0.02 * km)
    nuggets = np.exp(table["own"].to_numpy()) / 5
    return 0.01 * np.hypot(x, y) + np.add.outer(nuggets, nuggets) * (own != 0)


def chi(delta, p):
    return (2 * p - 1 + (1 - p) ** (2 - erfc(np.sqrt(delta) / 2))) / p


@pytest.fixture(scope="module")
def hills():
    return xf.simulate("height", HEIGHT, like=network(stations()), rng=1)


@pytest.fixture(scope="module")
def res(hills):
    return xf.fit(hills, "height", **PLAIN)


@pytest.fixture(scope="module")
def river():
    data = xf.simulate("river", RIVER, like=network(stations()), rng=2)
    return xf.fit(data, "river", pairs=rivers(stations()), **PLAIN)


@pytest.fixture(scope="module")
def uneven():
    return xf.simulate(OWN_NUGGETS, [0.01], like=network(stations(14)), rng=3)


@pytest.mark.parametrize(
    ("formula", "covariates", "holds"),
    [
        ("C*norm(h1, h2, log(z_1) - log(z_2))**1.5", "z", True),
        ("C*norm(h1, h2) + (exp(z_1) + exp(z_2))*sign(norm(h1, h2))", "z", True),
        ("C*norm(h1, h2) + (z_1 + z_2)*sign(norm(h1, h2))", "z", None),  # z may be negative
        ("C*norm(h1, h2) + (exp(z_1) + exp(z_2))*sign(abs(h1))", "z", None),
        ("C*km", "km", None),
        ("C*norm(h1, h2, z_1 - z_2)**3", "z", False),
        ("C*norm(h1, h2)*exp(z_1)", "z", False),
        ("C*norm(h1, h2) + z_1*z_2", "z", False),
    ],
)
def test_validity_is_proved_refuted_or_left_to_the_sites(formula, covariates, holds):
    model = xf.Variogram(formula, {"C": POSITIVE}, time=None, covariates=covariates)
    assert model.check().validity.holds is holds


@pytest.mark.parametrize("formula", ["C*norm(h1, h2)", "C*norm(h1, h2, z)*z_1*z_2"])
def test_a_covariate_is_used_in_one_way(formula):
    with pytest.raises(xf.ExtremofitError, match="either as z_1 and z_2"):
        xf.Variogram(formula, {"C": POSITIVE}, covariates=["z"])


def test_distances_of_no_variogram_are_found_at_the_estimate(hills):
    table = stations()
    cubes = pd.DataFrame(by_hand("height", table) ** 3, table.index, table.index)
    model = xf.Variogram("C*km", {"C": POSITIVE}, covariates="km")
    res = xf.fit(hills, model, pairs={"km": cubes}, **PLAIN)
    assert "invalid-at-estimate" in [note.code for note in res.description.diagnostics.notes]
    example = res.variogram.check().validity.counterexample
    order = [
        np.argmin(np.hypot(*(table[["x", "y"]] - point).T.to_numpy())) for point in example.points
    ]
    assert example.weights @ cubes.to_numpy()[np.ix_(order, order)] @ example.weights > 0
    for ask in (res.simulate, lambda: res.joint_chance(table.index, quantile=0.9)):
        with pytest.raises(xf.ExtremofitError, match="variogram"):
            ask()


def test_ties():
    model = xf.get_model("nonseparable").fix(alpha2="alpha1", C2="C1/2")
    assert model.delta([(3, 4, 2)], {"C1": 2, "alpha1": 1, "beta": 0.5}) == pytest.approx(12**0.5)
    assert str(model.fix(beta="alpha1").domains["alpha1"]) == "(0, 1]"
    with pytest.raises(xf.ExtremofitError, match="cannot tie beta"):
        model.fix(beta="2*alpha1")
    with pytest.raises(xf.ExtremofitError, match="stay free"):
        model.fix(C1="beta", beta="C1")


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("1 - sinc(a*u)", lambda a, u: 1 - mpmath.sinc(a * u)),
        ("lowergamma(a, abs(u)/a)", lambda a, u: mpmath.gammainc(a, 0, abs(u) / a)),
        ("gamma(a) - uppergamma(a, abs(u))", lambda a, u: mpmath.gammainc(a, 0, abs(u))),
    ],
)
def test_sinc_and_the_incomplete_gamma_functions(formula, truth):
    lags = [0.0, 0.3, -2.0, 9.0]
    bound = xf.Variogram(formula, {"a": "(0, 1]"}, space=()).bind(np.array(lags)[:, None])
    value, gradient = bound.value_and_gradient(np.array([0.6]))
    assert value == pytest.approx([float(truth(0.6, u)) for u in lags], abs=1e-12)
    slopes = [float(mpmath.diff(lambda a, u=u: truth(a, u), 0.6)) for u in lags]
    assert gradient[:, 0] == pytest.approx(slopes, abs=1e-8)


def test_a_file_declares_covariates(tmp_path):
    text = 'format = 1\nformula = "C*abs(z_1 - z_2)"\ncovariates = ["z"]\n[params]\nC = "(0, oo)"'
    (file := tmp_path / "rise.toml").write_text(text)
    row = pd.DataFrame({"z_2": [5], "z_1": [2], "h1": [1], "h2": [0], "u": [0]})
    assert xf.get_model(file).delta(row, [2]) == 6
    with pytest.raises(xf.ExtremofitError, match="z_1, z_2"):
        xf.get_model(file).delta([(1, 0, 0)], [2])


def test_pairs_are_matched_by_name_in_any_form(tmp_path):
    table = stations(4).iloc[[2, 0, 3, 1]]
    blank = pd.DataFrame(np.eye(9, 4), columns=table.index)
    km = rivers(table)["river_km"]
    listed = km.stack().rename_axis(["first", "second"]).rename("km").reset_index()
    listed.query("first > second").to_csv(tmp_path / "pairs.csv", index=False)
    expected = km.sort_index().sort_index(axis=1).replace(0, np.nan)
    for pairs in (listed, tmp_path / "pairs.csv", {"km": km.iloc[::-1]}, {"km": km.to_numpy()}):
        field = xf.as_field(blank, stations=table, pairs=pairs)
        for each in (field, xf.as_field(field, replicates=True), pickle.loads(pickle.dumps(field))):
            np.testing.assert_array_equal(each.layout._covariates["km"], expected)
    with pytest.raises(xf.ExtremofitError, match="not clear which stations"):
        xf.as_field(blank, stations=table.sort_index(), pairs={"km": km.to_numpy()})
    with pytest.raises(xf.ExtremofitError, match="two values of km"):
        xf.as_field(blank, stations=table, pairs=listed.assign(km=range(16)))


def test_missing_covariates_are_named(hills):
    with pytest.raises(xf.ExtremofitError, match=r"needs river_km.*pairs="):
        xf.fit(hills, "river")
    table = stations()
    table.loc["S3", "elevation"] = np.nan
    with pytest.raises(xf.ExtremofitError, match="elevation, which is not known for S3"):
        xf.fit(hills, "height", stations=table, **PLAIN)
    table.loc["S3"] = table.loc["S2"] + [0, 0, 50, 0]
    with pytest.raises(xf.ExtremofitError, match="S2 and S3 share one position"):
        xf.fit(hills, "height", stations=table, **PLAIN)
    with pytest.raises(xf.ExtremofitError, match="only stations"):
        xf.simulate("height", [1, 1, 1], shape=(4, 4))


@pytest.mark.parametrize("name", ["height", "river", "nuggets"])
@pytest.mark.parametrize("family", ["brown-resnick", "inverted-brown-resnick"])
def test_simulated_pairs_have_the_chi_of_their_covariates(name, family):
    table, in_time = stations(6), {"C2": 2.0, "alpha2": 1.0}
    own = OWN_NUGGETS + xf.Variogram("C2*abs(u)**alpha2", {"C2": POSITIVE, "alpha2": EXPONENT})
    model, params = {
        "height": ("height", HEIGHT),
        "river": ("river", RIVER),
        "nuggets": (own, {"C": 0.01}),
    }[name]
    like = network(table, 30_000, replicates=False)
    data = xf.simulate(model, params | in_time, like=like, family=family, rng=4).to_numpy()
    high, delta = data > -1 / np.log(0.8), by_hand(name, table)
    for u in (0, 1):
        seen = high[:, : high.shape[1] - u] @ (1.0 * high[:, u:].T) / high.shape[1] / 0.2
        theta = 2 - erfc(np.sqrt(delta + 2 * u) / 2)
        truth = chi(delta + 2 * u, 0.2) if family == "brown-resnick" else 0.2 ** (theta - 1)
        assert seen == pytest.approx(truth, abs=0.04)


def test_fits_recover_the_truth(res, river):
    for fit, truth in ((res, HEIGHT), (river, RIVER)):
        lower, upper = fit.conf_int(0.001).T.to_numpy()
        assert ((lower < list(truth.values())) & (upper > list(truth.values()))).all()
    assert res.params["w"] == pytest.approx(0.05, rel=0.2)
    assert river.params["D"] == pytest.approx(1, rel=0.2)


def test_the_units_of_a_covariate_do_not_matter(hills, res):
    in_millimetres = stations().eval("elevation = 1000 * elevation")
    other = xf.fit(hills, "height", stations=in_millimetres, **PLAIN)
    assert other.params["w"] * 1000 == pytest.approx(res.params["w"], rel=1e-4)


def test_risk_figures_take_each_place_s_own_covariates(res, river):
    table, (C, alpha, w) = stations(), res.params
    hut = pd.DataFrame({"x": [40.0], "y": [50.0], "elevation": [1900.0]})
    for asked, place in ((hut, hut.iloc[0]), ("S5", table.loc["S5"])):
        apart = (place - table.loc["S1"])[["x", "y", "elevation"]] * [1, 1, w]
        found = res.conditional_chance(asked, given="S1", quantile=0.9)["estimate"]
        assert found.item() == pytest.approx(chi(C * np.linalg.norm(apart) ** alpha, 0.1), rel=1e-4)
    with pytest.raises(xf.ExtremofitError, match="needs elevation, which is not known"):
        res.conditional_chance((40, 50), given="S1", quantile=0.9)
    pair = river.pairs().query("first in ['S1', 'S3'] and second in ['S1', 'S3']")
    both = river.joint_chance(["S1", "S3"], quantile=0.8)["estimate"][2]
    assert both / 0.2 == pytest.approx(pair["fitted"].item(), abs=1e-3)
    with pytest.raises(xf.ExtremofitError, match="only between"):
        river.reach()


def test_station_effects_are_recovered_and_saved(uneven, tmp_path):
    res = xf.fit(uneven, "station-effects", **PLAIN)
    assert np.corrcoef(np.log(res.station_effects), stations(14)["own"])[0, 1] > 0.9
    res.save(tmp_path / "fit.json")
    again = xf.load(tmp_path / "fit.json")
    pd.testing.assert_series_equal(again.station_effects, res.station_effects)
    pd.testing.assert_frame_equal(again.pairs(), res.pairs())
    assert again.simulate(shape=(3, 3), spacing=10, rng=1).shape == (3, 3)


def test_two_odd_stations_do_not_move_the_prediction_for_a_typical_pair():
    table = stations(14).assign(own=[3.0, 3.0] + [0.0] * 12)
    data = xf.simulate(OWN_NUGGETS, [0.01], like=network(table), rng=3)
    res = xf.fit(data, "station-effects", **PLAIN)
    sound = chi(0.01 * 40 + 2 / 5, 0.2)
    assert res.predict([[40, 0]], quantile=0.8).item() == pytest.approx(sound, abs=0.03)


def test_station_effects_leave_the_parameters_unbiased_and_the_errors_sound():
    """Three stations have next to no nugget, so the logarithms of their effects are just noise."""
    table = stations(14).assign(own=np.r_[[-9.0] * 3, np.linspace(0, 2, 11)])
    data = xf.simulate(OWN_NUGGETS, [0.03], like=network(table, 10_000), rng=4)
    res = xf.fit(data, "station-effects", **PLAIN)
    lower, upper = res.conf_int().loc[["C1", "alpha1"]].to_numpy().T
    assert (lower < [0.03, 1]).all() and (upper > [0.03, 1]).all()
    # A typical pair is known at least as well as one pair is by counting its 2,000 exceedances.
    pair = res.get_prediction([[10, 0]], quantile=0.8).iloc[0]
    counted = np.sqrt(pair["estimate"] * (1 - pair["estimate"]) / 2000)
    assert pair["upper"] - pair["lower"] < 2 * 1.96 * counted


def test_the_j_statistic_of_true_station_effects_averages_one():
    like = network(stations(10), 1500)
    fields = (xf.simulate(OWN_NUGGETS, [0.03], like=like, rng=seed) for seed in range(8))
    fits = (xf.fit(data, "station-effects", screen="none", **PLAIN) for data in fields)
    assert np.mean([res.jtest().statistic for res in fits]) == pytest.approx(1, abs=0.25)


def test_a_stored_fit_with_covariates_keeps_its_numbers():
    res = xf.load(Path(__file__).with_name("river_with_height.json"))
    C, alpha, D, decay, w = res.params
    first, second = stations(6).loc["S1"], stations(6).loc["S3"]
    apart = np.linalg.norm((first - second).iloc[:3] * [1, 1, w])
    found = res.conditional_chance("S3", given="S1", quantile=0.9)["estimate"].item()
    assert found == pytest.approx(
        chi(C * apart**alpha + D * (1 - np.exp(-20 * decay)), 0.1), rel=1e-4
    )


def test_autofit_keeps_what_was_planted(hills, uneven):
    flat = xf.simulate("fractional", [0.03, 1], like=network(stations()), rng=5)
    chosen = [xf.autofit(data, families="brown-resnick") for data in (flat, hills, uneven)]
    assert [res.variogram.covariates for res in chosen] == [(), ("elevation",), ("station_effect",)]
    assert all("stations" in set(res.selection["stage"]) for res in chosen)


def test_autofit_wants_three_pairs_for_a_spatial_parameter():
    model = xf.get_model("fractional-anisotropic", time=False) + xf.get_model("nugget", time=False)
    data = xf.simulate(model, [0.01, 1.5, 5, 1, 0.5], like=network(stations(4), 20_000), rng=6)
    assert xf.autofit(data, families="brown-resnick").df_model == 2


def test_binned_pairs_are_counted_anew():
    table = stations(45)
    data = xf.simulate(
        "height", HEIGHT | {"C2": 1, "alpha2": 1}, like=network(table, 1500, False), rng=7
    )
    emp = xf.empirical_extremogram(data, quantile=0.8, max_distance=1e3, time_lags=[0, 1, 2])
    res = xf.fit(emp, "height", family="brown-resnick", cov_type=None)
    assert "first" not in emp.to_frame() and len(res.empirical) == 4000
    assert res.params["w"] == pytest.approx(0.05, rel=0.2)
    row = res.pairs().query("u == 2 and first != second").iloc[100]
    high = (data > data.quantile(0.8, data.dims[1])).to_pandas()
    joint = high.loc[row["first"]].to_numpy()[:-2] & high.loc[row["second"]].to_numpy()[2:]
    assert row["observed"] == pytest.approx(joint.mean() / 0.2, abs=0.005)


def test_the_table_of_pairs(hills, res):
    table, delta = (
        res.pairs(maxima=True),
        pd.DataFrame(by_hand("height", stations()), *[stations().index] * 2),
    )
    truth = np.array(
        [delta.loc[a, b] for a, b in zip(table["first"], table["second"], strict=True)]
    )
    theta = 2 - erfc(np.sqrt(truth) / 2)
    for column in ("extremal_coefficient", "fitted_extremal_coefficient"):
        assert table[column].to_numpy() == pytest.approx(theta, abs=0.06)
    assert table["eta"].to_numpy() == pytest.approx(
        np.log(0.2) / np.log(0.2 * chi(truth, 0.2)), abs=0.06
    )
    assert not np.allclose(table["extremal_coefficient"], res.pairs()["extremal_coefficient"])
    plain = xf.fit(hills, **PLAIN).pairs()
    assert 0.6 < table["standardised"].std() < 1.3 < plain["standardised"].std()


def test_compare_on_stations_across_coordinates_and_nested(hills, res):
    turned = stations().eval("x = 50 - x")
    fits = {
        "height": res,
        "plain": xf.fit(hills, **PLAIN),
        "turned": xf.fit(hills, stations=turned, **PLAIN),
    }
    for hold_out in ("blocks", "stations"):
        table = xf.compare(fits, hold_out=hold_out)
        assert table.index[0] == "height" and table["converged"].all()
        assert table["cv_error"]["turned"] == pytest.approx(table["cv_error"]["plain"])
    assert table["extends"].to_dict() == {"height": "plain", "plain": "", "turned": ""}
    assert table["pvalue"]["height"] < 1e-4


def test_held_out_stations_lose_their_effects(uneven):
    fits = {name: xf.fit(uneven, name, **PLAIN) for name in ("station-effects", "fractional")}
    assert xf.compare(fits).index[0] == "station-effects"
    by_stations = xf.compare(fits, hold_out="stations").loc["station-effects"]
    assert by_stations["cv_error"] > 2 * by_stations["rms_resid"]


@pytest.mark.slow
def test_the_nested_test_holds_its_size():
    like, free = network(stations(8), 1500), xf.get_model("fractional", time=False)
    pvalues = []
    for seed in range(100):
        data = xf.simulate(free, [0.02, 1], like=like, rng=seed)
        fits = [
            xf.fit(data, m, cov_type=None, screen="none", **PLAIN)
            for m in (free.fix(alpha1=1), free)
        ]
        pvalues.append(xf.compare(fits)["pvalue"].max())
    assert 0.03 <= np.mean(np.array(pvalues) < 0.1) <= 0.19


def test_functions_of_the_parameters(res):
    table = res.derived({"text": "1000*w", "code": lambda params: 1000 * params["w"]})
    assert table.loc["text"].tolist() == pytest.approx(
        [1000 * res.params["w"], *1000 * res.conf_int().loc["w"]]
    )
    assert table.loc["code"].tolist() == pytest.approx(table.loc["text"].tolist(), rel=0.03)


def test_models_print_as_mathematics(res, river):
    assert r"\mathrm{elevation\_1}" in res.variogram._repr_latex_()
    assert f"${res.variogram.to_latex()}$" in res.summary().as_latex()
    rows = summary_col([res, river]).tables[0]
    assert rows.loc["Lags"].tolist() == ["66", "66"]


def test_plots_and_reports(res, river, tmp_path):
    for fit in (res, river):
        titles = [ax.get_title("left") for ax in fit.plot().axes[:2]]
        assert titles == ["Pair by pair, at the 80% quantile", "Mean residual of each station"]
        fit.report(tmp_path / "page.html")
        assert "Pair by pair" in (tmp_path / "page.html").read_text("utf-8")
    points = xf.plots.pairs(res, measure="eta").lines[0].get_xydata()
    np.testing.assert_array_equal(points, res.pairs()[["fitted_eta", "eta"]])


def test_a_measured_column_does_not_name_the_stations():
    table = stations(4).reset_index(drop=True)
    assert xf.as_field(np.eye(4, 9), stations=table).layout.names == ("0", "1", "2", "3")


def test_station_effects_gain_nothing_from_a_needless_height():
    model = xf.get_model("fractional", time=False) + xf.get_model("nugget", time=False)
    for seed in range(3):
        data = xf.simulate(model, [0.03, 1, 0.3], like=network(stations(20), 2000), rng=seed)
        rows = xf.autofit(data, families="brown-resnick").selection.query("stage == 'stations'")
        alone, with_height = rows["cv_error"].iloc[2:]
        assert with_height == pytest.approx(alone, abs=1e-3)
