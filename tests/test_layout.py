"""Which part may import which, and what importing costs."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import learnrmpc as lr

ROOT = Path(lr.__file__).parent
BASE = {"errors", "limits", "_checks", "_version"}
MODEL = BASE | {"geometry", "plant", "sets"}
LIBRARY = MODEL | {"learning", "control", "io", "interop", "plotting"}
ALLOWED = {
    "_version": set(),
    "errors": set(),
    "limits": {"errors"},
    "_checks": {"errors"},
    "geometry": BASE,
    "riccati": BASE,
    "plant": BASE | {"geometry", "riccati"},
    "sets": BASE | {"geometry", "plant"},
    "learning": MODEL,
    "control": MODEL | {"riccati"},
    "interop": MODEL | {"control"},
    "io": MODEL | {"control", "interop"},
    "plotting": MODEL | {"control"},
    "experiments": LIBRARY,
    "workflow": LIBRARY,
    "export": MODEL | {"control", "io"},
    "cli": LIBRARY | {"experiments", "workflow", "export"},
    "__main__": {"cli"},
}


def module_name(file):
    parts = file.relative_to(ROOT.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


FILES = {module_name(file): file for file in ROOT.glob("**/*.py")}


def imports(source):
    """The project's modules that a source imports: at the top, inside functions, or only for types."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {name.name for name in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would hide from this test"
            for name in node.names:
                submodule = f"{node.module}.{name.name}"
                found.add(submodule if submodule in FILES else node.module)
    return {module for module in found if module.split(".")[0] == "learnrmpc"}


# Released paths that only hand on a name. Nothing in the package may import them.
FORWARDING = {
    f"learnrmpc.{name}"
    for name in (
        *("control.python_control", "io.labels", "sets.polytope"),
        *("learning.disturbance", "learning.rkhs", "learning.suggestion"),
    )
}
# A `save` method calls its writer in `io`, which in turn imports the class.
WRITERS = {"learnrmpc.io.saving", "learnrmpc.io.controllers"}


def dependencies(file):
    tree = ast.parse(file.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and node.name == "save":
            node.body = [line for line in node.body if getattr(line, "module", None) not in WRITERS]
    return imports(ast.unparse(tree))


GRAPH = {module: set() if module in FORWARDING else dependencies(file) for module, file in FILES.items()}


def part(module):
    return module.partition(".")[2].partition(".")[0]


def test_hidden_imports_are_seen():
    source = "if TYPE_CHECKING:\n from learnrmpc import plant\ndef f():\n import learnrmpc.io.files"
    assert imports(source) == {"learnrmpc.plant", "learnrmpc.io.files"}


def test_released_paths_are_only_for_users():
    assert set(FILES) >= FORWARDING
    assert not FORWARDING & set().union(*GRAPH.values())


def test_every_part_has_its_place():
    assert {part(module) for module in FILES} - {""} == set(ALLOWED)


@pytest.mark.parametrize("name", ALLOWED)
def test_imports_go_one_way(name):
    used = {part(target) for module in FILES if part(module) == name for target in GRAPH[module]}
    assert used - {name} <= ALLOWED[name]


@pytest.mark.parametrize("graph", [GRAPH, ALLOWED], ids=["modules", "parts"])
def test_no_import_runs_in_a_circle(graph):
    order = graphlib.TopologicalSorter(graph).static_order()  # raises on a circle
    assert set(order) == set(graph)


def test_no_two_classes_share_a_name():
    nodes = [node for file in FILES.values() for node in ast.parse(file.read_bytes()).body]
    names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()


def test_the_help_loads_no_numerical_library():
    script = (
        "import sys, atexit; from learnrmpc.cli import main\n"
        "atexit.register(lambda: print('numpy' in sys.modules)); main(['--help'])"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert all(command in output for command in ("demo", "reproduce", "init", "design", "suggest"))
    assert output.split()[-1] == "False"


def test_every_public_name_loads_and_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in lr.__all__:
        assert getattr(lr, name).__doc__ and f".{name}\n" in page, name
