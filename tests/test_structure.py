"""The shape of the package, where no linter checks it (docs/architecture.md)."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from bayesdeg.core.comparison import Comparison
from bayesdeg.core.model import Model
from bayesdeg.evaluate.scores import Backtest

ROOT = Path(bd.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}
CLASSES = [getattr(bd, flags.name) for flags in MODELS.values()]

# What a fit or a data type offers to the rest of the package, and not to users.
INTERNAL = {"describe", "describe_run", "describe_intervals", "describe_stress"}
INTERNAL |= {
    "sampler_checks",
    "quick_checks",
    "life_checks",
    "warn_of_faults",
    "beside",
    "with_uncertainty",
}
INTERNAL |= {"report_contents", "stress_contents", "figures", "main_table", "arviz_draws"}
INTERNAL |= {
    "as_future",
    "activation_energies",
    "assume_stress",
    "stress_law",
    "median_lives",
    "betas",
    "with_method",
}
INTERNAL |= {
    "invert",
    "reliabilities_at",
    "shares_failed",
    "summarise",
    "printout",
    "believed_lives",
}


def imported(tree):
    """Every module of the package that this one imports: at the top, in a function or for types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module


def test_no_import_circle():
    graph = {name: set(imported(tree)) & TREES.keys() for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


@pytest.mark.parametrize("module", TREES)
def test_private_names_stay_in_their_module(module):
    """Ruff lets a subclass use the private names of a base in another module."""
    nodes = list(ast.walk(TREES[module]))
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
    used |= {alias.name for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names}
    defined = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    stored = [n for n in nodes if isinstance(getattr(n, "ctx", None), ast.Store)]
    defined |= {getattr(n, "attr", None) or getattr(n, "id", None) for n in stored}
    defined.add("_exit")  # of os, where it is public
    assert not {name for name in used - defined if re.match("_[^_]", name)}


def test_every_exported_model_is_on_the_command_line():
    exported = [getattr(bd, name) for name in bd.__all__]
    assert {one for one in exported if inspect.isclass(one) and issubclass(one, Model)} == set(
        CLASSES
    )


def depth(kind):
    """The longest line of classes from this one up to Fit."""
    return max((1 + depth(base) for base in kind.__bases__ if issubclass(base, bd.Fit)), default=0)


@pytest.mark.parametrize("model", CLASSES)
def test_fits_are_shallow_and_the_verbs_are_written_once(model):
    assert depth(model.fit_class) <= 2
    for verb in ("fit", "prior_predictive", "fit_classical"):
        assert [base for base in model.__mro__ if verb in vars(base)] == [Model]


def test_the_report_and_the_commands_know_no_model():
    for name, tree in TREES.items():
        if name.startswith(("bayesdeg.report", "bayesdeg.cli")):
            assert not [module for module in imported(tree) if module.startswith("bayesdeg.models")]
            assert not re.search(r"isinstance\((asked\.|question\.)?fit\b", ast.unparse(tree))


@pytest.mark.parametrize(
    "kind",
    [
        *dict.fromkeys(
            one for model in CLASSES for one in (model.fit_class, model.classical_class)
        ),
        *(bd.LifeDistribution, bd.RemainingLife, Backtest),
    ],
)
def test_public_methods_document_their_parameters_and_results(kind):
    methods = dict(inspect.getmembers(kind, inspect.isfunction)) | {"forest": Comparison.plot}
    for name, method in methods.items():
        if name.startswith("_") or name in INTERNAL:
            continue
        signature, text = inspect.signature(method), inspect.getdoc(method)
        entries = re.findall(
            r"^([\w*, ]+)(?: :.*)?$", text.partition("Parameters\n---")[2], re.MULTILINE
        )
        assert set(signature.parameters) - {"self"} <= set(re.findall(r"\w+", " ".join(entries))), (
            name
        )
        assert ("Returns\n---" in text) == (signature.return_annotation != "None"), name
