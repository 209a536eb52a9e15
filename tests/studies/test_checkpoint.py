"""A study that is interrupted, and resumes."""

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from tests.batches import quietly
from zijax.studies import study


class Interrupted:
    """An estimator that is stopped after so many calls."""

    def __init__(self, calls=np.inf, shift=0.0):
        self.limit, self.shift, self.calls = calls, shift, 0

    def __call__(self, data):
        self.calls += 1
        if self.calls > self.limit:
            raise KeyboardInterrupt
        if data["y"].sum() % 7 == 0:
            raise ValueError("a multiple of seven")
        return {"Intercept": np.log(data["y"].mean()) + self.shift}


def overdispersed(rng, size, params):
    y = rng.negative_binomial(2, 2 / (2 + np.exp(params["base", "Intercept"])), size)
    return y.astype(float)


def run(estimator, **options):
    options = {
        "params": {"base": {"Intercept": 1}},
        "grid": {"Intercept": [0, 1]},
        "models": {"ours": {}, "mine": estimator},
        "replicates": 40,
        "sizes": 30,
    } | options
    return quietly(study, "~ 1", inflation="none", **options)


@pytest.mark.parametrize("generator", [None, overdispersed])
def test_a_resumed_study_is_the_uninterrupted_one(tmp_path, generator):
    options = {"generator": generator, "checkpoint": tmp_path / "study.zijax"}
    with pytest.raises(KeyboardInterrupt):
        run(Interrupted(50), **options)
    partial = zj.load(options["checkpoint"])
    done = len(partial.params.loc["mine"])
    assert 40 <= done <= 50 and f"has {2 * done} of its study's 160 fits" in partial.notes[0]

    resumed = run(second := Interrupted(), **options)
    assert second.calls <= 80 - done + 6
    whole = run(Interrupted(), generator=generator, seed=partial.seed)
    for result in (resumed, zj.load(options["checkpoint"]), run(Interrupted(6), **options)):
        for name in ("params", "bse", "failures"):
            found, expected = getattr(result, name), getattr(whole, name)
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
        assert repr(result) == repr(whole)
    assert list(tmp_path.iterdir()) == [options["checkpoint"]]


def test_another_studys_file_is_refused_and_left_alone(tmp_path):
    path, saved, text = (tmp_path / name for name in ("checkpoint", "saved", "text"))
    few = {"replicates": 4, "seed": 0, "generator": overdispersed}
    run(Interrupted(), **few, checkpoint=path)
    run(Interrupted(), **few).save(saved)
    text.write_text("notes")
    before = {each: each.read_bytes() for each in (path, saved, text)}

    def doubled(rng, size, params):
        return 2 * overdispersed(rng, size, params)

    doubled.__name__ = overdispersed.__name__
    for estimator, changes in [
        (Interrupted(shift=0.01), {}),
        (Interrupted(), {"seed": 1}),
        (Interrupted(), {"replicates": 5}),
        (Interrupted(), {"sizes": 31}),
        (Interrupted(), {"grid": {"Intercept": [0, 2]}}),
        (Interrupted(), {"generator": None}),
        (Interrupted(), {"generator": doubled}),
        (Interrupted(), {"estimands": {"median": 1}}),
        (Interrupted(), {"models": {"ours": {"penalty": 1}, "mine": Interrupted()}}),
        (Interrupted(), {"checkpoint": saved}),
        (Interrupted(), {"checkpoint": text}),
    ]:
        with pytest.raises(zj.InputError, match="not a checkpoint of this study"):
            run(estimator, **few | {"checkpoint": path} | changes)
    assert before == {each: each.read_bytes() for each in before}


def test_a_repaired_estimator_or_another_estimand_is_another_study(tmp_path):
    def estimator(strict):
        def log_mean(data):
            if strict and data["y"].sum() % 7 == 0:
                raise ValueError("a multiple of seven")
            return {"Intercept": np.log(data["y"].mean())}

        return log_mean

    options = {"seed": 0, "checkpoint": tmp_path / "estimator"}
    assert len(run(estimator(strict=True), **options).failures)
    with pytest.raises(zj.InputError, match="'mine' no longer gives"):
        run(estimator(strict=False), **options)

    # Both powers have the true values 0 and 1.
    options = {"seed": 0, "checkpoint": tmp_path / "estimand", "models": {"ours": {}}}
    run(None, **options, estimands={"power": lambda params: params["Intercept"] ** 2})
    with pytest.raises(zj.InputError, match="'ours' no longer gives"):
        run(None, **options, estimands={"power": lambda params: params["Intercept"] ** 3})


def test_a_file_that_appears_meanwhile_is_not_overwritten(tmp_path):
    def intruder(data):
        (tmp_path / "checkpoint").write_text("notes")
        return {"Intercept": 0}

    with pytest.raises(zj.InputError, match="not a checkpoint"):
        run(intruder, checkpoint=tmp_path / "checkpoint")
    assert (tmp_path / "checkpoint").read_text() == "notes"
