"""Running a built program on many rows: on all of torch's threads, and until Ctrl-C."""

import ctypes
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch

_CALL_S = 0.01  # A thread takes more rows at a time, until a call lasts this long.
_REPORT_S = 0.1
_FEW_ROWS = 2  # So many calls for each thread are left to even out the end.
pointer: Any = (ctypes.c_char * 0).from_buffer  # Several times quicker than array.ctypes.

# The workspace is on the heap here, since a Python thread's stack may be small.
_LOOP = """#define STOPPABLE
{code}
#include <stdlib.h>
/* Returns how many rows failed, or -1 if memory ran out. */
#ifdef _WIN32
__declspec(dllexport)
#endif
long run_rows(const double *in, double *out, long rows, long inputs, const volatile char *stop) {{
    char *memory = malloc(sizeof(workspace) + 64);
    long failed = 0;
    if (!memory) return -1;
    workspace *work = (workspace *)(memory + (64 - (uintptr_t)memory % 64));
    for (work->stop = stop; rows-- > 0 && !*stop; in += inputs, out += {outputs}) {{
        failed += {call};
    }}
    free(memory);
    return failed;
}}
"""


def with_loop(code: str, call: str, outputs: int) -> str:
    """`call` is an expression in `in`, `inputs`, `out` and `work`: 1 if a row failed, or 0."""
    return _LOOP.format(code=code, call=call, outputs=outputs)


def row_function(library: ctypes.CDLL) -> Any:
    function = library.run_rows
    function.argtypes = *[ctypes.c_char_p] * 2, *[ctypes.c_long] * 2, ctypes.c_char_p
    function.restype = ctypes.c_long
    return function


def run_rows(
    function: Any,
    rows: np.ndarray,
    outputs: int,
    on_progress: Callable[[int], object] | None = None,
) -> tuple[np.ndarray, int]:
    """The results, and how many rows failed. No row's result depends on the threads."""
    rows, results = np.require(rows, float, ["C", "W"]), np.empty((len(rows), outputs))
    threads, stop = min(torch.get_num_threads(), len(rows)), bytearray(1)
    lock, taken, done = threading.Lock(), 0, [0] * threads

    def work(thread: int) -> int:
        nonlocal taken
        at_once, failed = 1, 0
        while not stop[0]:
            with lock:
                start, fair = taken, (len(rows) - taken) // (_FEW_ROWS * threads)
                taken = end = min(len(rows), start + max(1, min(at_once, fair)))
            if start == end:
                break
            began_s = time.perf_counter()
            found = function(
                pointer(rows[start:]),
                pointer(results[start:]),
                end - start,
                rows.shape[1],
                pointer(stop),
            )
            if found < 0:
                raise MemoryError
            failed, done[thread] = failed + found, done[thread] + end - start
            at_once *= 1 + 3 * (time.perf_counter() - began_s < _CALL_S)
        return failed

    with ThreadPoolExecutor(max(1, threads)) as pool:
        try:
            workers, reported, waiting = [pool.submit(work, n) for n in range(threads)], 0, True
            while waiting:
                waiting = bool(wait(workers, _REPORT_S).not_done)
                if on_progress and (now := sum(done)) > reported:
                    on_progress(now - reported)
                    reported = now
            return results, sum(worker.result() for worker in workers)
        finally:
            stop[0] = 1
