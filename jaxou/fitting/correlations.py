"""The correlations that a recording shows, with no model."""

from collections.abc import Sequence

import numpy as np

from jaxou.recordings.recording import Recording

_MOST_PAIRS = 200_000  # for each lag; more would not change a picture
_LAGS = 30


def measured(
    recording: Recording, mean: np.ndarray, variables: Sequence[int], reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Lags from 0 to about `reach`, and C(τ) = ⟨x(t + τ) x(t)ᵀ⟩ at each, for some variables.

    With uneven times, pairs of samples are pooled by their lag. C is NaN where there are none.
    """
    runs, dt = recording.runs, recording.dt
    times = recording.times or [(dt or 0) * np.arange(len(run)) for run in runs]
    spans = np.array([t[-1] - t[0] for t in times])
    step = dt or spans.sum() / sum(len(t) - 1 for t in times)
    reach = min(max(reach, 5 * step), spans.max(), max(spans.sum() / 4, step))
    # Odd strides, since two variables may be read in turns.
    spacing = step * (int(np.ceil(reach / step / _LAGS)) | 1)

    # The runs go on one time axis, so far apart that no pair of samples spans two of them.
    origins = np.cumsum(spans + 4 * (reach + spacing)) - spans
    t = np.concatenate([x + (origin - x[0]) for x, origin in zip(times, origins, strict=True)])
    x = np.concatenate([run[:, variables] for run in runs])
    x -= mean[[*variables]]
    starts = np.arange(0, len(t), (1 + len(t) // _MOST_PAIRS) | 1)

    lags, correlations = [], []
    for lag in spacing * np.arange(round(reach / spacing) + 1):
        target = t[starts] + lag
        after = np.searchsorted(t, target).clip(1, len(t) - 1)
        ends = after - (target - t[after - 1] < t[after] - target)
        near = (np.abs(t[ends] - target) < (dt or spacing) / 2) & ((ends > starts) | (lag == 0))
        if near.any():
            later, earlier = x[ends[near]], x[starts[near]]
            pairs = np.isfinite(later).T.astype(float) @ np.isfinite(earlier)
            total = np.nan_to_num(later).T @ np.nan_to_num(earlier)
            lags.append(np.mean(t[ends[near]] - t[starts[near]]))
            correlations.append(total / np.where(pairs, pairs, np.nan))
    return np.array(lags), np.array(correlations)
