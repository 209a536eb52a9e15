"""Results that are saved and loaded, against the originals."""

import functools
import json
import pickle
import subprocess
import sys
import warnings
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import zijax as zj
from tests.bayes import samples
from tests.fitting.samples import frame
from tests.saving.round_trips import reloaded
from zijax import inference

DATA = frame().assign(name=lambda d: [f"Patient {k}" for k in d.index], site=np.arange(400) % 25)
DATA = DATA.assign(t=1 + DATA.site % 3, x=DATA.x.mask(DATA.index == 3)).set_index(
    "name", drop=False
)
NEW = DATA.iloc[:6].reset_index(drop=True)
FORMULA = "y ~ bs(x, df=4) + C(g, Sum) | scale(z)"


@functools.cache
def fit():
    return zj.fit(FORMULA, DATA, inflation="mixture", exposure="t")


def same(first, second):
    pd.testing.assert_frame_equal(pd.DataFrame(first), pd.DataFrame(second), rtol=1e-9)


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return b"".join(archive.read(name) for name in archive.namelist())


def test_a_fit_serves_a_new_process(tmp_path):
    fit().save(tmp_path / "fit")
    NEW.to_csv(tmp_path / "new.csv")
    code = """
import json, sys, pandas as pd, zijax as zj
fit, new = zj.load("fit"), pd.read_csv("new.csv")
assert "numpyro" not in sys.modules
found = zj.inference.predict_interval(fit, new), fit.simulate(3, seed=1, data=new)
wald = zj.inference.wald_test(fit, "C(g, Sum)").statistic
print(json.dumps([str(fit.summary()), wald, *(each.values.tolist() for each in found)]))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    summary, wald, intervals, draws = json.loads(done.stdout)
    assert summary == str(fit().summary())
    assert wald == pytest.approx(inference.wald_test(fit(), "C(g, Sum)").statistic, rel=1e-10)
    np.testing.assert_allclose(intervals, inference.predict_interval(fit(), NEW), rtol=1e-9)
    np.testing.assert_array_equal(draws, fit().simulate(3, seed=1, data=NEW))


def test_a_file_holds_no_row_and_no_unused_column(tmp_path):
    plain = zj.fit("y ~ x + g | z", DATA, inflation="mixture")
    plain.save(tmp_path / "fit")
    held = contents(tmp_path / "fit")
    assert b"Patient" not in held
    assert b"site" not in held
    # The largest absolute value of each column is kept, as its scale.
    assert (
        sum(value.tobytes() in held for value in DATA[["x", "z"]].dropna().to_numpy().ravel()) <= 2
    )
    zj.fit("y ~ x + g | z", DATA.reset_index(drop=True), inflation="mixture").save(
        tmp_path / "fit", rows=True
    )
    held = contents(tmp_path / "fit")
    assert b"Patient" not in held
    assert DATA.z.to_numpy()[7].tobytes() in held


def test_a_pickle_holds_no_unused_column():
    plain = DATA.reset_index(drop=True)
    plain.attrs = {"source": "Patient records"}
    many = zj.fit_many("y ~ x | z", plain.assign(h=plain.index % 2), by="h", progress=False)
    for result in (zj.fit("y ~ x | z", plain), many):
        assert b"Patient" not in pickle.dumps(result)
        same(pickle.loads(pickle.dumps(result)).predict(), result.predict())


NEEDING_ROWS = {
    "predict": lambda fit: fit.predict(),
    "simulate": lambda fit: fit.simulate(seed=0),
    "residuals": inference.residuals,
    "lr_test": lambda fit: [inference.lr_test(fit, "base:C(g, Sum)").statistic],
    "sandwich": lambda fit: inference.with_covariance(fit).bse,
    "expected": lambda fit: fit.cov_params("expected"),
    "effects": lambda fit: inference.marginal_effects(fit, "g"),
    "influence": lambda fit: inference.influence(fit).leverage,
}


@pytest.mark.parametrize("use", NEEDING_ROWS.values(), ids=NEEDING_ROWS)
def test_what_needs_the_rows_says_so_and_takes_them_again(use):
    with pytest.raises(zj.InputError, match=r"needs the fitted rows.*data="):
        use(reloaded(fit()))
    same(use(reloaded(fit(), DATA)), use(fit()))
    same(use(reloaded(fit(), rows=True)), use(fit()))
    same(use(reloaded(reloaded(fit()), DATA)), use(fit()))


@pytest.mark.parametrize(
    "other", [DATA.iloc[1:], DATA.assign(y=DATA.y + (DATA.name == "Patient 9")), DATA.assign(t=1)]
)
def test_other_rows_are_refused(other):
    streamed = zj.fit_stream("y ~ x | z", [DATA[:150], DATA[150:]], exposure="t")
    assert len(reloaded(streamed, DATA).predict()) == 399
    for result in (fit(), streamed):
        with pytest.raises(zj.InputError, match="not the data that the model was fitted to"):
            reloaded(result, other)


def test_arrays_and_their_weights_are_given_again():
    y, X = DATA.y.to_numpy(), np.column_stack([np.ones(400), DATA.z])
    original = zj.fit_arrays(y, X, X, weights=DATA.t.to_numpy())
    assert (reloaded(original).formula, reloaded(original).nobs) == (None, DATA.t.sum())
    same(reloaded(original, (y, X, X), weights=DATA.t.to_numpy()).predict(), original.predict())
    with pytest.raises(zj.InputError, match="not the data"):
        reloaded(original, (y, X, X))


def test_another_covariance_is_kept_without_its_clusters():
    robust = inference.with_covariance(fit(), cluster="site")
    copy = reloaded(robust)
    assert str(copy.summary()) == str(robust.summary())
    same(inference.predict_interval(copy, NEW), inference.predict_interval(robust, NEW))
    with pytest.raises(zj.InputError, match="with_covariance on it again"):
        inference.score_test(reloaded(robust, DATA), "zero:scale(z)")
    same(inference.with_covariance(reloaded(robust, DATA), cluster="site").bse, robust.bse)


def test_a_classical_fit_keeps_its_history():
    original = zj.classical.fit_em("y ~ x | z", DATA)
    same(reloaded(original).history, original.history)
    same(reloaded(original).params_history, original.params_history)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_a_doubtful_fit_leaves_the_same_predictions_undetermined(tmp_path):
    # Zeros fill one corner of (x, z), and one cell of g by h is empty.
    data = frame(300).assign(h=lambda d: np.where((d.g == "c") | (d.index % 2 == 0), "u", "v"))
    data["y"] = np.where(data.x + data.z > 1, 0, data.y + 1)
    original = zj.fit("y ~ g * h | x + z", data, inflation="hurdle")
    new = frame(3000, seed=1).assign(h=np.resize(["u", "v"], 3000))
    expected, copy = original.predict(new), reloaded(original)
    assert (copy.status, copy.notes) == ("boundary", original.notes)
    empty = (new.g == "c") & (new.h == "v")
    assert expected[empty].isna().all()
    assert 0 < expected[~empty].isna().mean() < 0.1
    same(copy.predict(new), expected)
    assert len(copy._fitted.cone.edges) < 30


def test_the_users_own_code_is_passed_in():
    def halve(values):
        return values / 2

    def omega(gamma, base):
        return gamma - 0.5 * jnp.tanh(base.eta)

    original = zj.fit("y ~ halve(x)", DATA, inflation=zj.inflation.Custom(omega))
    with pytest.raises(
        zj.InputError, match=r"objects=.*'halve'.*'omega'|objects=.*'omega'.*'halve'"
    ):
        reloaded(original)
    copy = reloaded(original, objects={"halve": halve, "omega": omega})
    same(copy.predict(NEW), original.predict(NEW))
    with pytest.raises(zj.InputError, match="other probabilities"):
        reloaded(original, objects={"halve": halve, "omega": lambda gamma, _: gamma})


def batches():
    data = DATA.assign(k=DATA.y.to_numpy()[::-1], h=np.resize(["u", "v"], 400))
    Y, X = data[["y", "k"]].to_numpy().T, np.column_stack([np.ones(400), data.z])
    sizes = np.tile(data.t.to_numpy(), (2, 1))
    yield (("y + k ~ x | z", data), {"exposure": "t"}, {"data": data}, {"data": data[:5]})
    yield (("y + k ~ x | z", data), {"by": "h"}, {"data": data}, {"data": data[:5]})
    yield (("~ x | z", data), {"responses": Y}, {"data": data, "responses": Y}, {"data": data[:5]})
    yield (
        (sparse.csr_array(Y), X, X),
        {"exposure": sizes, "names": ["a", "b"]},
        {"data": (Y, X, X), "exposure": sizes},
        {"data": {"base": X[:5], "zero": X[:5]}, "exposure": 2},
    )


@pytest.mark.parametrize(("arguments", "options", "again", "new"), list(batches()))
def test_a_batch(arguments, options, again, new):
    many = zj.fit_many(*arguments, **options, progress=False)
    copy, label = reloaded(many), list(many)[-1]
    same(copy.tidy(), many.tidy())
    same(copy.n_dropped, many.n_dropped)
    same(copy.predict(**new), many.predict(**new))
    assert copy._repr_html_() == many._repr_html_()
    for use in (
        copy.predict,
        lambda: copy[label],
        lambda: copy.lr_test(("zero", many.params["zero"].columns[1])),
    ):
        with pytest.raises(zj.InputError, match="needs the fitted rows"):
            use()
    for whole in (reloaded(copy, **again), reloaded(many, rows=True)):
        same(whole.residuals(), many.residuals())
        same(whole[label].tidy(), many[label].tidy())
    data = again["data"]
    other = (data[0][::-1], *data[1:]) if isinstance(data, tuple) else data.iloc[::-1]
    with pytest.raises(zj.InputError, match="not the data"):
        reloaded(many, **again | {"data": other})


def test_one_fit_of_a_batch_takes_its_own_response_again():
    data = DATA.assign(k=DATA.y.to_numpy()[::-1])
    member = zj.fit_many("y + k ~ x | z", data, exposure="t", progress=False)["k"]
    same(inference.residuals(reloaded(member, data)), inference.residuals(member))


def test_one_fit_of_a_matrix_takes_its_own_row_again():
    Y = np.array([DATA.y, DATA.y[::-1]], float)
    Y[1, 5] = np.nan
    exposure = np.array([DATA.t, DATA.t[::-1]])
    member = zj.fit_many("~ x | z", DATA, responses=Y, exposure=exposure, progress=False).iloc[1]
    for own in (Y[1], sparse.csr_array(Y[[1]])):
        whole = reloaded(member, DATA, responses=own, exposure=exposure[1])
        same(inference.residuals(whole), inference.residuals(member))
    again = reloaded(whole, DATA, responses=Y[1], exposure=exposure[1])
    assert str(again.summary()) == str(member.summary())
    for wrong, message in ((None, "its own row"), (Y, "shape"), (Y[1] + 1, "not the data")):
        with pytest.raises(zj.InputError, match=message):
            reloaded(member, DATA, responses=wrong, exposure=exposure[1])


def test_no_file_names_the_categories_of_rows_that_were_never_given(tmp_path):
    data = DATA.assign(clinic=pd.Categorical([f"Clinic {k % 3}" for k in range(400)]))
    data = data[data.clinic != "Clinic 2"]
    many = zj.fit_many("y ~ x | z", data, by="clinic", progress=False)
    plain = zj.fit("y ~ I(clinic == 'Clinic 1') | z", data)
    assert b"Clinic 2" not in pickle.dumps(plain)
    for result in (many, plain):
        for rows in (False, True):
            result.save(tmp_path / "result", rows=rows)
            assert b"Clinic 1" in contents(tmp_path / "result")
            assert b"Clinic 2" not in contents(tmp_path / "result")


def test_a_batch_without_rows_does_not_guess_for_a_doubtful_fit():
    data = DATA.assign(k=DATA.y + 1)
    with warnings.catch_warnings(action="ignore", category=zj.FitWarning):
        many = zj.fit_many("y + k ~ x | z", data, exposure="t", progress=False)
    with pytest.warns(zj.FitWarning, match="1 of the 2 fits .* predict NaN"):
        copy = reloaded(many)
    with pytest.warns(zj.FitWarning, match="only the fitted rows can show"):
        found = copy.predict(NEW[:3])
    same(found.loc["y"], many.predict(NEW[:3]).loc["y"])
    assert found.loc["k"].isna().all()


def test_a_posterior():
    post, data = samples.mixture(), samples.catches()
    copy = reloaded(post)
    assert str(copy.summary()) == str(post.summary())
    np.testing.assert_equal([copy.samples, copy.sample_stats], [post.samples, post.sample_stats])
    same(copy.predict(data[:4], quantile=0.9), post.predict(data[:4], quantile=0.9))
    same(copy.simulate(3, seed=0, data=data[:4]), post.simulate(3, seed=0, data=data[:4]))
    with pytest.raises(zj.InputError, match="needs the fitted rows"):
        copy.waic()
    for whole in (reloaded(post, data), reloaded(post, rows=True)):
        assert whole.waic().estimate == pytest.approx(post.waic().estimate, rel=1e-12)


def test_a_study_is_loaded_and_extended():
    def run(replicates):
        truth = {"base": [1.0, 0.3], "zero": [0.5, 0.2]}
        return zj.studies.study(
            "~ x | z", frame(), params=truth, replicates=replicates, seed=5, progress=False
        )

    first = reloaded(run(range(4)))
    same(first.merge(run(range(4, 8))).tidy(), run(8).tidy())
    assert repr(first) == repr(run(4))


def test_a_function_that_cannot_be_checked_says_so_unless_the_data_check_it():
    def is_odd(names):
        return names.str.endswith(("t 1", "t 3", "t 5", "t 7", "t 9", "t 11", "t 13"))

    fitted = zj.fit("y ~ is_odd(name)", DATA, inflation="none")
    with pytest.warns(zj.DataWarning, match="Cannot check that 'is_odd'"):
        reloaded(fitted, objects={"is_odd": is_odd})
    same(reloaded(fitted, DATA, objects={"is_odd": is_odd}).predict(), fitted.predict())
    with pytest.raises(zj.InputError, match="not the data"):
        reloaded(fitted, DATA, objects={"is_odd": lambda names: names.str.endswith("t 2")})


def test_a_column_that_was_not_stored_is_asked_for_by_its_values():
    stored = reloaded(fit(), rows=True)
    with pytest.raises(zj.InputError, match="keeps only the columns that its model uses"):
        inference.with_covariance(stored, cluster="site")
    ours, theirs = (inference.with_covariance(each, cluster=DATA.site) for each in (stored, fit()))
    same(ours.bse, theirs.bse)


@pytest.mark.parametrize("value", [None, "text"])
def test_an_edited_field_is_refused_on_loading_or_does_no_harm(tmp_path, value):
    fit().save(tmp_path / "whole")
    with zipfile.ZipFile(tmp_path / "whole") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["zijax.json"])
    for field in document["record"]:
        edited = json.dumps(document | {"record": document["record"] | {field: value}})
        with zipfile.ZipFile(tmp_path / "edited", "w") as archive:
            for name, content in (members | {"zijax.json": edited}).items():
                archive.writestr(name, content)
        try:
            loaded = zj.load(tmp_path / "edited")
        except zj.InputError:
            continue
        assert "Intercept" in str(loaded.summary()), field
        same(loaded.predict(NEW.dropna()), fit().predict(NEW.dropna()))
