"""The mean's estimated terms, as a fit reports them."""

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.portable import on_host


class Regression(eqx.Module):
    """The mean's estimated terms: the constant, the trend's powers, and then the covariates.

    Attributes:
        names: One for each term.
        coefficients: Of shape (p,), or (p, M) with channels. The trend is in powers of the data's
            own coordinates; dates count from the first, in the unit that the summary gives.
        standard_errors: Of the same shape. They allow for the fitted correlation.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    coefficients: Inexact[Array, "p ..."]
    standard_errors: Float[Array, "p ..."]

    def __repr__(self) -> str:
        coefficients, errors = on_host((self.coefficients, self.standard_errors))
        return f"Regression(names={self.names}, {coefficients=}, standard_errors={errors!r})"
