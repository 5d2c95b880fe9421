"""Saving and loading, for each kind of outcome."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import h5netcdf
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dpglm as dp
from pymc_dpglm.storage import files
from tests.frames import SHALLOW, children, short_fit

SAVED = Path(__file__).parent / "saved"
NAME, GROUP = "coût $/m²$", "enfant/é $"
DATA = children().assign(copies=np.arange(96) % 3, end=4.0 + np.arange(96) % 4)
DATA[NAME], DATA[GROUP], DATA["âge $_{"] = DATA.score, "n°" + DATA.child.astype(str), DATA.age
DATA["visits"], DATA["time"] = (DATA.score * DATA.hours).round(), np.minimum(DATA.score, DATA.end)
KINDS = {
    "groups": (
        f"`{NAME}` ~ ns(`âge $_{{`, df=2) + sex + (1 + age | `{GROUP}`)",
        {"priors": {"sex": pm.StudentT.dist(4, mu=0, sigma=1)}, "kernel": dp.kernels.Normal(pm.Gamma.dist(20, 100))}
        | SHALLOW,
    ),
    "bounds": ("pmin(score, 5) ~ age", {"link": "probit", "support": (0, 5), "weights": "copies"}),
    "counts": ("visits ~ age + offset(log(hours))", {"link": "log", "support": "count"}),
    "scale": ("floor(score) ~ age", {"link": "logit", "support": (0, 8), "kernel": dp.kernels.Exact()}),
    "binary": ("I(score > 4) ~ age", {"link": "cloglog"}),
    "censored": ("time ~ age", {"link": "log", "censoring": (None, "end")}),
}
DATA["died"], DATA["lo"], DATA["hi"] = (
    DATA.score < DATA.end,
    np.floor(DATA.score),
    np.ceil(DATA.score).where(DATA.score < 5),
)
DATA["grade"] = pd.cut(DATA.score, [0, 3, 5, 9], labels=["low", "$ mid", "high"])
DATA["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.child % 2, "D")
DATA["hours_1"], DATA["hours_2"] = (DATA.hours * (0.5 + (DATA.child % 2 == k)) for k in range(2))
_CRM = dp.TiltedGammaCRM.dist(pm.Gamma.dist(2, 1), base=pm.Uniform.dist(0, 9), n_atoms=30)
SAVED_ONLY = {
    "shifted": (
        f"Surv(time, died) ~ s(age, by=sex, k=4) + (1 | `{GROUP}`)",
        {"link": "log", "sigma": "s(age, k=4) + sex + offset(log(hours))", "weights": "copies"} | SHALLOW,
    ),
    "auto": ('Surv(lo, hi, type="interval2") ~ age', {"link": "logit", "support": (0, 9), "sigma": "auto"} | SHALLOW),
    "varying": (
        f"pmin(score, 5) ~ age + (1 | `{GROUP}`)",
        {"support": (0, 5), "link": "logit", "varying": "sex + (1 | site)"} | SHALLOW,
    ),
    "survey": (
        "visits ~ s(age, k=4)",
        {"link": "log", "support": "count", "varying": True, "sampling_weights": "hours", "truncation": (1, None)},
    ),
    "heaps": ("pmax(ifelse(abs(score - 4) < 0.5, 4, score), 2) ~ age + sex", {"approximate": True}),
    "rounded": ("pmin(floor(5 * score), 33) ~ age", {"approximate": True, "censoring": (None, 33)}),
    "people": ("score ~ age + site", {"id": "child", "sampling_weights": "hours", "subset": "age > 35"}),
    "replicates": (
        "score ~ age",
        {"sampling_weights": "hours", "replicate_weights": ["hours_1", "hours_2"], "replicate_scale": 0.5},
    ),
    "trials": ("cbind(lo, child) ~ s(age, k=4)", SHALLOW),
    "labels": ("grade ~ poly(age, 2) + C(site, Sum) + C(day) + died", {}),
    "truncated": (
        "time ~ age",
        {"baseline": _CRM, "censoring": (None, "end"), "priors": {"age": pm.HalfNormal.dist(0.1)}, "dispersion": 1.0},
    ),
}
"""Further kinds that `save_examples` writes, so that the saved files have every part of the format."""
pytestmark = pytest.mark.usefixtures("uncompiled")


def answers(fit):
    """What a user would compare, from the design, the posterior and the rebuilt model."""
    found = [fit.summary()["mean"], fit.compute_log_likelihood().log_likelihood["y"].mean()]
    for rows in (DATA[1:3], DATA[1:3].drop(columns=GROUP)):
        found += [fit.conditional(rows).quantile([0.1, 0.9]).mean("draw"), fit.conditional(rows).exceedance(0.5).mean()]
    return np.concatenate([np.ravel(part) for part in found])


@pytest.fixture(scope="module", params=KINDS)
def kind(request, tmp_path_factory, uncompiled):
    formula, options = KINDS[request.param]
    fit, path = short_fit(formula, DATA, 30, **options), tmp_path_factory.mktemp("fits") / "é fit.nc"
    fit.save(path)
    return request.param, fit, dp.load(path)


def test_a_loaded_fit_gives_the_same_answers(kind):
    _, fit, loaded = kind
    np.testing.assert_allclose(answers(loaded), answers(fit), rtol=1e-12)
    assert repr(loaded) == repr(fit)
    point = fit.model.initial_point(0)
    assert loaded.model.compile_logp()(point) == pytest.approx(fit.model.compile_logp()(point))


@pytest.mark.filterwarnings("ignore::pymc_dpglm.SamplingWarning")
def test_every_plot_suits_the_kind_of_outcome(kind):
    name, _, fit = kind
    x = "âge $_{" if name == "groups" else "age"
    heatmap, density, cdf = (plot(fit, x) for plot in (dp.plot_density_heatmap, dp.plot_density, dp.plot_cdf))
    discrete = name in ("counts", "scale", "binary")
    assert (density.get_ylabel() != "Density") == discrete
    assert (cdf.lines[0].get_drawstyle() == "steps-post") == discrete
    if discrete:
        assert density.lines[0].get_ydata().sum() == pytest.approx(1, abs=0.01)
    assert ("P(5) = " in density.get_legend().get_texts()[0].get_text()) == (name == "bounds")
    if name == "censored":
        assert len(heatmap.collections[2].get_offsets()) == (DATA.score >= DATA.end).sum()
    for ax in (heatmap, density, dp.plot_calibration(fit)):
        ax.figure.canvas.draw()
    plt.close("all")


@pytest.mark.parametrize("name", sorted(path.stem for path in SAVED.glob("*.nc")))
def test_files_saved_under_either_pymc_still_open_and_predict_the_same(name):
    expected = json.loads((SAVED / "answers.json").read_text())[name]
    np.testing.assert_allclose(answers(dp.load(SAVED / f"{name}.nc")), expected, rtol=1e-6)


def specification_in(path):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    with h5netcdf.File(path) as file:
        return json.loads(file.attrs["specification"], parse_constant=refuse)


def keys_in(value):
    """But for those that the user's formula and priors supply."""
    if isinstance(value, list):
        return {key for item in value for key in keys_in(item)}
    entries = value.items() if isinstance(value, dict) else ()
    open_ended = ("arguments", "constants", "learned")
    return {key for name, item in entries for key in (name, *(() if name in open_ended else keys_in(item)))}


