"""The marginal likelihood in JAX, which calls back to NumPy for it and for its gradient."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify


def register(operation: type, density: Any) -> None:
    """Give the operation a JAX form, where `density(closure, parameters, value)` does its work."""

    def on_host(*inputs: Any) -> Any:
        closure, parameters, value = map(np.asarray, inputs)
        results = density(closure, parameters.astype(float), value)
        return tuple(result.astype(parameters.dtype) for result in results)

    def call(closure: Any, parameters: Any, value: Any) -> Any:
        kinds = [jax.ShapeDtypeStruct(shape, parameters.dtype) for shape in ((), parameters.shape)]
        return jax.pure_callback(
            on_host, tuple(kinds), closure, parameters, value, vmap_method="sequential"
        )

    function = jax.custom_jvp(call)

    @function.defjvp
    def differential(inputs: Any, changes: Any) -> Any:
        total, gradient = call(*inputs)
        # JAX cannot differentiate this twice, and says so, so the gradient's own change is unused.
        return (total, gradient), (gradient @ changes[1], np.zeros(gradient.shape, gradient.dtype))

    jax_funcify.register(operation)(lambda op, **kwargs: function)
