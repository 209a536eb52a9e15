"""Simulation studies, the bootstrap and bias correction."""

from zijax.studies.correction import correct_bias
from zijax.studies.device import on_device
from zijax.studies.resampling import BootstrapResult, bootstrap
from zijax.studies.result import StudyResult
from zijax.studies.run import study

__all__ = ["BootstrapResult", "StudyResult", "bootstrap", "correct_bias", "on_device", "study"]