@pytest.mark.parametrize("name", sorted(path.stem for path in SAVED.glob("*.nc")))
def test_any_file_saved_again_is_strict_json_whose_keys_the_manual_defines(name, tmp_path):
    files.write(tmp_path / "once.nc", *files.read(SAVED / f"{name}.nc"))
    saved = specification_in(tmp_path / "once.nc")
    manual = (SAVED.parents[2] / "docs" / "saved-fits.md").read_text("utf-8")
    assert not {key for key in keys_in(saved) if f"`{key}`" not in manual and f'"{key}"' not in manual}
    files.write(tmp_path / "twice.nc", *files.read(tmp_path / "once.nc"))
    assert specification_in(tmp_path / "twice.nc") == saved


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(SAVED / "format1_groups_pymc6.nc", tmp_path / "fit.nc"))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_copied_or_pickled_fit_is_separate_and_gives_the_same_answers(path, duplicate):
    fit = dp.load(path)
    fit._namespace = {"np": np}
    twin = duplicate(fit)
    assert twin._namespace == {"np": np}
    assert not np.shares_memory(twin.idata.posterior["beta"].values, fit.idata.posterior["beta"].values)
    np.testing.assert_array_equal(answers(twin), answers(fit))


def test_a_save_that_fails_partway_leaves_the_fit_and_the_folder_as_they_were(path):
    resource = pytest.importorskip("resource")
    fit, before, limits = dp.load(path), path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"too large.*fit\.nc"):
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


