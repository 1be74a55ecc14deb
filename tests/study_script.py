"""A small study, for tests that need their own process.

Usage: study_script.py OUTPUT CHECKPOINT DEVICES [kill | ADDRESS PROCESS]
"""

import os
import signal
import sys

import jax
import numpy as np

import jaxrank
from jaxrank.simulation import Design, StudentT, _runner, metrics, run_study

DESIGN = Design(30, [2, 0, 1], errors=StudentT(3), test_rows=10)
METRICS = [metrics.mse, metrics.correct_zeros]


def lasso(X, y):
    return jaxrank.fit(X, y, jaxrank.losses.Rank(), jaxrank.penalties.L1(0.1))


def study(replicates=23, **options):
    return run_study(
        DESIGN, [lasso], METRICS, replicates, **{"seed": 7, "progress": False, **options}
    )


def die_in_the_third_chunk(run_chunk):
    def run(design, methods, metrics, seed, start, size, mesh):
        if start >= 2 * size:
            os.kill(os.getpid(), signal.SIGKILL)
        return run_chunk(design, methods, metrics, seed, start, size, mesh)

    return run


if __name__ == "__main__":
    output, checkpoint, devices, *mode = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if mode == ["kill"]:
        _runner.run_chunk = die_in_the_third_chunk(_runner.run_chunk)
    elif mode:
        jax.distributed.initialize(mode[0], 2, int(mode[1]), coordinator_bind_address=mode[0])
    results = study(chunk_size=6, checkpoint=checkpoint)
    np.savez(output, values=results.values, devices=jax.device_count())
