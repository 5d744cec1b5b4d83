import multiprocessing
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gpmm.linalg.threads import allowing_threads, blas_threads, parallel, thread_count


def setting():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    thread_count()
    with threadpool_limits(2, "blas"), allowing_threads(2):
        yield


def test_blas_has_threads_only_for_large_work():
    with blas_threads():
        assert setting() == {1}
        with blas_threads(1e12):
            assert setting() == {2}
        assert setting() == {1}
    assert setting() == {2}


def test_fits_that_overlap_give_blas_its_threads_back():
    entered, leave = threading.Event(), threading.Event()

    def second():
        with blas_threads():
            entered.set()
            leave.wait(10)

    other = threading.Thread(target=second)
    with blas_threads(1e12):
        other.start()
        entered.wait(10)
        assert setting() == {1}
    leave.set()
    other.join()
    assert setting() == {2}


def test_work_is_done_in_order_and_not_split_again():
    meeting = threading.Barrier(2)

    def work(part):
        meeting.wait(10)
        return part, thread_count(), setting()

    assert parallel(work, range(4)) == [(part, 1, {1}) for part in range(4)]


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        parallel(lambda part: 1 / (part - 5), range(9))
    assert setting() == {2}


def meet(_):
    meeting = threading.Barrier(2)
    with allowing_threads(2):
        return sorted(parallel(lambda _: meeting.wait(10), range(2)))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_process_has_a_pool_of_its_own():
    assert meet(0) == [0, 1]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map(meet, [0]) == [[0, 1]]
