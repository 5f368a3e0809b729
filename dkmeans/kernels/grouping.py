"""Taking the thousands separators out of numbers in text."""

import numpy as np

from dkmeans.kernels.jit import kernel

_ZERO, _NINE, _POINT, _COMMA, _MINUS, _SPACE, _APOSTROPHE, _DOLLAR = b"09.,- '$"


@kernel
def ungroup(
    data: np.ndarray, offsets: np.ndarray, decimal: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rewrite cells such as -$1,234.5 as -1234.5. Return the text, its offsets and which were so.

    Only the commonest spellings are known here; any other cell comes back empty.
    """
    out, ends = np.empty(len(data), np.uint8), np.zeros(len(offsets), np.int32)
    known = np.zeros(len(offsets) - 1, np.bool_)
    other, size = _POINT + _COMMA - decimal, 0
    for cell in range(len(known)):
        at, stop = offsets[cell], offsets[cell + 1]
        while at < stop and data[at] == _SPACE:
            at += 1
        while at < stop and data[stop - 1] == _SPACE:
            stop -= 1
        if at < stop and data[at] == _MINUS:
            out[size], size, at = _MINUS, size + 1, at + 1
        if at < stop and data[at] == _DOLLAR:
            at += 1
        good = at < stop and _ZERO <= data[at] <= _NINE
        leading_zero = good and data[at] == _ZERO
        run, mark, fraction = 0, 0, False  # Digits since the last mark, and the groups' mark.
        while good and at < stop:
            code, at = int(data[at]), at + 1
            if _ZERO <= code <= _NINE:
                out[size], size, run = code, size + 1, run + 1
                continue
            if code == 0xC2 and at < stop and data[at] == 0xA0:  # No-break spaces, in UTF-8.
                code, at = _SPACE, at + 1
            elif code == 0xE2 and at + 1 < stop and data[at] == 0x80 and data[at + 1] == 0xAF:
                code, at = _SPACE, at + 2
            if code == decimal:
                good = not fraction and (run == 3 or not mark)
                out[size], size, fraction = _POINT, size + 1, True
            else:
                good = not fraction and (code == other or code in (_SPACE, _APOSTROPHE))
                good = good and (
                    run == 3 and code == mark if mark else run <= 3 and not leading_zero
                )
                mark = code
            run = 0
        known[cell] = good and (run > 0 if fraction or not mark else run == 3)
        ends[cell + 1] = size = size if known[cell] else ends[cell]
    return out, ends, known
