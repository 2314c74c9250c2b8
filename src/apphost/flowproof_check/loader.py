"""Loads the user's modules: instrumented, with substitutes for what is not deterministic, and with `ryu` as os-ken."""
import ast
import builtins
import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, Callable, Optional

from _flowproof import Error, read_input

from . import findings, substitutes
from .instrument import HOOKS, Instrumenter

MAX_SOURCE_BYTES = 1 << 22
MAX_STATEMENTS = 10_000_000  # in one step


def read_source(path: str) -> str:
    raw = Path(path)
    if raw.is_file() and raw.stat().st_size <= MAX_SOURCE_BYTES:
        try:
            # Python's own rules go first, because they know of coding lines.
            if "\0" not in (text := importlib.util.decode_source(raw.read_bytes())):
                return text
        except (SyntaxError, UnicodeDecodeError, OSError):
            pass
    return read_input(path, MAX_SOURCE_BYTES).decode(errors="replace")


class Loader:
    """Takes every module for the user's that is not installed with Python."""

    def __init__(self) -> None:
        self.modules: list[ModuleType] = []
        self.statements: list[tuple[str, int, str]] = []
        self.trail: list[int] = []  # the statements that have run in this step
        self.covered: set[int] = set()
        self.names: set[str] = set()  # of the attributes that the code mentions
        self.constants: dict[object, None] = {}  # that it spells, in order
        self.draws_numbers = False
        self.on_load: Callable[[ModuleType], None] = lambda module: None
        self.builtins = {**vars(builtins), **HOOKS, "__fp_ran__": self.trail.append, "__import__": self._import,
                         "__fp_turn__": self._turn, "open": substitutes.open_file, "iter": substitutes.iterate}
        sys.meta_path.insert(1, self)

    def _turn(self) -> None:
        if len(self.trail) > MAX_STATEMENTS:
            findings.refuse(f"this loop seems endless: the handler has run {MAX_STATEMENTS:,} statements")

    def take_trail(self) -> tuple[int, ...]:
        trail = tuple(self.trail)
        self.covered.update(trail)
        self.trail.clear()
        return trail

    def load(self, path: str, name: str) -> ModuleType:
        """Runs a file as a module. Raises Error."""
        folder = str(Path(path).resolve().parent)
        if folder not in sys.path:
            sys.path.append(folder)
        spec = ModuleSpec(name, self, origin=path)  # type: ignore[arg-type]
        spec.has_location = True
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            self.exec_module(module)
        except Error:
            raise
        except BaseException as error:
            findings.raise_any_refusal()
            text = findings.explained(error)
            raise Error(text if findings.user_frames(error) or isinstance(error, SyntaxError) else f"{path}: {text}")
        findings.raise_any_refusal()
        return module

    def find_spec(self, name: str, path: Any = None, target: object = None) -> Optional[ModuleSpec]:
        if name == "ryu" or name.startswith("ryu."):
            return ModuleSpec(name, RyuAlias(), is_package=True)  # type: ignore[arg-type]
        if name in sys.builtin_module_names:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and spec.origin.endswith(".py") and not self._is_installed(spec.origin):
            spec.loader = self  # type: ignore[assignment]
            return spec
        return None

    @staticmethod
    def _is_installed(file: str) -> bool:
        path = Path(file)
        is_standard = path.is_relative_to(Path(ast.__file__).parent)
        return is_standard or "site-packages" in path.parts or "dist-packages" in path.parts

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__file__
        tree = ast.parse(read_source(module.__file__), module.__file__)
        self.names |= {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        self.constants.update((node.value, None) for node in ast.walk(tree) if isinstance(node, ast.Constant))
        tree = ast.fix_missing_locations(Instrumenter(module.__file__, self.statements).visit(tree))
        vars(module).update({"__builtins__": self.builtins, findings.USER_MARK: True})
        exec(compile(tree, module.__file__, "exec", dont_inherit=True), vars(module))
        self.modules.append(module)
        self.on_load(module)

    def _import(self, name: str, scope: Any = None, local: Any = None, names: Any = (), level: int = 0) -> ModuleType:
        self.draws_numbers |= name in ("random", "secrets")
        substitute = substitutes.module(name) if level == 0 else None
        return substitute or builtins.__import__(name, scope, local, names, level)


class RyuAlias:
    """Gives os-ken's own module, so that its classes are the same under both names."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        if name == "ryu.app":
            return  # it stays a package of its own, so that each name in it comes here
        if name == "ryu.app.wsgi":
            sys.modules[name] = importlib.import_module(f"{__package__}.wsgi")
            return
        # Ryu's sample applications are not part of os-ken, but a copy may lie beside the user's.
        beside = name.removeprefix("ryu.app.") if name.startswith("ryu.app.") else None
        for other in ("os_ken" + name.removeprefix("ryu"), beside):
            try:
                if other:
                    sys.modules[name] = importlib.import_module(other)
                    return
            except ModuleNotFoundError as error:
                if error.name != other:
                    raise
        hint = f"; put a copy of {beside}.py beside the application" if beside else ""
        findings.refuse(f"os-ken has nothing that stands for {name}{hint}")
