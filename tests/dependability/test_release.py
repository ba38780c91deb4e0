"""Working memory is released when a call returns."""

import gc

import pytest
from helpers import estimators, table

CALLS = [
    pytest.param(model, method, id=f"{name}-{solver}-{method}")
    for solver in ("auto", "classic")
    for name, model in estimators(solver=solver, transform_max_iter=5).items()
    for method in ("fit_transform", "partial_fit")
    if hasattr(model, method) and (name, solver) != ("kl", "classic")  # It is refused.
]


@pytest.mark.parametrize(("model", "method"), CALLS)
def test_nothing_waits_for_the_cycle_collector(model, method):
    """The collector counts objects, not bytes, so it lets large arrays pile up."""
    call = getattr(model, method)
    call(table())  # Compiling makes cycles of its own.
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        call(table())
        gc.collect()
        kinds = set(map(type, gc.garbage))
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [kind for kind in kinds if "skipalm" in str(kind.__module__)]
