"""What the package's source says about a name. Annotations are read as text, so that aliases keep their names."""

import ast
import copy
import functools
import importlib
import importlib.util
import inspect
import json
from collections.abc import Iterator
from dataclasses import dataclass

PACKAGE = "gge"


def is_ours(module: str) -> bool:
    return module.partition(".")[0] == PACKAGE


@functools.cache
def _source(module: str) -> str:
    return inspect.getsource(importlib.import_module(module))


@functools.cache
def _statements(module: str) -> list[ast.stmt]:
    """The top level, with what stands under `if TYPE_CHECKING`."""
    body = ast.parse(_source(module)).body
    return [inner for node in body for inner in (node.body if isinstance(node, ast.If) else [node])]


@dataclass(frozen=True)
class Definition:
    """A function, a class or an assignment, and the module that it stands in."""

    name: str
    module: str
    node: ast.stmt
    set_in_init: bool = False

    @property
    def doc(self) -> str:
        """The docstring, or else the `#:` comment above or beside."""
        if isinstance(self.node, ast.FunctionDef | ast.ClassDef):
            margin = " " * self.node.body[0].col_offset  # and no more, so that an example stays indented
            return (ast.get_docstring(self.node, clean=False) or "").replace(f"\n{margin}", "\n").strip()
        lines = _source(self.module).split("\n")
        comment = [lines[self.node.lineno - 1].partition("  #:")[2]]
        for line in reversed(lines[: self.node.lineno - 1]):
            if not line.lstrip().startswith("#:"):
                break
            comment.insert(0, line.lstrip().removeprefix("#:"))
        return "\n".join(line.strip() for line in comment).strip()

    @property
    def is_public(self) -> bool:
        return not self.name.startswith("_") and not self.doc.startswith("Internal")

    @property
    def decorators(self) -> set[str]:
        return {last_name(node) for node in getattr(self.node, "decorator_list", [])}

    def text(self, expression: ast.expr) -> str:
        """On one line, with its literals as they are written."""
        return ast.unparse(_Verbatim(_source(self.module)).visit(copy.deepcopy(expression)))

    def default(self, value: ast.expr | None) -> str | None:
        """A default as a reader needs it: out of its `field(...)`, and a named constant by its value."""
        if isinstance(value, ast.Call) and last_name(value) == "field":
            given = {keyword.arg: keyword.value for keyword in value.keywords}
            if "default_factory" in given:
                call = f"{self.text(given['default_factory'])}()"
                return {"dict()": "{}", "list()": "[]", "tuple()": "()"}.get(call, call)
            return self.default(given.get("default"))
        if isinstance(value, ast.Name):
            constant = vars(importlib.import_module(self.module)).get(value.id)
            if type(constant) in (int, float, str):
                return json.dumps(constant) if isinstance(constant, str) else repr(constant)
        return None if value is None else self.text(value)


class _Verbatim(ast.NodeTransformer):
    """Left to itself, `ast.unparse` respells numbers and changes quotes."""

    def __init__(self, source: str) -> None:
        self.source = source

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        written = ast.get_source_segment(self.source, node) if node.lineno == node.end_lineno else None
        return ast.Name(written) if written else node


def last_name(node: ast.expr) -> str:
    """`field`, for `eqx.field(static=True)`."""
    return ast.unparse(node.func if isinstance(node, ast.Call) else node).rpartition(".")[2]


def _targets(node: ast.AST) -> list[ast.expr]:
    targets = [node.target] if isinstance(node, ast.AnnAssign) else node.targets if isinstance(node, ast.Assign) else []
    return [part for target in targets for part in (target.elts if isinstance(target, ast.Tuple) else [target])]


def _defined(module: str, body: list[ast.stmt]) -> Iterator[Definition]:
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield Definition(node.name, module, node)
        yield from (Definition(target.id, module, node) for target in _targets(node) if isinstance(target, ast.Name))


def find(module: str, name: str) -> Definition | None:
    """What `name` means in `module`, through any imports; None if it comes from outside the package."""
    if not is_ours(module):
        return None
    if found := [each for each in _defined(module, _statements(module)) if each.name == name]:
        return found[-1]  # after any overloads
    for node in _statements(module):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                if (alias.asname or alias.name) == name:
                    relative = "." * node.level + (node.module or "")
                    origin = importlib.util.resolve_name(relative, importlib.import_module(module).__package__)
                    return None if origin == module else find(origin, alias.name)
    return None


def find_dotted(module: str, dotted: str) -> Definition | None:
    """The same for `name`, or for `other_module.name`."""
    prefix, _, name = dotted.rpartition(".")
    if not prefix:
        return find(module, name)
    other = vars(importlib.import_module(module)).get(prefix)
    return find(other.__name__, name) if inspect.ismodule(other) else None


def definition_of(cls: type) -> Definition:
    found = find(cls.__module__, cls.__name__)
    if found is None:
        raise LookupError(f"{cls.__name__} is not defined at the top level of {cls.__module__}.")
    return found


def own_members(cls: type) -> dict[str, Definition]:
    """What the body of a class defines, and what its `__init__` sets on `self`."""
    home = definition_of(cls)
    members = {
        each.name: each
        for each in _defined(home.module, getattr(home.node, "body", []))
        if not each.decorators & {"setter", "deleter"}
    }
    for node in ast.walk(members["__init__"].node) if "__init__" in members else ():
        for target in _targets(node):
            if isinstance(node, ast.stmt) and isinstance(target, ast.Attribute) and ast.unparse(target.value) == "self":
                members.setdefault(target.attr, Definition(target.attr, home.module, node, set_in_init=True))
    return members
