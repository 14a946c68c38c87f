"""A Stan program's log density inside this process, on its unconstrained scale."""

from __future__ import annotations

import importlib
import json
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from bayesdeg.numerics.arrays import Floats
from bayesdeg.parallel import stop_if_abandoned, threaded

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_SIZABLE, _LARGE = 25_000, 2_000_000  # characters of data
_MANY = 500  # points
_IMPORT_LOCK = threading.Lock()
_DLL_LOCK = threading.Lock()
_THREAD = threading.local()


def import_stanli() -> Any:
    """Import stanli, and note the thread that does so first."""
    with _IMPORT_LOCK:
        first = "stanli" not in sys.modules
        import stanli

        _THREAD.loaded_stanli = first or loaded_here()
    return stanli


def loaded_here() -> bool:
    """Say whether this thread is known to be the one that loaded stanli."""
    return getattr(_THREAD, "loaded_stanli", False)


@contextmanager
def _no_search_for_dlls() -> Iterator[None]:
    """Keep BridgeStan on Windows from downloading its source, for DLLs that stanli does not use."""
    setup: Any = importlib.import_module("bridgestan.compile")
    if not setup.IS_WINDOWS:
        yield
        return
    with _DLL_LOCK:  # the user's own BridgeStan models still need the search
        before = setup.WINDOWS_PATH_SET
        setup.WINDOWS_PATH_SET = True
        try:
            yield
        finally:
            setup.WINDOWS_PATH_SET = before


@cache
def _compiled(text: str) -> Any:
    return import_stanli().stan_to_mir(text)


def to_json(values: Mapping[str, Any]) -> str:
    """Write data or starts as Stan reads them."""
    return json.dumps(dict(values), default=lambda array: array.tolist())


class Density:
    """A program with its data. Points are rows, and one that Stan rejects has a density of 0.

    It goes through stanli's BridgeStan interface, which any thread may call.
    """

    def __init__(self, program: str, code: str, data: Mapping[str, Any]) -> None:
        self.source = {"mir": _compiled(code), "data": to_json(data)}
        with _no_search_for_dlls():
            self._model = import_stanli().bridgestan_model(**self.source, name=program)

    @property
    def is_expensive(self) -> bool:
        """Whether the data are so large that a density takes about a millisecond or more."""
        return len(self.source["data"]) > _LARGE

    def free(self, starts: Sequence[Mapping[str, Any]]) -> Floats:
        """Turn values of the parameters into points. Any that are not given start at 0."""
        zeros = self.parameters(np.zeros(self._model.param_unc_num()))
        return np.array(
            [self._model.param_unconstrain_json(to_json(zeros | dict(one))) for one in starts]
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the dimensions of all that a sampler would write."""
        names = self._model.param_names(include_tp=True, include_gq=True)
        return {name: one.shape for name, one in _by_name(names, np.zeros(len(names))).items()}

    def unconstrain(self, columns: Floats) -> Floats:
        """Turn rows of a sampler's output, which begin with the parameters, into points."""
        rows = np.ascontiguousarray(columns[:, : self._model.param_num()])
        return np.array([self._model.param_unconstrain(row) for row in rows])

    def log_density(self, points: Floats) -> Floats:
        """Evaluate each point, with the Jacobian and up to a constant."""
        if len(points) < _MANY:
            return self._log_density(points)
        return np.concatenate(self.map_in_threads(self._log_density, np.array_split(points, 12)))

    def map_in_threads(
        self, work: Callable[[_Task], _Result], tasks: Sequence[_Task]
    ) -> list[_Result]:
        """Do work that evaluates this density, in threads if each evaluation takes long enough."""
        is_worthwhile = len(self.source["data"]) > _SIZABLE and import_stanli().thread_safe()
        return list((threaded if is_worthwhile else map)(work, tasks))

    def _log_density(self, points: Floats) -> Floats:
        stop_if_abandoned()
        log_densities = np.full(len(points), -np.inf)
        for i, point in enumerate(np.ascontiguousarray(points)):
            try:
                log_densities[i] = self._model.log_density(point)
            except RuntimeError:
                continue
        return np.where(np.isfinite(log_densities), log_densities, -np.inf)

    def with_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return one point's log density and its gradient, which is 0 where there is none."""
        stop_if_abandoned()
        try:
            height, gradient = self._model.log_density_gradient(np.ascontiguousarray(point))
        except RuntimeError:
            return -np.inf, np.zeros(len(point))
        if not np.isfinite(height + gradient.sum()):
            return -np.inf, np.zeros(len(point))
        return height, gradient

    def gradients(self, points: Floats) -> Floats:
        """Return the gradient at each point."""
        return np.array([self.with_gradient(point)[1] for point in points])

    def parameters(self, point: Floats) -> dict[str, Floats]:
        """Undo ``free``. Parameters of size zero are left out."""
        values = self._model.param_constrain(np.ascontiguousarray(point))
        return _by_name(self._model.param_names(), values)

    def variables(self, points: Floats, seed: int) -> dict[str, Floats]:
        """Return all that a sampler would write at these points: (point, ...)."""
        everything = {"include_tp": True, "include_gq": True}
        rng = self._model.new_rng(seed)
        names = self._model.param_names(**everything)
        table = np.empty((len(points), len(names)))
        is_random = len(names) > self._model.param_num(include_tp=True)
        is_new = np.r_[True, np.diff(points, axis=0).any(axis=1)] | is_random
        for i, point in enumerate(np.ascontiguousarray(points)):
            if is_new[i]:
                self._model.param_constrain(point, **everything, out=table[i], rng=rng)
            else:
                table[i] = table[i - 1]
        return _by_name(names, table)


def _by_name(names: list[str], table: Floats) -> dict[str, Floats]:
    """Gather the last axis, whose columns have names such as ``root.2.1``, into arrays."""
    places: dict[str, list[tuple[int, list[int]]]] = {}
    for column, name in enumerate(names):
        stem, *index = name.split(".")
        places.setdefault(stem, []).append((column, [int(i) - 1 for i in index]))
    arrays = {}
    for stem, entries in places.items():
        columns = np.empty([i + 1 for i in entries[-1][1]], dtype=np.intp)
        for column, place in entries:
            columns[tuple(place)] = column
        arrays[stem] = table[..., columns]
    return arrays
