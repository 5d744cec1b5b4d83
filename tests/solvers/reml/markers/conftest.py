import pytest

from tests.solvers.reml.markers.clusters import loopback_client


@pytest.fixture(scope="session")
def cluster_client():
    with loopback_client(2) as client:
        yield client


@pytest.fixture
def client(cluster_client):
    """Two workers, even after a test has killed one: its nanny starts another."""
    cluster_client.wait_for_workers(2, timeout=60)
    return cluster_client
