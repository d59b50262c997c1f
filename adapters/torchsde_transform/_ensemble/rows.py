"""Test whether the rows of a batch are independent paths, for a model with randomness or memory.

A model has *memory* if it keeps state between calls. The paths of an ensemble must not share that
state, or the model's own random numbers. The tests here decide whether one copy of the model can
serve a whole batch, or each path needs its own copy. They call copies of the model at trial states,
which a ``Probes`` object supplies. Rows are *coupled* if one row's values depend on other rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sde_transform_plugin._interface import Probes, Treated, values_of

from .._switches.examine import Examination

_ROWS = 64
"""The batch size of the test for shared random numbers."""
_TIMES = 16
"""The most times at which that test is made."""
_COUPLED_MEMORY = (
    "The model keeps state between calls, and its batch rows are not separate solves: they are "
    "coupled, or it needs the whole batch and branches in Python. So the paths of an ensemble "
    "cannot have a memory each. Make the memory a coordinate of the state, or use sdeint."
)


def for_separate_paths(treated: Treated, examination: Examination) -> Treated:
    """Return ``treated``, marked with whether the model needs its original batch in every call.

    For other models, that is decided by comparing the values of repeated calls. Such a comparison
    says nothing about a model with randomness or memory.

    Raises:
        ValueError: If the model has memory that cannot be kept separately for each path.
    """
    probes = treated.probes
    remembers = examination.behaviour.remembers
    with probes.model.probing():
        any_batch = all(_runs_on(probes, rows) for rows in (1, len(probes.starts) + 2))
        coupled = _are_coupled(probes, reach=0.01 if remembers else 1.0)
        if remembers and (coupled or not (any_batch or share_a_copy(examination))):
            raise ValueError(_COUPLED_MEMORY)
    return treated.with_fixed_rows(coupled or not any_batch)


def share_a_copy(examination: Examination) -> bool:
    """Return whether the paths of a batch can share one copy of the model.

    They can if the model keeps each row's memory separate, as ``self.peak = maximum(self.peak, y)``
    does, and gives each row its own random numbers.
    """
    probes, behaviour = examination.probes, examination.behaviour
    with probes.model.probing():
        if behaviour.draws and _rows_share_draws(probes) and not _are_coupled(probes, reach=1.0):
            return False
        if not behaviour.remembers:
            return True
        return not (examination.record.hidden.python_saw_state or _are_coupled(probes, reach=100.0))


def _rows_share_draws(probes: Probes) -> bool:
    """Return whether one random number acts on the whole batch, as ``np.random.randn()`` does.

    The model is called on identical rows with several seeds. With a shared number, the batch mean
    varies between seeds much more than the variation within a batch can explain.
    """
    if not _runs_on(probes, _ROWS):
        return False
    y = np.repeat(probes.starts[:1], _ROWS, 0)
    any_rows = replace(probes, model=replace(probes.model, fixed_rows=False), most_rows=_ROWS)
    for t in probes.times[:_TIMES]:
        values = np.stack([values_of(probes.model.copy((n,)), t, y, any_rows) for n in range(6)])
        variance_between_seeds, variance_within_batch = values.mean(1).var(0), values.var(1).mean(0)
        # For independent rows, the mean's variance is about variance_within_batch / _ROWS.
        # Allow 12 times as much.
        explained = (12 / _ROWS) * variance_within_batch
        rounding = (100 * probes.eps * values[0, 0]) ** 2
        if (variance_between_seeds > explained + rounding).any():
            return True
        if variance_within_batch.any():
            break
    return False


def _runs_on(probes: Probes, rows: int) -> bool:
    """Return whether the drift accepts a batch of this many rows."""
    y = probes.native(np.repeat(probes.starts[:1], rows, 0))
    try:
        return probes.model.copy().drift(probes.times[0], y).shape == y.shape
    except Exception:  # the model may refuse another batch in any way
        return False


def _are_coupled(probes: Probes, reach: float) -> bool:
    """Return whether the first row's values depend on the other rows of this or an earlier call.

    The other rows are moved both ways, by ``reach`` times the typical spread of the states.
    """
    starts = probes.starts
    results = []
    for sign in (1, -1):
        model_copy = probes.model.copy()
        moved = probes.folded(starts + sign * reach * probes.spread)
        batches = np.concatenate([starts[:1], moved[1:]]), starts
        results.append(
            [values_of(model_copy, probes.times[0], y, probes, seeded=True)[0] for y in batches]
        )
    return not np.allclose(results[0], results[1], rtol=1000 * probes.eps, atol=0, equal_nan=True)
