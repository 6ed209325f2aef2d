import pytest

from torch_cdadt.data.files import FileSettings, read_view, read_views


@pytest.fixture
def save(tmp_path):
    def save(content, name="a.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return save


@pytest.fixture
def read(save):
    """Read one view from a file with this content."""
    return lambda content, name="a.csv", **keys: read_view(FileSettings(a=save(content, name), **keys), "a")


@pytest.fixture
def read_pair(save):
    """Read two views from two files with these contents."""
    return lambda a, b, **keys: read_views(FileSettings(a=save(a, "a.csv"), b=save(b, "b.csv"), **keys))


@pytest.fixture
def read_labelled(save):
    """Read features and labels from one file with this content."""
    return lambda content, name, labels, **keys: read_views(
        FileSettings(file=save(content, name), labels=labels, **keys)
    )
