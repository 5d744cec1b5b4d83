import pytest

from tests.solvers.reml.markers.clusters import loopback_client, wait_until


@pytest.fixture(scope="session")
def cluster_client():
    with loopback_client(2) as client:
        yield client


@pytest.fixture
def client(cluster_client):
    """Two workers, even after a test has killed one: its nanny starts another."""
    wait_until(lambda: len(cluster_client.nthreads()) == 2)
    return cluster_client
