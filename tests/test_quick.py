"""The quick selection names tests that exist, so that a renaming cannot quietly shrink it."""

from pathlib import Path

from tests.quick import CHOSEN

TESTS = Path(__file__).parent


def test_every_pattern_chooses_a_test():
    unused = []
    for path, names in CHOSEN.items():
        files = TESTS.glob(f"{path}**/test_*.py" if path.endswith("/") else path)
        source = "".join(file.read_text("utf-8") for file in files)
        unused += [(path, name) for name in names.split("|") if f"def test_{name}" not in source]
    assert unused == []
