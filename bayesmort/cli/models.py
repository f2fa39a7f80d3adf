"""Models written as text, such as "LeeCarter(n_terms=2),CBD". The text is never run as code."""

from __future__ import annotations

import ast
from typing import Any

import bayesmort
from bayesmort.errors import ArgumentError, check_choice
from bayesmort.models.contract.base import Model
from bayesmort.specification import Specification


def parse_models(text: str, likelihood: str) -> list[Model]:
    """The models in the text. `likelihood` goes to those of the GAPC family that name none."""
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError) as error:
        raise _unreadable(text) from error
    nodes = tree.elts if isinstance(tree, ast.Tuple) else [tree]
    models = [_value(node, likelihood) for node in nodes]
    if not models or not all(isinstance(model, Model) for model in models):
        raise _unreadable(text)
    return models


def _value(node: ast.expr, likelihood: str) -> Any:
    if isinstance(node, ast.Name):
        node = ast.Call(node, [], [])
    if isinstance(node, ast.BinOp) and isinstance(node.left, ast.Name):
        # As in Lee-Carter, which is answered with the nearest name.
        _specification(ast.unparse(node).replace(" ", "").partition("(")[0])
    if isinstance(node, ast.List | ast.Tuple):
        return tuple(_value(item, likelihood) for item in node.elts)
    try:
        if isinstance(node, ast.Dict):
            pairs = zip(node.keys, node.values, strict=True)
            return {ast.literal_eval(key or ""): _value(item, likelihood) for key, item in pairs}
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return ast.literal_eval(node)
        kind_named = _specification(node.func.id)
        options = {str(word.arg): _value(word.value, likelihood) for word in node.keywords}
        if issubclass(kind_named, bayesmort.GAPC):
            options.setdefault("likelihood", likelihood)
        return kind_named(*(_value(item, likelihood) for item in node.args), **options)
    except bayesmort.BayesmortError:
        raise
    except (SyntaxError, TypeError, ValueError) as error:
        raise _unreadable(ast.unparse(node)) from error


def _specification(name: str) -> type[Specification]:
    """The public model, process or prior of that name, in any case."""
    for public in dir(bayesmort):
        if public.lower() == name.lower() and _is_a(public, Specification) and public != "Model":
            return getattr(bayesmort, public)
    models = [
        public
        for public in dir(bayesmort)
        if _is_a(public, Model) and public not in ("Model", "Edited")
    ]
    check_choice("A model", name, models)
    raise _unreadable(name)


def _is_a(public: str, kind: type) -> bool:
    candidate = getattr(bayesmort, public) if public[0].isupper() else None
    return isinstance(candidate, type) and issubclass(candidate, kind)


def _unreadable(text: str) -> ArgumentError:
    return ArgumentError(
        f"Cannot read {text!r} as models. Give names separated by commas, with any options as "
        "plain values by keyword: 'LeeCarter(n_terms=2),CBD'."
    )
