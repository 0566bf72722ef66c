"""Warnings about arguments of `fit` that had no effect."""

from bsjax._arguments import is_auto
from bsjax._fitting.given.parameters import movable_gaps
from bsjax._fitting.options import KernelOptions
from bsjax._likelihoods.choose import DEFAULT_NEIGHBOURS, WHITTLE_METHODS, MethodArguments
from bsjax._results.fit import Fit

_NEEDS_KERNEL = (
    "{} has no effect without a kernel, as the automatic model {}. To use it, pass a kernel, such "
    "as fit(y).kernel, or for a field refine=1."
)


def unused_arguments(
    result: Fit, arguments: MethodArguments, options: KernelOptions, has_kernel: bool
) -> list[str]:
    """Return a message, with a remedy, for each argument of `fit` that had no effect.

    `has_kernel` is True if the user gave a kernel or asked for `refine`, since both run the
    optimiser that `optimizer` and `learn_knots` apply to.
    """
    messages = []
    chosen = f"the method is {result.method!r}"
    if options.optimizer is not None and not has_kernel:
        messages.append(_NEEDS_KERNEL.format("optimizer", "takes its own steps"))
    if options.learn_knots and not has_kernel:
        messages.append(_NEEDS_KERNEL.format("learn_knots", "places its own knots"))
    elif options.learn_knots and not any(movable_gaps(result.kernel)):
        messages.append(
            "learn_knots has no effect, as the kernel has no knot inside its band, and the outer "
            "ones stay. Give it interior knots."
        )
    has_taper = arguments.taper is not None and not is_auto(arguments.taper)
    if has_taper and result.method not in WHITTLE_METHODS:
        messages.append(
            f"taper has no effect, as {chosen} for these data. To use it, pass "
            "method='debiased_whittle', which needs a grid."
        )
    if arguments.neighbours not in {None, DEFAULT_NEIGHBOURS} and result.method != "vecchia":
        messages.append(f"neighbours has no effect, as {chosen}. To use it, pass method='vecchia'.")
    return messages
