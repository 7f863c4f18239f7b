"""The code in the README, the manual and the docstrings runs, and prints what it says."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfcs as fcs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [importlib.import_module(m.name) for m in pkgutil.walk_packages(fcs.__path__, "jaxfcs.")]
DOCSTRINGS = [t for module in MODULES for t in doctest.DocTestFinder().find(module) if t.examples]


def samples(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", list(filter(samples, PAGES)), ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    """Each `print` gives exactly what the comment on its own line says."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(samples(page))
    printed = {}

    def record(*values):
        printed[inspect.currentframe().f_back.f_lineno] = " ".join(map(str, values))

    exec(compile(code, page.name, "exec"), {"print": record})
    matches = (re.match(r" *print\(.*  # (.*)", line) for line in code.splitlines())
    promised = {number: match[1] for number, match in enumerate(matches, 1) if match}
    assert promised and printed == promised


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    operators = {name: getattr(fcs.operators, name) for name in fcs.operators.__all__}
    docstring.globs = {"fcs": fcs, "np": np, "jax": jax, "jnp": jax.numpy, **operators}
    assert doctest.DocTestRunner().run(docstring).failed == 0


def test_the_reference_lists_every_public_name():
    listed = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    modules = (fcs, fcs.operators, fcs.models, fcs.plot, fcs.symbolic)
    assert [
        name for m in modules for name in m.__all__ if not re.search(rf"[`.]{name}\b", listed)
    ] == []
