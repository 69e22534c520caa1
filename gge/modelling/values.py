"""What a model's functions receive, and what they return."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from gge.modelling.catalog import Catalog
from gge.modelling.sets import Symbol

#: Numbers, arrays or truth values by name.
Named: TypeAlias = Mapping[str, Any]


class Values:
    """One economy's numbers and arrays, as `p.sigma` or `p["sigma"]`; an element as `p["flow[US,UK]"]`."""

    def __init__(self, values: Named, kind: str = "name", catalog: Catalog | None = None) -> None:
        self._values, self._kind = values, kind
        self._catalog = Catalog(tuple(map(Symbol, values))) if catalog is None else catalog

    def __getitem__(self, name: str) -> Any:
        return self._catalog.get(self._values, name, self._kind)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: str) -> bool:
        catalog = self._catalog
        return name in self._values or (name in catalog and catalog.keys_of([name]) <= self._values.keys())

    def __or__(self, changes: Named) -> "Values":
        """A copy with other values."""
        return Values(self._catalog.updated(self._values, changes), self._kind, self._catalog)
