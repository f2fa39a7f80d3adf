"""The manual's page on a user's own model has the whole contract."""

import re
from pathlib import Path

import bayesmort as bm


def test_every_method_of_model_that_the_package_overrides_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "own-model.md").read_text(encoding="utf-8")
    public = [getattr(bm, name) for name in bm.__all__]
    models = [kind for kind in public if isinstance(kind, type) and issubclass(kind, bm.Model)]
    subclasses = {base for kind in models for base in kind.__mro__} - set(bm.Model.__mro__)
    overridden = {
        name
        for subclass in subclasses
        for name in vars(subclass)
        if re.match("_[a-z]", name) and hasattr(bm.Model, name)
    }
    assert "_estimate" in overridden
    assert overridden - set(re.findall(r"`(_\w+)", page)) == set()
