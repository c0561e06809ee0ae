"""Halo exchange: fetch the ghost entries of a vector from the ranks that own them."""

import weakref
from collections.abc import Callable
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Indices, Vector, as_array, checked_numbers, index_type
from parcg.errors import InputError
from parcg.kernels.vectors import add_at, take
from parcg.parallel.communicator import Communicator
from parcg.parallel.exchange import Redistribution, Shares, pieces
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI

_TAG, _RETURN_TAG = 2, 6  # `exchange` uses 1, 3 and 4, and `communicator` 5
_start, _wait = MPI.Prequest.Startall, MPI.Request.Waitall


class Scatter:
    """Like a VecScatter. `ghosts` are the ascending global indices of the off-rank entries to fetch."""

    def __init__(self, layout: Layout, ghosts: Indices) -> None:
        ghosts = np.ascontiguousarray(ghosts, np.int64)
        plan, wanted = Redistribution.sending(layout.mpi, layout.shares(ghosts), ghosts)
        self._use(plan, ghosts, wanted - layout.start, layout.count)

    @classmethod
    def of_plan(cls, plan: Redistribution, ghosts: Indices, shared: Indices, count: int) -> "Scatter":
        """From a known plan, with no communication. This rank owns `count` entries.

        `shared` are the local indices of the entries that it sends, grouped by the receiving rank.
        """
        scatter = object.__new__(cls)
        scatter._use(plan, ghosts, shared, count)
        return scatter

    def _use(self, plan: Redistribution, ghosts: Indices, shared: Indices, count: int) -> None:
        self.redistribution = plan
        self.to_ghosts = plan.reversed()
        self.ghosts = ghosts
        self.shared = shared.astype(index_type(count))
        self.is_empty = not len(ghosts) and not len(shared)
        self.seconds = 0.0
        """The time spent waiting in `finish` and `finish_adding` so far."""
        self._count = count
        self._buffers: dict[np.dtype, ScatterBuffers] = {}
        self._blocked: dict[int, Scatter] = {}

    def in_blocks(self, m: int) -> "Scatter":
        """The same scatter for vectors of block size m. Not collective."""
        if m > 1 and m not in self._blocked:
            ghosts, shared = (
                (m * each.astype(np.int64)[:, None] + np.arange(m)).ravel()
                for each in (self.ghosts, self.shared)
            )
            plan = self.redistribution.expanded(m, m)
            self._blocked[m] = Scatter.of_plan(plan, ghosts, shared, m * self._count)
        return self._blocked.get(m, self)

    def copy(self, mpi: Communicator | None = None, ranks: Indices | None = None) -> "Scatter":
        """With buffers of its own, and perhaps on a sub-communicator of these ranks. Not collective."""
        plan = self.redistribution
        if mpi is not None and ranks is not None:
            sides = (
                Shares(ranks.searchsorted(each.ranks), each.counts) for each in (plan.sent, plan.received)
            )
            plan = Redistribution(mpi, *sides)
        return Scatter.of_plan(plan, self.ghosts, self.shared, self._count)

    def channel(self, dtype: np.dtype) -> "ScatterBuffers":
        """The buffers and requests for vectors of one type."""
        if dtype not in self._buffers:
            self._buffers[dtype] = ScatterBuffers(self.redistribution, dtype)
        return self._buffers[dtype]

    def start(self, x: Vector) -> "ScatterBuffers":
        """Begin to fetch the ghost entries of x."""
        channel = self.channel(x.dtype)
        take(x, self.shared, channel.shared)
        channel.start_fetching()
        return channel

    def finish(self, channel: "ScatterBuffers") -> Vector:
        """Wait for the ghost entries. They are valid until the next exchange."""
        started = perf_counter()
        _wait(channel.fetch)
        self.seconds += perf_counter() - started
        return channel.ghosts

    def fetch(self, x: Vector) -> Vector:
        """`start` and `finish` in one call, with no timing."""
        channel = self.channel(x.dtype)
        if not self.is_empty:
            take(x, self.shared, channel.shared)
            _start(channel.fetch)
            _wait(channel.fetch)
        return channel.ghosts

    def finish_adding(self, channel: "ScatterBuffers", y: Vector) -> None:
        """Wait for a reverse scatter, and add the received values to y."""
        started = perf_counter()
        _wait(channel.give_back)
        self.seconds += perf_counter() - started
        add_at(y, self.shared, channel.shared)

    def fetch_rows(self, array: Vector) -> Vector:
        """Fetch the ghost rows of an array of any dtype. It keeps no buffers, and is meant for set-up."""
        return self.to_ghosts.exchange(array.take(self.shared, axis=0))

    def extended(self, array: Vector) -> Vector:
        """This rank's rows of an array, followed by its ghost rows."""
        return np.concatenate([array, self.fetch_rows(array)])

    def fill_ghosts(self, *arrays: Vector) -> None:
        """In one round, fetch the ghost rows of arrays that have room for them after this rank's own."""
        if not self.is_empty:
            fetched = self.to_ghosts.exchange_packed(*[each[self.shared] for each in arrays])
            for array, ghosts in zip(arrays, fetched, strict=True):
                array[self._count :] = ghosts

    def swapping(self) -> Callable[[Indices], tuple[Indices, Indices]]:
        """A function that fetches the owners' values of the ghosts, and the neighbours' of `shared`, at once.

        It takes int64, and its results are valid until its next call. Its buffers are freed with it.
        """
        forth = ScatterBuffers(self.redistribution, np.dtype(np.int64))
        back = ScatterBuffers(self.redistribution, np.dtype(np.int64), _RETURN_TAG)

        def swap(extended: Indices) -> tuple[Indices, Indices]:
            if not self.is_empty:
                extended.take(self.shared, out=forth.shared)
                back.ghosts[:] = extended[self._count :]
                _start(requests := forth.fetch + back.give_back)
                _wait(requests)
            return forth.ghosts, back.shared

        return swap

    def add_to_owners(self, extended: Vector) -> Vector:
        """Add the ghost entries to their owners' (SCATTER_REVERSE, ADD_VALUES). Returns the owned part."""
        channel = self.channel(extended.dtype)
        owned = len(extended) - len(self.ghosts)
        y = extended[:owned]
        if not self.is_empty:
            channel.ghosts[:] = extended[owned:]
            _start(channel.give_back)
            _wait(channel.give_back)
            add_at(y, self.shared, channel.shared)
        return y


