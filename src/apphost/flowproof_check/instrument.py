"""Rewrites the user's code as it is loaded, so that it reports its lines and goes through hooks.py."""
import ast
from typing import Union

from . import calls, formatting, hooks

Function = Union[ast.FunctionDef, ast.AsyncFunctionDef]

HOOKS = {f"__fp_{hook.__name__}__": hook for hook in (
    calls.callee, formatting.field, formatting.interpolate, hooks.conjunction, hooks.contains, hooks.keyed,
    hooks.left_operand, hooks.modulo, hooks.ordered, hooks.owned)}


def _hook(name: str, at: ast.AST, *arguments: ast.expr) -> ast.expr:
    return ast.copy_location(ast.Call(ast.Name(f"__fp_{name}__", ast.Load()), list(arguments), []), at)


class Instrumenter(ast.NodeTransformer):
    def __init__(self, file: str, statements: list[tuple[str, int, str]]) -> None:
        """Appends the file, line and function of each statement; running one calls __fp_ran__ with its index."""
        self.file = file
        self.statements = statements
        self.function = ""

    def visit_FunctionDef(self, node: Function) -> Function:
        outer, self.function = self.function, self.function or node.name
        documented = ast.get_docstring(node) is not None
        node.body = node.body[:documented] + self._block(node.body[documented:])
        self.function = outer
        return node

    visit_AsyncFunctionDef = visit_FunctionDef

    def _block(self, body: list[ast.stmt]) -> list[ast.stmt]:
        result: list[ast.stmt] = []
        for statement in body:
            if self.function:
                result.append(ast.copy_location(
                    ast.Expr(_hook("ran", statement, ast.Constant(len(self.statements)))), statement))
                self.statements.append((self.file, statement.lineno, self.function))
            result.append(self.visit(statement))
        return result

    def generic_visit(self, node: ast.AST) -> ast.AST:
        for name, value in ast.iter_fields(node):
            if name in ("annotation", "pattern"):
                continue
            if isinstance(value, ast.AST):
                setattr(node, name, self.visit(value))
            elif isinstance(value, list) and value and isinstance(value[0], ast.stmt):
                setattr(node, name, self._block(value))
            elif isinstance(value, list):
                setattr(node, name, [self.visit(item) if isinstance(item, ast.AST) else item for item in value])
        return node

    def visit_While(self, node: Union[ast.While, ast.For]) -> ast.stmt:
        self.generic_visit(node)
        node.body.insert(0, ast.copy_location(ast.Expr(_hook("turn", node)), node))
        return node

    visit_For = visit_While

    def visit_Expr(self, node: ast.Expr) -> ast.stmt:
        node.value = self.visit_Call(node.value, False) if isinstance(node.value, ast.Call) else self.visit(node.value)
        return node

    def visit_Call(self, node: ast.Call, is_used: bool = True) -> ast.expr:
        self.generic_visit(node)
        node.func = _hook("callee", node.func, node.func, ast.Constant(is_used))
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) == 1 and isinstance(node.ops[0], (ast.In, ast.NotIn)):
            test = _hook("contains", node, node.left, node.comparators[0])
            return test if isinstance(node.ops[0], ast.In) else ast.copy_location(ast.UnaryOp(ast.Not(), test), node)
        if isinstance(node.ops[0], (ast.Lt, ast.LtE, ast.Gt, ast.GtE)):
            node.left, node.comparators[0] = (_hook("ordered", one, one) for one in (node.left, node.comparators[0]))
        elif not isinstance(node.ops[0], (ast.Is, ast.IsNot)):
            node.left = _hook("left_operand", node.left, node.left)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, (ast.Mod, ast.BitAnd)):
            return _hook("modulo" if isinstance(node.op, ast.Mod) else "conjunction", node, node.left, node.right)
        node.left = _hook("left_operand", node.left, node.left)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.ctx, ast.Store):
            node.value = _hook("keyed", node.value, node.value)
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        self.generic_visit(node)
        if isinstance(node.target, ast.Subscript):
            node.target.value = _hook("keyed", node.target, node.target.value)
        elif isinstance(node.target, ast.Name) and isinstance(node.op, (ast.Add, ast.Sub)):
            # A sum that starts at 0.0 would take what is added to it for a plain number.
            name = node.target.id
            lift = ast.Assign([ast.Name(name, ast.Store())], _hook("left_operand", node, ast.Name(name, ast.Load())))
            return ast.copy_location(ast.If(ast.Constant(True), [ast.copy_location(lift, node), node], []), node)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        self.generic_visit(node)
        on_self = isinstance(node.value, ast.Name) and node.value.id == "self"
        if isinstance(node.ctx, ast.Store) and self.function and not on_self:
            node.value = _hook("owned", node.value, node.value)
        return node

    def visit_FormattedValue(self, node: ast.FormattedValue) -> ast.expr:
        layout = self.visit(node.format_spec or ast.Constant(""))
        return _hook("field", node, self.visit(node.value), ast.Constant(node.conversion), layout)

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.expr:
        return _hook("interpolate", node, *map(self.visit, node.values))
