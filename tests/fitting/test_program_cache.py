"""What the cache of programs stores and serves. A new `Program` stands for a new process."""

import contextlib
import errno
import functools
import gc
import os
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import zijax as zj
from tests.cases import CASES
from tests.extension_cases import EXTENSION_CASES
from zijax.bayes.density import potential
from zijax.bayes.runner import advance_lanes
from zijax.engine import tolerances
from zijax.engine.search import begin
from zijax.families.poisson import Poisson
from zijax.models.resolve import make_model
from zijax.numerics.elementary import softplus
from zijax.running import rowwise
from zijax.running.cache import folder, keys, program
from zijax.running.cache.descriptions import Describer, NotDescribable
from zijax.running.cache.program import Program

Y, ETA = np.arange(4.0), np.linspace(-1, 1, 4)
POISSON = make_model("poisson", "none")
EXPECTED = stats.poisson.logpmf(Y, np.exp(ETA))

on_posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes.")


class Cache:
    def __init__(self, place):
        self.folder, self.compiled = place / "programs", 0

    @property
    def entries(self):
        return sorted(self.folder.glob("*"))

    def compiles(self):
        """Whether a new process has to compile. Either way its answer must be right."""
        before = self.compiled
        np.testing.assert_allclose(fresh()(POISSON, (Y, {"base": ETA})), EXPECTED)
        return self.compiled > before


def fresh(function=rowwise._log_prob):
    return Program(function, {}, dict)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    cache, compile_it = Cache(tmp_path), Program._compile

    def counted(*arguments):
        cache.compiled += 1
        return compile_it(*arguments)

    monkeypatch.setenv("ZIJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(Program, "_compile", counted)
    monkeypatch.setattr(keys, "_first_seen", functools.cache(dict))
    return cache


def key_of(*call):
    return keys.program_key(call, jax.devices()[0], program._trace_context())


def test_a_program_is_compiled_once(cache):
    assert [cache.compiles(), cache.compiles()] == [True, False]


def test_a_loaded_programs_results_have_the_types_of_a_compiled_ones(cache):
    arguments = POISSON, (Y, {"base": ETA})
    compiled, loaded = (Program(rowwise._log_prob, {}, dict)(*arguments) for _ in range(2))
    assert cache.compiled == 1 and jax.typeof(loaded) == jax.typeof(compiled)
    # A loop refuses to carry a value whose type its body does not give back.
    jax.lax.while_loop(lambda values: values[0] < 0, lambda _: jnp.ones(4), loaded)


def test_an_empty_variable_turns_it_off(cache, monkeypatch, tmp_path):
    monkeypatch.setenv("ZIJAX_CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)
    assert cache.compiles() and cache.compiles() and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda whole: whole[:-1], lambda whole: whole[:900] + b"??" + whole[902:]],
)
def test_a_damaged_entry_is_replaced(cache, damage, capfd):
    cache.compiles()
    [entry] = cache.entries
    entry.write_bytes(damage(entry.read_bytes()))
    assert [cache.compiles(), cache.compiles()] == [True, False]
    assert capfd.readouterr() == ("", "")


def test_an_entry_under_another_name_is_not_read(tmp_path):
    folder.write_entry(tmp_path, "a" * 64, b"content")
    assert folder.read_entry(tmp_path, "a" * 64) == b"content"
    (tmp_path / ("a" * 64)).rename(tmp_path / ("b" * 64))
    assert folder.read_entry(tmp_path, "b" * 64) is None


def test_a_full_disk_or_no_folder_only_means_compiling(cache, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folder, "_checksum", full)
    assert cache.compiles() and not cache.entries
    (tmp_path / "file").touch()
    monkeypatch.setenv("ZIJAX_CACHE_DIR", str(tmp_path / "file" / "below"))
    assert cache.compiles()


@on_posix
def test_only_the_users_own_entries_are_read(cache, monkeypatch):
    cache.compiles()
    [entry] = cache.entries
    assert [path.stat().st_mode & 0o777 for path in (cache.folder, entry)] == [0o700, 0o600]
    read = functools.partial(folder.read_entry, cache.folder, entry.name)
    for path, private in [(cache.folder, 0o700), (entry, 0o600)]:
        for others in (0o020, 0o002):
            path.chmod(private | others)
            assert read() is None
        path.chmod(private)
    assert read()
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert read() is None and folder.cache_folder() is None


def test_the_least_recently_used_entry_goes(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "MOST_BYTES", 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(9000))
    for age, letter in enumerate("abc"):
        folder.write_entry(tmp_path, letter * 64, bytes(1000))
        os.utime(tmp_path / (letter * 64), (age, age))
    folder.read_entry(tmp_path, "a" * 64)
    folder.write_entry(tmp_path, "d" * 64, bytes(1000))
    assert sorted(path.name[0] for path in tmp_path.iterdir()) == ["a", "c", "d", "n"]


def test_a_reader_among_writers_gets_a_whole_entry(tmp_path):
    def write_and_read(turn):
        folder.write_entry(tmp_path, "a" * 64, bytes([turn]) * 200_000)
        return folder.read_entry(tmp_path, "a" * 64)

    with ThreadPoolExecutor(4) as pool:
        assert {len(set(each)) for each in pool.map(write_and_read, range(40))} == {1}
    assert len(list(tmp_path.iterdir())) == 1


def test_threads_compile_once_between_them(cache):
    shared = fresh()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: shared(POISSON, (Y, {"base": ETA})), range(4)))
    np.testing.assert_allclose(found, [EXPECTED] * 4)
    assert cache.compiled == 1


