"""`make wine` names these files. `make test` does not collect them."""

import pytest

collect_ignore_glob = ["test_*.py"]


@pytest.fixture(scope="session", autouse=True)
def _wine():
    from tests.wine.windows import wine

    with wine():
        yield


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
