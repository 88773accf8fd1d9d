import os
import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from streamest.threads import run_together


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.mark.parametrize("threads", [1, 2])
def test_blas_takes_no_cores_of_its_own_and_gets_its_setting_back(threads):
    def nested():
        run_together([blas_threads], threads)
        return blas_threads()

    with threadpool_limits(2):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads")
        assert run_together([nested, blas_threads], threads) == [{1}, {1}]
        assert blas_threads() == {2}


def test_the_command_loads_blas_with_one_thread_whatever_the_environment_says():
    script = (
        "import streamest.cli.main, scipy.linalg, threadpoolctl\n"
        "print({pool['num_threads'] for pool in threadpoolctl.threadpool_info()})"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "{1}\n"
