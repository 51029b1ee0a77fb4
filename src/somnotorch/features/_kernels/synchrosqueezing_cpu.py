"""CPU kernels for synchrosqueezing: the reassignment, and the search for the ridge."""

import numba
import numpy as np

#: Bins that the ridge may move in a frame.
JUMP = 4


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def reassign(transform: np.ndarray, sums: np.ndarray) -> None:
    """The same as `synchrosqueezing.torch_reassign`, without its intermediate arrays."""
    bins, zero, half = sums.shape[2], np.float32(0), np.float32(0.5)
    targets, (magnitudes, offsets) = np.empty(bins, np.int32), np.empty((2, bins), np.float32)
    for row in range(len(sums)):
        for t in range(sums.shape[1]):
            frame, out = transform[row, t], sums[row, t]
            real, imaginary = frame[:bins], frame[bins : 2 * bins]
            real_t, imaginary_t = frame[2 * bins : 3 * bins], frame[3 * bins :]
            for k in range(bins):
                power = real[k] * real[k] + imaginary[k] * imaginary[k]
                turn = imaginary_t[k] * real[k] - real_t[k] * imaginary[k]
                place = np.float32(k) + turn / max(power, np.float32(1e-37))
                target = min(max(np.rint(place), zero), np.float32(bins - 1))
                targets[k], magnitudes[k] = target, np.sqrt(power)
                offsets[k] = magnitudes[k] * min(max(place - target, -half), half)
            for k in range(bins):
                to = min(np.uint32(targets[k]), np.uint32(bins - 1))  # in range even after overflow
                out[to, 0] += real[k]
                out[to, 1] += imaginary[k]
                out[to, 2] += magnitudes[k]
                out[to, 3] += offsets[k]


@numba.njit(nogil=True, cache=True, fastmath=True)
def best_paths(scores: np.ndarray, penalty: np.float32, paths: np.ndarray) -> None:
    """Viterbi's search. Only the totals are kept, which vectorises; the moves are found again."""
    frames, bins = scores.shape[1:]
    totals = np.full((frames + 1, bins + 2 * JUMP), -1e30, np.float32)
    totals[0, JUMP:-JUMP] = 0
    costs = (penalty * np.arange(-JUMP, JUMP + 1) ** 2).astype(np.float32)
    for row in range(len(scores)):
        for t in range(frames):
            before, after, score = totals[t], totals[t + 1, JUMP:], scores[row, t]
            level = before[JUMP]  # taken off, or the totals would outgrow float32
            for k in range(bins):
                best = before[k] - costs[0]
                for move in range(1, 2 * JUMP + 1):
                    other = before[k + move] - costs[move]
                    best = other if other > best else best
                after[k] = best - level + score[k]
        k = int(np.argmax(totals[frames])) - JUMP
        for t in range(frames - 1, -1, -1):
            paths[row, t], taken = k, JUMP
            for move in range(2 * JUMP + 1):
                if totals[t, k + move] - costs[move] > totals[t, k + taken] - costs[taken]:
                    taken = move
            k = min(max(k + taken - JUMP, 0), bins - 1)
