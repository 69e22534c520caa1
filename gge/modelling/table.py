"""Numbers by name with one row an economy: data, and parameters. Both are JAX pytrees."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gge.errors import InputError, listing, require_known, warn
from gge.modelling.display import ShownAsFrame

#: A NumPy array, or a JAX one where derivatives pass. Bookkeeping stays in NumPy, which compiles nothing.
Array = Any


def is_traced(tree: Any) -> bool:
    """Whether any number in `tree` is under a JAX transformation, and so cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def backend(tree: Any) -> Any:
    """The array library for bookkeeping on `tree`."""
    return jnp if is_traced(tree) else np


def as_jax(column: Array) -> jax.Array:
    """`jnp.asarray` would compile a program for each new length."""
    return column if isinstance(column, jax.Array) else jax.device_put(np.array(column))


def take_rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: backend(leaf).asarray(leaf)[rows], tree)


def put_rows(tree: Any, rows: Any, new: Any) -> None:
    """The reverse of `take_rows`, in place, for a tree of NumPy arrays."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        whole[rows] = part


def as_column(name: str, value: Any) -> Array:
    """A float64 array of one dimension. Every kind of number ends as the same type, so none recompiles."""
    try:
        column = backend(value).asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or one number a row; got {value!r}.") from None
    if column.ndim > 1:
        raise InputError(f"{name} must be a number, or one number a row; got shape {column.shape}.")
    return column.reshape(-1)


class SomeRows(NamedTuple):
    """New values by position, for a table whose labels repeat."""

    where: np.ndarray
    values: Array


@jax.tree_util.register_pytree_node_class
class Table(ShownAsFrame):
    """Columns of numbers, as `table["tau_l"]` or `table.tau_l`, and a label for each row."""

    _kind = "column"
    #: What must be said wherever results from this table are shown.
    note = ""
    #: The row numbers of the DataFrame that it was made from, if that had been sorted or filtered.
    source_index: tuple[int, ...] | None = None

    def __init__(self, columns: Mapping[str, Any], labels: Iterable[Any], label: str = "economy") -> None:
        self._labels, self.label = tuple(map(str, labels)), label
        self.source_index = index_of(labels, len(self._labels)) or index_of(columns, len(self._labels))
        self.columns: dict[str, Array] = {}
        for name, value in columns.items():
            if isinstance(value, pd.Series | Mapping) and not rows_given(self, name, value).all():
                raise InputError(f"{name} has no value for some of the rows. Give one for each {label}.")
            self.columns[name] = _fill(name, self._column_from(name, value), len(self._labels))

    @property
    def labels(self) -> tuple[str, ...]:
        # jax.tree.map may have changed the number of rows, and then the old labels mean nothing.
        rows = np.size(next(iter(self.columns.values()), self._labels))
        return self._labels if rows == len(self._labels) else tuple(map(str, range(rows)))

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> Array:
        require_known([name], self.columns, self._kind)
        return as_jax(self.columns[name])

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("columns", ()):
            raise AttributeError(f"{type(self).__name__} has no attribute or {self._kind} {name!r}")
        return self[name]

    def replace(self, **changes: Any) -> Self:
        """A copy with new values: a number for all rows, one a row, or {label: number} for some.

        A table of one row grows to the length of the arrays given.
        """
        require_known(changes, self.columns, self._kind)
        new = {name: self._column_from(name, value) for name, value in changes.items()}
        rows = max((len(column) for column in new.values()), default=1) if len(self) == 1 else len(self)
        table = self.take(np.zeros(rows, int)) if rows != len(self) else jax.tree.map(lambda a: a, self)
        table.columns |= {name: _fill(name, column, rows) for name, column in new.items()}
        return table

    def with_columns(self, columns: Mapping[str, Any]) -> "Table":
        """Other columns for the same rows."""
        table = Table(columns, self.labels, self.label)
        table.source_index = self.source_index
        return table

    def _column_from(self, name: str, value: Any) -> Array:
        if isinstance(value, SomeRows):
            return np.where(*value, self.columns[name])
        value = _by_label(name, value, self) if isinstance(value, pd.Series) else value
        if not isinstance(value, Mapping):
            return as_column(name, value)
        column = self.columns.get(name, np.full(len(self), np.nan))
        require_known(map(str, value), self.labels, self.label)
        if len(set(map(str, value))) < len(value):
            raise InputError(f"{name} is given twice for one {self.label}. Keep one value.")
        labels = np.asarray(self.labels)
        for label, number in value.items():
            here = labels == str(label)
            column = backend((column, number)).where(here, _fill(name, number, 1), column)
        return column

    def rows_of(self, labels: Iterable[Any]) -> np.ndarray:
        wanted = [str(label) for label in labels]
        position = {label: row for row, label in enumerate(self.labels)}
        require_known(wanted, position, self.label)
        return np.array([position[label] for label in wanted], int)

    def select(self, *labels: Any) -> Self:
        """The rows with these labels."""
        return self.take(self.rows_of(labels))

    def take(self, rows: Sequence[int] | np.ndarray) -> Self:
        """The rows at these positions, repeats allowed."""
        labels, table = self.labels, take_rows(self, np.asarray(rows))
        table._labels = tuple(np.array(labels, object)[np.asarray(rows)])
        table.source_index = self.source_index and tuple(np.array(self.source_index)[np.asarray(rows)].tolist())
        return table

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({self.label: self.labels} | {k: np.asarray(v) for k, v in self.columns.items()})

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (tuple(self.columns.values()),), (
            tuple(self.columns),
            self._labels,
            self.label,
            self.note,
            self.source_index,
        )

    @classmethod
    def tree_unflatten(cls, static: Any, children: Sequence[Any]) -> Self:
        table = object.__new__(cls)
        names, table._labels, table.label, table.note, table.source_index = static
        table.columns = dict(zip(names, children[0], strict=True))
        return table


class Anchor(NamedTuple):
    """A known equilibrium for each row, from which the solver sets out."""

    parameters: dict[str, Array]
    unknowns: dict[str, Array]  # NaN where calibration failed


@jax.tree_util.register_pytree_node_class
class Params(Table):
    """A model's parameters. Calibrated ones remember their equilibrium, through `replace` too."""

    _kind = "parameter"
    anchor: Anchor | None = None
    calibrated_for: Any = None  # the model that was fitted

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        children, static = super().tree_flatten()
        return (*children, self.anchor), (static, self.calibrated_for)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Sequence[Any]) -> Self:
        params = super().tree_unflatten(static[0], children)
        params.anchor, params.calibrated_for = children[1], static[1]
        return params