def test_each_kind_of_array_has_its_own_entry(cache):
    kinds = [np.float64(0), np.float32(0), np.zeros(1), jnp.asarray(0.0)]
    for _ in range(2):
        found = [fresh(softplus)(each) for each in kinds]
        assert [jax.typeof(each).shape for each in found] == [(), (), (1,), ()]
        assert cache.compiled == len(cache.entries) == 4


def test_it_works_under_a_trace_and_for_debugging(cache):
    shared = fresh()

    def total(eta):
        return shared(POISSON, (Y, {"base": eta})).sum()

    total(ETA)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(ETA), Y - np.exp(ETA))
    np.testing.assert_allclose(jax.jit(lambda: total(ETA))(), EXPECTED.sum())
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        total(ETA * np.nan)


def test_static_leaves_go_in_and_come_out():
    shared = fresh(lambda x, *, by: {"x": x * float(by), "kind": type(by).__name__})
    found = [shared(np.float64(3), by=by) for by in (1, 1.0, True, 2)]
    assert [each["kind"] for each in found] == ["int", "float", "bool", "int"]
    assert found[3]["x"] == 6


def test_jax_can_free_the_programs(cache):
    from jax._src.util import _caches

    shared = fresh(lambda x: x)
    shared(Y)
    alive = weakref.ref(shared)
    del shared
    assert program._slot in _caches  # Clearing them all would slow the tests that follow.
    program._slot.cache_clear()
    gc.collect()
    assert alive() is None


def test_every_setting_that_shapes_a_program_is_in_its_key(cache, monkeypatch):
    settings = [
        contextlib.nullcontext(),
        jax.enable_x64(False),
        jax.default_matmul_precision("highest"),
        jax.threefry_partitionable(False),
        jax.default_prng_impl("rbg"),
    ]
    found = []
    for setting in settings:
        with setting:
            found.append(key_of(begin))
    optimised = jax.config.values["jax_disable_most_optimizations"]
    for value in (not optimised, optimised):
        jax.config.update("jax_disable_most_optimizations", value)
        found.append(key_of(begin))
    assert found.pop() == found[0]
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    found.append(key_of(begin))
    assert None not in found and len(set(found)) == len(found)


def test_a_patched_constant_changes_the_key_and_ends_storing(cache):
    before = key_of(begin)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tolerances, "TIE", 0.5)
        patched = key_of(begin)
    assert before.may_store and patched.digest != before.digest and not patched.may_store
    assert key_of(begin) == (before.digest, False)


def test_a_patched_method_is_neither_served_nor_stored(cache, monkeypatch):
    cache.compiles()
    log_constant = Poisson.log_constant
    monkeypatch.setattr(
        Poisson, "log_constant", functools.wraps(log_constant)(lambda *a: log_constant(*a))
    )
    assert cache.compiles() and cache.compiles() and len(cache.entries) == 1


def test_a_patch_of_jax_is_neither_served_nor_stored(cache, monkeypatch):
    cache.compiles()
    exp = jnp.exp
    monkeypatch.setattr(jnp, "exp", functools.wraps(exp)(lambda x: exp(x)))
    assert cache.compiles() and cache.compiles() and len(cache.entries) == 1


def test_a_trace_from_under_a_lifted_patch_is_not_stored(cache):
    eta, y = np.linspace(-1, 1, 23), np.zeros(23)  # A length that nothing else has traced.
    model = make_model("geometric", "none")
    with pytest.MonkeyPatch.context() as patch, jax.numpy_rank_promotion("allow"):
        patch.setattr("zijax.numerics.elementary._log1p_odds", jnp.zeros_like)
        wrong = jax.jit(model.log_prob)(y, {"base": eta})
    with jax.numpy_rank_promotion("allow"):
        stored = Program(rowwise._log_prob, {}, dict)(model, (y, {"base": eta}))
    expected = -np.log1p(np.exp(eta))
    assert len(cache.entries) == 1 and not np.allclose(wrong, expected)
    np.testing.assert_allclose(stored, expected)


def test_the_users_code_has_no_key(cache):
    class Mine(Poisson):
        __module__, __qualname__ = Poisson.__module__, Poisson.__qualname__

    weights = zj.families.PowerSeries(lambda y: -y)
    for family in (Mine(), weights):
        assert key_of(jax.tree.flatten(make_model(family, "none"))) is None
    for value in (test_the_users_code_has_no_key, jnp.exp, object(), rowwise.log_prob.__call__):
        with pytest.raises(NotDescribable):
            Describer()(value)


def test_values_that_differ_have_different_descriptions():
    values = [1, 1.0, True, "1", (1,), [1], 0.0, -0.0, 0.1, 0.1 + 2e-17, np.float32(1), None]
    values += [np.arange(2000), np.where(np.arange(2000) == 999, 0, np.arange(2000))]
    assert len(set(map(Describer(), values))) == len(values)


def test_every_built_in_model_has_a_key_of_its_own(cache):
    models = {case.id: case.model for case in CASES}
    models |= {case.name: case.model for case in EXTENSION_CASES}
    found = {}
    for name, model in models.items():
        leaves, structure = jax.tree.flatten(model)
        found[name] = key_of(begin, structure, [each for each in leaves if not eqx.is_array(each)])
    assert [name for name, key in found.items() if key is None] == [
        "poisson-basis",
        "poisson-custom",
    ]


def test_a_samplers_key_has_the_version_of_numpyro(cache, monkeypatch):
    before = key_of(advance_lanes)
    monkeypatch.setattr("numpyro.__version__", "99")
    assert key_of(advance_lanes).digest != before.digest


def test_a_function_has_a_key_where_compiled_is_its_decorator(cache):
    assert key_of(potential.function)
