"""What a wide fit's covariance holds beyond the dense roots."""

from dataclasses import fields, replace

from zijax.results.covariance import Covariance
from zijax.results.wide_covariance import LevelMeat, WideCovariance
from zijax.saving.archive import Record
from zijax.saving.values import encode_matrix, shaped, shaped_matrix

_MATRICES = ("level_root", "level_null_root", "level_null_basis", "rivals")


def encode_levels(covariance: Covariance) -> Record:
    """The field `levels`, if the covariance is wide."""
    if not isinstance(covariance, WideCovariance):
        return {}
    matrices = {name: encode_matrix(getattr(covariance, name)) for name in _MATRICES}
    return {"levels": matrices | {"in_levels": covariance.in_levels}}


def decode_levels(record: Record, outer: Covariance) -> WideCovariance:
    """The whole covariance, given its dense roots."""
    width = len(outer.estimable)
    return WideCovariance(
        **{each.name: getattr(outer, each.name) for each in fields(Covariance)},
        **{
            name: shaped_matrix(record[name], width, record[name]["shape"][1]) for name in _MATRICES
        },
        in_levels=shaped(record["in_levels"], width, kinds="b"),
    )


def encode_meat(covariance: Covariance) -> Record:
    """The field `level_meat`, if the covariance is a wide fit's sandwich."""
    if not isinstance(covariance, WideCovariance) or covariance.meat is None:
        return {}
    return {"level_meat": {k: encode_matrix(v) for k, v in covariance.meat._asdict().items()}}


def with_meat(record: Record, covariance: Covariance) -> Covariance:
    """The covariance with what `encode_meat` gave. That of a wide fit can only be a sandwich."""
    if not isinstance(covariance, WideCovariance):
        return covariance
    own, count = record["level_meat"], covariance.level_root.shape[1]
    sides = (shaped_matrix(own[k], count, own["left"]["shape"][1]) for k in ("left", "right"))
    cross = shaped(own["cross"], count, len(covariance.factor))
    return replace(covariance, meat=LevelMeat(cross, *sides))
