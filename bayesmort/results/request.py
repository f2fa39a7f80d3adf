"""What a fit was asked to do, so that it can be done again on other deaths."""

from __future__ import annotations

from dataclasses import dataclass

from bayesmort.data import MortalityData
from bayesmort.inference.options import FitOptions


@dataclass(frozen=True, eq=False)
class FitRequest:
    """All the data that the model was given, of which `fit.data` may be one population or a part.

    A fit made from a trace has no `options`, and is edited if a graph came with the trace.
    """

    data: MortalityData
    options: FitOptions | None
    is_edited: bool = False

    @classmethod
    def of(cls, data: MortalityData, options: FitOptions) -> FitRequest:
        if options.trace is None:
            return cls(data, options)
        return cls(data, None, is_edited=options.trace.graph is not None)
