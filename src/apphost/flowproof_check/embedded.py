"""The first code that flowproof-check runs: it makes the package importable from the text built into the program."""
import gc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Optional


class EmbeddedFinder:
    def __init__(self, sources: dict[str, str]) -> None:
        self.sources = sources

    def find_spec(self, name: str, path: object = None, target: object = None) -> Optional[ModuleSpec]:
        stem = name.replace(".", "/")
        for file in (f"{stem}.py", f"{stem}/__init__.py"):
            if file in self.sources:
                is_package = file.endswith("__init__.py")
                return ModuleSpec(name, self, origin=file, is_package=is_package)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ and module.__spec__.origin
        file = module.__spec__.origin
        exec(compile(self.sources[file], f"<{file}>", "exec"), vars(module))


def run(sources: dict[str, str]) -> int:
    # Modules and snapshots live to the end, and the collector would look through them again and again.
    gc.set_threshold(200_000, 20, 1000)
    sys.meta_path.insert(0, EmbeddedFinder(sources))
    from flowproof_check.cli import main
    return main(sys.argv[1:])
