"""Every public name is documented, with all its arguments, and its example runs."""

import dataclasses
import doctest
import inspect
from pathlib import Path

import pytest
import torch

import torchopt_ls as tls
import torchopt_ls.sklearn
from torchopt_ls.objectives.summary import Summary

MODULES = [tls, tls.functions, tls.theory, torchopt_ls.sklearn]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
} | {"torchopt_ls.objectives.summary.Summary": Summary}
DOCS = Path(__file__).parents[1] / "docs"
REFERENCE = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("reference/*.md"))
every_name = pytest.mark.parametrize("name", PUBLIC)


@every_name
def test_the_arguments_are_described(name):
    public = PUBLIC[name]
    assert f"::: {name}\n" in REFERENCE
    assert f"`{name.rpartition('.')[2]}`" in (DOCS / "reference.md").read_text(encoding="utf-8")
    if "Args:" in public.__doc__ or dataclasses.is_dataclass(public):
        for argument in inspect.signature(public).parameters:
            inherited = "A ``Result``" in public.__doc__ and f"{argument}:" in tls.Result.__doc__
            assert f"{argument}:" in public.__doc__ or inherited, argument
    if inspect.isclass(public) and issubclass(public, tls.Optimizer):
        for keyword in list(inspect.signature(tls.Optimizer).parameters)[2:]:
            assert keyword in public.__doc__, keyword


@every_name
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert example.examples or not inspect.isclass(PUBLIC[name])
    assert not doctest.DocTestRunner().run(example).failed


def test_the_base_classes_are_public():
    assert issubclass(tls.BFGS, tls.Optimizer) and issubclass(tls.MM, tls.Optimizer)
    assert isinstance(tls.GradientNorm(1.0) | tls.RelativeChange(1.0), tls.Criterion)
    assert isinstance(tls.StrongWolfe(), tls.LineSearch)