class ScatterBuffers:
    """Buffers and persistent requests: `fetch` sends `shared` to `ghosts`, and `give_back` the reverse."""

    def __init__(self, redistribution: Redistribution, dtype: np.dtype, tag: int = _TAG) -> None:
        self.ghosts = np.zeros(redistribution.sent.total, dtype)
        self.shared = np.zeros(redistribution.received.total, dtype)
        self._ghost_messages = pieces(self.ghosts, redistribution.sent)
        self._shared_messages = pieces(self.shared, redistribution.received)
        self._comm, self._tag = redistribution.mpi.comm, tag

    @cached_property
    def fetch(self) -> list[MPI.Prequest]:
        return self._requests(self._ghost_messages, self._shared_messages)

    @cached_property
    def give_back(self) -> list[MPI.Prequest]:
        return self._requests(self._shared_messages, self._ghost_messages)

    def start_fetching(self) -> None:
        _start(self.fetch)

    def start_giving_back(self) -> None:
        _start(self.give_back)

    def _requests(self, inbox: list[tuple[int, Any]], outbox: list[tuple[int, Any]]) -> list[MPI.Prequest]:
        requests = [self._comm.Recv_init(piece, rank, self._tag) for rank, piece in inbox]
        requests += [self._comm.Send_init(piece, rank, self._tag) for rank, piece in outbox]
        weakref.finalize(self, _free, requests)
        return requests


def _free(requests: list[MPI.Prequest]) -> None:
    # Freeing a request is local, so the ranks may collect their garbage at different times.
    if not MPI.Is_finalized():
        for request in requests:
            request.Free()


class Halo:
    """A scatter, set up once, for reading entries of distributed vectors by their global indices.

    Parameters
    ----------
    layout : Layout
        How the vectors are distributed.
    numbers : array_like of int
        The global indices that this rank wants, in any order. They may repeat, and include its own.

    Raises
    ------
    InputError
        If an index is out of range or not a whole number.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> layout = parcg.Layout.even(4)
    >>> x = np.arange(layout.start, layout.stop)
    >>> left = parcg.Halo(layout, (x - 1) % 4)  # periodic neighbours
    >>> layout.norm(left.accumulate(left.fetch(x)) - x)
    0.0
    """

    def __init__(self, layout: Layout, numbers: ArrayLike) -> None:
        with layout.mpi.together():
            numbers = checked_numbers(numbers, layout.size, "numbers").astype(np.int64)
            own = (numbers >= layout.start) & (numbers < layout.stop)
            ghosts = np.unique(numbers[~own])
            # Indices into the local form of a vector: the owned entries, followed by the ghosts.
            self._places = np.where(
                own, numbers - layout.start, layout.count + np.searchsorted(ghosts, numbers)
            )
        self._layout = layout
        self._scatter = Scatter(layout, ghosts)

    def fetch(self, x: ArrayLike) -> Vector:
        """Read the wanted entries of a distributed vector.

        Parameters
        ----------
        x : array_like
            This rank's entries, or its rows of an array of columns.

        Returns
        -------
        ndarray
            The whole vector's entries at `numbers`, in their shape, and with a last axis for any columns.

        Raises
        ------
        InputError
            If `x` does not fit the layout.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> layout = parcg.Layout.even(4)
        >>> parcg.Halo(layout, [3, 0]).fetch(layout.scatter([10, 20, 30, 40])).tolist()
        [40.0, 10.0]
        """
        x = self._layout.checked_vector(x, "x", columns=True)
        ghosts = self._scatter.fetch(x) if x.ndim == 1 else self._scatter.fetch_rows(x)
        return np.concatenate([x, ghosts])[self._places]

    def accumulate(self, values: ArrayLike) -> Vector:
        """Add values into a distributed vector: the adjoint of `fetch`.

        Parameters
        ----------
        values : array_like
            One for each of `numbers`. A further axis at the end has several columns.

        Returns
        -------
        ndarray
            This rank's entries of the vector y, at first zero, in which every rank has done y[numbers] +=
            values.

        Raises
        ------
        InputError
            If `values` does not have the shape of `numbers`.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> layout = parcg.Layout.even(4)
        >>> y = parcg.Halo(layout, [0]).accumulate([1.0])  # every rank adds 1 to y[0]
        >>> layout.norm(y) == layout.comm.size
        True
        """
        layout, scatter = self._layout, self._scatter
        columns: tuple[int, ...] = ()
        with layout.mpi.errors_deferred():
            values = as_array(values, "values")
            columns = values.shape[self._places.ndim :]
            if values.shape[: self._places.ndim] != self._places.shape or len(columns) > 1:
                raise InputError(f"values has the shape {values.shape}, and numbers {self._places.shape}")
        layout.mpi.require_same(columns=columns)
        sums = np.zeros((layout.count + len(scatter.ghosts), *columns), layout.common_type(values))
        np.add.at(sums, self._places, values)
        np.add.at(sums, scatter.shared, scatter.redistribution.exchange(sums[layout.count :]))
        return sums[: layout.count]
