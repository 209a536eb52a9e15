"""Run one task with one tool, in a process of its own, and print the result as JSON.

python bench/fits/worker.py TOOL TASK ARGUMENT ...
"""

import importlib
import json
import sys
import warnings

R_PACKAGES = ("pscl", "glmmTMB")


def main(tool, task, *words):
    arguments = [int(word) if word.isdigit() else word for word in words]
    if tool in (*R_PACKAGES, "glmGamPoi"):
        tool, arguments = "r", [tool, *arguments]
    adapter = importlib.import_module(f"with_{tool}")
    warnings.simplefilter("ignore")
    print(json.dumps(getattr(adapter, task)(*arguments)))


if __name__ == "__main__":
    main(*sys.argv[1:])
