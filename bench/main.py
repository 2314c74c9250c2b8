"""Runs benchmarks by name. Each module of this folder lists its own in BENCHMARKS.

NAME=NUMBER passes a size to one that takes it."""
import importlib
import inspect
import sys
from pathlib import Path

MODULES = [importlib.import_module(path.stem) for path in sorted(Path(__file__).parent.glob("*.py"))
           if path.stem != "main"]
BY_NAME = {run.__name__: run for module in MODULES for run in module.BENCHMARKS}


def is_known(word: str) -> bool:
    name, has_size, size = word.partition("=")
    return name in BY_NAME and (not has_size or size.isdecimal() and bool(inspect.signature(BY_NAME[name]).parameters))


if __name__ == "__main__":
    if not sys.argv[1:] or not all(map(is_known, sys.argv[1:])):
        print("\n".join(f"{name:15} {run.__doc__}" for name, run in BY_NAME.items()))
        sys.exit(2)
    for word in sys.argv[1:]:
        print(f"== {word}", flush=True)
        name, *size = word.split("=")
        BY_NAME[name](*map(int, size))
