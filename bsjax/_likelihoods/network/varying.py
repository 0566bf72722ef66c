"""The likelihood of stations with a noise variance for each value: one factorisation per window.

Let V be the inverse Cholesky factor of a window, and U its rows for the last time. The window's
inverse covariance exceeds that of its earlier part by UᴴU. In a record's first window U is all of
V.
"""

import functools
from typing import NamedTuple

from jaxtyping import Float, Inexact, Int

from bsjax._data.station_rows import by_site, signal_shares
from bsjax._likelihoods.interface import Evaluation
from bsjax._likelihoods.lags import CHUNK_VALUES
from bsjax._likelihoods.network.base import Network, WindowSums, window_rows
from bsjax._linalg.algebra import add_diagonal, inverse_factor, segment_sum
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace, squared_magnitude
from bsjax._linalg.portable import map_rows


class _Factorised(NamedTuple):
    """What Cholesky factorisation gives for a batch of sliding windows of times, at all stations.

    It holds the whitening rows and log-determinant of the values that each window predicts, and the
    solutions for some right-hand sides.
    """

    rows: Int[Either, "N w"]
    last: Inexact[Either, "N k w"]  # the inverse Cholesky factor's rows for the new values
    logs: Float[Either, "N"]  # those rows' part of the log-determinant
    errors: Inexact[Either, "N k C"]  # `last` times the columns
    whole: Inexact[Either, "N w C"]  # the window's inverse covariance times the columns
    earlier: Inexact[Either, "N w-k C"]  # the same for the earlier part


class VaryingNetwork(Network):
    """Vecchia's likelihood for stations whose noise varies in time.

    Each sliding window of times needs its own factorisation. The information matrix is approximate:
    it gives each site one average noise variance, and counts noisier values as fractions of a
    value.
    """

    def _typical_noise(self, variance: Float[Either, ""]) -> Float[Either, "S"]:
        # With this noise, fewer values can match the data's sum of precisions and of their squares.
        data = self.data
        weights = by_site(data, signal_shares(data, variance)) ** 2
        typical = (weights * by_site(data, data.noise.variances[:, 0])).sum(0) / weights.sum(0)
        return namespace(typical).nan_to_num(typical)

    def _factorised(
        self, covariance: Either, columns: Inexact[Either, "rows C"]
    ) -> tuple[_Factorised, _Factorised]:
        """Factorise the covariance of every sliding window of times, and solve for `columns` in it.

        Return one result for the records' first windows, and one for all the later windows.
        """
        xp = self.xp
        data = self.data
        observed = xp.asarray(data.observed)[:, 0]
        noise = xp.where(observed, data.noise.variances[:, 0], 1)

        def of_windows(rows: Int[Either, "N w"], given: int) -> _Factorised:
            is_seen = observed[rows][..., None]
            matrices = xp.where(is_seen & is_seen.swapaxes(1, 2), covariance, 0)
            white = inverse_factor(add_diagonal(matrices, noise[rows]))
            errors = white @ columns[rows]
            return _Factorised(
                rows=rows,
                last=is_seen[:, given:] * white[:, given:],
                logs=-2 * xp.log(diagonal(white)[:, given:]).sum(1),
                errors=errors[:, given:],
                whole=adjoint(white) @ errors,
                earlier=adjoint(white[:, :given, :given]) @ errors[:, :given],
            )

        def of_all(rows: Int[Either, "R k w"], given: int) -> _Factorised:
            function = functools.partial(of_windows, given=given)
            size = CHUNK_VALUES // self._size**2
            return map_rows(xp, function, rows.reshape(-1, self._size), size)

        rows = window_rows(data, self.times)[0].reshape(data.records, -1, self._size)
        return of_all(rows[:, :1], 0), of_all(rows[:, 1:], self._size - data.stations)

    def _sums(
        self, covariance: Either, white: Either, columns: Inexact[Either, "rows C"]
    ) -> WindowSums:
        first, later = self._factorised(covariance, columns)
        records, *shape = first.whole.shape
        rest = later.whole.reshape(records, len(later.whole) // records, *shape)
        whole = self.xp.concatenate([first.whole[:, None], rest], 1).reshape(-1, *shape)
        factors = [windows.last.reshape(-1, self._size) for windows in (first, later)]
        return WindowSums(
            solved=(whole, later.earlier),
            log_determinant=first.logs.sum() + later.logs.sum(),
            precision=sum(adjoint(windows) @ windows for windows in factors),
        )

    def _errors(
        self, evaluation: Evaluation
    ) -> tuple[Inexact[Either, "R w"], Inexact[Either, "n S"]]:
        first, later = self._factorised(evaluation.factors.covariance, evaluation.factors.residuals)
        return first.errors[..., 0], later.errors[..., 0]

    def precision_diagonal(self, evaluation: Evaluation) -> Float[Either, "n M"]:
        values = self.data.values
        first, later = (
            segment_sum(
                squared_magnitude(windows.last).sum(1).ravel(), windows.rows.ravel(), len(values)
            )
            for windows in self._factorised(evaluation.factors.covariance, values)
        )
        return (first + later)[:, None]
