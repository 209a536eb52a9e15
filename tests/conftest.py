"""Settings shared by every test."""

import gc
import os
import re
import tempfile
import time
from pathlib import Path

import jax
import pytest

from tests.quick import QUICK

jax.config.update("jax_enable_x64", True)

# The tests' data are small, so nearly all their time is compilation. These settings shorten it.
if not os.environ.get("ZIJAX_TEST_OPTIMISED"):
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11) and "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"

# JAX's caches make a large heap, which full collections would otherwise walk again and again.
gc.set_threshold(20_000, 20, 50)

# Workers and subprocesses inherit these caches, and so compile each program once between them.
# zijax's holds the built-in models' fits, and JAX's the rest. A developer who names a folder for
# JAX's gets it alone, since its entries outlast most edits of the source.
if "JAX_COMPILATION_CACHE_DIR" in os.environ:
    os.environ.setdefault("ZIJAX_CACHE_DIR", "")
else:
    # CI names a folder, so that one run can use what another compiled.
    if not (_folder := os.environ.get("ZIJAX_TEST_CACHE")):
        _cache = tempfile.TemporaryDirectory(prefix="zijax-tests-")
        _folder = _cache.name
    os.environ["ZIJAX_CACHE_DIR"] = _folder
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
    jax.config.update("jax_compilation_cache_dir", _folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

_MAPPINGS, _last_look = Path("/proc/self/maps"), 0.0

# Tests that cost most to compile. A quicker test of the same code stays in the suite.
_THOROUGH = re.compile(
    r"compoisson|doublepoisson"
    r"|test_every_model_recovers_its_parameters\[(?!poisson-(mul|mix|hur|add|none)|negbin-|geo|bin)"
    r"|test_a_fit_to_public_data_matches_glmmtmb.*genpoisson"
    r"|test_a_batch_is_its_single_fits|test_real_genes.py"
    r"|test_gibbs_matches_nuts|test_bounded_and_heavy_tailed_priors|test_svi_is_near_nuts"
    r"|test_groups.py::test_against_glmmtmb\[1"
    r"|test_tau_without_enough_variation.*negbin"
    r"|test_cox_snell_for_a_continuous_family"
    r"|test_a_fit_recovers_the_coefficients"
    r"\[(?!(tweedie|gamma-hurdle|tobit|poisson-at-0-and-3|margins)\])"
    r"|test_extension_laws.py::test_extreme_predictors\w+"
    r"\[(?!(tweedie|tobit|poisson-at-0-and-3|bivariate-poisson)\])"
)

# Tests that spend their time running and not compiling, and so need XLA's optimisations.
_HEAVY = re.compile(
    r"test_real_labels_give_discoveries|test_tests_keep_their_size_and_intervals_agree"
    r"|test_an_interval_reaches_a_finite_maximum|test_a_fit_to_public_data.*compoisson"
)

# CI has no time for these: the slowest models of the tests that run through them all, and a few
# slow tests of rare cases.
_EXHAUSTIVE = re.compile(
    r"test_a_random_intercept_maximises_the_integral"
    r"\[(?!(poisson-(mix|hur)|negbin-mix|gamma-hurdle))"
    r"|test_a_batch_is_its_single_fits"
    r"\[(?!(poisson-(mul|mix|hur|add)|negbin-mix|gamma-hurdle))"
    r"|test_a_smooth_recovers_its_curve"
    r"\[(?!(poisson-(mul|mix|hur|none)|negbin-mix|binomial|gamma-hurdle|margins))"
    r"|test_each_model_matches_its_dense_fit\[(?!poisson-(mul|mix|hur|none))"
    r"|test_each_extension_matches_its_dense_fit|test_a_learned_type_beside_a_wide_factor"
    r"|test_each_design_matches_its_dense_fit\[dispersion|test_a_narrow_fit_has_profiles"
    r"|test_lasso_optimality.py::test_every_(model|extension)"
    r"\[(?!(poisson-(mul|mix|hur|add|none|tau\]|at)|negbin-mix|geometric|binomial|gamma-hur|tobit))"
    r"|test_smooth_posteriors.py::test_(one_bend|an_approx.*straight|a_learned_type_finds.*nuts)"
    r"|test_a_fit_recovers_the_coefficients"
    r"\[(negbin-heaped|bivariate|gamma-smooth|invgauss|multinomial|zero-and-n|independent)"
    r"|test_every_model_recovers_its_parameters\[(compoisson|doublepoisson|betabinomial)"
    r"|test_the_gradient_is_that_of_refits\[(no var|corr)|test_the_written_chain_rule\w+\[crossed"
    r"|test_rows_give_what_their_table|test_a_wide_batch_returns\[3|test_a_maximum_with_a_tau_of"
    r"|test_a_smooth_beside_groups_agrees|test_tests_of_zeros_keep_the_group_terms"
    r"|mixed/test_studies.py::test_the_true_model_recovers|test_each_group_of_rows_has_its_own"
    r"|test_several_responses_with_trials|test_members.py::test_several_responses"
    r"|test_an_under_dispersed_double_poisson"
)

# A little of every layer, and all that leans on pandas and formulaic.
_SMOKE = re.compile(
    r"tests/frames/|test_hypotheses.py::test_a_(factor|design|column)|test_names.py"
    r"|test_reference.py|test_plots.py|test_solve.py::test_it_matches_pscl|bayes/test_result.py"
)


def pytest_addoption(parser):
    parser.addoption("--except-quick", action="store_true", help="leave out the quick selection")


def _mark(item):
    for marker, pattern in [
        ("exhaustive", _EXHAUSTIVE),
        ("heavy", _HEAVY),
        ("thorough", _THOROUGH),
    ]:
        if pattern.search(item.nodeid):
            item.add_marker(marker)
            return
    if _SMOKE.search(item.nodeid):
        item.add_marker("smoke")
    is_slow = any(map(item.get_closest_marker, ["exhaustive", "heavy", "manual", "thorough"]))
    if not is_slow and any(pattern.match(item.nodeid) for pattern in QUICK.values()):
        item.add_marker("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        _mark(item)
    if config.getoption("--except-quick"):
        items[:] = [item for item in items if not item.get_closest_marker("quick")]


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each compiled kernel takes memory mappings, and XLA aborts at Linux's limit of 65,530."""
    global _last_look
    if _MAPPINGS.exists() and time.monotonic() > _last_look + 3:
        if _MAPPINGS.read_bytes().count(b"\n") > 40_000:
            jax.clear_caches()
            gc.collect()
        _last_look = time.monotonic()


def pytest_unconfigure():
    if "_cache" in globals():
        _cache.cleanup()
