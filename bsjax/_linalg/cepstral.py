"""The first column and the determinant of a scalar Toeplitz inverse, in O(n log n).

Conjugate gradients solve T x = e₁. With c the cepstrum of x / x₀, Szegő's formula is exact:
log det T = −n log x₀ + Σ j |c_j|². Both steps can fail on sharp or band-limited spectra, so
the result comes with a verdict.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._arrays import squared_magnitude
from bsjax._linalg.circulant import hermitian_spectrum
from bsjax._linalg.fourier import Fourier

_CEPSTRUM_PADDING = 8
# The column's relative error in the energy norm, in units of rounding.
_SOLVER_SLACK = {"float32": 4, "float64": 256}
# The determinant's estimated error must be under this many units of rounding for each row.
_DETERMINANT_SLACK = {"float32": 2, "float64": 256}


def parzen(fraction: Float[Array, "n"]) -> Float[Array, "n"]:
    """The Parzen lag window, whose transform is positive, at these fractions of its length."""
    return jnp.where(fraction < 0.5, 1 - 6 * fraction**2 * (1 - fraction), 2 * (1 - fraction) ** 3)


def _guess_first_column(acf: Inexact[Array, "n"], fourier: Fourier) -> Inexact[Array, "n"]:
    """The causal factor of 1 / spectrum, to which the column tends as n grows."""
    fraction = jnp.arange(len(acf), dtype=acf.real.dtype) / len(acf)
    # A flat-topped window leaves the short lags unbiased. Parzen's keeps the result positive.
    windows = jnp.stack([parzen(jnp.maximum(2 * fraction - 1, 0)), parzen(fraction) / 8], 1)
    spectra = 2 * fourier.forward((acf[:, None] * windows).at[0].divide(2)).real
    logs = jnp.log(jnp.maximum(spectra.max(1), jnp.finfo(acf.dtype).eps))
    cepstrum = fourier.backward(-logs + 0j, len(acf)).at[0].divide(2)
    return fourier.backward(jnp.exp(fourier.forward(cepstrum)), len(acf))


def _solve_first_column(acf: Inexact[Array, "n"]) -> tuple[Inexact[Array, "n"], Bool[Array, ""]]:
    count, eps = len(acf), jnp.finfo(acf.dtype).eps
    double, single = Fourier.for_convolving(acf), Fourier.for_convolving(acf, 1)
    spectrum = hermitian_spectrum(acf[:, None, None], double)[:, 0, 0]
    # A Parzen window keeps the circulant positive, and leaks little from peaks into troughs.
    window = parzen(jnp.arange(count, dtype=eps.dtype) / count)
    smooth = hermitian_spectrum((acf * window)[:, None, None], single)[:, 0, 0]
    preconditioner = 1 / jnp.maximum(smooth, eps)
    # Past this many steps, the O(n²) recursion is the cheaper way.
    most_steps = max(48, count // 32)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, x, residual, direction, previous, _ = state
        scaled = single.backward(preconditioner * single.forward(residual), count)
        energy = jnp.vdot(residual, scaled, precision="highest").real
        direction = scaled + energy / previous * direction
        image = double.backward(spectrum * double.forward(direction), count)
        curvature = jnp.vdot(direction, image, precision="highest").real
        length = jnp.where(energy == 0, 0, energy / curvature)  # the guess may be exact
        x, residual = x + length * direction, residual - length * image
        # An error e adds eᴴTe ≈ energy to x₀ = xᴴTx; this estimates it after the step.
        shrink = squared_magnitude(residual).sum() / squared_magnitude(state[2]).sum()
        is_done = ~(energy * shrink > (_SOLVER_SLACK[eps.dtype.name] * eps) ** 2 * x[0].real)
        return steps + 1, x, residual, direction, energy, is_done

    # The best multiple of the guess is never worse than zero, and saves about five steps.
    guess = _guess_first_column(acf, double)
    image = double.backward(spectrum * double.forward(guess), count)
    length = jnp.conj(guess[0]) / jnp.vdot(guess, image, precision="highest").real
    zero, one = jnp.zeros_like(acf), jnp.ones((), eps.dtype)
    residual = zero.at[0].set(1) - length * image
    start: tuple[Array, ...] = (jnp.int32(0), length * guess, residual, zero, one, jnp.bool_(False))
    state = jax.lax.while_loop(lambda s: ~s[5] & (s[0] < most_steps), step, start)
    return state[1], state[5]


def cepstral_inverse(
    acf: Inexact[Array, "n"],
) -> tuple[Inexact[Array, "n"], Float[Array, ""], Bool[Array, ""]]:
    """T⁻¹e₁, log det T, and whether both are right to rounding. `acf[0]` must be near one."""
    column, is_solved = _solve_first_column(acf)
    count, eps = len(acf), jnp.finfo(acf.dtype).eps
    fourier = Fourier.for_convolving(acf, _CEPSTRUM_PADDING)
    log_power = jnp.log(squared_magnitude(fourier.forward(column / column[0].real)))
    cepstrum = fourier.backward(log_power, fourier.length // 2)
    terms = jnp.arange(len(cepstrum), dtype=eps.dtype) * squared_magnitude(cepstrum)
    # c₀ is zero exactly when x has minimum phase, that is, when T is positive definite.
    error = terms[-len(terms) // 4 :].sum() + jnp.abs(cepstrum[0])
    is_right = is_solved & (error < _DETERMINANT_SLACK[eps.dtype.name] * count * eps)
    return column, terms.sum() - count * jnp.log(column[0].real), is_right & (column[0].real > 0)
