import pytest


@pytest.fixture
def file_of(tmp_path):
    """Writes text or bytes to a new file."""

    def write(content, name="file.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
