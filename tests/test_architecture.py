"""The rules of docs/architecture.md, checked on the source."""

import ast
from pathlib import Path

import pytest

import sdpi
from sdpi.formats.registry import FORMATS

PACKAGE = Path(sdpi.__file__).parent
#: From the top down. The loose modules, such as errors and locks, lie below them all.
LAYERS = [
    "cli",
    "tasks",
    "doctor",
    "disk",
    "layouts",
    "formats",
    "volume",
    "card",
    "block",
    "bus",
    "sim",
]
ENTRY_POINTS = {"__init__", "__main__", "pytest_plugin"}
FORMAT_PACKAGES = {entry.family for entry in FORMATS}
#: A namedtuple's public methods, and the four that any subclass of BlockDevice fills in.
PUBLISHED = {"_asdict", "_fields", "_make", "_replace", "_read", "_write", "_erase", "_zero"}
#: The only way to the lgpio handle that rpi-lgpio or gpiozero holds. Both uses have a fallback.
OF_OTHER_LIBRARIES = {"bus.rpigpio uses _chip", "bus.gpiozero uses _handle"}
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(tree):
    """Yield each imported name of sdpi's as its parts, wherever the statement stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names = [f"{'sdpi' if node.level else node.module}.{a.name}" for a in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (tuple(name.split(".")[1:]) for name in names if name.startswith("sdpi."))


def depth(parts):
    return LAYERS.index(parts[0]) if parts[0] in LAYERS else len(LAYERS)


def offenders(is_forbidden):
    return [
        f"{'.'.join(module)} imports {'.'.join(name)}"
        for module, tree in MODULES.items()
        for name in imports(tree)
        if is_forbidden(module, name)
    ]


def test_every_package_is_a_layer():
    assert {module[0] for module in MODULES if len(module) > 1} <= set(LAYERS)


def test_imports_point_down():
    assert not offenders(lambda at, name: at[0] not in ENTRY_POINTS and depth(name) < depth(at))


@pytest.mark.parametrize(
    ("layer", "unknown"),
    [
        ("doctor", {"layouts", "formats", "volume"}),
        *((layer, {"card", "bus", "sim"}) for layer in ("layouts", "formats", "volume", "block")),
    ],
)
def test_a_layer_keeps_clear_of_what_is_not_its_business(layer, unknown):
    assert not offenders(lambda at, name: at[0] == layer and name[0] in unknown)


def test_only_a_format_and_its_layout_import_that_format():
    def is_forbidden(at, name):
        if name[0] != "formats" or name[1] not in FORMAT_PACKAGES:
            return False
        return at[:2] != name[:2] and not (at[0] == "layouts" and at[1].startswith(name[1]))

    assert not offenders(is_forbidden)


def test_formats_holds_only_formats():
    inside = {module[1] for module in MODULES if module[0] == "formats"}
    assert inside == FORMAT_PACKAGES | {"__init__", "clusters", "registry"}


def test_no_module_uses_anothers_private_names():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__") and name not in PUBLISHED

    # The compiled back end is a private module, as such modules customarily are.
    found = offenders(lambda _, name: is_private(name[-1]) and name != ("bus", "_shift"))
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        found += [
            f"{'.'.join(module)} uses {node.attr}"
            for node in attributes
            if is_private(node.attr) and node.attr not in own
        ]
    assert not set(found) - OF_OTHER_LIBRARIES