@pytest.fixture(scope="module")
def newest(tmp_path_factory):
    """The bytes of a file in today's format."""
    path = tmp_path_factory.mktemp("newest") / "fit.nc"
    files.write(path, *files.read(SAVED / "format1_groups_pymc6.nc"))
    return path.read_bytes()


@pytest.mark.parametrize(
    ("old", "new"),
    [('"width": 1.0', '"width": 7.0'), ("n°11", "n°12"), ("sex[T.m]", "sex[T.f]"), ("checksums", "ch3cksums")],
)
def test_one_changed_byte_of_text_is_refused(newest, path, old, new):
    assert old.encode() in newest
    path.write_bytes(new.encode().join(newest.rsplit(old.encode(), 1)))
    with pytest.raises(ValueError, match="damaged"):
        dp.load(path)


@pytest.mark.parametrize("is_old", [True, False])
@pytest.mark.parametrize("part", ["posterior", "posterior/beta", "posterior/y_baseline", "sample_stats", "pymc_dpglm"])
def test_a_file_with_a_part_removed_is_refused(newest, path, part, is_old):
    if not is_old:
        path.write_bytes(newest)
    with h5py.File(path, "r+") as file:
        del file[part]
    with pytest.raises(ValueError, match=rf"damaged \(.*{part}.* is missing"):
        dp.load(path)


def test_a_cut_off_foreign_or_newer_file_is_explained(path):
    whole = path.read_bytes()
    with h5netcdf.File(path, "r+") as file:
        file.attrs["pymc_dpglm_format"] = 99
    with pytest.raises(ValueError, match="format 99, which is newer"):
        dp.load(path)
    for content, message in [(whole[: len(whole) // 2], "cut off"), (b"", "no netCDF"), (b"a,b\n1,2\n", "no netCDF")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            dp.load(path)
    pd.DataFrame({"a": [1.0]}).to_xarray().to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a fit saved by pymc-dpglm"):
        dp.load(path)


def test_loading_runs_no_code_unless_the_file_is_trusted(tmp_path):
    calls = []

    def halved(x):
        calls.append(len(x))
        return x / 2

    with pytest.warns(dp.SamplingWarning, match="The fit has problems"):
        fitted = dp.fit("score ~ halved(age)", DATA, draws=5, tune=5, chains=1, random_seed=0, progressbar=False)
    fitted.save(tmp_path / "fit.nc")
    calls.clear()
    with pytest.raises(ValueError, match=r"halved\(age\), which goes beyond the documented functions"):
        dp.load(tmp_path / "fit.nc")
    assert not calls
    loaded = dp.load(tmp_path / "fit.nc", trusted=True)
    np.testing.assert_array_equal(loaded.conditional({"age": 50}).mean(), fitted.conditional({"age": 50}).mean())


@pytest.mark.parametrize("code", ["_0.cumsum()", "open('made', 'w') and _0", "[_0 for k in (1,)][0]", "(lambda: _0)()"])
def test_a_file_whose_formula_was_edited_into_code_is_refused(path, code, monkeypatch):
    monkeypatch.chdir(path.parent)
    with h5netcdf.File(path, "r+") as file:
        file.attrs["recipe"] = file.attrs["recipe"].replace('"ns(_0, df=2)"', json.dumps(code))
    with pytest.raises(ValueError, match="would run as code"):
        dp.load(path)
    assert list(path.parent.iterdir()) == [path]
