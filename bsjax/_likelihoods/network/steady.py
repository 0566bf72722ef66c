"""The likelihood of stations whose noise is the same at all times.

All windows then have one covariance, so the cost is one factorisation, and a product per time.
"""

from collections.abc import Iterator
from typing import Any

from jaxtyping import Float, Inexact

from bsjax._data.observations import Observations
from bsjax._likelihoods.interface import Evaluation
from bsjax._likelihoods.network.base import Network, WindowSums, window_rows
from bsjax._linalg.algebra import solve_lower_adjoint
from bsjax._linalg.arrays import Either, adjoint, diagonal
from bsjax._linalg.portable import on_host
from bsjax._linalg.windows import GapPatterns, Windows, gap_patterns


class SteadyNetwork(Network):
    """Vecchia's likelihood for stations whose noise is constant in time at each site.

    All sliding windows of times then share one Cholesky factorisation.
    """

    gaps: tuple[tuple[GapPatterns, ...], ...]  # of the windows, and of their earlier parts

    @classmethod
    def of(cls, data: Observations, times: int, dither: Any) -> "SteadyNetwork":
        """Set up Vecchia's likelihood for stations, in sliding windows that are `times` long.

        The windows' patterns of missing values are found here, once. `dither` is the variance of a
        fixed draw of white noise that is added to the values, or None.
        """
        host = data.replace(observed=on_host(data.observed))
        gaps = tuple(gap_patterns(host.observed[rows, 0]) for rows in window_rows(host, times))
        return cls(data=data, times=times, gaps=gaps, dither=dither)

    def _typical_noise(self, variance: Float[Either, ""]) -> Float[Either, "S"]:
        return self.data.noise.known

    def _windows(self, white: Inexact[Either, "w w"]) -> Iterator[tuple[Either, Windows]]:
        """Yield (data row indices, solver) for the sliding windows of times, and for their pasts.

        A window's past is the window without its last time. `white` is the inverse Cholesky factor
        of one window's covariance.
        """
        observed = self.xp.asarray(self.data.observed)[:, 0]
        for rows, gaps in zip(window_rows(self.data, self.times), self.gaps, strict=True):
            leading = white[: rows.shape[1], : rows.shape[1]]
            yield rows, Windows(adjoint(leading) @ leading, observed[rows], gaps)

    def _sums(
        self, covariance: Either, white: Either, columns: Inexact[Either, "rows C"]
    ) -> WindowSums:
        logs = self.xp.log(diagonal(white))

        def of_part(rows: Either, windows: Windows) -> tuple[Either, Either, Either]:
            solved, of_gaps, precision = windows.solved(columns[rows])
            return solved, of_gaps - 2 * len(rows) * logs[: rows.shape[1]].sum(), precision

        parts = [of_part(*part) for part in self._windows(white)]
        solved, (whole, earlier), precisions = zip(*parts, strict=True)
        return WindowSums(solved, whole - earlier, self._difference(*precisions))

    def _errors(
        self, evaluation: Evaluation
    ) -> tuple[Inexact[Either, "R w"], Inexact[Either, "n S"]]:
        # Without gaps, the solved residuals are whiteᴴ times the innovations.
        count = self.data.stations
        white = evaluation.factors.white
        solved = evaluation.factors.solved[0][..., 0].reshape(self.data.records, -1, self._size)
        later = solved[:, 1:, -count:].reshape(-1, count)
        return (
            solve_lower_adjoint(white, solved[:, 0].T).T,
            solve_lower_adjoint(white[-count:, -count:], later.T).T,
        )

    def precision_diagonal(self, evaluation: Evaluation) -> Float[Either, "n M"]:
        diagonals = [windows.diagonals() for _, windows in self._windows(evaluation.factors.white)]
        return self._by_point(diagonals)[:, None]