def index_of(source: Any, count: int) -> tuple[int, ...] | None:
    """The row numbers of a DataFrame, a Series or a dict of them, unless they are simply 0, 1, 2, ..."""
    for part in source.values() if isinstance(source, Mapping) else [source]:
        if isinstance(part, pd.DataFrame | pd.Series) and part.index.dtype.kind in "iu" and len(part) == count:
            return None if part.index.equals(pd.RangeIndex(count)) else tuple(part.index.tolist())
    return None


def _by_label(name: str, series: pd.Series, table: Table) -> Any:
    """A Series as {label: value}; or, where its index holds row numbers, as an array in the rows' order."""
    index, labels, known = series.index, table.labels, set(table.labels)
    keys, is_numbered = tuple(map(str, index)), index.dtype.kind in "iu"
    if keys == labels or (set(keys) != known and tuple(index) == table.source_index):
        return series.to_numpy()
    if not is_numbered or set(keys) == known:
        if index.has_duplicates:
            raise InputError(f"The index of {name} repeats {index[index.duplicated()][0]!r}. Keep one value.")
        return series.to_dict()
    if set(keys) <= known and not index.has_duplicates and not set(index) <= set(range(len(labels))):
        return series.to_dict()  # such as years
    if len(labels) == 1:  # the table grows to the length of the Series
        if len(series) > 1 or keys == ("0",) or not labels[0].isdecimal():
            return series.to_numpy()
    elif len(series) == len(labels):
        if index.equals(pd.RangeIndex(len(labels))):
            return series.to_numpy()
        if table.source_index is None and sorted(index) == list(range(len(labels))):  # sorted since `to_frame`
            values, now = series.sort_index().to_numpy(), table.columns.get(name, ())
            if is_traced(now) or not np.array_equal(values, now):
                warn(f"{name}: its index was read as row numbers. For its values in the order given, use .to_numpy().")
            return values
        if index.is_monotonic_increasing and not any(map(str.isdecimal, known)):  # picked from a longer frame
            return series.to_numpy()
    raise InputError(
        f"The index of {name} ({listing(index, 4)}) does not say which of the rows ({listing(labels, 4)}) each "
        f"value is for. Index it by label, as text; or give .to_numpy() for one value a row, in order."
    )


def rows_given(table: Table, name: str, value: Any) -> np.ndarray:
    """The rows that `replace(name=value)` sets."""
    if isinstance(value, SomeRows):
        return value.where
    value = _by_label(name, value, table) if isinstance(value, pd.Series) else value
    if not isinstance(value, Mapping):
        return np.ones(len(table), bool)
    require_known(map(str, value), table.labels, table.label)
    return np.isin(table.labels, list(map(str, value)))


def _fill(name: str, value: Any, rows: int) -> Array:
    column = as_column(name, value)
    if len(column) not in (1, rows):
        raise InputError(f"{name} has {len(column)} values for {rows} rows. Give one, or one a row.")
    return backend(column).broadcast_to(column, (rows,)).copy()
