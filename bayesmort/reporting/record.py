"""The sections that say what went in: the data, the warnings, and how to repeat the report."""

from __future__ import annotations

import platform
from importlib import metadata

import bayesmort
from bayesmort import plots
from bayesmort._support.display import facts_of
from bayesmort.reporting.blocks import Code, Facts, Finding, Group, Picture, Text
from bayesmort.reporting.evidence import leaves
from bayesmort.reporting.settings import model_of
from bayesmort.reporting.study import Study, steering

_LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy", "xarray")


def data(study: Study) -> Group:
    section = Group("section", "Data")
    section.add(*map(Text, study.settings.remarks))
    source = {"Source": study.data.source} if study.data.source else {}
    section.add(Facts(source | facts_of(study.data.summary())))
    with study.attempt("Plot of the data"):
        caption = "Observed death rates by age, a line for each year."
        section.add(Picture.of("data", caption, plots.rainbow(study.totals.data)))
    return section


def warnings(study: Study) -> Group:
    section = Group("section", "Warnings")
    for step, reason in study.failures.items():
        section.add(Finding("bad", f"{step}: failed", reason))
    for step, messages in study.warnings.items():
        section.add(Finding("caution", step, "\n".join(messages)))
    return section


def repeat(study: Study) -> Group:
    section, settings = Group("section", "Repeating this report"), study.settings
    if settings.command:
        section.add(Code(settings.command))
    versions = [f"bayesmort {bayesmort.__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in _LIBRARIES]
    chosen = [f"{key}={value}" for key, value in settings.sampling.items() if value is not None]
    section.add(
        Facts(
            {
                "Seed": str(settings.seed),
                "Method": ", ".join(dict.fromkeys(fit.method for fit in study.fits.values())),
                "Sampling": ", ".join(chosen) or "each model's defaults",
                "Horizon": f"{settings.horizon} years",
                "Long-term rate": steering(study) or "each model's own",
                "Interest": f"{100 * settings.interest:g}% a year",
                "Level of intervals": f"{100 * settings.level:g}%",
                "Versions": ", ".join(versions),
            }
        )
    )
    for name, fit in study.fits.items():
        model = model_of(settings.models[name])
        fold = Group("fold", f"{name}: equation and priors", [Code(repr(model))])
        # A model that was fitted to each population of a pool is described once.
        members = dict(leaves(name, fit)) if model == fit.model else {}
        described = members.pop(name).model if name in members else model
        fold.add(Facts({"Fit": f"{fit.method}, seed {fit.seed}"} | facts_of(described)))
        for key, member in members.items():
            fold.add(Text(key), Facts(facts_of(member.model)))
        section.add(fold)
    return section
