"""The API pages show every public name, and the docstrings explain all that they show."""

import importlib
import re
import textwrap

import pytest

from helpers.manual import DOCS
from helpers.support import optional

griffe = optional("griffe", "docs")
yaml = optional("yaml", "docs")

PUBLIC_MODULES = ("gonio", "gonio.devices", "gonio.plans", "gonio.extending", "gonio.testing")
# The options of each `::: name` block on the API pages, by that name.
BLOCKS = {
    name: (yaml.safe_load(textwrap.dedent(body)) or {}).get("options", {})
    for page in sorted((DOCS / "reference" / "api").glob("*.md"))
    for name, body in re.findall(r"(?m)^::: (\S+)\n((?: .*\n)*)", page.read_text(encoding="utf-8"))
}


@pytest.fixture(scope="module")
def package():
    return griffe.load(
        "gonio", search_paths=[DOCS.parent], docstring_parser="google", allow_inspection=False
    )


@pytest.fixture(scope="module")
def shown(package):
    """Each object on the pages by its public name. A listed member that is missing is an error."""
    objects = {}
    for name, options in BLOCKS.items():
        objects[name] = package[name.removeprefix("gonio.")]
        for member in options.get("members", ()):
            objects[f"{name}.{member}"] = objects[name].all_members[member]
    return objects


def explained(target, kind):
    """The names in a docstring's section of that kind."""
    sections = target.docstring.parsed if target.docstring else []
    return {item.name.lstrip("*") for s in sections if s.kind.value == kind for item in s.value}


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_every_public_name_is_on_a_page(module):
    public = {f"{module}.{name}" for name in importlib.import_module(module).__all__}
    assert public == {name for name in BLOCKS if name.rpartition(".")[0] == module}


def test_all_that_is_shown_has_a_docstring(shown):
    assert [name for name, target in shown.items() if not target.docstring] == []


def test_functions_and_methods_explain_each_argument(shown):
    unexplained = [
        f"{name}({parameter.name})"
        for name, target in shown.items()
        # A fixture's arguments are pytest's to pass.
        if target.is_function and name != "gonio.testing.simulated_bench"
        for parameter in target.parameters
        if parameter.name not in {"self", "cls", *explained(target, "parameters")}
    ]
    assert unexplained == []


def test_the_attributes_that_a_page_selects_are_explained(shown):
    unexplained = [
        f"{name}.{attribute}"
        for name, options in BLOCKS.items()
        for attribute in options.get("extra", {}).get("attributes", ())
        if attribute not in explained(shown[name], "attributes")
    ]
    assert unexplained == []


def test_no_device_shows_a_method_of_the_worker_thread(shown):
    returns = {
        name: str(target.returns)
        for name, target in shown.items()
        if name.startswith("gonio.devices.") and target.is_function
    }
    assert "gonio.devices.Goniometer.set" in returns
    assert [name for name, annotation in returns.items() if annotation.startswith("Task")] == []
