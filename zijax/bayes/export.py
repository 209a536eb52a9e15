"""Export to ArviZ, before and after its version 1."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from zijax.bayes.posterior import Posterior, pointwise
from zijax.bayes.prediction import Setting, replicate
from zijax.frames.dataset import AbsentRows, one_row_each
from zijax.frames.limits import check_size
from zijax.results.prediction import TABLE_COPIES


def _labels(posterior: Posterior) -> tuple[dict, dict]:
    dataset, groupings = posterior.dataset, posterior.groups
    coords = {f"{part}_term": list(terms) for part, terms in dataset.terms.items()}
    dims = {part: [f"{part}_term"] for part in dataset.terms}
    for each in groupings:
        names = [":".join(map(str, v)) if isinstance(v, tuple) else v for v in each.levels]
        coords[f"{each.name}_level"], dims[each.key] = names, [f"{each.name}_level"]
    return coords, dims


def _without_slashes(by_name: Mapping[str, Any]) -> dict[str, Any]:
    return {name.replace("/", "÷"): each for name, each in by_name.items()}


def to_arviz(
    posterior: Posterior,
    samples: Mapping[str, np.ndarray],
    *,
    log_likelihood: bool,
    random: np.random.Generator | None,
) -> Any:
    """An InferenceData or a DataTree. Replicated responses are added if there is a generator."""
    try:
        arviz: Any = importlib.import_module("arviz")
    except ImportError as error:
        raise ImportError(
            "to_arviz needs ArviZ, the extra zijax[arviz]: pip install arviz"
        ) from error
    data, natural, (coords, dims) = posterior.dataset, posterior.flat, _labels(posterior)
    if log_likelihood or random is not None:
        # ArviZ knows nothing of weights.
        data = one_row_each(data, "Exporting values for each observation")
        subject = f"The result for {data.size:,} observations by {len(natural):,} draws"
        advice = "Pass log_likelihood=False and predictive=False."
        check_size(data.size * len(natural), subject, advice, copies=TABLE_COPIES)

    def by_chain(values: np.ndarray) -> np.ndarray:
        shape = (*posterior.draws.natural.shape[:2], len(values), *values.shape[2:])
        return values.swapaxes(0, 1).reshape(shape)

    groups = {"posterior": {name: np.array(each) for name, each in samples.items() if each.size}}
    if not isinstance(data, AbsentRows):
        groups["observed_data"] = {"y": np.array(data.y)}
    if posterior.draws.stats:
        groups["sample_stats"] = posterior.draws.stats
    if log_likelihood:
        groups["log_likelihood"] = {"y": by_chain(pointwise(posterior, data, np.asarray))}
    if random is not None:
        setting = Setting.fitted(posterior, data)
        groups["posterior_predictive"] = {"y": by_chain(replicate(setting, random))}
    dims["y"] = ["observation"]
    if int(arviz.__version__.split(".")[0]) >= 1:
        # A DataTree reads the slash of a slope such as I(x / 10) as a path.
        groups["posterior"], coords = (
            _without_slashes(groups["posterior"]),
            _without_slashes(coords),
        )
        dims = _without_slashes({k: [d.replace("/", "÷") for d in v] for k, v in dims.items()})
        return arviz.from_dict(groups, coords=coords, dims=dims)
    return arviz.from_dict(**groups, coords=coords, dims=dims)
