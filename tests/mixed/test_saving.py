"""A mixed fit's journey through a file."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from tests.mixed.shared_fits import correlated, intercepts, sloped_groups, small_groups
from tests.saving.round_trips import reloaded
from zijax.engine.totals import VARIANCES
from zijax.saving.archive import read_archive, write_archive

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


@functools.cache
def without_extra_zeros():
    """The zero part runs away, so the fit has a null space."""
    data = small_groups(deviation=0.3)
    data = data.assign(y=data["y"] + (np.arange(len(data)) % 9 > 0))
    return zj.fit("y ~ x + (1 | site)", data, inflation="mixture"), data


FITS = {
    "quadrature": lambda: (intercepts(), small_groups()),
    "correlated": lambda: (correlated(), sloped_groups()),
    "boundary": without_extra_zeros,
}


def assert_same(loaded, fit, new):
    same = functools.partial(pd.testing.assert_frame_equal, check_exact=True)
    assert str(loaded.summary()) == str(fit.summary())
    same(loaded.tidy(), fit.tidy())
    same(loaded.cov_params(), fit.cov_params())
    same(loaded.group_effects(), fit.group_effects())
    for groups in ("fitted", "zero", "average"):
        np.testing.assert_array_equal(*(each.predict(new, groups=groups) for each in (loaded, fit)))
        same(*(zj.inference.predict_interval(each, new, groups=groups) for each in (loaded, fit)))


@pytest.mark.parametrize("name", FITS)
def test_a_mixed_fit_is_the_same_with_and_without_its_rows(name):
    fit, data = FITS[name]()
    assert fit._fitted.has_null_space == (name == "boundary")
    bare, whole, new = reloaded(fit), reloaded(fit, rows=True), data[::97]
    shuffled = reloaded(fit, data.sample(frac=1, random_state=0))
    for loaded in (bare, reloaded(bare), whole, shuffled):
        assert_same(loaded, fit, new)
    pd.testing.assert_series_equal(whole.predict(), fit.predict(), check_exact=True)
    pd.testing.assert_series_equal(shuffled.predict().sort_index(), fit.predict())
    with pytest.raises(zj.InputError, match="rows"):
        bare.predict()


def test_rows_in_other_groups_are_refused():
    data = small_groups()
    with pytest.raises(zj.InputError, match="not the data"):
        reloaded(intercepts(), data.assign(site=np.roll(data["site"], 1)))


def test_the_quadrature_and_the_start_are_kept():
    first = correlated()
    fit = zj.fit(
        first.formula,
        sloped_groups(),
        inflation="mixture",
        quadrature=np.int64(1),
        start=first.params,
    )
    ours, theirs = reloaded(fit)._fitted.options, fit._fitted.options
    assert ours.quadrature == 1
    assert VARIANCES in ours.start
    np.testing.assert_equal(ours.start, theirs.start)


DAMAGE = {
    "no groups": lambda record: record.pop("groups"),
    "effects": lambda record: record["groups"].update(effects=np.zeros(119)),
    "slopes": lambda record: record["groups"].update(slopes=np.zeros((120, 4))),
    "factors": lambda record: record["groups"].update(covariances=[]),
    "covariances": lambda record: record["groups"].update(covariances=[np.zeros((3, 3, 39))]),
    "singular": lambda record: record["groups"].update(singular=np.zeros(3)),
    "nodes": lambda record: record["groups"]["accuracy"].update(nodes=None),
    "no variances": lambda record: record.update(coefficients=record["coefficients"][:4]),
    "start": lambda record: record.update(start_variances=np.ones(5)),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_field_is_refused(tmp_path, damage):
    correlated().save(path := tmp_path / "fit")
    damage(record := copy.deepcopy(read_archive(path)))
    write_archive(path, record)
    with pytest.raises(zj.InputError, match="is damaged"):
        zj.load(path)
