"""The distribution of rows over the ranks, like PetscLayout."""

import hashlib
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import COMPLEX, REAL, Indices, Vector, as_vector, require_finite
from parcg.errors import InputError, whole_number
from parcg.kernels.vectors import dot, largest_part, real_dot
from parcg.parallel.communicator import Communicator
from parcg.parallel.exchange import Redistribution, Shares
from parcg.parallel.mpi import MPI

_SAFE_SUM = 1e-250  # a smaller sum of squares may have lost terms to underflow


class Layout:
    """A split of the indices 0 … size − 1 into one contiguous range for each rank.

    Parameters
    ----------
    count : int
        The number of indices that this rank owns, which may be zero.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Attributes
    ----------
    comm : MPI.Intracomm
        The communicator.
    size : int
        The global size.
    start, stop, count : int
        This rank owns the `count` indices from `start` to `stop` − 1.
    mpi, offsets
        Internal. The package's duplicate of `comm`, and every rank's `start`.

    Raises
    ------
    InputError
        If a count is negative or not a whole number.

    Examples
    --------
    >>> import parcg
    >>> layout = parcg.Layout(3)
    >>> layout.size == 3 * layout.comm.size, layout.start == 3 * layout.comm.rank
    (True, True)
    """

    def __init__(self, count: int, *, comm: MPI.Intracomm | None = None) -> None:
        self.mpi = Communicator.of(comm)
        with self.mpi.together():
            count = whole_number(count, "a rank's number of rows")
        self._gather_offsets(count, comm)

    @classmethod
    def of_count(cls, count: int, comm: MPI.Intracomm | None) -> "Layout":
        """Internal. As the constructor, for a count that needs no check."""
        layout = object.__new__(cls)
        layout.mpi = Communicator.of(comm)
        layout._gather_offsets(count, comm)
        return layout

    def _gather_offsets(self, count: int, comm: MPI.Intracomm | None) -> None:
        mpi = self.mpi
        offsets = np.zeros(mpi.size + 1, np.int64)
        mpi.comm.Allgather(np.array([min(count, 2**63 - 1)], np.int64), offsets[1:])
        if (size := np.add.reduce(offsets, dtype=float)) >= 2**63:
            raise InputError(f"{size:.0f} rows are more than 64-bit numbers can count")
        self._set_offsets(offsets.cumsum(), MPI.COMM_WORLD if comm is None else comm)

    def _set_offsets(self, offsets: Indices, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self.offsets = offsets
        self.size = int(offsets[-1])
        self.start, self.stop = offsets[self.mpi.rank : self.mpi.rank + 2].tolist()
        self.count = self.stop - self.start
        self._digest = hashlib.blake2b(offsets.data, digest_size=16).digest()

    @classmethod
    def of_offsets(cls, offsets: Indices, comm: MPI.Intracomm) -> "Layout":
        """Internal. Make a layout from ownership ranges that all ranks already know."""
        layout = object.__new__(cls)
        layout.mpi = Communicator.of(comm)
        layout._set_offsets(offsets, comm)
        return layout

    def scaled(self, times: int, over: int = 1) -> "Layout":
        """Internal. The layout with `times` indices for every `over` of this one's. Not collective."""
        return self if times == over else Layout.of_offsets(self.offsets // over * times, self.comm)

    @classmethod
    def even(cls, size: int, *, block_size: int = 1, comm: MPI.Intracomm | None = None) -> "Layout":
        """Split as PETSc does: evenly, in whole blocks, the first ranks taking what is left over.

        Parameters
        ----------
        size : int
            The global size.
        block_size : int
            Each rank gets a multiple of this.
        comm : MPI.Intracomm, optional
            The default is COMM_WORLD.

        Returns
        -------
        Layout
            The split.

        Raises
        ------
        InputError
            If `size` is not a multiple of `block_size`, or the ranks disagree on either.

        Examples
        --------
        >>> import parcg
        >>> layout = parcg.Layout.even(12, block_size=3)
        >>> layout.size, layout.count % 3
        (12, 0)
        """
        mpi = Communicator.of(comm)
        with mpi.together():
            size, block_size = whole_number(size, "size"), whole_number(block_size, "block_size", 1)
            if size % block_size:
                raise InputError(f"{size} rows are not a whole number of blocks of {block_size}")
        mpi.require_same(size=size, block_size=block_size)
        if size >= 2**63:
            raise InputError(f"{size} rows are more than 64-bit numbers can count")
        each, left_over = divmod(size // block_size, mpi.size)
        ranks = np.arange(mpi.size + 1)
        offsets = block_size * (each * ranks + np.minimum(ranks, left_over))
        return cls.of_offsets(offsets, MPI.COMM_WORLD if comm is None else comm)

    def scatter(self, v: ArrayLike | None, root: int = 0) -> Vector:
        """Distribute a vector that one rank holds.

        Parameters
        ----------
        v : array_like or None
            The whole vector, or an array of columns. It is read only on `root`.
        root : int
            The rank that holds it.

        Returns
        -------
        ndarray
            This rank's entries.

        Raises
        ------
        InputError
            If `v` does not have `size` entries, or there is no such rank.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> layout = parcg.Layout.even(4)
        >>> layout.scatter(np.arange(4)).tolist() == list(range(layout.start, layout.stop))
        True
        """
        mpi = self.mpi
        root = mpi.checked_root(root)
        with mpi.together():
            whole = (
                as_vector(v, self.size, "the vector to scatter", True) if mpi.rank == root else np.empty(0)
            )
        whole = whole.reshape(len(whole), *mpi.broadcast(whole.shape[1:], root))
        return self.redistribute(whole.astype(self.common_type(whole), copy=False), 0)

    def gather(self, v: ArrayLike, root: int = 0) -> Vector | None:
        """Collect a distributed vector on one rank.

        Parameters
        ----------
        v : array_like
            This rank's entries, or its rows of an array of columns.
        root : int
            The rank that is to get it.

        Returns
        -------
        ndarray or None
            The whole vector on `root`, and None on the other ranks.

        Raises
        ------
        InputError
            If `v` does not have `count` entries, or there is no such rank.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> layout = parcg.Layout.even(4)
        >>> whole = layout.gather(np.arange(layout.start, layout.stop))
        >>> layout.comm.bcast(whole).tolist()
        [0.0, 1.0, 2.0, 3.0]
        """
        mpi = self.mpi
        root = mpi.checked_root(root)
        mine = self.checked_vector(v, "the vector to gather", columns=True)
        whole = Redistribution(mpi, Shares.of([root], [len(mine)])).forward(mine)
        return whole if mpi.rank == root else None

    def dot(self, u: ArrayLike, v: ArrayLike) -> float | complex:
        """The inner product uᴴv of two distributed vectors.

        Parameters
        ----------
        u, v : array_like
            This rank's entries. `u` is conjugated.

        Returns
        -------
        float or complex
            The same on every rank, and complex if either vector is.

        Raises
        ------
        InputError
            If a vector does not have `count` entries.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> layout = parcg.Layout.even(4)
        >>> layout.dot(np.ones(layout.count), np.arange(layout.start, layout.stop))
        6.0
        """
        u, v = self._vector_or_deferred_error(u, "u"), self._vector_or_deferred_error(v, "v")
        if len(u) != len(v):  # one was invalid, and the reduction below raises the error
            u = v = np.empty(0)
        # Always reduce a complex value: another rank's entries may be complex even if these are real.
        value = self.complex_dots((u, v))[0]
        return value if self.mpi.any("c" in (u.dtype.kind, v.dtype.kind)) else value.real

    def norm(self, v: ArrayLike) -> float:
        """The 2-norm of a distributed vector, free of overflow and underflow.

        Parameters
        ----------
        v : array_like
            This rank's entries.

        Returns
        -------
        float
            The same on every rank.

        Raises
        ------
        InputError
            If `v` does not have `count` entries.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> layout = parcg.Layout.even(4)
        >>> layout.norm(np.ones(layout.count))
        2.0
        """
        return self.norms(self._vector_or_deferred_error(v, "v"))[0]

    def norms(self, *vectors: Vector) -> list[float]:
        """Internal. The norms of up to six vectors, without input checks, normally in one Allreduce."""
        return list(
            map(self._norm_from_squares, self.real_dots(*zip(vectors, vectors, strict=True)), vectors)
        )

    def _norm_from_squares(self, squares: float, v: Vector) -> float:
        """√squares. If that sum overflowed or underflowed, the norm is recomputed from a scaled v."""
        if _SAFE_SUM < squares < math.inf or math.isnan(squares):
            return math.sqrt(squares)
        largest = self.mpi.max(largest_part(v))
        if largest in (0.0, math.inf):
            return largest
        v = (v.view(REAL) / largest).view(v.dtype)
        return largest * math.sqrt(self.real_dots((v, v))[0])

    def _vector_or_deferred_error(self, values: Any, name: str) -> Vector:
        """The user's entries as a vector. If they are invalid, the next reduction raises the error."""
        try:
            return as_vector(values, self.count, name)
        except InputError as error:
            self.mpi.defer(error)
            return np.empty(0)

    def real_dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        """Internal. The real parts of up to six inner products."""
        return self.mpi.sums(*[real_dot(u, v) for u, v in pairs])

    def complex_dots(self, *pairs: tuple[Vector, Vector]) -> list[Any]:
        """Internal. Up to three inner products."""
        parts = self.mpi.sums(*np.array([dot(u, v) for u, v in pairs], COMPLEX).view(REAL))
        return np.array(parts).view(COMPLEX).tolist()

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Layout) and self.mpi is other.mpi and self._digest == other._digest
        )

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<Layout of {self.size} rows: {self.start}:{self.stop} on rank {self.mpi.rank}>"

    def active_ranks(self) -> Indices:
        """Internal. The ranks that own any index."""
        return (self.offsets[1:] > self.offsets[:-1]).nonzero()[0]

    def owners(self, numbers: Indices) -> Indices:
        """Internal. The rank that owns each of these global indices."""
        return self.offsets.searchsorted(numbers, side="right") - 1

    def shares(self, numbers: Indices) -> Shares:
        """Internal. The ranks that own these ascending global indices, and how many each owns."""
        return Shares.of_ranks(self.owners(numbers))

    def shares_of_range(self, first: int, count: int) -> Shares:
        """Internal. `shares` of the `count` consecutive indices from `first`."""
        low, high = self.owners(np.array([first, first + count - 1])).tolist() if count else (0, -1)
        bounds = np.clip(self.offsets[low : high + 2], first, first + count)
        return Shares.of(np.arange(low, high + 1), np.diff(bounds))

    def common_type(self, *arrays: Any) -> np.dtype:
        """Internal. Complex if any of the arrays is, on any rank."""
        return COMPLEX if self.mpi.any(any(a.dtype.kind == "c" for a in arrays)) else REAL

    def checked_vector(
        self, values: Any, name: str, *, finite: bool = False, columns: bool = False
    ) -> Vector:
        """Internal. Check the user's entries, and convert them to the same dtype on all ranks.

        The result may share memory with `values`. With `columns`, an array of several vectors is allowed.
        """
        vector: Vector = np.empty(0)
        mpi = self.mpi
        with mpi.errors_deferred():
            vector = as_vector(values, self.count, name, columns)
            if finite:
                require_finite(vector, name, self.start)
        is_complex, has_columns = mpi.sums(vector.dtype.kind == "c", vector.ndim == 2)
        if has_columns:
            own_width = math.prod(vector.shape[1:])
            width = mpi.max(own_width)
            with mpi.together():
                if self.count and own_width != width:
                    raise InputError(
                        f"{name} has shape {vector.shape} here, and {width} columns on another rank"
                    )
            vector = vector.reshape(self.count, width)
        return vector.astype(COMPLEX if is_complex else REAL, copy=False)

    def redistribute(self, entries: Vector, first: int) -> Vector:
        """Internal. Move a vector into this layout from another contiguous distribution.

        In that one, this rank holds `entries`, the first of which has the global index `first`.
        """
        return Redistribution(self.mpi, self.shares_of_range(first, len(entries))).forward(entries)
