"""Put one set of keywords to whichever of a fit's predictions take them."""

from __future__ import annotations

import inspect
from typing import Any

from bayesdeg.errors import listing

_METHODS = ["failure_time", "remaining_life", "mttf", "thermal_index"]


class Question:
    """Keywords such as ``threshold`` and ``future``, as reports and the command line get them."""

    def __init__(self, fit: Any, keywords: dict[str, Any]) -> None:
        self.fit, self.keywords = fit, {k: v for k, v in keywords.items() if v is not None}
        self._parameters = {
            name: inspect.signature(getattr(fit, name)).parameters
            for name in _METHODS
            if hasattr(fit, name)
        }
        known = {keyword for parameters in self._parameters.values() for keyword in parameters}
        unknown = [name for name in self.keywords if name not in known]
        if unknown:
            raise TypeError(
                f"A fit of {type(fit.model).__name__} takes no {listing(unknown)}. "
                f"Its predictions take {listing(sorted(known), 30) or 'nothing'}."
            )

    def missing(self, method: str) -> list[str]:
        """Name what this prediction needs and was not given."""
        if method not in self._parameters:
            raise ValueError(
                f"A fit of {type(self.fit.model).__name__} gives no {method.replace('_', ' ')}."
            )
        return [
            name
            for name, p in self._parameters[method].items()
            if p.default is p.empty and name not in self.keywords
        ]

    def ask(self, method: str, of: Any = None, **more: Any) -> Any:
        """Call a prediction of the fit, or ``of`` its twin, with the keywords that it takes."""
        if self.missing(method):
            raise ValueError(
                f"The {method.replace('_', ' ')} needs {' and '.join(self.missing(method))}."
            )
        own = {
            name: value for name, value in self.keywords.items() if name in self._parameters[method]
        }
        return getattr(of or self.fit, method)(**own | more)
